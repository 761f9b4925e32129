"""A primal-dual interior point method for a supermodular table (Lauritzen, Uhler and Zwiernik 2021, Section 4):

    minimise  sum_x exp(psi(x)) - p_hat'psi  subject to  G psi >= h,

with psi in the span of the free classes and the constant. The rows of G are the imsets and the bounds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from posdsl.backends.discrete.catalogue import has_few_terms
from posdsl.compiler.families.discrete.contrasts import to_cells, to_moments
from posdsl.compiler.families.discrete.sums import sums_for
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.families.table.space import tabular
from posdsl.compiler.families.table.support import without_constant
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step

_OFF_SUPPORT = 1e-8  # the curvature that a cell of probability zero is given, so that it does not drift for ever
_COLD = 1e8  # an inverse temperature at which the highest cell is all that counts
_IN_STEP = 0.01  # the least gap against the gradient: a gap that closes first pins rare cells where they stand
_MOST_RISE = 2.0  # of log p in one step


class _Coordinates(ABC):
    """The unknowns y are the constant and the free classes of terms. The constraints are rows(y) >= limits."""

    limits: Array

    def __init__(self, step: Step) -> None:
        self.space, classes = tabular(step.space), step.terms.merged
        self.imsets, free = elementary(self.space, step.terms), classes.floor < classes.ceiling
        floor, ceiling, size = classes.floor[free], classes.ceiling[free], self.space.size
        self.offset = np.where(free, 0.0, classes.floor)[classes.labels]
        members = sparse.csc_array((np.ones(size), (np.arange(size), classes.labels)))
        self.P = sparse.hstack([sparse.eye_array(size, 1), members[:, np.flatnonzero(free)]]).tocsc()
        self.count = self.P.shape[1]
        unit = sparse.eye_array(self.count, format="csr")[1:]
        self.E = sparse.vstack([unit[np.flatnonzero(floor > -np.inf)], -unit[np.flatnonzero(ceiling < np.inf)]]).tocsr()
        bounds = np.concatenate([floor[floor > -np.inf], -ceiling[ceiling < np.inf]])
        self.limits = np.concatenate([-self.imsets.values(self.offset), bounds])
        self.start = np.zeros(self.count)
        self.start[0] = -np.log(size if step.support is None else step.support.sum())

    def theta(self, y: Array) -> Array:
        theta = self.P @ y + self.offset
        theta[0] = 0.0
        return theta

    @abstractmethod
    def move_to(self, y: Array) -> Array:
        """Returns the gradient. `curved` and `normal_matrix` then use the Hessian there."""

    @abstractmethod
    def curved(self, dy: Array) -> Array: ...

    @abstractmethod
    def normal_matrix(self, weights: Array) -> Array: ...

    @abstractmethod
    def rows(self, y: Array) -> Array: ...

    @abstractmethod
    def rows_back(self, weights: Array) -> Array: ...

    @abstractmethod
    def rise(self, dy: Array) -> float:
        """The most that this adds to log p on the support."""


class _InCells(_Coordinates):
    """For many free terms: the Hessian and the imsets are sparse in the cells. If nothing is held, y is psi itself."""

    def __init__(self, step: Step) -> None:
        super().__init__(step)
        self.D, self.observed = self.imsets.matrix, step.sample.table
        self.support = np.ones(self.space.size, dtype=bool) if step.support is None else step.support
        self.is_psi = self.count == self.space.size and not self.E.shape[0]
        self.base = to_cells(self.offset, self.space.shape)
        if self.is_psi:
            self.start[:] = self.start[0]

    def _cells(self, y: Array) -> Array:
        return y if self.is_psi else to_cells(self.P @ y, self.space.shape)

    def _collect(self, table: Array) -> Array:
        return table if self.is_psi else self.P.T @ to_moments(table, self.space.shape)

    def theta(self, y: Array) -> Array:
        return without_constant(to_moments(y, self.space.shape) / len(y)) if self.is_psi else super().theta(y)

    def move_to(self, y: Array) -> Array:
        p = np.where(self.support, np.exp(np.minimum(self._cells(y) + self.base, 50.0)), 0.0)
        self.curvature = p + _OFF_SUPPORT * ~self.support
        return self._collect(p - self.observed)

    def curved(self, dy: Array) -> Array:
        return self._collect(self.curvature * self._cells(dy))

    def normal_matrix(self, weights: Array) -> Array:
        m = self.D.shape[0]
        M = (self.D.T @ sparse.diags_array(weights[:m]) @ self.D + sparse.diags_array(self.curvature)).toarray()
        if self.is_psi:
            return M
        return self._collect(self._collect(M).T) + (self.E.T @ sparse.diags_array(weights[m:]) @ self.E).toarray()

    def rows(self, y: Array) -> Array:
        return np.concatenate([self.D @ self._cells(y), self.E @ y])

    def rows_back(self, weights: Array) -> Array:
        return self._collect(self.D.T @ weights[: self.D.shape[0]]) + self.E.T @ weights[self.D.shape[0] :]

    def rise(self, dy: Array) -> float:
        return float(self._cells(dy)[self.support].max())


class _InTerms(_Coordinates):
    """For few free terms, as under markov(G). The sums run over the cliques of G where that is quicker."""

    def __init__(self, step: Step) -> None:
        super().__init__(step)
        used = np.flatnonzero(~step.terms.zeros)
        self.sums, self.lift, self.fixed = sums_for(step, used), self.P[used].toarray(), self.offset[used]
        self.G = sparse.vstack([self.imsets.in_terms(used) @ self.P[used], self.E], format="csr")
        self.observed, self.stiffening = self.P.T @ step.statistic, 0.0
        self._theta = np.zeros(self.space.size)  # written over, so that no step makes an array of all the cells
        if step.support is not None:
            self._log_total(self.start, 0.0)
            values, vectors = np.linalg.eigh(self._second_moments()[1])
            self.stiffening = _OFF_SUPPORT * vectors[:, values < 1e-10] @ vectors[:, values < 1e-10].T

    def _log_total(self, y: Array, fixed: Array | float) -> float:
        self._theta[self.sums.used] = self.lift @ y + fixed
        return self.sums.move_to(self._theta) + y[0]

    def _second_moments(self) -> tuple[Array, Array]:
        mean, covariance = self.sums.derivatives()
        mean = mean @ self.lift + np.eye(1, self.count)[0]
        return mean, self.lift.T @ covariance @ self.lift + np.outer(mean, mean)

    def move_to(self, y: Array) -> Array:
        total = np.exp(min(self._log_total(y, self.fixed), 50.0))
        mean, second = self._second_moments()
        self.H = total * second + self.stiffening
        return total * mean - self.observed

    def curved(self, dy: Array) -> Array:
        return self.H @ dy

    def normal_matrix(self, weights: Array) -> Array:
        return self.H + (self.G.T @ sparse.diags_array(weights) @ self.G).toarray()

    def rows(self, y: Array) -> Array:
        return self.G @ y

    def rows_back(self, weights: Array) -> Array:
        return self.G.T @ weights

    def rise(self, dy: Array) -> float:
        return self._log_total(_COLD * dy, 0.0) / _COLD


def _longest(values: Array, changes: Array) -> float:
    return float(1 / max(1.0, (-changes / values).max(initial=0.0)))


def _factor(M: Array) -> tuple[Array, bool] | None:
    """With the least ridge that makes up for rounding, where the cells of probability zero leave M singular."""
    for ridge in (0.0, 1e-13, 1e-10, 1e-7, 1e-5, 1e-3):
        with suppress(np.linalg.LinAlgError):
            return cho_factor(M + ridge * np.diag(M.diagonal()) if ridge else M, check_finite=False)
    return None


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    table = _InTerms(step) if has_few_terms(step) else _InCells(step)
    y, limits = table.start, table.limits
    slack, dual = np.ones(len(limits)), np.full(len(limits), 1 / max(len(limits), 1))
    best, idle, closest = np.inf, 0, Candidate(table.theta(y))
    for iteration in range(200):
        stationarity = table.move_to(y) - table.rows_back(dual)
        feasibility, gap = table.rows(y) - limits - slack, float(slack @ dual)
        error = max(gap, np.abs(stationarity).sum(), np.abs(feasibility).max(initial=0.0))
        if error < best:
            closest = Candidate(table.theta(y), iteration, imsets=dual[: len(table.imsets.signs)].copy())
            if error < tolerance * 1e-4:
                yield closest
        best, idle = min(best, error), idle + 1 if error > 0.9 * best else 0
        if idle > (3 if best < tolerance else 25) or error < 1e-15:
            break
        softness = slack + 1e-7 * dual  # keeps the matrix well conditioned, as in a proximal method of multipliers
        M = table.normal_matrix(dual / softness)
        M.flat[:: len(M) + 1] *= 1 + 1e-15
        M.flat[:: len(M) + 1] += 1e-16
        if (factor := _factor(M)) is None:
            break
        wanted = -slack * dual
        for predicting in (True, False):
            pushed = (wanted - dual * feasibility) / softness
            dy = np.zeros(len(y))
            for _ in range(3):  # refinement, since the weights on the imsets swamp the small probabilities in M
                unmet = table.rows_back(pushed - dual / softness * table.rows(dy))
                unmet -= table.curved(dy)
                dy += cho_solve(factor, unmet - stationarity, check_finite=False)
            d_dual = pushed - dual / softness * table.rows(dy)
            d_slack = (wanted - slack * d_dual) / dual
            length = min(_longest(slack, d_slack), _longest(dual, d_dual))
            if predicting and len(dual):  # Mehrotra's corrector
                centring = (((slack + length * d_slack) @ (dual + length * d_dual)) / gap) ** 3
                centring = max(centring, 1e-3, min(0.5, _IN_STEP * np.abs(stationarity).sum() / gap))
                wanted = wanted + centring * gap / len(dual) - length * d_slack * d_dual
        length = min(1.0 if not len(dual) else 0.995 * length, _MOST_RISE / max(table.rise(dy), 1e-300))
        y, slack, dual = y + length * dy, slack + length * d_slack, dual + length * d_dual
    yield closest
