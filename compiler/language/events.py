"""The arguments of `prob`: comparisons of a variable with a level or with another variable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from posdsl.compiler.families.discrete.family import discrete
from posdsl.compiler.forms.spaces import Level, label
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.operators import COMPARISONS
from posdsl.compiler.language.values import Event, mismatch
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import SpecError, listing, spell

ASSUMED_LEVELS = (0.0, 1.0)  # this very tuple stands for levels that neither data nor the spec give


def event(context: Context, node: syntax.Node, operand: Callable[[syntax.Node], Any]) -> Event:
    while isinstance(node, syntax.Unary) and node.operator == "()":
        node = node.operand
    if isinstance(node, syntax.Binary) and node.operator in ("|", "&"):
        sign = node.operator
        sides: list[syntax.Node] = []
        while isinstance(node, syntax.Binary) and node.operator == sign:
            sides.append(node.right)
            node = node.left
        parts = [event(context, side, operand) for side in (node, *sides)]
        return combine(context, parts, np.logical_or if sign == "|" else np.logical_and)
    if not isinstance(node, syntax.Binary) or node.operator not in COMPARISONS:
        raise SpecError("expected an event here", node.span, "Compare a variable with a level, as in prob(a <= 2).")
    if any(isinstance(side, syntax.Binary) and side.operator in "|&" for side in (node.left, node.right)):
        raise SpecError("| and & join whole events", node.span, "Bracket each, as in prob((a == 1) | (b == 1)).")
    sign, left, right = node.operator, operand(node.left), operand(node.right)
    if not (isinstance(left, str) and left in context.variables) and right in context.variables:
        left, right, sign = right, left, sign.translate(str.maketrans("<>", "><"))
    if not isinstance(left, str):
        raise mismatch("a variable", left)
    i, holds = context.index(left), COMPARISONS[sign]
    levels = levels_of(context, i)
    ranks = np.arange(len(levels))
    if right in levels or not (isinstance(right, str) and right in context.variables):
        return (i,), holds(ranks, _rank(context, left, levels, right, sign))
    j = context.index(right)
    same_levels(context, i, j)
    table = holds(ranks[:, None], ranks)
    return ((i,), table.diagonal()) if i == j else ((i, j), table) if i < j else ((j, i), table.T)


def combine(context: Context, events: list[Event], how: Any) -> Event:
    members = tuple(sorted({v for variables, _ in events for v in variables}))
    discrete(context.space).check_members(members)
    result = None
    for variables, cells in events:
        spread = cells.reshape([len(levels_of(context, v)) if v in variables else 1 for v in members])
        result = spread if result is None else how(result, spread)
    return members, np.asarray(result)


def levels_of(context: Context, i: int) -> tuple[Level, ...]:
    return discrete(context.space).levels[i]


def same_levels(context: Context, i: int, j: int) -> None:
    if levels_of(context, i) != levels_of(context, j):
        first, second = (
            f"{spell(context.variables[v])} has {listing(map(label, levels_of(context, v)))}" for v in (i, j)
        )
        advice = "Declare the same for both with levels(...)."
        raise SpecError(f"the levels differ: {first}, but {second}", advice=advice)


def _rank(context: Context, name: str, levels: tuple[Level, ...], value: Level, sign: str) -> float:
    """Where the value stands among the levels. A number between two levels stands halfway."""
    if levels is ASSUMED_LEVELS and not context.sample.n:
        return float(value == 1) if sign in ("==", "!=") else 0.5
    if (rank := find_label(value, levels)) >= 0:
        return rank
    if value in discrete(context.space).states and find_label(1.0, levels) != 0:
        return float(value == 1)  # the states themselves, unless the data call the lower one 1
    numbers = [level for level in levels if isinstance(level, float)]
    if isinstance(value, float) and sign not in ("==", "!=") and tuple(sorted(numbers)) == levels:
        return float(np.searchsorted(numbers, value)) - 0.5
    advice = f"Its levels are {listing(map(label, levels))}."
    raise SpecError(f"{label(value)} is not a level of {spell(name)}", advice=advice)


def find_label(value: Level, known: Sequence[Level]) -> int:
    """Where a level or a group stands, or -1. Failing an exact match, "01" is 1 and Yes is yes, as in the data."""
    if value in known:
        return known.index(value)
    keys = [loosely(each) for each in known]
    return keys.index(key) if (key := loosely(value)) in keys else -1


def loosely(value: Level) -> Level:
    try:
        return float(value)
    except ValueError:
        return label(value).casefold()
