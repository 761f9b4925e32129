"""From a text file or a workbook to a grid of cells, without the titles and comments above it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from posdsl.grammar.diagnostics import DataError
from posdsl.reading.cells import clean, is_missing, is_number, is_word, quote, reach
from posdsl.reading.decoding import File, decode
from posdsl.reading.delimited import Row, split
from posdsl.reading.places import FilePlaces
from posdsl.reading.workbook import first_sheet

_HEAD = 100  # rows that decide the layout


@dataclass(frozen=True, eq=False)
class Grid:
    """The first rows, at least one, and a stream of the rest. `separator` is empty for a workbook."""

    head: list[Row]
    rest: Iterator[Row]
    places: FilePlaces
    separator: str
    notes: tuple[str, ...]

    def rows(self, start: int = 0) -> Iterator[Row]:
        return chain(self.head[start:], self.rest)


def open_grid(file: File, names: Collection[str] = ()) -> Grid:
    """The file's table. A row that holds one of `names` is never taken for a title."""
    sheet = separator = ""
    if file.kind == "workbook":
        rows, sheet, notes = first_sheet(file)
    else:
        stream, notes = decode(file)
        rows, separator = split(stream, file.origin)
    rows = _without_comments(rows, names)
    head = list(islice(rows, _HEAD))
    if not head:
        raise DataError("this file is empty", advice="Save or export it again.", place=file.origin)

    cells = [row for _, row in head]
    most = next((i for i, row in enumerate(cells) if names and any(clean(cell) in names for cell in row)), _HEAD)
    start = min(_lone_titles(cells), most)
    margin = min(_indent(row) for row in cells[start:]) if sheet else 0
    start = min(start + _rows_above_header([row[margin:] for row in cells[start:]]), most)
    if start:
        title = quote(" ".join(cells[0]))
        notes += (f"{file.origin}: the text above line {head[start][0]} was skipped as a title ({title}).",)

    head = head[start:]
    if margin:
        whole = FilePlaces(file.origin, sheet)
        head, rows = list(_without_margin(iter(head), margin, whole)), _without_margin(rows, margin, whole)
    return Grid(head, rows, FilePlaces(file.origin, sheet, margin), separator, notes)


def _is_comment(cells: list[str], names: Collection[str]) -> bool:
    """A row that starts with #, unless that begins a cell such as #N/A, #DIV/0! or the identifier #12."""
    first = cells[0]
    if not first.startswith("#") or first.strip() in names:
        return False
    if first == "#" or first.lstrip("#").startswith(" "):
        return True
    return reach(cells) == 1 and not is_missing(first) and not first.endswith(("!", "?"))


def _without_comments(rows: Iterator[Row], names: Collection[str]) -> Iterator[Row]:
    """Skip comments, but keep a header that is written as one, as numpy.savetxt does."""
    last = None
    for line, cells in rows:
        if _is_comment(cells, names):
            last = line, cells
            continue
        if last and any(map(is_number, cells)):
            bare = [last[1][0].lstrip("# "), *last[1][1:]]
            header = bare[1:] if not bare[0] and len(bare) > len(cells) else bare
            if len(header) == len(cells) > 1 and not any(is_number(c) or c.endswith(":") for c in header):
                yield last[0], header
        yield line, cells
        break
    for row in rows:
        if not _is_comment(row[1], names):
            yield row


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
