"""From text to rows of cells: find the separator, then split."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TextIO

from posdsl.grammar.diagnostics import DataError
from posdsl.reading.cells import Quoted, is_number, is_word, quote

Row = tuple[int, list[str]]  # the line on which it starts, and its cells

_SEPARATORS = "\t;,|"  # in order of preference: a tab or a semicolon is seldom there by accident
_SAMPLE = 60  # lines that decide the separator
_DECLARATION = re.compile(r'"?sep=([^"\w\n])"?[,;\s]*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')


def split(stream: TextIO, origin: str, skip: int = 0) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and their separator; a space stands for any run of white space."""
    head = ["\n" for _ in islice(stream, skip)]
    sample: list[str] = []
    declared = None
    for line in stream:
        if not sample and (match := _DECLARATION.fullmatch(line)):
            declared, line = match[1], "\n"
        head.append(line)
        if line.strip() and not line.lstrip().startswith(("#", "```")):
            sample.append(line)
            if len(sample) == _SAMPLE:
                break
    separator = declared or _separator(sample, origin)
    return _rows(chain(head, stream), separator, origin, len(head)), separator


def _separator(sample: list[str], origin: str) -> str:
    lines = [line.strip() for line in _QUOTED.sub("q", "".join(sample)).split("\n") if line.strip()]
    candidates = [separator for separator in _SEPARATORS if _is_common(separator, lines)]
    if len(candidates) > 1:
        candidates.sort(key=lambda separator: sum(_leaves_others(line, separator) for line in lines))
    if candidates and candidates[0] != ",":
        return candidates[0]
    if _is_common(" ", lines) and (
        not candidates or all(is_number(cell) for line in lines for cell in line.split() if "," in cell)
    ):
        return " "
    if candidates and "," not in lines[0] and is_word(lines[0]) and all(map(is_number, lines[1:])):
        example = next(line for line in lines if "," in line)
        raise DataError(
            f"{quote(example)} could be two cells, or one number with a decimal comma",
            advice="For one column, write decimal points or add a first line sep=; and for two, name both.",
            place=origin,
        )
    # An upper triangle of two rows has a separator only in its first.
    return next((s for s in _SEPARATORS if len(lines) == 2 and not candidates and s in lines[0]), ",")


def _is_common(separator: str, lines: list[str]) -> bool:
    return 2 * sum(separator in line for line in lines) > len(lines) or (len(lines) == 2 and separator in lines[1])


def _leaves_others(line: str, separator: str) -> bool:
    """Whether splitting here leaves another separator inside a cell, other than as a decimal comma."""
    cells = (cell.strip() for cell in line.split(separator))
    return any(any(other in cell for other in _SEPARATORS) and not is_number(cell) for cell in cells)


def _rows(lines: Iterable[str], separator: str, origin: str, marked: int) -> Iterator[Row]:
    """Cells in quotes are marked as such on the first `marked` lines, and where they could pass for a comment."""
    record: list[str] = []  # the lines of the row that is being read
    reader = csv.reader(_tidy(lines, separator, record), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                if (line <= marked or cells[0].startswith("#")) and '"' in record[0]:
                    cells = _marked(cells, record[0])
                yield line, cells
            record.clear()
            line = reader.line_num + 1
    except csv.Error as error:
        advice = 'Close the quote at the end of the cell, and write a quote inside a cell as "".'
        if reader.line_num > line or "end of data" in str(error):
            cause = "a quote opens in this row and is not closed"
        elif "limit" in str(error):
            cause, advice = "a cell on this line is too long", "Separate cells by commas, semicolons, tabs or spaces."
        else:
            cause = "a cell on this line goes on after its closing quote"
        raise DataError(cause, advice=advice, place=f"{origin}:{line}") from None


def _marked(cells: list[str], line: str) -> list[str]:
    quoted = {text[1:-1] for text in _QUOTED.findall(line)}
    first = Quoted(cells[0]) if line.lstrip(" ").startswith('"') else cells[0]
    return [first, *(Quoted(cell) if cell in quoted else cell for cell in cells[1:])]


def _tidy(lines: Iterable[str], separator: str, record: list[str]) -> Iterator[str]:
    """Remove what strict parsing would trip over. Parsing is strict so that a stray quote cannot swallow rows.

    Each line is added to `record`. One that is not the first there starts inside quotes.
    """
    mark = re.escape(separator)
    padded = re.compile(f'((?:^|(?<={mark})) *"(?:[^"]|"")*+(?:"|\\Z))(?: +(?={mark}|$))?')
    for line in lines:
        if line.startswith(("```", "\x1a")) and not record:
            line = "\n"
        elif separator == " ":
            line = line.replace("\t", " ").replace("\xa0", " ").strip() + "\n"
        elif '" ' in line:
            line = padded.sub(r"\1", f'"{line}')[1:] if record else padded.sub(r"\1", line)
        record.append(line)
        yield line
