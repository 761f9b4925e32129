"""The support of a table that is MTP2 on every pair: a lattice of cells (Lauritzen, Uhler and Zwiernik 2021, 4.1).

A step raises the events x_v >= k that the lattice cannot tell apart, which is mostly one alone. Two steps from one
cell make a diamond, and a function on the lattice is supermodular if it is so on every diamond.
"""

from __future__ import annotations

import math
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
        self.order = np.flip(np.arange(imsets.space.cells).reshape(self.shape), np.flatnonzero(flips)).ravel()
        self.inside = np.ones(len(self.order), dtype=bool) if support is None else support[self.order]
        self.cells, self.strides = np.flatnonzero(self.inside), strides(self.shape)
        self.levels = np.array(np.unravel_index(self.cells, self.shape))
        alike: dict[bytes, list[tuple[int, int]]] = {}
        for v, own in enumerate(self.levels):
            for k in range(own.min() + 1, own.max() + 1):
                alike.setdefault((own >= k).tobytes(), []).append((v, k))
        self.steps = [[v for v, _ in events] for events in alike.values()]  # a variable stands once for each level
        self.offsets = [int(self.strides[step].sum()) for step in self.steps]
        self.can_take = []
        for events, offset in zip(alike.values(), self.offsets, strict=True):
            is_below = np.all([self.levels[v] == k - 1 for v, k in dict(events[::-1]).items()], axis=0)
            is_below[is_below] = self.inside[self.cells[is_below] + offset]
            self.can_take.append(is_below)

    @cached_property
    def _bases(self) -> dict[tuple[int, int], Array]:
        pairs = combinations(range(len(self.steps)), 2)
        return {(a, b): self.cells[self.can_take[a] & self.can_take[b]] for a, b in pairs}

    @cached_property
    def diamonds(self) -> Array:
        """The bottom, the two sides and the top of each."""
        shifts = {
            (a, b): [0, self.offsets[a], self.offsets[b], self.offsets[a] + self.offsets[b]] for a, b in self._bases
        }
        blocks = [bases[:, None] + shifts[pair] for pair, bases in self._bases.items()]
        return np.vstack([np.empty((0, 4), dtype=np.int64), *blocks])

    def elementary_weights(self, weights: Array) -> Array:
        """From a weight for each diamond. One whose sides are longer steps is the sum of the imsets that tile it."""
        imsets, space = self.imsets, self.imsets.space
        keys, found, start = imsets.pairs * space.cells + imsets.corners[:, 0], np.zeros(len(imsets.pairs)), 0
        for (a, b), bases in self._bases.items():
            own, start = weights[start : start + len(bases)], start + len(bases)
            for k, i in enumerate(self.steps[a]):
                for m, j in enumerate(self.steps[b]):
                    low = bases[own != 0] + self.strides[self.steps[a][:k] + self.steps[b][:m]].sum()
                    corners = self.order[low[:, None] + [0, *self.strides[[i, j]], self.strides[[i, j]].sum()]]
                    rows = np.searchsorted(keys, packing.position(i, j, space.d) * space.cells + corners.min(axis=1))
                    found[rows] += own[own != 0]
        return found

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
