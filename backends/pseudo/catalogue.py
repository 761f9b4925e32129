"""The backends of a pseudo-likelihood step."""

from __future__ import annotations

from posdsl.backends.convex.catalogue import cvxpy
from posdsl.backends.pseudo.squares import are_squares
from posdsl.compiler.families.pseudo.space import field_space
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.passes.routing import BuiltIn, Refusal, first_feature, too_many

_MOST_PROXIMAL, _MOST_CVXPY = 70_000_000, 1_200_000  # entries of the nodes' Hessians: 400 and 100 items, all coupled


def _too_large(step: Step, most: int) -> Refusal | None:
    widths = field_space(step.space).spread(~step.terms.zeros).sum(axis=1)
    return too_many(len(widths) * int(widths.max()) ** 2, "second derivatives", most)


def _newton(step: Step) -> Refusal | None:
    general = step.terms.general
    return None if general and are_squares(general) else first_feature(step, "bounds", "ties", "fused")


_NEWTON = BuiltIn("newton", "pseudo", "pseudo.newton", _newton)
_PROXIMAL = BuiltIn("proximal", "pseudo", "pseudo.general", lambda step: _too_large(step, _MOST_PROXIMAL))
_CVXPY = cvxpy("pseudo", "pseudo.conic", lambda step: _too_large(step, _MOST_CVXPY))


def pseudo(step: Step | None) -> list[BuiltIn]:
    return [_NEWTON, _PROXIMAL, _CVXPY]
