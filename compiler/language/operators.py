"""Arithmetic, set operations and comparisons on values."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np

from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import matrices
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_entries, as_expr
from posdsl.compiler.language.values import Comparison, Dag, EntrySet, Groups, describe, mismatch
from posdsl.grammar.diagnostics import SpecError

COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
    "!=": operator.ne,
}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_SETS = {"|": operator.or_, "&": operator.and_, "-": operator.sub}


def unary(context: Context, sign: str, value: Any) -> Any:
    if sign == "~":
        return context.pairs - as_entries(context, value)
    if isinstance(value, float):
        return -value if sign == "-" else value
    if isinstance(value, ex.Expr):
        return ex.negate(value) if sign == "-" else value
    if isinstance(value, str):
        raise mismatch("a number", value, "Write an arc as parent -> child, and leave a variable out by all - [a].")
    return plain(ex.scale(as_expr(context, value), -1.0 if sign == "-" else 1.0))


def binary(context: Context, sign: str, left: Any, right: Any) -> Any:
    if sign in COMPARISONS:
        return [_compare(context, left, sign, right)]
    if sign == "&" and isinstance(left, list) and isinstance(right, list):  # as in 0 <= x <= 1
        return left + right
    if sign in _ARITHMETIC and type(left) is type(right) is float and math.isfinite(left + right):
        return _ARITHMETIC[sign](left, right)
    if sign == "*" and type(left) is float and isinstance(right, Expr) and 0 < abs(left) < math.inf:
        context.spend(len(right.cols) + right.size)
        return ex.scale(right, left)
    if sign in "-&" and isinstance(left, Groups) and isinstance(right, str | tuple):
        others = {right} if isinstance(right, str) else set(right)
        return Groups(group for group in left if (group in others) == (sign == "&"))
    if sign in _SETS and isinstance(left, str | tuple) and isinstance(right, str | tuple):
        return _combine_lists(context, sign, left, right)
    if sign in _SETS and isinstance(left, Dag) and isinstance(right, Dag):
        ours, theirs = (EntrySet.of(dag.links[0] * context.d + dag.links[1]) for dag in (left, right))
        return Dag(np.array(np.divmod(_SETS[sign](ours, theirs).positions, context.d)))
    if sign in "|&" or isinstance(left, EntrySet | Dag | tuple):
        if sign not in _SETS:
            advice = "Join sets and lists with |, and index a parameter as in K[G]."
            raise SpecError(f"{sign} does not apply to {describe(left)}", advice=advice)
        first, second = as_entries(context, left), as_entries(context, right)
        context.spend(10 * (len(first.positions) + len(second.positions)))
        return _SETS[sign](first, second)
    result = _arithmetic(sign, as_expr(context, left), as_expr(context, right))
    context.spend(len(result.cols) + result.size)
    return plain(result)


def long_sum(context: Context, terms: list[Any]) -> Any:
    """Adding one term at a time would copy the first ones again and again."""
    while len(terms) > 1:
        odd = terms[len(terms) // 2 * 2 :]
        terms = [binary(context, "+", *pair) for pair in zip(terms[::2], terms[1::2], strict=False)] + odd
    return terms[0]


def _compare(context: Context, left: Any, sign: str, right: Any) -> Comparison:
    if sign not in ("<=", ">=", "=="):
        advice = "An estimate may lie on the boundary, so write <= or >=, with a small margin if need be."
        raise SpecError(f"a constraint cannot use {sign}", advice=advice)
    for low, high in {"<=": [(left, right)], ">=": [(right, left)], "==": [(left, right), (right, left)]}[sign]:
        if isinstance(low, Expr) and isinstance(high, float) and low.side:
            context.space.check_ceiling(low, high)
    if isinstance(right, float) and math.isfinite(right):
        difference = ex.shift(as_expr(context, left), -right)
    else:
        difference = ex.subtract(as_expr(context, left), as_expr(context, right))
        if np.isnan(difference.const).any():
            raise SpecError("this compares inf with inf", advice="Make one side finite.")
    difference = ex.negate(difference) if sign == ">=" else difference
    return Comparison(difference, "==" if sign == "==" else "<=")


def plain(expr: Expr) -> Any:
    """An expression without parameters as the numbers that it is."""
    if np.isnan(expr.const).any() or np.isnan(expr.vals).any():
        raise SpecError("this is not a number", advice="inf - inf, inf / inf and 0 / 0 have no value.")
    if expr.side:
        return expr
    return expr.const.reshape(expr.shape) if expr.shape else float(expr.const[0])


def _arithmetic(sign: str, left: Expr, right: Expr) -> Expr:
    if sign in "+-":
        return ex.add(left, right) if sign == "+" else ex.subtract(left, right)
    if sign == "@":
        return matrices.product(left, right)
    if sign == "*" and right.side:
        left, right = right, left
    if right.side:
        advice = "Multiply and divide by constants only. For a square, write sum_squares(x)."
        raise SpecError(f"a {'product' if sign == '*' else 'ratio'} of parameters is not convex", advice=advice)
    factor = right.const.reshape(right.shape)
    if sign == "*":
        return ex.scale(left, factor)
    if not factor.all() and (left.side or not right.shape):  # a matrix of weights may get infinite entries
        raise SpecError("this divides by zero", advice="For an infinite bound or weight, write inf.")
    if left.side:
        return ex.scale(left, 1 / factor)
    ex.common_shape(left.shape, right.shape)
    return ex.constant(left.const.reshape(left.shape) / factor)


def _combine_lists(context: Context, sign: str, *sides: Any) -> tuple[str, ...]:
    left, right = ([context.check_column(name) for name in ([s] if isinstance(s, str) else s)] for s in sides)
    context.spend(10 * (len(left) + len(right)))
    if sign == "|":
        return tuple(dict.fromkeys([*left, *right]))
    others = set(right)
    return tuple(name for name in left if (name in others) == (sign == "&"))
