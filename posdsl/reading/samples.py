"""Read a table whose rows are observations."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from posdsl.grammar.diagnostics import DataError, listing
from posdsl.reading.arrays import is_pandas, labels, open_source, to_block
from posdsl.reading.cells import clean, is_index, is_number, number, quote, reach, require_distinct
from posdsl.reading.columns import Column, Floats, settle_marks
from posdsl.reading.delimited import Row
from posdsl.reading.grid import Grid
from posdsl.reading.header import is_header, is_one_short
from posdsl.reading.places import GridPlaces
from posdsl.reading.table import Block, Table

_CELLS = 200_000  # held as strings at one time
_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__")
_SUMMARIES = frozenset(["total", "totals", "grand total", "sum", "mean", "average"])


def read_table(source: Any, names: Sequence[str] | None = None) -> Table:
    """Read a file, a DataFrame or a 2-D array. `names` serves where the source has none and the number fits."""
    opened, origin = open_source(source, "the data")
    try:
        if isinstance(opened, Grid):
            return _from_grid(opened, names)
        return _from_array(opened, origin, names, is_file=origin != "the data")
    except MemoryError:
        advice = "Keep only the columns that the model needs."
        raise DataError("this table does not fit in memory", advice=advice, place=origin) from None


def _from_array(source: Any, origin: str, names: Sequence[str] | None, is_file: bool) -> Table:
    block = to_block(source, origin)
    header = labels(source.columns) if is_pandas(source) else None
    if header is None:
        table_names = _made_up(source.shape[1], names)
        notes = (f"{origin} has no column names; they were taken to be {listing(table_names, 4)}.",) if is_file else ()
        return _table(origin, block, dict(enumerate(table_names)), False, notes)
    kept, dropped = _named_columns(header, block, origin)
    require_distinct(list(kept.values()), lambda i: f"{origin}, column {list(kept)[i] + 1}")
    return _table(origin, block, kept, True, dropped)


def _from_grid(grid: Grid, names: Sequence[str] | None) -> Table:
    origin = grid.places.origin
    (line, first), below = grid.head[0], [cells for _, cells in grid.head[1:]]
    if not grid.separator:
        first = first + [""] * (max(reach(cells) for _, cells in grid.head) - len(first))
    shift = int(is_one_short(first, below) and not all(map(is_number, first)))
    first = [""] * shift + first

    if not shift and not is_header(first, below):
        block, notes = _convert(grid, 0, first)
        width = max((j + 1 for j in range(len(first)) if not _is_empty(block, j)), default=len(first))
        made_up = _made_up(width, names)
        note = f"{origin} has no header: line {line} was read as data, and the columns as {listing(made_up, 4)}."
        return _table(origin, block, dict(enumerate(made_up)), False, (*notes, note))

    if not below:
        advice = "Check that the export finished, and that it has a row for each observation."
        raise DataError("there is a header but no rows of data", advice=advice, place=grid.places.line(line))
    block, notes = _convert(grid, 1, first)
    kept, dropped = _named_columns([clean(cell) for cell in first], block, origin)
    require_distinct(list(kept.values()), lambda i: grid.places.cell(line, list(kept)[i] - shift))
    if any(map(is_number, kept.values())):
        dropped += (f"{origin}: line {line} was read as the header, though it holds numbers.",)
    named = not is_index(list(kept.values()), (0,))
    if not named:
        kept = dict(zip(kept, _made_up(len(kept), names), strict=True))
        dropped += (f"{origin} only numbers its columns; they were taken to be {listing(kept.values(), 4)}.",)
    return _table(origin, block, kept, named, notes + dropped)


def _table(origin: str, block: Block, kept: dict[int, str], named: bool, notes: tuple[str, ...]) -> Table:
    if not kept:
        raise DataError("there are no columns besides the row names", advice="Check the export.", place=origin)
    return Table(origin, tuple(kept.values()), named, notes, block, {name: j for j, name in kept.items()})


def _made_up(count: int, names: Sequence[str] | None) -> list[str]:
    if names is not None and len(set(names)) == len(names) == count:
        return list(names)
    return [f"x{j + 1}" for j in range(count)]


def _is_empty(block: Block, position: int) -> bool:
    column = block.columns.get(position)
    return block.is_textual(position) and not (column and column.words)


def _named_columns(header: list[str], block: Block, origin: str) -> tuple[dict[int, str], tuple[str, ...]]:
    """The columns to keep, by position, and notes on those that go."""
    kept = {}
    notes: tuple[str, ...] = ()
    for j, name in enumerate(header):
        if name and not _INDEX.fullmatch(name):
            kept[j] = name
        elif _is_empty(block, j):
            continue
        elif name or j == 0:
            notes += (f"{origin}: column {j + 1} holds row names or row numbers, and was dropped.",)
        elif block.is_textual(j):
            notes += (f"{origin}: column {j + 1} has no name and no numbers, and was dropped.",)
        else:
            place = block.place(int(np.argmax(~np.isnan(block.values[:, j]))), j)
            advice = "Name it in the header, or delete it."
            raise DataError("this column has numbers but no name", advice=advice, place=place)
    return kept, notes


def _convert(grid: Grid, start: int, first: list[str]) -> tuple[Block, tuple[str, ...]]:
    """The rows from `start` on, each of which must be as wide as `first`."""
    width = len(first)
    columns = [Column() for _ in first]
    lines = array("q")
    pieces: list[Floats] = []
    notes, origin = grid.notes, grid.places.origin
    for cells, is_summary in _stretches(grid, start, first, lines):
        if is_summary:
            said = f"{origin}: line {lines[-1]} starts with {quote(cells[0])}"
            if _sums_up(cells, pieces):
                notes += (f"{said} and sums up the rows above it, so it was skipped.",)
                lines.pop()
                break
            notes += (f"{said} but was read as data; delete it if it is not.",)
        pieces.append(np.array([column.convert(cells[j::width]) for j, column in enumerate(columns)]))
    values = np.empty((len(lines), width))
    end = len(lines)
    while pieces:  # each piece is freed once it is copied
        piece = pieces.pop().T
        values[end - len(piece) : end] = piece
        end -= len(piece)
    notes += settle_marks(columns, origin, grid.separator)
    return Block(values, GridPlaces(grid.places, lines), dict(enumerate(columns))), notes


def _sums_up(cells: list[str], pieces: list[Floats]) -> bool:
    """Whether the numbers in a row are the totals or the means of their columns, up to rounding."""
    row = np.array([number(cell) for cell in cells], dtype=float)
    given = np.isfinite(row)
    with np.errstate(all="ignore"):
        counts = np.sum([np.isfinite(piece).sum(axis=1) for piece in pieces], axis=0)
        totals = np.sum([np.nansum(piece, axis=1) for piece in pieces], axis=0)
        decimals = np.array([len(re.split("[.,]", f"{cell.strip()}.")[1]) for cell in cells])
        slack = 0.51 * 10.0**-decimals + 1e-9 * np.abs(row)
        is_total = (np.abs(row - totals) <= slack)[given].all()
        is_mean = (np.abs(row - totals / counts) <= slack)[given].all() and decimals[given].any()
    return bool(given.any() and (is_total or is_mean))


def _stretches(grid: Grid, start: int, first: list[str], lines: array[int]) -> Iterator[tuple[list[str], bool]]:
    """The cells of many rows at a time, in one flat list. Each row's line is added to `lines`.

    A last row with a label such as Total comes by itself, and is marked.
    """
    width = len(first)
    least = reach(first) if grid.separator else 0  # a workbook does not store the empty cells that end a row
    most = max(_CELLS, 50 * width)
    stretch: list[str] = []
    for line, cells in grid.rows(start):
        if len(cells) != width:
            if len(cells) < least or reach(cells) > width:
                raise _ragged(grid, (line, cells), width)
            cells = cells[:width] + [""] * (width - len(cells))
        if len(stretch) >= most:
            yield stretch, False
            stretch = []
        lines.append(line)
        stretch += cells
    if len(lines) > 2 and stretch[-width].strip(" :").lower() in _SUMMARIES:
        if len(stretch) > width:
            yield stretch[:-width], False
        yield stretch[-width:], True
    elif stretch:
        yield stretch, False


def _ragged(grid: Grid, row: Row, width: int) -> DataError:
    line, cells = row
    if len(cells) < width:
        count, advice = len(cells), "Write NA for a missing value, and delete any line that is not data."
    else:
        count, advice = reach(cells), "Name every column, and put quotes round a cell that contains the separator."
    cause = f"this row has {count} cell{'s' * (count != 1)}, but line {grid.head[0][0]} sets out {width} columns"
    return DataError(cause, advice=advice, place=grid.places.cell(line, min(count, width)))
