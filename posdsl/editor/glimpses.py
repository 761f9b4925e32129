"""Files as the language server reads them: open specs from the editor, and of a large data file only the top."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import tempfile
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from posdsl import reading
from posdsl.compiler.builtins.directives import Data
from posdsl.compiler.families.base import DISCRETE
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.faults import at_statement
from posdsl.compiler.language.program import Outline
from posdsl.compiler.language.statements import declared_levels
from posdsl.data import coding, loading
from posdsl.data.dataset import Dataset
from posdsl.data.observations import count_column
from posdsl.editor.checking import Unread
from posdsl.grammar.diagnostics import DataError, SpecError, listing, spell, suggest
from posdsl.io.files import DiskFiles

# Each of these trades what the editor can check against the wait after a keystroke.
TOP_BYTES = 2**17  # a file up to this size is read as a fit reads it, and a longer one only so far
_TOP_ROWS = 20  # unless it takes more to reach this many rows
_MOST_BYTES = 2**22  # and never more than this
MOST_VARIABLES = 1000

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


class EditorFiles(DiskFiles):
    """`buffers` holds the text of each open spec, saved or not, by its real path."""

    def __init__(self, buffers: Mapping[str, str]) -> None:
        super().__init__()
        self.buffers = buffers

    def text(self, path: Path) -> str:
        if (text := self.buffers.get(os.path.realpath(path))) is not None:
            return text
        _require_small(path)
        return super().text(path)

    def matrix(self, path: Path, variables: tuple[str, ...], symmetric: bool) -> Array:
        _require_small(path)
        return super().matrix(path, variables, symmetric)

    def edges(self, path: Path, known: Collection[str]) -> list[tuple[str, str]]:
        _require_small(path)
        return super().edges(path, known)


def _require_small(path: Path) -> None:
    """Nor is a pipe or a device read, which could block. The reader says what is wrong with any other path."""
    is_special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    if is_special or (os.path.isfile(path) and os.path.getsize(path) > _MOST_BYTES):
        raise Unread(f"{path.name} is not read while you type")


def load(outline: Outline) -> Dataset:
    """The spec's own data if they are small, and otherwise a stand-in with their columns."""
    data = outline.data
    assert data is not None
    assert data.path is not None
    try:
        if not os.path.exists(data.path) or os.path.isdir(data.path):
            return loading.load(outline, data.path, data)  # which says what is wrong
        top = glimpse(data.path, outline)
        if top.is_whole and (top.table is None or len(top.table.names) <= MOST_VARIABLES):
            return loading.load(outline, data.path, data)
    except DataError as error:
        raise at_statement(error, outline.program.span("data")) from None
    if top.table is None:
        raise Unread(f"{data.path.name} is not read while you type", outline.program.span("data"))
    return _stand_in(outline, data, top.table)


@dataclass(frozen=True)
class Glimpse:
    """The first rows of a file, if they make a table, and whether the file is small enough to read at each change."""

    table: reading.Table | None
    is_whole: bool = False


def glimpse(path: Path, outline: Outline | None) -> Glimpse:
    """Without an outline, the file is read with no options."""
    if not os.path.isfile(path):
        return Glimpse(None)
    listed, options = None, reading.Options()
    if outline and outline.data:
        listed, options = loading.listed_variables(outline), loading.reading_options(outline, outline.data)
    status = os.stat(path)
    return _glimpse(path, listed, options, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=8)
def _glimpse(path: Path, listed: tuple[str, ...] | None, options: reading.Options, modified: int, size: int) -> Glimpse:
    def table(source: Any) -> reading.Table:
        return reading.read_table(source, listed, options).lenient()

    is_whole = size <= TOP_BYTES
    try:
        top, is_all = _top(path)
        is_whole = is_all and len(top) <= TOP_BYTES
        if is_all:
            return Glimpse(table(path), is_whole)
        if not options.transpose and (rows := _first_rows(path, top)) is not None:
            return Glimpse(table(rows))
        if options.transpose or not _is_text(top):  # the names are not all at the top
            return Glimpse(table(path) if size <= _MOST_BYTES // 2 else None)
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "top")).write_bytes(_whole_lines(top))
            return Glimpse(table(copy))
    except (DataError, OSError, EOFError, ValueError, ImportError, zlib.error, lzma.LZMAError):
        return Glimpse(None, is_whole)


def _top(path: Path) -> tuple[bytes, bool]:
    """The first bytes, unpacked, and whether they are all."""
    with open(path, "rb") as stream:
        magic = stream.read(8)
    opener = next((unpack for start, unpack in _UNPACKERS.items() if magic.startswith(start)), open)
    with opener(path, "rb") as stream:
        top = stream.read(TOP_BYTES)
        while _is_text(top) and max(top.count(b"\n"), top.count(b"\r")) <= _TOP_ROWS and len(top) < _MOST_BYTES:
            if not (more := stream.read(len(top))):
                break
            top += more
        return top, not stream.read(1)


def _unit(top: bytes) -> int:
    """The bytes to a character of the encoding."""
    if top.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return 4
    return 2 if top.startswith((b"\xff\xfe", b"\xfe\xff")) else 1


def _is_text(top: bytes) -> bool:
    return _unit(top) > 1 or b"\0" not in top[:4096]


def _whole_lines(top: bytes) -> bytes:
    end = max(top.rfind(b"\n"), top.rfind(b"\r"), 0)
    return top[: end - end % _unit(top)]


def _first_rows(path: Path, top: bytes) -> Any:
    """Those of a binary file that can be read in part."""
    if top.startswith(b"\x93NUMPY"):
        return np.array(np.atleast_1d(np.load(path, mmap_mode="r"))[:_TOP_ROWS])
    if top.startswith(b"PAR1\x15"):
        from pyarrow import parquet

        with parquet.ParquetFile(path, buffer_size=TOP_BYTES) as file:
            return next((batch.to_pandas() for batch in file.iter_batches(_TOP_ROWS)), None)
    return None


@dataclass(frozen=True, eq=False)
class _Settled(Outline):
    """An outline whose variables have been chosen among the columns."""

    names: tuple[str, ...] = ()

    def variables(self, columns: Collection[str] | None, usable: Any) -> tuple[str, ...]:
        return self.names


def _stand_in(outline: Outline, data: Data, table: reading.Table) -> Dataset:
    """The top of a file need not show every level and group, so none is taken from it."""
    special = outline.groups or count_column(table, data)
    if special is not None and special not in table.names:
        advice = suggest(special, table.names) or f"The columns are {listing(map(spell, table.names))}."
        span = outline.program.span("groups" if outline.groups else "data")
        raise SpecError(f"the data have no column {spell(special)}", span, advice)
    columns = [name for name in table.names if name != special]
    usable = [name for name in columns if name not in table.textual or _may_serve(outline, table, name)]
    names = outline.variables(table.names, usable) or tuple(usable)
    if not 0 < len(names) <= MOST_VARIABLES:
        raise Unread(f"a model of {len(names):,} variables is not compiled while you type", outline.program.start)
    settled = _Settled(**{member.name: getattr(outline, member.name) for member in fields(outline)}, names=names)
    return replace(loading.without_data(settled), columns=table.names)


def _may_serve(outline: Outline, table: reading.Table, name: str) -> bool:
    """Whether a column without numbers at the top may be one that the family can use."""
    if not table.categories(name)[1]:
        return True
    if not outline.family.has(DISCRETE):
        return False
    declared = declared_levels(outline, table.names).get(name)
    return coding.has_known_order(table, name, declared.levels if declared else None)
