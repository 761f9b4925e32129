"""The coordinates of a Laplacian model: K[pairs] or Gamma[pairs], packed, with zeros in the places of the diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Expr, too_many_coefficients
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space
from posdsl.compiler.limits import MOST_COEFFICIENTS

_SAME_DEGREE = 1e-7


def laplacian(block: Array, d: int) -> Array:
    """The matrix with these entries off the diagonal, and rows that add up to zero."""
    K = packing.unpack(block, d)
    np.fill_diagonal(K, 0.0)
    np.fill_diagonal(K, 0.0 - K.sum(axis=1))
    return K


def off_diagonal(matrix: Array) -> Array:
    """The coordinates of a symmetric matrix."""
    block = packing.pack(matrix)
    block[packing.diagonal_positions(len(matrix))] = 0.0
    return block


@dataclass(frozen=True, eq=False)
class LaplacianSpace(Space):
    """tr(K Sigma) is minus the sum of K Gamma over the pairs, so a pair counts once, and each group by its share."""

    symbols: ClassVar = {CANONICAL: "K", MEAN: "Gamma"}

    @cached_property
    def weights(self) -> Array:
        return np.repeat(self.shares, packing.packed_size(self.d))

    def structural_zeros(self) -> Array:
        starts = np.arange(len(self.shares)) * packing.packed_size(self.d)
        return (starts[:, None] + packing.diagonal_positions(self.d)).ravel()

    def matrices(self, x: Array) -> tuple[Array, ...]:
        """For coordinates on the canonical side."""
        return tuple(laplacian(block, self.d) for block in self.blocks(x))

    def tied_vertices(self, x: Array, twins: Array) -> int:
        """A degree is a sum, so twins share one only as nearly as a general constraint is met."""
        degrees = np.array([K.diagonal() for K in self.matrices(x)])
        return int(np.isclose(degrees[:, twins[0]], degrees[:, twins[1]], rtol=_SAME_DEGREE, atol=0).sum())

    def read(self, symbol: str, side: str, positions: Array, group: int) -> Expr:
        """Gamma[a, a] is zero, and K[a, a] is minus the sum of the rest of its row."""
        i, j = self.ends(positions)
        pairs = super().read(symbol, side, np.where(i == j, -1, positions), group)
        if side == MEAN or not len(rows := np.flatnonzero(i == j)):
            return pairs
        if len(rows) * self.d > MOST_COEFFICIENTS + 4 * self.size:
            raise too_many_coefficients()
        own, others = np.ravel(i)[rows, None], np.arange(self.d - 1)
        cols = packing.position(own, others + (others >= own), self.d) + group * packing.packed_size(self.d)
        rows, cols = np.append(pairs.rows, np.repeat(rows, self.d - 1)), np.append(pairs.cols, cols)
        vals = np.append(pairs.vals, np.full(len(cols) - len(pairs.cols), -1.0))
        return Expr(pairs.shape, rows, cols, vals, pairs.const, side)
