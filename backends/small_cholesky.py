"""The Cholesky factor U'U of a small block of a matrix, kept up to date as variables join and leave the block.

These blocks have tens of rows, where a call to LAPACK costs more than the arithmetic. The work goes in tiles of four
by four. The diagonal of U holds reciprocals, and what lies below it or beyond `count` means nothing.
"""

from __future__ import annotations

import numpy as np

from posdsl.backends.compiled import kernel
from posdsl.backends.lanes import load, splat, store, total
from posdsl.compiler.forms.packing import Array

_SMALLEST_PIVOT = 1e-15  # a dependent variable takes a long step, which pushes another one out
_INDEFINITE_PIVOT = -1e-7  # more negative than rounding explains, on a unit diagonal


def room_for(count: int) -> Array:
    """Whole tiles, in rows an odd number of cache lines long so that a column does not evict itself."""
    whole = -(-count // 8) * 8
    return np.zeros((whole, whole | 8))


@kernel
def _gather(W: Array, active: Array, count: int, U: Array) -> None:
    """Copy the block, and fill up its last tiles from the identity."""
    for k in range(count):
        store(U, k * U.shape[1] + ((count - 1) & -4), splat(0.0))
    for k in range(count, (count + 3) & -4):
        store(U, k * U.shape[1] + (k & -4), splat(0.0))
        U[k, k] = 1.0
    for k in range(0, count, 4):
        last = count - 1
        a, b, c, e = active[k], active[min(k + 1, last)], active[min(k + 2, last)], active[min(k + 3, last)]
        if k + 3 < count:
            for j in range(k, count):
                at, column = np.uint64(j), active[np.uint64(j)]
                U[k, at], U[k + 1, at], U[k + 2, at], U[k + 3, at] = (
                    W[a, column],
                    W[b, column],
                    W[c, column],
                    W[e, column],
                )
        else:
            for i in range(k, count):
                for j in range(i, count):
                    U[i, j] = W[active[i], active[j]]


@kernel
def _factor_tile(U: Array, k: int) -> bool:
    for i in range(4):
        pivot = U[k + i, k + i]
        if not pivot > _INDEFINITE_PIVOT:
            return False
        U[k + i, k + i] = scale = 1 / np.sqrt(max(pivot, _SMALLEST_PIVOT))
        for j in range(i + 1, 4):
            U[k + i, k + j] *= scale
            for m in range(i + 1, j + 1):
                U[k + m, k + j] -= U[k + i, k + m] * U[k + i, k + j]
    return True


@kernel
def factor(W: Array, active: Array, count: int, U: Array) -> bool:
    """Factor the block of W on active[:count]. False if it is indefinite."""
    _gather(W, active, count, U)
    width = U.shape[1]
    for tile in range((count + 3) // 4):
        k = 4 * tile
        for j in range(k, count, 4):
            at = k * width + j
            r0, r1, r2, r3 = load(U, at), load(U, at + width), load(U, at + 2 * width), load(U, at + 3 * width)
            for i in range(k):
                above = load(U, i * width + j)
                r0, r1 = r0 - splat(U[i, k]) * above, r1 - splat(U[i, k + 1]) * above
                r2, r3 = r2 - splat(U[i, k + 2]) * above, r3 - splat(U[i, k + 3]) * above
            if j > k:
                r0 = splat(U[k, k]) * r0
                r1, r2, r3 = r1 - splat(U[k, k + 1]) * r0, r2 - splat(U[k, k + 2]) * r0, r3 - splat(U[k, k + 3]) * r0
                r1 = splat(U[k + 1, k + 1]) * r1
                r2 = splat(U[k + 2, k + 2]) * (r2 - splat(U[k + 1, k + 2]) * r1)
                r3 = splat(U[k + 3, k + 3]) * (r3 - splat(U[k + 1, k + 3]) * r1 - splat(U[k + 2, k + 3]) * r2)
            store(U, at, r0)
            store(U, at + width, r1)
            store(U, at + 2 * width, r2)
            store(U, at + 3 * width, r3)
            if j == k and not _factor_tile(U, k):
                return False
    return True


@kernel
def _forward(U: Array, count: int, x: Array) -> None:
    """Solve U'y = x in place. x has room for a whole last tile."""
    width = U.shape[1]
    for tile in range((count + 3) // 4):
        k = 4 * tile
        even, odd = load(x, k), splat(0.0)
        for pair in range(2 * tile):
            i = 2 * pair
            even = even - splat(x[i]) * load(U, i * width + k)
            odd = odd - splat(x[i + 1]) * load(U, (i + 1) * width + k)
        store(x, k, even + odd)
        x[k] = x0 = x[k] * U[k, k]
        x[k + 1] = x1 = (x[k + 1] - x0 * U[k, k + 1]) * U[k + 1, k + 1]
        x[k + 2] = x2 = (x[k + 2] - x0 * U[k, k + 2] - x1 * U[k + 1, k + 2]) * U[k + 2, k + 2]
        x[k + 3] = (x[k + 3] - x0 * U[k, k + 3] - x1 * U[k + 1, k + 3] - x2 * U[k + 2, k + 3]) * U[k + 3, k + 3]


@kernel
def solve(U: Array, count: int, x: Array) -> None:
    """Solve U'U y = x in place."""
    _forward(U, count, x)
    width, tiles = U.shape[1], count // 4
    for k in range(count - 1, 4 * tiles - 1, -1):
        x[k] = value = x[k] * U[k, k]
        for i in range(k):
            x[i] -= U[i, k] * value
    for tile in range(tiles - 1, -1, -1):
        k = 4 * tile
        r0 = r1 = r2 = r3 = splat(0.0)
        for later in range(tiles - 1, tile, -1):
            at, known = k * width + 4 * later, load(x, 4 * later)
            r0, r1 = r0 + load(U, at) * known, r1 + load(U, at + width) * known
            r2, r3 = r2 + load(U, at + 2 * width) * known, r3 + load(U, at + 3 * width) * known
        x[k + 3] = x3 = (x[k + 3] - total(r3)) * U[k + 3, k + 3]
        x[k + 2] = x2 = (x[k + 2] - total(r2) - U[k + 2, k + 3] * x3) * U[k + 2, k + 2]
        x[k + 1] = x1 = (x[k + 1] - total(r1) - U[k + 1, k + 3] * x3 - U[k + 1, k + 2] * x2) * U[k + 1, k + 1]
        x[k] = (x[k] - total(r0) - U[k, k + 3] * x3 - U[k, k + 2] * x2 - U[k, k + 1] * x1) * U[k, k]


@kernel
def append(W: Array, active: Array, count: int, U: Array, column: Array) -> bool:
    """Extend the factor by active[count]. `column` is room to work in."""
    new = active[count]
    for k in range(count):
        column[k] = W[new, active[k]]
    _forward(U, count, column)
    pivot = W[new, new]
    for k in range(count):
        U[k, count] = column[k]
        pivot -= column[k] * column[k]
    U[count, count] = 1 / np.sqrt(max(pivot, _SMALLEST_PIVOT))
    return pivot > _INDEFINITE_PIVOT


@kernel
def remove(U: Array, count: int, gone: int) -> None:
    """Delete a column of the factor, and restore the triangle by rotations."""
    width = U.shape[1]
    for k in range(gone, count):
        U[k, k] = 1 / U[k, k]
    for k in range(count):
        for j in range(max(gone, k - 1), count - 1):
            U[k, np.uint64(j)] = U[k, np.uint64(j + 1)]
    for k in range(gone, count - 1):
        scale = 1 / np.sqrt(U[k, k] * U[k, k] + U[k + 1, k] * U[k + 1, k])
        cosine, sine = splat(U[k, k] * scale), splat(U[k + 1, k] * scale)
        for j in range(k & -4, count - 1, 4):
            upper, lower = load(U, k * width + j), load(U, (k + 1) * width + j)
            store(U, k * width + j, cosine * upper + sine * lower)
            store(U, (k + 1) * width + j, cosine * lower - sine * upper)
        U[k, k] = scale
