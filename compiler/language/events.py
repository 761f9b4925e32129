"""The arguments of `prob`: comparisons of a variable with a level or with another variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from posdsl.compiler.language.context import Context
from posdsl.compiler.language.operators import COMPARISONS
from posdsl.compiler.language.values import Event, mismatch
from posdsl.compiler.spaces import DiscreteSpace, Level, label
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import SpecError, listing, spell


def event(context: Context, node: syntax.Node, operand: Callable[[syntax.Node], Any]) -> Event:
    if isinstance(node, syntax.Unary) and node.operator == "()":
        return event(context, node.operand, operand)
    if isinstance(node, syntax.Binary) and node.operator in ("|", "&"):
        parts = [event(context, side, operand) for side in (node.left, node.right)]
        return combine(context, parts, np.logical_or if node.operator == "|" else np.logical_and)
    if not isinstance(node, syntax.Binary) or node.operator not in COMPARISONS:
        raise SpecError("expected an event here", node.span, "Compare a variable with a level, as in prob(a <= 2).")
    left, right, holds = operand(node.left), operand(node.right), COMPARISONS[node.operator]
    if not (isinstance(left, str) and left in context.variables) and right in context.variables:
        left, right, holds = right, left, lambda a, b: COMPARISONS[node.operator](b, a)
    if not isinstance(left, str):
        raise mismatch("a variable", left)
    i = context.index(left)
    levels = levels_of(context, i)
    ranks = np.arange(len(levels))
    if right in levels or not (isinstance(right, str) and right in context.variables):
        return (i,), holds(ranks, _rank(context, left, levels, right, node.operator))
    j = context.index(right)
    same_levels(context, i, j)
    table = holds(ranks[:, None], ranks)
    return ((i,), table.diagonal()) if i == j else ((i, j), table) if i < j else ((j, i), table.T)


def combine(context: Context, events: list[Event], how: Any) -> Event:
    members = tuple(sorted({v for variables, _ in events for v in variables}))
    result = None
    for variables, cells in events:
        spread = cells.reshape([len(levels_of(context, v)) if v in variables else 1 for v in members])
        result = spread if result is None else how(result, spread)
    return members, np.asarray(result)


def levels_of(context: Context, i: int) -> tuple[Level, ...]:
    assert isinstance(context.space, DiscreteSpace)
    return context.space.levels[i]


def same_levels(context: Context, i: int, j: int) -> None:
    if levels_of(context, i) != levels_of(context, j):
        first, second = (
            f"{spell(context.variables[v])} has {listing(map(label, levels_of(context, v)))}" for v in (i, j)
        )
        raise SpecError(
            f"the levels differ: {first}, but {second}", advice="Declare the same for both with levels(...)."
        )


def _rank(context: Context, name: str, levels: tuple[Level, ...], value: Any, sign: str) -> float:
    """Where the value stands among the levels. A number between two levels stands halfway."""
    if isinstance(value, bool):
        value = str(value).lower()
    if not isinstance(value, str | float):
        raise mismatch("a level", value)
    if value in levels:
        return levels.index(value)
    numbers = [level for level in levels if isinstance(level, float)]
    if isinstance(value, float) and sign not in ("==", "!=") and tuple(sorted(numbers)) == levels:
        return float(np.searchsorted(numbers, value)) - 0.5
    if not context.sample.n:  # without data the levels are only assumed
        return 0
    advice = f"Its levels are {listing(map(label, levels))}."
    raise SpecError(f"{label(value)} is not a level of {spell(name)}", advice=advice)
