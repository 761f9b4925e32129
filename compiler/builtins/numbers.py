"""Constants, grids and the convex vocabulary."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.atoms import Abs, Max, Norm, Pos, SumSquares
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_expr, index
from posdsl.compiler.language.operators import plain
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import EntrySet, Numeric, Symbol, Text, Value
from posdsl.grammar.diagnostics import Span, SpecError


@builtin("true", "True", "TRUE")
def true(context: Context) -> bool:
    return True


@builtin("false", "False", "FALSE")
def false(context: Context) -> bool:
    return False


@builtin("inf", "Inf", "∞")
def inf(context: Context) -> float:
    return math.inf


@builtin()
def matrix(context: Context, path: Text) -> Array:
    return context.files.matrix(context.path(path), context.space.variables, not context.may_be_directed)


def _check_grid(a: float, b: float, n: int) -> None:
    if not math.isfinite(a - b):
        raise SpecError("the ends of a grid must be finite", advice="To try inf too, write [linspace(a, b, n), inf].")
    check_grid_size(n)


def check_grid_size(n: int, span: Span | None = None) -> None:
    if not 1 <= n <= limits.MOST_GRID:
        cause = f"a grid has from 1 to {limits.MOST_GRID:,} points, which is the limit"
        raise SpecError(cause, span, "Twenty points are usually enough.")


@builtin()
def linspace(context: Context, a: float, b: float, n: int) -> Array:
    _check_grid(a, b, n)
    return np.linspace(a, b, n)


@builtin()
def geomspace(context: Context, a: float, b: float, n: int) -> Array:
    _check_grid(a, b, n)
    if np.sign(a) * np.sign(b) <= 0:
        advice = "To try zero too, write [0, geomspace(a, b, n)]."
        raise SpecError("the ends of geomspace must have the same sign, and neither can be zero", advice=advice)
    return np.geomspace(a, b, n)


@builtin("sum")
def total(context: Context, x: Numeric, *more: Numeric) -> Any:
    return plain(ex.total(ex.stack([x, *more])))


@builtin()
def trace(context: Context, X: Value) -> Any:
    if not isinstance(X, Symbol) and as_expr(context, X).shape != (context.d, context.d):
        raise SpecError("trace takes a whole matrix", advice="For some of its entries, write sum(K[vertices(A)]).")
    return total(context, as_expr(context, index(context, X, [EntrySet(packing.diagonal_positions(context.d))])))


@builtin("abs")
def absolute(context: Context, x: Numeric) -> Any:
    if x.atoms and x.nonnegative:
        return x
    return ex.apply(Abs(), x, x.shape) if x.side else abs(plain(x))


@builtin()
def pos(context: Context, x: Numeric) -> Any:
    if x.atoms and x.nonnegative:
        return x
    return ex.apply(Pos(), x, x.shape) if x.side else plain(ex.constant(np.maximum(plain(x), 0.0)))


@builtin()
def neg(context: Context, x: Numeric) -> Any:
    return pos(context, ex.negate(x))


@builtin("max")
def largest(context: Context, x: Numeric, *more: Numeric) -> Any:
    """The largest entry of one argument, or of several, entry by entry."""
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
    return plain(ex.negate(as_expr(context, largest(context, *map(ex.negate, (x, *more))))))


@builtin()
def norm(context: Context, x: Numeric, p: float = 2.0) -> Any:
    if p < 1:
        raise SpecError("a norm with p below 1 is not convex", advice="p = 1 is the nearest that is.")
    if not x.size:
        return 0.0
    if p == 1 or p == math.inf or x.size == 1:
        combine = total if p == 1 or x.size == 1 else largest
        return combine(context, as_expr(context, absolute(context, x)))
    return ex.apply(Norm(p), x, ()) if x.side else float(np.linalg.norm(x.const, p))


@builtin()
def sum_squares(context: Context, x: Numeric) -> Any:
    return ex.apply(SumSquares(), x, ()) if x.side and x.size else float(x.const @ x.const)
