"""Statements that choose how to estimate. Each states nothing, and records itself for the plan."""

from __future__ import annotations

from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Constraints

MAXIMUM_LIKELIHOOD, REFIT = "maximum_likelihood", "refit"


def declare_estimator(context: Context, name: str) -> Constraints:
    """The whole body of such a built-in. `Plan.estimators` then has the name, with the first line that states it."""
    context.estimators.setdefault(name, context.span)
    return []


@builtin()
def maximum_likelihood(context: Context) -> Constraints:
    """Go on from the mixed dual estimate to a maximum of the likelihood under all the constraints."""
    return declare_estimator(context, MAXIMUM_LIKELIHOOD)


@builtin()
def refit(context: Context) -> Constraints:
    """Drop the penalties, and fit again with the zeros and ties that they gave. Any step 2 follows that fit."""
    return declare_estimator(context, REFIT)
