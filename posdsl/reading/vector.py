"""Read one row or one column of numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from posdsl.grammar.diagnostics import DataError
from posdsl.reading.arrays import is_pandas, labels, open_source, to_block
from posdsl.reading.cells import clean, is_index, is_number, is_word, quote, reach, require_distinct
from posdsl.reading.columns import Column, Floats, settle_marks
from posdsl.reading.grid import Grid

_SHAPE = "Give one row or one column of numbers, with or without labels."


@dataclass(frozen=True, eq=False)
class Vector:
    origin: str
    values: Floats
    names: tuple[str, ...] | None
    notes: tuple[str, ...] = ()


def read_vector(source: Any) -> Vector:
    """Read a file, a Series or an array. An array of any shape is flattened, its last index changing fastest."""
    opened, origin = open_source(source, "the vector")
    return _from_grid(opened) if isinstance(opened, Grid) else _from_array(opened, origin)


def _from_array(source: Any, origin: str) -> Vector:
    names = None
    if is_pandas(source):
        source = source.to_frame() if source.ndim == 1 else source
        if source.shape[1] == 2 and len(source) and isinstance(source.iloc[0, 0], str):
            source = source.set_index(source.columns[0])
        elif source.shape[1] != 1:
            source = source.T
        if source.shape[1] != 1:
            raise DataError("this table has several rows and several columns", advice=_SHAPE, place=origin)
        names = labels(source.index)
    else:
        source = source.reshape(-1, 1)
    block = to_block(source, origin)
    column = block.columns.get(0, Column())
    return _checked(origin, block.values[:, 0].copy(), column, names, lambda i: f"{origin}, entry {i + 1}", ())


def _from_grid(grid: Grid) -> Vector:
    origin = grid.places.origin
    rows = [(line, cells[: reach(cells)]) for line, cells in grid.rows()]
    first, last = rows[0][1], rows[-1][1]
    has_header = not any(map(is_number, first)) and any(map(is_word, first))
    if len(rows) > 1 and (not first[0].strip() or len(first) == len(last) - 1):
        has_header = has_header or is_index([cell for cell in first if cell.strip()], (0,))
    body = rows[has_header:]
    if not body:
        raise DataError("there is a header but no numbers", advice=_SHAPE, place=origin)

    names: list[str] | None = None
    if len(body) == 1 and not (len(last) == 2 and is_word(last[0])):
        is_labelled = is_word(last[0]) or (has_header and (not first[0].strip() or len(first) == len(last) - 1))
        skip = int(is_labelled and len(last) > 1)
        spots = [(body[0][0], j) for j in range(skip, len(last))]
        cells = last[skip:]
        if has_header:
            names = first[1:] if skip and len(first) == len(last) else first
            if len(names) != len(cells):
                cause = f"there are {len(names)} names but {len(cells)} numbers"
                raise DataError(cause, advice=_SHAPE, place=grid.places.line(body[0][0]))
    else:
        heads = [cells[0] for _, cells in body]
        is_wide = any(len(cells) > 1 for _, cells in body)
        skip = int(is_wide and (2 * sum(map(is_word, heads)) > len(heads) or (has_header and is_index(heads))))
        for line, row in body:
            if len(row) > skip + 1:
                cause = "there are several rows and several columns of numbers"
                raise DataError(cause, advice=_SHAPE, place=grid.places.cell(line, skip + 1))
        spots = [(line, skip) for line, _ in body]
        cells = [row[skip] if len(row) > skip else "" for _, row in body]
        names = heads if skip else None

    column = Column()
    values = column.convert(cells)
    notes = grid.notes + settle_marks([column], origin, grid.separator)
    names = [clean(name) for name in names] if names and not is_index(names) else None
    return _checked(origin, values, column, names, lambda i: grid.places.cell(*spots[i]), notes)


def _checked(
    origin: str,
    values: Floats,
    column: Column,
    names: list[str] | None,
    place: Callable[[int], str],
    notes: tuple[str, ...],
) -> Vector:
    if fault := column.fault():
        advice = "Write a finite number here." if column.words else fault.advice
        raise DataError(f"{quote(fault.text)} {fault.cause}", advice=advice, place=place(fault.row))
    if not np.isfinite(values).all():
        i = int(np.argmin(np.isfinite(values)))
        cause = f"this entry is {'missing' if np.isnan(values[i]) else 'infinite'}"
        raise DataError(cause, advice="Write a finite number here.", place=place(i))
    require_distinct(names or (), place, "entries")
    return Vector(origin, values, tuple(names) if names else None, notes)
