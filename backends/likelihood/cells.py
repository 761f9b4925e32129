"""Step 3 of a saturated table under linear constraints on its probabilities, which is convex.

Write the constraints as G p = 0, where p has a further entry for the slack of each inequality. With the prices
w = 1 + G'y on the cells and w = y on the slacks, the optimum has

    p w = p_hat,   G p = 0,   p >= 0,   w >= 0,

where p_hat is zero on the slacks. So a cell that the sample lacks may get probability, if its price is zero.
A primal-dual interior point method solves these equations with a falling `barrier` in place of each zero of p_hat.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posdsl.compiler.families.discrete.contrasts import to_cells, to_moments
from posdsl.compiler.families.discrete.rows import linear_rows
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import MEAN
from posdsl.compiler.likelihood.problem import JointCandidate, JointStep

_MOST_STEPS = 200
_INSIDE = 0.99  # of the way to the boundary
_FALL = 0.1  # of the barrier, at each step


def solve(step: JointStep, tolerance: float, start: JointCandidate | None) -> Iterator[JointCandidate]:
    space = step.space
    assert isinstance(space, DiscreteSpace)
    rows = linear_rows(Step(MEAN, space, step.mean, step.sample))
    order = np.argsort(~rows.equal, kind="stable")
    G = to_cells(rows.matrix[order].T.toarray(), space.shape).T + rows.const[order, None]
    lengths = np.maximum(np.abs(G).max(axis=1), 1e-300)
    for iteration, p, prices, y in _interior(G / lengths[:, None], rows.equal.sum(), step.sample.table, tolerance):
        weights = np.bincount(order, y / lengths)
        general = step.mean.general
        multipliers = Multipliers(weights[len(weights) - len(general.b) :]) if general else None
        support = (step.sample.table > 0) | (p > prices)
        theta = to_moments(np.log(np.where(support, p, 1.0)), space.shape) / space.cells
        theta[0] = 0.0
        yield JointCandidate(
            theta,
            iteration,
            normal=rows.matrix.T @ weights,
            mean=Candidate(np.empty(0), multipliers=multipliers),
            support=None if support.all() else support,
        )


def _interior(G: Array, equations: int, table: Array, tolerance: float) -> Iterator[tuple[int, Array, Array, Array]]:
    """Ever better p and w on the cells, and y. The rows after the first `equations` are inequalities."""
    cells, slacks = len(table), len(G) - equations
    G = np.hstack([G, np.eye(len(G))[:, equations:]])
    observed, base = np.append(table, np.zeros(slacks)), np.append(np.ones(cells), np.zeros(slacks))
    is_empty, y = observed == 0, np.zeros(len(G))
    p, w, offered = observed + 1 / len(observed), np.ones(len(observed)), 0
    for iteration in range(1, _MOST_STEPS + 1):
        unmet, unpriced = G @ p, base + G.T @ y - w
        barrier = _FALL * (p * w)[is_empty].mean() if is_empty.any() else 0.0
        error = max(np.abs(p * w - observed).sum(), np.abs(unmet).max(initial=0.0), np.abs(unpriced).max())
        is_settled = np.minimum(p, w)[is_empty].sum() < tolerance / 100 or error < 1e-15
        if (error < tolerance / 100 and is_settled) or iteration == _MOST_STEPS:
            yield iteration, p[:cells], w[:cells], y
            if (offered := offered + 1) > 8:
                return
        wanted = (np.where(is_empty, barrier, observed) - p * (w + unpriced)) / w
        system = (G * (p / w)) @ G.T
        scale = np.sqrt(system.diagonal()) + 1e-300
        dy = np.linalg.lstsq(system / scale / scale[:, None], (unmet + G @ wanted) / scale, 1e-15)[0] / scale
        dw, dp = unpriced + G.T @ dy, wanted - p / w * (G.T @ dy)
        length = min(1.0, _INSIDE / max((-dp / p).max(), (-dw / w).max(), 1e-300))
        p, w, y = p + length * dp, w + length * dw, y + length * dy
