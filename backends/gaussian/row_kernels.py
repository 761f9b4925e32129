"""Block coordinate ascent on the dual of a golazo problem (Lauritzen and Zwiernik 2022, Section 8):

    maximise  log det W  subject to  lo <= W <= hi.

The best row j, with the rest held, is w = W b for the regression b that `active_set.minimise` finds. Then
K[j, j] = 1 / (W[j, j] - w'b) and K[j, i] = -b_i K[j, j]. The diagonals of lo and hi are infinite, so that no
row regresses on itself, and the diagonal of W stays where the caller puts it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from posdsl.backends.active_set import INDEFINITE, Workspace, minimise
from posdsl.backends.compiled import kernel
from posdsl.backends.lanes import load, splat, store, total
from posdsl.compiler.forms.packing import Array


class RowFits(NamedTuple):
    """The regression of each row: b[j, :counts[j]] on the variables active[j, :counts[j]]."""

    active: Array
    b: Array
    counts: Array
    variances: Array


@kernel
def screen(S: Array, L: Array, U: Array, diagonal: Array) -> Array:
    """Label the components of the pairs where W cannot be zero, each by its first variable. K is zero between two.

    L and U are packed slopes that count each pair twice.
    """
    d = len(S)
    labels = np.empty(d, np.int64)
    for i in range(d):
        labels[i] = i
    for i in range(d):
        for j in range(i + 1, d):
            k = diagonal[i] + j - i
            if labels[i] != labels[j] and (S[i, j] + L[k] / 2 > 0 or S[i, j] + U[k] / 2 < 0):
                kept, gone = min(labels[i], labels[j]), max(labels[i], labels[j])
                for v in range(d):
                    labels[v] = kept if labels[v] == gone else labels[v]
    return labels


@kernel
def dual_box(S: Array, L: Array, U: Array, diagonal: Array, members: Array, scale: Array, lo: Array, hi: Array) -> None:
    """Fill in S + L and S + U times scale[a] scale[b], for these members in ascending order."""
    for a in range(len(members)):
        i = members[a]
        lo[a, a], hi[a, a] = -np.inf, np.inf
        for b in range(a + 1, len(members)):
            j, both = members[b], scale[a] * scale[b]
            k = diagonal[i] + j - i
            lo[a, b] = lo[b, a] = (S[i, j] + L[k] / 2) * both
            hi[a, b] = hi[b, a] = (S[i, j] + U[k] / 2) * both


@kernel
def shrunk(lo: Array, hi: Array, S: Array, members: Array, scale: Array, W: Array) -> None:
    """Fill in the least multiple of the scaled S that the box holds, with a unit diagonal; else clip it."""
    d, least = len(lo), 0.0
    for a in range(d):
        for b in range(d):
            W[a, b] = S[members[a], members[b]] * (scale[a] * scale[b])
        for b in range(a):
            r = W[a, b]
            if max(lo[a, b] * r if r > 0 else 0.0, hi[a, b] * r if r < 0 else 0.0) > least * r * r:
                least = min((lo[a, b] if r > 0 else hi[a, b]) / r, 1.0)
    for a in range(d):
        for b in range(d):
            W[a, b] = min(max(least * W[a, b], lo[a, b]), hi[a, b])
        W[a, a] = 1.0


@kernel
def _move_row(W: Array, j: int, w: Array, beyond: float) -> float:
    """Put w in row and column j, going past it by this fraction. Returns the squared distance from the row to w."""
    d, past, lanes = len(w), splat(beyond), splat(0.0)
    for i in range(0, d - 3, 4):
        new = load(w, i)
        step = new - load(W, j * d + i)
        lanes = lanes + step * step
        store(w, i, new + past * step)
    squares = total(lanes)
    for i in range(d & -4, d):
        rest = w[i] - W[j, i]
        squares += rest * rest
        w[i] += beyond * rest
    for i in range(d):
        W[i, j] = w[i]
    for i in range(d):
        W[j, i] = w[i]
    return squares


@kernel
def sweep(W: Array, lo: Array, hi: Array, rows: RowFits, beyond: float, slack: float, work: Workspace) -> float:
    """Update each row, going past its optimum by the fraction `beyond` where W stays positive definite.

    Returns the length of the largest change to a row, or what `minimise` returned if that failed.
    """
    w, largest = work.w, 0.0
    for j in range(len(W)):
        active, b, row = rows.active[j], rows.b[j], W[j]
        count = minimise(W, lo[j], hi[j], active, b, rows.counts[j], slack, work)
        rows.counts[j] = max(count, 0)
        if count < 0:
            return float(count)
        variance, outside = row[j], 0.0
        for k in range(count):
            variance -= b[k] * w[active[k]]
            outside += b[k] * (w[active[k]] - row[active[k]])
        if not variance > 0:
            return float(INDEFINITE)
        rows.variances[j] = variance
        # The Schur complement after overshooting by t is at least (1 + t) ((1 - t) variance - 2 t outside).
        t = beyond if 4 * beyond * outside < (1 - beyond) * variance else 0.0
        w[j] = row[j]
        largest = max(largest, _move_row(W, j, w, t))
    return np.sqrt(largest)


@kernel
def add_precision(rows: RowFits, members: Array, scale: Array, diagonal: Array, x: Array) -> None:
    """Write K into the packed x, in the data's units. Each pair is the mean of what its two rows say."""
    for j in range(len(members)):
        own = scale[j] / rows.variances[j]
        x[diagonal[members[j]]] = own * scale[j]
        for k in range(rows.counts[j]):
            i = rows.active[j, k]
            first, second = min(members[i], members[j]), max(members[i], members[j])
            x[diagonal[first] + second - first] -= rows.b[j, k] * own * scale[i] / 2


