"""Where the estimate of a directed model does not exist, and why."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from posdsl.compiler import graphs, lapack
from posdsl.compiler.certificate.duality import minorant_with
from posdsl.compiler.certificate.farkas import implied
from posdsl.compiler.certificate.repair import feasible_point
from posdsl.compiler.certificate.rounding import EPSILON, NEGLIGIBLE
from posdsl.compiler.certificate.verdicts import RAY, infeasible, open_question, proved
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.families.directed.weighting import Weighted
from posdsl.compiler.families.gaussian.existence import REPAIR, SINGULAR, explain_unbounded, is_regular
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step
from posdsl.compiler.graphs import deviations
from posdsl.compiler.passes.recession import far_cost
from posdsl.grammar.diagnostics import NoEstimateError, listing, spell

_INDEFINITE = 1e-9  # how negative a standardised variance must be, to be more than the rounding of a singular statistic
LEAST_EIGENVALUE = 1e-4  # a larger one gives sharper cheap bounds, but for fewer samples
_WELL_CONDITIONED: WeakKeyDictionary[Sample, bool] = WeakKeyDictionary()


def is_well_conditioned(sample: Sample) -> bool:
    """Whether the correlation matrix has no eigenvalue below the least. A sample is factorised only once."""
    if (known := _WELL_CONDITIONED.get(sample)) is None:
        shifted = sample.matrices[0].copy()
        shifted.flat[:: len(shifted) + 1] *= 1 - LEAST_EIGENVALUE
        known = _WELL_CONDITIONED[sample] = not lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)[1]
    return known


def check_directed(step: Step) -> None:
    """Every regression must be a convex problem, on a variable that varies."""
    space, S = step.space, step.matrices[0]
    assert isinstance(space, DirectedSpace)
    if is_well_conditioned(step.sample) or is_regular(S):
        return
    if (constant := np.flatnonzero(S.diagonal() <= 0)).size:
        error, name = explain_unbounded(step, 0, constant[:1]), space.variables[constant[0]]
        raise proved(error, RAY, "The variable has no variance, so its precision can grow for ever.", variable=name)
    R = graphs.to_correlation(S)
    if np.linalg.eigvalsh(R)[0] < -_INDEFINITE:
        for child in np.argsort(-space.arcs.sum(axis=1)):
            if len(parents := np.flatnonzero(space.arcs[child])):
                values, vectors = np.linalg.eigh(R[np.ix_(parents, parents)])
                if values[0] < -_INDEFINITE:
                    _refuse_indefinite(step, space, child, parents, vectors[:, 0] / deviations(S)[parents])


def _refuse_indefinite(step: Step, space: DirectedSpace, child: int, parents: Array, vector: Array) -> None:
    """The variance falls as a square along this vector, which outruns any penalty that grows no faster than a norm."""
    error, D = explain_unbounded(step, 0, parents), np.zeros((space.d, space.d))
    for sign in (1, -1):
        D[child, parents] = sign * vector
        if far_cost(step.terms, space.vector(D), space.sizes(step.matrices[0]), NEGLIGIBLE) < np.inf:
            raise proved(error, RAY, "Lambda can move along D for ever, and tr(D S D') is negative.", D=D)
    name = spell(space.variables[child])
    cause = (
        f"the statistic is not positive semidefinite, so the regression of {name} is not convex and may have no minimum"
    )
    raise open_question(cause, REPAIR)


def residual_variances(S: Array, Lambda: Array) -> Array:
    errors = np.eye(len(S)) - Lambda
    return np.einsum("ij,ij->i", errors @ S, errors)


def diagnose_directed(step: Step, attempt: Candidate) -> None:
    """The likelihood is unbounded if the best regression of some variable leaves it no variance.

    An exact fit has no gradient, so it is the best only where the penalties are at their least too. Where a variance
    is negative even with the penalty added, and the penalty cannot be negative, the best one is negative as well.
    """
    space, S = step.space, step.matrices[0]
    assert isinstance(space, DirectedSpace)
    sizes, spread = space.sizes(S), deviations(S)
    if (point := feasible_point(step.terms, attempt.x, attempt.unknowns, sizes)) is None:
        return
    Lambda = space.matrix(point.x)
    left = residual_variances(S, Lambda) / S.diagonal()
    noise = NEGLIGIBLE + EPSILON * (np.abs(Lambda) @ spread / spread) ** 2
    for child in (v for v in space.order if left[v] <= min(noise[v], SINGULAR)):
        own = Weighted(space, step.terms, np.eye(space.d)[child] / S[child, child]).terms
        plane = minorant_with(own, point.x, np.zeros(space.size), sizes, 1 / sizes, None)
        if plane is None or plane.slope[space.is_arc].any():
            continue
        if plane.slack(*point) > (-left[child] if left[child] < -_INDEFINITE else 0.0):
            continue
        used = np.flatnonzero(np.abs(Lambda[child]) * spread > 1e-7 * spread[child])
        name, parents = spell(space.variables[child]), listing(spell(space.variables[v]) for v in used)
        error = NoEstimateError(
            f"the estimate does not exist: the regression of {name} on {parents} fits exactly",
            advice=f"Leave {name} out, give it fewer parents, or add a penalty such as lasso(0.1).",
        )
        if left[child] < -_INDEFINITE:
            error = explain_unbounded(step, 0, np.append(used, child))
        statement = (
            "These coefficients are allowed and leave the child no variance, so its precision can grow for ever."
        )
        raise proved(error, RAY, statement, child=space.variables[child], coefficients=Lambda[child])


def refute_constraints(step: Step, multipliers: Multipliers | None) -> None:
    """Raises if these multipliers, once polished, add the constraints up to a contradiction."""
    space, origin = step.space, np.zeros(step.space.size)
    assert isinstance(space, DirectedSpace)
    for inequality in implied(step.terms, origin, origin, space.sizes(step.matrices[0]), multipliers):
        if not inequality.slope.any() and inequality.offset < -NEGLIGIBLE * inequality.size:
            statement = "By the multipliers, the constraints imply that 0 is at most the bound, which is negative."
            raise infeasible(step, statement, bound=inequality.offset, multipliers=inequality.multipliers)
