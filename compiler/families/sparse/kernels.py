"""The loops of a sparse factorisation K = L D L', and of the entries of its inverse W.

The first `head` columns of L are sparse. The rest, the tail, is one dense block for LAPACK, of which these loops use
the upper triangle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from posdsl.compiler.compiled import dot, kernel
from posdsl.compiler.forms.packing import Array

NEGLIGIBLE = 1e-25  # entries of W that are taken for zero, where K has a unit diagonal: far below W's rounding


class Lists(NamedTuple):
    """List k is members[starts[k]:starts[k + 1]]."""

    starts: Array
    members: Array


@kernel
def elimination_tree(earlier: Lists) -> Array:
    """The first row below the diagonal in each column of L, or d for none. `earlier` has each row's entries of K."""
    d = len(earlier.starts) - 1
    parents, highest = np.empty(d, np.int64), np.empty(d, np.int64)
    for i in range(d):
        parents[i] = highest[i] = d
        for p in range(earlier.starts[i], earlier.starts[i + 1]):
            j = earlier.members[p]
            while j < i:
                above, highest[j] = highest[j], i
                if above == d:
                    parents[j] = i
                j = above
    return parents


@kernel
def postorder(parents: Array) -> Array:
    """A place for each column, with each subtree together. The fill is the same, and neighbours share their work."""
    d = len(parents)
    sizes, places, ends = np.zeros(d + 1, np.int64), np.empty(d, np.int64), np.empty(d + 1, np.int64)
    for j in range(d):
        sizes[j] += 1
        sizes[min(parents[j], d)] += sizes[j]
    ends[d] = d
    for j in range(d - 1, -1, -1):
        parent = min(parents[j], d)
        places[j] = ends[j] = ends[parent] - 1
        ends[parent] -= sizes[j]
    return places


@kernel
def trace_rows(earlier: Lists, parents: Array, cursors: Array, rows: Array, most: int) -> bool:
    """Row i of L is the paths from its entries of K up the tree. Advance the cursor of each column that it meets, and
    write i there if `rows` has room. Columns without a cursor are left out. False after `most` entries.
    """
    seen, total = np.zeros(len(parents), np.int64), 0
    for i in range(len(parents)):
        for p in range(earlier.starts[i], earlier.starts[i + 1]):
            j = earlier.members[p]
            while j < min(i, len(cursors)) and seen[j] != i:
                if len(rows):
                    rows[cursors[j]] = i
                cursors[j] += 1
                seen[j], j, total = i, parents[j], total + 1
        if total > most:
            return False
    return True


@kernel
def eliminate(columns: Lists, L: Array, D: Array, tail: Array) -> bool:
    """Turn the head of K into L and D in place, and its tail into the Schur complement. False if K is not definite.

    A finished column waits in a linked list for the next row in which it has an entry, and then updates that column.
    """
    starts, rows, head = columns.starts, columns.members, len(D)
    column = np.zeros(head + len(tail))
    waiting, behind, cursors = np.empty(head, np.int64), np.empty(head, np.int64), np.empty(head, np.int64)
    for j in range(head):
        waiting[j] = -1
    for j in range(head):
        for p in range(starts[j], starts[j + 1]):
            column[rows[p]] = L[p]
        k = waiting[j]
        while k >= 0:
            at, following = cursors[k], behind[k]
            weight = L[at] * D[k]
            D[j] -= weight * L[at]
            for p in range(np.uint64(at + 1), np.uint64(starts[k + 1])):
                column[rows[p]] -= weight * L[p]
            if at + 1 < starts[k + 1] and rows[at + 1] < head:
                cursors[k], behind[k], waiting[rows[at + 1]] = at + 1, waiting[rows[at + 1]], k
            k = following
        if not D[j] > 0:
            return False
        for p in range(starts[j], starts[j + 1]):
            L[p] = column[rows[p]] / D[j]
        if starts[j] < starts[j + 1] and rows[starts[j]] < head:
            cursors[j], behind[j], waiting[rows[starts[j]]] = starts[j], waiting[rows[starts[j]]], j
        for at in range(starts[j], starts[j + 1]):
            if rows[at] >= head:
                row, weight = tail[rows[at] - head], L[at] * D[j]
                for p in range(np.uint64(at), np.uint64(starts[j + 1])):
                    row[np.uint64(rows[p] - head)] -= weight * L[p]
    return True


@kernel
def invert_on_pattern(columns: Lists, L: Array, D: Array, tail: Array, W: Array, diagonal: Array) -> None:
    """Fill W, which starts at zero, on the pattern of L, given the tail of W. These are Takahashi's equations:

    with I the rows of column j and l its entries, W[I, j] = -W[I, I] l and W[j, j] = 1 / D[j] - l'W[I, j].
    """
    starts, rows, head = columns.starts, columns.members, len(D)
    for j in range(head - 1, -1, -1):
        end = starts[j + 1]
        for at in range(starts[j], end):
            k, weight = rows[at], L[at]
            if k >= head:
                row = tail[k - head]
                total = row[k - head] * weight
                for p in range(np.uint64(at + 1), np.uint64(end)):
                    entry = row[np.uint64(rows[p] - head)]
                    W[p] -= entry * weight
                    total += entry * L[p]
            else:
                total, q = diagonal[k] * weight, starts[k]
                for p in range(np.uint64(at + 1), np.uint64(end)):
                    while rows[np.uint64(q)] != rows[p]:
                        q += 1
                    entry = W[np.uint64(q)]
                    W[p] -= entry * weight
                    total += entry * L[p]
                    q += 1
            W[at] -= total
        diagonal[j] = 1 / D[j] - dot(L[starts[j] : end], W[starts[j] : end])


@kernel
def _take_off(X: Array, sizes: Array, target: int | np.int64, weight: float, source: int | np.int64) -> None:
    """X[target] -= weight X[source]. A row whose size is 0 counts as zeros, whatever it holds."""
    if sizes[target]:
        for c in range(X.shape[1]):
            X[target, c] -= weight * X[source, c]
    else:
        sizes[target] = 1.0
        for c in range(X.shape[1]):
            X[target, c] = -weight * X[source, c]


@kernel
def forward(columns: Lists, L: Array, D: Array, first: int, X: Array, sizes: Array) -> None:
    """Solve with the head of L D, in place, for an X that is zero before the row `first`."""
    for j in range(first, len(D)):
        if sizes[j]:
            for p in range(columns.starts[j], columns.starts[j + 1]):
                _take_off(X, sizes, np.int64(columns.members[p]), L[p], j)
            for c in range(X.shape[1]):
                X[j, c] /= D[j]


@kernel
def backward(columns: Lists, L: Array, first: int, X: Array, sizes: Array) -> None:
    """Solve with the head of L', in place, down to the row `first`. Each row's size becomes its length."""
    for j in range(len(columns.starts) - 2, first - 1, -1):
        for p in range(columns.starts[j], columns.starts[j + 1]):
            if sizes[columns.members[p]]:
                _take_off(X, sizes, j, L[p], np.int64(columns.members[p]))
        if sizes[j]:
            length = np.sqrt(dot(X[j], X[j]))
            sizes[j] = 0.0 if length < NEGLIGIBLE else length
