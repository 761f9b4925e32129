"""Convex functions of the elements of their arguments."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from posdsl.compiler.atoms import (
    Abs,
    Max,
    Norm,
    Pos,
    Slope,
    SumLargest,
    SumSquares,
)
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import matrices
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_expr
from posdsl.compiler.language.operators import plain
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import (
    InEachGroup,
    Numeric,
    Several,
)
from posdsl.grammar.diagnostics import SpecError


@builtin("sum")
def total(context: Context, x: Numeric, *more: Numeric) -> Any:
    """The total of all the elements."""
    return plain(ex.total(ex.stack([x, *more])))


@builtin("abs")
def absolute(context: Context, x: Numeric) -> Any:
    """|x| for each element. It is convex."""
    if x.atoms and x.nonnegative:
        return x
    return ex.apply(Abs(), x, x.shape) if x.side else abs(plain(x))


@builtin()
def pos(context: Context, x: Numeric) -> Any:
    """max(x, 0) for each element. It is convex."""
    if x.atoms and x.nonnegative:
        return x
    return ex.apply(Pos(), x, x.shape) if x.side else plain(ex.constant(np.maximum(plain(x), 0.0)))


@builtin()
def neg(context: Context, x: Numeric) -> Any:
    """max(-x, 0) for each element. It is convex."""
    return pos(context, ex.negate(x))


@builtin("max")
def largest(context: Context, x: Numeric, *more: Numeric) -> Any:
    """The largest element of one argument, or `-inf` if it has none; the largest of several, element by element. It
    is convex.
    """
    shape = x.shape if more else ()
    for other in more:
        shape = ex.common_shape(shape, other.shape)
    if not more and not x.size:
        return plain(replace(ex.constant(-math.inf), side=x.side))  # so a bound on none, as on no edges, holds
    varying = [part for part in (x, *more) if part.side or part.const.any()]
    if more and len(varying) == 1 and varying[0].shape == shape:
        return pos(context, varying[0])
    whole = ex.stack([ex.spread(part, shape) for part in (x, *more)] if more else [x])
    if not whole.side:
        return plain(ex.constant(whole.const.reshape(len(more) + 1 if more else -1, *shape).max(axis=0)))
    return ex.apply(Max(), whole, shape) if whole.size else x


@builtin("min")
def smallest(context: Context, x: Numeric, *more: Numeric) -> Any:
    """The smallest element of one argument; the smallest of several, element by element. It is concave."""
    return plain(ex.negate(as_expr(context, largest(context, *map(ex.negate, (x, *more))))))


def _order(p: float) -> float:
    if p < 1:
        raise SpecError("a norm with p below 1 is not convex", advice="p = 1 is the nearest that is.")
    return p


@builtin()
def norm(context: Context, x: Numeric, p: float | None = None) -> Any:
    """The p-norm of the elements, for p from 1 to `inf`, and 2 by default. It is convex."""
    if p is not None and len(x.shape) == 2 and min(x.shape) > 1:
        meaning = "norm of a matrix is the norm of its elements. For the operator norm, write spectral(X)."
        context.note(f"In {context.span.where}, {meaning}")
    p = _order(2.0 if p is None else p)
    if not x.size:
        return 0.0
    if p == 1 or p == math.inf or x.size == 1:
        combine = total if p == 1 or x.size == 1 else largest
        return combine(context, as_expr(context, absolute(context, x)))
    return ex.apply(Norm(p), x, ()) if x.side else float(np.linalg.norm(x.const, p))


@builtin()
def sum_squares(context: Context, x: Numeric) -> Any:
    """The total of the squared elements. It is convex."""
    return ex.apply(SumSquares(), x, ()) if x.side and x.size else float(x.const @ x.const)


@builtin()
def norms(context: Context, x: Numeric, *more: Numeric, p: float = 2.0) -> Any:
    """Element by element, the p-norm across the arguments. Its sum is a group lasso."""
    shape = x.shape
    for other in more:
        shape = ex.common_shape(shape, other.shape)
    parts = [ex.spread(part, shape) for part in (x, *more)]
    if 1 < _order(p) < math.inf and more:
        return plain(ex.apply(Norm(p), ex.stack(parts), shape))
    first, *rest = (as_expr(context, absolute(context, part)) for part in parts)
    return largest(context, first, *rest) if p > 1 and rest else plain(reduce(ex.add, rest, first))


@builtin()
def sum_largest(context: Context, x: Numeric, k: int) -> Any:
    """The k largest elements, added."""
    if k < 0:
        raise SpecError("k cannot be negative", advice="For the k smallest, write -sum_largest(-x, k).")
    if k == 0 or k >= x.size:
        return total(context, x) if k else 0.0
    return largest(context, x) if k == 1 else plain(ex.apply(SumLargest(k), x, ()))


@builtin()
def slope(context: Context, x: Numeric, weights: Numeric) -> Any:
    """The falling weights times the falling absolute values of x, added: the norm of SLOPE."""
    if weights.side or (weights.size != 1 and weights.shape != (x.size,)):
        advice = "Give a constant weight for each element, as in linspace(0.4, 0.02, len(pairs))."
        raise SpecError(f"slope needs {x.size:,} weights here, but has {matrices.shape_of(weights)}", advice=advice)
    falling = weights.const
    if not np.isfinite(falling).all() or (falling < 0).any() or (np.diff(falling) > 0).any():
        advice = "List them from the largest down. None may be negative or infinite."
        raise SpecError("with these weights slope is not convex", advice=advice)
    if not x.size or not falling[0]:
        return 0.0
    if falling[0] == falling[-1]:
        return plain(ex.scale(as_expr(context, norm(context, ex.stack([x]), 1.0)), falling[0]))
    # The scale stays outside the atom, where `select` can see that a param is a weight.
    return plain(ex.scale(ex.apply(Slope(tuple((falling / falling[0]).tolist())), x, ()), falling[0]))


@builtin()
def each_group(context: Context, x: InEachGroup) -> Several:
    """x in every group, as that many arguments: `norms(each_group(K[pairs]))`, or `equal(each_group(K[a, b]))`."""
    return x
