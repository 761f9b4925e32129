"""Where the estimate of a directed model does not exist, and why."""

from __future__ import annotations

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.families.gaussian.existence import SINGULAR, explain_unbounded, is_regular
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.graphs import deviations
from posdsl.grammar.diagnostics import (
    NoEstimateError,
    listing,
    spell,
)


def check_directed(step: Step) -> None:
    """Every regression must be a convex problem, on a variable that varies."""
    space, S = step.space, step.matrices[0]
    assert isinstance(space, DirectedSpace)
    if is_regular(S):
        return
    if (constant := np.flatnonzero(S.diagonal() <= 0)).size:
        raise explain_unbounded(step, 0, constant[:1])
    R = graphs.to_correlation(S)
    if np.linalg.eigvalsh(R)[0] < -1e-9:
        for child in np.argsort(-space.arcs.sum(axis=1)):
            parents = np.flatnonzero(space.arcs[child])
            if len(parents) and np.linalg.eigvalsh(R[np.ix_(parents, parents)])[0] < -1e-9:
                raise explain_unbounded(step, 0, parents)


def residual_variances(S: Array, Lambda: Array) -> Array:
    errors = np.eye(len(S)) - Lambda
    return np.einsum("ij,ij->i", errors @ S, errors)


def diagnose_directed(step: Step, attempt: Candidate) -> None:
    space, S = step.space, step.matrices[0]
    assert isinstance(space, DirectedSpace)
    Lambda = space.matrix(attempt.x)
    left = residual_variances(S, Lambda) / S.diagonal()
    if (left <= SINGULAR).any():
        child = next(v for v in space.order if left[v] <= SINGULAR)
        used = np.flatnonzero(np.abs(Lambda[child]) * deviations(S) > 1e-7 * deviations(S)[child])
        if left[child] < -1e-9:
            raise explain_unbounded(step, 0, np.append(used, child))
        name, parents = spell(space.variables[child]), listing(spell(space.variables[v]) for v in used)
        cause = f"the estimate does not exist: the regression of {name} on {parents} fits exactly"
        raise NoEstimateError(
            cause, advice=f"Leave {name} out, give it fewer parents, or add a penalty such as lasso(0.1)."
        )
