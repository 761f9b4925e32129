"""Read a table whose rows are variables, with their names in the first column, as omics tables are."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from posdsl.grammar.diagnostics import DataError, listing
from posdsl.reading.arrays import is_pandas, labels, text_rows, to_block
from posdsl.reading.cells import (
    UNSAVED,
    clean,
    is_missing,
    is_number,
    is_word,
    names_features,
    names_identifiers,
    quote,
    reach,
)
from posdsl.reading.columns import Column, settle_marks
from posdsl.reading.grid import Grid
from posdsl.reading.header import Cells, has_header, is_one_short, refuse_far_row
from posdsl.reading.options import Codes, Options
from posdsl.reading.packages import Opened
from posdsl.reading.places import ArrayPlaces, GridPlaces, TurnedPlaces
from posdsl.reading.table import CellBlock, Table, named_table, unnamed_table
from posdsl.reading.totals import judge_summary, names_summary

_HEAD = 100  # rows of a frame that decide which columns are observations
# Columns of numbers that describe a gene or a taxon, and are not measurements of it.
_ANNOTATION = re.compile(r"chr|chrom|chromosome|strand|(gene[ _.]?)?length|(ncbi)?[ _.]?tax[ _.]?id", re.IGNORECASE)
_POSITIONS = ("start", "end", "stop", "pos", "position")  # beside one of those; by themselves they may be times


def turned_grid(grid: Grid, names: Sequence[str] | None, options: Options) -> Table:
    """Each row is converted as it comes, so that the text is never held whole."""
    origin = grid.places.origin
    (line, first), below = grid.head[0], [cells for _, cells in grid.head[1:]]
    if not grid.separator:
        first = first + [""] * (max(reach(cells) for _, cells in grid.head) - len(first))
    if is_one_short(first, below, options.header):
        first, is_headed = ["", *first], True
    else:
        is_headed = _is_header(first, below, options)
    if is_headed and not below:
        raise DataError("there is a header but no rows of data", advice="Check the export.", place=origin)
    head = [grid.fitted(row, first) for row in grid.head[is_headed:]]
    is_named = is_headed or _are_names([row[0] for row in head])
    header = first if is_headed else [""] * len(first)
    kept, notes = _observations(header, head, int(is_named), options.na, origin)

    lines, found, columns, rows = [], [], [], []
    for row in grid.rows(is_headed):
        cells = grid.fitted(row, first)
        lines.append(row[0])
        found.append(clean(cells[0]))
        columns.append(Column(options.na))
        rows.append(columns[-1].convert([cells[j] for j in kept]))
    if len(rows) > 2 and names_summary(found[-1]):
        last, above = [cells[j] for j in kept], np.array(rows[:-1]).T
        is_skipped, note = judge_summary(f"{origin}: line {lines[-1]}", found[-1], last, [above])
        notes += (note,)
        if is_skipped:
            del lines[-1], found[-1], columns[-1], rows[-1]
    values = np.array(rows)
    if not is_headed and options.header is None:
        refuse_far_row(options.na.blanked(values), grid.places.line(line))
        notes += (f"{origin} has no header: line {line} was read as a variable.",)
    notes = grid.notes + notes + settle_marks(columns, origin, grid.separator)
    place = GridPlaces(grid.places, lines)
    block = CellBlock(values.T, TurnedPlaces(place, kept), dict(enumerate(columns)), na=options.na)
    return _table(origin, block, found if is_named else None, names, notes)


def turned_array(opened: Opened, names: Sequence[str] | None, options: Options) -> Table:
    """The names are a frame's index; or its first column, where the index only counts and that column has names."""
    source, origin = opened.content, opened.origin
    if source.ndim != 2 or 0 in source.shape:
        to_block(source, origin)  # which says what is wrong
    head, is_frame = text_rows(source, _HEAD), is_pandas(source)
    header = (labels(source.columns) if is_frame else None) or [""] * source.shape[1]
    firsts = [row[0] for row in head]
    has_column = names_identifiers(header[0]) or header[0] == "Unnamed: 0" or _is_annotation(0, head, options.na)
    found = labels(source.index) if is_frame else None
    if found and has_column and source.index.dtype.kind in "iu" and not source.index.name:
        found = None  # the numbers that are left when rows are filtered
    if not found and any(header) and not has_column:
        has_column = all(map(is_word, firsts)) and len(set(firsts)) == len(firsts)
    start = int(has_column and not found)
    if start:
        column = source.iloc[:, :1] if is_frame else source[:, :1]
        found = [clean(row[0]) for row in text_rows(column, len(source))]
    kept, notes = _observations(header, head, start, options.na, origin)
    notes += (f"By transpose = true, each of the {len(source):,} rows of {origin} is a variable.",)
    values = source.iloc[:, kept].T if is_frame else source[:, kept].T
    block = replace(to_block(values, origin, options.na), place=TurnedPlaces(ArrayPlaces(origin), kept))
    return _table(origin, block, found, names, notes)


