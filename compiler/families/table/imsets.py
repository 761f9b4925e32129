"""The elementary imsets of a table (Lauritzen, Uhler and Zwiernik 2021, Section 4.2).

For two variables, and a cell x that is at the top level of neither, the imset takes a function f to
f(x) + f(x + e_i + e_j) - f(x + e_i) - f(x + e_j). A function is supermodular if none of these is negative.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from posdsl.compiler.families.discrete.contrasts import holding
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.forms import packing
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
        starts = 4 * np.arange(len(self.signs) + 1)
        values = np.outer(self.signs, _PATTERN).ravel()
        return sparse.csr_array(
            (values, self.corners.ravel().copy(), starts), shape=(len(self.signs), self.space.cells)
        )

    def place(self, row: int) -> str:
        i, j = packing.ends(self.pairs[row], self.space.d)
        return f"{self.space.variables[i]} -- {self.space.variables[j]} at {self.space.cell(self.corners[row, 0])}"


def corners(shape: tuple[int, ...], i: int, j: int) -> Array:
    cells = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), (i, j), (0, 1))
    return np.stack([cells[:-1, :-1], cells[:-1, 1:], cells[1:, :-1], cells[1:, 1:]], axis=-1).reshape(-1, 4)


@lru_cache(maxsize=2)
def elementary(space: DiscreteSpace, terms: Terms) -> Imsets:
    """The imsets that the terms ask for, but for pairs whose terms are all held at zero anyway."""
    rules, zeros = terms.supermodular, terms.zeros
    signed = sorted({(int(k), float(sign)) for rule in rules for k, sign in zip(rule.pairs, rule.signs, strict=True)})
    signed = [(k, sign) for k, sign in signed if not zeros[holding(space.shape, np.array([k]))].all()]
    blocks = [corners(space.shape, *packing.ends(k, space.d)) for k, _ in signed]
    sizes = [len(block) for block in blocks]
    pairs, signs = np.repeat(np.array(signed).reshape(-1, 2), sizes, axis=0).T
    return Imsets(space, np.vstack([np.empty((0, 4), dtype=np.int64), *blocks]), signs, pairs.astype(np.int64))
