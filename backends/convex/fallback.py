"""The cvxpy backend's entry point."""

from __future__ import annotations

from collections.abc import Iterator

from posdsl.backends.convex import discrete, gaussian
from posdsl.compiler.forms.plan import Candidate, Step

_BY_KIND = {
    "gaussian": gaussian.solve,
    "directed": gaussian.solve_directed,
    "ising": discrete.solve,
    "table": discrete.solve,
}


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    return _BY_KIND[step.space.kind](step, tolerance)
