"""The coordinates of a pairwise field, and the slots through which each item's regression reads them.

A node is an item in one group. Its slots are its thresholds, and then its coupling with each item. So a coupling fills
two slots and a threshold one. An array "by slot" has a row for each node.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.families.ising.space import IsingSpace
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.forms.spaces import CANONICAL, label
from posdsl.grammar.diagnostics import Span, SpecError, spell


def no_mean_side(span: Span | None = None) -> SpecError:
    cause = "a model that is fitted by pseudo-likelihood takes no constraint on the mean side"
    advice = "Its moments and probabilities are sums over all the states, which pseudo-likelihood never computes.\n"
    return SpecError(cause, span, advice + "Constrain J or h, or fit fewer variables by the exact likelihood.")


@dataclass(frozen=True, eq=False)
class FieldSpace(DiscreteSpace):
    """Each group's coordinates start with J, packed."""

    @property
    def thresholds(self) -> Array:
        """Where those of each item stand among the first group's coordinates, with -1 for a level that it lacks."""
        return packing.diagonal_positions(self.d)[:, None]

    @cached_property
    def depth(self) -> int:
        """The number of slots for thresholds."""
        return self.thresholds.shape[1]

    @cached_property
    def slots(self) -> Array:
        """The coordinate in each slot, or -1."""
        each, groups = np.arange(self.d), len(self.shares)
        couplings = np.where(each[:, None] == each, -1, packing.position(each[:, None], each, self.d))
        first = np.hstack([self.thresholds, couplings])
        return np.vstack([np.where(first < 0, -1, first + g * (self.size // groups)) for g in range(groups)])

    def spread(self, x: Array) -> Array:
        """By slot, with zero in the empty ones."""
        return np.append(x, np.zeros(1, x.dtype))[self.slots]

    def collect(self, by_slot: Array) -> Array:
        """The sum over each coordinate's slots."""
        return np.bincount(self.slots.ravel() + 1, by_slot.ravel(), self.size + 1)[1:]

    def by_group(self, by_node: Array) -> Array:
        return by_node.reshape(len(self.shares), self.d, *by_node.shape[1:])

    def free_thresholds(self, terms: Terms) -> Array:
        """Marks the thresholds that no term reads."""
        classes, is_free = terms.merged, np.zeros(self.size + 1, dtype=bool)
        is_plain = (
            (classes.lower == 0) & (classes.upper == 0) & (classes.floor == -np.inf) & (classes.ceiling == np.inf)
        )
        is_plain &= np.bincount(classes.labels) == 1
        is_plain[classes.fused] = False
        is_free[self.slots[:, : self.depth]] = True
        if terms.general:
            read = terms.general.columns()
            is_free[read[read < self.size]] = False
            is_plain &= terms.general.cost[classes.first] == 0
        return is_free[:-1] & is_plain[classes.labels]

    def node(self, node: int) -> str:
        group, item = divmod(node, self.d)
        return spell(self.variables[item]) + (f" in group {self.groups[group]}" if self.groups else "")

    def _symbol_in_group(self, symbol: str, k: int) -> str:
        return f'{symbol}("{self._group(k)}")' if self.groups else symbol


@dataclass(frozen=True, eq=False)
class SpinSpace(FieldSpace, IsingSpace):
    """h is on the diagonal of J, as in an exact Ising model."""

    def terms_within(self, members: tuple[int, ...]) -> Array:
        if self.groups:
            cause = "with groups, a model takes no constraint on the mean side or on log-linear terms"
            raise SpecError(cause, advice="Constrain J and h. Pseudo-likelihood never computes probabilities.")
        return super().terms_within(members)

    def odd_coordinates(self) -> Array:
        return self.slots[:, 0]

    def entry(self, side: str, k: int) -> str:
        names = [spell(name) for name in self.members(k)]
        return f"{self._symbol_in_group(self.symbol(side, k), k)}[{', '.join(names)}]"


@dataclass(frozen=True, eq=False)
class OrdinalSpace(FieldSpace):
    """J has a diagonal of zeros. After it come the thresholds of each item, for every level but the lowest."""

    symbols: ClassVar = {CANONICAL: "J"}

    @property
    def size(self) -> int:
        return (packing.packed_size(self.d) + sum(self.shape) - self.d) * len(self.shares)

    @cached_property
    def thresholds(self) -> Array:
        present = np.arange(1, max(*self.shape, 2)) < np.array(self.shape)[:, None]
        return np.where(present, packing.packed_size(self.d) - 1 + present.cumsum().reshape(present.shape), -1)

    def matrices(self, x: Array) -> tuple[Array, ...]:
        return tuple(packing.unpack(block[: packing.packed_size(self.d)], self.d) for block in self.blocks(x))

    def tied_vertices(self, x: Array, twins: Array) -> int:
        """The twins with the same thresholds, not all zero."""
        left, right = self.by_group(self.spread(x))[:, twins, : self.depth].swapaxes(0, 1)
        return int(((left == right).all(axis=2) & left.any(axis=2)).sum())

    def structural_zeros(self) -> Array:
        return self.blocks(np.arange(self.size))[:, packing.diagonal_positions(self.d)].ravel()

    def read(self, symbol: str, side: str, positions: Array, group: int) -> ex.Expr:
        """`h` gives the thresholds of the items, one item after another."""
        rows, cols = self.ends(positions)
        if not symbol and np.any(rows == cols):
            advice = (
                "Keep this to the pairs, with on = pairs. State terms on the thresholds with h, as in h[a] == h[b]."
            )
            raise SpecError("an item of an ordinal field has several thresholds, and no diagonal entry", advice=advice)
        if symbol != "h":
            return super().read(symbol, side, np.where(rows == cols, -1, positions), group)
        thresholds = self.thresholds[rows]
        return super().read(symbol, side, thresholds[thresholds >= 0], group)

    def terms_within(self, members: tuple[int, ...]) -> Array:
        advice = "Its parameters are J and h. It is fitted by pseudo-likelihood, which never computes probabilities."
        raise SpecError("an ordinal field takes no constraint on the mean side or on log-linear terms", advice=advice)

    def odd_coordinates(self) -> Array:
        return self.terms_within(())

    def _threshold(self, k: int) -> tuple[int, int] | None:
        """The item and the rank of the level."""
        found = np.argwhere(self.thresholds == k % (self.size // len(self.shares)))
        return (int(found[0, 0]), int(found[0, 1]) + 1) if len(found) else None

    def members(self, k: int) -> tuple[str, ...]:
        if threshold := self._threshold(k):
            return (self.variables[threshold[0]],)
        return super().members(k % (self.size // len(self.shares)))

    def place(self, k: int) -> str:
        if not (threshold := self._threshold(k)):
            return super().place(k)
        item, rank = threshold
        group = f" in group {self._group(k)}" if self.groups else ""
        return f"{self.variables[item]} = {label(self.levels[item][rank])}{group}"

    def symbol(self, side: str, k: int) -> str:
        return "h" if self._threshold(k) else "J"

    def entry(self, side: str, k: int) -> str:
        if not (threshold := self._threshold(k)):
            return super().entry(side, k)
        return f"{self._symbol_in_group('h', k)}[{spell(self.variables[threshold[0]])}][{threshold[1]}]"


def field_space(space: object) -> FieldSpace:
    assert isinstance(space, FieldSpace)
    return space
