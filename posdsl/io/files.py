"""The files that a spec refers to, each read once for as long as it stays the same."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Hashable
from pathlib import Path
from typing import Any

import numpy as np

from posdsl import reading
from posdsl.compiler.forms.packing import Array
from posdsl.grammar.diagnostics import DataError, listing, spell, suggest
from posdsl.grammar.parser import MOST_CHARACTERS


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size


class DiskFiles:
    def __init__(self) -> None:
        self.notes: dict[str, None] = {}
        self._stamps: dict[Path, tuple[int, int] | None] = {}
        self._contents: dict[Hashable, Any] = {}

    def changed(self) -> bool:
        """Whether any file has changed since it was read. If so, all are forgotten."""
        if all(_stamp(path) in (stamp, None) for path, stamp in self._stamps.items()):
            return False
        self._stamps, self._contents, self.notes = {}, {}, {}
        return True

    def once(self, path: Path, purpose: Hashable, read: Callable[[], Any]) -> Any:
        if (path, purpose) not in self._contents:
            self._stamps[path] = _stamp(path)
            self._contents[path, purpose] = read()
        return self._contents[path, purpose]

    def text(self, path: Path) -> str:
        return reading.read_text(path, 4 * MOST_CHARACTERS)

    def matrix(self, path: Path, variables: tuple[str, ...], symmetric: bool) -> Array:
        matrix = self.once(path, symmetric, lambda: reading.read_matrix(path, symmetric, allow_infinite=True))
        self.notes.update(dict.fromkeys(matrix.notes))
        return self.once(path, (symmetric, variables), lambda: aligned(matrix, variables))

    def edges(self, path: Path, known: Collection[str]) -> list[tuple[str, str]]:
        return self.once(path, frozenset(known), lambda: reading.read_edges(path, known))


def aligned(source: reading.Matrix | reading.Vector, variables: tuple[str, ...]) -> Array:
    """The entries for these variables: by label where there are labels, and otherwise as they stand."""
    if source.names is None:
        if len(source.values) != len(variables):
            cause = f"this is for {len(source.values)} variables, but the model has {len(variables)}"
            advice = "Label the entries, or give exactly the model's variables."
            raise DataError(cause, advice=advice, place=source.origin)
        return source.values
    places = {name: i for i, name in enumerate(source.names)}
    if missing := [name for name in variables if name not in places]:
        advice = suggest(missing[0], places.keys() - set(variables)) or f"Its labels are {listing(source.names)}."
        raise DataError(f"there is no entry for {listing(map(spell, missing))}", advice=advice, place=source.origin)
    order = [places[name] for name in variables]
    return source.values[np.ix_(*[order] * source.values.ndim)]
