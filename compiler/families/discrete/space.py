"""Coordinates that are log-linear terms of a table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from posdsl.compiler.families.discrete.contrasts import odd_terms
from posdsl.compiler.families.ising.elimination import Elimination
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import MEAN, Level, Space, label
from posdsl.grammar.diagnostics import SpecError

TOO_SMALL = 1e-14  # a bound on a probability, which is a sum of moments of order one, is lost to rounding below this


@dataclass(frozen=True, eq=False)
class DiscreteSpace(Space):
    levels: tuple[tuple[Level, ...], ...]

    states: ClassVar[tuple[float, ...]] = ()  # numbers that name the levels in any data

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

    def degrees(self, coordinates: Array) -> Array:
        """A row for each coordinate, with the degree of each variable in its term."""
        return np.array(np.unravel_index(self.terms[coordinates], self.shape)).T

    def pairs_within(self, coordinates: Array) -> Array:
        """The packed positions of the pairs that stand together in any of these terms."""
        holds = 1.0 * (self.degrees(coordinates) > 0)
        return np.flatnonzero(packing.pack(holds.T @ holds))

    def possible(self, escape: Array | None, members: Sequence[int]) -> Array:
        """Which cells of the margin of these variables have probability, in a step with this `escape`."""
        if escape is None:
            return np.ones(math.prod(self.shape[v] for v in members), dtype=bool)
        inside = np.moveaxis(self.support(escape).reshape(self.shape), members, range(len(members)))
        return np.asarray(inside.reshape(math.prod(inside.shape[: len(members)]), -1).any(axis=1))

    def support(self, escape: Array) -> Array:
        return escape == 0

    def allowed(self, escape: Array, elimination: Elimination) -> list[Array]:
        """A mark on the cells of each clique, such that the support is where all are marked."""
        return [self.possible(escape, clique) for clique in elimination.cliques]

    def check_ceiling(self, expr: Expr, bound: float) -> None:
        if expr.side == MEAN and expr.const.max(initial=0.0) > 0 and 0 < bound < TOO_SMALL:
            advice = f"Write 0 for an empty cell, or a bound of {TOO_SMALL:g} or more."
            raise SpecError(f"a probability of {bound:g} cannot be told from zero", advice=advice)

    def terms_within(self, members: tuple[int, ...]) -> Array:
        """The coordinate of each log-linear term of the margin of these variables, which are in order."""
        degrees = np.ix_(*(np.arange(levels if v in members else 1) for v, levels in enumerate(self.shape)))
        return np.ravel_multi_index(degrees, self.shape).ravel()

    def check_members(self, members: tuple[int, ...]) -> None:
        """Raises if no coordinate concerns so many variables."""

    def odd_coordinates(self) -> Array:
        """Those that change sign when every variable is reversed."""
        return np.flatnonzero(odd_terms(self.shape))

    def cell(self, index: int) -> str:
        at = zip(self.variables, self.levels, np.unravel_index(index, self.shape), strict=True)
        return ", ".join(f"{name} = {label(levels[i])}" for name, levels, i in at)


def discrete(space: Space) -> DiscreteSpace:
    assert isinstance(space, DiscreteSpace)
    return space
