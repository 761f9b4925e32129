"""`compare`: the likelihood ratio test of a model against a larger one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from posdsl.compiler.certificate.verdicts import FARKAS, proved
from posdsl.compiler.families.base import CONTINUOUS, PSEUDO
from posdsl.compiler.forms.expressions import coordinates
from posdsl.compiler.forms.plan import Term
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.data.dataset import Dataset
from posdsl.fit.fitting import Fit, Job, fit_under
from posdsl.fit.selection import fit_job, needs_repair, repaired
from posdsl.grammar.diagnostics import CertificateError, DataError, NoEstimateError, SpecError, counted, listing
from posdsl.inference import nesting, ratios
from posdsl.inference.workers import Workers
from posdsl.model import Model, Params
from posdsl.results import storage
from posdsl.results.content import LazyContent
from posdsl.results.simulation import check_size, draw
from posdsl.views.summary import columns

_ROUNDING = 1e-7  # for each observation, in a difference of log-likelihoods
_SELECTED = (
    "Warning: the test takes the zeros and ties that `refit` found as given. They were selected on the same data, "
    "so the p-value tends to be too small where it tests what was selected."
)
_LINEAR = "both models are unpenalised and linear, and one is nested in the other"


@dataclass(frozen=True)
class Comparison:
    """`statistic` is twice the difference of the log-likelihoods. `method` is "chi-squared" or "bootstrap".

    `ratio` says of what: the "likelihood", a "pseudo-likelihood" or "surrogate likelihood", or the "dual likelihood"
    that step 2 maximises.
    `df` belongs to the first method; `resamples`, and how many of them `failed`, to the second.
    `small` and `large` hold the `name`, `loglik` and `dimension` of each fit.
    """

    statistic: float
    p_value: float
    method: str
    reason: str
    df: int | None
    resamples: int
    failed: int
    small: dict[str, Any]
    large: dict[str, Any]
    notes: tuple[str, ...]
    ratio: str = ratios.ORDINARY

    def to_dict(self) -> dict[str, Any]:
        return storage.plain(vars(self))

    def __str__(self) -> str:
        fits = [[fit["name"], f"{fit['loglik']:.3f}", f"{fit['dimension']:,}"] for fit in (self.small, self.large)]
        if fits[0][0] == fits[1][0]:  # as for two specs from text
            fits[0][0], fits[1][0] = "small", "large"
        if self.df is not None:
            how = f"the chi-squared distribution with {counted(self.df, 'degree')} of freedom"
        else:
            how = f"a parametric bootstrap of {counted(self.resamples, 'resample')}"
            how += f", of which {self.failed:,} had no estimate" * bool(self.failed)
        ratio = f"{self.ratio.capitalize()} ratio {self.statistic:.3f}"
        lines = [*columns([["", "log-likelihood", "parameters"], *fits]), "", ratio]
        return "\n".join([*lines, f"p = {self.p_value:.3g}, by {how},", f"because {self.reason}."])


def compare(
    small: Model,
    large: Model,
    data: Any = None,
    *,
    covariance: Any = None,
    n: float | None = None,
    params: Params = None,
    resamples: int = 199,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Comparison:
    """Test `small` against `large` on the same data. A spec without data takes those of the other."""
    if not isinstance(small, Model) or not isinstance(large, Model):
        raise SpecError("compare takes two models", advice="Make each with Model(text) or Model.load(path).")
    workers, given, fits, started = Workers(resamples, seed, jobs, scheduler), dict(params or {}), [], []
    for model, other in ((small, large), (large, small)):
        own = {k: v for k, v in given.items() if k in model._outline.parameters or k not in other._outline.parameters}
        with model._located():
            started.append(model._job(data, covariance, n, own, lender=other))
    with large._located():
        order = _same_data(started[0].dataset, started[1].dataset)
    if any(map(needs_repair, started)):  # the two likelihoods must be of the same statistic
        started = [repaired(job) for job in started]
    for model, job in zip((small, large), started, strict=True):
        with model._located():
            fits.append(fit_job(job))
    with small._located():
        return _test(_Null(started[0], started[1], LazyContent(fits[0]).complete(), order), fits[0], fits[1], workers)


def _same_data(small: Dataset, large: Dataset) -> list[int]:
    """Where each variable of the large model stands in the small one."""
    ours, theirs = small.sample, large.sample
    if small.family.likelihood_of != large.family.likelihood_of:
        kinds = f"{small.family.likelihood_of} and of {large.family.likelihood_of}"
        raise SpecError(f"the likelihoods of {kinds} cannot be compared")
    if (small.family.likelihood == PSEUDO) != (large.family.likelihood == PSEUDO):
        raise SpecError(
            "a pseudo-likelihood cannot be compared with a likelihood", advice="Use the same in both specs."
        )
    if odd := sorted(set(ours.variables) ^ set(theirs.variables)):
        raise SpecError(f"only one of the models has {listing(odd)}", advice="Give both the same `variables` line.")
    if ours.groups != theirs.groups:
        advice = 'Give both the same `groups` line. To pool the groups in one, write K("a") == K("b").'
        raise SpecError("the models have different groups", advice=advice)
    order = [ours.variables.index(name) for name in theirs.variables]
    both, same = np.ix_(order, order), ours.n == theirs.n
    if small.family.has(CONTINUOUS):
        pairs = [(S[both], T) for S, T in zip(ours.matrices, theirs.matrices, strict=True)]
    else:
        same &= tuple(ours.levels[v] for v in order) == theirs.levels
        pairs = [(small.family.correlation(ours)[both], large.family.correlation(theirs))]
    sizes = (np.maximum(np.sqrt(np.outer(S.diagonal(), S.diagonal())), np.abs(S)) for S, _ in pairs)
    if not same or any((np.abs(S - T) > 1e-9 * size).any() for (S, T), size in zip(pairs, sizes, strict=True)):
        advice = "Give both the same `data` and `statistic` lines, and the same levels."
        raise DataError("the two models are not fitted to the same data", advice=advice)
    return order


@dataclass(frozen=True, eq=False)
class _Null:
    """Draws a sample from the small model's fit, and returns its likelihood ratio."""

    small: Job
    large: Job
    content: Mapping[str, Any]
    order: list[int]

    def __call__(self, generator: np.random.Generator) -> float:
        rows = self.small.dataset.as_observed(draw(self.content, self.small.dataset.row_count, generator))
        both = (self.small, rows), (self.large, replace(rows, values=rows.values[:, self.order]))
        small, large = (fit_job(replace(job, dataset=job.dataset.with_rows(own))).loglik for job, own in both)
        return 2 * (large - small) * self.small.dataset.completeness


