"""Standard errors and intervals for the strengths of the edges of an unpenalised linear model.

The estimate is normal in the limit, with the inverse of the Fisher information on the model's tangent space as its
covariance. That holds of the dual estimate as of the maximum (Lauritzen and Zwiernik 2022, Theorem 6.1). So in a basis
that is orthonormal in the information, the variance of a strength is the sum of its squared derivatives, over n.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from posdsl.compiler import lapack
from posdsl.compiler.families.base import Arrays
from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.likelihood import tangent
from posdsl.compiler.likelihood.faces import linear_face
from posdsl.compiler.likelihood.problem import JointStep
from posdsl.fit.fitting import Fit
from posdsl.grammar.diagnostics import SpecError
from posdsl.inference.nesting import free_parameters, irregularity, is_refitted
from posdsl.runtime.progress import track

_MOST_PARAMETERS = 6_000  # whose information is inverted as a dense matrix
_SINGULAR = 1e-13  # the share of a direction's information, below which rounding decides it
_STEP = 1e-5  # of a difference quotient, in the metric of the information of one row
_SELECTED = (
    "Warning: the standard errors take the selected zeros and ties as given, so they understate the uncertainty. "
    "`posdsl bootstrap` repeats the selection."
)


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise SpecError(f"the level must lie between 0 and 1, as 0.95 does, but it is {level!r}")
    return float(level)


def with_intervals(fit: Fit, level: float) -> Fit:
    """The fit with the key `intervals`, which holds the reason if there are none."""
    intervals: dict[str, Any] = {"level": level}
    step = Step(CANONICAL, fit.plan.space, fit.estimate.terms, fit.job.dataset.sample)
    if reason := _obstacle(fit, step):
        return replace(fit, extras={**fit.extras, "intervals": intervals | {"reason": reason}})
    assert fit.family.information is not None
    at, ends, mean_ends = (
        fit.family.information(step, fit.estimate.theta),
        fit.family.edges(fit.estimate),
        fit.mean_edges,
    )
    if (basis := _basis(directions := _tangent(fit, at), at, free_parameters(fit))) is None:
        reason = "the Fisher information is nearly singular, as it is near the boundary"
        return replace(fit, extras={**fit.extras, "intervals": intervals | {"reason": reason}})
    measures: dict[str, Callable[[Arrays], Array]] = {
        "edges": lambda arrays: fit.family.strengths(arrays, lambda: ends)[tuple(ends)]
    }
    if mean_ends is not None:
        measures["mean_edges"] = lambda arrays: fit.family.mean_strengths(arrays)[tuple(mean_ends)]

    def strengths(theta: Array, mean: Array) -> list[Array]:
        groups = at.arrays(theta, mean)
        return [np.array([measure(arrays) for arrays in groups]) for measure in measures.values()]

    centres = strengths(at.theta, at.mean)
    variances = [np.zeros(centre.shape) for centre in centres]
    for theta, mean in _moves(fit, at, directions, basis):
        ahead, behind = (strengths(at.theta + sign * theta, at.mean + sign * mean) for sign in (1, -1))
        for total, first, second in zip(variances, ahead, behind, strict=True):
            total += ((first - second) / (2 * _STEP)) ** 2 * fit.family.loss_scale / step.sample.n
    for key, centre, variance in zip(measures, centres, variances, strict=True):
        intervals[key] = _interval(centre, np.sqrt(variance), level, at.is_correlation).tolist()
    notes = (*fit.notes, _SELECTED) if is_refitted(fit) else fit.notes
    return replace(fit, notes=notes, extras={**fit.extras, "intervals": intervals})


def _obstacle(fit: Fit, step: Step) -> str:
    if reason := irregularity(fit, "the model"):
        return reason
    if fit.estimate.step.support is not None or not np.isfinite(fit.estimate.theta).all():
        return "the estimate is on the boundary"
    if not fit.family.information:
        return f"the Fisher information of this {fit.family.title} is not computed"
    if reason := fit.family.information.declines(step):
        return reason
    count = max(free_parameters(fit), 0 if _in_mean(fit, step) else int((step.terms.floor < step.terms.ceiling).sum()))
    if count > _MOST_PARAMETERS:
        return f"the model has {count:,} free entries, and the limit is {_MOST_PARAMETERS:,}"
    return ""


def _joint(fit: Fit, step: Step) -> JointStep | None:
    return JointStep(CANONICAL, step.space, step.terms, step.sample, mean=fit.plan.mean) if fit.plan.mean else None


def _in_mean(fit: Fit, step: Step) -> bool:
    joint = _joint(fit, step)
    return joint is not None and joint.only_mean and joint.information.has_free_mean


def _tangent(fit: Fit, at: Information) -> tangent.Tangent:
    terms, joint = at.step.terms, _joint(fit, at.step)
    if not joint:
        return tangent.in_theta(at, terms, linear_face(terms, at.sizes, at.profiled), None, np.empty(0))
    on_mean = linear_face(joint.mean, at.mean_sizes)
    if _in_mean(fit, at.step):
        return tangent.in_mean(on_mean, at.space.size)
    return tangent.in_theta(at, terms, linear_face(terms, at.sizes), on_mean, joint.read)


def _basis(directions: tangent.Tangent, at: Information, count: int) -> Array | None:
    """As rows, orthonormal in the information. None if rounding leaves fewer than `count` such directions."""
    if not count:
        return np.empty((0, directions.count))
    metric = directions.metric(at)
    if count < directions.count:  # the others move only unknowns
        values, vectors = np.linalg.eigh(metric)
        is_regular = values[-count] > _SINGULAR * values[-1]
        return (vectors[:, -count:] / np.sqrt(values[-count:])).T if is_regular else None
    factor, failed = lapack.dpotrf(metric.copy(), lower=True)
    if failed or (factor.diagonal() ** 2 < _SINGULAR * metric.diagonal()).any():
        return None
    return solve_triangular(factor, np.eye(count), lower=True)


def _moves(fit: Fit, at: Information, directions: tangent.Tangent, basis: Array) -> Iterator[tuple[Array, Array]]:
    """A short move of theta, and that of the mean, along each vector of the basis."""
    for y in track(basis, len(basis), "standard errors"):
        move = directions.spread(_STEP * y, at.space.size)
        if directions.in_mean:
            yield at.inverse_product(at.orientation * move), move
        else:
            yield move, at.product(move) / at.orientation if fit.plan.mean else np.zeros(len(move))


def _interval(centre: Array, error: Array, level: float, is_correlation: bool) -> Array:
    """The error and the two ends, along a last axis. For a correlation they are symmetric in Fisher's z."""
    reach = ndtri((1 + level) / 2) * error
    if is_correlation:
        z, reach = np.arctanh(centre), reach / (1 - centre**2)
        return np.stack([error, np.tanh(z - reach), np.tanh(z + reach)], axis=-1)
    return np.stack([error, centre - reach, centre + reach], axis=-1)
