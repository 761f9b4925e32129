"""Read a list of edges or arcs."""

from __future__ import annotations

import os
import re
from collections.abc import Collection

from posdsl.grammar.diagnostics import DataError, listing, suggest
from posdsl.reading.cells import clean, is_number, quote
from posdsl.reading.decoding import load
from posdsl.reading.grid import open_grid

_TAILS = frozenset(["from", "source", "src", "parent", "tail", "start", "origin", "cause"])
_HEADS = frozenset(["to", "target", "dst", "dest", "destination", "child", "head", "end", "effect"])
_PLAIN = frozenset([("a", "b"), ("i", "j"), ("u", "v"), ("x", "y"), ("0", "1"), ("row", "col"), ("row", "column")])
_PLAIN |= {("first", "second"), ("left", "right"), ("one", "other")}
_NUMBERED = re.compile(r"(node|vertex|var|variable|name|gene|item|col|column|end|v|x)[ _.]?[12ab]")
_NOUN = re.compile(r"[ _.]?(node|vertex|variable|var|name|id)[ _.]?")
_ARROWS = ("--", "->", "→")
_SHAPE = "An edge list has two names on each line, under an optional header such as from,to."


def read_edges(path: str | os.PathLike[str], known: Collection[str]) -> list[tuple[str, str]]:
    """The pairs of names in a file, in its order, with the parent first where the header says which that is."""
    file = load(path)
    if file.kind not in ("text", "workbook"):
        raise DataError("an edge list must be a text file or a workbook", advice=_SHAPE, place=file.origin)
    names = {clean(name): name for name in known}
    grid = open_grid(file, names=names)
    ends = _header_ends([clean(cell) for cell in grid.head[0][1]], names)
    if ends and len(grid.head) > 1 and _has_row_names(grid.head[0][1], grid.head[1][1], names):
        ends = ends[0] + 1, ends[1] + 1

    edges = []
    for line, cells in grid.rows(1 if ends else 0):
        pair = []
        has_arrow = len(cells) > 2 and cells[1].strip() in _ARROWS
        for j in (0, 2) if has_arrow else ends or (0, 1):
            name = clean(cells[j]) if j < len(cells) else ""
            if name not in names and name.removeprefix("'") in names:  # a spreadsheet's mark for text, as in '-x
                name = name[1:]
            if name not in names:
                is_first = line == grid.head[0][0]
                raise _unknown(name, names, grid.places.cell(line, j), is_first)
            pair.append(names[name])
        edges.append((pair[0], pair[1]))
    return edges


def _header_ends(cells: list[str], known: Collection[str]) -> tuple[int, int] | None:
    """The columns of the two ends, if this row is a header."""
    words = [cell.lower() for cell in cells]
    roles = [_NOUN.sub("", word) for word in words]
    tail = next((j for j, role in enumerate(roles) if role in _TAILS), None)
    head = next((j for j, role in enumerate(roles) if role in _HEADS), None)
    if tail is not None and head is not None:
        return None if cells[tail] in known and cells[head] in known else (tail, head)
    start = int(words[0] in ("", "unnamed: 0"))
    pair = tuple(words[start : start + 2])
    # A near miss, such as X1 for x1, is a misspelt edge rather than a header.
    if len(pair) < 2 or {name.lower() for name in known} & set(pair):
        return None
    return (start, start + 1) if pair in _PLAIN or all(map(_NUMBERED.fullmatch, pair)) else None


def _has_row_names(header: list[str], row: list[str], known: Collection[str]) -> bool:
    """R's write.table leaves the column of row numbers out of the header."""
    return len(row) == len(header) + 1 and row[0].strip().isdigit() and clean(row[2]) in known


def _unknown(name: str, known: Collection[str], place: str, is_first: bool) -> DataError:
    if not name:
        return DataError("this edge lacks one of its two names", advice=_SHAPE, place=place)
    advice = suggest(name, known) or (_SHAPE if is_number(name) else f"The variables are {listing(known)}.")
    if is_first:
        advice += " If this line is a header, call its columns from and to."
    return DataError(f"{quote(name)} is not one of the variables", advice=advice, place=place)
