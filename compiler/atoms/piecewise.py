"""The largest of a few linear pieces: abs and pos of one element, and the max of several or of their sizes."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.atoms.base import Monotonicity, Sign, Sublinear, onto_simplex
from posdsl.compiler.forms.packing import Array


class Abs(Sublinear):
    explanation = "|u|"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.IN_SIZE
    pieces = (1, -1)
    vanishes = "=="

    def value(self, U: Array) -> Array:
        return np.abs(U[:, 0])

    def dual_point(self, Y: Array, t: Array) -> Array:
        return np.clip(Y, -t[:, None], t[:, None])

    def threshold(self, Y: Array) -> Array:
        return np.abs(Y[:, 0])


class Pos(Sublinear):
    explanation = "pos(u)"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.INCREASING
    pieces = (1, 0)
    vanishes = "<="

    def value(self, U: Array) -> Array:
        return np.maximum(U[:, 0], 0.0)

    def dual_point(self, Y: Array, t: Array) -> Array:
        return np.clip(Y, 0.0, t[:, None])

    def threshold(self, Y: Array) -> Array:
        return np.abs(Y[:, 0])


class Max(Sublinear):
    explanation = "max(u)"
    sign = Sign.OF_ARGUMENT
    monotonicity = Monotonicity.INCREASING
    pieces = (1,)
    vanishes = "<="

    def value(self, U: Array) -> Array:
        return U.max(axis=1)

    def dual_point(self, Y: Array, t: Array) -> Array:
        return onto_simplex(Y, t)

    def threshold(self, Y: Array) -> Array:
        return np.abs(Y).sum(axis=1)


class MaxAbs(Sublinear):
    explanation = "max(|u|)"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.IN_SIZE
    pieces = (1, -1)
    vanishes = "=="

    def value(self, U: Array) -> Array:
        return np.abs(U).max(axis=1)

    def dual_point(self, Y: Array, t: Array) -> Array:
        return np.sign(Y) * np.minimum(np.abs(Y), onto_simplex(np.abs(Y), t))

    def threshold(self, Y: Array) -> Array:
        return np.abs(Y).sum(axis=1)
