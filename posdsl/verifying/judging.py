"""The certificate of the last step of a plan, for an estimate that came from outside."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import DOMAIN, PRIMAL, Findings, outside_domain
from posdsl.compiler.families.foreign import Claim
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.fit.solving import as_candidate


def judge(step: Step, claim: Claim, tolerance: float) -> Findings:
    with np.errstate(all="ignore"):
        try:
            found = step.family.judge(step, claim, lambda x: _check(step, as_candidate(step, x, tolerance), tolerance))
        except np.linalg.LinAlgError:
            return outside_domain("too large or too near to singular to be checked")
    found.record(DOMAIN, claim.asymmetry, "not symmetric")
    return found


def _check(step: Step, given: Candidate, tolerance: float) -> Findings:
    """Noise on many zeros adds up in the gradient, so an estimate also passes if it does once they are made exact."""
    family = step.family

    def findings(candidate: Candidate) -> Findings:
        return family.conclude(Estimate(step, candidate, family.check(step, candidate, tolerance), 0.0)).found

    found = findings(given)
    if found.worst > tolerance and np.isfinite(found.conditions[DOMAIN].residual):
        x = family.tidy(step, given.x, tolerance / 10)
        tidied = findings(replace(given, x=x))
        tidied.record_largest(PRIMAL, np.abs(x - given.x) / family.sizes(step, given.x))
        return tidied if tidied.worst <= tolerance else found
    return found
