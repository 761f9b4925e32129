"""A family's coordinates: how many there are, and what each is called.

The canonical parameter and the mean parameter of a family share one numbering, in which entry k
of one is paired with entry k of the other.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np

from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Expr, coordinates
from posdsl.compiler.forms.packing import Array
from posdsl.grammar.diagnostics import spell

if TYPE_CHECKING:
    from posdsl.compiler.families.base import Family

CANONICAL, MEAN = "canonical", "mean"

Level: TypeAlias = float | str


@dataclass(frozen=True, eq=False)
class Space:
    """Unless a family says otherwise, the coordinates are a packed symmetric matrix, for one group after another."""

    variables: tuple[str, ...]
    family: Family = field(kw_only=True)
    groups: tuple[str, ...] = field(default=(), kw_only=True)
    shares: tuple[float, ...] = field(default=(1.0,), kw_only=True)  # of the whole sample

    symbols: ClassVar[dict[str, str]]  # by side

    @property
    def kind(self) -> str:
        return self.family.kind

    @property
    def d(self) -> int:
        return len(self.variables)

    @property
    def size(self) -> int:
        return packing.packed_size(self.d) * len(self.shares)

    @cached_property
    def weights(self) -> Array:
        """The weight of each coordinate in the inner product of the two sides."""
        return np.broadcast_to(1.0, self.size)

    def structural_zeros(self) -> Array:
        """Coordinates that are zero whatever the spec says."""
        return np.empty(0, dtype=np.int64)

    def pairs(self) -> Array:
        """The positions in `pairs`."""
        return packing.pair_positions(self.d)

    def mention(self, positions: Array) -> None:
        """Hear of a set that the spec uses. Only a space that lists some of the entries has a use for that."""

    def needs_every_pair(self) -> None:
        """Hear that the spec is about to count the pairs, or to make something of their number in size."""

    def entry_count(self, coordinates: Array) -> int:
        """How many entries these coordinates stand for."""
        return len(coordinates)

    def blocks(self, x: Array) -> Array:
        return x.reshape(len(self.shares), -1)

    def matrices(self, x: Array) -> tuple[Array, ...]:
        return tuple(packing.unpack(block, self.d) for block in self.blocks(x))

    def tied_vertices(self, x: Array, twins: Array) -> int:
        """How many pairs of twins have the same entry on the diagonal, other than zero, over all groups."""
        left, right = (self.blocks(x)[:, packing.diagonal_positions(self.d)[side]] for side in twins)
        return int(((left == right) & (left != 0)).sum())

    def positions(self, symbol: str, rows: Array, cols: Array) -> Array:
        """Where these cells of a symbol's matrix stand, with -1 for one that is always zero."""
        return np.asarray(packing.position(rows, cols, self.d))

    def ends(self, positions: Array) -> tuple[Array, Array]:
        """The row and the column of each pair."""
        return packing.ends(positions, self.d)

    def read(self, symbol: str, side: str, positions: Array, group: int) -> Expr:
        """What a spec means by these entries of a symbol."""
        if group:
            positions = np.where(positions < 0, -1, positions + group * (self.size // len(self.shares)))
        return coordinates(positions, side)

    def check_ceiling(self, expr: Expr, bound: float) -> None:
        """Raises if rounding would change the meaning of `expr <= bound`."""

    def interactions(self, pairs: Array) -> Array:
        """The coordinates through which the two variables of any of these pairs interact."""
        return pairs

    def mirror(self, labels: Array) -> Array | None:
        """The twin of each coordinate, if the family can use the ties with these labels as a whole symmetry."""
        return None

    def members(self, k: int) -> tuple[str, ...]:
        """The variables in coordinate k."""
        i, j = packing.ends(k % packing.packed_size(self.d), self.d)
        return tuple(self.variables[v] for v in sorted({i, j}))

    def _group(self, k: int) -> str:
        return self.groups[k // (self.size // len(self.groups))]

    def place(self, k: int) -> str:
        return " -- ".join(self.members(k)) + (f" in group {self._group(k)}" if self.groups else "")

    def symbol(self, side: str, k: int) -> str:
        return self.symbols[side]

    def entry(self, side: str, k: int) -> str:
        """Coordinate k as a spec writes it."""
        names = [spell(name) for name in self.members(k)]
        group = f'("{self._group(k)}")' if self.groups else ""
        return f"{self.symbols[side]}{group}[{names[0]}, {names[-1]}]"


def label(level: Level) -> str:
    """A level as the data wrote it."""
    return level if isinstance(level, str) else f"{level:.15g}"
