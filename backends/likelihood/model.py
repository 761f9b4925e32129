"""A convex quadratic model of the Lagrangian of step 3.

Along the constraints in force it has the true Hessian, with each eigenvalue made positive, which gives Newton's rate.
Across them it has the Fisher information.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.likelihood.problem import JointStep

_FLATTEST = 1e-4  # against the Fisher information: a smaller bound is faster near a flat optimum, and wilder elsewhere
_DEPENDENT = 1e-10  # the distance of a row of unit length from the span of others
_JITTER = 1e-14  # on the diagonal of the information, which is all but singular where cells are all but empty


class LocalModel:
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

    def unwhiten(self, moves: Array) -> Array:
        return solve_triangular(self.L, moves, lower=True, trans="T")

    def length(self, move: Array) -> float:
        """In the Fisher metric."""
        return float(np.linalg.norm(move @ self.L))

    def rows(self, canonical: sparse.csr_array, mean: sparse.csr_array) -> Array:
        """Linear functions of theta and of the mean, as functions of the move."""
        step = self.step
        return np.vstack([canonical[:, step.moving].toarray() * self.sizes, mean[:, step.read] @ self.jacobian])

    def hold(self, rows: Array) -> None:
        """Take these rows to be held. Whitened and of unit length, the `independent` ones among them are R'V."""
        whitened = self.whiten(rows.T)
        self.lengths = np.linalg.norm(whitened, axis=0)
        self.lengths[self.lengths == 0] = np.inf
        Q, R, order = qr(whitened / self.lengths, pivoting=True)
        rank = int((np.abs(R.diagonal()) > _DEPENDENT).sum())
        self.independent, self.R, self.V, self.along = order[:rank], R[:rank, :rank], Q[:, :rank].T, Q[:, rank:]

    def multipliers(self, gradient: Array) -> Array:
        """Those of the rows that come nearest to balancing this whitened gradient."""
        y = np.zeros(len(self.lengths))
        y[self.independent] = -self._solve(self.V @ gradient)
        return y / self.lengths

    def mending(self, values: Array) -> Array:
        """The shortest whitened move that takes the rows from these values to zero."""
        return -self._solve((values / self.lengths)[self.independent], "T") @ self.V

    def _solve(self, b: Array, trans: str = "N") -> Array:
        return solve_triangular(self.R, b, trans=trans) if len(b) else b  # before 1.14, scipy refuses an empty system

    def curvatures(self, normal: Array | None) -> tuple[Array, Array]:
        """The model's eigenvalues along the rows that are held, and their whitened eigenvectors."""
        if normal is None:
            return np.ones(self.along.shape[1]), self.along
        moves = self.unwhiten(self.along) * self.sizes[:, None]
        hessian = self.at.matrix(self.step.moving, normal / self.at.orientation)
        values, vectors = np.linalg.eigh(moves.T @ hessian @ moves)
        return np.maximum(np.abs(values), _FLATTEST), self.along @ vectors

    def hessian(self, curvatures: Array, vectors: Array) -> Array:
        """The model's, which is not whitened."""
        vectors = self.L @ vectors
        return self.L @ self.L.T + (vectors * (curvatures - 1)) @ vectors.T

    def mean_after(self, move: Array) -> Array:
        mean = self.at.mean.copy()
        mean[self.step.read] += self.jacobian @ move
        return mean
