"""Each family's coordinates: how many there are, and what each is called.

The canonical parameter and the mean parameter of a family share one numbering, in which entry k
of one is paired with entry k of the other.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np

from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.grammar.diagnostics import spell

CANONICAL, MEAN = "canonical", "mean"

Level: TypeAlias = float | str


@dataclass(frozen=True, eq=False)
class Space:
    variables: tuple[str, ...]

    kind: ClassVar[str]  # the key of this space in every table of families
    symbols: ClassVar[dict[str, str]]  # by side

    @property
    def d(self) -> int:
        return len(self.variables)

    @property
    def size(self) -> int:
        return packing.packed_size(self.d)

    @cached_property
    def weights(self) -> Array:
        """The weight of each coordinate in the inner product of the two sides."""
        return np.broadcast_to(1.0, self.size)

    def structural_zeros(self) -> Array:
        """Coordinates that are zero whatever the spec says."""
        return np.empty(0, dtype=np.int64)

    def members(self, k: int) -> tuple[str, ...]:
        """The variables in coordinate k."""
        i, j = packing.ends(k % packing.packed_size(self.d), self.d)
        return tuple(self.variables[v] for v in sorted({i, j}))

    def place(self, k: int) -> str:
        return " -- ".join(self.members(k))

    def symbol(self, side: str, k: int) -> str:
        return self.symbols[side]

    def entry(self, side: str, k: int) -> str:
        """Coordinate k as a spec writes it."""
        names = [spell(name) for name in self.members(k)]
        return f"{self.symbols[side]}[{names[0]}, {names[-1]}]"


@dataclass(frozen=True, eq=False)
class GaussianSpace(Space):
    """K or Sigma, packed, for one group after another."""

    groups: tuple[str, ...] = ()
    shares: tuple[float, ...] = (1.0,)  # of the whole sample

    kind = "gaussian"
    symbols: ClassVar = {CANONICAL: "K", MEAN: "Sigma"}

    @property
    def size(self) -> int:
        return packing.packed_size(self.d) * len(self.shares)

    @cached_property
    def weights(self) -> Array:
        twice = np.full(packing.packed_size(self.d), 2.0)
        twice[packing.diagonal_positions(self.d)] = 1.0
        return packing.by_block(lambda share: share * twice, self.shares)

    def blocks(self, x: Array) -> Array:
        return x.reshape(len(self.shares), -1)

    def matrices(self, x: Array) -> tuple[Array, ...]:
        return tuple(packing.unpack(block, self.d) for block in self.blocks(x))

    def _group(self, k: int) -> str:
        return self.groups[k // packing.packed_size(self.d)]

    def place(self, k: int) -> str:
        return super().place(k) + (f" in group {self._group(k)}" if self.groups else "")

    def entry(self, side: str, k: int) -> str:
        written = super().entry(side, k)
        return written.replace("[", f'("{self._group(k)}")[', 1) if self.groups else written


@dataclass(frozen=True, eq=False)
class DirectedSpace(Space):
    """Lambda, with each arc at the position of its pair."""

    order: tuple[int, ...]
    arcs: Array  # [child, parent]

    kind = "directed"
    symbols: ClassVar = {CANONICAL: "Lambda", MEAN: "Sigma"}

    def structural_zeros(self) -> Array:
        return np.flatnonzero(~packing.pack(self.arcs | self.arcs.T))

    def matrix(self, x: Array) -> Array:
        return np.where(self.arcs, packing.unpack(x, self.d), 0.0)

    def vector(self, matrix: Array) -> Array:
        on_arcs = np.where(self.arcs, matrix, 0.0)
        return packing.pack(on_arcs + on_arcs.T)

    def sizes(self, S: Array) -> Array:
        """The natural size of each coefficient: the ratio of the child's standard deviation to the parent's."""
        deviations = np.sqrt(S.diagonal())
        sizes = self.vector(deviations[:, None] / deviations)
        return np.where(sizes > 0, sizes, 1.0)

    def children(self, positions: Array) -> Array:
        i, j = packing.ends(positions, self.d)
        return np.where(self.arcs[i, j], i, j)

    def members(self, k: int) -> tuple[str, ...]:
        return tuple(sorted(super().members(k), key=lambda name: -self.order.index(self.variables.index(name))))

    def place(self, k: int) -> str:
        return " -> ".join(reversed(self.members(k)))


@dataclass(frozen=True, eq=False)
class DiscreteSpace(Space):
    levels: tuple[tuple[Level, ...], ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels))

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def terms(self) -> Array:
        """The log-linear term of each coordinate."""
        return np.arange(self.size)

    def terms_within(self, members: tuple[int, ...]) -> Array:
        """The coordinate of each log-linear term of the margin of these variables, which are in order."""
        degrees = np.ix_(*(np.arange(levels if v in members else 1) for v, levels in enumerate(self.shape)))
        return np.ravel_multi_index(degrees, self.shape).ravel()

    def cell(self, index: int) -> str:
        at = zip(self.variables, self.levels, np.unravel_index(index, self.shape), strict=True)
        return ", ".join(f"{name} = {label(levels[i])}" for name, levels, i in at)


@dataclass(frozen=True, eq=False)
class IsingSpace(DiscreteSpace):
    """J packed, with h on its diagonal; Xi likewise, with mu."""

    kind = "ising"
    symbols: ClassVar = {CANONICAL: "J", MEAN: "Xi"}

    @cached_property
    def terms(self) -> Array:
        bits = 1 << np.arange(self.d)[::-1]
        return packing.pack(bits[:, None] | bits)

    def terms_within(self, members: tuple[int, ...]) -> Array:
        i, j = members[0], members[-1]
        terms = packing.position(np.array([j, i, i]), np.array([j, i, j]), self.d)
        return np.append(-1, terms if i != j else terms[:1])

    def symbol(self, side: str, k: int) -> str:
        return self.symbols[side] if len(self.members(k)) == 2 else "h" if side == CANONICAL else "mu"

    def entry(self, side: str, k: int) -> str:
        names = self.members(k)
        return super().entry(side, k) if len(names) == 2 else f"{self.symbol(side, k)}[{spell(names[0])}]"


@dataclass(frozen=True, eq=False)
class TableSpace(DiscreteSpace):
    """Every log-linear term of a table. The first is the constant, which stays zero."""

    kind = "table"
    symbols: ClassVar = {CANONICAL: "interaction", MEAN: "prob"}

    @property
    def size(self) -> int:
        return self.cells

    def structural_zeros(self) -> Array:
        return np.zeros(1, dtype=np.int64)

    def members(self, k: int) -> tuple[str, ...]:
        return tuple(
            name for name, degree in zip(self.variables, np.unravel_index(k, self.shape), strict=True) if degree
        )

    def entry(self, side: str, k: int) -> str:
        return f"{'interaction' if side == CANONICAL else 'moment'}({', '.join(map(spell, self.members(k)))})"


def label(level: Level) -> str:
    """A level as the data wrote it."""
    return level if isinstance(level, str) else f"{level:.15g}"