def _table(
    origin: str, block: CellBlock, found: list[str] | None, names: Sequence[str] | None, notes: tuple[str, ...]
) -> Table:
    assert isinstance(block.place, TurnedPlaces)
    place = block.place.source
    if found is None:
        note = f"{origin} has no names for its rows; they were taken to be"
        return unnamed_table(origin, block, range(block.values.shape[1]), names, notes, note)
    if nameless := [i for i, name in enumerate(found) if name in ("", UNSAVED)]:
        raise DataError("this row has no name", advice="Name it, or delete it.", place=place(nameless[0], 0))
    return named_table(origin, block, dict(enumerate(found)), notes, lambda i: place(i, 0))


def _is_header(first: Cells, below: Sequence[Cells], options: Options) -> bool:
    """The first column holds words in any case, so only a telling corner or the other columns can show a header."""
    if options.header is not None:
        return options.header
    corner = clean(first[0])
    if corner in options.mentioned:
        return False
    if not corner or (names_identifiers(corner) and not any(map(str.isdigit, corner))):
        return True
    if is_word(corner) and below and all(is_number(row[0]) for row in below):
        return True
    others = [row[1:] for row in below if len(row) > 1]
    return len(first) > 1 and has_header(first[1:], others, Options(options.na))


def _are_names(cells: Cells) -> bool:
    """In a file with no header, a first column of fractions or of repeated numbers is an observation."""
    return any(map(is_word, cells)) or (len(set(cells)) == len(cells) and all(c.strip().isdigit() for c in cells))


def _observations(
    header: Cells, head: Sequence[Cells], start: int, na: Codes, origin: str
) -> tuple[list[int], tuple[str, ...]]:
    """The columns from `start` on that are observations, and a note on those that describe the variables."""
    measured = [row for row in head if 2 * sum(map(is_number, row[start:][-20:])) >= len(row[start:][-20:])]
    is_mapped = any(_ANNOTATION.fullmatch(clean(name)) for name in header)
    kept, dropped = [], []
    for j in range(start, len(header)):
        name = clean(header[j])
        is_known = _ANNOTATION.fullmatch(name) or (is_mapped and name.lower() in _POSITIONS)
        if names_features(name) and start and not names_identifiers(clean(header[0])) and _is_measured(head):
            advice = "With transpose = true the names of the variables come first. Move it there."
            raise DataError(f"the column {quote(name)} is not the first", advice=advice, place=origin)
        if is_known or names_features(name) or names_summary(name) or _is_annotation(j, measured, na):
            dropped.append(quote(name) if name else f"column {j + 1}")
        elif name or not all(not row[j].strip() for row in head):
            kept.append(j)
    if not kept:
        advice = "With transpose = true, each column after the first is an observation."
        raise DataError("there are no columns besides the names", advice=advice, place=origin)
    note = f"{origin}: left out for describing the variables, and not being observations: {listing(dropped)}."
    return kept, (note,) if dropped else ()


def _is_measured(rows: Sequence[Cells]) -> bool:
    """Whether the first column holds numbers that cannot be names."""
    return all(is_number(row[0]) for row in rows) and not _are_names([row[0] for row in rows])


def _is_annotation(column: int, rows: Sequence[Cells], na: Codes) -> bool:
    """Whether the column is mostly words."""
    if rows and is_number(rows[0][column]) and is_number(rows[-1][column]):
        return False
    filled = [row[column] for row in rows if not is_missing(row[column]) and not na.has(row[column])]
    words = [cell for cell in filled if is_word(cell) and cell != UNSAVED]
    return 2 * len(words) > len(filled) and len(words) > 1
