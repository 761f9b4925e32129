"""The part of the pipeline that differs between families."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import KEPT, Findings
from posdsl.compiler.certificate.optimality import feasibility
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.passes.snapping import snap, tie_labels


@dataclass(frozen=True, eq=False)
class Estimate:
    """The final canonical parameter, with the last step and what its check computed on the way."""

    theta: Array
    terms: Terms  # of step 1
    step: Step
    solution: Candidate
    found: Findings


class Family(ABC):
    def prepare(self, step: Step) -> Step:
        """The step as the backends get it. Raises where it is plain that no estimate exists."""
        return step

    @abstractmethod
    def diagnose(self, step: Step, attempt: Candidate) -> None:
        """Raises if a failed attempt shows that no estimate exists."""

    def hopeless(self, step: Step, attempt: Candidate, found: Findings) -> str:
        """Advice, if a failed attempt shows that a slower backend would fail too."""
        return ""

    def narrowed(self, first: Findings, second: Step, found: Findings) -> Step | None:
        """Step 2 again, without what its certified solution has all but emptied."""
        return None

    @abstractmethod
    def check(self, step: Step, solution: Candidate, tolerance: float) -> Findings: ...

    def sizes(self, step: Step, x: Array) -> Array:
        """The natural size of each coordinate of a solution."""
        return np.ones(len(x))

    def tidy(self, step: Step, x: Array, within: float) -> Array:
        if step.side == CANONICAL:
            return snap(step.terms, x, self.sizes(step, x), within)
        return np.where(np.abs(x - step.anchor) <= within, step.anchor, np.where(np.abs(x) <= within, 0.0, x))

    def conclude(self, terms: Terms, step: Step, solution: Candidate, found: Findings, within: float) -> Estimate:
        """After step 2, this also records whether the constraints of step 1 still hold."""
        if step.side != CANONICAL:
            feasibility(found, KEPT, terms, solution.x, self.sizes(step, solution.x))
        return Estimate(solution.x, terms, step, solution, found)

    def distance(self, step: Step, first: Candidate, second: Candidate) -> float:
        """The largest difference between two solutions, without units."""
        return float((np.abs(first.x - second.x) / self.sizes(step, first.x)).max())

    @abstractmethod
    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        """The result's `estimate`."""

    @abstractmethod
    def loglik(self, estimate: Estimate, sample: Sample) -> float: ...

    def edges(self, estimate: Estimate) -> Array:
        """As two rows of variables."""
        d = estimate.step.space.d
        present = np.flatnonzero(estimate.theta.reshape(-1, packing.packed_size(d)).any(axis=0))
        ends = np.array(packing.ends(present, d))
        return ends[:, ends[0] != ends[1]]

    def counted(self, estimate: Estimate) -> Array:
        """Which coordinates are free parameters."""
        return estimate.theta != 0

    def dimension(self, estimate: Estimate) -> int:
        counted, labels = self.counted(estimate), tie_labels(estimate.terms, estimate.theta)
        return int(counted.sum()) if labels is None else len(np.unique(labels[counted]))

    @abstractmethod
    def null_gradient(self, step: Step) -> Array:
        """The gradient where the variables are independent, which says what weight of penalty empties the graph."""

    @abstractmethod
    def draw(self, arrays: Mapping[str, Any], n: int, generator: np.random.Generator) -> Array:
        """Rows from the result's `estimate`, or from one group's: numbers, or ranks of levels."""
