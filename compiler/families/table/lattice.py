"""The support of a table that is MTP2 on every pair: a lattice of cells (Lauritzen, Uhler and Zwiernik 2021, 4.1).

A step raises the events x_v >= k that the lattice cannot tell apart, which is mostly one alone. Two steps from one
cell make a diamond, and a function on the lattice is supermodular if it is so on every diamond.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from posdsl.compiler.families.table.imsets import Imsets, imset_matrix, strides
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array

_SKETCHES = 4  # sums that each equation joins; with fewer, two that matter may hide each other


class Lattice:
    """Cells are numbered here with the flipped variables reversed, and `order` gives the table's own numbers."""

    def __init__(self, imsets: Imsets, support: Array | None) -> None:
        flips = imsets.flips()
        assert flips is not None
        self.imsets, self.shape = imsets, imsets.space.shape
        numbers = np.arange(imsets.space.cells).reshape(self.shape)
        self.order = np.flip(numbers, tuple(np.flatnonzero(flips).tolist())).ravel()
        self.inside = np.ones(len(self.order), dtype=bool) if support is None else support[self.order]
        self.cells, self.strides = np.flatnonzero(self.inside), strides(self.shape)
        self.levels = np.array(np.unravel_index(self.cells, self.shape))
        alike: dict[bytes, list[tuple[int, int]]] = {}
        for v, own in enumerate(self.levels):
            for k in range(own.min() + 1, own.max() + 1):
                alike.setdefault((own >= k).tobytes(), []).append((v, k))
        self.events = [events[0] for events in alike.values()]
        self.offsets = [int(sum(self.strides[v] for v, _ in events)) for events in alike.values()]
        self.can_take = []
        for events, offset in zip(alike.values(), self.offsets, strict=True):
            is_below = np.all([self.levels[v] == k - 1 for v, k in dict(events[::-1]).items()], axis=0)
            is_below[is_below] = self.inside[self.cells[is_below] + offset]
            self.can_take.append(is_below)

    @cached_property
    def diamonds(self) -> Array:
        """The bottom, the two sides and the top of each."""
        blocks = [np.empty((0, 4), dtype=np.int64)]
        for (a, can_a), (b, can_b) in combinations(zip(self.offsets, self.can_take, strict=True), 2):
            blocks.append(self.cells[can_a & can_b][:, None] + [0, a, b, a + b])
        return np.vstack(blocks)

    def elementary_weights(self, weights: Array) -> Array:
        """From a weight for each diamond, which is the sum of the elementary imsets that tile it."""
        imsets, space = self.imsets, self.imsets.space
        keys, found = imsets.pairs * space.cells + imsets.corners[:, 0], np.zeros(len(imsets.pairs))
        diamonds, weights = self.diamonds[weights != 0], weights[weights != 0]
        low, left, right = (np.array(np.unravel_index(diamonds[:, k], self.shape), np.int32) for k in range(3))
        for i, rows, along in self._path(left - low):
            for j, inner, across in self._path((right - low)[:, rows]):
                tile = [0, *self.strides[[i, j]], self.strides[[i, j]].sum()]
                corners = self.order[((diamonds[rows, 0] + along)[inner] + across)[:, None] + tile]
                at = np.searchsorted(keys, packing.position(i, j, space.d) * space.cells + corners.min(axis=1))
                np.add.at(found, at, weights[rows[inner]])
        return found

    def _path(self, rises: Array) -> Iterator[tuple[int, Array, Array]]:
        """One level at a time: the variable, the columns in which it rises, and how far those have come."""
        come = np.zeros(rises.shape[1], dtype=np.int64)
        for v, own in enumerate(rises):
            for k in range(own.max(initial=0)):
                yield v, (rows := np.flatnonzero(own > k)), come[rows]
                come[rows] += self.strides[v]

    def extended(self, energy: Array) -> Array:
        """A supermodular function on the whole table, in its own order, that agrees with this one on the lattice.

        Less a multiple of the sum of the levels, the function falls. Then it stays supermodular if each cell takes the
        value of the least lattice cell above it.
        """
        if self.inside.all():
            return energy[self.order]
        rises = (
            (energy[self.cells[can] + offset] - energy[self.cells[can]]).max(initial=0.0)
            for can, offset in zip(self.can_take, self.offsets, strict=True)
        )
        grid = np.indices(self.shape).reshape(len(self.shape), -1)
        above = np.where(self.inside, np.arange(len(energy)), len(energy)).reshape(self.shape)
        for axis in range(len(self.shape)):  # the least of a lattice's cells has the lowest number
            above = np.flip(np.minimum.accumulate(np.flip(above, axis), axis), axis)
        above = above.ravel()[self.strides @ np.minimum(grid, self.levels.max(axis=1)[:, None])]
        height = grid.sum(axis=0)
        return (energy[above] + max(rises, default=0.0) * (height - height[above]))[self.order]

    def dimension(self, energy: Array, flat: float) -> int:
        """Of the functions, up to a constant, that are modular on each diamond where this one is within `flat` of it.

        The top of such a diamond follows from its other cells. So all follow from those that top none, by a sparse
        matrix, and what is left is the rank of the other diamonds' equations on these few.
        """
        from scipy.linalg import lapack

        size = len(self.order)
        tight = self.diamonds[imset_matrix(self.diamonds, 1.0, size) @ energy[self.order] < flat]
        tops, first = np.unique(tight[:, 3], return_index=True)
        free = np.setdiff1d(self.cells, tops)
        if len(tight) == len(tops):
            return len(free) - 1
        unit = sparse.eye_array(size, format="csr")
        below = unit[:, tops] @ (unit[tops] - imset_matrix(tight[first], 1.0, size))
        generator, count = np.random.default_rng(0), 2 * len(free) + 16
        where = generator.integers(count, size=(_SKETCHES, len(tight))), np.indices((_SKETCHES, len(tight)))[1]
        signs = generator.integers(1, 10, where[0].size) * generator.choice([-1.0, 1.0], where[0].size)
        sketch = sparse.csr_array((signs, (where[0].ravel(), where[1].ravel())), shape=(count, len(tight)))
        follows = part = unit[:, free]
        while (part := below @ part).nnz:
            follows = follows + part
        equations = (sketch @ imset_matrix(tight, 1.0, size) @ follows).toarray()
        equations /= np.maximum(np.linalg.norm(equations, axis=0), 1.0)
        return len(free) - 1 - int(lapack.dpstrf(equations.T @ equations, tol=1e-11 * math.sqrt(len(free)))[2])
