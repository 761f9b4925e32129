"""The search for a CIS ordering (Lodhia, Hütter, Uhler and Zwiernik)."""

from __future__ import annotations

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.families.gaussian.existence import is_regular
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices, SearchRequest, Step
from posdsl.grammar.diagnostics import (
    NoEstimateError,
    spell,
)

_ROUNDING = 1e-10


def default_epsilon(n: float) -> float:
    """It tends to zero, but more slowly than the standard errors, which is what consistency needs."""
    return float(n**-0.25)


def weakest_coefficients(K: Array) -> tuple[Array, Array]:
    """For each variable, its smallest coefficient in the regression on the others, and on which one."""
    coefficients = -K / K.diagonal()[:, None]
    np.fill_diagonal(coefficients, np.inf)
    return coefficients.min(axis=1), coefficients.argmin(axis=1)


def marginalise(K: Array, v: int) -> Array:
    """The precision matrix without one variable."""
    rest = np.delete(np.arange(len(K)), v)
    return K[np.ix_(rest, rest)] - np.outer(K[rest, v], K[v, rest]) / K[v, v]


def find_ordering(step: Step, request: SearchRequest) -> tuple[Choices, str, dict[str, object]]:
    """Peel off, again and again, a variable whose regression on the rest has no coefficient below -epsilon."""
    sample = step.sample
    epsilon = default_epsilon(sample.n) if request.epsilon is None else request.epsilon
    if not is_regular(sample.matrices[0]):
        step.family.prepare(step)
        cause = "the estimate does not exist: the statistic is singular, so no regression on all the rest is unique"
        advice = "Use fewer variables than rows, or give the ordering: cis([a, b, c])."
        raise NoEstimateError(cause, request.span, advice)
    K, left, order = np.linalg.inv(graphs.to_correlation(sample.matrices[0])), list(range(len(sample.variables))), []
    while len(left) > 1:
        weakest, culprits = weakest_coefficients(K)
        best = len(left) - 1 - int((weakest >= weakest.max() - _ROUNDING)[::-1].argmax())
        if weakest[best] < -epsilon - _ROUNDING:
            raise _blocked([spell(sample.variables[v]) for v in left], weakest, culprits, epsilon, request)
        K = marginalise(K, best)
        order.append(left.pop(best))
    note = f"The ordering was found greedily, with epsilon = {epsilon:.3g}; the search was not exhaustive."
    return Choices(order=(*left, *reversed(order))), note, {"exhaustive": False, "epsilon": epsilon}


def _blocked(
    names: list[str], weakest: Array, culprits: Array, epsilon: float, request: SearchRequest
) -> NoEstimateError:
    what = f"a standardised coefficient below -epsilon = {-epsilon:.3g}" if epsilon else "a negative coefficient"
    lines = [f"  {names[v]} has {weakest[v]:.3g} on {names[culprits[v]]}" for v in np.argsort(-weakest)[:10]]
    lines.append(
        f"Raise epsilon to {-weakest.max() * 1.005:.3g} or more, or leave out a variable that blocks the rest."
    )
    cause = f"a CIS ordering does not exist: each of these {len(names)} variables has {what} on another"
    return NoEstimateError(cause, request.span, "\n".join(lines))
