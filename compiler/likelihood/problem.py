"""Step 3: minimise the loss and the penalties of step 1, under the constraints of both steps."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms

# The product of the natural sizes of an entry on the two sides, such as K[a, a] Sigma[a, a], at which a search has run
# to the edge of the family. No certificate is within the reach of double precision there.
RUNAWAY = 1e10


def unit_rows(terms: Terms, marks: Array) -> sparse.csr_array:
    """A row for each marked coordinate."""
    return sparse.eye_array(len(terms.floor), format="csr")[np.flatnonzero(marks)]


def tie_rows(terms: Terms) -> sparse.csr_array:
    """Each tied coordinate less the first of its class."""
    leaders, unit = terms.merged.first[terms.merged.labels], sparse.eye_array(len(terms.floor), format="csr")
    tied = np.flatnonzero(leaders != np.arange(len(leaders)))
    return unit[tied] - unit[leaders[tied]]


@dataclass(frozen=True, eq=False)
class JointStep(Step):
    """Its variable is the canonical parameter, and its `terms` are those of step 1. `mean` are those of step 2.

    The `anchor`, if there is one, is the dual estimate.
    """

    mean: Terms = field(kw_only=True)

    @property
    def name(self) -> str:
        return "likelihood"

    @property
    def number(self) -> int:
        return 3

    @property
    def information(self) -> type[Information]:
        assert self.family.information is not None
        return self.family.information

    def at(self, x: Array, unknowns: Array) -> Information:
        """Raises OutsideDomain if that is no member of the family."""
        return self.information(self, self.terms.observed(x, unknowns))

    @property
    def only_mean(self) -> bool:
        """Whether step 1 has no constraint and no penalty."""
        return not any(term.expr.size for term in self.terms.sources) and not self.terms.supermodular

    @property
    def is_convex(self) -> bool:
        return self.only_mean and self.information.is_convex_in_mean

    @cached_property
    def read(self) -> Array:
        """The coordinates of the mean that are constrained."""
        return np.flatnonzero(self.mean.constrained)

    @cached_property
    def moving(self) -> Array:
        """The coordinates of the distribution's parameter that can change, and those in `read`."""
        if self.terms.hidden is not None:
            return np.arange(self.space.size)
        return np.union1d(np.flatnonzero(self.terms.floor < self.terms.ceiling), self.read)


@dataclass(frozen=True, eq=False)
class JointCandidate(Candidate):
    """`normal` is the force that the constraints of the mean side put on the mean, so that the Lagrangian has
    normal'mean. `mean` has their unknowns and multipliers. Both are a witness, as the multipliers of step 1 are.

    `support` marks the cells of a table that have probability, if some have none.
    """

    normal: Array | None = None
    mean: Candidate = field(default_factory=lambda: Candidate(np.empty(0)))
    support: Array | None = None


def resting(step: JointStep, x: Array) -> Array:
    """Which coordinates of x lie at zero, on a kink or a bound that nothing else concerns."""
    terms = step.terms
    if terms.general or terms.supermodular or "fused" in terms.features:
        return np.zeros(len(x), dtype=bool)
    is_resting = (x == 0) & ((terms.lower < terms.upper) | (terms.floor == 0) | (terms.ceiling == 0)) & ~terms.zeros
    is_resting[step.read] = False
    return terms.merged.total(~is_resting)[terms.merged.labels] == 0
