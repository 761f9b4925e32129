"""A backend's answer, once the certificate has looked at it."""

from __future__ import annotations

from dataclasses import dataclass

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms

FURTHEST_SNAP = 1e-6  # however loose the tolerance, no larger entry is called zero


@dataclass(frozen=True, eq=False)
class Estimate:
    """The answer to one step, with what its check found and computed on the way."""

    step: Step
    candidate: Candidate
    found: Findings
    tolerance: float
    backend: str = ""
    seconds: float = 0.0  # in the backend
    notes: tuple[str, ...] = ()
    canonical: Array | None = None  # where the candidate is of the mean parameter: see `Family.conclude`

    @property
    def passed(self) -> bool:
        return self.found.worst <= self.tolerance

    @property
    def within(self) -> float:
        """How near to a zero or a tie an entry may be moved onto it, relative to its natural size."""
        return min(self.tolerance, FURTHEST_SNAP)

    @property
    def theta(self) -> Array:
        """The canonical parameter."""
        return self.candidate.x if self.canonical is None else self.canonical

    @property
    def terms(self) -> Terms:
        """Those of step 1."""
        return self.step.kept or self.step.terms

    @property
    def unknowns(self) -> Array:
        """Those of step 1."""
        return self.step.kept_unknowns if self.step.kept else self.candidate.unknowns

    @property
    def observed(self) -> Array:
        """The canonical parameter of the fitted distribution, which is theta less any hidden part."""
        return self.terms.observed(self.theta, self.unknowns)