def _without_weak_entries(fit: Fit) -> Fit:
    """The fit again, with each entry of constrained sign held at zero if it is within sqrt(log n / n) of that.

    Where the truth is zero, half of such entries are estimated inside their bound. Samples drawn from that
    estimate would break the constraints too seldom, and the test would reject too often.
    """
    terms, theta, n = fit.plan.canonical, fit.estimate.theta, fit.job.dataset.effective_n
    sizes = fit.family.sizes(fit.estimate.step, theta) * np.sqrt(np.log(n) / n)
    weak = np.flatnonzero(((terms.floor == 0) | (terms.ceiling == 0)) & (theta != 0) & (np.abs(theta) < sizes))
    if not len(weak) or fit.plan.mean:
        return fit
    zeros = Term(coordinates(weak, CANONICAL), "==", terms.sources[0].span)
    try:
        return fit_under(fit.job, fit.plan, [*terms.sources, zeros], terms.supermodular)
    except (NoEstimateError, CertificateError):  # other constraints need those entries
        return fit


def _ends(ratio: ratios.Ratio) -> tuple[dict[str, Any], dict[str, Any]]:
    small, large = (
        {"name": fit.job.outline.program.source.name, "loglik": fit.loglik, "dimension": fit.dimension}
        for fit in (ratio.small, ratio.large)
    )
    return small, large


