"""A table of observations, whatever it was read from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from posdsl.grammar.diagnostics import DataError, listing, spell, suggest
from posdsl.reading.cells import UNSAVED, duplicate, quote
from posdsl.reading.columns import Column, Fault, Floats, infinite
from posdsl.reading.options import Codes
from posdsl.reading.places import TurnedPlaces

Value = float | str


@dataclass(frozen=True, eq=False)
class CellBlock:
    """Every cell of a source, with columns by position. `columns` describes those that were converted from text."""

    values: Floats
    place: Callable[[int, int], str]
    columns: Mapping[int, Column] = field(default_factory=dict)
    booleans: frozenset[int] = frozenset()
    orders: Mapping[int, tuple[Value, ...]] = field(default_factory=dict)
    na: Codes = field(default_factory=Codes)
    labels: Mapping[int, Mapping[float, str]] = field(default_factory=dict)

    def without_codes(self, values: Floats, positions: Sequence[int]) -> Floats:
        """The values of these columns, with NaN for each of the spec's codes, and for a value that one labels."""
        if not self.na.words:
            return values
        blanked = np.array(self.na.blanked(values))
        for k, j in enumerate(positions):
            if j in self.booleans:
                blanked[:, k] = values[:, k]
            elif codes := [code for code, text in self.labels.get(j, {}).items() if self.na.has(text)]:
                blanked[np.isin(values[:, k], codes), k] = np.nan
        return blanked

    def is_textual(self, position: int) -> bool:
        if position in self.columns:
            return self.columns[position].is_textual
        return bool(np.isnan(self.values[:, position]).all())


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns. A bad cell, or a name that two columns share, is an error only once its column is asked for.

    `row_labels` are the first few cells of a leading column of names or identifiers, and `corner` is its header.
    """

    origin: str
    names: tuple[str, ...]
    named: bool
    notes: tuple[str, ...]
    _block: CellBlock = field(repr=False)
    _positions: Mapping[str, int] = field(repr=False)
    _duplicates: Mapping[str, str] = field(default_factory=dict, repr=False)  # where each name comes again
    corner: str = ""
    row_labels: tuple[str, ...] = ()

    def lenient(self) -> Table:
        """For judging columns that may not be used: a name that two share stands for one of them."""
        return replace(self, _duplicates={}) if self._duplicates else self

    @property
    def rows(self) -> int:
        return len(self._block.values)

    @property
    def is_turned(self) -> bool:
        """Whether the source has the variables in rows."""
        return isinstance(self._block.place, TurnedPlaces)

    @cached_property
    def textual(self) -> frozenset[str]:
        """The columns that hold no numbers, and those of identifiers of which a few look like numbers."""
        block = self._block
        gaps = np.isnan(block.values[0]).tolist()
        return frozenset(
            name for name, j in self._positions.items() if (gaps[j] or j in block.columns) and block.is_textual(j)
        )

    def numbers(self, names: Sequence[str]) -> Floats:
        """These columns, with NaN where a value is missing. The whole table comes as a read-only view."""
        positions = [self._position(name) for name in names]
        return self._finite(self._block.without_codes(self._as_written(names), positions), names)

    def _as_written(self, names: Sequence[str]) -> Floats:
        block = self._block
        positions = [self._position(name) for name in names]
        faults = [
            (fault, name)
            for name, j in zip(names, positions, strict=True)
            if j in block.columns and (fault := block.columns[j].fault())
        ]
        if faults:
            raise self._error(*min(faults, key=lambda found: found[0].row))
        if positions == list(range(block.values.shape[1])):
            values = block.values.view()
            values.flags.writeable = False
        else:
            values = block.values[:, positions]
        return values

    def _finite(self, values: Floats, names: Sequence[str]) -> Floats:
        if np.isinf(values).any():
            row, j = np.argwhere(np.isinf(values))[0].tolist()
            raise self._error(infinite(row, str(values[row, j])), names[j])
        return values

    def counts(self, name: str) -> Floats:
        """A column of counts. Here 1.234 is likelier a thousand than a fraction, unless another cell shows which."""
        counts = self._finite(self._as_written([name]), [name])[:, 0]
        column = self._block.columns.get(self._position(name), Column())
        if (wrong := ~(counts >= 0)).any():
            place = self.place(int(wrong.argmax()), name)
            raise DataError("this count is missing or negative", advice="Write 0 for an empty cell.", place=place)
        if column.first_marks and not column.decimal_marks:
            row, text = min(column.first_marks.values())
            advice = "Save the counts without thousands separators, or write a fraction with a fourth decimal."
            raise self._error(Fault(row, text, "is ambiguous: its mark could separate thousands", advice), name)
        return counts

    def categories(self, name: str) -> tuple[NDArray[np.intp], tuple[Value, ...]]:
        """A code for each row, -1 where it is missing, and the distinct values in order of first appearance."""
        position = self._position(name)
        column = self._block.columns.get(position, Column())
        if column.ambiguity and not column.is_textual:
            raise self._error(column.ambiguity, name)
        if column.unsaved:
            raise self._error(column.unsaved, name)
        numbers = self._block.without_codes(self._block.values[:, [position]], [position])[:, 0]
        present = ~np.isnan(numbers)
        codes = np.full(self.rows, -1, np.intp)
        distinct, codes[present] = np.unique(numbers[present], return_inverse=True)
        values = distinct.tolist()
        if position in self._block.booleans:
            values = ["true" if value else "false" for value in values]
        index: dict[Value, int] = {value: code for code, value in enumerate(values)}
        for start, local, texts in column.words:
            known = np.array([index.setdefault(level(text), len(index)) for text in texts.tolist()])
            rows = np.flatnonzero(local >= 0)
            codes[start + rows] = known[local[rows]]

        used, first = np.unique(codes[codes >= 0], return_index=True)
        order = used[np.argsort(first)]
        renumbered = np.full(len(index) + 1, -1, np.intp)  # the last entry keeps -1 as it is
        renumbered[order] = np.arange(len(order))
        values = list(index)
        return renumbered[codes], tuple(values[code] for code in order.tolist())

    def declared_order(self, name: str) -> tuple[Value, ...] | None:
        """The categories of an ordered pandas Categorical, spelt as `categories` spells them."""
        return self._block.orders.get(self._position(name))

    def value_labels(self, name: str) -> Mapping[float, str]:
        """What a file of SPSS, Stata or R calls the numbers in this column."""
        return self._block.labels.get(self._position(name), {})

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for a message. `row` counts from 0."""
        return self._block.place(int(row), self._position(name))

    def _position(self, name: str) -> int:
        if name not in self._positions:
            advice = suggest(name, self.names) or f"The columns are {listing(self.names)}."
            raise DataError(f"there is no column {spell(name)}", advice=advice, place=self.origin)
        if name in self._duplicates:
            raise duplicate(name, self._duplicates[name], "variables" if self.is_turned else "columns")
        return self._positions[name]

    def _error(self, fault: Fault, name: str) -> DataError:
        advice = fault.advice
        if name in self.textual:
            advice = "This column holds text. Leave it out of the variables, or code it as numbers."
        elif fault.row == 0 and fault.text != UNSAVED and np.isnan(self._block.values[0]).all():
            advice += " If this row holds units or a second header, delete it."
        cause = f"{quote(fault.text)} in {'row' if self.is_turned else 'column'} {spell(name)} {fault.cause}"
        return DataError(cause, advice=advice, place=self.place(fault.row, name))


