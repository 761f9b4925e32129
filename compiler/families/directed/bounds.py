"""The smooth part of a directed model's duality gap.

Each child's regression is divided by its residual variance. With e the gradient plus the slope of a plane below the
terms, it then lies e' inv(S_PP) e times a quarter of that variance above its minimum, where P are the parents.
Where S_PP is singular that is finite only for some e. The plane is then made to fit: its slope must be minus the
gradient at another point, shrunk if need be, as in the usual dual of the lasso.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack as triangular

from posdsl.compiler import graphs, lapack
from posdsl.compiler.certificate.duality import Minorant, minorant, minorant_with
from posdsl.compiler.certificate.rounding import EPSILON, ROUNDING
from posdsl.compiler.families.directed.existence import LEAST_EIGENVALUE, is_well_conditioned
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.families.directed.weighting import Weighted
from posdsl.compiler.families.gaussian.existence import SINGULAR
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step

_PRECISE = 1e-10  # a bound below this is not worth an inverse to sharpen
_CLOSE_ENOUGH = 1e-6  # and one below this not a factorisation for each child
_POLISHES = 3
_RETREATS = 10.0 ** np.arange(-13, 1)


@dataclass(frozen=True, eq=False)
class Dual:
    """A plane, with the root of each child's smooth gap. `inflation` bounds the diagonal of the inverse correlations
    of each child's parents, and is None where some have no inverse."""

    plane: Minorant
    roots: Array
    inflation: Array | None


def _inverse_factor(R: Array) -> Array | None:
    """The lower triangular T with T'T = inv(R), unless R is singular to working precision."""
    factor, failed = lapack.dpotrf(R.T, lower=True)
    if failed or factor.diagonal().min() ** 2 < SINGULAR:
        return None
    return triangular.dtrtri(factor, lower=True, overwrite_c=True)[0]


