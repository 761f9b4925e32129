"""The quadratic program inside golazo's rows, each regression, and each Newton step:

    minimise  b'Wb / 2 - sum_i min(lo_i b_i, hi_i b_i).

At the optimum w = Wb lies between lo and hi, at lo where b_i > 0 and at hi where b_i < 0. An infinite limit
forbids that sign. The method is Lawson and Hanson's, with a few variables entering at a time and a Cholesky
factor U'U of the active block that is updated as they come and go.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from posdsl.backends.compiled import dot, kernel
from posdsl.compiler.forms.packing import Array

FULL, INDEFINITE = -1, -2  # what `minimise` returns in place of a count
_SMALLEST_PIVOT = 1e-15  # a dependent variable takes a long step, which pushes another one out


class Workspace(NamedTuple):
    """Room for one problem, with at most len(U) active variables."""

    U: Array
    sides: Array
    trial: Array
    w: Array
    excess: Array
    entering: Array


def workspace(n: int, room: int) -> Workspace:
    return Workspace(
        np.empty((room, room)), np.empty(room), np.empty(room), np.empty(n), np.empty(n), np.empty(n, np.uint32)
    )


@kernel
def factor(W: Array, active: Array, count: int, U: Array) -> bool:
    """Factor the active block. The diagonal of U holds reciprocals."""
    for k in range(count):
        source, row, rest = W[active[k]], U[k, k:count], active[k:count]
        for j in range(len(row)):
            row[j] = source[rest[j]]
        for i in range(0, k - 3, 4):
            a, b, c, e = U[i, k:count], U[i + 1, k:count], U[i + 2, k:count], U[i + 3, k:count]
            a0, b0, c0, e0 = a[0], b[0], c[0], e[0]
            for j in range(len(row)):
                row[j] -= a0 * a[j] + b0 * b[j] + c0 * c[j] + e0 * e[j]
        for i in range(k - k % 4, k):
            a = U[i, k:count]
            a0 = a[0]
            for j in range(len(row)):
                row[j] -= a0 * a[j]
        if not row[0] > -1e-7:
            return False
        scale = 1 / np.sqrt(max(row[0], _SMALLEST_PIVOT))
        for j in range(len(row)):
            row[j] *= scale
        row[0] = scale
    return True


@kernel
def _forward(U: Array, count: int, x: Array) -> None:
    for k in range(count):
        x[k] = value = x[k] * U[k, k]
        row, rest = U[k, k + 1 : count], x[k + 1 : count]
        for j in range(len(row)):
            rest[j] -= value * row[j]


@kernel
def _solve(U: Array, count: int, x: Array) -> None:
    _forward(U, count, x)
    for k in range(count - 1, -1, -1):
        x[k] = (x[k] - dot(U[k, k + 1 : count], x[k + 1 : count])) * U[k, k]


@kernel
def _append(W: Array, active: Array, count: int, U: Array, column: Array) -> bool:
    """Extend the factor by active[count]."""
    source = W[active[count]]
    for k in range(count):
        column[k] = source[active[k]]
    _forward(U, count, column)
    pivot = source[active[count]]
    for k in range(count):
        U[k, count] = column[k]
        pivot -= column[k] * column[k]
    U[count, count] = 1 / np.sqrt(max(pivot, _SMALLEST_PIVOT))
    return pivot > -1e-7


@kernel
def _remove(U: Array, count: int, gone: int) -> None:
    """Delete a column of the factor, and restore the triangle by rotations."""
    for k in range(gone, count):
        U[k, k] = 1 / U[k, k]
    for k in range(count):
        for j in range(max(gone, k - 1), count - 1):
            U[k, j] = U[k, j + 1]
    for k in range(gone, count - 1):
        upper, lower = U[k, k : count - 1], U[k + 1, k : count - 1]
        scale = 1 / np.sqrt(upper[0] * upper[0] + lower[0] * lower[0])
        cosine, sine = upper[0] * scale, lower[0] * scale
        for j in range(len(upper)):
            upper[j], lower[j] = cosine * upper[j] + sine * lower[j], cosine * lower[j] - sine * upper[j]
        upper[0] = scale


@kernel
def combine(W: Array, active: Array, b: Array, count: int, w: Array) -> None:
    """w = Wb."""
    w[:] = 0.0
    for k in range(0, count - 3, 4):
        r0, r1, r2, r3 = W[active[k]], W[active[k + 1]], W[active[k + 2]], W[active[k + 3]]
        b0, b1, b2, b3 = b[k], b[k + 1], b[k + 2], b[k + 3]
        for i in range(len(w)):
            w[i] += b0 * r0[i] + b1 * r1[i] + b2 * r2[i] + b3 * r3[i]
    for k in range(count - count % 4, count):
        r0, b0 = W[active[k]], b[k]
        for i in range(len(w)):
            w[i] += b0 * r0[i]


@kernel
def _settle(lo: Array, hi: Array, active: Array, b: Array, count: int, work: Workspace) -> int:
    """Move b to the optimum among the active variables, dropping each that reaches zero on the way."""
    U, sides, trial = work.U, work.sides, work.trial
    while True:
        for k in range(count):
            trial[k] = hi[active[k]] if sides[k] < 0 else lo[active[k]]
        _solve(U, count, trial)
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
        _remove(U, count, blocking)
        count -= 1
        for k in range(blocking, count):
            active[k], b[k], sides[k] = active[k + 1], b[k + 1], sides[k + 1]


@kernel
def _violators(lo: Array, hi: Array, active: Array, count: int, slack: float, most: int, work: Workspace) -> int:
    """List in `entering` the variables whose w is furthest outside its limits, the worst first."""
    w, excess, entering = work.w, work.excess, work.entering
    for i in range(len(w)):
        below, above = lo[i] - w[i], w[i] - hi[i]
        excess[i] = below if below > above else above
    for k in range(count):
        excess[active[k]] = 0.0
    outside = 0
    for i in range(len(w)):
        outside += excess[i] > slack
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
        if count + found > len(U):
            return FULL
        for i in work.entering[:found]:
            active[count], b[count] = i, 0.0
            sides[count] = 0.0 if lo[i] == hi[i] else 1.0 if w[i] < lo[i] else -1.0
            if not _append(W, active, count, U, work.trial):
                return INDEFINITE
            count += 1
    return count


def quadratic_program(H: Array, lo: Array, hi: Array, start: Array) -> Array | None:
    """The same problem for any positive semidefinite H, from a feasible start. None if H is not one."""
    n = len(start)
    scale = 1 / np.sqrt(np.maximum(H.diagonal(), 1e-300))
    W, lo, hi = H * scale * scale[:, None], lo * scale, hi * scale
    if (lo == hi).all():
        from scipy.linalg import lapack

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
