"""Read a square matrix: align its labels, complete a triangle, and check its entries."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from posdsl.grammar.diagnostics import DataError, listing
from posdsl.reading.arrays import is_pandas, labels, open_source, to_block
from posdsl.reading.cells import is_index, quote, require_distinct
from posdsl.reading.columns import Floats
from posdsl.reading.grid import Grid
from posdsl.reading.square import Square, no_diagonal, not_square, square_from_grid

_ROUNDING = 1e-6

Place = Callable[[int, int], str]


@dataclass(frozen=True, eq=False)
class Matrix:
    origin: str
    values: Floats
    names: tuple[str, ...] | None
    notes: tuple[str, ...]


def read_matrix(source: Any, symmetric: bool = True, allow_infinite: bool = False) -> Matrix:
    """Read a file, a DataFrame or an array. One triangle stands for the whole only where it is `symmetric`."""
    opened, origin = open_source(source, "the matrix")
    square = square_from_grid(opened) if isinstance(opened, Grid) else _square_from_array(opened, origin)
    names, order = _align(square, origin)
    values, notes = square.values[order], square.notes

    def place(i: int, j: int) -> str:
        return square.place(order[i], int(j))

    if np.isnan(values).any():
        if len(values) > 1 and np.isnan(values.diagonal()).all():
            raise no_diagonal(origin)
        if symmetric and (half := _written_half(values)):
            _require_complete(np.tril(values) if half == "lower" else np.triu(values), place, allow_infinite)
            values = np.where(np.isnan(values), values.T, values)
            notes += (f"{origin} was read as the {half} triangle of a symmetric matrix, with its diagonal.",)
    _require_complete(values, place, allow_infinite)
    if symmetric:
        values = _symmetrise(values, names, place)
    return Matrix(origin, values, tuple(names) if names else None, notes)


def _square_from_array(source: Any, origin: str) -> Square:
    rows = columns = None
    if is_pandas(source) and source.ndim == 2:
        if source.shape[1] == len(source) + 1 and _starts_with_labels(source):
            rows, source = labels(source.iloc[:, 0]), source.iloc[:, 1:]
        else:
            rows = labels(source.index)
        columns = labels(source.columns)
    block = to_block(source, origin)
    if source.shape[0] != source.shape[1]:
        raise not_square(source.shape[0], source.shape[1], origin)
    for j, column in block.columns.items():
        if fault := column.fault(allow_infinite=True):
            advice = "Correct it: every entry of a matrix is a number."
            raise DataError(f"{quote(fault.text)} {fault.cause}", advice=advice, place=block.place(fault.row, j))
    return Square(block.values, rows, columns, block.place)


def _starts_with_labels(frame: Any) -> bool:
    """As after `read_csv` without `index_col`."""
    return len(frame) > 0 and (isinstance(frame.iloc[0, 0], str) or frame.columns[0] == "Unnamed: 0")


def _align(square: Square, origin: str) -> tuple[list[str] | None, list[int]]:
    """The names in the columns' order, and the row that belongs to each."""
    rows, columns = square.row_labels, square.column_labels
    in_order = list(range(len(square.values)))
    for what, side in (("rows", rows), ("columns", columns)):
        if side and "" in side:
            cause = f"one of the {what} has no label: number {side.index('') + 1}"
            raise DataError(cause, advice="Label all of them, or none.", place=origin)
        require_distinct(side or (), lambda _: origin, what)
    if not rows or not columns:
        return columns or (None if is_index(rows or ()) else rows), in_order
    for key in (str, _as_r_name, str.casefold):
        position = {key(name): i for i, name in enumerate(rows)}
        if len(position) == len(rows) and position.keys() == set(map(key, columns)):
            order = [position[key(name)] for name in columns]
            return [rows[i] for i in order], order
    if is_index(rows):
        return columns, in_order
    if is_index([name.removeprefix("V") for name in columns]):
        return rows, in_order
    only_rows = listing(quote(name) for name in rows if name not in columns)
    only_columns = listing(quote(name) for name in columns if name not in rows)
    raise DataError(
        f"the labels disagree: only the rows have {only_rows}, and only the columns have {only_columns}",
        advice="Give the rows and the columns the same names.",
        place=origin,
    )


def _as_r_name(name: str) -> str:
    """What R's make.names does to the names of columns, though not of rows."""
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X" + name)


def _written_half(values: Floats) -> str:
    blank = np.isnan(values)
    above = np.triu(np.ones_like(blank), 1)
    return "lower" if blank[above].all() else "upper" if blank[above.T].all() else ""


def _require_complete(values: Floats, place: Place, allow_infinite: bool) -> None:
    bad = np.isnan(values) if allow_infinite else ~np.isfinite(values)
    if bad.any():
        i, j = np.argwhere(bad)[0]
        if np.isnan(values[i, j]):
            raise DataError("this entry of the matrix is missing", advice="Write a number here.", place=place(i, j))
        raise DataError("this entry of the matrix is infinite", advice="Write a finite number.", place=place(i, j))


def _symmetrise(values: Floats, names: list[str] | None, place: Place) -> Floats:
    differs = values != values.T
    if not differs.any():
        return values
    if np.isfinite(values).all() and np.abs((half := values / 2) - half.T).max() <= 1e-9 * values.diagonal().min():
        return half + half.T
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
    roots = np.sqrt(sizes.diagonal())
    scale = np.maximum(np.outer(roots, roots), np.maximum(sizes, sizes.T))
    with np.errstate(invalid="ignore", over="ignore"):
        # The margin admits a difference of exactly one unit in a sixth decimal.
        beyond = differs & (np.abs(values - values.T) > 1.001 * _ROUNDING * scale)
    if not beyond.any():
        return np.where(differs, values / 2 + values.T / 2, values)
    i, j = np.argwhere(beyond)[0]
    a, b = (names[i], names[j]) if names else (i + 1, j + 1)
    raise DataError(
        f"the matrix is not symmetric: [{a}, {b}] is {values[i, j]:.10g}, "
        f"but [{b}, {a}] is {values[j, i]:.10g} ({place(j, i)})",
        advice="Make the two equal, or give one triangle and leave the other blank.",
        place=place(i, j),
    )
