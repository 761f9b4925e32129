"""What an expression of the language can stand for.

Besides the classes here: a float or an array is a number, an `Expr` depends on the parameters, a str
is a variable's name or a path, and a tuple of str is a list of variables.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Supermodular
from posdsl.grammar.diagnostics import SpecError, spell


@dataclass(frozen=True, eq=False)
class EntrySet:
    """Distinct unordered pairs, as packed positions, in the order in which they were written."""

    positions: Array

    @staticmethod
    def of(positions: Any) -> EntrySet:
        flat = np.asarray(positions, dtype=np.int64).ravel()
        if (np.diff(flat) > 0).all():
            return EntrySet(flat)
        return EntrySet(flat[np.sort(np.unique(flat, return_index=True)[1])])

    def __and__(self, other: EntrySet) -> EntrySet:
        return EntrySet(self.positions[np.isin(self.positions, other.positions)])

    def __sub__(self, other: EntrySet) -> EntrySet:
        return EntrySet(self.positions[~np.isin(self.positions, other.positions)])

    def __or__(self, other: EntrySet) -> EntrySet:
        return EntrySet(np.concatenate([self.positions, (other - self).positions]))


class Forest(EntrySet):
    """The value of `forest`, which `mtp2(flip = forest)` must tell from other sets."""


@dataclass(frozen=True, eq=False)
class SetOfSets(EntrySet):
    """`[G, H]` is the union of its parts, except that a loop takes one part at a time."""

    parts: tuple[EntrySet, ...]


class ListOfLists(tuple[str, ...]):
    """`[[a, b], [c, d]]`, likewise."""

    parts: tuple[tuple[str, ...], ...]


class Groups(tuple[str, ...]):
    """A list of the labels of groups."""


def list_of_lists(parts: Iterable[tuple[str, ...]]) -> ListOfLists:
    parts = tuple(parts)
    lists = ListOfLists(dict.fromkeys(name for part in parts for name in part))
    lists.parts = parts
    return lists


@dataclass(frozen=True, eq=False)
class Several:
    """The value of `each_group`: as many arguments as there are groups."""

    parts: tuple[Expr, ...]


class Included(str):
    """Text from an included file. As a path, it is relative to that file."""

    folder: Path


@dataclass(frozen=True, eq=False)
class Dag:
    links: Array  # parents and children, as two rows

    def arcs(self, d: int) -> Array:
        """Which [child, parent] are joined."""
        arcs = np.zeros((d, d), dtype=bool)
        arcs[self.links[1], self.links[0]] = True
        return arcs


@dataclass(frozen=True, eq=False)
class Symbol:
    """K, Sigma and their kin before any index. Without a group, it means the one that is being lowered."""

    name: str
    side: str
    is_vector: bool = False
    group: int | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """`expr <= 0` or `expr == 0`."""

    expr: Expr
    relation: str


@dataclass(frozen=True, eq=False)
class Cost:
    """A penalty that a named constraint brings with it."""

    expr: Expr


class SearchKeyword:
    """The value of `search`."""


Constraints: TypeAlias = list[Comparison | Supermodular | Cost]

# The kinds of argument that built-ins declare in their annotations; `arguments.py` converts to each.
Value: TypeAlias = Any
Text: TypeAlias = str
Word: TypeAlias = str  # a bare word or a quoted one, never looked up
Label: TypeAlias = float | str  # a word, or a number
Names: TypeAlias = tuple[str, ...]  # columns of the data
Member: TypeAlias = int  # a variable of the model, by its index
Members: TypeAlias = Array
Ordered: TypeAlias = Array | Groups  # a list of variables, or of groups
OneOrMore: TypeAlias = Array  # a variable, though a list serves too: here a column called all is that column
Choice: TypeAlias = Any  # a list of variables, or something else that the built-in tells apart
Numeric: TypeAlias = Expr
InEachGroup: TypeAlias = Several  # an expression, evaluated once for each group
Weight: TypeAlias = Any  # a number, or an array of them
Levels: TypeAlias = tuple[float | str, ...]
Event: TypeAlias = tuple[tuple[int, ...], Array]  # variables in order, and the cells of their table where it holds


def describe(value: Any) -> str:
    """What a value is, for a message."""
    if isinstance(value, str):
        return f"the name {spell(value)}"
    if isinstance(value, tuple) and not value:
        return "an empty list"
    if isinstance(value, Groups):
        return "a list of groups"
    if isinstance(value, np.ndarray):
        return "a matrix" if value.ndim == 2 else "a list of numbers"
    kinds = {
        bool: "true or false",
        float: "a number",
        tuple: "a list of variables",
        EntrySet: "an entry set",
        Dag: "a directed graph",
        Expr: "an expression in the parameters",
        Symbol: "a parameter",
        Several: "an expression for each group",
        list: "a constraint",
        SearchKeyword: "search",
    }
    return next((phrase for kind, phrase in kinds.items() if isinstance(value, kind)), "a declaration")


def mismatch(wanted: str, value: Any, advice: str = "") -> SpecError:
    advice = advice or "Replace it."
    return SpecError(f"expected {wanted} here, but this is {describe(value)}", advice=advice)
