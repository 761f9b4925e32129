"""A convex quadratic model of the Lagrangian of step 3.

Along the constraints in force it has the true Hessian, with each eigenvalue made positive, which gives Newton's rate.
Across them it has the Fisher information.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.likelihood.problem import JointStep

_FLATTEST = 1e-4  # against the Fisher information: a smaller bound is faster near a flat optimum, and wilder elsewhere
_JITTER = 1e-14  # on the diagonal of the information, which is all but singular where cells are all but empty


class Model:
    """In the coordinates `step.moving`, divided by `sizes`. With the information L L', a move e is whitened as L'e."""

    def __init__(self, step: JointStep, at: Information) -> None:
        self.step, self.at, moving = step, at, step.moving
        self.sizes = at.sizes[moving]
        H = at.matrix(moving) * self.sizes
        self.jacobian = H[np.searchsorted(moving, step.read)] / at.orientation[step.read, None]  # of the mean in `read`
        self.L = np.linalg.cholesky(H * self.sizes[:, None] + _JITTER * len(moving) * np.eye(len(moving)))
        self.gradient = self.whiten(at.gradient[moving] * self.sizes)

    def whiten(self, gradients: Array) -> Array:
        return solve_triangular(self.L, gradients, lower=True)

    def hold(self, canonical: sparse.csr_array, mean: sparse.csr_array) -> None:
        """Take these linear functions of theta and of the mean to be held. The whitened rows are U diag(s) V."""
        rows = [canonical[:, self.step.moving].toarray() * self.sizes, mean[:, self.step.read] @ self.jacobian]
        whitened = self.whiten(np.vstack(rows).T).T
        plain = sparse.vstack([canonical, mean], format="csr")
        self.lengths = np.linalg.norm(whitened, axis=1)
        self.lengths[(self.lengths == 0) | (np.diff(plain.indptr) == 0)] = np.inf
        U, s, V = np.linalg.svd(whitened / self.lengths[:, None], full_matrices=len(whitened) < len(self.L))
        rank = int((s > 1e-10).sum())
        self.U, self.s, self.V, self.along = U[:, :rank], s[:rank], V[:rank], V[rank:].T

    def multipliers(self) -> Array:
        """Those of the rows that come nearest to balancing the gradient."""
        return -self.U @ (self.V @ self.gradient / self.s) / self.lengths

    def mending(self, values: Array) -> Array:
        """The shortest whitened move that takes the rows from these values to zero."""
        return -self.V.T @ (self.U.T @ (values / self.lengths) / self.s)

    def curvatures(self, normal: Array | None) -> tuple[Array, Array]:
        """The model's eigenvalues along the constraints, and their whitened eigenvectors."""
        if normal is None:
            return np.ones(self.along.shape[1]), self.along
        moves = solve_triangular(self.L, self.along, lower=True, trans="T") * self.sizes[:, None]
        values, vectors = np.linalg.eigh(
            moves.T @ self.at.matrix(self.step.moving, normal / self.at.orientation) @ moves
        )
        return np.maximum(np.abs(values), _FLATTEST), self.along @ vectors

    def mean_after(self, move: Array) -> Array:
        mean = self.at.mean.copy()
        mean[self.step.read] += self.jacobian @ move
        return mean
