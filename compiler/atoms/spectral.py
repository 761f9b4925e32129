"""Functions of a matrix's eigenvalues or singular values, and the cone of semidefinite matrices.

Each is a symmetric function of the spectrum, so its projections act on the spectrum and keep the vectors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from posdsl.compiler.atoms.base import Atom, Curvature, Monotonicity, Sign, Sublinear, onto_simplex
from posdsl.compiler.forms.packing import Array

_ROUNDING = 4 * float(np.finfo(float).eps)


def _symmetric(U: Array) -> Array:
    order = math.isqrt(U.shape[1])
    matrices = U.reshape(-1, order, order)
    return (matrices + matrices.transpose(0, 2, 1)) / 2


def _are_semidefinite(matrices: Array) -> bool:
    """To rounding, as the result of a projection is. It takes a tenth of the time of one."""
    shifts = _ROUNDING * np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices + shifts * np.eye(matrices.shape[1]))).all())
    except np.linalg.LinAlgError:
        return False


def _product(left: Array, values: Array, right: Array) -> Array:
    return ((left * values[:, None, :]) @ right).reshape(len(values), -1)


class LambdaMax(Sublinear):
    """Of a symmetric matrix. Its subgradients are the semidefinite matrices of trace one."""

    explanation = "lambda_max(u)"
    sign = Sign.UNKNOWN
    monotonicity = Monotonicity.NONE
    pieces = ()
    vanishes = None

    def value(self, U: Array) -> Array:
        return np.linalg.eigvalsh(_symmetric(U))[:, -1]

    def dual_point(self, Y: Array, t: Array) -> Array:
        values, vectors = np.linalg.eigh(_symmetric(Y))
        return _product(vectors, onto_simplex(values, t), vectors.transpose(0, 2, 1))

    def threshold(self, Y: Array) -> Array:
        return np.abs(np.linalg.eigvalsh(_symmetric(Y))).sum(axis=1)


@dataclass(frozen=True)
class _OfSingularValues(Sublinear):
    shape: tuple[int, int]

    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.NONE
    pieces = ()
    vanishes = "=="

    def singular_values(self, U: Array) -> Array:
        return np.linalg.svd(U.reshape(-1, *self.shape), compute_uv=False)

    def decomposed(self, Y: Array) -> tuple[Array, Array, Array]:
        return np.linalg.svd(Y.reshape(-1, *self.shape), full_matrices=False)


class Nuclear(_OfSingularValues):
    explanation = "nuclear(u)"

    def value(self, U: Array) -> Array:
        return self.singular_values(U).sum(axis=1)

    def dual_point(self, Y: Array, t: Array) -> Array:
        left, values, right = self.decomposed(Y)
        return _product(left, np.minimum(values, t[:, None]), right)

    def threshold(self, Y: Array) -> Array:
        return self.singular_values(Y)[:, 0]


class Spectral(_OfSingularValues):
    explanation = "spectral(u)"

    def value(self, U: Array) -> Array:
        return self.singular_values(U)[:, 0]

    def dual_point(self, Y: Array, t: Array) -> Array:
        left, values, right = self.decomposed(Y)
        return _product(left, np.minimum(values, onto_simplex(values, t)), right)

    def threshold(self, Y: Array) -> Array:
        return self.singular_values(Y).sum(axis=1)


class Semidefinite(Atom):
    """Zero where a symmetric matrix is positive semidefinite, and infinite elsewhere. `psd(X)` bounds it by 1.

    Its subgradients are negative semidefinite, whatever the weight. Each variable may have a unit of its own.
    """

    explanation = "psd(u)"
    sign = Sign.NONNEGATIVE
    curvature = Curvature.CONE
    monotonicity = Monotonicity.NONE
    pieces = ()
    vanishes = None

    def value(self, U: Array) -> Array:
        return np.zeros(len(U))

    def violation(self, U: Array) -> Array:
        return np.maximum(-np.linalg.eigvalsh(_symmetric(U))[:, 0], 0.0)

    def normal(self, U: Array, reach: float) -> Array:
        return -LambdaMax().normal(-U, reach)

    def recession(self, U: Array, slack: float) -> Array:
        return np.where(self.violation(U) > slack, np.inf, 0.0)

    def units(self, sizes: Array) -> Array:
        roots = np.sqrt(sizes[:, :: math.isqrt(sizes.shape[1]) + 1])
        return (roots[:, :, None] * roots[:, None, :]).reshape(sizes.shape)

    def dual_point(self, Y: Array, t: Array) -> Array:
        if _are_semidefinite(-(matrices := _symmetric(Y))):
            return matrices.reshape(Y.shape)
        values, vectors = np.linalg.eigh(matrices)
        return _product(vectors, np.minimum(values, 0.0), vectors.transpose(0, 2, 1))

    def conjugate(self, Y: Array, t: Array) -> Array:
        return np.zeros(len(Y))

    def subgradient_error(self, U: Array, Y: Array, t: Array) -> Array:
        return np.abs(Y - self.dual_point(Y + U, t)).max(axis=1)

    def threshold(self, Y: Array) -> Array:
        return np.zeros(len(Y))
