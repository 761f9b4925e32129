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
from posdsl.compiler.graphs import deviations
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
    def _ends(self) -> tuple[Array, Array]:
        """The child and the parent of each arc. Any other coordinate has d for both."""
        children, parents = np.divmod(self._cells, self.d)
        return np.where(self.is_arc, children, self.d), np.where(self.is_arc, parents, self.d)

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
        matrix = np.zeros(self.d**2)
        matrix[self._cells] = np.where(self.is_arc, x, 0.0)
        return matrix.reshape(self.d, self.d)

    def vector(self, matrix: Array) -> Array:
        return np.where(self.is_arc, matrix.take(self._cells), 0.0)

    def by_child(self, values: Array) -> Array:
        """For each arc the value of its child, and 1 for the other coordinates."""
        return np.append(values, 1.0).take(self._ends[0])

    def by_parent(self, values: Array) -> Array:
        return np.append(values, 1.0).take(self._ends[1])

    def totals(self, x: Array) -> Array:
        """The sum over each child's arcs."""
        return np.bincount(self._ends[0], x, self.d + 1)[: self.d]

    def sizes(self, S: Array) -> Array:
        """The natural size of each coefficient: the ratio of the child's standard deviation to the parent's."""
        return self.by_child(deviations(S)) / self.by_parent(deviations(S))

    def children(self, positions: Array) -> Array:
        i, j = packing.ends(positions, self.d)
        return np.where(self.arcs[i, j], i, j)

    def members(self, k: int) -> tuple[str, ...]:
        return tuple(sorted(super().members(k), key=lambda name: -self.order.index(self.variables.index(name))))

    def place(self, k: int) -> str:
        return " -> ".join(reversed(self.members(k)))
