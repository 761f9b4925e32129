"""Solve step 3 from the best of several starts: try each backend that accepts it, until one's answer is certified."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from posdsl.backends.catalogue import built_in
from posdsl.backends.likelihood.catalogue import joint_backends
from posdsl.compiler.certificate.estimate import FURTHEST_SNAP, Estimate
from posdsl.compiler.families.information import OutsideDomain
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.likelihood.certificate import check_joint
from posdsl.compiler.likelihood.problem import RUNAWAY, JointCandidate, JointStep
from posdsl.compiler.passes.routing import Backend, candidates, route, verdicts
from posdsl.compiler.passes.snapping import snap
from posdsl.fit.solving import Settings
from posdsl.runtime.progress import activity
from posdsl.runtime.threads import threads_if

_FAR = 1e-3  # a residual that, with no dual estimate either, points to a likelihood without a bound
NO_WORSE = "no worse than the dual estimate"


def backends_of(step: JointStep, settings: Settings) -> Sequence[Backend]:
    """A backend that was asked for by name is the only one, if it takes this step or has no other."""
    every = joint_backends(step.space.kind)
    named = [each for each, refusal in verdicts(step, every) if each.name == settings.backend and not refusal]
    is_only_here = settings.backend and not for_dual(step, settings).backend
    return named or ([each for each in every if each.name == settings.backend] if is_only_here else every)


def for_dual(step: Step, settings: Settings) -> Settings:
    """Without the name of a backend that has only step 3."""
    names = [
        {each.name for each in listed if each.family == step.space.kind}
        for listed in (joint_backends(step.space.kind), built_in(step))
    ]
    return replace(settings, backend=None) if settings.backend in names[0] - names[1] else settings


def objective(estimate: Estimate, step: JointStep) -> float:
    """That of step 3, up to a constant, at an estimate of any step and of any sample."""
    loglik = step.family.loglik(estimate, step.sample) / step.sample.n
    return step.terms.penalty(estimate.theta, estimate.unknowns) - step.family.loss_scale * loglik


def maximise(step: JointStep, settings: Settings, starts: Sequence[Estimate], dual: Estimate | None) -> Estimate | None:
    """The first certified answer that is no worse than the dual estimate, or else the best attempt.

    The `state` of a certified candidate is the estimate from which it was reached.
    """
    best = None
    for backend in route(step, backends_of(step, settings)):
        activity.info("Solving step 3 with %s", backend.name)
        for start in sorted(starts, key=lambda start: objective(start, step)):
            estimate = attempt(replace(step, escape=start.step.escape), backend, settings.tolerance, as_start(start))
            if estimate and estimate.passed and dual:
                estimate.found.record(NO_WORSE, objective(estimate, step) - objective(dual, step))
            if estimate and estimate.passed:
                return replace(estimate, candidate=replace(estimate.candidate, state=start))
            if estimate and (not best or estimate.found.worst < best.found.worst):
                best = estimate
        if best and (_has_run_away(step, best) or (not dual and best.found.worst > _FAR)):  # so would a slower backend
            break
    return best


def _has_run_away(step: JointStep, estimate: Estimate) -> bool:
    try:
        at = step.at(estimate.theta, estimate.unknowns)
    except OutsideDomain:
        return False
    return bool((at.sizes * at.mean_sizes).max() > RUNAWAY)


def as_start(estimate: Estimate) -> JointCandidate:
    return JointCandidate(estimate.theta, unknowns=estimate.unknowns)


def attempt(step: JointStep, backend: Backend, tolerance: float | None, start: JointCandidate) -> Estimate | None:
    """One backend's first certified answer, or its last.

    A loose tolerance blurs which constraints are in force, so that a maximum may look like a saddle. If it fails,
    an answer that meets the backend's own, tighter one will do.
    """
    estimate = _attempt_at(step, backend, tolerance or backend.tolerance, start)
    if tolerance and tolerance > backend.tolerance and not (estimate and estimate.passed):
        tighter = _attempt_at(step, backend, backend.tolerance, start)
        if tighter and tighter.passed:
            return tighter
    return estimate


def _attempt_at(step: JointStep, backend: Backend, tolerance: float, start: JointCandidate) -> Estimate | None:
    estimate, seconds = None, 0.0
    with np.errstate(all="ignore"), threads_if(step.family.is_large(step)):
        clock = time.perf_counter()
        for answer in answers(step, backend, tolerance, start):
            seconds += time.perf_counter() - clock
            estimate = replace(certified(step, answer, tolerance), backend=backend.name, seconds=seconds)
            if estimate.passed:
                break
            clock = time.perf_counter()
    return estimate


def answers(step: JointStep, backend: Backend, tolerance: float, start: JointCandidate) -> Iterator[JointCandidate]:
    try:
        for answer in candidates(backend, step, tolerance, start):
            if isinstance(answer, JointCandidate) and np.isfinite(answer.x).all():
                yield answer
    except (np.linalg.LinAlgError, OutsideDomain):
        return


def certified(step: JointStep, answer: JointCandidate, tolerance: float) -> Estimate:
    """Make near zeros and ties exact on both sides, and check. If that fails, try a narrower idea of near."""
    if answer.support is not None:
        step = replace(step, escape=1.0 * ~answer.support)
    x, sizes = np.empty(0), step.family.sizes(step, answer.x)
    for within in (tolerance, tolerance * 1e-2, tolerance * 1e-5):
        earlier, x = x, snap(step.terms, answer.x, sizes, min(within, FURTHEST_SNAP))
        if not np.array_equal(x, earlier):
            found = check_joint(step, replace(answer, x=x), tolerance)
            if found.worst <= tolerance:
                break
    return Estimate(step, replace(answer, x=x, other=found.dual), found, tolerance)
