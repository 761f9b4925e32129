"""A user's own solver as a backend."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from posdsl.backends.catalogue import built_in
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL, DirectedSpace, TableSpace
from posdsl.compiler.passes.routing import Refusal, Solver
from posdsl.grammar.diagnostics import SpecError
from posdsl.verifying.foreign import as_solution


@dataclass(frozen=True, eq=False)
class Problem:
    """One step, as a user's solver sees it. `features` names whatever the step has beyond L and U.

    gaussian  minimise -log det X + tr(SX) + sum_ij max(L_ij X_ij, U_ij X_ij). X is K in step 1, and Sigma in
              step 2, where S is the K of step 1. An infinite L or U forbids that sign.
    directed  minimise tr((I - X) S (I - X)') + the same sum, where X is Lambda.
    ising     minimise -loglik / n + the same sum over i <= j. X is J with h on its diagonal, and S the second
              moments with the means on its diagonal.
    table     S is the table of relative frequencies, X that of probabilities; L and U are not used.
    """

    family: str
    step: int
    variables: tuple[str, ...]
    n: float
    S: Array
    L: Array
    U: Array
    features: frozenset[str]


class Backend:
    """Subclass this, and register an instance. Its answers are certified like those of any other backend."""

    name: str = ""
    family: str = "gaussian"
    tolerance: float = 1e-6

    def declines(self, problem: Problem) -> str | None:
        """Why this solver cannot take the problem, or None if it can."""
        return f"it does not handle {', '.join(sorted(problem.features))}" if problem.features else None

    def solve(self, problem: Problem) -> Any:
        """The estimate X."""
        raise SpecError(f"the backend {self.name} has no solve method")


_registered: dict[str, Solver] = {}


def register_backend(backend: Backend) -> None:
    """From now on try this backend before the built-in ones. It replaces one of the user's with the same name."""
    if not isinstance(backend, Backend) or not backend.name or backend.name in (solver.name for solver in built_in()):
        raise SpecError("register_backend takes an instance of a subclass of Backend, with a name of its own")
    if backend.family not in FAMILIES:
        raise SpecError(f"the family of a backend is one of {', '.join(FAMILIES)}")

    def declines(step: Step) -> Refusal | None:
        if len(step.sample.shares) > 1 or (step.sample.levels and step.side != CANONICAL):
            return Refusal("a user's backend takes neither groups nor the second step of a discrete model")
        reason = backend.declines(_problem(step))
        return Refusal(str(reason)) if reason else None

    def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
        x = _coordinates(step, backend.solve(_problem(step)))
        if np.isfinite(x).all():
            yield as_solution(step, x, tolerance)

    _registered[backend.name] = Solver(backend.name, (backend.family,), declines, solve, backend.tolerance)


def unregister_backend(name: str) -> None:
    if _registered.pop(name, None) is None:
        raise SpecError(f"no backend of your own is called {name}")


def registered() -> tuple[Solver, ...]:
    return tuple(reversed(_registered.values()))


def _problem(step: Step) -> Problem:
    space, terms = step.space, step.terms
    features = frozenset(terms.features)
    if isinstance(space, TableSpace):
        S, L, U = step.sample.table.reshape(space.shape), np.empty(0), np.empty(0)
        features |= {"bounds"} if any(slopes[1:].any() for slopes in terms.slopes()) else set()
    else:
        S = step.matrices[0] if len(step.anchor) else step.sample.matrices[0]
        L, U = (packing.unpack(slopes / space.weights, space.d) for slopes in terms.slopes())
        if isinstance(space, DirectedSpace):
            L, U = np.where(space.arcs, L, -np.inf), np.where(space.arcs, U, np.inf)
    return Problem(space.kind, step.number, space.variables, step.sample.n, S.copy(), L, U, features)


def _coordinates(step: Step, answer: Any) -> Array:
    space = step.space
    values = np.asarray(answer, dtype=float).ravel()
    if len(values) != (space.size if isinstance(space, TableSpace) else space.d**2):
        raise SpecError(f"the backend returned {len(values)} numbers, which is not the shape of S")
    if isinstance(space, TableSpace):
        return values
    X = values.reshape(space.d, space.d)
    return space.vector(X) if isinstance(space, DirectedSpace) else packing.pack(X + X.T) / 2
