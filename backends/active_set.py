"""The quadratic program inside golazo's rows, each regression, and each Newton step:

    minimise  b'Wb / 2 - sum_i min(lo_i b_i, hi_i b_i).

At the optimum w = Wb lies between lo and hi, at lo where b_i > 0 and at hi where b_i < 0. An infinite limit
forbids that sign. The method is Lawson and Hanson's, with a few variables entering at a time and a Cholesky
factor U'U of the active block that is updated as they come and go.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from posdsl.backends import small_cholesky
from posdsl.backends.compiled import kernel
from posdsl.backends.small_cholesky import append, factor, remove, solve
from posdsl.compiler.forms.packing import Array

FULL, INDEFINITE = -1, -2  # what `minimise` returns in place of a count


class Workspace(NamedTuple):
    """Room for one problem, with at most len(sides) active variables."""

    U: Array
    sides: Array
    trial: Array
    w: Array
    excess: Array
    entering: Array


def workspace(n: int, room: int) -> Workspace:
    U = small_cholesky.room_for(room)
    return Workspace(U, np.empty(room), np.zeros(len(U)), np.empty(n), np.empty(n), np.empty(n, np.uint32))


@kernel
def combine(W: Array, active: Array, b: Array, count: int, w: Array) -> None:
    """w = Wb."""
    if not count:
        for i in range(len(w)):
            w[i] = 0.0
    for k in range(0, count, 4):  # four rows at a time, of which the last may be repeats with no weight
        k1, k2, k3 = min(k + 1, count - 1), min(k + 2, count - 1), min(k + 3, count - 1)
        r0, r1, r2, r3 = active[k], active[k1], active[k2], active[k3]
        b0, b1, b2, b3 = b[k], b[k1] * (k1 - k), b[k2] * (k2 - k1), b[k3] * (k3 - k2)
        if k:
            for i in range(len(w)):
                w[i] += (b0 * W[r0, i] + b1 * W[r1, i]) + (b2 * W[r2, i] + b3 * W[r3, i])
        else:
            for i in range(len(w)):
                w[i] = (b0 * W[r0, i] + b1 * W[r1, i]) + (b2 * W[r2, i] + b3 * W[r3, i])


@kernel
def _settle(lo: Array, hi: Array, active: Array, b: Array, count: int, work: Workspace) -> int:
    """Move b to the optimum among the active variables, dropping each that reaches zero on the way."""
    U, sides, trial = work.U, work.sides, work.trial
    while True:
        for k in range(count):
            trial[k] = hi[active[k]] if sides[k] < 0 else lo[active[k]]
        solve(U, count, trial)
        step, blocking = 1.0, -1
        for k in range(count):
            if sides[k] * trial[k] < 0 and b[k] / (b[k] - trial[k]) <= step:
                step, blocking = b[k] / (b[k] - trial[k]), k
        if blocking < 0:
            for k in range(count):
                b[k] = trial[k]
            return count
        for k in range(count):
            b[k] += step * (trial[k] - b[k])
        remove(U, count, blocking)
        count -= 1
        for k in range(blocking, count):
            active[k], b[k], sides[k] = active[k + 1], b[k + 1], sides[k + 1]


@kernel
def _violators(lo: Array, hi: Array, active: Array, count: int, slack: float, most: int, work: Workspace) -> int:
    """List in `entering` the variables whose w is furthest outside its limits, the worst first."""
    w, excess, entering = work.w, work.excess, work.entering
    outside = 0
    for i in range(len(w)):
        below, above = lo[i] - w[i], w[i] - hi[i]
        excess[i] = beyond = below if below > above else above
        outside += beyond > slack
    for k in range(count):
        outside -= excess[active[k]] > slack
        excess[active[k]] = 0.0
    found = 0
    for i in range(len(w) if outside else 0):
        if excess[i] > slack:
            place = min(found, most - 1)
            while place > 0 and excess[entering[place - 1]] < excess[i]:
                entering[place] = entering[place - 1]
                place -= 1
            entering[place] = i
            found = min(found + 1, most)
            if found == most:
                slack = excess[entering[most - 1]]
    return found


@kernel
def minimise(W: Array, lo: Array, hi: Array, active: Array, b: Array, count: int, slack: float, work: Workspace) -> int:
    """Start from b on active[:count], and return the new count. W has a unit diagonal, or about that.

    Afterwards work.w is Wb, and outside its limits by no more than `slack`.
    """
    U, sides, w = work.U, work.sides, work.w
    for k in range(count):
        i = active[k]
        sides[k] = 0.0 if lo[i] == hi[i] else 1.0 if b[k] > 0 or hi[i] == np.inf else -1.0
    if not factor(W, active, count, U):
        return INDEFINITE
    for _ in range(50 + 3 * len(w)):
        count = _settle(lo, hi, active, b, count, work)
        combine(W, active, b, count, w)
        found = _violators(lo, hi, active, count, slack, min(len(w), 8 + count // 2), work)
        if not found:
            break
        if count + found > len(sides):
            return FULL
        for i in work.entering[:found]:
            active[count], b[count] = i, 0.0
            sides[count] = 0.0 if lo[i] == hi[i] else 1.0 if w[i] < lo[i] else -1.0
            if not append(W, active, count, U, work.trial):
                return INDEFINITE
            count += 1
    return count


def quadratic_program(H: Array, lo: Array, hi: Array, start: Array) -> Array | None:
    """The same problem for any positive semidefinite H, from a feasible start. None if H is not one."""
    n = len(start)
    scale = 1 / np.sqrt(np.maximum(H.diagonal(), 1e-300))
    W, lo, hi = H * scale * scale[:, None], lo * scale, hi * scale
    if (lo == hi).all():
        from posdsl.compiler import lapack

        _, solution, failed = lapack.dposv(W, lo)
        if not failed:
            return solution * scale
    first = np.flatnonzero((start != 0) | (lo == hi))
    active, b = np.zeros(n, np.uint32), np.zeros(n)
    active[: len(first)], b[: len(first)] = first, (start / scale)[first]
    count = minimise(W, lo, hi, active, b, len(first), 1e-15 * (1 + np.abs(b).max()), workspace(n, n))
    if count < 0:
        return None
    solution = np.zeros(n)
    solution[active[:count]] = b[:count]
    return solution * scale
