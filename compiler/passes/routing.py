"""What a backend is, and which ones take a step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from posdsl.compiler.families.foreign import Problem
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


class Backend:
    """A solver. Subclass this and register an instance: its answers are certified like those of any other backend.

    Set `name`, and `family` to gaussian, directed, ising or table. `tolerance` is what the certificate asks of it.
    """

    name: str = ""
    family: str = "gaussian"
    tolerance: float = 1e-6

    def declines(self, problem: Problem) -> str | None:
        """Why this solver cannot take the problem, or None if it can."""
        return f"it does not handle {', '.join(sorted(problem.features))}" if problem.features else None

    def solve(self, problem: Problem) -> Any:
        """The estimate X."""
        raise SpecError(f"the backend {self.name} has no solve method")

    # The built-in backends work on the step itself, and replace these two.

    def _refusal(self, step: Step) -> Refusal | None:
        if not step.family.takes_plugin(step):
            return Refusal("a user's backend takes neither groups nor the second step of a discrete model")
        reason = self.declines(_problem(step))
        return Refusal(str(reason)) if reason else None

    def _candidates(self, step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
        problem = _problem(step)
        X = np.asarray(self.solve(problem), dtype=float)
        if X.size != problem.S.size:
            raise SpecError(f"the backend returned {X.size} numbers, which is not the shape of S")
        yield Candidate(step.family.from_plugin(step.space, X.reshape(problem.S.shape)), foreign=True)


def _problem(step: Step) -> Problem:
    S, L, U, features = step.family.plugin_problem(step)
    return Problem(step.space.kind, step.number, step.space.variables, step.sample.n, S.copy(), L, U, features)


@dataclass(frozen=True, eq=False)
class BuiltIn(Backend):
    """`module` in `posdsl.backends` has solve(step, tolerance, start), and loads when that is first called."""

    name: str
    family: str
    module: str = ""
    refuses: Callable[[Step], Refusal | None] = lambda step: None
    tolerance: float = 1e-8
    is_fallback: bool = False  # slow enough that the user is told

    def _refusal(self, step: Step) -> Refusal | None:
        return self.refuses(step)

    def _candidates(self, step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
        return import_module(f"posdsl.backends.{self.module}").solve(step, tolerance, start)


def candidates(backend: Backend, step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    """Ever more accurate answers, until the backend can do no better. `start` is that of a nearby problem."""
    return backend._candidates(step, tolerance, start)


def is_fallback(backend: Backend) -> bool:
    return isinstance(backend, BuiltIn) and backend.is_fallback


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


def too_many(count: int, what: str, most: int) -> Refusal | None:
    return Refusal(f"the step has {count:,} {what}, and the limit is {most:,}") if count > most else None


def verdicts(step: Step, backends: Sequence[Backend]) -> Iterator[tuple[Backend, Refusal | None]]:
    """Each backend of the step's family, the fastest first, with its refusal if it declines."""
    return ((backend, backend._refusal(step)) for backend in backends if backend.family == step.space.kind)


def route(step: Step, backends: Sequence[Backend]) -> Iterator[Backend]:
    """The backends that accept the step. It is an error if none does."""
    refusals = []
    accepted = False
    for backend, refusal in verdicts(step, backends):
        if refusal:
            refusals.append((backend.name, refusal))
        else:
            accepted = True
            yield backend
    if not accepted:
        span = next(iter([*(refusal.span for _, refusal in refusals if refusal.span), *step.terms.spans]), None)
        reasons = [f"{name}: {refusal}." for name, refusal in refusals]
        is_named = len({backend.name for backend in backends}) == 1
        who = f"the backend {backends[0].name} does not accept" if is_named else "no backend accepts"
        raise SpecError(f"{who} step {step.number}", span, "\n".join(reasons) or "It solves another family.")


def named(name: str, backends: Sequence[Backend]) -> list[Backend]:
    """A backend has an entry for each family that it solves."""
    if found := [backend for backend in backends if backend.name == name]:
        return found
    names = list(dict.fromkeys(backend.name for backend in backends))
    advice = suggest(name, names) or f"The backends are {listing(names, 20)}."
    raise SpecError(f"there is no backend {name}", advice=advice)
