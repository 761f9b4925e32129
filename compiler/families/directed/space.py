"""The coordinates of a directed model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space
from posdsl.grammar.diagnostics import (
    Span,
    SpecError,
)


@dataclass(frozen=True, eq=False)
class DirectedSpace(Space):
    """Lambda, with each arc at the position of its pair."""

    order: tuple[int, ...]
    arcs: Array  # [child, parent]
    declared: Span  # the first line that makes the model a directed one

    symbols: ClassVar = {CANONICAL: "Lambda", MEAN: "Sigma"}

    @cached_property
    def is_arc(self) -> Array:
        """For each coordinate."""
        return packing.pack(self.arcs | self.arcs.T)

    @cached_property
    def _cells(self) -> Array:
        """Where each coordinate stands in the flattened Lambda."""
        cells = np.arange(self.d**2).reshape(self.d, self.d)
        return packing.pack(np.where(self.arcs, cells, cells.T))

    @cached_property
    def _children(self) -> Array:
        return self._cells // self.d

    def structural_zeros(self) -> Array:
        return np.flatnonzero(~self.is_arc)

    def positions(self, symbol: str, rows: Array, cols: Array) -> Array:
        positions = super().positions(symbol, rows, cols)
        return np.where(self.arcs[rows, cols], positions, -1) if symbol == "Lambda" else positions

    def ends(self, positions: Array) -> tuple[Array, Array]:
        """The child and the parent."""
        i, j = super().ends(positions)
        return np.where(self.arcs[j, i], j, i), np.where(self.arcs[j, i], i, j)

    def read(self, symbol: str, side: str, positions: Array, group: int) -> ex.Expr:
        if symbol == "K":
            cause = "this model is not convex: a directed model is convex in Lambda, and cannot also restrict K"
            advice = f"The model is directed by {self.declared.where}. Put the constraint on Lambda[child, parent]."
            raise SpecError(cause, advice=advice, related=[self.declared])
        return super().read(symbol, side, positions, group)

    def matrix(self, x: Array) -> Array:
        return np.where(self.arcs, packing.unpack(x, self.d), 0.0)

    def vector(self, matrix: Array) -> Array:
        return np.where(self.is_arc, matrix.take(self._cells), 0.0)

    def by_child(self, values: Array) -> Array:
        """For each arc the value of its child, and 1 for the other coordinates."""
        return np.where(self.is_arc, values[self._children], 1.0)

    def sizes(self, S: Array) -> Array:
        """The natural size of each coefficient: the ratio of the child's standard deviation to the parent's."""
        deviations = np.sqrt(S.diagonal())
        sizes = self.vector(deviations[:, None] / deviations)
        return np.where(sizes > 0, sizes, 1.0)

    def children(self, positions: Array) -> Array:
        i, j = packing.ends(positions, self.d)
        return np.where(self.arcs[i, j], i, j)

    def members(self, k: int) -> tuple[str, ...]:
        return tuple(sorted(super().members(k), key=lambda name: -self.order.index(self.variables.index(name))))

    def place(self, k: int) -> str:
        return " -> ".join(reversed(self.members(k)))
