"""Step 3 for `verify` and `crosscheck`, which cannot take a maximum to be the only one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posdsl.backends.likelihood.catalogue import joint_backends
from posdsl.compiler.builtins.estimators import MAXIMUM_LIKELIHOOD
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import DOMAIN, PRIMAL, Findings
from posdsl.compiler.families.foreign import Claim
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices, Plan
from posdsl.compiler.likelihood.certificate import check_joint
from posdsl.compiler.likelihood.curvature import CURVATURE
from posdsl.compiler.likelihood.problem import JointCandidate, JointStep
from posdsl.compiler.passes.routing import Backend, route
from posdsl.compiler.passes.snapping import snap
from posdsl.fit.fitting import Job, fit_steps, joint_step
from posdsl.likelihood.maximising import answers, as_start, attempt

_HIGHER = 1e-3  # a difference of log-likelihoods that is worth a note


def judge_maximum(
    job: Job, plan: Plan, choices: Choices, claim: Claim, tolerance: float
) -> tuple[JointStep, Findings, list[str]] | None:
    """The certificate of a claim, with notes; or None if the plan has no step 3."""
    if MAXIMUM_LIKELIHOOD not in plan.estimators or not plan.mean:
        return None
    fit = fit_steps(job, plan, choices)
    if not fit.plan.mean:
        return None
    step, notes = replace(joint_step(job, fit.plan, fit), escape=fit.estimate.step.escape), []

    def check(x: Array) -> Findings:
        given = step.family.from_foreign(step, x, lambda: fit.estimate, tolerance)
        best = None
        for candidate in _with_witnesses(step, given.x, fit.estimate):
            found = _checked(step, candidate, tolerance)
            is_stationary = CURVATURE in found.conditions  # which says more than a failure with another witness
            best = found if not best or is_stationary or found.worst < best.worst else best
            if found.worst <= tolerance:
                loglik = step.family.loglik(Estimate(step, candidate, found, tolerance), step.sample)
                if fit.loglik - loglik > _HIGHER + tolerance * step.sample.n:
                    notes.append(
                        f"Its log-likelihood is {loglik:.3f}. `fit` finds another maximum, at {fit.loglik:.3f}."
                    )
                break
        assert best is not None
        return best

    with np.errstate(all="ignore"):
        found = step.family.judge(step, claim, check)
    found.record(DOMAIN, claim.asymmetry, "not symmetric")
    return step, found, notes


def _with_witnesses(step: JointStep, x: Array, ours: Estimate) -> Iterator[JointCandidate]:
    """Our own witness serves the maximum that we found. Any other has one that a solver finds from there."""
    own = ours.candidate if isinstance(ours.candidate, JointCandidate) else as_start(ours)
    yield replace(own, x=x)
    backend = next(route(step, joint_backends(step.space.kind)))
    for answer in answers(step, backend, backend.tolerance, JointCandidate(x, unknowns=own.unknowns)):
        yield replace(answer, x=x)
        return


def _checked(step: JointStep, candidate: JointCandidate, tolerance: float) -> Findings:
    """Noise on many zeros adds up in the gradient, so an estimate also passes if it does once they are made exact."""
    found = check_joint(step, candidate, tolerance)
    if found.worst <= tolerance or not np.isfinite(found.worst):
        return found
    sizes = step.family.sizes(step, candidate.x)
    x = snap(step.terms, candidate.x, sizes, tolerance / 10)
    tidied = check_joint(step, replace(candidate, x=x), tolerance)
    tidied.record_largest(PRIMAL, np.abs(x - candidate.x) / sizes)
    return tidied if tidied.worst <= tolerance else found


def rival(ours: Estimate, backend: Backend, agreement: float, notes: list[str]) -> Estimate | None:
    """A backend's answer to a solved step 3, from the same start.

    Two local maxima may both be right. So if it certifies another one, a note says so, and it starts again from ours.
    """
    step, start = ours.step, ours.candidate.state
    assert isinstance(step, JointStep)
    theirs = attempt(replace(step, escape=start.step.escape), backend, None, as_start(start))
    if not theirs or not theirs.passed or step.is_convex:
        return theirs
    if step.family.distance(step, ours.candidate, theirs.candidate) <= agreement:
        return theirs
    here, there = (step.family.loglik(estimate, step.sample) for estimate in (ours, theirs))
    notes.append(
        f"In step 3 {backend.name} reached another local maximum, with a log-likelihood of {there:.3f} against "
        f"{here:.3f}. Its row is for a second run, from the estimate of {ours.backend}."
    )
    return attempt(step, backend, None, as_start(ours))
