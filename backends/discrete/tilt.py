"""Either step of a discrete model as a tilt of a distribution, which is how the fast backends see it:

    minimise  A(origin + B'b) - sum_i min(lo_i b_i, hi_i b_i),  with b between floor and ceiling.

Away from those bounds, at the optimum B mu lies between lo and hi. In step 1 the limits are the sample's moments less
the slopes. In step 2 the origin is the estimate of step 1, the limits are the constraints, and b their multipliers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from posdsl.compiler import limits
from posdsl.compiler.families.discrete.rows import linear_rows
from posdsl.compiler.families.discrete.sums import OverCells, sums_for
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL


def moment_box(step: Step) -> tuple[Array, Array, Array]:
    """The origin and the limits where every coordinate stands alone."""
    if step.side == CANONICAL:
        below, above = step.terms.slopes()
        return np.zeros(step.space.size), step.statistic - above, step.statistic - below
    return step.anchor, np.array(step.terms.floor), np.array(step.terms.ceiling)


class Tilt:
    """`room` is the scale on which each row of B mu must be right."""

    def __init__(self, step: Step, origin: Array, B: sparse.csr_array, lo: Array, hi: Array) -> None:
        self.step, self.origin, self.B, self.lo, self.hi = step, origin, B, lo, hi
        self.floor, self.ceiling, self.room = np.full(len(lo), -np.inf), np.full(len(lo), np.inf), np.ones(len(lo))
        used = np.unique(B.indices)
        self._used_B, self._sums = B[:, used], sums_for(step, used)

    def theta(self, b: Array) -> Array:
        return self.origin + self.B.T @ b

    def gain(self, b: Array) -> float:
        moved = b != 0
        return float(np.where(b > 0, self.lo, self.hi)[moved] @ b[moved])

    def move_to(self, b: Array) -> float:
        """Returns the objective."""
        return self._sums.move_to(self.theta(b)) - self.gain(b)

    def derivatives(self) -> tuple[Array, Array]:
        """Of A, in b."""
        mean, covariance = self._sums.derivatives()
        return self._used_B @ mean, self._used_B @ (self._used_B @ covariance).T

    def start(self, near: Candidate | None) -> Array:
        return np.zeros(len(self.lo))

    def candidate(self, b: Array) -> Candidate:
        return Candidate(self.theta(b))


class FirstTilt(Tilt):
    """b has an entry for each class that is free to move. General terms are left out."""

    def __init__(self, step: Step) -> None:
        size, classes = step.space.size, step.terms.merged
        is_free, total = classes.floor < classes.ceiling, classes.total(step.statistic)
        below = np.where(classes.floor >= 0, -np.inf, classes.lower)
        above = np.where(classes.ceiling <= 0, np.inf, classes.upper)
        members = sparse.csr_array((np.ones(size), (classes.labels, np.arange(size))))[np.flatnonzero(is_free)]
        origin = np.where(is_free, 0.0, classes.floor)[classes.labels]
        super().__init__(step, origin, members, (total - above)[is_free], (total - below)[is_free])
        self.floor, self.ceiling = classes.floor[is_free], classes.ceiling[is_free]

    def start(self, near: Candidate | None) -> Array:
        b = super().start(near) if near is None else self.B @ near.x / self.B.sum(axis=1)
        return np.clip(b, self.floor, self.ceiling)


class SecondTilt(Tilt):
    """b has an entry for each of the linear rows, each of which is scaled to order one. Atoms are left out.

    Where the rows are known on the cells of their variables, the sums are over that margin: a tiny bound stays exact.
    """

    def __init__(self, step: Step) -> None:
        self.rows = rows = linear_rows(step)
        self.sizes = np.maximum(abs(rows.matrix).sum(axis=1) + np.abs(rows.const), 1e-300)
        on_margin = rows.tables is not None and step.space.d <= limits.MOST_CLIQUE
        hi = np.zeros(len(rows.const)) if on_margin else -rows.const / self.sizes
        B = sparse.csr_array(sparse.diags_array(1 / self.sizes) @ rows.matrix)
        super().__init__(step, step.anchor, B, np.where(rows.equal, hi, -np.inf), hi)
        self._F = None
        if on_margin and rows.tables is not None:
            whole = self._sums if isinstance(self._sums, OverCells) else OverCells(step, np.empty(0, dtype=np.int64))
            whole.move_to(step.anchor)
            margin = rows.margin(whole.p)
            self._F, self._logs = rows.tables[:, margin > 0] / self.sizes[:, None], np.log(margin[margin > 0])
            self.room = np.where(rows.room < 1, rows.room / self.sizes, 1.0)

    def move_to(self, b: Array) -> float:
        if self._F is None:
            return super().move_to(b)
        energy = self._logs + b @ self._F
        self._p = np.exp(energy - energy.max())
        self._p /= (total := self._p.sum())
        return float(energy.max() + np.log(total))

    def derivatives(self) -> tuple[Array, Array]:
        if self._F is None:
            return super().derivatives()
        mean = self._F @ self._p
        deviations = (self._F - mean[:, None]) * np.sqrt(self._p)
        return mean, deviations @ deviations.T

    def candidate(self, b: Array) -> Candidate:
        if not (general := self.step.terms.general):
            return super().candidate(b)
        weights = np.zeros(len(general.b))
        weights[self.rows.plain] = -(b / self.sizes)[len(b) - len(self.rows.plain) :]
        unused = tuple(np.zeros((block.count, block.width)) for block in general.blocks)
        return replace(super().candidate(b), multipliers=Multipliers(weights, unused))


def as_tilt(step: Step) -> Tilt:
    rows, tilt = linear_rows(step), Tilt.__new__(Tilt)
    tilt.B, tilt.lo, tilt.hi = rows.matrix, np.where(rows.equal, -rows.const, -np.inf), -rows.const
    return tilt


def tilt_of(step: Step) -> Tilt:
    return FirstTilt(step) if step.side == CANONICAL else SecondTilt(step)
