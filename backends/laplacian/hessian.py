"""The Hessian of -log Det K on a working set. For two edges it is the squared covariance of their differences.

A small one is factored. A large one is never formed: its systems are solved by conjugate gradients.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from posdsl.backends.compiled import large_kernel
from posdsl.compiler import lapack
from posdsl.compiler.families.laplacian.members import Member
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Space

_SMALL = 500  # rows, up to which factors are quicker than iterations
_MOST_FACTORED = 4_000  # rows, up to which they take over where the iterations are slow
_MOST_ITERATIONS = 150
_RIDGES = (1e-13, 1e-10, 1e-6, 1e-2)  # on a unit diagonal. Constraints that repeat each other make it singular
_CROWDED = 0.25  # the share of all pairs, from which products of whole matrices are quicker than a loop over edges


@large_kernel
def _edge_product(Gamma: Array, first: Array, second: Array, v: Array, currents: Array, out: Array) -> None:
    """Four times H v. Rows are subtracted before they are multiplied, so that a short edge keeps its digits."""
    d = len(Gamma)
    currents[:] = 0.0
    for e in range(len(v)):
        a, b, source, sink, weight = Gamma[first[e]], Gamma[second[e]], currents[first[e]], currents[second[e]], v[e]
        for k in range(d):
            flow = weight * (a[k] - b[k])
            source[k] += flow
            sink[k] -= flow
    turned = currents.T.copy()
    for e in range(len(v)):
        a, b, source, sink, total = Gamma[first[e]], Gamma[second[e]], turned[first[e]], turned[second[e]], 0.0
        for k in range(d):
            total += (a[k] - b[k]) * (source[k] - sink[k])
        out[e] = total


class _Edges:
    """One group's part, in the entries of K at these positions."""

    def __init__(self, member: Member, positions: Array) -> None:
        self.member, self.positions, self.Gamma = member, positions, member.other
        self.first, self.second = packing.ends(positions, member.d)
        self.diagonal = self.Gamma[self.first, self.second] ** 2
        self.is_crowded = len(positions) > _CROWDED * packing.packed_size(member.d)
        self._room = np.zeros_like(self.Gamma)

    def product(self, v: Array) -> Array:
        if not self.is_crowded:
            out = np.empty(len(v))
            _edge_product(self.Gamma, self.first, self.second, v, self._room, out)
            return out / 4
        V = self._room
        V[self.first, self.second] = V[self.second, self.first] = -v
        np.fill_diagonal(V, 0.0)
        np.fill_diagonal(V, -V.sum(axis=1))
        M = self.Gamma @ V @ self.Gamma
        return (M.diagonal()[self.first] + M.diagonal()[self.second] - 2 * M[self.first, self.second]) / 4


class Hessian:
    """In the z that change the entries of K by these rows of moves. `needs_factors` says that iterations were slow."""

    def __init__(self, space: Space, members: list[Member], moves: sparse.csr_array, needs_factors: bool) -> None:
        used, columns = np.unique(moves.indices, return_inverse=True)
        self.moves = sparse.csr_array((moves.data, columns, moves.indptr), shape=(moves.shape[0], len(used)))
        self.turned, self.weights, self.needs_factors = (
            sparse.csr_array(self.moves.T),
            space.weights[used],
            needs_factors,
        )
        groups, positions = np.divmod(used, packing.packed_size(space.d))
        self.parts = [_Edges(member, positions[groups == group]) for group, member in enumerate(members)]
        self.cuts = np.cumsum([len(part.positions) for part in self.parts])[:-1]
        self.matrix: Array | None = None
        if max(self.moves.shape) <= (_MOST_FACTORED if needs_factors else _SMALL):
            H = linalg.block_diag(*(part.member.hessian(part.positions) for part in self.parts)) * self.weights
            self.matrix = self.moves @ (self.moves @ H).T
            diagonal = self.matrix.diagonal()
        else:
            diagonal = self.moves.power(2) @ (self.weights * np.concatenate([part.diagonal for part in self.parts]))
        self.diagonal = np.where(diagonal > 0, diagonal, np.inf)

    def dual_norm(self, g: Array) -> float:
        return float(np.sqrt(g @ (g / self.diagonal)))

    def product(self, v: Array) -> Array:
        if self.matrix is not None:
            return self.matrix @ v
        each = zip(self.parts, np.split(self.turned @ v, self.cuts), strict=True)
        return self.moves @ (self.weights * np.concatenate([part.product(own) for part, own in each]))

    def solve(self, is_free: Array, b: Array, enough: float) -> Array:
        """The system in the free z, to a residual whose dual norm is small enough."""
        if self.matrix is None or not len(b):
            return self._iterate(is_free, b, enough)
        scale = 1 / np.sqrt(self.diagonal[is_free])
        H = self.matrix[is_free][:, is_free] * scale * scale[:, None]
        for ridge in _RIDGES:
            np.fill_diagonal(H, 1 + ridge)
            _, solution, failed = lapack.dposv(H, b * scale)
            if not failed:
                return solution * scale
        return b * scale**2

    def _iterate(self, is_free: Array, b: Array, enough: float) -> Array:
        x, residual = np.zeros((2, len(is_free)))
        residual[is_free] = b
        direction = residual / self.diagonal
        size = float(residual @ direction)
        for _ in range(_MOST_ITERATIONS):
            if size <= enough**2:
                break
            bent = self.product(direction) * is_free
            if not (bend := float(direction @ bent)) > _RIDGES[0] * size:
                break
            x += size / bend * direction
            residual -= size / bend * bent
            scaled, before = residual / self.diagonal, size
            size = float(residual @ scaled)
            direction = scaled + size / before * direction
        else:
            self.needs_factors = True
        return x[is_free]
