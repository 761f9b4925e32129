"""From a text file or a workbook to a grid of cells, without the titles and comments above it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from posdsl.grammar.diagnostics import DataError, listing
from posdsl.reading.cells import Quoted, clean, is_missing, is_number, is_word, quote, reach
from posdsl.reading.decoding import File, decode
from posdsl.reading.delimited import Row, split
from posdsl.reading.options import Options
from posdsl.reading.places import FilePlaces
from posdsl.reading.workbook import open_sheet

_HEAD = 100  # rows that decide the layout
_NUMBER_OF = re.compile(r"#\s*of\s", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Grid:
    """The first rows, at least one, and a stream of the rest. `separator` is empty for a workbook."""

    head: list[Row]
    rest: Iterator[Row]
    places: FilePlaces
    separator: str
    remarks: tuple[str, ...]
    comments: _Comments

    def rows(self, start: int = 0) -> Iterator[Row]:
        return chain(self.head[start:], self.rest)

    def fitted(self, row: Row, first: list[str]) -> list[str]:
        """The row's cells, as many as those of `first`. Only blank ones may be added or taken off."""
        (line, cells), width = row, len(first)
        if self.separator and len(cells) < reach(first):  # a workbook does not store the empty cells that end a row
            count, advice = len(cells), "Write NA for a missing value, and delete any line that is not data."
        elif reach(cells) > width:
            count, advice = reach(cells), "Name every column, and put quotes round a cell that contains the separator."
        else:
            return cells[:width] + [""] * (width - len(cells))
        has = "1 cell" if count == 1 else f"{count} cells"
        cause = f"this row has {has}, but line {self.head[0][0]} sets out {width} columns"
        raise DataError(cause, advice=advice, place=self.places.cell(line, min(count, width)))

    @property
    def notes(self) -> tuple[str, ...]:
        """On the rows that have been read so far."""
        return self.remarks + self.comments.notes(self.places.origin)


def open_grid(file: File, options: Options | None = None, names: Collection[str] = ()) -> Grid:
    """The file's table. A row that holds one of `names` is never taken for a title."""
    options = options or Options()
    sheet = separator = ""
    if file.kind == "workbook":
        rows, sheet, notes = open_sheet(file, options.sheet, options.skip)
    else:
        stream, notes = decode(file)
        rows, separator = split(stream, file.origin, options.skip)
    comments = _Comments({*names, *options.mentioned}, may_be_header=options.header is not False)
    rows = comments.removed(rows)
    head = list(islice(rows, _HEAD))
    if not head and options.skip:
        raise DataError(f"nothing is left after skip = {options.skip}", advice="Skip fewer lines.", place=file.origin)
    if not head:
        raise DataError("this file is empty", advice="Save or export it again.", place=file.origin)

    cells = [row for _, row in head]
    most = next((i for i, row in enumerate(cells) if names and any(clean(cell) in names for cell in row)), _HEAD)
    start = min(_lone_titles(cells), most)
    margin = min(_indent(row) for row in cells[start:]) if sheet else 0
    is_settled = options.header is False or (options.header and options.skip)
    if not is_settled:
        start = min(start + _rows_above_header([row[margin:] for row in cells[start:]]), most)
    if start:
        title = quote(" ".join(cells[0]))
        notes += (f"{file.origin}: the text above line {head[start][0]} was skipped as a title ({title}).",)

    head = head[start:]
    if margin:
        whole = FilePlaces(file.origin, sheet)
        head, rows = list(_without_margin(iter(head), margin, whole)), _without_margin(rows, margin, whole)
    return Grid(head, rows, FilePlaces(file.origin, sheet, margin), separator, notes, comments)


