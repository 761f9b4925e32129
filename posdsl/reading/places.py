"""How a message points at a cell."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class FilePlaces:
    """Cells of a text file, as `file:line:column`, or of a sheet, as `file:Sheet!B3`."""

    origin: str
    sheet: str = ""
    margin: int = 0  # empty columns to the left of the table

    def line(self, line: int) -> str:
        return f"{self.origin}:{self.sheet}!{line}:{line}" if self.sheet else f"{self.origin}:{line}"

    def cell(self, line: int, column: int) -> str:
        """The line counts from 1, and the column from 0."""
        column += self.margin + 1
        if not self.sheet:
            return f"{self.origin}:{line}:{column}"
        letters = ""
        while column:
            column, letter = divmod(column - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{self.origin}:{self.sheet}!{letters}{line}"


@dataclass(frozen=True, eq=False)
class GridPlaces:
    """Cells of a table, by the line of the file that each row came from."""

    file: FilePlaces
    lines: Sequence[int]
    shift: int = 0  # columns of labels to the left of the values

    def __call__(self, row: int, column: int) -> str:
        return self.file.cell(self.lines[row], column + self.shift)


@dataclass(frozen=True, eq=False)
class TurnedPlaces:
    """Cells of a table whose source has the variables in rows, by the column that each observation came from."""

    source: Callable[[int, int], str]
    columns: Sequence[int]

    def __call__(self, row: int, column: int) -> str:
        return self.source(column, self.columns[row])


@dataclass(frozen=True)
class ArrayPlaces:
    """Cells of a frame, an array or a binary file, which have no lines. Messages count from 1."""

    origin: str
    above: int = 0  # rows that were left out

    def __call__(self, row: int, column: int) -> str:
        return f"{self.origin}, row {self.above + row + 1}, column {column + 1}"
