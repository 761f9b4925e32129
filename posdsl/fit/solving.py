"""Solve one step: try each backend that accepts it, until one's answer is certified."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from posdsl.backends.catalogue import built_in
from posdsl.compiler import limits
from posdsl.compiler.certificate.estimate import FURTHEST_SNAP, Estimate
from posdsl.compiler.certificate.findings import UNCHECKABLE, outside_domain
from posdsl.compiler.certificate.rays import can_fall, refuse_plain_rays, refuse_ray_near
from posdsl.compiler.certificate.verdicts import open_question
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.routing import (
    Backend,
    Infeasible,
    Unattained,
    candidates,
    is_fallback,
    named,
    route,
    verdicts,
)
from posdsl.grammar.diagnostics import CertificateError
from posdsl.runtime.interrupts import interruptible
from posdsl.runtime.progress import activity, notices
from posdsl.runtime.threads import threads_if

_NEARLY = (
    "The problem may be nearly singular or nearly infeasible. A penalty, fewer variables or looser bounds may help."
)
HARD = f"Nothing proves that there is no estimate, so the question is open.\n{_NEARLY}"


@dataclass(frozen=True)
class Settings:
    """What the caller asked for. `own` are the user's backends, which come first."""

    backend: str | None = None
    tolerance: float | None = None
    own: tuple[Backend, ...] = ()

    def backends(self, step: Step) -> list[Backend]:
        everything = [*self.own, *built_in(step)]
        return named(self.backend, everything) if self.backend else everything


def solve_step(step: Step, settings: Settings, start: Candidate | None = None) -> Estimate:
    """The first certified answer, or else the best attempt. Raises where no estimate exists, or a backend doubts it."""
    family, backends = step.family, settings.backends(step)
    best, prepared = None, None
    notes: list[str] = []
    doubts: list[str] = []
    refuse_plain_rays(step)
    for backend in route(step, backends):
        prepared = prepared or family.prepare(step)
        if is_fallback(backend) and not settings.backend and not notes:
            notices.info(why := _why_slow(step, backends))
            notes.append(why)
        activity.info("Solving step %d with %s", step.number, backend.name)
        estimate = attempt(prepared, backend, settings.tolerance or backend.tolerance, start, doubts)
        if estimate and estimate.passed:
            return replace(estimate, notes=tuple(notes)) if notes else estimate
        if estimate:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                family.diagnose(prepared, estimate.candidate)
            best = estimate if not best or estimate.found.worst < best.found.worst else best
            if backend not in settings.own and family.hopeless(estimate):
                break
        reached = f"reached a residual of only {estimate.found.worst:.1e}" if estimate else "found no estimate"
        notes.append(f"The {backend.name} backend {reached} in step {step.number}, and handed over.")
    _refuse_falling_unknowns(step)
    if doubts:
        raise open_question(f"no certified estimate: {doubts[-1]}", _NEARLY)
    if not best:
        raise CertificateError(f"no backend found an estimate for step {step.number}", advice=HARD)
    return best


def _refuse_falling_unknowns(step: Step) -> None:
    if can_fall(step.terms) and step.space.d <= limits.MOST_CVXPY_VARIABLES:
        from posdsl.backends.convex.witnesses import falling_direction  # which loads cvxpy

        if (direction := falling_direction(step.terms)) is not None:
            with suppress(np.linalg.LinAlgError):
                refuse_ray_near(step, direction)


def _why_slow(step: Step, backends: list[Backend]) -> str:
    refusals = [refusal for _, refusal in verdicts(step, backends) if refusal]
    refusal = next((refusal for refusal in reversed(refusals) if refusal.span), refusals[-1])
    return f"Step {step.number} goes to cvxpy, which is slower: {refusal}."


@partial(interruptible, unless=lambda step, backend, *_: not is_fallback(backend))  # cvxpy can be slow at any size
def attempt(
    step: Step, backend: Backend, tolerance: float, start: Candidate | None = None, doubts: list[str] | None = None
) -> Estimate | None:
    """One backend's first certified answer, or else its last; or its best, if it is a conic solver, which can stray."""
    estimate, nearest, seconds = None, None, 0.0
    with np.errstate(all="ignore"), threads_if(step.family.is_large(step)):
        answers, clock = (
            _answers(step, backend, tolerance, start, [] if doubts is None else doubts),
            time.perf_counter(),
        )
        for answer in answers:
            seconds += time.perf_counter() - clock
            if not np.isfinite(answer.x).all():
                break
            del estimate  # a failed attempt holds three large arrays
            answer = as_candidate(step, answer.x, tolerance) if answer.foreign else answer
            estimate = replace(certified(step, answer, tolerance), backend=backend.name, seconds=seconds)
            if estimate.passed:
                return estimate
            if is_fallback(backend) and (not nearest or estimate.found.first_order <= nearest.found.first_order):
                nearest = estimate
            clock = time.perf_counter()
    return nearest or estimate


def as_candidate(step: Step, x: Array, tolerance: float) -> Candidate:
    """Numbers from another solver, with any witness that they need from our own."""
    return step.family.from_foreign(step, x, lambda: solve_step(step, Settings()), tolerance)


def certified(step: Step, answer: Candidate, tolerance: float) -> Estimate:
    """Make near zeros and ties exact, and check. If that fails, try again with a narrower idea of near."""
    x = np.empty(0)
    for within in (tolerance, tolerance * 1e-2, tolerance * 1e-5):
        earlier, x = x, step.family.tidy(step, answer.x, min(within, FURTHEST_SNAP))
        if not np.array_equal(x, earlier):
            try:
                found = step.family.check(step, replace(answer, x=x), tolerance)
            except np.linalg.LinAlgError:
                found = outside_domain(UNCHECKABLE)
            if found.worst <= tolerance:
                break
    return Estimate(step, replace(answer, x=x, other=found.dual), found, tolerance)


def _answers(
    step: Step, backend: Backend, tolerance: float, start: Candidate | None, doubts: list[str]
) -> Iterator[Candidate]:
    """What a backend suspects without a witness goes into the doubts."""
    try:
        yield from candidates(backend, step, tolerance, start)
    except Infeasible:
        doubts.append(f"the constraints of step {step.number} may have no {step.family.member(step)} that meets them")
    except Unattained:
        doubts.append(f"the objective of step {step.number} may fall for ever")
    except np.linalg.LinAlgError:
        return
