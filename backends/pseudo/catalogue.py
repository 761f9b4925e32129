"""The backends of a pseudo-likelihood step."""

from __future__ import annotations

from posdsl.backends.convex.catalogue import cvxpy
from posdsl.backends.pseudo.squares import are_squares
from posdsl.compiler.families.pseudo.space import field_space
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.passes.routing import BuiltIn, Refusal, first_feature, too_many

_MOST_CVXPY = 1_200_000  # entries of the nodes' Hessians: about 100 items, all coupled


def _too_large(step: Step) -> Refusal | None:
    widths = field_space(step.space).spread(~step.terms.zeros).sum(axis=1)
    return too_many(len(widths) * int(widths.max()) ** 2, "second derivatives", _MOST_CVXPY)


def _newton(step: Step) -> Refusal | None:
    general = step.terms.general
    return None if general and are_squares(general) else first_feature(step, "bounds", "ties", "fused")


_NEWTON = BuiltIn("newton", "pseudo", "pseudo.newton", _newton)
_PROXIMAL = BuiltIn("proximal", "pseudo", "pseudo.general")
_CVXPY = cvxpy("pseudo", "pseudo.conic", _too_large)


def pseudo(step: Step | None) -> list[BuiltIn]:
    return [_NEWTON, _PROXIMAL, _CVXPY]
