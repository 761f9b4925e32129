"""Read a table whose rows are observations."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.grammar.diagnostics import DataError
from posdsl.reading.arrays import is_pandas, labels, open_with, text_rows, to_block
from posdsl.reading.cells import UNSAVED, clean, is_index, is_number, names_identifiers, reach, unguarded
from posdsl.reading.columns import Column, Floats, settle_marks, unsaved
from posdsl.reading.grid import Grid
from posdsl.reading.header import further_headers, has_header, is_one_short, refuse_far_row
from posdsl.reading.options import Codes, Options
from posdsl.reading.packages import Opened
from posdsl.reading.places import ArrayPlaces, GridPlaces
from posdsl.reading.table import CellBlock, Table, named_table, unnamed_table
from posdsl.reading.totals import judge_summary, names_summary
from posdsl.reading.turned import turned_array, turned_grid

_IN_MEMORY = "the data"
_HEAD = 100  # rows of a frame that are looked at as text
_CELLS = 200_000  # held as strings at one time
_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__")


def read_table(source: Any, names: Sequence[str] | None = None, options: Options | None = None) -> Table:
    """Read a file, a DataFrame or a 2-D array. `names` serves where the source has none and the number fits."""
    options = options or Options()
    options = replace(options, mentioned=options.mentioned.union(names or ()))
    opened = open_with(source, _IN_MEMORY, options)
    try:
        if isinstance(opened.content, Grid):
            table = (turned_grid if options.transpose else _from_grid)(opened.content, names, options)
        else:
            table = (turned_array if options.transpose else _from_array)(opened, names, options)
    except MemoryError:
        advice = "Keep only the columns that the model needs."
        raise DataError("this table does not fit in memory", advice=advice, place=opened.origin) from None
    return replace(table, notes=opened.notes + table.notes)


def _from_array(opened: Opened, names: Sequence[str] | None, options: Options) -> Table:
    source, origin = opened.content, opened.origin
    header = labels(source.columns) if is_pandas(source) and source.ndim == 2 else None
    if header is None:
        block = to_block(source, origin, options.na)
        note = "" if origin == _IN_MEMORY else f"{origin} has no column names; they were taken to be"
        return unnamed_table(origin, block, range(source.shape[1]), names, (), note)

    block, further = to_block(source, origin, options.na), 0
    starts_with_words = block.columns and not any(map(is_number, text_rows(source, 1)[0]))
    if starts_with_words and (further := further_headers(text_rows(source, _HEAD), options.na)):
        block = to_block(source.iloc[further:], origin, options.na)
    block = replace(block, place=ArrayPlaces(origin, further), labels=opened.labels)
    kept, notes = _named_columns(header, block, origin)
    if further:
        notes += (_further_note(origin, "row", 1, further),)
    table = named_table(origin, block, kept, notes, lambda j: f"{origin}, column {j + 1}")
    if source.index.dtype.kind == "O":
        return replace(table, corner=str(source.index.name or ""), row_labels=(*map(str, source.index[:_HEAD]),))
    if 0 not in block.columns and not names_identifiers(header[0]):
        return table
    return replace(table, corner=header[0], row_labels=(*map(str, source.iloc[:_HEAD, 0].tolist()),))


def _from_grid(grid: Grid, names: Sequence[str] | None, options: Options) -> Table:
    origin = grid.places.origin
    (line, first), below = grid.head[0], [cells for _, cells in grid.head[1:]]
    if not grid.separator:
        first = first + [""] * (max(reach(cells) for _, cells in grid.head) - len(first))
    shift = int(is_one_short(first, below, options.header))
    first = [""] * shift + first

    if not shift and not has_header(first, below, options):
        block, notes = _convert(grid, 0, first, options.na)
        width = max((j + 1 for j in range(len(first)) if not _is_empty(block, j)), default=len(first))
        note = ""
        if options.header is None:
            refuse_far_row(options.na.blanked(block.values), grid.places.line(line))
            note = f"{origin} has no header: line {line} was read as data, and the columns as"
        return unnamed_table(origin, block, range(width), names, notes, note)

    further = further_headers(below, options.na)
    if len(below) == further:
        advice = "Check that the export finished, and that it has a row for each observation."
        raise DataError("there is a header but no rows of data", advice=advice, place=grid.places.line(line))
    if UNSAVED in first:
        fault, place = unsaved(0), grid.places.cell(line, first.index(UNSAVED) - shift)
        raise DataError(f"this name {fault.cause}", advice=fault.advice, place=place)
    block, notes = _convert(grid, 1 + further, first, options.na)
    header = [name if name in options.mentioned else unguarded(name) for name in map(clean, first)]
    if further:
        notes += (_further_note(origin, "line", grid.head[1][0], grid.head[further][0]),)
        for j, cell in enumerate(below[0][1 : len(header)], 1):  # the items of a grid are named only there
            header[j] = header[j] or clean(cell)
    kept, dropped = _named_columns(header, block, origin)
    notes += dropped
    if options.header is None and any(map(is_number, kept.values())):
        notes += (f"{origin}: line {line} was read as the header, though it holds numbers.",)
    is_meant = options.mentioned.intersection(kept.values()) or (options.header and names is None)
    if kept and is_index(list(kept.values()), (0,)) and not is_meant:
        note = f"{origin} only numbers its columns; they were taken to be"
        return unnamed_table(origin, block, list(kept), names, notes, note)
    table = named_table(origin, block, kept, notes, lambda j: grid.places.cell(line, j - shift))
    return replace(table, corner=header[0], row_labels=tuple(clean(row[0]) for row in below[further:]))


def _further_note(origin: str, unit: str, first: int, last: int) -> str:
    if first == last:
        return f"{origin}: {unit} {first} describes the columns, and was skipped as part of the header."
    return f"{origin}: {unit}s {first} to {last} describe the columns, and were skipped as part of the header."


def _is_empty(block: CellBlock, position: int) -> bool:
    column = block.columns.get(position)
    return block.is_textual(position) and not (column and column.words)


def _named_columns(header: list[str], block: CellBlock, origin: str) -> tuple[dict[int, str], tuple[str, ...]]:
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


def _convert(grid: Grid, start: int, first: list[str], na: Codes) -> tuple[CellBlock, tuple[str, ...]]:
    """The rows from `start` on, each of which must be as wide as `first`."""
    width = len(first)
    columns = [Column(na) for _ in first]
    lines = array("q")
    pieces: list[Floats] = []
    notes: tuple[str, ...] = ()
    origin = grid.places.origin
    for cells, is_summary in _stretches(grid, start, first, lines):
        if is_summary:
            is_skipped, note = judge_summary(f"{origin}: line {lines[-1]}", cells[0], cells, pieces)
            notes += (note,)
            if is_skipped:
                lines.pop()
                break
        pieces.append(np.array([column.convert(cells[j::width]) for j, column in enumerate(columns)]))
    values = np.empty((len(lines), width))
    end = len(lines)
    while pieces:  # each piece is freed once it is copied
        piece = pieces.pop().T
        values[end - len(piece) : end] = piece
        end -= len(piece)
    notes += settle_marks(columns, origin, grid.separator)
    return CellBlock(values, GridPlaces(grid.places, lines), dict(enumerate(columns)), na=na), grid.notes + notes


def _stretches(grid: Grid, start: int, first: list[str], lines: array[int]) -> Iterator[tuple[list[str], bool]]:
    """The cells of many rows at a time, in one flat list. Each row's line is added to `lines`.

    A last row with a label such as Total comes by itself, and is marked.
    """
    width = len(first)
    most = max(_CELLS, 50 * width)
    stretch: list[str] = []
    for line, cells in grid.rows(start):
        if len(cells) != width:
            cells = grid.fitted((line, cells), first)
        if len(stretch) >= most:
            yield stretch, False
            stretch = []
        lines.append(line)
        stretch += cells
    if len(lines) > 2 and names_summary(stretch[-width]):
        if len(stretch) > width:
            yield stretch[:-width], False
        yield stretch[-width:], True
    elif stretch:
        yield stretch, False
