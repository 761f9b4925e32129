"""What a backend is, and which ones take a step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.patterns import FEATURES
from posdsl.grammar.diagnostics import Span, SpecError, listing, suggest


@dataclass(frozen=True)
class Refusal:
    """Why a backend declines a step, and the line that is to blame if there is one."""

    reason: str
    span: Span | None = None

    def __str__(self) -> str:
        return f"{self.span.where} {self.reason}" if self.span else self.reason


@dataclass(frozen=True, eq=False)
class Solver:
    """`solve(step, tolerance, start)` yields ever more accurate solutions, until it can do no better."""

    name: str
    kinds: tuple[str, ...]  # of space
    declines: Callable[[Step], Refusal | None]
    solve: Callable[[Step, float, Candidate | None], Iterator[Candidate]]
    tolerance: float = 1e-8


class Infeasible(Exception):
    """A backend has shown that no member of the family meets the constraints."""


class Unattained(Exception):
    """A backend has found a direction, its argument, along which the objective falls for ever."""


def first_feature(step: Step, *handled: str) -> Refusal | None:
    """Something in the step beyond zeros, signs, slopes and these features: a general term, if there is one."""
    for feature, span in sorted(step.terms.features.items(), key=lambda item: item[0] != "general"):
        if feature not in handled:
            return Refusal(FEATURES[feature], span)
    return None


def verdicts(step: Step, solvers: Sequence[Solver]) -> Iterator[tuple[Solver, Refusal | None]]:
    """Each backend of the step's family, the fastest first, with its refusal if it declines."""
    return ((solver, solver.declines(step)) for solver in solvers if step.space.kind in solver.kinds)


def route(step: Step, solvers: Sequence[Solver]) -> Iterator[Solver]:
    """The backends that accept the step. It is an error if none does."""
    refusals = []
    accepted = False
    for solver, refusal in verdicts(step, solvers):
        if refusal:
            refusals.append((solver.name, refusal))
        else:
            accepted = True
            yield solver
    if not accepted:
        span = next(iter([*(refusal.span for _, refusal in refusals if refusal.span), *step.terms.spans]), None)
        reasons = [f"{name}: {refusal}." for name, refusal in refusals]
        who = f"the backend {solvers[0].name} does not accept" if len(solvers) == 1 else "no backend accepts"
        raise SpecError(f"{who} step {step.number}", span, "\n".join(reasons) or "It solves another family.")


def named(name: str, solvers: Sequence[Solver]) -> Solver:
    for solver in solvers:
        if solver.name == name:
            return solver
    names = [solver.name for solver in solvers]
    raise SpecError(
        f"there is no backend {name}", advice=suggest(name, names) or f"The backends are {listing(names, 20)}."
    )
