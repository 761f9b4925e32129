"""From cells to numbers, a stretch of one column at a time, so that no Python object is kept for each cell."""

from __future__ import annotations

import math
import re
import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from posdsl.reading.cells import UNSAVED, clean, is_grouped, is_missing, number, quote, unguarded
from posdsl.reading.options import Codes

Floats = NDArray[np.float64]

_MARKS = {".": "point", ",": "comma"}
# A mark that cannot be a thousands separator: not before exactly three digits, or not after one to three.
_DECIMAL = {
    mark: re.compile(rf"[{mark}](?:(?!\d{{3}}\s*(?:\0|$))|(?<!\d.)|(?<=\d{{4}}.)|(?<=(?<!\d)0.))") for mark in _MARKS
}
_WORD_STARTS = frozenset(string.ascii_letters) - frozenset("iInN")  # not of inf, NA or null
_BARE_COMMA = re.compile(r",(?!\d)")


class Fault(NamedTuple):
    """A cell that cannot be used as a number. `cause` completes a sentence whose subject is the cell."""

    row: int
    text: str
    cause: str
    advice: str


class Words(NamedTuple):
    """The cells of a stretch that are not finite numbers: for each row, a position in `texts`, or -1."""

    start: int
    codes: NDArray[np.int32]
    texts: np.ndarray


@dataclass(eq=False)
class Column:
    """What a column's text held besides its numbers. It grows as `convert` is given one stretch after another."""

    na: Codes = field(default_factory=Codes)  # its numbers stay in the values, since a count is never a code
    rows: int = 0
    numerals: int = 0  # cells that were meant as numbers
    words: list[Words] = field(default_factory=list)
    first_marks: dict[str, tuple[int, str]] = field(default_factory=dict)  # the first number with a point, a comma
    decimal_marks: set[str] = field(default_factory=set)  # the marks that some number shows to be decimal
    ambiguity: Fault | None = None
    unsaved: Fault | None = None

    def convert(self, cells: Sequence[str]) -> Floats:
        """The next cells as numbers, with NaN for words and missing values."""
        joined = "\0".join(cells)
        values = _all_numbers(cells, joined)
        if values is None:
            values = self._convert_mixed(cells)
            joined = "\0".join([cell if ok else "" for cell, ok in zip(cells, np.isfinite(values), strict=True)])
        else:
            self.numerals += len(cells)
        if self.na.numbers:
            self.numerals -= int(np.isin(values, self.na.numbers).sum())
        for mark in _MARKS.keys() - self.decimal_marks:
            if mark in joined:
                row = joined.count("\0", 0, joined.index(mark))
                self.first_marks.setdefault(mark, (self.rows + row, cells[row]))
                if _DECIMAL[mark].search(joined):
                    self.decimal_marks.add(mark)
        self.rows += len(cells)
        return values

    def _convert_mixed(self, cells: Sequence[str]) -> Floats:
        distinct = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
        values, codes, numerals = [], [], []
        texts: list[str] = []
        if UNSAVED in distinct and not self.unsaved:
            self.unsaved = unsaved(self.rows + cells.index(UNSAVED))
        for cell in distinct:
            if self.na.has(cell) and number(cell) is None:
                cell = ""
            if cell[:1] in _WORD_STARTS:  # a million identifiers need not be tried as numbers
                values.append(math.nan)
                codes.append(len(texts))
                numerals.append(False)
                texts.append(clean(cell))
                continue
            value = number(cell)
            is_word = not is_missing(cell) if value is None else math.isinf(value)
            values.append(math.nan if value is None else value)
            codes.append(len(texts) if is_word else -1)
            numerals.append(value is not None or is_grouped(cell) or cell == UNSAVED)
            if is_word:
                texts.append(unguarded(clean(cell)))
        index = np.fromiter(map(distinct.__getitem__, cells), np.intp, len(cells))
        self.numerals += int(np.array(numerals)[index].sum())
        if texts:
            self.words.append(Words(self.rows, np.array(codes, np.int32)[index], np.array(texts, dtype="T")))
        return np.array(values, np.float64)[index]

    @property
    def is_textual(self) -> bool:
        """Whether it has no numbers, or only a few among many different words, as identifiers do."""
        return not self.numerals or 4 * self.numerals < sum(len(words.texts) for words in self.words)

    def fault(self, allow_infinite: bool = False) -> Fault | None:
        """The first cell that is neither a usable number nor missing."""
        for row, text in self._first_uses():
            if text == UNSAVED:
                return self.unsaved
            if (value := number(text)) is not None:
                if not allow_infinite and not self.na.has(value):
                    return infinite(row, text)
            elif is_grouped(text):
                return Fault(row, text, "has a thousands separator", "Save the numbers without thousands separators.")
            else:
                advice = f"Correct it, or if it marks a missing value, write na = [{quote(text)}] in the data line."
                return Fault(row, text, "is not a number", advice)
        return self.ambiguity

    def _first_uses(self) -> Iterator[tuple[int, str]]:
        for start, codes, texts in self.words:
            for code, text in enumerate(texts):
                yield start + int(np.argmax(codes == code)), text


def infinite(row: int, text: str) -> Fault:
    return Fault(row, text, "is infinite", "Replace it by a finite number, or by NA if the value is missing.")


def unsaved(row: int) -> Fault:
    advice = "Open the workbook in a spreadsheet program and save it, so that its formulas are calculated."
    return Fault(row, UNSAVED, "is a formula with no saved value", advice)


def settle_marks(columns: Sequence[Column], origin: str, separator: str = "") -> tuple[str, ...]:
    """Record an ambiguity in each column where a mark, as in 1,234, might separate thousands. Returns notes."""
    proven = {mark for column in columns if not column.is_textual for mark in column.decimal_marks}
    notes: tuple[str, ...] = ()
    for column in columns:
        if len(column.first_marks) == 2:
            unproven = [mark for mark in _MARKS if mark not in column.decimal_marks]
            mark = unproven[-1] if unproven else max(_MARKS, key=column.first_marks.__getitem__)
            other = column.first_marks["." if mark == "," else ","][1]
            cause = f"has a {_MARKS[mark]}, unlike {quote(other)}"
            advice = "Use one decimal mark throughout, and no thousands separators."
            column.ambiguity = Fault(*column.first_marks[mark], cause, advice)
            continue
        for mark, (row, text) in column.first_marks.items():
            if mark == "." and separator == ";" and not proven and not column.is_textual:
                notes = notes or (f"{origin}: the point in numbers such as {quote(text)} was read as a decimal point.",)
            if mark in column.decimal_marks or proven == {mark} or (mark == "." and not proven):
                continue
            if separator == ";" and not proven:
                notes = notes or (f"{origin}: the comma in numbers such as {quote(text)} was read as a decimal comma.",)
                continue
            cause = f"is ambiguous: its {_MARKS[mark]} could mark decimals or thousands"
            advice = "Save the file with decimal points throughout, and without thousands separators."
            column.ambiguity = Fault(row, text, cause, advice)
    return notes


def _all_numbers(cells: Sequence[str], joined: str) -> Floats | None:
    """The fast path, for a stretch of finite numbers. It declines what `float` accepts and `number` does not."""
    if "_" in joined or not joined.isascii():
        return None
    if "," in joined:
        if _BARE_COMMA.search(joined):
            return None
        cells = joined.replace(",", ".").split("\0")
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None
