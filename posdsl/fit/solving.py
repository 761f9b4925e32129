"""Solve one step: try each backend that accepts it, until one's answer is certified."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from posdsl.backends.catalogue import CVXPY, built_in
from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.families.gaussian.existence import unattained
from posdsl.compiler.forms.plan import PENALTY, Candidate, Step
from posdsl.compiler.passes.routing import Infeasible, Solver, Unattained, named, route, verdicts
from posdsl.grammar.diagnostics import CertificateError, NoEstimateError
from posdsl.runtime.progress import activity, notices
from posdsl.runtime.threads import threads_if

_FURTHEST_SNAP = 1e-6  # however loose the tolerance, no larger entry is called zero


@dataclass(frozen=True)
class Settings:
    """What the caller asked for. `own` are the user's backends, which come first."""

    backend: str | None = None
    tolerance: float | None = None
    own: tuple[Solver, ...] = ()

    def solvers(self, step: Step) -> list[Solver]:
        everything = [*self.own, *built_in(step)]
        return [named(self.backend, everything)] if self.backend else everything


@dataclass(frozen=True, eq=False)
class Solved:
    step: Step
    solution: Candidate
    found: Findings
    backend: str
    tolerance: float
    seconds: float  # in the backend
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return self.found.worst <= self.tolerance

    @property
    def within(self) -> float:
        return min(self.tolerance, _FURTHEST_SNAP)


def solve_step(step: Step, settings: Settings, start: Candidate | None = None) -> Solved:
    """The first certified answer, or else the best attempt. Raises where no estimate exists."""
    family, solvers = FAMILIES[step.space.kind], settings.solvers(step)
    best, prepared = None, None
    notes: list[str] = []
    for solver in route(step, solvers):
        prepared = prepared or family.prepare(step)
        if solver is CVXPY and not settings.backend and not notes:
            notices.info(why := _why_slow(step, solvers))
            notes.append(why)
        activity.info("Solving step %d with %s", step.number, solver.name)
        solved = attempt(prepared, solver, settings.tolerance or solver.tolerance, start)
        if solved and solved.passed:
            return replace(solved, notes=tuple(notes)) if notes else solved
        if solved:
            family.diagnose(prepared, solved.solution)
            best = solved if not best or solved.found.worst < best.found.worst else best
            if solver not in settings.own and family.hopeless(prepared, solved.solution, solved.found):
                break
        reached = f"reached a residual of only {solved.found.worst:.1e}" if solved else "found no estimate"
        notes.append(f"The {solver.name} backend {reached} in step {step.number}, and handed over.")
    if not best:
        raise CertificateError(f"no backend found an estimate for step {step.number}", advice=HARD)
    return best


HARD = "The problem may be nearly singular or nearly infeasible. A penalty, fewer variables or looser bounds may help."


def _why_slow(step: Step, solvers: list[Solver]) -> str:
    refusals = [refusal for _, refusal in verdicts(step, solvers) if refusal]
    refusal = next((refusal for refusal in reversed(refusals) if refusal.span), refusals[-1])
    return f"Step {step.number} goes to cvxpy, which is slower: {refusal}."


def _is_large(step: Step) -> bool:
    return step.space.size > 2_000 and bool(step.terms.supermodular) if step.sample.levels else step.space.d >= 1_000


def attempt(step: Step, solver: Solver, tolerance: float, start: Candidate | None = None) -> Solved | None:
    """One backend's first certified answer, or its last."""
    solved, seconds = None, 0.0
    with np.errstate(all="ignore"), threads_if(_is_large(step)):
        answers, clock = _answers(step, solver, tolerance, start), time.perf_counter()
        for answer in answers:
            seconds += time.perf_counter() - clock
            if not np.isfinite(answer.x).all():
                break
            del solved  # a failed attempt holds three large arrays
            solved = _certified(step, answer, solver.name, tolerance, seconds)
            if solved.passed:
                break
            clock = time.perf_counter()
    return solved


def _certified(step: Step, answer: Candidate, backend: str, tolerance: float, seconds: float) -> Solved:
    """Make near zeros and ties exact, and check. If that fails, try again with a narrower idea of near."""
    family, x = FAMILIES[step.space.kind], np.empty(0)
    for within in (tolerance, tolerance * 1e-2, tolerance * 1e-5):
        earlier, x = x, family.tidy(step, answer.x, min(within, _FURTHEST_SNAP))
        if not np.array_equal(x, earlier):
            found = family.check(step, replace(answer, x=x), tolerance)
            if found.worst <= tolerance:
                break
    return Solved(step, replace(answer, x=x, other=found.dual), found, backend, tolerance, seconds)


def _answers(step: Step, solver: Solver, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    try:
        yield from solver.solve(step, tolerance, start)
    except Infeasible:
        spans = list(dict.fromkeys(term.span for term in step.terms.sources if term.relation != PENALTY))
        what = "distribution" if step.sample.levels else "positive definite matrix"
        what = "table with the zeros of step 1" if step.escape is not None else what
        cause = f"the constraints of step {step.number} are infeasible: no {what} of the family meets them all"
        raise NoEstimateError(
            cause, spans[-1] if spans else None, "Relax or remove one of them.", related=spans[-8:]
        ) from None
    except Unattained as ray:
        raise unattained(step, ray.args[0]) from None
    except np.linalg.LinAlgError:
        return
