"""The backends of Laplacian steps, and what each declines."""

from __future__ import annotations

from posdsl.backends.convex.catalogue import cvxpy, too_many_variables
from posdsl.backends.gaussian.catalogue import proximal_refusal
from posdsl.compiler.forms.plan import PENALTY, Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.passes.patterns import FEATURES
from posdsl.compiler.passes.routing import BuiltIn, Refusal, first_feature


def _resistance(step: Step) -> Refusal | None:
    terms = step.terms
    if step.side == CANONICAL:
        return first_feature(step, "ties", "bounds")
    if terms.penalised:
        return Refusal("penalises Gamma", next(term.span for term in terms.sources if term.relation == PENALTY))
    if terms.general and (terms.general.blocks or len(terms.general.unknowns)):
        return Refusal(FEATURES["general"], terms.features["general"])
    return None


def laplacian(step: Step | None) -> list[BuiltIn]:
    return _BACKENDS


_BACKENDS = [
    BuiltIn("resistance", "laplacian", "laplacian.resistance", _resistance),
    BuiltIn("proximal", "laplacian", "laplacian.proximal", proximal_refusal),
    cvxpy("laplacian", "laplacian.conic", too_many_variables),
]
