"""The certificate of the last step of a plan, for an estimate that came from outside."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import DOMAIN, GAP, KEPT, PRIMAL, UNCHECKABLE, Findings, outside_domain
from posdsl.compiler.families.foreign import Claim
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.fit.solving import Settings, solve_step
from posdsl.grammar.diagnostics import PosdslError
from posdsl.verifying.claims import read_claim
from posdsl.verifying.digits import nearest_reading, printed_digits


@dataclass(frozen=True, eq=False)
class Judge:
    """`unknowns` and `kept_unknowns` came with the claim, for this step and for step 1. NaN marks one that did not."""

    step: Step
    tolerance: float
    unknowns: Array = field(default_factory=lambda: np.empty(0))
    kept_unknowns: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def _ours(self) -> Estimate:
        return solve_step(self.step, Settings())

    @cached_property
    def optimum(self) -> Estimate | None:
        """Our own estimate, if there is a certified one."""
        with suppress(PosdslError), np.errstate(all="ignore"):
            return self.step.family.conclude(self._ours) if self._ours.passed else None
        return None

    def findings(self, claim: Claim) -> Findings:
        step = self.step
        is_observed = claim.kind != step.space.symbols[CANONICAL]
        if step.kept and step.kept.hidden is not None and not is_observed:
            hidden = step.space.matrices(step.kept_unknowns[step.kept.hidden])
            claim = replace(claim, arrays=tuple(K - L for K, L in zip(claim.arrays, hidden, strict=True)))
        with np.errstate(all="ignore"):
            try:
                found = step.family.judge(step, claim, lambda x: self._best(x, is_observed))
            except np.linalg.LinAlgError:
                return outside_domain(UNCHECKABLE)
            self._compare_hidden(found)
        found.record(DOMAIN, claim.asymmetry, "not symmetric")
        found.error += claim.asymmetry
        return found

    def _compare_hidden(self, found: Findings) -> None:
        step = self.step
        if step.kept and step.kept.hidden is not None and len(self.kept_unknowns):
            theirs, ours = self.kept_unknowns[step.kept.hidden], step.kept_unknowns[step.kept.hidden]
            distances = np.nan_to_num(np.abs(theirs - ours)) / step.family.sizes(step, step.anchor + ours)
            found.record(KEPT, distances.max(), "L, which step 1 fixes")

    def _best(self, x: Array, is_observed: bool) -> Findings:
        best = None
        for candidate in self._candidates(x, is_observed):
            found = self._check(candidate)
            best = found if best is None or found.worst <= self.tolerance else best
            if best.worst <= self.tolerance:
                break
        assert best is not None
        return best

    def _candidates(self, x: Array, is_observed: bool) -> Iterator[Candidate]:
        """The claim, with our own witness for whatever it lacks. K and L need not be unique, though K - L is."""
        candidate, hidden = (
            self.step.family.from_foreign(self.step, x, lambda: self._ours, self.tolerance),
            self.step.terms.hidden,
        )
        if len(self.unknowns) and len(self.unknowns) == len(candidate.unknowns):
            candidate = replace(
                candidate, unknowns=np.where(np.isnan(self.unknowns), candidate.unknowns, self.unknowns)
            )
        if hidden is not None and is_observed and len(candidate.unknowns):
            candidate = replace(candidate, x=candidate.x + candidate.unknowns[hidden])
        yield candidate
        if hidden is not None and not is_observed and (not len(self.unknowns) or np.isnan(self.unknowns[hidden]).all()):
            unknowns = candidate.unknowns.copy()
            unknowns[hidden] = candidate.x - self._ours.observed
            yield replace(candidate, unknowns=unknowns)

    def _check(self, given: Candidate) -> Findings:
        """Noise on many zeros adds up in the gradient, so the residuals may be taken once those are made exact.

        The gap and the error are always those of the estimate as it was given.
        """
        step, family, tolerance = self.step, self.step.family, self.tolerance

        def findings(candidate: Candidate) -> Findings:
            return family.conclude(Estimate(step, candidate, family.check(step, candidate, tolerance), 0.0)).found

        found = findings(given)
        gap = {name: finding for name, finding in found.conditions.items() if name == GAP}
        if not tolerance < found.worst < np.inf or any(finding.residual > tolerance for finding in gap.values()):
            return found
        x = family.tidy(step, given.x, tolerance / 10)
        tidied = findings(replace(given, x=x))
        tidied.record_largest(PRIMAL, np.abs(x - given.x) / family.sizes(step, given.x))
        return (
            replace(found, conditions=tidied.conditions | gap, errors=tidied.errors)
            if tidied.worst <= tolerance
            else found
        )

    def sharpened(self, found: Findings, claim: Claim) -> float:
        """The error bound, or the distance to our own estimate plus that one's bound, if this is less."""
        if not found.measured or not (ours := self.optimum) or not ours.found.measured:
            return found.error
        with np.errstate(all="ignore"):
            return min(
                found.error,
                float(np.abs(found.measured() - ours.found.measured()).max()) + ours.found.error + claim.asymmetry,
            )

    def digits_of_optimum(self, claim: Claim) -> int:
        """How many digits the claim shows, if it is the rounding of an estimate that passes; otherwise zero."""
        if not (printed := printed_digits(claim)) or not (ours := self.optimum):
            return 0
        optimum = read_claim(self.step.space, self.step.family.arrays(ours), claim.kind, None)
        readings = [optimum]
        if self.step.family.claim_layout == "cells":  # which may be given as fitted counts
            readings.append(replace(optimum, arrays=(self.step.sample.n * optimum.arrays[0],)))
        nearest = (nearest_reading(claim, printed[1], reading) for reading in readings)
        return printed[0] if any(self.findings(each).worst <= self.tolerance for each in nearest) else 0
