"""From an Excel workbook to rows of cells."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from posdsl.backends.quiet import quietly
from posdsl.grammar.diagnostics import DataError, listing
from posdsl.reading.cells import UNSAVED, Quoted, clean, quote
from posdsl.reading.decoding import File, needs_extra
from posdsl.reading.delimited import Row

_FORMULA = re.compile(rb"[<:]f[ >/]")
_STEP = 2**20  # bytes of a sheet that are searched at a time


def open_sheet(file: File, wanted: str | float | None, skip: int) -> tuple[Iterator[Row], str, tuple[str, ...]]:
    """The rows of the sheet that is wanted, or else of the first visible one that has any; its title; and notes."""
    book = _open(file, data_only=True)
    visible = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    titles = visible
    if wanted is not None:
        every = [sheet.title for sheet in book.worksheets]
        titles = [chosen(every if isinstance(wanted, str) else visible, wanted, "sheet", file.origin)]
    for title in titles:
        rows = (row for row in _rows(file, book[title]) if row[0] > skip)
        if first := list(islice(rows, 1)):
            note = f'{file.origin} has {len(titles)} sheets; "{title}" was read. Choose another with sheet = "...".'
            return chain(first, rows), title, (note,) if len(titles) > 1 else ()
    if wanted is not None and not skip:
        raise DataError(f"the sheet {quote(titles[0])} is empty", advice="Choose another.", place=file.origin)
    return iter(()), "", ()


def chosen(titles: Sequence[str], wanted: str | float, what: str, origin: str) -> str:
    """The title that `sheet =` stands for: as it is written, in another case, or by its place, counted from 1."""
    text = wanted if isinstance(wanted, str) else f"{wanted:.0f}"
    if text in titles and isinstance(wanted, str):
        return text
    if not isinstance(wanted, str) and 1 <= wanted <= len(titles):
        return titles[int(wanted) - 1]
    alike = [title for title in titles if clean(title).casefold() == clean(text).casefold()]
    if len(alike) != 1:
        advice = f"This file has {listing(map(quote, titles), 12)}."
        raise DataError(f"there is no {what} {quote(text)}", advice=advice, place=origin)
    return alike[0]


def _open(file: File, data_only: bool) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise needs_extra(file, "an Excel workbook", "openpyxl", "excel") from None
    try:
        with quietly():  # they concern styles
            return openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=data_only)
    except Exception as error:  # a damaged workbook fails in its zip, XML or cell layer, each in its own way
        raise _damaged(file.origin) from error


def _rows(file: File, sheet: Any) -> Iterator[Row]:
    try:
        for line, values in enumerate(_values(file, sheet), 1):
            cells = ["" if value is None else str(value) for value in values]
            if "".join(cells).strip():
                if cells[0].startswith("#"):
                    cells[0] = Quoted(cells[0])
                yield line, cells
    except Exception as error:
        raise _damaged(file.origin) from error


def _values(file: File, sheet: Any) -> Iterator[Sequence[Any]]:
    """openpyxl gives a cell's saved value or its formula, never both, so a book with formulas is read twice."""
    sheet.reset_dimensions()  # some programs record a wrong extent, which would cut the table short
    if not _has_formulas(file):
        yield from sheet.iter_rows(values_only=True)
        return
    written = _open(file, data_only=False)[sheet.title]
    written.reset_dimensions()
    for saved, typed in zip(sheet.iter_rows(), written.iter_rows(), strict=True):
        yield [_value(cell, twin) for cell, twin in zip(saved, typed, strict=True)]


def _value(saved: Any, typed: Any) -> Any:
    is_blank_text = saved.data_type == "str"  # as =IF(A1 > 0, A1, "") may give
    return UNSAVED if saved.value is None and typed.data_type == "f" and not is_blank_text else saved.value


def _has_formulas(file: File) -> bool:
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        for name in archive.namelist():
            if "worksheets/" in name:
                with archive.open(name) as part:
                    text = b""
                    while more := part.read(_STEP):
                        if _FORMULA.search(text := text[-2:] + more):
                            return True
    return False


def _damaged(origin: str) -> DataError:
    advice = "Save it again as .xlsx or as CSV. If it is a zip archive, unpack it first."
    return DataError("this file is damaged, or is not an Excel workbook", advice=advice, place=origin)
