"""What the compiler and the certificate need to know of a convex function f.

Every method takes many arguments at once: U has a row for each, and a matrix is a row in row-major order.
Y has a row for each too, and t a weight t >= 0. The dual side speaks of t f, since that is what a Lagrangian holds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from posdsl.compiler.forms.packing import Array


class Sign(Enum):
    NONNEGATIVE = auto()
    OF_ARGUMENT = auto()  # not negative where no element of the argument is
    UNKNOWN = auto()


class Monotonicity(Enum):
    INCREASING = auto()  # in each element
    IN_SIZE = auto()  # it reads only the absolute values, and increases with each
    NONE = auto()


class Curvature(Enum):
    """Every atom is convex; a concave function is the negative of one. The value is the k in f(su) = s^k f(u)."""

    CONE = 0  # zero on a cone, and infinite outside it
    SUBLINEAR = 1
    QUADRATIC = 2


@dataclass(frozen=True)
class Atom(ABC):
    """Atoms that are equal, and whose arguments are of one length, are handled as one block."""

    @property
    @abstractmethod
    def explanation(self) -> str:
        """Its name in `explain`, with u for the argument."""

    @property
    @abstractmethod
    def sign(self) -> Sign: ...

    @property
    @abstractmethod
    def curvature(self) -> Curvature: ...

    @property
    @abstractmethod
    def monotonicity(self) -> Monotonicity: ...

    @property
    @abstractmethod
    def pieces(self) -> tuple[int, ...]:
        """The slopes s, if f(u) is the largest of all s u[i]; otherwise none. A bound on f is then one on each."""

    @property
    @abstractmethod
    def vanishes(self) -> str | None:
        """Where f is known not to be negative: `==` or `<=`, if f(u) = 0 just where u stands so to zero."""

    @abstractmethod
    def value(self, U: Array) -> Array:
        """f, as it would be if U were in its domain."""

    @abstractmethod
    def violation(self, U: Array) -> Array:
        """How far U is from the domain."""

    @abstractmethod
    def normal(self, U: Array, reach: float) -> Array:
        """The gradient of f, or for a cone of the violation, averaged over the pieces within reach of the largest."""

    @abstractmethod
    def recession(self, U: Array, slack: float) -> Array:
        """The limit of f(sU) / s. U is of order one, and may be off by `slack`."""

    @abstractmethod
    def units(self, sizes: Array) -> Array:
        """What to divide elements of these sizes by, so that f changes only by the largest divisor to its degree."""

    @abstractmethod
    def dual_point(self, Y: Array, t: Array) -> Array:
        """A point near Y at which the conjugate of t f is finite, and Y itself if it is one."""

    @abstractmethod
    def conjugate(self, Y: Array, t: Array) -> Array:
        """The supremum of y'u - t f(u), for a Y from `dual_point`."""

    @abstractmethod
    def subgradient_error(self, U: Array, Y: Array, t: Array) -> Array:
        """Zero just where Y is a subgradient of t f at U, and continuous. All three are of order one."""

    @abstractmethod
    def threshold(self, Y: Array) -> Array:
        """About the weight t at which t f holds its argument near zero against a gradient Y."""


class Sublinear(Atom):
    """A finite f(u) = max y'u over a compact convex set C. The conjugate of t f is zero on tC, and infinite outside.

    `dual_point` must be the projection onto tC, since y is a subgradient at u just where y + u projects to y.
    """

    curvature = Curvature.SUBLINEAR

    def violation(self, U: Array) -> Array:
        return np.zeros(len(U))

    def normal(self, U: Array, reach: float) -> Array:
        return self.dual_point(U / reach, np.ones(len(U)))

    def recession(self, U: Array, slack: float) -> Array:
        return self.value(U)

    def units(self, sizes: Array) -> Array:
        return common_unit(sizes)

    def conjugate(self, Y: Array, t: Array) -> Array:
        return np.zeros(len(Y))

    def subgradient_error(self, U: Array, Y: Array, t: Array) -> Array:
        return np.abs(Y - self.dual_point(Y + U, t)).max(axis=1)


def common_unit(sizes: Array) -> Array:
    return np.broadcast_to(sizes.max(axis=1, keepdims=True), sizes.shape)


def onto_simplex(Y: Array, t: Array) -> Array:
    """The nearest non-negative rows that add up to t."""
    Y = Y - Y.max(axis=1, keepdims=True)  # which changes nothing, and keeps a small t from being lost to rounding
    falling = -np.sort(-Y, axis=1)
    levels = (falling.cumsum(axis=1) - t[:, None]) / np.arange(1, Y.shape[1] + 1)
    return np.maximum(Y - levels.max(axis=1, keepdims=True), 0.0)
