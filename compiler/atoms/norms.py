"""The p-norm of a vector, and its sum of squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posdsl.compiler.atoms.base import Atom, Curvature, Monotonicity, Sign, Sublinear, common_unit
from posdsl.compiler.forms.packing import Array


def _lengths(U: Array, p: float) -> Array:
    """The p-norm of each row, without overflow."""
    top = np.abs(U).max(axis=1)
    return top * np.linalg.norm(U / np.where(top > 0, top, 1.0)[:, None], p, axis=1)


@dataclass(frozen=True)
class Norm(Sublinear):
    """For 1 < p < inf. The other two are written with abs."""

    p: float = 2.0

    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.IN_SIZE
    pieces = ()
    vanishes = "=="

    @property
    def explanation(self) -> str:
        return "norm(u)" if self.p == 2 else f"norm(u, {self.p:g})"

    def value(self, U: Array) -> Array:
        return _lengths(U, self.p)

    def normal(self, U: Array, reach: float) -> Array:
        return np.sign(U) * (np.abs(U) / np.maximum(self.value(U), reach)[:, None]) ** (self.p - 1)

    def threshold(self, Y: Array) -> Array:
        """The dual norm."""
        return _lengths(Y, self.p / (self.p - 1))

    def dual_point(self, Y: Array, t: Array) -> Array:
        """Y shortened, which is the projection only where p = 2."""
        lengths = self.threshold(Y)
        return Y * np.divide(t, lengths, out=np.ones(len(t)), where=lengths > t)[:, None]

    def subgradient_error(self, U: Array, Y: Array, t: Array) -> Array:
        """Where p is not 2, U and Y must be aligned. The map between them is Lipschitz in one direction only."""
        if self.p == 2:
            return super().subgradient_error(U, Y, t)
        lengths = self.value(U)
        if self.p > 2:
            direction = U / np.where(lengths > 0, lengths, 1.0)[:, None]
            error = np.abs(Y - t[:, None] * np.sign(U) * np.abs(direction) ** (self.p - 1)).max(axis=1)
        else:
            direction = np.minimum(np.abs(Y) / np.where(t > 0, t, 1.0)[:, None], 2.0)
            aligned = np.sign(Y) * direction ** min(1 / (self.p - 1), 500)  # the cap keeps the power finite
            error = np.minimum(np.abs(U - lengths[:, None] * aligned).max(axis=1), t)
        return np.maximum(np.minimum(lengths, error), self.threshold(Y) - t)


class SumSquares(Atom):
    explanation = "sum_squares(u)"
    sign = Sign.NONNEGATIVE
    curvature = Curvature.QUADRATIC
    monotonicity = Monotonicity.IN_SIZE
    pieces = ()
    vanishes = "=="

    def value(self, U: Array) -> Array:
        return np.einsum("ij,ij->i", U, U)

    def violation(self, U: Array) -> Array:
        return np.zeros(len(U))

    def normal(self, U: Array, reach: float) -> Array:
        return 2 * U

    def recession(self, U: Array, slack: float) -> Array:
        return np.where(self.value(U) > slack**2, np.inf, 0.0)

    def units(self, sizes: Array) -> Array:
        return common_unit(sizes)

    def dual_point(self, Y: Array, t: Array) -> Array:
        return Y * (t > 0)[:, None]

    def conjugate(self, Y: Array, t: Array) -> Array:
        return np.divide(self.value(Y), 4 * t, out=np.zeros(len(t)), where=t > 0)

    def subgradient_error(self, U: Array, Y: Array, t: Array) -> Array:
        return np.abs(Y - 2 * t[:, None] * U).max(axis=1)

    def threshold(self, Y: Array) -> Array:
        return self.value(Y)
