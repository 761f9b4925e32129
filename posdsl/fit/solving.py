"""Solve one step: try each backend that accepts it, until one's answer is certified."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from posdsl.backends.catalogue import built_in
from posdsl.compiler.certificate.estimate import FURTHEST_SNAP, Estimate
from posdsl.compiler.families.gaussian.existence import unattained
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import PENALTY, Candidate, Step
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
from posdsl.grammar.diagnostics import CertificateError, InfeasibleError
from posdsl.runtime.interrupts import interruptible
from posdsl.runtime.progress import activity, notices
from posdsl.runtime.threads import threads_if

HARD = "The problem may be nearly singular or nearly infeasible. A penalty, fewer variables or looser bounds may help."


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
    """The first certified answer, or else the best attempt. Raises where no estimate exists."""
    family, backends = step.family, settings.backends(step)
    best, prepared = None, None
    notes: list[str] = []
    for backend in route(step, backends):
        prepared = prepared or family.prepare(step)
        if is_fallback(backend) and not settings.backend and not notes:
            notices.info(why := _why_slow(step, backends))
            notes.append(why)
        activity.info("Solving step %d with %s", step.number, backend.name)
        estimate = attempt(prepared, backend, settings.tolerance or backend.tolerance, start)
        if estimate and estimate.passed:
            return replace(estimate, notes=tuple(notes)) if notes else estimate
        if estimate:
            family.diagnose(prepared, estimate.candidate)
            best = estimate if not best or estimate.found.worst < best.found.worst else best
            if backend not in settings.own and family.hopeless(estimate):
                break
        reached = f"reached a residual of only {estimate.found.worst:.1e}" if estimate else "found no estimate"
        notes.append(f"The {backend.name} backend {reached} in step {step.number}, and handed over.")
    if not best:
        raise CertificateError(f"no backend found an estimate for step {step.number}", advice=HARD)
    return best


def _why_slow(step: Step, backends: list[Backend]) -> str:
    refusals = [refusal for _, refusal in verdicts(step, backends) if refusal]
    refusal = next((refusal for refusal in reversed(refusals) if refusal.span), refusals[-1])
    return f"Step {step.number} goes to cvxpy, which is slower: {refusal}."


@partial(interruptible, unless=lambda step, backend, *_: not is_fallback(backend))  # cvxpy can be slow at any size
def attempt(step: Step, backend: Backend, tolerance: float, start: Candidate | None = None) -> Estimate | None:
    """One backend's first certified answer, or its last."""
    estimate, seconds = None, 0.0
    with np.errstate(all="ignore"), threads_if(step.family.is_large(step)):
        answers, clock = _answers(step, backend, tolerance, start), time.perf_counter()
        for answer in answers:
            seconds += time.perf_counter() - clock
            if not np.isfinite(answer.x).all():
                break
            del estimate  # a failed attempt holds three large arrays
            answer = as_candidate(step, answer.x, tolerance) if answer.foreign else answer
            estimate = replace(certified(step, answer, tolerance), backend=backend.name, seconds=seconds)
            if estimate.passed:
                break
            clock = time.perf_counter()
    return estimate


def as_candidate(step: Step, x: Array, tolerance: float) -> Candidate:
    """Numbers from another solver, with any witness that they need from our own."""
    return step.family.from_foreign(step, x, lambda: solve_step(step, Settings()), tolerance)


def certified(step: Step, answer: Candidate, tolerance: float) -> Estimate:
    """Make near zeros and ties exact, and check. If that fails, try again with a narrower idea of near."""
    x = np.empty(0)
    for within in (tolerance, tolerance * 1e-2, tolerance * 1e-5):
        earlier, x = x, step.family.tidy(step, answer.x, min(within, FURTHEST_SNAP))
        if not np.array_equal(x, earlier):
            found = step.family.check(step, replace(answer, x=x), tolerance)
            if found.worst <= tolerance:
                break
    return Estimate(step, replace(answer, x=x, other=found.dual), found, tolerance)


def _answers(step: Step, backend: Backend, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    try:
        yield from candidates(backend, step, tolerance, start)
    except Infeasible:
        spans = list(dict.fromkeys(term.span for term in step.terms.sources if term.relation != PENALTY))
        what = step.family.member(step)
        cause = f"the constraints of step {step.number} are infeasible: no {what} of the family meets them all"
        raise InfeasibleError(
            cause, spans[-1] if spans else None, "Relax or remove one of them.", related=spans[-8:]
        ) from None
    except Unattained as ray:
        raise unattained(step, ray.args[0]) from None
    except np.linalg.LinAlgError:
        return
