"""The sparse Cholesky factor of one part of a graph, and what follows from it: the determinant, and the inverse W."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import spilu

from posdsl.compiler import lapack
from posdsl.compiler.families.sparse import kernels
from posdsl.compiler.families.sparse.kernels import Lists
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array

BLOCK = 64  # columns of W that are computed together
_ALONE = 1_000  # edges, from which a component is a part by itself and so can have its own dense tail


class FillsIn(Exception):
    """The factor would take more work than was allowed, or the inverse has too many large entries to hold."""


def parts(d: int, i: Array, j: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Split a graph where no edge crosses. Yields the variables, which edges, and their ends among those variables."""
    labels = packing.components(d, np.array([i, j]))
    is_alone = np.bincount(labels[i], minlength=labels.max() + 1) >= _ALONE
    labels = np.where(is_alone, np.cumsum(is_alone), 0)[labels]
    variables, edges = (_lists(keys, np.arange(len(keys)), labels.max() + 1) for keys in (labels, labels[i]))
    place = np.empty(d, np.int64)
    for part in np.unique(labels):
        members, own = (each.members[each.starts[part] : each.starts[part + 1]] for each in (variables, edges))
        place[members] = np.arange(len(members))
        yield members, own, np.array([place[i[own]], place[j[own]]])


def _lists(keys: Array, members: Array, count: int) -> Lists:
    return Lists(np.append(0, np.cumsum(np.bincount(keys, minlength=count))), members[np.argsort(keys, kind="stable")])


def _minimum_degree(d: int, ends: Array) -> Array:
    """The rank of each variable. SciPy offers the ordering only with a factorisation, so this one drops all."""
    graph = sparse.csc_array((np.full(ends.shape[1], 1e-9), tuple(ends.astype(np.int32))), shape=(d, d))
    graph = (graph + graph.T + sparse.eye_array(d)).tocsc()
    settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return spilu(graph, drop_tol=0.5, fill_factor=1, **settings).perm_c.astype(np.int64)


class Pattern:
    """Where the factor of a graph has entries. The edges are two rows of ends, each edge once.

    `work` is about the nanoseconds of one factorisation with the inverse on its pattern.
    """

    def __init__(self, d: int, ends: Array, most_work: float = np.inf) -> None:
        self.d, rank = d, _minimum_degree(d, ends)
        earlier = _lists(rank[ends].max(axis=0), rank[ends].min(axis=0), d)
        parents, counts = kernels.elimination_tree(earlier), np.zeros(d, np.int64)
        most_entries = int(min(most_work / 10, 2.0**62))  # an entry costs at least about so much
        if not kernels.trace_rows(earlier, parents, counts, np.empty(0, np.uint32), most_entries):
            raise FillsIn
        tails = np.arange(d, -1, -1.0)
        works = 1.5 * np.append(0, np.cumsum(counts**2.0)) + tails**3 / 30 + 10 * tails**2
        self.head, self.work = int(works.argmin()), float(works.min())
        if self.work > most_work:
            raise FillsIn
        places = np.append(kernels.postorder(parents[: self.head]), np.arange(self.head, d))
        self.rank, counts = places[rank], counts[np.argsort(places)]
        self.order = np.argsort(self.rank)
        self._lay_out(self.rank[ends].max(axis=0), self.rank[ends].min(axis=0), counts[: self.head])

    def _lay_out(self, rows: Array, columns: Array, counts: Array) -> None:
        d, head = self.d, self.head
        starts, earlier = np.append(0, np.cumsum(counts)), _lists(rows, columns, d)
        self.columns = Lists(starts, np.empty(starts[-1], np.uint32))
        kernels.trace_rows(earlier, kernels.elimination_tree(earlier), starts[:-1].copy(), self.columns.members, 2**62)
        self.in_head = in_head = columns < head
        keys = np.repeat(np.arange(head) * d, counts) + self.columns.members
        self.head_slots = np.searchsorted(keys, columns[in_head] * d + rows[in_head])
        self.tail_slots = (columns[~in_head] - head) * (d - head) + rows[~in_head] - head

    def factor(self, diagonal: Array, values: Array) -> Factor | None:
        """Of the matrix with these values on the edges. None if it is not positive definite."""
        diagonal, L = diagonal[self.order], np.zeros(len(self.columns.members))
        D, tail = diagonal[: self.head], np.diag(diagonal[self.head :])
        L[self.head_slots], tail.ravel()[self.tail_slots] = values[self.in_head], values[~self.in_head]
        if not kernels.eliminate(self.columns, L, D, tail):
            return None
        if len(tail):
            lower, failed = lapack.dpotrf(tail.T, lower=True, clean=False, overwrite_a=True)
            if failed or not np.isfinite(lower.diagonal()).all():
                return None
            tail = lower.T
        return Factor(self, L, D, tail)


@dataclass(frozen=True, eq=False)
class Factor:
    """L and D on the head, and on the tail an upper triangle U with U'U the Schur complement."""

    pattern: Pattern
    L: Array
    D: Array
    U: Array

    @property
    def log_det(self) -> float:
        return float(np.log(self.D).sum() + 2 * np.log(self.U.diagonal()).sum())

    def _upper_tail_of_inverse(self) -> Array:
        return lapack.dpotri(self.U.T, lower=True)[0].T if len(self.U) else self.U

    @cached_property
    def tail_of_inverse(self) -> Array:
        upper = self._upper_tail_of_inverse()
        return upper + np.triu(upper, 1).T

    def inverse_on_edges(self) -> tuple[Array, Array]:
        """The diagonal of W, and its value on each edge."""
        pattern, tail = self.pattern, self._upper_tail_of_inverse()
        W, diagonal, values = np.zeros(len(self.L)), np.empty(pattern.head), np.empty(len(pattern.in_head))
        kernels.invert_on_pattern(pattern.columns, self.L, self.D, tail, W, diagonal)
        values[pattern.in_head], values[~pattern.in_head] = W[pattern.head_slots], tail.ravel()[pattern.tail_slots]
        return np.append(diagonal, tail.diagonal())[pattern.rank], values

    def inverse_columns(self, first: int) -> tuple[Array, Array]:
        """A block of columns of W from this one on, by rank, and the length of each of its rows.

        A row whose length is given as 0 is not filled in: it is negligible, or it comes before `first`.
        """
        d, head, columns = self.pattern.d, self.pattern.head, self.pattern.columns
        width = min(BLOCK, d - first)
        X, sizes = np.empty((d, width)), np.zeros(d)
        X[first : first + width], sizes[first : first + width] = np.eye(width), 1.0
        kernels.forward(columns, self.L, self.D, first, X, sizes)
        if len(reached := np.flatnonzero(sizes[head:])):
            start = max(first, head)
            X[start:] = self.tail_of_inverse[reached, start - head :].T @ X[head + reached]
            sizes[start:] = np.linalg.norm(X[start:], axis=1)
        kernels.backward(columns, self.L, first, X, sizes)
        return X, sizes

    def coloured(self, noise: Array) -> Array:
        """Columns with covariance W, from standard normal ones."""
        head, X = self.pattern.head, np.array(noise, order="C")
        X[:head] /= np.sqrt(self.D)[:, None]
        if len(self.U):
            X[head:] = solve_triangular(self.U, X[head:])
        kernels.backward(self.pattern.columns, self.L, 0, X, np.ones(len(X)))
        return X[self.pattern.rank]
