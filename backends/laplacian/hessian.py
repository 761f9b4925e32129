"""The Hessian of -log Det K on a working set. For two edges it is the squared covariance of their differences.

A small one is factored: as B'B, by the QR decomposition of B, if nearly collinear columns leave the matrix itself too
few digits. A large one is never formed: conjugate gradients solve its systems.

If the variables were independent with the variances s, two edges that meet at v would have the entry s_v^2, and two
that do not meet would have none. That is a diagonal plus a matrix of rank d, whose large eigenvalues are what slows the
iterations. So it is the preconditioner, with s = 1 / diag(K), and Woodbury's identity inverts it. Where most
pairs are free, the inverse of the Hessian on all pairs is a better one. That is a product with K on both sides.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from posdsl.backends.compiled import large_kernel
from posdsl.compiler import lapack
from posdsl.compiler.families.laplacian.members import Member
from posdsl.compiler.families.laplacian.space import laplacian
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Space

_SMALL = 500  # rows, up to which factors are quicker than iterations
_MOST_FACTORED = 4_000  # rows, up to which they take over where the iterations are slow
_MOST_ITERATIONS = 150  # for one system
_RIDGES = (1e-13, 1e-10, 1e-6, 1e-2)  # on a unit diagonal. Constraints that repeat each other make it singular
_LEAST_PIVOT = 1e-8  # on a unit diagonal, below which B is worth its cost
_MOST_IN_ROOT = 4_000_000  # entries of B
_OWN = 0.25  # the least share of an edge's curvature that the preconditioner keeps on its diagonal
_MOSTLY = 0.6  # the share of all pairs, from which the inverse of the whole Hessian is the preconditioner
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

    def stars(self) -> sparse.csr_array:
        """A row for each edge, with s at its two ends."""
        d, ends = self.member.d, np.column_stack([self.first, self.second]).ravel()
        variances = 1 / laplacian(self.member.block, d).diagonal()
        return sparse.csr_array((variances[ends], ends, np.arange(0, len(ends) + 1, 2)), shape=(len(self.first), d))

    def root(self) -> Array:
        """B has a column uu' for each edge, packed, where u is its difference in variables of unit covariance."""
        member, order = self.member, self.member.d - 1
        paths = member.basis.values(np.eye(order))
        u = lapack.solve_triangular(member.factor, (paths[self.first] - paths[self.second]).T, lower=True)
        i, j = np.triu_indices(order)
        return u[i] * u[j] * np.where(i == j, 1.0, np.sqrt(2))[:, None]

    def whole_inverse(self, r: Array) -> Array:
        """These rows and columns of the inverse of the Hessian on all pairs, times r."""
        K, R = laplacian(self.member.block, self.member.d), np.zeros_like(self.Gamma)
        R[self.first, self.second] = R[self.second, self.first] = r / 2
        return (K @ R @ K)[self.first, self.second]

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
        self.is_independent = self.moves.nnz == len(used)  # no two z move one entry
        self.pairs = len(members) * packing.packed_size(space.d - 1)
        self.matrix: Array | None = None
        self.root: Array | None = None
        if max(self.moves.shape) <= (_MOST_FACTORED if needs_factors else _SMALL):
            H = linalg.block_diag(*(part.member.hessian(part.positions) for part in self.parts)) * self.weights
            self.matrix = self.moves @ (self.moves @ H).T
            diagonal = self.matrix.diagonal()
        else:
            diagonal = self.moves.power(2) @ (self.weights * np.concatenate([part.diagonal for part in self.parts]))
        self.diagonal = np.where(diagonal > 0, diagonal, np.inf)
        if self._needs_root():
            self.root = linalg.block_diag(*(part.root() for part in self.parts)) * np.sqrt(self.weights) @ self.turned

    def _needs_root(self) -> bool:
        if self.matrix is None or not self.is_independent or not 0 < self.pairs * len(self.weights) <= _MOST_IN_ROOT:
            return False
        factor, failed = lapack.dpotrf(self.matrix)
        return bool(failed or (factor.diagonal() ** 2 < _LEAST_PIVOT * self.diagonal).any())

    def dual_norm(self, g: Array) -> float:
        return float(np.sqrt(g @ (g / self.diagonal)))

    def product(self, v: Array) -> Array:
        if self.root is not None:
            return self.root @ v @ self.root
        if self.matrix is not None:
            return self.matrix @ v
        each = zip(self.parts, np.split(self.turned @ v, self.cuts), strict=True)
        return self.moves @ (self.weights * np.concatenate([part.product(own) for part, own in each]))

    def solve(self, is_free: Array, b: Array, enough: float) -> Array:
        """The system in the free z, to a residual whose dual norm is small enough."""
        if self.matrix is None or not len(b):
            return self._iterate(is_free, b, enough)
        if self.root is not None:
            return linalg.cho_solve((np.linalg.qr(self.root[:, is_free], mode="r"), False), b, check_finite=False)
        scale = 1 / np.sqrt(self.diagonal[is_free])
        H = self.matrix[is_free][:, is_free] * scale * scale[:, None]
        for ridge in _RIDGES:
            np.fill_diagonal(H, 1 + ridge)
            _, solution, failed = lapack.dposv(H, b * scale)
            if not failed:
                return solution * scale
        return b * scale**2

    @cached_property
    def _low_rank(self) -> tuple[Array, sparse.csr_array]:
        """The D and the U of the preconditioner D + UU'."""
        stars = sparse.block_diag([part.stars() for part in self.parts], format="csr")
        whole = np.concatenate([part.diagonal for part in self.parts])
        own = self.moves.power(2) @ (self.weights * np.maximum(whole - stars.power(2).sum(axis=1), _OWN * whole))
        return np.where(own > 0, own, np.inf), self.moves @ sparse.diags_array(np.sqrt(self.weights)) @ stars

    def _preconditioner(self, is_free: Array) -> Callable[[Array], Array]:
        if is_free.sum() > _MOSTLY * self.pairs and self.is_independent:
            sizes = is_free * self.moves.power(2).sum(axis=1)
            return partial(self._by_whole_inverse, np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0))
        D, U = self._low_rank
        inverse = is_free / D
        scaled = sparse.diags_array(inverse) @ U
        turned = sparse.csr_array(scaled.T)
        factor, failed = lapack.dpotrf(np.eye(U.shape[1]) + (turned @ U).toarray())
        if failed:
            return lambda r: inverse * r
        return lambda r: inverse * r - scaled @ linalg.cho_solve((factor, False), turned @ r, check_finite=False)

    def _by_whole_inverse(self, shares: Array, r: Array) -> Array:
        each = zip(self.parts, np.split(self.turned @ (shares * r) / self.weights, self.cuts), strict=True)
        return shares * (self.moves @ np.concatenate([part.whole_inverse(own) for part, own in each]))

    def _iterate(self, is_free: Array, b: Array, enough: float) -> Array:
        x, residual, direction = np.zeros((3, len(is_free)))
        residual[is_free] = b
        precondition, size = self._preconditioner(is_free), np.inf
        for _ in range(_MOST_ITERATIONS):
            if self.dual_norm(residual) <= enough:
                break
            scaled, before = precondition(residual), size
            size = float(residual @ scaled)
            direction = scaled + size / before * direction
            bent = self.product(direction) * is_free
            if not (bend := float(direction @ bent)) > _RIDGES[0] * size > 0:
                break
            x += size / bend * direction
            residual -= size / bend * bent
        else:
            self.needs_factors = True
        return x[is_free]
