"""The plan: what the compiler hands to the backends, and what they hand back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.general import General, Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, Level, Space
from posdsl.grammar.diagnostics import Span

if TYPE_CHECKING:
    from posdsl.compiler.families.base import Family

PENALTY = "+"


def far_slopes(lower: Array, upper: Array, floor: Array, ceiling: Array) -> tuple[Array, Array]:
    """The slopes far from zero: infinite where a bound is in the way. These are the paper's L and U."""
    return np.where(floor > -np.inf, -np.inf, lower), np.where(ceiling < np.inf, np.inf, upper)


@dataclass(frozen=True, eq=False)
class Sample:
    """The data, as far as a fit depends on them.

    `matrices` holds S for each Gaussian group, or the second moments of an Ising sample with the
    means on the diagonal. `table` holds the relative frequencies of a table, flat.
    """

    variables: tuple[str, ...]
    n: float
    matrices: Sequence[Array] = ()
    table: Array = field(default_factory=lambda: np.empty(0))
    levels: tuple[tuple[Level, ...], ...] = ()
    groups: tuple[str, ...] = ()
    shares: tuple[float, ...] = (1.0,)


@dataclass(frozen=True, slots=True, eq=False)
class Term:
    """`expr <= 0`, `expr == 0` or a penalty, with the statement that it came from."""

    expr: Expr
    relation: str
    span: Span


@dataclass(frozen=True, eq=False)
class Supermodular:
    """The elementary inequalities of a table on some pairs, reversed where the sign is -1."""

    pairs: Array
    signs: Array
    span: Span


@dataclass(frozen=True, eq=False)
class Classes:
    """Coordinates after merging those that are tied, with the bounds and slopes of each class.

    `fused` holds disjoint pairs of classes, as two rows, and `fusion` the weight on each difference.
    """

    labels: Array
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    fused: Array
    fusion: Array

    @property
    def box(self) -> tuple[Array, Array, Array, Array]:
        return self.lower, self.upper, self.floor, self.ceiling

    @cached_property
    def first(self) -> Array:
        """A member of each class."""
        first = np.empty(len(self.lower), dtype=np.int64)
        first[self.labels[::-1]] = np.arange(len(self.labels))[::-1]
        return first

    def total(self, values: Array) -> Array:
        return np.bincount(self.labels, values, len(self.lower))

    def mean(self, values: Array, weights: Array) -> Array:
        """Exactly the common value, where the members agree."""
        one = values[self.first]
        return one + self.total(weights * (values - one[self.labels])) / self.total(weights)

    def penalty(self, z: Array) -> float:
        differences = np.abs(z[self.fused[0]] - z[self.fused[1]])
        return float(np.maximum(self.lower * z, self.upper * z).sum() + self.fusion @ differences)


@dataclass(frozen=True, eq=False)
class Terms:
    """The constraints and penalties of a step, sorted by meaning.

    Coordinate k pays max(lower[k] x, upper[k] x), with finite slopes, and lies between floor[k] and
    ceiling[k]. `classes` is there if coordinates are tied or fused, and `mirror` if the ties
    include a whole symmetry: it maps each coordinate to its twin. `general` holds the rest.
    `features` names what there is beyond zeros, signs and slopes, each with its first line.
    """

    sources: tuple[Term, ...]
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    classes: Classes | None = None
    mirror: Array | None = None
    general: General | None = None
    supermodular: tuple[Supermodular, ...] = ()
    features: Mapping[str, Span] = field(default_factory=dict)

    @cached_property
    def merged(self) -> Classes:
        """The classes, with each coordinate in its own where none is tied."""
        alone = np.empty((2, 0), dtype=np.int64), np.empty(0)
        return self.classes or Classes(np.arange(len(self.lower)), *self.box, *alone)

    @property
    def box(self) -> tuple[Array, Array, Array, Array]:
        return self.lower, self.upper, self.floor, self.ceiling

    @property
    def constrained(self) -> Array:
        """Which coordinates some bound, tie or general term reads."""
        read = np.isfinite(self.floor) | np.isfinite(self.ceiling)
        if self.classes:
            read |= np.bincount(self.classes.labels)[self.classes.labels] > 1
        if self.general:
            columns = self.general.columns()
            read[columns[columns < len(read)]] = True
        return read

    @cached_property
    def zeros(self) -> Array:
        """Which coordinates are held at zero."""
        return (self.floor == 0) & (self.ceiling == 0)

    @cached_property
    def penalised(self) -> bool:
        fused = self.classes is not None and len(self.classes.fusion) > 0
        return fused or bool(self.lower.any() or self.upper.any() or (self.general and self.general.cost.any()))

    @cached_property
    def linear(self) -> bool:
        """Whether there are only equalities, and no penalty."""
        one_sided = (np.isfinite(self.floor) | np.isfinite(self.ceiling)) & (self.floor != self.ceiling)
        curved = self.general is not None and not self.general.linear
        return not (self.penalised or one_sided.any() or curved or self.supermodular)

    @property
    def hidden(self) -> Array | None:
        """Under `latent`, which of the unknowns the likelihood takes from each coordinate."""
        return self.general.hidden if self.general else None

    def slopes(self) -> tuple[Array, Array]:
        return far_slopes(*self.box)

    def observed(self, x: Array, unknowns: Array) -> Array:
        """The parameter that the likelihood reads: x, less any hidden part."""
        return x if self.hidden is None or not len(unknowns) else x - unknowns[self.hidden]

    def penalty(self, x: Array, unknowns: Array | None = None) -> float:
        general = float(self.general.cost @ self.general.extend(x, unknowns)) if self.general else 0.0
        return self.merged.penalty(x[self.merged.first]) + general

    def spans_at(self, *positions: int) -> list[Span]:
        """The statements that constrain any of these coordinates."""
        constraints = (term for term in self.sources if term.relation != PENALTY)
        return list(dict.fromkeys(term.span for term in constraints if np.isin(term.expr.cols, positions).any()))

    @property
    def spans(self) -> list[Span]:
        return list(dict.fromkeys([*(term.span for term in self.sources), *(s.span for s in self.supermodular)]))


