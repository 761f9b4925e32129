"""The coordinates of a sparse model: the entries that the spec singles out, and stand-ins for all the other pairs.

The spec is evaluated as for any model, with the stand-ins in `pairs`. So sets, sums and definitions need no rules of
their own. There are several stand-ins, so that a term which binds the other pairs together, such as a bound on their
sum, comes out as a general term. Whatever would tell those pairs apart or count them raises `NeedsEveryPair`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Expr, coordinates
from posdsl.compiler.forms.packing import OTHER_PAIRS, Array, NeedsEveryPair
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space


def merged(*positions: Array) -> Array:
    """Ascending, and each once."""
    everything = np.sort(np.concatenate(positions))
    return everything[np.append(True, everything[1:] != everything[:-1])[: len(everything)]]


@dataclass(frozen=True, eq=False)
class SparseSpace(Space):
    """`listed` are packed positions, the diagonal's among them.

    A first run of the spec lists nothing else, and collects in `mentioned` what it meets. It has one stand-in fewer,
    so that no list of numbers fits `pairs` by chance in both runs.
    """

    listed: Array
    may_hand_over: bool  # whether the dense path can take the model, and the caller allows that
    mentioned: list[Array] | None = field(default_factory=list)
    stand_ins: int = 2

    symbols: ClassVar = {CANONICAL: "K", MEAN: "Sigma"}

    def after_first_run(self) -> SparseSpace:
        listed = merged(self.listed, *(self.mentioned or ()))
        return replace(self, listed=listed[listed < OTHER_PAIRS], mentioned=None, stand_ins=self.stand_ins + 1)

    @property
    def size(self) -> int:
        return len(self.listed) + self.stand_ins

    @cached_property
    def weights(self) -> Array:
        twice = np.full(self.size, 2.0)
        twice[self.coordinates(packing.diagonal_positions(self.d))] = 1.0
        return twice

    def coordinates(self, positions: Array) -> Array:
        """The coordinate whose terms hold for each entry."""
        at = np.minimum(np.searchsorted(self.listed, positions), len(self.listed) - 1)
        return np.where(self.listed[at] == positions, at, len(self.listed) + np.maximum(positions - OTHER_PAIRS, 0))

    def pairs(self) -> Array:
        return np.append(self.listed[self.weights[: len(self.listed)] == 2], OTHER_PAIRS + np.arange(self.stand_ins))

    def mention(self, positions: Array) -> None:
        if self.mentioned is not None:
            self.mentioned.append(positions.ravel())
        elif ((self.coordinates(positions) >= len(self.listed)) & (positions < OTHER_PAIRS)).any():
            self.needs_every_pair()

    def needs_every_pair(self) -> None:
        raise NeedsEveryPair

    def positions(self, symbol: str, rows: Array, cols: Array) -> Array:
        if np.broadcast(rows, cols).size > limits.LARGEST_SPARSE_SET:
            self.needs_every_pair()
        return super().positions(symbol, rows, cols)

    def read(self, symbol: str, side: str, positions: Array, group: int) -> Expr:
        if side != CANONICAL:
            raise NeedsEveryPair("the spec constrains Sigma")
        self.mention(positions)
        return coordinates(np.asarray(self.coordinates(positions)), side)

    def entry_count(self, coordinates: Array) -> int:
        listed = int((coordinates < len(self.listed)).sum())
        return listed + (packing.packed_size(self.d) - len(self.listed) if listed < len(coordinates) else 0)

    def members(self, k: int) -> tuple[str, ...]:
        """A stand-in goes by the first pair that is not listed."""
        if k < len(self.listed):
            return super().members(int(self.listed[k]))
        first = int(np.append(self.listed != np.arange(len(self.listed)), True).argmax())
        return super().members(first % packing.packed_size(self.d))


def sparse_space(space: Space) -> SparseSpace:
    assert isinstance(space, SparseSpace)
    return space


def limits_of_dual(space: SparseSpace, terms: Terms) -> tuple[Array, Array]:
    """For each coordinate, the paper's L and U: at the optimum, the inverse of K lies between S + L and S + U."""
    L, U = terms.slopes()
    return L / space.weights, U / space.weights