@dataclass(eq=False)
class _Comments:
    """Takes the comments out of a stream of rows, and remembers where that may have been a mistake."""

    names: Collection[str]
    may_be_header: bool
    full: list[int] = field(default_factory=list)  # the lines of comments that look like rows of the table
    unsigned: str = ""  # a header's first cell, whose # was taken off

    def removed(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Skip comments, but keep a header that is written as one, as numpy.savetxt does."""
        above: list[Row] = []
        for line, cells in rows:
            if self._is_comment(cells):
                above.append((line, cells))
                continue
            if above and self.may_be_header and (header := self._header(above[-1][1], cells)):
                yield above.pop()[0], header
            self.full += [start for start, comment in above if _is_full(comment, len(cells))]
            yield line, cells
            break
        for row in rows:
            if not self._is_comment(row[1]):
                yield row
            elif _is_full(row[1], len(cells)):
                self.full.append(row[0])

    def notes(self, origin: str) -> tuple[str, ...]:
        notes = []
        if self.unsigned:
            advice = "If it is part of the name, put the name in quotes."
            notes.append(f"{origin}: the # of {quote(self.unsigned)} was read as marking the header. {advice}")
        if self.full:
            lines = f"line {self.full[0]}" if len(self.full) == 1 else f"lines {listing(self.full, 4)}"
            advice = "To keep such a row, put its first cell in quotes."
            notes.append(f"{origin}: full rows that start with # were skipped as comments ({lines}). {advice}")
        return tuple(notes)

    def _is_comment(self, cells: list[str]) -> bool:
        """A row that starts with #, unless that begins a cell such as #N/A, #DIV/0!, #12 or one in quotes."""
        first = cells[0]
        if not first.startswith("#") or first.strip() in self.names:
            return False
        if isinstance(first, Quoted) and reach(cells) > 1 and not self._names_bare(first):
            return False
        if first == "#" or first.lstrip("#").startswith(" "):
            return True
        return reach(cells) == 1 and not is_missing(first) and not first.endswith(("!", "?"))

    def _names_bare(self, first: str) -> bool:
        return first.lstrip("# ").strip() in self.names

    def _header(self, comment: list[str], below: list[str]) -> list[str] | None:
        """The names in the last comment above the table, if it has one for each column."""
        if not any(map(is_number, below)) or len(below) == 1:
            return None
        is_name = _NUMBER_OF.match(comment[0]) or any(cell.startswith("#") for cell in comment[1:])
        if is_name and len(comment) == len(below) and not self._names_bare(comment[0]):
            return comment
        bare = [comment[0].lstrip("# "), *comment[1:]]
        header = bare[1:] if not bare[0] and len(bare) > len(below) else bare
        if len(header) != len(below) or any(is_number(cell) or cell.endswith(":") for cell in header):
            return None
        if bare[0] and not self._names_bare(comment[0]):
            self.unsigned = comment[0]
        return header


def _is_full(comment: list[str], width: int) -> bool:
    return len(comment) == width and any(map(is_number, comment[1:]))


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in map(str.strip, cells) if cell]


def _indent(cells: list[str]) -> int:
    return next(i for i, cell in enumerate(cells) if cell.strip())


def _lone_titles(rows: list[list[str]]) -> int:
    """How many rows of a single text cell stand above a table of three columns or more."""
    for i, row in enumerate(rows):
        filled = _filled(row)
        if len(filled) > 1 or not is_word(filled[0]):
            return i if len(filled) > 2 else 0
    return 0


def _rows_above_header(rows: list[list[str]]) -> int:
    """How many rows that fit neither a header nor the data stand above a row that is plainly a header."""
    counts = Counter(map(reach, rows))
    width = max(counts, key=lambda length: (counts[length], length))
    unsure = False
    for i, row in enumerate(rows):
        filled, below = _filled(row), rows[i + 1 :]
        is_detail = filled[0].endswith(":")
        is_long = bool(below) and reach(row) > max(map(len, below))
        if not is_detail and not is_long and _could_be_header(row, width):
            return i if not unsure or (below and any(map(is_number, below[0]))) else 0
        is_sparse = 2 * len(filled) <= width
        if not is_word(filled[0]) or not (is_detail or is_sparse or is_long or reach(row) < width):
            break
        unsure = unsure or not (is_detail or is_sparse)
    return 0


def _could_be_header(row: list[str], width: int) -> bool:
    """Whether the row names every column, but for one of row names."""
    cells = row[: reach(row)]
    if len(cells) < max(2, width - 1) or not all(map(str.strip, cells[1:])) or any(map(is_number, cells)):
        return False
    return 2 * sum(map(is_word, cells)) > len(_filled(cells))


def _without_margin(rows: Iterator[Row], margin: int, places: FilePlaces) -> Iterator[Row]:
    for line, cells in rows:
        if _indent(cells) < margin:
            place = places.cell(line, _indent(cells))
            raise DataError("this cell lies to the left of the table", advice="Clear it.", place=place)
        yield line, cells[margin:]
