"""Write a table as CSV: the same bytes on every system, and no cell that a spreadsheet would evaluate."""

from __future__ import annotations

import io
import os
import re
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from posdsl.grammar.diagnostics import DataError
from posdsl.io.writing import replacing

if TYPE_CHECKING:
    import pandas

_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # what makes a spreadsheet evaluate a cell
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_CSV: dict[str, Any] = {"index": False, "lineterminator": "\n", "encoding": "utf-8", "errors": "backslashreplace"}


def as_text(name: str) -> str:
    """A name as a CSV cell that no spreadsheet takes for a formula. A signed number is none."""
    return "'" + name if name.startswith(_FORMULA) and not _NUMBER.fullmatch(name) else name


def check_compression(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() == ".zst" and not find_spec("zstandard"):
        advice = "End the name with .csv, .gz, .bz2, .xz or .zip, or run pip install zstandard."
        raise DataError("writing .zst needs the package zstandard", advice=advice, place=str(path))


def save_table(frame: pandas.DataFrame, path: str | os.PathLike[str]) -> None:
    """Compressed, if the suffix says so."""
    check_compression(path)
    with replacing(path) as temporary:
        _inert(frame).to_csv(temporary, **_CSV)


def print_table(frame: pandas.DataFrame) -> None:
    """To standard output, whatever the console's encoding and line ends."""
    sys.stdout.flush()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    _inert(frame).to_csv(sys.stdout, index=False, lineterminator="\n")


def _inert(frame: pandas.DataFrame) -> pandas.DataFrame:
    def cell(value: Any) -> Any:
        return as_text(value) if isinstance(value, str) else value

    inert = frame.copy(deep=False)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        inert[name] = frame[name].map({value: cell(value) for value in frame[name].unique()})
    inert.columns = [cell(name) for name in frame.columns]
    return inert
