"""Row sweeps on the dual of step 1, which find the graph where many pairs may be edges:

    maximise  log Det Sigma  subject to  least <= Gamma <= most.

They are the Gaussian sweeps, on the covariance matrix W of X - X_r plus a common term of variance M. Its inverse is K
with 1 / M added at (r, r), so both have the same graph. Those sweeps hold the variances of W fixed, which a large M
makes all but harmless, and W is formed anew from Gamma after every few. A fixed point is then the exact optimum.
Where the rows grow dense, the Gaussian gradient method takes their place in the same way.
"""

from __future__ import annotations

import numpy as np

from posdsl.backends import active_set
from posdsl.backends.gaussian import row_kernels
from posdsl.backends.gaussian.dual_gradient import DualGradient
from posdsl.compiler import graphs
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step

_COMMON = 100.0  # M over the largest entry of Gamma. A larger one disturbs the sweeps less, and costs more digits
_AT_A_TIME = 4  # sweeps, which together cost a few times as much as forming W
_BEYOND, _FURTHEST = 0.3, 0.85  # over-relaxation, at first and at most
_SLACK = 1e-3  # how far a row may leave its box, as a share of the last change
_PATIENCE, _LONG_PATIENCE = 3, 60  # rounds in which the change must halve, with few edges and with many
_FEW_EDGES = 1_200  # up to which Newton's method is quick however ill conditioned the problem is
_DENSE = 15  # mean(degree^3) / d^2, from which a gradient method is tried. A sweep costs about so many inverses
_STEPS_PER_COST = 30  # times that: the gradient steps that cost as much as all the sweeps would
_STEPS_AT_A_TIME = 40  # of those, between which W is formed anew


def swept(step: Step, accuracy: float) -> Array | None:
    """About the optimal K, if the step has only zeros, signs and slopes, and a start is found."""
    space = step.space
    below, above = (slopes / space.weights for slopes in step.terms.slopes())
    blocks = []
    for each in zip(*map(space.blocks, (step.statistic, step.statistic - above, step.statistic - below)), strict=True):
        data, least, most = (packing.unpack(block, space.d) for block in each)
        if (Gamma := _start(data, least, most)) is None:
            return None
        # A row that has gone beyond its box can leave no room for that of a variable very close to it.
        answers = (_Dual(Gamma, least, most).solve(accuracy, furthest) for furthest in (_FURTHEST, 0.0))
        if (block := next((answer for answer in answers if answer is not None), None)) is None:
            return None
        blocks.append(block)
    return np.concatenate(blocks)


def _start(data: Array, least: Array, most: Array) -> Array | None:
    """As far from the data as the box allows, towards the greatest ultrametric under it. That is a variogram."""
    np.fill_diagonal(least, -np.inf)
    np.fill_diagonal(most, np.inf)
    if not 0 < most.min() < np.inf:
        return None
    target = most.min() / graphs.single_linkage(most.min() / most)
    np.fill_diagonal(target, 0.0)
    data = np.clip(data, least, most)
    is_beyond = target < least
    share = ((data - least)[is_beyond] / (data - target)[is_beyond]).min(initial=1.0)
    return data + share * (target - data)


class _Dual:
    """One group's Gamma and its box, in the units in which M is 1."""

    def __init__(self, Gamma: Array, least: Array, most: Array) -> None:
        d = self.d = len(Gamma)
        self.root, self.unit = int(Gamma.sum(axis=1).argmin()), 2 * _COMMON * Gamma.max()
        self.Gamma, self.least, self.most = Gamma / self.unit, least / self.unit, most / self.unit
        self.rows = row_kernels.RowFits(
            np.zeros((d, d), np.uint32), np.zeros((d, d)), np.zeros(d, np.int64), np.ones(d)
        )

    def _gaussian(self) -> tuple[Array, Array, Array]:
        """W, and its limits."""
        level = 1 + self.Gamma[self.root] + self.Gamma[self.root, :, None]
        return level - self.Gamma, level - self.most, level - self.least

    def _take(self, W: Array) -> None:
        self.Gamma = (W.diagonal() + W.diagonal()[:, None]) / 2 - W

    def solve(self, accuracy: float, furthest: float) -> Array | None:
        """The coordinates of K, or None if W does not stay positive definite."""
        rows, work, smallest = self.rows, active_set.workspace(self.d, self.d), np.min(self.Gamma + np.eye(self.d))
        change, mark, idle, beyond, may_use_gradient = np.inf, np.inf, 0, 0.0, True
        while change > accuracy and idle < (_PATIENCE if rows.counts.sum() <= 2 * _FEW_EDGES else _LONG_PATIENCE):
            before, (W, lo, hi) = change, self._gaussian()
            for _ in range(_AT_A_TIME):
                slack = _SLACK * min(change, 1.0) * smallest + np.finfo(float).eps
                if not (moved := row_kernels.sweep(W, lo, hi, rows, beyond, slack, work)) >= 0:
                    return None
                smallest, beyond = rows.variances.min(), max(beyond, min(_BEYOND, furthest))
                change, cost = moved / smallest, np.mean(rows.counts**3.0) / self.d**2
                if is_dense := may_use_gradient and cost > _DENSE:
                    break
            self._take(W)
            mark, idle = (change, 0) if change < mark / 2 else (mark, idle + 1)
            if before > change > before * min(beyond + 0.2, 0.95) ** _AT_A_TIME:
                beyond = min(beyond + 0.1, furthest)  # at its best value, a sweep shrinks the change by about that
            if is_dense:
                if (x := self._by_gradient(accuracy, _STEPS_PER_COST * cost)) is not None:
                    return x
                may_use_gradient = False
        x, diagonal = np.zeros(packing.packed_size(self.d)), packing.diagonal_positions(self.d)
        row_kernels.add_precision(rows, np.arange(self.d), np.ones(self.d), diagonal, x)
        x[diagonal] = 0.0
        return x * 2 / self.unit

    def _by_gradient(self, accuracy: float, most_steps: float) -> Array | None:
        """A step costs one inverse however many edges there are. None if so many do not suffice."""
        for _ in range(int(most_steps / _STEPS_AT_A_TIME)):
            if not (gradient := DualGradient(*self._gaussian())).started:
                break
            gradient.tighten(0.0, 2)  # a step puts the entries that are at their limits exactly there
            is_reached = gradient.tighten(accuracy, _STEPS_AT_A_TIME)
            self._take(gradient.W)
            if is_reached and gradient.steps < _STEPS_AT_A_TIME / 4:
                return off_diagonal(gradient.precision()) * 2 / self.unit
        return None
