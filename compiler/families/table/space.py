"""The coordinates of a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from posdsl.compiler.families.discrete.contrasts import holding
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space
from posdsl.grammar.diagnostics import (
    spell,
)


@dataclass(frozen=True, eq=False)
class TableSpace(DiscreteSpace):
    """Every log-linear term of a table. The first is the constant, which stays zero."""

    symbols: ClassVar = {CANONICAL: "interaction", MEAN: "prob"}

    @property
    def size(self) -> int:
        return self.cells

    def structural_zeros(self) -> Array:
        return np.zeros(1, dtype=np.int64)

    def interactions(self, pairs: Array) -> Array:
        return np.flatnonzero(holding(self.shape, pairs))

    def members(self, k: int) -> tuple[str, ...]:
        return tuple(
            name for name, degree in zip(self.variables, np.unravel_index(k, self.shape), strict=True) if degree
        )

    def entry(self, side: str, k: int) -> str:
        return f"{'interaction' if side == CANONICAL else 'moment'}({', '.join(map(spell, self.members(k)))})"


def tabular(space: Space) -> TableSpace:
    assert isinstance(space, TableSpace)
    return space