def _notes(ratio: ratios.Ratio) -> list[str]:
    return list(dict.fromkeys(note for fit in (ratio.small, ratio.large) for note in LazyContent(fit)["notes"]))


def _test(null: _Null, small: Fit, large: Fit, workers: Workers) -> Comparison:
    if not (obstacle := nesting.obstacle(small, large)):
        try:
            return _chi_squared(ratios.for_chi_squared(small, large), small, large)
        except (NoEstimateError, CertificateError, SpecError) as error:
            obstacle = f"a likelihood could not be maximised ({error.cause})"
    if not np.isfinite(large.loglik):
        cause = "the likelihood ratio does not exist: the large model gives the sample no probability"
        statement = "The constraints of the large model leave this support, and the sample has a cell outside it."
        raise proved(NoEstimateError(cause), FARKAS, statement, support=large.estimate.step.support)
    return _bootstrapped(null, ratios.ordinary(small, large), obstacle, workers)


def _chi_squared(ratio: ratios.Ratio, small: Fit, large: Fit) -> Comparison:
    """The fits are the specs' own."""
    from scipy.special import chdtrc

    df, notes = nesting.free_parameters(large) - nesting.free_parameters(small), _notes(ratio)
    if ratio.small is not small or ratio.large is not large:
        notes.append("For this test both likelihoods were maximised, as `maximum_likelihood` does.")
    if ratio.statistic < -_ROUNDING * small.job.dataset.sample.n:
        notes.append("Warning: the large model contains the small one, so its maximum is only a local one.")
    if nesting.is_refitted(small) or nesting.is_refitted(large):
        notes.append(_SELECTED)
    if ratio.large.estimate.step.support is not None:
        notes.append("Some cells are empty. The degrees of freedom count them, and the p-value is only a rough one.")
    p_value = float(chdtrc(df, max(ratio.statistic, 0.0))) if df else 1.0
    return Comparison(
        ratio.statistic, p_value, "chi-squared", _LINEAR, df, 0, 0, *_ends(ratio), tuple(notes), ratio.kind
    )


def _why_negative(small: Fit, large: Fit) -> str:
    if not nesting.obstacle(large, small):
        raise SpecError("the first model contains the second", advice="Give the smaller model first.")
    if large.estimate.step.number == 2:
        return (
            "The small model fits better than the large one, whose dual estimate does not maximise its likelihood. "
            "Add the line `maximum_likelihood` to the large one."
        )
    return "The small model fits better than the large one. Are they the wrong way round?"


def _bootstrapped(null: _Null, ratio: ratios.Ratio, obstacle: str, workers: Workers) -> Comparison:
    small, statistic, notes = ratio.small, ratio.statistic, _notes(ratio)
    slack = _ROUNDING * null.content["n"]
    if statistic < -slack:
        notes.append(_why_negative(small, ratio.large))
    check_size(round(null.content["n"]), small.plan.space.d)
    terms = small.plan.canonical
    curved = terms.general and not terms.general.linear
    if curved or terms.features.keys() & {"supermodular", "bounds"} or (small.plan.mean and not small.plan.mean.linear):
        notes.append("Where an inequality of the small model nearly binds, this p-value tends to be too small.")
    outcomes = workers.run(replace(null, content=LazyContent(_without_weak_entries(small)).complete()), "compare")
    beyond, total = sum(value >= statistic - slack for value in outcomes.answers), int(workers.resamples)
    if failed := outcomes.failed:
        least, most = (1 + beyond) / (1 + total), (1 + beyond + failed) / (1 + total)
        notes += [*outcomes.notes(), f"Whatever those would have given, p is from {least:.3g} to {most:.3g}."]
    p_value = (1 + beyond) / (1 + len(outcomes.answers))  # which is 1 if every resample failed
    return Comparison(
        statistic, p_value, "bootstrap", obstacle, None, total, failed, *_ends(ratio), tuple(notes), ratio.kind
    )
