"""The table of proximal maps. An atom needs a row here and nothing more, whether it is penalised, bounded or nested.

The proximal map of t f takes a to the p that minimises t f(p) + |p - a|^2 / 2. Each method takes a row for each of
many arguments, and a weight t for each. A function of a matrix is a symmetric function of its spectrum, so its row
names that function and a frame from `frames`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from posdsl.backends.proximal.frames import Eigenvalues, Elements, Frame, Jacobian, SingularValues
from posdsl.backends.proximal.pooling import divide, pool
from posdsl.backends.proximal.roots import falling_root
from posdsl.compiler import atoms
from posdsl.compiler.forms.packing import Array

_MOST_POWER_STEPS = 50  # of Newton's method on a x + b x^m = c, which starts within a factor of 2 of the root


class Map(ABC):
    degree = 1  # the k in f(su) = s^k f(u). It is 0 where a change of units changes f by a constant at most
    keeps_signs = False  # whether the map, in any units, only moves each element towards zero

    def in_units(self, units: Array) -> Map | None:
        """The map of f(units u), if it is known. With it, elements of very unequal sizes converge alike."""
        return None

    @abstractmethod
    def value(self, P: Array) -> Array: ...

    @abstractmethod
    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        """Zeros and ties are exact. At a kink, the Jacobian is that of either side."""


@dataclass(frozen=True)
class Hinges(Map):
    """The sum of max(u, below u)."""

    below: float

    def value(self, P: Array) -> Array:
        return np.maximum(P, self.below * P).sum(axis=1)

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        P = A - np.minimum(np.maximum(A, self.below * t[:, None]), t[:, None])
        return P, Jacobian(P != 0)


class Squares(Map):
    degree = 2

    def value(self, P: Array) -> Array:
        return np.einsum("ij,ij->i", P, P)

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        factor = np.broadcast_to(1 / (1 + 2 * t[:, None]), A.shape)
        return A * factor, Jacobian(factor)


class NonNegative(Map):
    degree = 0

    def value(self, P: Array) -> Array:
        return np.zeros(len(P))

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        return np.maximum(A, 0.0), Jacobian(A > 0)


class Logarithms(Map):
    """The sum of -log u. Of the eigenvalues, it is -log det."""

    degree = 0

    def value(self, P: Array) -> Array:
        return -np.log(P).sum(axis=1)

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        root = np.sqrt(A**2 + 4 * t[:, None])
        P = np.where(A > 0, (A + root) / 2, 2 * t[:, None] / (root + np.abs(A)))
        return P, Jacobian(P / root)


class Length(Map):
    """The 2-norm."""

    keeps_signs = True

    def in_units(self, units: Array) -> Map:
        return PowerNorm(2.0, units)

    def value(self, P: Array) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", P, P))

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        lengths = self.value(A)
        inverse = np.divide(1.0, lengths, out=np.zeros(len(t)), where=lengths > t)
        factor = np.broadcast_to(((lengths - t) * inverse)[:, None], A.shape)
        return A * factor, Jacobian(factor, A * (np.sqrt(t * inverse) * inverse)[:, None])


@dataclass(frozen=True, eq=False)
class PowerNorm(Map):
    """The p-norm of m u, for units m.

    The image has sizes r n / m, where r n + t m^2 n^(p - 1) = m |a|, and the length r gives n a norm of one.
    """

    p: float
    units: Array | float = 1.0

    keeps_signs = True

    def in_units(self, units: Array) -> Map:
        return PowerNorm(self.p, units)

    def value(self, P: Array) -> Array:
        return _norms(np.abs(P) * self.units, self.p)

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        P, diagonal, vector = np.zeros((3, *A.shape))
        moves = _norms(np.abs(A) / self.units, self.p / (self.p - 1)) > t
        m, p = np.broadcast_to(self.units, A.shape)[moves], self.p
        sizes, weights = m * np.abs(A[moves]), t[moves, None] * m**2
        n = slope = np.empty(0)

        def excess(r: Array) -> tuple[Array, Array, Array]:
            nonlocal n, slope
            if p == 2:
                n = sizes / (r[:, None] + weights)
            elif p > 2:
                n = _power_root(r[:, None], weights, p - 1, sizes)
            else:
                n = _power_root(weights, r[:, None], 1 / (p - 1), sizes) ** (1 / (p - 1))
            slope = 1 / (1 + weights * (p - 1) / r[:, None] * np.maximum(n, 1e-150) ** (p - 2))
            norm = np.maximum(_norms(n, p), 1e-300)
            return 1 - 1 / norm, _sums((n / norm[:, None]) ** p * slope) / (r * norm), np.ones(len(r))

        r = falling_root(excess, _norms(sizes, p), np.ones(len(sizes), dtype=bool))
        bend = np.sqrt(t[moves] * (p - 1) / r / np.maximum(_sums(n**p * slope), 1e-300))[:, None]
        P[moves], diagonal[moves], vector[moves] = r[:, None] * n / m, slope, bend * slope * m * n ** (p - 1)
        return np.copysign(P, A), Jacobian(diagonal, np.copysign(vector, A))


def _sums(rows: Array) -> Array:
    return rows @ np.ones(rows.shape[1])  # far quicker than `sum` along short rows


def _norms(sizes: Array, p: float) -> Array:
    if p == 2:
        return np.sqrt(_sums(sizes**2))
    top = sizes.max(axis=1)
    return top * ((sizes / np.where(top > 0, top, 1.0)[:, None]) ** p).sum(axis=1) ** (1 / p)


def _power_root(a: Array, b: Array, m: float, c: Array) -> Array:
    """The x >= 0 with a x + b x^m = c, for m > 1. From above, Newton's method falls to it."""
    x = np.minimum(c / a, (c / b) ** (1 / m))
    for _ in range(_MOST_POWER_STEPS):
        power = b * x ** (m - 1)
        step = ((a + power) * x - c) / (a + m * power)
        x = x - step
        if (step <= 1e-9 * x).all():  # the next step would be the square of that
            break
    return x


