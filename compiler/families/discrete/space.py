"""Coordinates that are log-linear terms of a table."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from posdsl.compiler.families.discrete.contrasts import odd_terms
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Level, Space, label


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
