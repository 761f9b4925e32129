"""A sparse precision matrix K, and its inverse, which is never held whole unless it is asked for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from posdsl.compiler.families.sparse.blocks import each_block
from posdsl.compiler.families.sparse.cholesky import BLOCK, Factor, FillsIn, Pattern, parts
from posdsl.compiler.families.sparse.limits import MOST_PAIRS
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate


@dataclass(frozen=True, eq=False)
class Precision:
    """The entries of the upper triangle at some packed positions, which ascend and include the diagonal."""

    d: int
    positions: Array
    values: Array

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        return packing.ends(self.positions, self.d)

    @cached_property
    def is_pair(self) -> Array:
        return self.ends[0] != self.ends[1]

    @property
    def diagonal(self) -> Array:
        return self.values[~self.is_pair]

    def matrix(self) -> sparse.csr_array:
        ends = tuple(end.astype(np.int32) for end in self.ends)  # the graph routines of SciPy 1.13 take no others
        upper = sparse.csr_array((self.values, ends), shape=(self.d, self.d))
        return (upper + sparse.triu(upper, 1).T).tocsr()

    def whole(self) -> dict[str, Array]:
        """K as a dense matrix, and Sigma if there is one."""
        inverse = self.inverse()
        return {"K": self.matrix().toarray()} | ({"Sigma": inverse.whole()} if inverse else {})

    @staticmethod
    def of(matrix: sparse.csr_array) -> Precision:
        upper, d = sparse.triu(matrix, format="coo"), matrix.shape[0]
        positions = packing.position(upper.row.astype(np.int64), upper.col.astype(np.int64), d)
        order = np.argsort(positions)
        return Precision(d, positions[order], upper.data[order])

    def inverse(self) -> Inverse | None:
        """None if K is not positive definite."""
        if not (self.diagonal > 0).all():
            return None
        scale, (i, j) = 1 / np.sqrt(self.diagonal), (end[self.is_pair] for end in self.ends)
        values, factors = self.values[self.is_pair] * scale[i] * scale[j], []
        for members, edges, ends in parts(self.d, i, j):
            if (factor := Pattern(len(members), ends).factor(np.ones(len(members)), values[edges])) is None:
                return None
            factors.append((members[factor.pattern.order], factor))
        return Inverse(scale, factors)


@dataclass(frozen=True, eq=False)
class SparseCandidate(Candidate):
    """`x` has the values at these packed positions, and K is zero elsewhere."""

    positions: Array | None = None


def precision_of(candidate: Candidate, d: int) -> Precision:
    assert isinstance(candidate, SparseCandidate) and candidate.positions is not None
    return Precision(d, candidate.positions, candidate.x)


@dataclass(frozen=True, eq=False)
class Inverse:
    """Factors of K scaled to a unit diagonal: one for each part, with its variables in their order of elimination."""

    scale: Array
    factors: list[tuple[Array, Factor]]

    @property
    def log_det(self) -> float:
        """Of K."""
        return sum(factor.log_det for _, factor in self.factors) - 2 * float(np.log(self.scale).sum())

    def scan(self, watched: Array, threshold: float) -> tuple[Array, Array, Array]:
        """The inverse at the watched positions; then each pair where its size passes the threshold, with values."""
        d, variables = len(self.scale), np.concatenate([members for members, _ in self.factors])
        ranks = np.argsort(variables)
        first, second = (ranks[end] for end in packing.ends(watched, d))
        by_column = np.argsort(np.minimum(first, second), kind="stable")
        columns, rows = np.minimum(first, second)[by_column], np.maximum(first, second)[by_column]
        seen, scale = np.zeros(len(watched)), self.scale[variables]

        def block(place: tuple[Factor, int, int]) -> tuple[Array, Array]:
            factor, offset, start = place
            X, sizes = factor.inverse_columns(start)
            own = scale[offset : offset + len(X)]
            at = np.arange(*np.searchsorted(columns, [offset + start, offset + start + X.shape[1]]))
            at = at[rows[at] < offset + len(X)]
            at = at[sizes[rows[at] - offset] > 0]
            i, j = rows[at] - offset, columns[at] - offset
            seen[by_column[at]] = X[i, j - start] * own[i] * own[j]
            across = own[start : start + X.shape[1]]
            large = np.flatnonzero(sizes * own * across.max() > threshold)
            W = X[large] * own[large, None] * across
            i, j = np.nonzero((np.abs(W) > threshold) & (large[:, None] > start + np.arange(len(across))))
            return packing.position(variables[offset + large[i]], variables[offset + start + j], d), W[i, j]

        found, count = [], 0
        for positions, values in each_block(block, self._blocks(), "Checking every pair"):
            found.append((positions, values))
            if (count := count + len(positions)) > MOST_PAIRS:
                raise FillsIn
        positions, values = map(np.concatenate, zip(*found, strict=True))
        return seen, positions, values

    def _blocks(self) -> list[tuple[Factor, int, int]]:
        """Each block's factor, the rank at which that part starts, and its first column within the part."""
        offsets = np.cumsum([0, *(len(members) for members, _ in self.factors)]).tolist()
        return [
            (factor, offset, start)
            for (members, factor), offset in zip(self.factors, offsets, strict=False)
            for start in range(0, len(members), BLOCK)
        ]

    def whole(self) -> Array:
        W = np.zeros((len(self.scale),) * 2)

        def block(members: Array, factor: Factor, start: int) -> None:
            X, sizes = factor.inverse_columns(start)
            filled, across = np.flatnonzero(sizes), members[start : start + X.shape[1]]
            X[start : start + len(across)] = np.tril(corner := X[start : start + len(across)]) + np.tril(corner, -1).T
            values = X[filled] * np.outer(self.scale[members[filled]], self.scale[across])
            W[np.ix_(members[filled], across)], W[np.ix_(across, members[filled])] = values, values.T

        for members, factor in self.factors:
            list(each_block(partial(block, members, factor), range(0, len(members), BLOCK), "Computing Sigma"))
        return W

    def draw(self, n: int, generator: np.random.Generator) -> Array:
        rows = generator.standard_normal((n, len(self.scale)))
        for members, factor in self.factors:
            rows[:, np.sort(members)] = factor.coloured(rows[:, np.sort(members)].T).T
        rows *= self.scale
        return rows
