"""A table of observations, whatever it was read from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from posdsl.grammar.diagnostics import DataError, listing, spell, suggest
from posdsl.reading.cells import quote
from posdsl.reading.columns import Column, Fault, Floats, infinite

Value = float | str


@dataclass(frozen=True, eq=False)
class Block:
    """Every cell of a source, with columns by position. `columns` describes those that were converted from text."""

    values: Floats
    place: Callable[[int, int], str]
    columns: Mapping[int, Column] = field(default_factory=dict)
    booleans: frozenset[int] = frozenset()
    orders: Mapping[int, tuple[Value, ...]] = field(default_factory=dict)

    def is_textual(self, position: int) -> bool:
        if position in self.columns:
            return self.columns[position].is_textual
        return bool(np.isnan(self.values[:, position]).all())


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns. A bad cell is an error only once its column is asked for."""

    origin: str
    names: tuple[str, ...]
    named: bool
    notes: tuple[str, ...]
    _block: Block = field(repr=False)
    _positions: Mapping[str, int] = field(repr=False)

    @property
    def rows(self) -> int:
        return len(self._block.values)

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
        if np.isinf(values).any():
            row, j = np.argwhere(np.isinf(values))[0].tolist()
            raise self._error(infinite(row, str(values[row, j])), names[j])
        return values

    def counts(self, name: str) -> Floats:
        """A column of counts. Here 1.234 is likelier a thousand than a fraction, unless another cell shows which."""
        counts, column = self.numbers([name])[:, 0], self._block.columns.get(self._position(name), Column())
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
        numbers = self._block.values[:, position]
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

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for a message. `row` counts from 0."""
        return self._block.place(int(row), self._position(name))

    def _position(self, name: str) -> int:
        if name not in self._positions:
            advice = suggest(name, self.names) or f"The columns are {listing(self.names)}."
            raise DataError(f"there is no column {spell(name)}", advice=advice, place=self.origin)
        return self._positions[name]

    def _error(self, fault: Fault, name: str) -> DataError:
        advice = fault.advice
        if name in self.textual:
            advice = "This column holds text. Leave it out of the variables, or code it as numbers."
        elif fault.row == 0 and np.isnan(self._block.values[0]).all():
            advice += " If this row holds units or a second header, delete it."
        cause = f"{quote(fault.text)} in column {spell(name)} {fault.cause}"
        return DataError(cause, advice=advice, place=self.place(fault.row, name))


def level(word: str) -> str:
    """R, Excel and Python each spell the truth values in their own case."""
    return word.lower() if word.lower() in ("true", "false") else word