def named_table(
    origin: str, block: CellBlock, kept: Mapping[int, str], notes: tuple[str, ...], place: Callable[[int], str]
) -> Table:
    """The table of the columns that are `kept`, by position. `place` says where the name of each is."""
    if not kept:
        raise DataError("there are no columns besides the row names", advice="Check the export.", place=origin)
    positions: dict[str, int] = {}
    duplicates: dict[str, str] = {}
    for j, name in kept.items():
        if name in positions:
            duplicates.setdefault(name, place(j))
        if name not in positions or block.is_textual(positions[name]):  # text must not hide numbers of the same name
            positions[name] = j
    return Table(origin, tuple(positions), True, notes, block, positions, duplicates)


def unnamed_table(
    origin: str,
    block: CellBlock,
    positions: Sequence[int],
    names: Sequence[str] | None,
    notes: tuple[str, ...],
    note: str,
) -> Table:
    """With `names` if they are as many as the columns, or else x1, x2, ... They complete the `note`, if any."""
    if names is None or not len(set(names)) == len(names) == len(positions):
        names = [f"x{k + 1}" for k in range(len(positions))]
    if note:
        notes += (f"{note} {listing(names, 4)}.",)
    return Table(origin, tuple(names), False, notes, block, dict(zip(names, positions, strict=True)))


def level(word: str) -> str:
    """R, Excel and Python each spell the truth values in their own case."""
    return word.lower() if word.lower() in ("true", "false") else word