@kernel
def dense_sweep(K: Array, V: Array, below: Array, above: Array, slack: float, work: Workspace) -> float:
    """The same ascent where few constraints bind: V = W - S is sparse, and K is the inverse of W.

    V may be negative where `below` is set, and positive where `above` is. With Q the inverse of W without
    row j, the row minimises (s + v)'Q(s + v), whose gradient is -K[j] / K[j, j]. Returns the largest change.
    """
    d, largest = len(K), 0.0
    chosen, active, v = np.empty(d, np.int64), np.empty(d, np.uint32), np.empty(d)
    for j in range(d):
        old, m, worst = K[j].copy(), 0, 0.0
        for i in range(d):
            size = old[i] / np.sqrt(old[j] * K[i, i])
            if i != j and (V[j, i] != 0 or (above[j, i] and size > slack) or (below[j, i] and size < -slack)):
                chosen[m], m, worst = i, m + 1, max(worst, abs(size))
        largest = max(largest, worst)
        if worst <= slack:
            continue
        Q, lo, hi, scale, count = np.empty((m, m)), np.empty(m), np.empty(m), np.empty(m), 0
        for a in range(m):
            scale[a] = 1 / np.sqrt(K[chosen[a], chosen[a]] - old[chosen[a]] * old[chosen[a]] / old[j])
        for a in range(m):
            i = chosen[a]
            target = old[i] / old[j]
            for c in range(m):
                entry = K[i, chosen[c]] - old[i] * old[chosen[c]] / old[j]
                Q[a, c] = entry * scale[a] * scale[c]
                target += entry * V[j, chosen[c]]
            lo[a] = target * scale[a] if above[j, i] else -np.inf
            hi[a] = target * scale[a] if below[j, i] else np.inf
            if V[j, i] != 0:
                active[count], v[count], count = a, V[j, i] / scale[a], count + 1
        part = Workspace(work.U, work.sides, work.trial, work.w[:m], work.excess[:m], work.entering[:m])
        count = minimise(Q, lo, hi, active, v, count, 1e-16, part)
        if count < 0:
            return float(count)
        change = -V[j].copy()
        V[j] = 0.0
        for k in range(count):
            V[j, chosen[active[k]]] = v[k] * scale[active[k]]
        change += V[j]
        b, along = -old / old[j], 0.0
        for i in chosen[:m]:
            V[i, j] = V[j, i]
            along += change[i] * old[i] / old[j]
            for c in range(d):
                b[c] += change[i] * K[i, c]
        b -= along * old
        b[j] = -1.0
        variance = 1 / old[j] + along
        for i in chosen[:m]:
            variance -= change[i] * b[i]
        for i in range(d):
            out, back = b[i] / variance, old[i] / old[j]
            for c in range(d):
                K[i, c] += out * b[c] - back * old[c]
    return largest


@kernel
def regress(R: Array, lo: Array, hi: Array, Lambda: Array, work: Workspace) -> None:
    """One regression on R for each row of the limits, which starts from that row of Lambda and replaces it.

    Where one fails, as it may if R is singular, its row is left at zero.
    """
    d = len(R)
    active, b = np.empty(d, np.uint32), np.empty(d)
    for j in range(d):
        count = 0
        for i in range(d):
            if Lambda[j, i] != 0:
                active[count], b[count], count = i, Lambda[j, i], count + 1
        count = minimise(R, lo[j], hi[j], active, b, count, 1e-14, work)
        Lambda[j] = 0.0
        for k in range(count):
            Lambda[j, active[k]] = b[k]