@dataclass(frozen=True, eq=False)
class Step:
    """One convex program. On the mean side, `anchor` is the canonical parameter of the distribution that step 1 found,
    and `kept` are that step's terms, which the estimate must still meet with the unknowns at `kept_unknowns`.

    `escape` is for a table whose estimate has zeros. It is positive on those cells and zero on the rest,
    and log p may fall by any multiple of it without breaking a constraint. In step 2 it only marks the zeros.
    For an Ising model on the boundary it is a direction of theta, and the cells are those where its energy is highest.
    """

    side: str
    space: Space
    terms: Terms
    sample: Sample
    anchor: Array = field(default_factory=lambda: np.empty(0))
    escape: Array | None = None
    kept: Terms | None = None
    kept_unknowns: Array = field(default_factory=lambda: np.empty(0))

    @property
    def family(self) -> Family:
        return self.space.family

    @cached_property
    def support(self) -> Array | None:
        return None if self.escape is None else self.escape == 0

    @cached_property
    def statistic(self) -> Array:
        """The sample's moments, one for each coordinate."""
        return self.family.statistic(self)

    @property
    def name(self) -> str:
        """In a result."""
        return self.side

    @property
    def number(self) -> int:
        return 1 if self.side == CANONICAL else 2

    @cached_property
    def matrices(self) -> Sequence[Array]:
        """The data of a Gaussian step: S, or in step 2 the K of step 1."""
        return self.sample.matrices if self.side == CANONICAL else self.space.matrices(self.anchor)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A backend's answer, not yet checked: the step's variable for a Gaussian, and the canonical parameter otherwise.

    The unknowns and the multipliers are a witness for the general terms and the imsets.
    `state` is the backend's own, for a warm start. `drift` is its last move, which shows the way
    where no optimum exists. A `foreign` answer is a user's, in the form that `Family.from_foreign` takes.
    """

    x: Array
    iterations: int = 0
    multipliers: Multipliers | None = None
    imsets: Array | None = None
    state: Any = None
    drift: Array | None = None
    other: Array | None = None  # once certified: the inverse, or the moments, or the table
    unknowns: Array = field(default_factory=lambda: np.empty(0))  # as `General.unknowns` lists them
    foreign: bool = False


@dataclass(frozen=True, eq=False)
class Choices:
    """What a spec leaves to be found: the graph of step 1 in each group, signs, and an ordering."""

    learned: tuple[Array, ...] | None = None
    flips: Array | None = None
    order: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class SearchRequest:
    """A request for `signs` or for an `ordering`."""

    target: str
    span: Span
    epsilon: float | None = None


@dataclass(frozen=True, eq=False)
class Selection:
    """A `select` statement."""

    param: str
    grid: Array | None
    criterion: str
    span: Span
    gamma: float = 0.0
    refit: bool = False
    folds: int = 0
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Unknown:
    """What one call of `unknown` made. It has the columns of expressions from `start` on, `count` in all.

    `expr` is what its `let` stands for, and `labels` name the places along each axis of that. `group` is its group's,
    if each has one of its own.
    """

    name: str
    start: int
    count: int
    expr: Expr
    labels: tuple[tuple[str, ...], ...]
    span: Span
    group: str | None = None
    is_top: bool = False  # whether its `let` stands outside all loops and definitions


@dataclass(frozen=True, eq=False)
class Plan:
    """The terms of step 1, and of step 2 if there is one.

    `reads` says what lowering took from outside the spec: `data` (through S or a forest) and `learned`.
    """

    space: Space
    canonical: Terms
    mean: Terms | None
    parameters: Mapping[str, float]
    notes: tuple[str, ...] = ()
    reads: frozenset[str] = frozenset()
    search: SearchRequest | None = None
    selections: tuple[Selection, ...] = ()
    twins: Array | None = None  # the left variables and the right ones, as two rows
    flips: Array | None = None  # which variables signed MTP2 flips
    unknowns: tuple[Unknown, ...] = ()
    estimators: Mapping[str, Span] = field(default_factory=dict)  # the statements that choose how to estimate
    submodel: tuple[Term, ...] = ()  # the constraints that only the second fit of `refit` has
    calls: Mapping[Span, tuple[Span, ...]] = field(default_factory=dict)  # that led to a line, innermost first
