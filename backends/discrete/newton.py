"""Proximal Newton steps on a tilt, with exact sums over the cells or over the cliques."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posdsl.backends.active_set import quadratic_program
from posdsl.backends.discrete.tilt import Tilt, tilt_of
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step

_MOST_STEPS = 200
_LONGEST = 5.0  # step in a parameter, beyond which the quadratic says little
_DIVERGED = 1e4  # times the largest bound
_RIDGE = 1e-14  # of the row's own scale, since some directions may not change p at all


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    tilt = tilt_of(step)
    b = tilt.start(start)
    value, move, best, idle, furthest = tilt.move_to(b), np.zeros(len(b)), np.inf, 0, np.abs(b).max(initial=1.0)

    def answer(iterations: int) -> Candidate:
        return replace(tilt.candidate(b), iterations=iterations, drift=tilt.B.T @ move)

    for iteration in range(_MOST_STEPS):
        mean, H = tilt.derivatives()
        residuals = np.clip(np.clip(b, mean - tilt.hi, mean - tilt.lo), b - tilt.ceiling, b - tilt.floor)
        residual = np.abs(residuals / tilt.room).max(initial=0.0)
        if residual <= tolerance * 1e-3:
            yield answer(iteration)
        best, idle = min(best, residual), idle + 1 if residual > best / 2 and residual < tolerance else 0
        if idle > 2 or not len(b) or np.abs(b).max() > _DIVERGED * furthest or residual < 1e-16:
            break
        H.flat[:: len(b) + 1] += tilt.room * (_RIDGE + 1e-4 * min(residual, 0.1) ** 2)
        if (target := _newton_point(tilt, H, mean, b)) is None:
            break
        slope = mean @ (target - b) - tilt.gain(target) + tilt.gain(b)
        longest = max(_LONGEST, np.abs(b).max() / 2)
        for length in 0.5 ** np.arange(30) * min(1.0, longest / (np.abs(target - b).max() or 1.0)):
            trial = target if length == 1 else b + length * (target - b)
            if (reached := tilt.move_to(trial)) <= value + 0.1 * length * slope + 1e-14 * (1 + np.abs(trial).sum()):
                break
        else:
            break
        b, value, move = trial, reached, trial - b
    yield answer(iteration)


def _newton_point(tilt: Tilt, H: Array, mean: Array, b: Array) -> Array | None:
    """The minimum of the quadratic model, with the tilt's kinks and bounds.

    The active set method knows one kink for each variable: zero, or the bound on which it stands. Where its answer
    lies past another one, the point stops there and it runs again.
    """
    point = b
    for _ in range(2 * len(b) + 1):
        at_floor, at_ceiling = (point == tilt.floor) & (point != 0), (point == tilt.ceiling) & (point != 0)
        at_bound, slopes = at_floor | at_ceiling, np.where(point > 0, tilt.lo, tilt.hi)
        kinks = np.where(at_bound, point, 0.0)
        lo = np.where(at_ceiling, -np.inf, np.where(at_floor, slopes, tilt.lo))
        hi = np.where(at_floor, np.inf, np.where(at_ceiling, slopes, tilt.hi))
        pull = H @ (b - kinks) - mean
        if (target := quadratic_program(H, pull + lo, pull + hi, point - kinks)) is None:
            return None
        target, has_kink = target + kinks, at_bound & (tilt.lo != tilt.hi)
        floor = np.where(has_kink & (point > 0), np.maximum(tilt.floor, 0.0), tilt.floor)
        ceiling = np.where(has_kink & (point < 0), np.minimum(tilt.ceiling, 0.0), tilt.ceiling)
        if not len(past := np.flatnonzero((stopped := np.clip(target, floor, ceiling)) != target)):
            return target
        shares = (stopped - point)[past] / (target - point)[past]
        point = np.clip(point + shares.min() * (target - point), floor, ceiling)
        point[past[shares.argmin()]] = stopped[past[shares.argmin()]]
    return point
