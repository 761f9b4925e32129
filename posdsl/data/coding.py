"""The levels of a discrete column, in order, and each row's place among them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Level, label
from posdsl.compiler.language.events import loosely
from posdsl.data.codes import remedy
from posdsl.grammar.diagnostics import DataError, listing, spell
from posdsl.reading import Table

_WORDS: tuple[tuple[Level, ...], ...] = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"))
_NUMBERS: tuple[tuple[Level, ...], ...] = ((0.0, 1.0), (-1.0, 1.0), (1.0, 2.0))


def _folded(value: Level) -> Level:
    return value.casefold() if isinstance(value, str) else value


def has_known_order(table: Table, name: str, declared: Sequence[Level] | None) -> bool:
    """Whether a column of text is one of answers, and not of identifiers or the like."""
    codes, values = table.categories(name)
    orders = [*_WORDS[:3], *filter(None, [declared, table.declared_order(name)])]
    known = {label(level).casefold() for order in orders for level in order}
    is_known = np.array([label(value).casefold() in known for value in values] + [False])
    return set(map(_folded, values)) == {"t", "f"} or 2 * is_known[codes].sum() > (codes >= 0).sum()


def code(table: Table, name: str, declared: Sequence[Level] | None, binary: bool) -> tuple[Array, tuple[Level, ...]]:
    """The rank of each row's value, -1 where it is missing, and the levels."""
    codes, values = table.categories(name)
    if not values:
        raise DataError(f"the column {spell(name)} has no values", advice="Leave it out.", place=table.origin)
    counts = np.bincount(codes[codes >= 0])
    if declared and not set(map(loosely, values)) & set(map(loosely, declared)):
        values = labelled(table, name, values)
    levels = tuple(declared or table.declared_order(name) or _guess(table, name, values, counts, binary))
    exact, loose = ({key(level): i for i, level in enumerate(levels)} for key in (label, loosely))
    ranks = [exact.get(label(value), loose.get(loosely(value), -1)) for value in values]
    if binary and len(levels) > 2:
        ranks, levels = [rank if rank < 2 else -1 for rank in ranks], levels[:2]
    if binary and not declared and ranks.count(-1) > 2:
        cause = f"{spell(name)} has {len(values):,} different values, and this family takes two"
        advice = f"Leave it out with `variables all - [{spell(name)}]`, or use family ordinal."
        raise DataError(cause, advice=advice, place=table.place(int((codes == ranks.index(-1)).argmax()), name))
    if -1 in ranks:
        odd = ranks.index(-1)
        row = int((codes == odd).argmax())
        what = "a third value" if binary and not declared else "not a level"
        cause = f"{label(values[odd])} is {what} of {spell(name)}, which has {listing(map(label, levels))}"
        advice = f"Correct it, or if it marks a missing value, {remedy([values[odd]])}."
        advice += " For more than two levels use family ordinal, or leave the column out." * binary
        raise DataError(cause, advice=advice, place=table.place(row, name))
    coded = np.array([*ranks, -1], dtype=np.int8 if len(levels) < 128 else np.int32)[codes]
    return coded, levels if declared else labelled(table, name, levels)


def labelled(table: Table, name: str, values: tuple[Level, ...]) -> tuple[Level, ...]:
    """The labels that the file gives to these numbers, if each has one of its own; or else the numbers."""
    known = table.value_labels(name)
    labels = tuple(known.get(value, "") if isinstance(value, float) else "" for value in values)
    return labels if all(labels) and len(set(labels)) == len(labels) else values


def _guess(table: Table, name: str, values: Sequence[Level], counts: Array, binary: bool) -> Sequence[Level]:
    """The order that most of the rows fit. The rest are then reported as faults."""
    numbers = sorted(value for value in values if isinstance(value, float))

    def fitting(order: Sequence[Level]) -> int:
        members = set(order)
        return sum(count for value, count in zip(values, counts, strict=True) if _folded(value) in members)

    if not binary and len(numbers) > 1 and 2 * fitting(numbers) > counts.sum():
        return numbers
    often = dict(zip(values, counts.tolist(), strict=True))
    commonest = sorted(numbers, key=lambda value: -often[value])[:2]
    best = max([*_WORDS, *_NUMBERS, *([sorted(commonest)] if len(commonest) == 2 else [])], key=fitting)
    if 2 * fitting(best) > counts.sum() or len(numbers) > 1:
        return best
    if not binary and numbers:
        return numbers
    shown = ", ".join(f'"{label(value)}"' for value in values[:6])
    advice = f"Declare them from lowest to highest, as in: levels([{spell(name)}], [{shown}])"
    raise DataError(f"the order of the levels of {spell(name)} is not known", advice=advice, place=table.origin)
