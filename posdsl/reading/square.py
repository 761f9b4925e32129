"""Find the labels and the entries of a matrix in a grid of cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from posdsl.grammar.diagnostics import DataError
from posdsl.reading.cells import clean, is_index, is_number, is_word, quote, reach
from posdsl.reading.columns import Column, Floats, settle_marks
from posdsl.reading.grid import Grid


@dataclass(frozen=True, eq=False)
class Square:
    """A matrix as it was written: NaN where a cell is blank, and its rows not yet in the columns' order."""

    values: Floats
    row_labels: list[str] | None
    column_labels: list[str] | None
    place: Callable[[int, int], str]
    notes: tuple[str, ...] = ()


def square_from_grid(grid: Grid) -> Square:
    origin = grid.places.origin
    lines, heads, lengths, packed = [], [], [], []
    for line, cells in grid.rows():
        lines.append(line)
        heads.append(clean(cells[0]))
        lengths.append(reach(cells))
        packed.append("\0".join(cells[: lengths[-1]]))  # one string a row, until the shape is known

    header: list[str] | None = [clean(cell) for cell in packed[0].split("\0")]
    if header and _is_header(header, heads[1:], lengths[1:]):
        del lines[0], heads[0], lengths[0], packed[0]
    else:
        header = None
    size = len(lines)
    if not size:
        raise DataError("there is a header but no matrix", advice="Check that the export finished.", place=origin)
    labelled = 2 * sum(map(is_word, heads)) > size or bool(header and (not header[0] or _are_row_names(heads, lengths)))
    lengths = [length - labelled for length in lengths]
    if header and (not header[0] or (labelled and len(header) == size + 1)):
        header = header[1:]
    _check_shape(grid, lines, lengths, len(header) if header else None)

    # An upper triangle may be written flush left.
    is_flush = lengths == list(range(size, 0, -1))
    values = np.full((size, size), np.nan)
    rows = [Column() for _ in lines]
    for i, row in enumerate(rows):
        if lengths[i]:
            values[i, i * is_flush : i * is_flush + lengths[i]] = row.convert(packed[i].split("\0")[labelled:])
    notes = grid.notes + settle_marks(rows, origin, grid.separator)
    for line, row in zip(lines, rows, strict=True):
        if fault := row.fault(allow_infinite=True):
            advice = "Correct it: every entry of a matrix is a number." if row.words else fault.advice
            place = grid.places.cell(line, fault.row + labelled)
            raise DataError(f"{quote(fault.text)} {fault.cause}", advice=advice, place=place)

    def locate(i: int, j: int) -> str:
        return grid.places.cell(lines[i], max(0, j - i * is_flush) + labelled)

    if header and is_index(header, (0,)):
        header = None
    return Square(values, heads if labelled else None, header, locate, notes)


def not_square(rows: int, columns: int, origin: str) -> DataError:
    cause = f"a square matrix is needed, but this has {rows} row{'s' * (rows != 1)} and {columns} columns"
    advice = "Give each variable one row and one column. Rows of observations are read with samples(...)."
    return DataError(cause, advice=advice, place=origin)


def no_diagonal(origin: str) -> DataError:
    advice = "Add the diagonal: the variances, or 1 for a correlation matrix."
    return DataError("this matrix has no diagonal", advice=advice, place=origin)


def _is_header(first: list[str], heads: list[str], lengths: list[int]) -> bool:
    """Labels are words, or numbers that come again down the side, or a count along the top of a square."""
    size = len(heads)
    if len(first) == 1:
        return is_word(first[0]) and (lengths == [1] or first == heads)
    if sum(map(is_word, first[1:])) > sum(map(is_number, first[1:])):
        return True
    if len(first) == size and max(lengths) == size and (is_index(first) or is_word(first[0])):
        return not is_word(heads[0])
    has_room = len(first) == size or (len(first) == size + 1 and not is_number(first[0]))
    return has_room and max(lengths) == size + 1 and (set(first[-size:]) == set(heads) or is_index(first[-size:], (0,)))


def _are_row_names(heads: list[str], lengths: list[int]) -> bool:
    return max(lengths) == len(heads) + 1 and len(set(heads)) == len(heads) and all(map(str.isdigit, heads))


def _check_shape(grid: Grid, lines: list[int], lengths: list[int], labels: int | None) -> None:
    size, origin = len(lines), grid.places.origin
    steps = (lengths, lengths[::-1])
    if size > 1 and list(range(size)) in steps:
        raise no_diagonal(origin)
    if labels == size + 1 and list(range(1, size + 1)) in steps:
        raise no_diagonal(origin)
    width = labels or max(set(lengths), key=lambda length: (lengths.count(length), length))
    if max(lengths) > size and width == size:
        i = next(i for i, length in enumerate(lengths) if length > size)
        cause = f"this row has {lengths[i]} entries, but the matrix has {size} rows"
        raise DataError(cause, advice="Give each row one entry for each variable.", place=grid.places.line(lines[i]))
    if (max(lengths) != size and width != size) or labels not in (None, size):
        raise not_square(size, width, origin)
