"""From an Excel workbook to rows of cells."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from posdsl.grammar.diagnostics import DataError
from posdsl.reading.decoding import File
from posdsl.reading.delimited import Row


def first_sheet(file: File) -> tuple[Iterator[Row], str, tuple[str, ...]]:
    """The rows of the first visible sheet that has any, its title, and a note where there are other sheets."""
    try:
        import openpyxl
    except ImportError:
        advice = 'Install the extra with pip install "posdsl[excel]", or save the sheet as CSV.'
        raise DataError("reading an Excel workbook needs openpyxl", advice=advice, place=file.origin) from None
    try:
        with warnings.catch_warnings(action="ignore"):  # they concern styles
            book = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
    except Exception as error:  # a damaged workbook fails in its zip, XML or cell layer, each in its own way
        raise _damaged(file.origin) from error
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        rows = _rows(sheet, file.origin)
        if first := list(islice(rows, 1)):
            note = f'{file.origin} has {len(sheets)} sheets; "{sheet.title}" was read.'
            return chain(first, rows), sheet.title, (note,) if len(sheets) > 1 else ()
    return iter(()), "", ()


def _rows(sheet: Any, origin: str) -> Iterator[Row]:
    try:
        sheet.reset_dimensions()  # some programs record a wrong extent, which would cut the table short
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = ["" if value is None else str(value) for value in values]
            if "".join(cells).strip():
                yield line, cells
    except Exception as error:
        raise _damaged(origin) from error


def _damaged(origin: str) -> DataError:
    advice = "Save it again as .xlsx or as CSV. If it is a zip archive, unpack it first."
    return DataError("this file is damaged, or is not an Excel workbook", advice=advice, place=origin)