@dataclass(frozen=True, eq=False)
class Sorted(Map):
    """Falling weights times the falling elements, or their falling sizes, added. Missing weights are zero.

    The map is an isotonic regression (Bogdan, van den Berg, Sabatti, Su and Candès 2015).
    """

    leading: Array
    of_sizes: bool = False
    units: Array | None = None

    def in_units(self, units: Array) -> Map:
        return Sorted(self.leading, self.of_sizes, units)

    def value(self, P: Array) -> Array:
        P = P if self.units is None else P * self.units
        if len(self.leading) == 1:
            return self.leading[0] * (np.abs(P) if self.of_sizes else P).max(axis=1)
        falling = np.sort(np.abs(P) if self.of_sizes else P, axis=1)[:, ::-1]
        return falling[:, : len(self.leading)] @ self.leading[: P.shape[1]]

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        signs, weights = np.where(A < 0, -1.0, 1.0) if self.of_sizes else np.ones(A.shape), np.zeros(A.shape[1])
        weights[: len(self.leading)] = self.leading[: len(weights)]
        units, labels = 1.0 if self.units is None else self.units, np.empty(A.shape, dtype=np.int64)
        values = signs * A * units
        order = np.argsort(-values, axis=1)
        if self.units is None:
            levels, masses = pool(values, order, t, weights, labels)
        else:
            levels, masses = divide(values, self.units**-2, order, t, weights, self.of_sizes, labels)
        moves = levels > 0 if self.of_sizes else np.ones(len(levels), dtype=bool)
        is_alone = np.bincount(labels.ravel()) == 1
        diagonal, vector = (moves & is_alone)[labels], ((moves & ~is_alone) / np.sqrt(masses))[labels]
        signs /= units
        return signs * (levels * moves)[labels], Jacobian(diagonal, signs * vector, labels)


@dataclass(frozen=True)
class Row:
    """An atom is `map` of what `frame` sees in its argument. If it `adds` over elements, each has its own units."""

    map: Map
    frame: Frame = field(default_factory=Elements)
    adds: bool = False

    @property
    def is_structured(self) -> bool:
        """Whether a proximal point has more structure than its zeros."""
        return self.frame.is_costly or isinstance(self.map, Sorted)


_LARGEST = np.ones(1)

TABLE: dict[type[atoms.Atom], Callable[[Any], Row]] = {
    atoms.Abs: lambda atom: Row(Hinges(-1.0)),
    atoms.Pos: lambda atom: Row(Hinges(0.0)),
    atoms.Max: lambda atom: Row(Sorted(_LARGEST)),
    atoms.MaxAbs: lambda atom: Row(Sorted(_LARGEST, of_sizes=True)),
    atoms.SumSquares: lambda atom: Row(Squares(), adds=True),
    atoms.Norm: lambda atom: Row(Length() if atom.p == 2 else PowerNorm(atom.p)),
    atoms.SumLargest: lambda atom: Row(Sorted(np.ones(atom.k))),
    atoms.Slope: lambda atom: Row(Sorted(atom.array, of_sizes=True)),
    atoms.LambdaMax: lambda atom: Row(Sorted(_LARGEST), Eigenvalues()),
    atoms.Semidefinite: lambda atom: Row(NonNegative(), Eigenvalues()),
    atoms.Nuclear: lambda atom: Row(Hinges(-1.0), SingularValues(atom.shape)),
    atoms.Spectral: lambda atom: Row(Sorted(_LARGEST, of_sizes=True), SingularValues(atom.shape)),
}
LOG_DET = Row(Logarithms(), Eigenvalues())
