"""From a path to bytes, and from bytes to text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TextIO

from posdsl.grammar.diagnostics import DataError, suggest

MOST_BYTES = 2**30  # of a data file, after decompression
_STEP = 2**20

# How each kind of file starts.
_KINDS = {
    "workbook": rb"PK\x03\x04",
    "parquet": rb"PAR1\x15",
    "npy": rb"\x93NUMPY",
    "sav": rb"\$FL[23]@\(#\)",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "r": rb"RD[XAB]\d\r?\n|[XB]\n[\0\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\r?\n(?:131840|197888)\r?\n",
}
_PACKINGS: dict[str, tuple[bytes, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", lambda packed: gzip.GzipFile(fileobj=packed)),
    "bzip2": (rb"BZh\d1AY", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ", lzma.LZMAFile),
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": ("an old or password-protected Excel workbook", "Save it as a plain .xlsx or as CSV."),
    rb"\x28\xb5\x2f\xfd": ("compressed, and not with gzip, bzip2 or xz", "Unpack it first."),
    rb"%PDF-": ("a PDF document", "Save its content as plain text."),
    rb"\{\\rtf": ("a rich text document", "Save it as plain text."),
    rb"(?i)\s*<(!doctype|html|\?xml)": ("a web page or XML", "If it was downloaded, fetch the raw file instead."),
}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1259)), "cp874", "cp932", "gb18030", "cp949", "cp950"]
_UNLIKE_DATA = frozenset([".pos", ".json", ".py", ".r", ".md", ".html", ".png", ".svg", ".pdf"])
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


@dataclass(frozen=True)
class File:
    """A file's content, decompressed, and its name in messages."""

    origin: str
    content: bytes = field(repr=False)

    @cached_property
    def kind(self) -> str:
        return next((kind for kind, magic in _KINDS.items() if re.match(magic, self.content)), "text")


def needs_extra(file: File, what: str, package: str, extra: str) -> DataError:
    advice = f'Install the extra with pip install "posdsl[{extra}]", or save the table as CSV.'
    return DataError(f"reading {what} needs {package}", advice=advice, place=file.origin)


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """A text file's content, with `\\n` for every line end and no byte-order mark."""
    stream, _ = decode(load(path, most_bytes))
    return stream.read()


def load(path: str | os.PathLike[str], most_bytes: int = MOST_BYTES) -> File:
    """Read a file once, so that a pipe serves as well as a file on disk."""
    origin = os.fspath(path)
    try:
        if os.stat(path).st_size > most_bytes:
            raise _too_large(origin, most_bytes)
        with open(path, "rb") as stream:
            content = _read_at_most(stream, origin, most_bytes)
    except (OSError, ValueError) as error:
        raise _unopened(origin, error) from None
    for name, (magic, unpack) in _PACKINGS.items():
        if re.match(magic, content):
            try:
                content = _read_at_most(unpack(io.BytesIO(content)), origin, most_bytes)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                cause = f"this {name} file is damaged or cut short"
                raise DataError(cause, advice="Copy or compress it again.", place=origin) from None
    return File(origin, content)


def decode(file: File) -> tuple[TextIO, tuple[str, ...]]:
    """The file as a stream of text, and a note where its encoding had to be guessed."""
    content = file.content
    for magic, (what, advice) in _FOREIGN.items():
        if re.match(magic, content[:64]):
            raise DataError(f"this file is {what}", advice=advice, place=file.origin)
    declared = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None) or _bare_utf16(content)
    encoding = declared or "utf-8"
    notes: tuple[str, ...] = ()
    line = _undecodable_line(file, encoding)
    if line and not declared:
        encoding = _code_page(content)
        line = _undecodable_line(file, encoding)
        notes = (f"{file.origin} is not UTF-8 and was read as {encoding}; if names look wrong, save it as UTF-8.",)
    if line:
        cause = f"this line is not valid {encoding.removesuffix('-sig').upper()} text"
        raise DataError(cause, advice="Save the file again as UTF-8.", place=f"{file.origin}:{line}")
    return io.TextIOWrapper(io.BytesIO(content), encoding=encoding), notes


