"""The coordinates of an Ising model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from posdsl.compiler.families.discrete.contrasts import to_cells
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.families.ising.chain import LEVEL, highest
from posdsl.compiler.families.ising.elimination import Elimination
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.grammar.diagnostics import (
    SpecError,
    spell,
)


@dataclass(frozen=True, eq=False)
class IsingSpace(DiscreteSpace):
    """J packed, with h on its diagonal; Xi likewise, with mu."""

    symbols: ClassVar = {CANONICAL: "J", MEAN: "Xi"}
    states: ClassVar = (-1.0, 1.0)

    @cached_property
    def terms(self) -> Array:
        bits = 1 << np.arange(self.d)[::-1]
        return packing.pack(bits[:, None] | bits)

    def degrees(self, coordinates: Array) -> Array:
        degrees = np.zeros((len(coordinates), self.d), dtype=np.int8)
        degrees[np.arange(len(coordinates)), np.array(self.ends(coordinates))] = 1
        return degrees

    def pairs_within(self, coordinates: Array) -> Array:
        return coordinates

    def support(self, escape: Array) -> Array:
        terms = np.zeros(self.cells)
        terms[self.terms] = escape
        energy = to_cells(terms, self.shape)
        return energy >= energy.max() - LEVEL

    def allowed(self, escape: Array, elimination: Elimination) -> list[Array]:
        return highest(escape, elimination)[1]

    def terms_within(self, members: tuple[int, ...]) -> Array:
        self.check_members(members)
        i, j = members[0], members[-1]
        terms = packing.position(np.array([j, i, i]), np.array([j, i, j]), self.d)
        return np.append(-1, terms if i != j else terms[:1])

    def check_members(self, members: tuple[int, ...]) -> None:
        if len(members) > 2:
            advice = "The parameters of an Ising model concern two variables at most. For more, use family binary."
            raise SpecError(f"this involves {len(members)} variables", advice=advice)

    def odd_coordinates(self) -> Array:
        return packing.diagonal_positions(self.d)

    def read(self, symbol: str, side: str, positions: Array, group: int) -> ex.Expr:
        """To a spec, the diagonal of J is 0, and that of Xi is 1."""
        if symbol not in self.symbols.values():
            return super().read(symbol, side, positions, group)
        on_diagonal = np.equal(*self.ends(positions))
        expr = super().read(symbol, side, np.where(on_diagonal, -1, positions), group)
        return ex.add(expr, ex.constant(on_diagonal * float(side == MEAN)))

    def symbol(self, side: str, k: int) -> str:
        return self.symbols[side] if len(self.members(k)) == 2 else "h" if side == CANONICAL else "mu"

    def entry(self, side: str, k: int) -> str:
        names = self.members(k)
        return super().entry(side, k) if len(names) == 2 else f"{self.symbol(side, k)}[{spell(names[0])}]"
