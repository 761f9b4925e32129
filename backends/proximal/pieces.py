"""The simple functions that a program adds up, each of its own rows, and each with its proximal map.

A piece is made in the units of the spec. `scaled(root)` is the same function of the rows times `root`, so that its
plain proximal map is the piece's own in the metric root^2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from posdsl.backends.proximal.frames import Jacobian, Turning, View, rows_by_label
from posdsl.backends.proximal.maps import Row
from posdsl.backends.proximal.roots import falling_root
from posdsl.compiler.forms.packing import Array

_ALIKE = 4.0  # the elements of an atom share one unit, which makes its map cheaper, within this factor in size


@dataclass(frozen=True, eq=False)
class Stiffness:
    """The identity less the derivative of a proximal map, which is the Hessian of the piece's Moreau envelope:

    diag(diagonal) + rows' diag(signs) rows - turning, where `turning` acts on the leading rows, in this `shape`.
    """

    diagonal: Array
    rows: sparse.csr_array
    signs: Array
    turning: Turning | None = None
    shape: tuple[int, int] = (0, 0)

    def firmness(self, uses: Array) -> Array:
        """For each row, from -1 where the map leaves its use alone to 1 where it holds all of it still."""
        if self.turning:
            return np.full(len(uses), -1.0 if self.turning.mean == 1 and not len(self.signs) else 0.0)
        own, is_bound = self.diagonal, np.zeros(len(uses), dtype=bool)
        if len(self.signs):
            own = own + self.rows.power(2).T @ self.signs
            is_bound[self.rows[self.signs > 0].indices] = True
        mean = (np.bincount(uses, own) / np.bincount(uses))[uses]
        return np.maximum(2 * mean - 1, np.where(is_bound, 0.0, -1.0))

    def turned(self, changes: Array) -> Array:
        """The part `turning`, on the leading rows, for changes along a first axis."""
        assert self.turning is not None
        leading = changes[:, : self.shape[0] * self.shape[1]]
        return self.turning.apply(leading.reshape(len(changes), *self.shape)).reshape(leading.shape)

    def derivative(self, change: Array, precision: type = np.float64) -> Array:
        """The change in the proximal map."""
        if self.turning is None:
            moved = (1 - self.diagonal) * change
        else:
            moved = self.turned(change.astype(precision, copy=False)[None])[0]
            if len(moved) < len(change):
                moved = np.concatenate([moved, change[len(moved) :]])
        return moved - self.rows.T @ (self.signs * (self.rows @ change)) if len(self.signs) else moved


@dataclass(frozen=True, eq=False)
class Image:
    """A proximal point. Its stiffness is computed on request.

    `prices` are the multipliers of its limits, and `spectrum` is the point as the frame sees it.
    """

    point: Array
    stiffness: Callable[[], Stiffness]
    prices: Array = field(default_factory=lambda: np.empty(0))
    spectrum: Array = field(default_factory=lambda: np.empty(0))


class Piece(ABC):
    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def is_costly(self) -> bool:
        """Whether the map takes a decomposition."""
        return False

    @abstractmethod
    def scaled(self, root: Array) -> Piece: ...

    @abstractmethod
    def prox(self, point: Array) -> Image: ...

    @abstractmethod
    def held(self, image: Array) -> Array:
        """Which rows of a proximal point are at a kink or a bound."""

    def roots(self, sizes: Array) -> Array:
        """A `root` that this piece can take, and that brings rows of these sizes near one. Zero is a size not known."""
        return 1 / np.where(sizes > 0, sizes, 1.0)

    @property
    def uses(self) -> Array:
        """A label for each row, from 0 up. The roots of those that share one can only change by a common factor."""
        return np.arange(self.size)


@dataclass(frozen=True, eq=False)
class Box(Piece):
    """Each row pays max(lower u, upper u), and lies between its floor and its ceiling."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array

    @property
    def size(self) -> int:
        return len(self.lower)

    @classmethod
    def empty(cls, size: int) -> Box:
        """One that is zero everywhere."""
        return cls(np.zeros(size), np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf))

    def take(self, rows: Array) -> Box:
        return Box(self.lower[rows], self.upper[rows], self.floor[rows], self.ceiling[rows])

    def scaled(self, root: Array) -> Box:
        return Box(self.lower / root, self.upper / root, self.floor * root, self.ceiling * root)

    def nearest(self, point: Array) -> Array:
        image = np.maximum(point, self.lower)
        np.subtract(point, np.minimum(image, self.upper, out=image), out=image)
        return np.minimum(np.maximum(image, self.floor, out=image), self.ceiling, out=image)

    def held(self, image: Array) -> Array:
        return (image <= self.floor) | (image >= self.ceiling) | ((image == 0) & (self.lower < self.upper))

    def prox(self, point: Array) -> Image:
        image = self.nearest(point)
        return Image(
            image,
            lambda: Stiffness(self.held(image) * 1.0, sparse.csr_array((0, self.size)), np.empty(0)),
        )