class Regressions:
    """An estimate, with its residual `variances`, and for each arc the covariance of the residual with the parent."""

    def __init__(self, step: Step, given: Candidate) -> None:
        assert isinstance(step.space, DirectedSpace)
        self.step, self.space, self.S, self.given = step, step.space, step.matrices[0], given
        self.Lambda, self.sizes = self.space.matrix(given.x), self.space.sizes(self.S)
        residuals = self.Lambda @ self.S
        np.subtract(self.S, residuals, out=residuals)
        self.unexplained = self.space.vector(residuals)
        self.variances = residuals.diagonal() - np.einsum("ij,ij->i", residuals, self.Lambda)
        self.deviations = np.sqrt(self.S.diagonal())
        self.summands = self.deviations + np.abs(self.Lambda) @ self.deviations  # of each residual, as deviations

    @cached_property
    def weighted(self) -> Weighted:
        return Weighted(self.space, self.step.terms, 1 / self.variances)

    @cached_property
    def multipliers(self) -> Multipliers | None:
        return self.weighted.forward(self.given.multipliers)

    @cached_property
    def forces(self) -> Array:
        return self.space.by_child(2 * self.S.diagonal() / self.variances) / self.sizes

    def gradient(self, unexplained: Array) -> Array:
        return -2 * unexplained * self.weighted.weights

    def standardised(self, errors: Array) -> Array:
        """By child and parent, so that the smooth gap is its quadratic form in the inverse correlations."""
        return self.space.matrix(errors) * np.sqrt(self.variances)[:, None] / (2 * self.deviations)

    def lengths(self, rows: Array) -> Array:
        """The deviation of each row's combination of the variables, over that of the child's residual."""
        noise = EPSILON * (np.abs(rows) @ self.deviations) ** 2
        return np.sqrt((np.abs(np.einsum("ij,ij->i", rows @ self.S, rows)) + noise) / self.variances)

    def _plane(self, gradient: Array) -> Minorant | None:
        return minorant(self.weighted.terms, self.given.x, gradient, self.sizes, self.forces, self.multipliers)

    def dual(self) -> Dual | None:
        gradient = self.gradient(self.unexplained)
        if (plane := self._plane(gradient)) is None:
            return None
        errors = gradient + plane.slope
        return self._cheap(plane, errors) or self._regular(plane, self.standardised(errors)) or self._singular()

    def _cheap(self, plane: Minorant, errors: Array) -> Dual | None:
        if not is_well_conditioned(self.step.sample):
            return None
        lengths = np.sqrt(self.space.totals(np.square(errors / self.forces)) / self.variances) * self.deviations
        noise = EPSILON * self.summands * np.sqrt(self.space.d / self.variances)
        roots = (lengths + noise) / np.sqrt(LEAST_EIGENVALUE)
        return Dual(plane, roots, np.full(len(roots), 1 / LEAST_EIGENVALUE)) if roots.max() < _PRECISE else None

    def _regular(self, plane: Minorant, errors: Array) -> Dual | None:
        arcs, order, R = self.space.arcs, np.array(self.space.order), graphs.to_correlation(self.S)
        noise = EPSILON * self.summands / np.sqrt(self.variances)
        roots, inflation = np.full(len(R), np.inf), np.full(len(R), np.inf)
        if (whole := _inverse_factor(R.take(order, 0).take(order, 1))) is not None:
            diagonal = np.einsum("ij,ij->j", whole, whole)
            roots = (np.sqrt(np.einsum("ij,ij->i", errors, errors)) + noise) * np.sqrt(diagonal.sum())
            inflation[:] = diagonal.max()
        for rank in np.flatnonzero(~(roots[order] < _CLOSE_ENOUGH))[::-1]:
            child = order[rank]
            parents = order[:rank][arcs[child, order[:rank]]]
            if not len(parents):
                roots[child] = inflation[child] = 0.0
                continue
            is_complete = whole is not None and len(parents) == rank
            T = (
                whole[:rank, :rank]
                if whole is not None and is_complete
                else _inverse_factor(R[np.ix_(parents, parents)])
            )
            if T is None:
                return None
            diagonal = np.einsum("ij,ij->j", T, T)
            root = np.linalg.norm(T @ errors[child, parents]) * (1 + ROUNDING * diagonal.sum())
            roots[child], inflation[child] = root + noise[child] * np.sqrt(diagonal.sum()), diagonal.max()
        return Dual(plane, roots, inflation)

    def _singular(self) -> Dual | None:
        other, gradient = self._polished()
        allowed = ROUNDING * self.summands / np.sqrt(self.variances)
        identity, least = np.eye(len(self.S)), 0.0
        for retreat in (0.0, *_RETREATS):
            if retreat < least:
                continue
            share, offered = 1 - retreat, self.multipliers
            offered = offered and Multipliers(share * offered.rows, tuple(share * Y for Y in offered.blocks))
            plane = minorant_with(
                self.weighted.terms, self.given.x, -share * gradient, self.sizes, self.forces, offered
            )
            if plane is not None:
                left = np.abs(self.standardised(share * gradient + plane.slope)).max(axis=1)
                if (left <= allowed).all():
                    return Dual(
                        plane, self.lengths(identity - self.Lambda - share * (identity - other)) + allowed, None
                    )
                least = min(1.0, least or float(left.max()))
        return None

    def _polished(self) -> tuple[Array, Array]:
        """Coefficients whose gradient is nearer to a slope of the terms, by least squares where it is none."""
        other, gradient = self.Lambda.copy(), self.gradient(self.unexplained)
        R, spreads = graphs.to_correlation(self.S), np.sqrt(self.variances)
        moving = np.zeros(other.shape, dtype=bool)
        for _ in range(_POLISHES):
            if (plane := self._plane(gradient)) is None:
                break
            errors = self.standardised(gradient + plane.slope)
            moving |= errors != 0
            if not len(children := np.flatnonzero(np.abs(errors).max(axis=1) * spreads > ROUNDING * self.summands)):
                break
            for child in children:
                at = np.flatnonzero(moving[child])
                step = np.linalg.lstsq(R[np.ix_(at, at)], errors[child, at], rcond=SINGULAR)[0]
                other[child, at] -= step * spreads[child] / self.deviations[at]
            gradient = self.gradient(self.space.vector(self.S - other @ self.S))
        return other, gradient