def _read_at_most(stream: io.BufferedIOBase, origin: str, most_bytes: int) -> bytes:
    buffer = io.BytesIO()
    try:
        while block := stream.read(_STEP):
            buffer.write(block)
            if buffer.tell() > most_bytes:
                raise _too_large(origin, most_bytes)
        return buffer.getvalue()
    except MemoryError:
        raise DataError("this file does not fit in memory", advice="Keep only what is needed.", place=origin) from None


def _too_large(origin: str, most_bytes: int) -> DataError:
    cause = f"this file is larger than the limit of {most_bytes:,} bytes"
    return DataError(cause, advice="Check that it is the right file, and keep only what is needed.", place=origin)


def _unopened(origin: str, error: Exception) -> DataError:
    if os.path.isdir(origin):
        return DataError("this is a folder, not a file", advice="Name a file inside it.", place=origin)
    if isinstance(error, PermissionError):
        advice = "Check its permissions, and close any program that has locked it."
        return DataError("there is no permission to read this file", advice=advice, place=origin)
    if isinstance(error, FileNotFoundError):
        folder, name = os.path.split(origin)
        try:
            near = _nearest_file(name, os.listdir(folder or "."))
        except OSError:
            near = ""
        return DataError("there is no such file", advice=near or "Check the path.", place=origin)
    reason = getattr(error, "strerror", None) or error
    return DataError(f"this file cannot be read: {reason}", advice="Check the path.", place=origin)


def _nearest_file(name: str, others: list[str]) -> str:
    """A file of the same kind, so that a spec is not offered for a table. A suffix in common is no likeness."""
    stem, suffix = os.path.splitext(name.lower())
    kind = _UNLIKE_DATA.intersection([suffix])
    alike = []
    for other in others:
        other_stem, other_suffix = os.path.splitext(other.lower())
        is_same_kind = _UNLIKE_DATA.intersection([other_suffix]) == kind or (not suffix and other_stem == stem)
        if is_same_kind and suggest(stem, [other_stem]):
            alike.append(other)
    return suggest(name, alike)


def _bare_utf16(content: bytes) -> str | None:
    """UTF-16 without a mark shows in its digits and separators, each of which has a zero byte on the same side."""
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) <= max(4 * min(even, odd), min(len(content), 4096) // 8):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _undecodable_line(file: File, encoding: str) -> int:
    """The first line that is not in this encoding, or 0. Binary content is refused."""
    decoder = codecs.getincrementaldecoder(encoding)()
    content = file.content
    for start in range(0, len(content), _STEP):
        try:
            text = decoder.decode(content[start : start + _STEP], final=start + _STEP >= len(content))
        except UnicodeDecodeError as error:
            if _CONTROL.search(content[:4096].decode(encoding, "replace")):
                raise _binary(file) from None
            end = min(start + _STEP, len(content))  # the decoder may have dropped a mark, or kept bytes from before
            return len((content[: end - len(error.object) + error.start].decode(encoding, "ignore") + ".").splitlines())
        if "\0" in text or _CONTROL.search(text, 0, 4096):
            raise _binary(file)
    return 0


def _binary(file: File) -> DataError:
    advice = "Save it as plain text. Data may also be an .xlsx workbook, Parquet, .npy, or from SPSS, Stata, SAS or R."
    return DataError("this is not a text file: it holds binary data", advice=advice, place=file.origin)


def _code_page(content: bytes) -> str:
    """Western text has accents here and there, where other scripts fill whole words with high bytes."""
    runs = islice(re.finditer(rb"[\x80-\xff][^\r\n]{0,200}", content), 200)
    sample = b"\n".join(run[0] for run in runs)
    if not re.search(rb"[\x80-\xff]{4}|[\xc0-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", sample))
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
