"""What a spec is evaluated against, and what its declarations leave behind."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.families.base import Family
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices, Sample, SearchRequest, Term, Unknown
from posdsl.compiler.forms.spaces import CANONICAL, Space
from posdsl.compiler.language.values import EntrySet, Included, Symbol
from posdsl.grammar.diagnostics import Span, SpecError, listing, spell, suggest

_MOST_NOTES = 20
_SET_UP = "A param is a plain number, and `variables` a list of columns. Name other things with `let`."


class Files(Protocol):
    """How the compiler reads what a spec refers to."""

    def text(self, path: Path) -> str: ...

    def matrix(self, path: Path, variables: tuple[str, ...], symmetric: bool) -> Array: ...

    def edges(self, path: Path, known: Collection[str]) -> list[tuple[str, str]]: ...


@dataclass(eq=False)
class Context:
    """`columns` is None where there are no data, and any name may then be a variable.

    `reads` collects what evaluation has depended on: `data`, `learned`, and the current `group`.
    """

    files: Files
    span: Span  # of the statement in hand
    folder: Path = field(default=Path(), kw_only=True)  # of the spec itself
    family: Family | None = None
    columns: Collection[str] | None = ()
    variables: tuple[str, ...] = ()
    known_space: Space | None = None
    known_sample: Sample | None = None
    choices: Choices = field(default_factory=Choices)
    may_be_directed: bool = False
    takes_words: bool = False  # whether the statistic reads ordered words

    group: int = 0
    reads: set[str] = field(default_factory=set)
    work: int = 0
    depth: int = 0

    notes: list[str] = field(default_factory=list)
    twins: Array | None = None
    flips: Array | None = None
    search: SearchRequest | None = None
    directed: Span | None = None  # the first line that makes the model a directed one
    assumed_groups: dict[str, int] = field(default_factory=dict)  # where there are no data to name them
    calls: dict[Span, dict[int, Span]] = field(default_factory=dict)  # what led to each line of a definition, by depth
    dags: list[tuple[Array, Span]] = field(default_factory=list)
    estimators: dict[str, Span] = field(default_factory=dict)
    submodel: list[Term] = field(default_factory=list)  # the arguments of `refit`
    unknowns: list[Unknown] = field(default_factory=list)
    made: dict[Hashable, Any] = field(default_factory=dict)  # each unknown, by the place in the spec that made it
    free_columns: int = 0  # that unknowns have taken
    hidden: dict[int, Array] = field(default_factory=dict)  # the unknowns of `latent`, by group

    @property
    def space(self) -> Space:
        if self.known_space is None:
            raise SpecError("this depends on the model, so it cannot be used to set the model up", advice=_SET_UP)
        return self.known_space

    @property
    def sample(self) -> Sample:
        if self.known_sample is None:
            raise SpecError("this depends on the data, so it cannot be used to set the model up", advice=_SET_UP)
        self.reads.add("data")
        return self.known_sample

    @cached_property
    def d(self) -> int:
        return self.space.d

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.variables)}

    def has(self, trait: str) -> bool:
        """Whether the family has this trait."""
        return self.family is not None and self.family.has(trait)

    def is_column(self, name: str) -> bool:
        return self.columns is not None and name in self.columns

    def check_column(self, name: str) -> str:
        if self.columns is not None and name not in self.columns:
            advice = suggest(name, self.columns) or f"The columns are {listing(map(spell, self.columns))}."
            raise SpecError(f"there is no variable {spell(name)}", advice=advice)
        return str(name)

    def index(self, name: str) -> int:
        if name not in self._indices:
            cause = f"the column {spell(self.check_column(name))} is not a variable of the model"
            advice = "Add it to the `variables` line; columns of text are left out unless that line names them."
            raise SpecError(cause, advice=advice)
        return self._indices[name]

    def indices(self, names: Iterable[str]) -> Array:
        return np.array([self.index(name) for name in names], dtype=np.int64)

    def path(self, text: str) -> Path:
        if not text or "\0" in text:
            raise SpecError("this is not the name of a file", advice='Write a path, such as "data.csv".')
        folder = text.folder if isinstance(text, Included) else self.folder
        path = folder / (Path(text).expanduser() if text.startswith("~/") else str(text))
        is_from_windows = "\\" in text and not os.path.exists(path)
        return folder / text.replace("\\", "/") if is_from_windows else path

    def note(self, text: str) -> None:
        if len(self.notes) < _MOST_NOTES and text not in self.notes:
            self.notes.append(text)

    def spend(self, entries: int) -> None:
        self.work += entries
        if entries > limits.LARGEST_SPARSE_SET:
            self.needs_every_pair()
        if self.work > limits.MOST_WORK and self.work > limits.MOST_WORK + 25 * len(self.variables) ** 2:
            cause = f"the spec works through more than {limits.MOST_WORK:,} entries, which is the limit"
            raise SpecError(cause, advice="Move what does not change out of the loop.")

    @cached_property
    def pairs(self) -> EntrySet:
        return EntrySet(self.space.pairs())

    def needs_every_pair(self) -> None:
        if self.known_space is not None:
            self.known_space.needs_every_pair()

    def current_group(self) -> int:
        self.reads.add("group")
        return self.group

    def new_columns(self, count: int) -> int:
        """The first of so many columns for unknowns."""
        self.spend(count)
        self.free_columns += count
        if self.free_columns > limits.MOST_COEFFICIENTS + 4 * self.space.size:
            raise SpecError(f"the spec has more than {limits.MOST_COEFFICIENTS:,} unknowns, which is the limit")
        return ex.UNKNOWN + self.free_columns - count

    def coordinates(self, symbol: Symbol, positions: Array) -> ex.Expr:
        """These entries of a symbol, in its group or in the current one."""
        self.spend(positions.size)
        group = self.current_group() if symbol.group is None else symbol.group
        return self.space.read(symbol.name, symbol.side, positions, group)

    def on_side(self, side: str, entries: EntrySet) -> ex.Expr:
        """These entries of the family's own coordinates, in which the diagonal of an Ising model is h."""
        return self.coordinates(Symbol("", side), entries.positions)

    def undirected(self, entries: EntrySet) -> ex.Expr:
        """These entries of K, or of the canonical coordinates that stand in its place."""
        return self.coordinates(Symbol("K", CANONICAL), entries.positions)
