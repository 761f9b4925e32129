"""Projected gradient ascent on the dual of a golazo problem, for where the rows have many neighbours:

    maximise  log det W  subject to  lo <= W <= hi.

The gradient is K, the inverse of W, so a step costs one inverse however dense K is, while a row sweep costs the cube
of each degree. Entry (i, j) is scaled by K[i, i] K[j, j], and the step lengths are Barzilai and Borwein's two.
"""

from __future__ import annotations

from collections import deque
from contextlib import nullcontext

import numpy as np
from threadpoolctl import threadpool_limits

from posdsl.compiler import lapack
from posdsl.compiler.forms.packing import Array

_FIRST_LENGTH = 0.3
_REMEMBERED = 10  # a step need only beat the worst of so many values, since long steps that lose at first gain later
_ALIGNED = 0.7  # take the long step if the short one is this share of it; or else the least of the last few short ones
_SHORT_ONES = 4
_THREADED = 1_000  # variables, from which a fit lets BLAS use threads; their number would change the last bits


class DualGradient:
    """The diagonal of W stays where it starts. `steps` counts the inverses."""

    def __init__(self, W: Array, lo: Array, hi: Array) -> None:
        self.lo, self.hi, self.steps, self.length = lo, hi, 0, _FIRST_LENGTH
        self.W = np.clip(W, lo, hi)
        with self._one_thread():
            self.K, value = self._invert(self.W)
        self.values, self.short_lengths = deque([value], _REMEMBERED), deque[float]([], _SHORT_ONES)

    @property
    def started(self) -> bool:
        """Whether the start was still positive definite once inside the box."""
        return self.values[0] > -np.inf

    def _one_thread(self) -> nullcontext[None] | threadpool_limits:
        return threadpool_limits(1, "blas") if len(self.lo) >= _THREADED else nullcontext()

    def _invert(self, W: Array) -> tuple[Array, float]:
        self.steps += 1
        factor, failed = lapack.dpotrf(W.T, lower=True)
        if failed:
            return W, -np.inf
        log_det = 2 * float(np.log(factor.diagonal()).sum())
        lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        K = np.add(lower.T, lower, order="C")
        np.fill_diagonal(K, lower.diagonal())
        return K, log_det

    def precision(self) -> Array:
        """K, with zeros wherever W is not at the limit that the entry's sign calls for."""
        K = np.where(np.where(self.K > 0, self.hi == self.W, self.lo == self.W), self.K, 0.0)
        np.fill_diagonal(K, self.K.diagonal())
        return K

    def tighten(self, accuracy: float, most_steps: float) -> bool:
        """Step until a unit step would move no entry further than this. False if that was not reached."""
        with self._one_thread():
            while self.steps < most_steps:
                metric = np.outer(self.K.diagonal(), self.K.diagonal())
                direction = self.K / metric
                np.fill_diagonal(direction, 0.0)
                if self._moved_by(direction, metric) <= accuracy:
                    return True
                if not self._step(direction, metric):
                    break
        return False

    def _moved_by(self, direction: Array, metric: Array) -> float:
        moved = np.clip(self.W + direction, self.lo, self.hi) - self.W
        return float(np.sqrt((moved * moved * metric).max()))

    def _step(self, direction: Array, metric: Array) -> bool:
        rounding = 1e-13 * len(metric)
        while True:
            W = np.clip(self.W + self.length * direction, self.lo, self.hi)
            K, value = self._invert(W)
            if value >= min(self.values) - rounding:
                break
            self.length /= 3
        move = W - self.W
        bend = np.where(move != 0, self.K - K, 0.0)
        if not (curvature := np.vdot(move, bend)) > 0:
            return False
        long, short = np.vdot(move * metric, move) / curvature, curvature / np.vdot(bend / metric, bend)
        self.short_lengths.append(short)
        self.length = long if short > _ALIGNED * long else min(self.short_lengths)
        self.W, self.K = W, K
        self.values.append(value)
        return True
