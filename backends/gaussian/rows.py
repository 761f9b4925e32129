"""Run the row sweeps on one connected component: find a start, then tighten on request."""

from __future__ import annotations

import numpy as np

from posdsl.backends import active_set
from posdsl.backends.gaussian import row_kernels
from posdsl.backends.gaussian.dual_gradient import DualGradient
from posdsl.backends.gaussian.row_kernels import RowFits
from posdsl.compiler import lapack
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array

_BEYOND, _FURTHEST = 0.3, 0.6  # over-relaxation, at first and at most
_EARLY_SLACKS = (0.03, 0.01, 0.003)  # what enters a row in the first sweeps mostly leaves it again
_PATIENCE = 40  # sweeps in which the change must at least halve
_FEWEST_FOR_GRADIENT = 150  # variables; below that the sweeps are quick at any degree
_SWEEPS_IN_INVERSES = 13  # all the sweeps of a fit cost about so many inverses, times mean(degree^3) / d^2
_GRADIENT_MARGIN = 0.01  # setting K's near zeros to zero magnifies that method's error
_GRADIENT_IN_INVERSES = 250  # what the gradient method usually costs


def is_definite(W: Array, margin: float = 0.0) -> bool:
    """Whether the smallest eigenvalue is above the margin."""
    shifted = W.copy()
    shifted.flat[:: len(W) + 1] -= margin
    return not lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)[1]


class Ascent:
    """The dual iterate W of one component, on the scale where its diagonal is 1 at the optimum.

    The diagonal starts `excess` too high where that is needed for a positive definite start, and comes down in stages.
    """

    def __init__(self, S: Array, members: Array, scale: Array) -> None:
        self.S, self.members, self.scale = S, members, scale
        self.lo = self.hi = np.empty((0, 0))
        self.sweeps, self.change, self.stalled = 0, 1.0, False
        self.beyond, self.excess = _BEYOND, 0.0
        self.W: Array = np.empty((0, 0))
        self.gradient: DualGradient | None = None
        self.may_use_gradient = len(members) >= _FEWEST_FOR_GRADIENT
        d, room = len(members), min(len(members), 64)
        self.rows = RowFits(np.zeros((d, room), np.uint32), np.zeros((d, room)), np.zeros(d, np.int64), np.ones(d))
        self.work = active_set.workspace(d, room)

    def fill_box(self, L: Array, U: Array) -> None:
        """Make the limits of W from the packed slopes of the whole group. All other methods need them."""
        self.lo, self.hi = np.empty((2, len(self.members), len(self.members)))
        diagonal = packing.diagonal_positions(len(self.S))
        row_kernels.dual_box(self.S, L, U, diagonal, self.members, self.scale, self.lo, self.hi)

    def drop_box(self) -> None:
        self.lo = self.hi = np.empty((0, 0))

    def start_cold(self) -> None:
        self.W = np.empty(self.lo.shape)
        row_kernels.shrunk(self.lo, self.hi, self.S, self.members, self.scale, self.W)
        self.rows.counts[:] = 0
        self.excess, self.change = 0.0, 1.0
        while not is_definite(self.W, 1e-3 - self.excess):
            self.excess = 4 * self.excess or 0.1
        np.fill_diagonal(self.W, 1 + self.excess)

    def start_warm(self, W: Array, K: Array) -> None:
        """From the solution of a nearby problem. It need not lie in the box: a sweep that fails starts again cold."""
        self.W = W
        np.fill_diagonal(W, 1.0)
        b = -K / K.diagonal()[:, None]
        j, i = np.nonzero(np.where(b > 0, self.lo > -np.inf, (b < 0) & (self.hi < np.inf)))
        counts = np.bincount(j, minlength=len(W))
        self._make_room(int(counts.max()) + 16)
        place = np.arange(len(j)) - (np.cumsum(counts) - counts)[j]
        self.rows.active[j, place], self.rows.b[j, place], self.rows.counts[:] = i, b[j, i], counts

    def _make_room(self, room: int) -> None:
        if (more := min(room, len(self.lo)) - len(self.work.sides)) > 0:
            active, b = (np.pad(part, ((0, 0), (0, more))) for part in self.rows[:2])
            self.rows = self.rows._replace(active=active, b=b)
            self.work = active_set.workspace(len(self.lo), active.shape[1])

    def _sweep(self, beyond: float) -> bool:
        least = self.rows.variances.min()
        slack = min(1e-3 * self.change, 1e-4 * least) + 1e-15
        if self.sweeps < len(_EARLY_SLACKS) and not self.excess:
            slack = max(slack, min(_EARLY_SLACKS[self.sweeps], 0.1 * least, 0.03 * self.change))
        while (
            change := row_kernels.sweep(self.W, self.lo, self.hi, self.rows, beyond, slack, self.work)
        ) == active_set.FULL:
            self._make_room(2 * len(self.work.sides))
        self.sweeps += 1
        self.change = max(change, slack) if change >= 0 else 1.0
        return change >= 0

    def _lower_diagonal(self) -> bool:
        """Take off as much of the excess as leaves W well inside the cone, after each few sweeps."""
        cut = self.excess
        while self.excess:
            for _ in range(1 if self.sweeps < 2 else 4 if len(self.W) > 200 else 12):
                if not self._sweep(0.0):
                    return False
            cut = min(self.excess, 2 * cut)
            while not is_definite(self.W, 1.25 * cut):
                cut /= 2
                if cut < 1e-14 + 1e-7 * self.excess:
                    return False
            self.excess -= cut
            np.fill_diagonal(self.W, 1 + self.excess)
            if self.sweeps > 1200:
                return False
        return True

    def _by_gradient(self, accuracy: float) -> bool:
        """Hand over if the rows have grown dense, and take back what is not done at the cost of the sweeps."""
        cost = _SWEEPS_IN_INVERSES * float(np.mean(self.rows.counts**3.0)) / len(self.W) ** 2
        if self.gradient is None:
            if cost < _GRADIENT_IN_INVERSES:
                return False
            self.gradient = DualGradient(self.W, self.lo, self.hi)
        gradient, reached = self.gradient, False
        if gradient.started:
            before = gradient.steps
            reached = gradient.tighten(accuracy, before + cost)
            self.sweeps += gradient.steps - before
            self.start_warm(gradient.W.copy(), gradient.precision())
            self.rows.variances[:] = 1 / gradient.K.diagonal()
        if not reached:
            self.gradient, self.may_use_gradient = None, gradient.steps == 1
        return reached

    def tighten(self, accuracy: float) -> None:
        """Sweep until no row moves further than this, or until the sweeps stall."""
        mark, marked = np.inf, self.sweeps
        self.stalled = self.stalled or not self._lower_diagonal()
        while (before := self.change) > accuracy and not self.stalled:
            if self.may_use_gradient:
                sweeps = self.sweeps
                if self._by_gradient(accuracy * _GRADIENT_MARGIN):
                    return
                marked += self.sweeps - sweeps
            succeeded = self._sweep(self.beyond if self.sweeps else 0.0)
            # At the best over-relaxation the change shrinks by about that same factor in a sweep. Below it, by less.
            if self.sweeps > 2 and self.beyond and self.change > (self.beyond + 0.1) * before:
                self.beyond = min(self.beyond + 0.05, _FURTHEST)
            if not succeeded:
                self.stalled = not self.beyond
                self.beyond = 0.0
                if not self.stalled:
                    self.start_cold()
                    self.stalled = not self._lower_diagonal()
            elif self.change < mark / 2:
                mark, marked = self.change, self.sweeps
            elif self.sweeps > marked + _PATIENCE:
                self.stalled = True
