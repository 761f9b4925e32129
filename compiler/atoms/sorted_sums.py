"""Falling weights times the falling elements, added: `sum_largest`, and the norm of SLOPE.

The subgradients of such a sum are the convex hull of all orders of the weights. The projection onto that hull is an
isotonic regression (Bogdan, van den Berg, Sabatti, Su and Candès 2015, on the proximal map of the sorted L1 norm).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from posdsl.compiler.atoms.base import Monotonicity, Sign, Sublinear
from posdsl.compiler.forms.packing import Array


def _falling(U: Array) -> Array:
    return -np.sort(-U, axis=1)


def _onto_hull(Y: Array, weights: Array, least: float) -> Array:
    """Take from each row, in falling order, the falling fit to its excess over the weights, held above `least`."""
    from scipy.optimize import isotonic_regression

    projected = np.empty(Y.shape)
    for y, own, row in zip(Y, weights, projected, strict=True):
        order = np.argsort(-y, kind="stable")
        row[order] = y[order] - np.maximum(isotonic_regression(y[order] - own, increasing=False).x, least)
    return projected


@dataclass(frozen=True)
class SumLargest(Sublinear):
    k: int

    sign = Sign.OF_ARGUMENT
    monotonicity = Monotonicity.INCREASING
    pieces = ()
    vanishes = "<="

    @property
    def explanation(self) -> str:
        return f"sum_largest(u, {self.k})"

    def value(self, U: Array) -> Array:
        return _falling(U)[:, : self.k].sum(axis=1)

    def dual_point(self, Y: Array, t: Array) -> Array:
        return _onto_hull(Y, t[:, None] * (np.arange(Y.shape[1]) < self.k), -np.inf)

    def threshold(self, Y: Array) -> Array:
        return np.maximum(np.abs(Y).max(axis=1), np.abs(Y).sum(axis=1) / self.k)


@dataclass(frozen=True)
class Slope(Sublinear):
    """There is a weight for each element. They fall, none is negative, and the first is positive."""

    weights: tuple[float, ...]

    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.IN_SIZE
    pieces = ()
    vanishes = "=="

    @property
    def explanation(self) -> str:
        return f"sum_largest(|u|, {self.weights.count(1)})" if set(self.weights) == {0, 1} else "slope(u)"

    @cached_property
    def array(self) -> Array:
        return np.array(self.weights)

    def value(self, U: Array) -> Array:
        return _falling(np.abs(U)) @ self.array

    def dual_point(self, Y: Array, t: Array) -> Array:
        return np.sign(Y) * _onto_hull(np.abs(Y), t[:, None] * self.array, 0.0)

    def threshold(self, Y: Array) -> Array:
        return (_falling(np.abs(Y)).cumsum(axis=1) / self.array.cumsum()).max(axis=1)
