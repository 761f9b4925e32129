"""The table of proximal maps. An atom needs a row here and nothing more, whether it is penalised, bounded or nested.

The proximal map of t f takes a to the p that minimises t f(p) + |p - a|^2 / 2. Each method takes a row for each of
many arguments, and a weight t for each. A function of a matrix is a symmetric function of its spectrum, so its row
names that function and a frame from `frames`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from posdsl.backends.compiled import kernel
from posdsl.backends.proximal.frames import Eigenvalues, Elements, Frame, Jacobian, SingularValues
from posdsl.backends.proximal.roots import falling_root
from posdsl.compiler import atoms
from posdsl.compiler.forms.packing import Array

_MOST_POWER_STEPS = 50  # of Newton's method on a x + b x^m = c, which starts within a factor of 2 of the root


class Map(ABC):
    degree = 1  # the k in f(su) = s^k f(u). It is 0 where a change of units changes f by a constant at most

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

    def value(self, P: Array) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", P, P))

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        lengths = self.value(A)
        inverse = np.divide(1.0, lengths, out=np.zeros(len(t)), where=lengths > t)
        factor = np.broadcast_to(((lengths - t) * inverse)[:, None], A.shape)
        return A * factor, Jacobian(factor, A * (np.sqrt(t * inverse) * inverse)[:, None])


@dataclass(frozen=True)
class PowerNorm(Map):
    """The p-norm. The image has sizes r n, where r n + t n^(p - 1) = |a| and the length r gives n a norm of one."""

    p: float

    def value(self, P: Array) -> Array:
        return _norms(np.abs(P), self.p)

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        P, diagonal, vector = np.zeros((3, *A.shape))
        moves = _norms(np.abs(A), self.p / (self.p - 1)) > t
        sizes, weight, p = np.abs(A[moves]), t[moves, None], self.p
        n = slope = np.empty(0)

        def excess(r: Array) -> tuple[Array, Array, Array]:
            nonlocal n, slope
            if p > 2:
                n = _power_root(r[:, None], weight, p - 1, sizes)
            else:
                n = _power_root(weight, r[:, None], 1 / (p - 1), sizes) ** (1 / (p - 1))
            slope = 1 / (1 + weight * (p - 1) / r[:, None] * np.maximum(n, 1e-150) ** (p - 2))
            norm = np.maximum(_norms(n, p), 1e-300)
            return 1 - 1 / norm, ((n / norm[:, None]) ** p * slope).sum(axis=1) / (r * norm), np.ones(len(r))

        r = falling_root(excess, _norms(sizes, p), np.ones(len(sizes), dtype=bool))[:, None]
        bend = weight * (p - 1) / r / np.maximum((n**p * slope).sum(axis=1, keepdims=True), 1e-300)
        P[moves], diagonal[moves], vector[moves] = r * n, slope, np.sqrt(bend) * slope * n ** (p - 1)
        return np.sign(A) * P, Jacobian(diagonal, np.sign(A) * vector)


def _norms(sizes: Array, p: float) -> Array:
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

    def value(self, P: Array) -> Array:
        falling = np.sort(np.abs(P) if self.of_sizes else P, axis=1)[:, ::-1]
        return falling[:, : len(self.leading)] @ self.leading[: P.shape[1]]

    def prox(self, A: Array, t: Array) -> tuple[Array, Jacobian]:
        signs = np.where(A < 0, -1.0, 1.0) if self.of_sizes else np.ones(A.shape)
        order = np.argsort(-signs * A, axis=1) + A.shape[1] * np.arange(len(A))[:, None]
        excess = (signs * A).ravel()[order]
        excess[:, : len(self.leading)] -= t[:, None] * self.leading[: A.shape[1]]
        means, counts = _pool(excess)
        labels = np.empty(A.size, dtype=np.int64)
        labels[order.ravel()] = np.repeat(np.arange(len(counts)), counts)
        moves = means > 0 if self.of_sizes else np.ones(len(means), dtype=bool)
        labels = labels.reshape(A.shape)
        diagonal, vector = (moves & (counts == 1))[labels], ((moves & (counts > 1)) / np.sqrt(counts))[labels]
        return signs * (means * moves)[labels], Jacobian(diagonal, signs * vector, labels)


@kernel
def _pool(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The falling fit to each row, by pooling adjacent violators: the level and the length of each pool."""
    means, counts, top = np.empty(rows.size), np.empty(rows.size, np.int64), 0
    for row in rows:
        first = top
        for value in row:
            mean, count = value, 1
            while top > first and means[top - 1] <= mean:
                top -= 1
                mean = (mean * count + means[top] * counts[top]) / (count + counts[top])
                count += counts[top]
            means[top], counts[top] = mean, count
            top += 1
    return means[:top], counts[:top]


@dataclass(frozen=True)
class Row:
    """An atom is `map` of what `frame` sees in its argument. If it `adds` over elements, each has its own units."""

    map: Map
    frame: Frame = Elements()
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
