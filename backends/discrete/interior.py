"""A primal-dual interior point method for a supermodular table (Lauritzen, Uhler and Zwiernik 2021, Section 4):

    minimise  sum_x exp(psi(x)) - p_hat'psi  subject to  G psi >= h,

with psi in the span of the free classes and the constant. The rows of G are the imsets and the bounds.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from posdsl.compiler.families.discrete.contrasts import to_cells, to_moments
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.families.table.space import TableSpace
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step


class _Table:
    """The unknowns y: psi itself where nothing is held, and otherwise the free classes of its terms."""

    def __init__(self, step: Step) -> None:
        space, classes = step.space, step.terms.merged
        assert isinstance(space, TableSpace)
        self.space, self.D = space, elementary(space, step.terms).matrix
        free = classes.floor < classes.ceiling
        floor, ceiling = classes.floor[free], classes.ceiling[free]
        self.offset = np.where(free, 0.0, classes.floor)[classes.labels]
        members = sparse.csr_array((np.ones(space.size), (np.arange(space.size), classes.labels)))
        self.P = sparse.hstack([sparse.eye_array(space.size, 1), members[:, np.flatnonzero(free)]]).tocsr()
        self.count = self.P.shape[1]
        unit = sparse.eye_array(self.count, format="csr")[1:]
        self.E = sparse.vstack([unit[np.flatnonzero(floor > -np.inf)], -unit[np.flatnonzero(ceiling < np.inf)]]).tocsr()
        self.bounds = np.concatenate([floor[floor > -np.inf], -ceiling[ceiling < np.inf]])
        self.in_cells = self.count == space.size and not len(self.bounds)
        self.base = to_cells(self.offset, space.shape)

    def cells(self, y: Array) -> Array:
        return y if self.in_cells else to_cells(self.P @ y, self.space.shape)

    def collect(self, table: Array) -> Array:
        return table if self.in_cells else self.P.T @ to_moments(table, self.space.shape)

    def rows(self, y: Array) -> Array:
        return np.concatenate([self.D @ self.cells(y), self.E @ y])

    def rows_back(self, weights: Array) -> Array:
        return self.collect(self.D.T @ weights[: self.D.shape[0]]) + self.E.T @ weights[self.D.shape[0] :]

    def normal_matrix(self, curvature: Array, weights: Array) -> Array:
        m = self.D.shape[0]
        M = (self.D.T @ sparse.diags_array(weights[:m]) @ self.D + sparse.diags_array(curvature)).toarray()
        if self.in_cells:
            return M
        return self.collect(self.collect(M).T) + (self.E.T @ sparse.diags_array(weights[m:]) @ self.E).toarray()

    def theta(self, y: Array) -> Array:
        theta = to_moments(y, self.space.shape) / self.space.cells if self.in_cells else self.P @ y + self.offset
        theta[0] = 0.0
        return theta


def _longest(values: Array, changes: Array) -> float:
    return float(1 / max(1.0, (-changes / values).max(initial=0.0)))


def _factor(M: Array) -> tuple[Array, bool] | None:
    """With the least ridge that makes up for rounding, where the cells of probability zero leave M singular."""
    for ridge in (0.0, 1e-13, 1e-10, 1e-7, 1e-5, 1e-3):
        with suppress(np.linalg.LinAlgError):
            return cho_factor(M + ridge * np.diag(M.diagonal()) if ridge else M, check_finite=False)
    return None


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    table, observed = _Table(step), step.sample.table
    support = np.ones(len(observed), dtype=bool) if step.support is None else step.support
    limits = np.concatenate([-(table.D @ table.base), table.bounds])
    y = np.zeros(table.count)
    y[: None if table.in_cells else 1] = -np.log(support.sum())
    slack, dual = np.ones(len(limits)), np.full(len(limits), 1 / max(len(limits), 1))
    best, idle, closest = np.inf, 0, Candidate(table.theta(y))
    for iteration in range(200):
        p = np.where(support, np.exp(np.minimum(table.cells(y) + table.base, 50.0)), 0.0)
        stationarity = table.collect(p - observed) - table.rows_back(dual)
        feasibility, gap = table.rows(y) - limits - slack, float(slack @ dual)
        error = max(gap, np.abs(stationarity).sum(), np.abs(feasibility).max(initial=0.0))
        if error < best:
            closest = Candidate(table.theta(y), iteration, imsets=dual[: table.D.shape[0]].copy())
            if error < tolerance * 1e-4:
                yield closest
        best, idle = min(best, error), idle + 1 if error > 0.9 * best else 0
        if idle > (3 if best < tolerance else 25) or error < 1e-15:
            break
        # The two small terms keep the matrix well conditioned, as in a proximal method of multipliers.
        softness, curvature = slack + 1e-7 * dual, p + 1e-8 * ~support
        M = table.normal_matrix(curvature, dual / softness)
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
                unmet -= table.collect(curvature * table.cells(dy))
                dy += cho_solve(factor, unmet - stationarity, check_finite=False)
            d_dual = pushed - dual / softness * table.rows(dy)
            d_slack = (wanted - slack * d_dual) / dual
            length = min(_longest(slack, d_slack), _longest(dual, d_dual))
            if predicting and len(dual):  # Mehrotra's corrector
                centring = (((slack + length * d_slack) @ (dual + length * d_dual)) / gap) ** 3
                wanted = wanted + max(centring, 1e-3) * gap / len(dual) - length * d_slack * d_dual
        rise = table.cells(dy)[support]
        length = min(1.0 if not len(dual) else 0.995 * length, 2 / max(rise.max(), 1e-300))
        y, slack, dual = y + length * dy, slack + length * d_slack, dual + length * d_dual
    yield closest