@dataclass(frozen=True, eq=False)
class Uses(Piece):
    """The sum of cost f(u) over the uses of one atom f, each of which reads the next `width` rows."""

    row: Row
    width: int
    costs: Array

    @property
    def span(self) -> int:
        """The number of rows that are arguments."""
        return len(self.costs) * self.width

    @property
    def size(self) -> int:
        return self.span

    @property
    def is_costly(self) -> bool:
        return self.row.frame.is_costly

    @property
    def uses(self) -> Array:
        return np.concatenate([np.arange(self.span) // self.width, len(self.costs) + np.arange(self.size - self.span)])

    def roots(self, sizes: Array) -> Array:
        frame, lengths = self.row.frame, np.sqrt(self.row.frame.multiplicity(self.width))
        units = frame.units(sizes[: self.span].reshape(-1, self.width) * lengths, self.row.map.degree)
        if not frame.is_costly and self.row.map.in_units(units):  # by powers of two, so that ties stay exact
            ratios = sizes[: self.span].reshape(units.shape) / units
            if ((ratios > 0) & (ratios < 1 / _ALIKE)).any():
                units = units * 2.0 ** np.round(np.log2(np.where(ratios > 0, ratios, 1.0)))
        return np.concatenate([(lengths / units).ravel(), super().roots(sizes[self.span :])])

    def _rescaled(self, root: Array) -> tuple[Row, Array]:
        """The row of the scaled arguments, and the factor on the weight of each use."""
        row, roots = self.row, root[: self.span].reshape(-1, self.width)
        if not row.frame.is_costly and (roots != roots[:, :1]).any():
            row = replace(row, map=row.map.in_units(roots[:, :1] / roots) or row.map)
        return row, roots[:, 0] ** -float(row.map.degree)

    def scaled(self, root: Array) -> Uses:
        row, shrinkage = self._rescaled(root)
        return Uses(row, self.width, self.costs * shrinkage)

    def held(self, image: Array) -> Array:
        return image == 0

    def prox(self, point: Array) -> Image:
        view = self.row.frame.view(point.reshape(-1, self.width))
        P, jacobian = self.row.map.prox(view.values, self.costs)
        return Image(view.lift(P).ravel(), lambda: self._bare(view, P, jacobian), spectrum=P)

    def _bare(self, view: View, P: Array, jacobian: Jacobian) -> Stiffness:
        """At fixed weights."""
        diagonal, shape = np.zeros(self.size), (len(self.costs), self.width)
        if turning := view.turning(P, jacobian):
            diagonal[: self.span] = 1.0
            return Stiffness(diagonal, sparse.csr_array((0, self.size)), np.empty(0), turning, shape)
        diagonal[: self.span] = 1.0 - jacobian.diagonal.ravel()
        B = jacobian.factor
        rows = sparse.csr_array((B.data, B.indices, B.indptr), shape=(B.shape[0], self.size))
        return Stiffness(diagonal, rows, np.full(B.shape[0], -1.0))


@dataclass(frozen=True, eq=False)
class Limited(Uses):
    """The same, where for each label the sum of weight f(u) over its uses is at most a limit.

    The limits are constants, or else one more row each. With a price for each limit, the map is that of the weights
    cost + price weight, and a limit that is a row rises by its price. So one equation for each price gives the
    projection onto a ball or an epigraph of any atom.
    """

    weights: Array
    labels: Array
    limits: Array | None
    last_prices: Array  # written over, as a guess for the next call
    factors: Array | float = 1.0  # by which each limit has been scaled

    @property
    def size(self) -> int:
        return self.span + (len(self.last_prices) if self.limits is None else 0)

    def scaled(self, root: Array) -> Limited:
        row, shrinkage = self._rescaled(root)
        weights = self.weights * shrinkage
        factors = root[self.span :] if self.limits is None else 1 / self._total(weights)
        limits = None if self.limits is None else self.limits * factors
        weights *= factors[self.labels]
        guess = np.ones(len(factors))
        return Limited(row, self.width, self.costs * shrinkage, weights, self.labels, limits, guess, factors)

    def _total(self, values: Array) -> Array:
        return np.bincount(self.labels, values, len(self.last_prices))

    def prox(self, point: Array) -> Image:
        view, f = self.row.frame.view(point[: self.span].reshape(-1, self.width)), self.row.map
        A, (limits, give) = view.values, (point[self.span :], 1.0) if self.limits is None else (self.limits, 0.0)
        P, jacobian = A, Jacobian(np.ones(A.shape))
        drift = rates = np.empty(0)

        def at(prices: Array) -> Array:
            nonlocal P, jacobian
            t = self.costs + prices[self.labels] * self.weights
            if t.any():
                P, jacobian = f.prox(A, np.maximum(t, 1e-100))
            return t

        def excess(prices: Array) -> tuple[Array, Array, Array]:
            nonlocal drift, rates
            t = at(prices)
            gradient = (A - P) * (self.weights / np.where(t > 0, t, np.inf))[:, None]
            drift, values = jacobian(gradient), self.weights * f.value(P)
            rates = self._total(np.einsum("ij,ij->i", gradient, drift)) + give
            return self._total(values) - limits - give * prices, rates, self._total(np.abs(values)) + np.abs(limits)

        at(prices := np.zeros(len(limits)))
        if (binds := self._total(self.weights * f.value(P)) > limits).any():
            prices = falling_root(excess, self.last_prices * binds, binds)
            self.last_prices[binds] = np.clip(prices[binds], 1e-12, 1e12)

        def stiffness() -> Stiffness:
            bare = self._bare(view, P, jacobian)
            if not binds.any():
                return bare
            scale = binds / np.sqrt(np.where(rates > 0, rates, np.inf))
            normals, labels = view.lift(drift * scale[self.labels, None]).ravel(), np.repeat(self.labels, self.width)
            if give:
                normals, labels = np.concatenate([normals, -scale]), np.concatenate([labels, np.arange(len(scale))])
            rows = rows_by_label(normals, labels)
            signs = np.concatenate([bare.signs, np.ones(rows.shape[0])])
            return replace(bare, rows=sparse.vstack([bare.rows, rows], format="csr"), signs=signs)

        image = np.concatenate([view.lift(P).ravel(), limits + prices]) if give else view.lift(P).ravel()
        return Image(image, stiffness, prices * self.factors, P)
