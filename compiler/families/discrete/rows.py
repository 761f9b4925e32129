"""The linear constraints of step 2, each as a function on the cells: E f(x) <= 0, or E f(x) == 0.

In the moments, a probability of 1e-12 is a difference of numbers near 1. In the cells it keeps all its digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from posdsl.compiler.families.discrete.contrasts import to_cells
from posdsl.compiler.families.discrete.space import TOO_SMALL, DiscreteSpace, discrete
from posdsl.compiler.families.ising.elimination import moving
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms
from posdsl.compiler.forms.spaces import MEAN

_MOST_ENTRIES = 2**22  # rows times cells; past this the rows are known in the moments only
_LOST = TOO_SMALL / 5  # what rounding may have added to a value of f, relative to the row's coefficients
_RARE = 1e-4  # a value below this has lost enough digits to be worth restoring


@dataclass(frozen=True, eq=False)
class MomentRows:
    """matrix mu + const <= 0, or == 0 where `equal`: the bounds and ties, then the rows `plain` of the general form."""

    space: DiscreteSpace
    terms: Terms
    matrix: sparse.csr_array
    const: Array
    equal: Array
    plain: Array

    @cached_property
    def read(self) -> Array:
        """The coordinates that any constraint reads, linear or not."""
        return moving(self.terms, MEAN)

    @cached_property
    def members(self) -> tuple[int, ...]:
        """The variables in the rows."""
        return tuple(np.flatnonzero(self.space.degrees(np.unique(self.matrix.indices)).any(axis=0)).tolist())

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.space.shape[v] for v in self.members)

    @cached_property
    def tables(self) -> Array | None:
        """Each row's f, on the cells of the members. None if that is too large, or if there is nothing to hold."""
        if not self.members or math.prod(self.shape) * len(self.const) > _MOST_ENTRIES:
            return None
        used = np.unique(self.matrix.indices)
        terms = np.zeros((math.prod(self.shape), len(self.const)))
        degrees = self.space.degrees(used)[:, self.members]
        terms[np.ravel_multi_index(tuple(degrees.T), self.shape)] = self.matrix[:, used].toarray().T
        varying = to_cells(terms, self.shape).T
        return _restored(varying + self.const[:, None], np.abs(varying).max(axis=1))

    @cached_property
    def room(self) -> Array:
        """How far each f reaches on its shorter side of zero, and at most 1. It is 1e-12 for prob(A) <= 1e-12."""
        if self.tables is None:
            return np.ones(len(self.const))
        room = np.minimum(self.tables.max(axis=1), -self.tables.min(axis=1))
        return np.where((room > 0) & (room < _RARE), room, 1.0)

    def margin(self, table: Array) -> Array:
        """Of a whole table, on the members."""
        others = tuple(v for v in range(self.space.d) if v not in self.members)
        return table.reshape(self.space.shape).sum(axis=others).ravel()

    def spread(self, values: Array) -> Array:
        """From the cells of the members to those of the whole table."""
        shape = [levels if v in self.members else 1 for v, levels in enumerate(self.space.shape)]
        return np.broadcast_to(values.reshape(shape), self.space.shape).ravel()

    def multipliers(self, solution: Candidate) -> Array:
        """Those that the candidate offers. For a bound, which has none, the residuals in the moments suffice."""
        weights, general = np.zeros(len(self.const)), self.terms.general
        if general and solution.multipliers and len(solution.multipliers.rows) == len(general.b):
            weights[len(weights) - len(self.plain) :] = solution.multipliers.rows[self.plain]
        return weights

    def place(self, row: int) -> str:
        if self.terms.general and (at := row - len(self.const) + len(self.plain)) >= 0:
            return self.terms.general.spans[self.terms.general.owners[self.plain[at]]].where
        return self.space.place(int(self.matrix[[row]].indices[0]))


def _restored(tables: Array, sizes: Array) -> Array:
    """A value near zero becomes the shortest decimal that rounds to it, which is the bound that the spec wrote."""
    for row, size in zip(tables, sizes, strict=True):
        small = np.flatnonzero(np.abs(row) < _RARE * size)
        values, which = np.unique(row[small], return_inverse=True)
        row[small] = np.array([_shortest(value, _LOST * size) for value in values.tolist()])[which]
    return tables


def _shortest(value: float, within: float) -> float:
    candidates = (0.0, *(float(f"{value:.{digits}e}") for digits in range(17)))
    return next(each for each in candidates if abs(each - value) <= within)


def linear_rows(step: Step) -> MomentRows:
    return _rows(discrete(step.space), step.terms)


@lru_cache(maxsize=2)
def _rows(space: DiscreteSpace, terms: Terms) -> MomentRows:
    classes, general, unit = terms.merged, terms.general, sparse.eye_array(space.size, format="csr")
    leaders, fixed = classes.first[classes.labels], classes.floor == classes.ceiling
    tied = np.flatnonzero(leaders != np.arange(space.size))
    floors, ceilings = np.flatnonzero(np.isfinite(classes.floor) & ~fixed), np.flatnonzero(np.isfinite(classes.ceiling))
    parts = [
        (-unit[classes.first[floors]], classes.floor[floors], fixed[floors]),
        (unit[classes.first[ceilings]], -classes.ceiling[ceilings], fixed[ceilings]),
        (unit[tied] - unit[leaders[tied]], np.zeros(len(tied)), np.ones(len(tied), dtype=bool)),
    ]
    plain = np.flatnonzero(np.diff(general.A[:, space.size :].indptr) == 0) if general else np.empty(0, dtype=np.int64)
    if general:
        parts.append((general.A[plain][:, : space.size], general.b[plain], general.equal[plain]))
    matrices, const, equal = zip(*parts, strict=True)
    return MomentRows(
        space, terms, sparse.vstack(matrices, format="csr"), np.concatenate(const), np.concatenate(equal), plain
    )
