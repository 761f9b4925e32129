"""What a loop runs over."""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler.forms import packing
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import members_of
from posdsl.compiler.language.values import Dag, EntrySet, ListOfLists, SetOfSets, mismatch
from posdsl.grammar import syntax


def takes_entries(loop: syntax.Loop, value: Any) -> bool:
    """Whether the loop takes one entry at a time."""
    return isinstance(value, EntrySet) and (len(loop.names) == 2 or not isinstance(value, SetOfSets))


def count_rounds(context: Context, loop: syntax.Loop, value: Any) -> int:
    return len(value.positions) if takes_entries(loop, value) else len(round_items(context, loop, value))


def round_items(context: Context, loop: syntax.Loop, value: Any) -> list[tuple[Any, ...]]:
    """What the names stand for in each round. Two take an arc's parent and child, or an entry's ends in order."""
    if len(loop.names) == 1:
        return [(item,) for item in members_of(value)]
    if isinstance(value, ListOfLists) and all(len(part) == 2 for part in value.parts):
        return list(value.parts)
    if isinstance(value, Dag):
        ends = np.divmod(EntrySet.of(value.links[0] * context.d + value.links[1]).positions, context.d)
    elif isinstance(value, EntrySet):
        ends = packing.ends(value.positions, context.d)
    else:
        advice = "Two names take the ends of each entry, as in: for [a, b] in chain(all)"
        raise mismatch("an entry set, a directed graph or a list of pairs", value, advice)
    return [(context.variables[i], context.variables[j]) for i, j in np.transpose(ends).tolist()]
