"""The statistic that `compare` refers to chi-squared, where a model constrains the mean side.

Twice the difference of the log-likelihoods at two dual estimates can be far from its limit, and even negative. Where
the models share step 1, the dual likelihood ratio serves: 2n times the difference of what the two steps 2 minimise
(Lauritzen and Zwiernik 2022, Remark 4.7). Otherwise, or if a spec asks for it, both likelihoods are maximised.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from posdsl.compiler.builtins.estimators import MAXIMUM_LIKELIHOOD
from posdsl.compiler.families.base import EXACT, PSEUDO, SURROGATE
from posdsl.compiler.likelihood.dimension import linear_dimension
from posdsl.fit.fitting import Fit, fit_steps
from posdsl.likelihood.shortfall import divergence

ORDINARY, DUAL = "likelihood", "dual likelihood"
_KINDS = {EXACT: ORDINARY, PSEUDO: "pseudo-likelihood", SURROGATE: "surrogate likelihood"}
_SAME = 1e-7  # for each observation, in a difference of log-likelihoods


@dataclass(frozen=True)
class Ratio:
    """The fits are those at which it was taken."""

    kind: str
    statistic: float
    small: Fit
    large: Fit


def ordinary(small: Fit, large: Fit) -> Ratio:
    return Ratio(
        _KINDS[small.likelihood], 2 * (large.loglik - small.loglik) * small.job.dataset.completeness, small, large
    )


def for_chi_squared(small: Fit, large: Fit) -> Ratio:
    """Of nested linear models. Raises if a likelihood has to be maximised, and cannot be."""
    if not small.plan.mean and not large.plan.mean:
        return ordinary(small, large)
    if _has_dual_ratio(small, large):
        scale = 2 * small.job.dataset.sample.n / small.family.loss_scale
        return Ratio(DUAL, scale * (_divergence(small) - _divergence(large)), small, large)
    return ordinary(_maximised(small), _maximised(large))


def _has_dual_ratio(small: Fit, large: Fit) -> bool:
    sizes, logliks = set(), []
    for fit in (small, large):
        first, information = fit.steps[0], fit.family.information
        if MAXIMUM_LIKELIHOOD in fit.plan.estimators or first.step.support is not None:
            return False
        if fit.plan.mean and (not information or information.declines(first.step)):
            return False
        sizes.add(linear_dimension(first.terms, None) + fit.family.profiled(fit.plan.space))
        logliks.append(fit.family.loglik(first, first.step.sample))
    return len(sizes) == 1 and abs(logliks[0] - logliks[1]) <= _SAME * small.job.dataset.sample.n


def _divergence(fit: Fit) -> float:
    if not fit.plan.mean:
        return 0.0
    assert fit.family.information is not None
    return divergence(*(fit.family.information(fit.steps[0].step, estimate.theta) for estimate in fit.steps))


def _maximised(fit: Fit) -> Fit:
    if not fit.plan.mean or MAXIMUM_LIKELIHOOD in fit.plan.estimators:
        return fit
    estimators = {**fit.plan.estimators, MAXIMUM_LIKELIHOOD: fit.plan.mean.sources[0].span}
    return fit_steps(fit.job, replace(fit.plan, estimators=estimators), fit.choices, fit)
