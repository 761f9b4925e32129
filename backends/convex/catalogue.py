"""What the cvxpy backend is for every family."""

from __future__ import annotations

from collections.abc import Callable

from posdsl.compiler import limits
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.passes.routing import BuiltIn, Refusal, too_many


def cvxpy(kind: str, module: str, too_large: Callable[[Step], Refusal | None]) -> BuiltIn:
    """The entry for one kind of step, which `module` solves."""

    def refuses(step: Step) -> Refusal | None:
        general = step.terms.general
        rows = sum(matrix.shape[0] for matrix in general.matrices) if general else 0
        return too_many(rows, "general constraints", limits.MOST_CVXPY_ROWS) or too_large(step)

    return BuiltIn("cvxpy", kind, module, refuses, tolerance=1e-6, is_fallback=True)


def too_many_variables(step: Step) -> Refusal | None:
    return too_many(step.space.d, "variables", limits.MOST_CVXPY_VARIABLES)
