"""The differences X_v - X_parent(v) along a spanning tree, as a basis of the contrasts.

In it a Laplacian K is an ordinary precision matrix of order d - 1, with the determinant Det K / d, and a variogram is
an ordinary covariance matrix. Any tree would do. One that joins the closest variables keeps those matrices well
conditioned, and the sums here are ordered so that a pair that is 1e12 times closer than the rest costs few digits.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from posdsl.compiler import graphs
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL

_TINY = 1e-300


class Increments:
    """Inside, variables are numbered depth first, so that those under t are the run from t up to `stops[t]`."""

    def __init__(self, closeness: Array) -> None:
        """The tree has the greatest closeness. Parts that nothing joins hang on the first variable."""
        self.d = d = len(closeness)
        parents = np.maximum(graphs.spanning_forest(closeness)[1], 0)
        children: list[list[int]] = [[] for _ in range(d)]
        for v, parent in enumerate(parents[1:].tolist(), 1):
            children[parent].append(v)
        order, waiting = [], [0]
        while waiting:
            order.append(waiting.pop())
            waiting += children[order[-1]]
        self.order, self.places = np.array(order), np.argsort(order)
        self.parents: list[int] = self.places[parents[self.order]].tolist()
        self.stops = np.arange(d) + self._under(np.ones(d, dtype=np.int64))
        self.ends = np.array([self.order[1:], parents[self.order[1:]]])
        self.positions = packing.position(self.ends[0], self.ends[1], d)

    @classmethod
    def of(cls, side: str, block: Array, d: int) -> Increments:
        """The tree that suits these entries of K, or of Gamma."""
        return cls(packing.unpack(np.abs(block) if side == CANONICAL else 1 / (np.abs(block) + _TINY), d))

    def _under(self, rows: Array) -> Array:
        """Each row becomes the sum of those in its subtree."""
        for t in range(self.d - 1, 0, -1):
            rows[self.parents[t]] += rows[t]
        return rows

    def _from_root(self, increments: Array) -> Array:
        """From a row for each increment to one for each variable: the sum of those on its path."""
        rows = np.zeros((self.d, increments.shape[1]))
        for t in range(1, self.d):
            np.add(rows[self.parents[t]], increments[t - 1], out=rows[t])
        return rows

    def values(self, increments: Array) -> Array:
        """The variables, less the first one, that have these increments. Each is a row."""
        return self._from_root(increments)[self.places]

    def matrix(self, side: str, block: Array) -> Array:
        """The precision matrix of the increments, or their covariance matrix."""
        whole = packing.unpack(block, self.d)
        np.fill_diagonal(whole, 0.0)
        if side == CANONICAL:
            return self._precision(-whole.take(self.order, 0).take(self.order, 1))
        rows = whole[self.ends[0]] - whole[self.ends[1]]
        twice = rows.take(self.ends[1], 1) - rows.take(self.ends[0], 1)
        return (twice + twice.T) / 4

    def _precision(self, weights: Array) -> Array:
        """Entry (s, t) is the weight of the edges that leave both subtrees, and negative if those lie apart."""
        d, leaving = self.d, self._under(weights)
        before, after = np.zeros((2, d, d + 1))
        np.cumsum(leaving, axis=1, out=before[:, 1:])
        np.cumsum(leaving[:, ::-1], axis=1, out=after[:, -2::-1])
        nested, apart = before[:, :d] + after.take(self.stops, 1), -self._under(leaving.T.copy()).T
        lower = np.tril(np.where(np.arange(d)[:, None] < self.stops, nested, apart)[1:, 1:])
        return lower + np.tril(lower, -1).T

    def whole(self, side: str, matrix: Array) -> Array:
        """The inverse of `matrix`: K or Gamma, over the variables."""
        if side == CANONICAL:
            each = np.arange(self.d - 1)
            signs = np.repeat([1.0, -1.0], self.d - 1)
            incidence = sparse.csr_array((signs, (self.ends.ravel(), np.tile(each, 2))), shape=(self.d, self.d - 1))
            K = incidence @ (incidence @ matrix).T
            return (K + K.T) / 2
        twice, Gamma = 2 * self._from_root(matrix).T, np.zeros((self.d, self.d))
        for t in range(1, self.d):  # X_t - X_u is the increment plus X_parent - X_u
            parent, own = self.parents[t], twice[t - 1]
            Gamma[t, :t] = Gamma[:t, t] = Gamma[parent, :t] + matrix[t - 1, t - 1] + (own[parent] - own[:t])
        return Gamma.take(self.places, 0).take(self.places, 1)
