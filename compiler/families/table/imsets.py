"""The elementary imsets of a table (Lauritzen, Uhler and Zwiernik 2021, Section 4.2).

For two variables, and a cell x that is at the top level of neither, the imset takes a function f to
f(x) + f(x + e_i + e_j) - f(x + e_i) - f(x + e_j). A function is supermodular if none of these is negative.
Where terms are held at zero, an imset depends only on the variables that share a free term with its pair, so the rest
stand at their lowest level. Under markov(G) the number of imsets then follows the cliques of G.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from posdsl.compiler.families.discrete.contrasts import contrasts, scopes, to_cells
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.general import General
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms

_PATTERN = np.array([1.0, -1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Imsets:
    """Row r has the four cells `corners[r]`, the pair `pairs[r]`, and is reversed where `signs[r]` is -1."""

    space: DiscreteSpace
    corners: Array
    signs: Array
    pairs: Array

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return imset_matrix(self.corners, self.signs, self.space.cells)

    def values(self, theta: Array) -> Array:
        return self.matrix @ to_cells(theta, self.space.shape)

    def in_terms(self, terms: Array, rows: Array | slice = slice(None)) -> sparse.csr_array:
        """The value of each of these imsets on each of these terms."""
        shape, lowest = self.space.shape, self.corners[rows, 0]
        ends, degrees = np.array(packing.ends(self.pairs[rows], len(shape))), np.array(np.unravel_index(terms, shape))
        values = np.outer(self.signs[rows], np.ones(len(terms)))
        for v, levels in enumerate(np.unravel_index(lowest, shape)):
            own, is_end = contrasts(shape[v])[:, degrees[v]], (ends == v).any(axis=0)
            values *= np.vstack([own, np.diff(own, axis=0)])[levels + shape[v] * is_end]
        return sparse.csr_array(values)

    def among_general(self, terms: Terms, rows: Array, slack: float = 0.0) -> Terms:
        """The terms, with these imsets at least -slack as the last of the general rows. No message may name those."""
        size, count, none, free = self.space.size, len(rows), np.empty(0, dtype=np.int64), np.flatnonzero(~terms.zeros)
        empty = sparse.csr_array((0, size))
        general = terms.general or General(size, none, empty, np.empty(0), none > 0, np.zeros(size), (), (), none)
        added = self.in_terms(free, rows) @ sparse.eye_array(size, len(general.cost), format="csr")[free]
        A, b = sparse.vstack([general.A, -added], format="csr"), np.append(general.b, np.full(count, -slack))
        equal, owners = np.pad(general.equal, (0, count)), np.pad(general.owners, (0, count))
        return replace(terms, general=replace(general, A=A, b=b, equal=equal, owners=owners))

    def lift(self, values: Array) -> Array:
        """The least linear-by-linear term of each pair that leaves none of these values negative."""
        shape, theta = self.space.shape, np.zeros(self.space.cells)
        broken = np.flatnonzero(values < 0)
        broken = broken[np.argsort(-values[broken])]  # so that the worst of a pair is written last
        i, j = packing.ends(self.pairs[broken], len(shape))
        rise = np.array([np.ptp(contrasts(levels)[:2, min(levels - 1, 1)]) for levels in shape])
        theta[strides(shape)[i] + strides(shape)[j]] = -(values * self.signs)[broken] / (rise[i] * rise[j])
        return theta

    @cached_property
    def signed_pairs(self) -> tuple[Array, Array]:
        """Each pair with its sign, once."""
        first = np.flatnonzero(np.diff(2 * self.pairs + (self.signs > 0), prepend=-1))
        return self.pairs[first], self.signs[first]

    def flips(self) -> Array | None:
        """The variables to reverse so that every pair is supermodular, if any will do."""
        (pairs, signs), d = self.signed_pairs, self.space.d
        i, j = packing.ends(pairs, d)
        across = d * (signs < 0)
        labels = packing.components(2 * d, np.hstack([[i, j + across], [i + d, j + d - across]]))
        return None if (labels[:d] == labels[d:]).any() else labels[:d] > labels[d:]

    def place(self, row: int) -> str:
        i, j = packing.ends(self.pairs[row], self.space.d)
        return f"{self.space.variables[i]} -- {self.space.variables[j]} at {self.space.cell(self.corners[row, 0])}"


def imset_matrix(corners: Array, signs: Array | float, cells: int) -> sparse.csr_array:
    values = np.outer(np.broadcast_to(signs, len(corners)), _PATTERN).ravel()
    return sparse.csr_array((values, corners.ravel().copy(), 4 * np.arange(len(corners) + 1)), (len(corners), cells))


def strides(shape: tuple[int, ...]) -> Array:
    """What one level of each variable adds to the number of a cell."""
    return np.cumprod([1, *shape[:0:-1]])[::-1]


def _corners(shape: tuple[int, ...], i: int, j: int, scope: int) -> Array:
    steps, lowest = strides(shape), np.zeros(1, dtype=np.int64)
    for v, levels in enumerate(shape):
        if scope >> v & 1:
            lowest = (lowest[:, None] + steps[v] * np.arange(levels - (v in (i, j)))).ravel()
    return lowest[:, None] + [0, steps[j], steps[i], steps[i] + steps[j]]


@lru_cache(maxsize=2)
def _scopes(space: DiscreteSpace, terms: Terms) -> list[tuple[int, float, int]]:
    """Each pair that has a free term, with its sign and, as bits, the variables in those terms."""
    rules, free = terms.supermodular, np.unique(scopes(space.shape)[~terms.zeros])
    found = []
    for k, sign in sorted({(int(k), float(s)) for rule in rules for k, s in zip(rule.pairs, rule.signs, strict=True)}):
        both = sum(1 << int(v) for v in packing.ends(k, space.d))
        if scope := int(np.bitwise_or.reduce(free[free & both == both])):
            found.append((k, sign, scope))
    return found


def count_elementary(space: DiscreteSpace, terms: Terms) -> int:
    """Without building them."""
    return sum(
        math.prod(size - (v in packing.ends(k, space.d)) for v, size in enumerate(space.shape) if scope >> v & 1)
        for k, _, scope in _scopes(space, terms)
    )


def is_all_mtp2(space: DiscreteSpace, terms: Terms) -> bool:
    """Whether the terms ask for MTP2 on every pair, once some variables are flipped, and for nothing else."""
    if terms.features.keys() != {"supermodular"} or terms.penalised:
        return False
    if np.isfinite(terms.floor[1:]).any() or np.isfinite(terms.ceiling[1:]).any():
        return False
    signs, varies = np.eye(space.d), np.array(space.shape) > 1
    for k, sign, _ in _scopes(space, terms):
        i, j = packing.ends(k, space.d)
        signs[i, j] = signs[j, i] = signs[i, j] + sign
    signs = signs[np.ix_(varies, varies)]
    return len(signs) > 1 and bool(signs.all() and (signs == np.outer(signs[0], signs[0])).all())


@lru_cache(maxsize=2)
def elementary(space: DiscreteSpace, terms: Terms) -> Imsets:
    """The imsets that the terms ask for, by pair and then by cell."""
    signed = _scopes(space, terms)
    blocks = [_corners(space.shape, *packing.ends(k, space.d), scope) for k, _, scope in signed]
    pairs, signs, _ = np.repeat(np.array(signed).reshape(-1, 3), [len(block) for block in blocks], axis=0).T
    return Imsets(space, np.vstack([np.empty((0, 4), dtype=np.int64), *blocks]), signs, pairs.astype(np.int64))
