"""What the second step of the splitting can take exactly, so that it needs no rows there.

That step minimises a quadratic in w. It can keep the slopes and bounds of a variable that no row joins to another
that has some. Where the quadratic is diagonal it can also keep one piece, if the map of the sum is one map after the
other: norms of disjoint sets of variables, or differences along chains. That halves the number of passes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from posdsl.backends.proximal.linear import Solve
from posdsl.backends.proximal.maps import Hinges
from posdsl.backends.proximal.pieces import Box, Uses
from posdsl.backends.proximal.pooling import fuse
from posdsl.backends.proximal.program import Part, Program
from posdsl.compiler.forms.packing import Array, components


@dataclass(frozen=True, eq=False)
class Moved:
    """w after a fold's map, the force that the box took on each variable, and the multipliers of the fold's rows."""

    w: Array
    on_box: Array
    y: Array = field(default_factory=lambda: np.empty(0))


class Fold(ABC):
    """The map of a box on all of w plus one part, in a diagonal metric."""

    def __init__(self, index: int, part: Part) -> None:
        assert isinstance(part.piece, Uses)
        self.index, self.matrix, self.piece = index, part.matrix, part.piece

    @abstractmethod
    def prepare(self, box: Box, metric: Array) -> bool:
        """Whether it is exact in this metric. The slopes of the box are already divided by that."""

    @abstractmethod
    def __call__(self, w: Array) -> Moved: ...


class _Norms(Fold):
    """The piece's map keeps signs and zeros, and so the subgradients of a box whose only kink is at zero."""

    def prepare(self, box: Box, metric: Array) -> bool:
        self.box, self.columns, slopes = box, self.matrix.indices, self.matrix.data
        self.root = np.sqrt(metric[self.columns]) / np.abs(slopes)
        self.scaled, self.factors = self.piece.scaled(self.root), slopes * self.root
        bounds = np.array([box.floor, box.ceiling])[:, self.columns]
        return bool((np.isinf(bounds) | (bounds == 0)).all())

    def __call__(self, w: Array) -> Moved:
        moved = self.box.nearest(w)
        on_box, point = w - moved, moved[self.columns] * self.factors
        image = self.scaled.prox(point).point
        moved[self.columns] = image / self.factors
        return Moved(moved, on_box, (point - image) * self.root)


class Chains(Fold):
    """A box that treats all of a chain alike keeps its ties and its order, and so the subgradients of its sum."""

    def __init__(self, index: int, part: Part) -> None:
        super().__init__(index, part)
        self.ends, count = self.matrix.indices.reshape(-1, 2).T, self.matrix.shape[1]
        self.order = np.argsort(components(count, self.ends), kind="stable")
        self.places = np.argsort(self.order)
        self.links, self.slopes, self.weights = self.places[self.ends[0]], self.matrix.data[::2], np.zeros(count)
        self.weights[self.links] = self.piece.costs * np.abs(self.slopes)

    def prepare(self, box: Box, metric: Array) -> bool:
        self.box, self.mass = box, metric[self.order]
        limits = box.lower, box.upper, box.floor, box.ceiling
        return all(np.allclose(limit[self.ends[0]], limit[self.ends[1]], rtol=1e-13, atol=0) for limit in limits)

    def __call__(self, w: Array) -> Moved:
        fitted, flows = np.empty((2, len(w)))
        fuse(w[self.order], self.mass, self.weights, fitted, flows)
        moved = self.box.nearest(fitted := fitted[self.places])
        return Moved(moved, fitted - moved, flows[self.links] / self.slopes)


def find_fold(program: Program) -> Fold | None:
    joining = [part for part in program.parts if np.diff(part.matrix.indptr).max(initial=0) > 1]
    if len(joining) > 1 or np.diff(program.squares.indptr).max(initial=0) > 1 or not program.smooth.determinants:
        return None
    for index, part in sorted(enumerate(program.parts), key=lambda each: -each[1].piece.size):
        piece, matrix = part.piece, part.matrix
        if type(piece) is not Uses or piece.is_costly or part.const.any() or joining not in ([], [part]):
            continue
        matrix.sort_indices()
        lengths, columns = np.diff(matrix.indptr), matrix.indices
        if piece.row.map.keeps_signs and (lengths == 1).all() and _are_distinct(columns):
            return _Norms(index, part)
        are_differences = (lengths == 2).all() and (matrix.data[::2] == -matrix.data[1::2]).all()
        if piece.row.map == Hinges(-1.0) and are_differences and all(map(_are_distinct, columns.reshape(-1, 2).T)):
            return Chains(index, part)
    return None


def _are_distinct(columns: Array) -> bool:
    return bool(np.bincount(columns).max() == 1)


def lone_boxes(program: Program) -> Array:
    """Which rows of the box are the only ones in their connected set of variables."""
    rows = sparse.vstack([program.matrix, program.squares], format="csr")
    lengths = np.diff(rows.indptr)
    if lengths.max(initial=0) <= 1:
        return np.ones(len(program.boxed), dtype=bool)
    first = rows.indices[np.repeat(rows.indptr[:-1], lengths)]
    labels = components(program.count, np.array([rows.indices, first])[:, rows.indices != first])[program.boxed]
    return np.bincount(labels)[labels] == 1


class KeptBox:
    """Each lone variable takes its map in the metric that the rest leave it, and they follow its move.

    The box is spread over all of w, which is quicker than to pick its variables out in each pass.
    """

    def __init__(self, program: Program, rows: Array, solve: Solve) -> None:
        self.rows, self.columns, self.solve = rows, program.boxed[rows], solve
        marks, own = np.zeros(program.count), program.box.take(rows)
        marks[self.columns] = 1.0
        response = solve(marks)
        self.metric, give = marks / np.where(marks > 0, response, 1.0), response[self.columns]
        self.has_followers = np.count_nonzero(response) > len(rows)
        self.box = box = Box.empty(program.count)
        box.lower[self.columns], box.upper[self.columns] = own.lower * give, own.upper * give
        box.floor[self.columns], box.ceiling[self.columns] = own.floor, own.ceiling

    def __call__(self, w: Array) -> Moved:
        moved = self.box.nearest(w)
        on_box = w - moved
        if self.has_followers:
            moved = np.where(self.metric > 0, moved, w - self.solve(on_box * self.metric))
        return Moved(moved, on_box)
