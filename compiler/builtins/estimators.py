"""Statements that choose how to estimate. Each states nothing, and records itself for the plan."""

from __future__ import annotations

from posdsl.compiler.families.base import PSEUDO
from posdsl.compiler.forms.spaces import MEAN
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Comparison, Constraints, Value, mismatch
from posdsl.compiler.passes.rewrites import constraint_terms
from posdsl.grammar.diagnostics import SpecError

MAXIMUM_LIKELIHOOD, REFIT = "maximum_likelihood", "refit"


def declare_estimator(context: Context, name: str) -> Constraints:
    """The whole body of such a built-in. `Plan.estimators` then has the name, with the first line that states it."""
    context.estimators.setdefault(name, context.span)
    return []


@builtin()
def maximum_likelihood(context: Context) -> Constraints:
    """Go on from the mixed dual estimate to a maximum of the likelihood under all the constraints."""
    if context.family and context.family.likelihood == PSEUDO:
        cause = "this model is fitted by pseudo-likelihood, so its likelihood is not maximised"
        raise SpecError(cause, advice="Remove this line.")
    return declare_estimator(context, MAXIMUM_LIKELIHOOD)


@builtin()
def refit(context: Context, *constraints: Value) -> Constraints:
    """Drop the penalties, and fit again with the zeros and ties that they gave. Any step 2 follows that fit.
    Constraints given as arguments hold in the second fit only, which makes a submodel of the selected one, and they
    may use `learned`: `refit(K[across] == 0)`.
    """
    for value in constraints:
        if not isinstance(value, list) or not all(isinstance(part, Comparison) for part in value):
            raise mismatch("a constraint on entries", value, "Write refit(K[across] == 0).")
        for part in value:
            if part.expr.side == MEAN:
                advice = "Put it on a line of its own: step 2 follows the second fit anyway."
                raise SpecError("refit takes no constraint on the mean side", advice=advice)
            context.submodel += constraint_terms(part.expr, part.relation, context.span)
    return declare_estimator(context, REFIT)
