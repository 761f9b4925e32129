"""All that differs between families, as one interface. Nothing outside this package asks which family it has.

A family declares its traits and needs in the attributes, and answers the rest through the methods. A method that
is not abstract says what holds of any family whose parameter is a packed symmetric matrix.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import KEPT, Findings
from posdsl.compiler.certificate.optimality import feasibility
from posdsl.compiler.families.foreign import Check, Claim
from posdsl.compiler.families.hidden import hidden_ranks
from posdsl.compiler.families.information import Information
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Plan, Sample, Step, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, Level, Space
from posdsl.compiler.language.values import Comparison, Constraints, EntrySet
from posdsl.compiler.passes.snapping import snap, tie_labels

if TYPE_CHECKING:
    from posdsl.compiler.language.context import Context

# The traits of a family. A built-in names those that it needs, or else the families themselves.
CONTINUOUS = "continuous"  # the data are numbers, and a fit reads their `statistic`
DISCRETE = "discrete"  # the data are ordered levels
PAIRWISE = "pairwise"  # a pair of variables has one parameter
GROUPED = "grouped"  # the spec may have a `groups` line

# What a family maximises.
EXACT, PSEUDO, SURROGATE = "exact", "pseudo", "surrogate"

Arrays = Mapping[str, Any]  # the `estimate` of a result, or that of one group


class Family(ABC):
    name: str  # after `family` in a spec, and in a result
    kind: str  # of its steps, by which the backends are listed
    traits: frozenset[str]
    builtins: tuple[str, ...] = ()  # the modules with the names that only this family has
    remedies: Mapping[str, str] = {}  # for a trait that only a variant has: how a spec gets that variant

    def __str__(self) -> str:
        return self.name

    def has(self, trait: str) -> bool:
        return trait == self.name or trait in self.traits

    def variants(self) -> Sequence[Family]:
        """The families that a spec reaches through this one's name."""
        return ()

    def stated(self, states: Callable[[str], bool]) -> Family:
        """This family or a variant, before any data are read. `states` says whether the spec calls a built-in."""
        return self

    def stored(self, content: Mapping[str, Any]) -> Family:
        """The variant that made a result."""
        return self

    def sparse(self) -> Family | None:
        """The variant that fits many variables from their rows and holds nothing of size d squared, if there is one."""
        return None

    # The data

    most_levels: float = 0  # of a variable
    likelihood_of: str  # families that agree on this can be compared

    @abstractmethod
    def check_size(self, d: int, groups: int, levels: Sequence[Sequence[Level]]) -> None:
        """Refuse a model that is too large. The levels are empty until they are known."""

    def tabulate(self, sample: Sample, ranks: Array, counts: Array | None, groups: Array | None) -> Sample:
        """For a discrete family: the sample of these rows, with the variables and levels of the one given."""
        raise NotImplementedError(f"family {self.name} is not discrete")

    @abstractmethod
    def stand_in(self, sample: Sample) -> Sample:
        """The sample with some statistic, against which a spec without data can be checked."""

    @abstractmethod
    def correlation(self, sample: Sample) -> Array:
        """Of the variables, pooled over the groups."""

    def statistic(self, step: Step) -> Array:
        return packing.by_block(packing.pack, step.sample.matrices)

    # The language

    pair_weight: float  # how often a penalty counts a pair
    dependence: float  # the sign of a canonical entry whose variables depend positively on each other
    directed = False

    @abstractmethod
    def space(self, sample: Sample) -> Space: ...

    def second_space(self, context: Context) -> tuple[Space, list[str]] | None:
        """Another space, with notes, if the statements that have just run call for one. They then run again."""
        return None

    def totally_positive(self, context: Context, pairs: EntrySet, signs: Array | float) -> Constraints:
        """`mtp2` on these pairs, reversed where the sign is -1."""
        entries, factors = context.undirected(pairs), -self.dependence * signs
        return [Comparison(entries if np.all(factors == 1) else ex.scale(entries, factors), "<=")]

    def check_terms(self, space: Space, canonical: Terms) -> None:  # noqa: B027
        """Raises if terms that the DCP rules allow leave step 1 not convex."""

    def implies_association(self, space: Space, canonical: Terms) -> str:
        """The start of a note, if these terms already keep every mean parameter from being negative."""
        return ""

    association = "Sigma >= 0"  # how that note goes on

    def beyond_association(self, space: Space, expr: ex.Expr) -> Array:
        """The rows of `expr <= 0` that it does not imply: all but a constant <= 0 less multiples of entries."""
        needed = expr.const > 0
        needed[expr.rows[(expr.vals > 0) | (expr.cols >= ex.UNKNOWN)]] = True
        return needed

    def restrictions(self, space: Space, canonical: Terms, mean: Sequence[Term]) -> list[Term]:
        """What step 2 must leave alone besides the sources of step 1. Raises if there can be no step 2."""
        return []

    def learnable(self, space: Space, canonical: Terms) -> tuple[Array, ...]:
        """The pairs that may be in `learned`, for each group."""
        pairs = packing.pair_positions(space.d)
        return tuple(pairs[~zeros[pairs]] for zeros in space.blocks(canonical.zeros))

    def learned(self, estimate: Estimate) -> tuple[Array, ...]:
        space = estimate.step.space
        pairs = packing.pair_positions(space.d)
        return tuple(pairs[block[pairs] != 0] for block in space.blocks(estimate.theta))

    # Solving, and the certificate

    objectives: Mapping[str, str]  # by side, as `explain` shows them
    loss_scale: float  # step 1 minimises this times -loglik / n, plus the penalties
    error_of = "the log-likelihood"  # what `Findings.error` bounds, as in "... is within 3e-8 of the optimum"
    has_boundary = False  # whether an estimate may give an outcome no probability
    most_exhaustive: int  # variables, for which every choice of signs is tried

    @abstractmethod
    def member(self, step: Step) -> str:
        """What meets the constraints, for a message that nothing does."""

    def rules(self, step: Step) -> list[str]:
        """The constraints that only this family has, for `explain`."""
        return []

    @abstractmethod
    def is_large(self, step: Step) -> bool:
        """Whether BLAS gains from several threads."""

    def prepare(self, step: Step) -> Step:
        """The step as the backends get it. Raises where it is plain that no estimate exists."""
        return step

    @abstractmethod
    def check(self, step: Step, candidate: Candidate, tolerance: float) -> Findings:
        """The certificate of one step."""

    @abstractmethod
    def diagnose(self, step: Step, attempt: Candidate) -> None:
        """Raises if a failed attempt shows that no estimate exists."""

    def hopeless(self, attempt: Estimate) -> str:
        """Advice, if a failed attempt shows that a slower backend would fail too."""
        return ""

    def narrowed(self, first: Estimate, second: Estimate) -> Step | None:
        """Step 2 again, without what its certified solution has all but emptied."""
        return None

    def sizes(self, step: Step, x: Array) -> Array:
        """The natural size of each coordinate of a candidate."""
        return np.ones(len(x))

    def tidy(self, step: Step, x: Array, within: float) -> Array:
        """x, with what is within so much of a zero, a bound or a tie made exact."""
        if step.side == CANONICAL:
            return snap(step.terms, x, self.sizes(step, x), within)
        return np.where(np.abs(x - step.anchor) <= within, step.anchor, np.where(np.abs(x) <= within, 0.0, x))

    def conclude(self, estimate: Estimate) -> Estimate:
        """The last step's estimate with its `theta`. After step 2, this records whether step 1 still holds."""
        step, x = estimate.step, estimate.candidate.x
        if step.kept:
            feasibility(estimate.found, KEPT, step.kept, x, self.sizes(step, x), step.kept_unknowns)
        return estimate

    def distance(self, step: Step, first: Candidate, second: Candidate) -> float:
        """The largest difference between two candidates, without units."""
        ours, theirs = (step.terms.observed(each.x, each.unknowns) for each in (first, second))
        return float((np.abs(ours - theirs) / self.sizes(step, ours)).max())

    # Selection and tests

    likelihood = EXACT  # a fit to a statistic other than the sample's covariance or correlation makes this SURROGATE
    is_scale_free = True  # whether a model of zeros stays the same when one variable changes its units
    information: type[Information] | None = None  # for `maximum_likelihood` and standard errors

    @abstractmethod
    def loglik(self, estimate: Estimate, sample: Sample) -> float: ...

    def edges(self, estimate: Estimate) -> Array:
        """As two rows of variables."""
        space = estimate.step.space
        ends = np.array(packing.ends(np.flatnonzero(space.blocks(estimate.theta).any(axis=0)), space.d))
        return ends[:, ends[0] != ends[1]]

    def counted(self, estimate: Estimate) -> Array:
        """Which coordinates are free parameters."""
        return estimate.theta != 0

    def for_refit(self, plan: Plan, estimate: Estimate) -> tuple[Plan, Estimate]:
        """The same two, in coordinates where each non-zero entry of the estimate has its own."""
        return plan, estimate

    def profiled(self, space: Space) -> int:
        """The number of free parameters that are not coordinates."""
        return 0

    def dimension(self, estimate: Estimate) -> int:
        counted, labels = self.counted(estimate), tie_labels(estimate.terms, estimate.theta)
        classes = int(counted.sum()) if labels is None else len(np.unique(labels[counted]))
        space = estimate.step.space
        hidden = sum(rank * space.d - rank * (rank - 1) // 2 for rank in hidden_ranks(estimate))
        return classes + self.profiled(space) + hidden

    @abstractmethod
    def null_gradient(self, step: Step) -> Array:
        """The gradient where the variables are independent, which says what weight of penalty empties the graph."""

    def shrinkable(self, space: Space) -> Array:
        """Which coordinates some weight of penalty brings to zero."""
        return np.ones(space.size, dtype=bool)

    @abstractmethod
    def adopt(
        self, space: Space, other: Estimate, member: Callable[[float], Array], order: list[int]
    ) -> tuple[Array, float]:
        """A member of another model in these coordinates, and the size of its largest part that has no place here.

        `member(reach)` is one within so far of the other's estimate. `order` has the other's index of each variable.
        """

    # Results

    title: str
    measure: str  # what the strength of an edge is
    array_ranks: Mapping[
        str, int
    ]  # the keys of a result's `estimate`, with their numbers of axes; ? marks one that may be absent

    @abstractmethod
    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        """The result's `estimate`. With groups, each array is a dict by group."""

    def array_shape(self, name: str, content: Mapping[str, Any]) -> tuple[int, ...]:
        return (len(content["variables"]),) * self.array_ranks.get(name, self.array_ranks.get(f"{name}?", 0))

    def array_fault(self, name: str, array: Array) -> str:
        """Why a stored array of the right shape cannot be part of a certified estimate; empty if it can."""
        return "" if np.isfinite(array).all() else f"estimate.{name} has an entry that is not a finite number"

    def notes(self, estimates: Sequence[Estimate]) -> Iterator[str]:
        """What a reader of these steps' result must know."""
        yield from ()

    def coding(self, levels: Sequence[Level]) -> str:
        return " < ".join(map(str, levels))

    @abstractmethod
    def strengths(self, arrays: Arrays, ends: Callable[[], Array]) -> Array:
        """A matrix with the strength of each edge, free of units. `ends()` lists the edges, as two rows."""

    mean_measure = ""  # what the strength of a pair is on the mean side, if that side has a graph

    def mean_strengths(self, arrays: Arrays) -> Array:
        """A matrix with that strength for each pair."""
        raise NotImplementedError(f"the mean side of family {self.name} has no graph")

    drawing = ""  # how rows are drawn, if that is not exactly

    @abstractmethod
    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        """Rows from the fitted model: numbers, or ranks of levels."""

    def covariances(self, estimate: Estimate) -> Iterator[Array]:
        """Where the data are a matrix: a covariance of rows that have that statistic, and then one for the estimate."""
        yield estimate.step.sample.matrices[0]
        yield self.arrays(estimate)["Sigma"]

    # Other solvers

    claim_kinds: tuple[str, ...]  # the arrays that `verify` takes, the usual one first
    claim_layout: str  # `matrices`, `couplings`, `thresholds` or `cells`, which `posdsl.verifying.claims` reads
    conventions: frozenset[str] = frozenset()  # `diagonal` and `statistic`, if solvers differ in them

    def takes_plugin(self, step: Step) -> bool:
        """Whether a user's backend may be offered the step."""
        return len(step.sample.shares) == 1

    def plugin_problem(self, step: Step) -> tuple[Array, Array, Array, frozenset[str]]:
        """S, L, U and the features, as a `Problem` holds them."""
        L, U = (packing.unpack(slopes / step.space.weights, step.space.d) for slopes in step.terms.slopes())
        return step.matrices[0], L, U, frozenset(step.terms.features)

    def from_plugin(self, space: Space, X: Array) -> Array:
        """The answer of a user's backend, which has the shape of S, as `from_foreign` takes it."""
        return packing.pack(X + X.T) / 2

    def claimed(self, arrays: Arrays) -> Arrays:
        """The `estimate` of a result as `verify` reads it, in finite numbers."""
        return arrays

    def needs_own_solve(self, step: Step) -> bool:
        """Whether `from_foreign` asks for our estimate."""
        return step.terms.general is not None

    def from_foreign(self, step: Step, x: Array, ours: Callable[[], Estimate], tolerance: float) -> Candidate:
        """Coordinates from outside as a candidate. A witness that they need is borrowed from our own estimate.

        The optimum is unique, so that witness serves any estimate that is right; and it is checked like any other.
        """
        return replace(ours().candidate, x=x, iterations=0) if self.needs_own_solve(step) else Candidate(x)

    @abstractmethod
    def judge(self, step: Step, claim: Claim, check: Check) -> Findings:
        """The certificate of the plan's last step, for a claim."""

    @abstractmethod
    def other_claims(self, space: Space, claim: Claim) -> Iterator[tuple[str, Claim]]:
        """What the same numbers would claim under other conventions, each with its description."""
