"""`select`: fit a path of values of a param, and keep the best by an information criterion or by cross-validation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from posdsl.compiler.builtins.estimators import REFIT
from posdsl.compiler.certificate.verdicts import EXHAUSTION, proved
from posdsl.compiler.families.sparse.limits import TooDense
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices, Selection
from posdsl.fit.estimators import check_refittable, linearised
from posdsl.fit.fitting import Fit, Job, fit_steps
from posdsl.fit.grids import automatic_grid, extensions
from posdsl.fit.searches import fit_with_search
from posdsl.grammar.diagnostics import CertificateError, DataError, NoEstimateError, PosdslError, SpecError, listing
from posdsl.runtime.interrupts import interruptible
from posdsl.runtime.progress import track

_RARE = "Cross-validation fails on values that only a few rows have. Use ebic or bic, or leave out such variables."
_Failure = NoEstimateError | CertificateError
_Error = TypeVar("_Error", bound=PosdslError)
_FEW_VARIABLES, _FEW_CELLS = 150, 1_024


def is_brief(job: Job, start: Fit | None = None) -> bool:
    """Whether the model is so small that none of our compiled calls can keep Ctrl-C waiting."""
    sample = job.dataset.sample
    if sample.levels:
        return math.prod(map(len, sample.levels)) <= _FEW_CELLS
    return len(sample.variables) <= _FEW_VARIABLES


@partial(interruptible, unless=is_brief)
def fit_job(job: Job, start: Fit | None = None) -> Fit:
    """The whole fit. A param that the caller has set is not selected."""
    selections = job.plan().selections
    if not selections:
        return fit_with_search(job, start)
    if needs_repair(job):
        job = repaired(job)
    given, paths, notes, fit = set(job.params), [], [], None
    for selection in selections:
        if selection.param in given:
            notes.append(f"{selection.param} was set by the caller, so {selection.span.where} did not select it.")
            continue
        fit, path = _select(replace(job, is_selecting=True), selection, notes)
        job = replace(fit.job, is_selecting=False)
        paths.append(path)
    fit = replace(fit, job=job) if fit and not fit.plan.submodel else fit_with_search(job, fit or start)
    return replace(fit, notes=(*fit.notes, *notes), extras={**fit.extras, "selection": paths} if paths else fit.extras)


def needs_repair(job: Job) -> bool:
    """On an indefinite statistic the likelihood has no bound, so a criterion would choose the densest graph."""
    if not job.dataset.indefinite:
        return False
    return any(each.criterion != "cv" and each.param not in job.params for each in job.plan().selections)


def repaired(job: Job) -> Job:
    reason = (
        "The statistic is not positive semidefinite, so the likelihood has no bound and cannot select a model. "
        "The selection and the fit use a repaired statistic, as repair = true gives."
    )
    return replace(job, dataset=job.dataset.repaired(reason))


def settle(job: Job) -> tuple[Job, Choices, list[str]]:
    """The job with its params selected, what its search finds, and notes that say so."""
    plan = job.plan()
    if not plan.selections and not plan.search:
        return job, Choices(), []
    fit = fit_job(job)
    notes = [f"The spec selects {path['param']} = {path['chosen']:.6g}." for path in fit.extras.get("selection", ())]
    return fit.job, fit.choices, [*fit.notes, *notes]


def _path(
    job: Job, selection: Selection, grid: Array, last: Fit | None = None
) -> Iterator[tuple[Fit | None, Fit | _Failure]]:
    """For each value, the fit and the one that is scored, or why there is none."""
    for k, value in enumerate(grid):
        try:
            last = fit_with_search(replace(job, params={**job.params, selection.param: float(value)}), last)
            yield last, refit(last, selection) if selection.refit else last
        except (NoEstimateError, CertificateError) as error:
            if isinstance(error, TooDense) and last:  # the rest are denser still, and each would be slow to fail
                yield from [(None, error)] * (len(grid) - k)
                return
            yield None, error


@dataclass
class _ScoredPath:
    """The points of a path so far, the largest value first."""

    points: list[dict[str, Any]] = field(default_factory=list)
    best: Fit | None = None
    lowest: float = math.inf
    failure: _Failure | None = None  # the last, or the last that leaves the question open
    is_proved: bool = True  # whether each skipped value is known to have no score

    def add(self, job: Job, selection: Selection, grid: Array) -> None:
        unscored: dict[int, _Failure] = {}
        held_out = _cross_validate(job, selection, grid, unscored) if selection.criterion == "cv" else None
        fits = _path(job, selection, grid, self.best)
        for k, (fit, scored) in enumerate(track(fits, len(grid), f"select {selection.param}")):
            point: dict[str, Any] = dict.fromkeys(("value", "score", "loglik", "dimension", "edges", "skipped"))
            self.points.append(point)
            point["value"] = float(grid[k])
            if not isinstance(scored, Fit):
                point["skipped"] = scored.cause
                if isinstance(scored, CertificateError) or not isinstance(self.failure, CertificateError):
                    self.failure = scored
                continue
            assert fit is not None
            edges = fit.family.edges(fit.estimate).shape[1]
            point |= {"loglik": scored.loglik, "dimension": fit.dimension, "edges": edges}
            score = _criterion(selection, fit, scored.loglik) if held_out is None else float(held_out[k])
            if math.isfinite(score):
                point["score"] = score
            elif k in unscored:
                point["skipped"] = unscored[k].cause
                self.is_proved &= isinstance(unscored[k], NoEstimateError)
            else:
                point["skipped"] = "the estimate of some fold gives a held-out row no probability"
            if score < self.lowest - 1e-9 * abs(score):
                self.best, self.lowest = fit, score


def _search(job: Job, selection: Selection) -> _ScoredPath:
    """From the largest value down, since sparse fits are quick. An automatic grid goes on while its last is best."""
    grid, search = automatic_grid(job, selection) if selection.grid is None else selection.grid, _ScoredPath()
    search.add(job, selection, grid[::-1])
    for further in extensions(grid) if selection.grid is None else ():
        if search.points[-1]["score"] != search.lowest:
            break
        search.add(job, selection, further)
    return search


def _none_scored(search: _ScoredPath, selection: Selection) -> _Failure:
    name, failure, causes = selection.param, search.failure, [point["skipped"] for point in search.points]
    if failure and (search.is_proved or isinstance(failure, CertificateError)):
        failure.cause = f"at every value of {name}, {failure.cause}"
        failure.span = failure.span or selection.span
        return failure
    if not search.is_proved:
        return CertificateError(f"no value of {name} has a certified score: {causes[0]}", selection.span, _RARE)
    error = NoEstimateError(f"the score does not exist at any value of {name}: {causes[0]}", selection.span, _RARE)
    values = [point["value"] for point in search.points]
    return proved(error, EXHAUSTION, "Each of these values has no score, for its cause.", values=values, causes=causes)


def _select(job: Job, selection: Selection, notes: list[str]) -> tuple[Fit, dict[str, Any]]:
    search = _search(job, selection)
    name, points, best = selection.param, search.points, search.best
    if not best:
        raise _none_scored(search, selection)
    points.reverse()
    chosen = best.job.params[name]
    if skipped := [point for point in points if point["skipped"]]:
        values = listing(f"{point['value']:.4g}" for point in skipped)
        notes.append(f"{name} = {values} {'was' if len(skipped) == 1 else 'were'} skipped: {skipped[-1]['skipped']}.")
    scored_values = [point["value"] for point in points if not point["skipped"]]
    is_emptied = chosen == scored_values[-1] and not best.family.edges(best.estimate).size  # as all beyond are
    if len(points) > 1 and chosen in (scored_values[0], scored_values[-1]) and not is_emptied:
        end = "smallest" if chosen == scored_values[0] else "largest"
        where = f"at the end of the grid, as its {end} usable value"
        notes.append(f"Warning: {name} = {chosen:.4g} is {where}; a better one may lie beyond.")
    path = {"param": name, "criterion": selection.criterion, "refit": selection.refit, "chosen": chosen, "path": points}
    return best, path | ({"gamma": selection.gamma} if selection.criterion == "ebic" else {})


def _criterion(selection: Selection, fit: Fit, loglik: float) -> float:
    dataset, d = fit.job.dataset, fit.plan.space.d
    price = 2.0 if selection.criterion == "aic" else math.log(dataset.effective_n) + 4 * selection.gamma * math.log(d)
    return -2 * loglik * dataset.completeness + fit.dimension * price


def refit(fit: Fit, selection: Selection) -> Fit:
    """The unpenalised estimate with the same zeros, ties and declared equalities."""
    if REFIT in fit.plan.estimators:
        return fit
    check_refittable(fit.plan, selection.span)
    job = replace(fit.job, settings=replace(fit.job.settings, backend=None))
    return fit_steps(job, linearised(fit.plan, fit.estimate, selection.span))


def _without(fold: int, error: _Error) -> _Error:
    error.cause = f"without the rows of fold {fold + 1}, {error.cause}"
    return error


def _cross_validate(job: Job, selection: Selection, grid: Array, unscored: dict[int, _Failure]) -> Array:
    """-2 times the held-out log-likelihood at each value, summed over the folds. `unscored` gets why one has none."""
    rows, folds = job.dataset.rows, selection.folds
    if rows is None:
        raise SpecError(
            "cross-validation needs rows of observations, but the data are a matrix", selection.span, "Use ebic or bic."
        )
    counts, generator = rows.whole_counts(), np.random.default_rng(selection.seed)
    if folds > min(counts[stratum].sum() for stratum in rows.strata()):
        raise SpecError(f"there are too few rows for {folds} folds", selection.span, "Use fewer folds.")
    scores, left = np.zeros(len(grid)), counts.copy()
    for fold in track(range(folds), folds, f"cross-validate {selection.param}"):
        held = np.zeros_like(counts)
        for stratum in rows.strata():
            held[stratum] = generator.multivariate_hypergeometric(left[stratum], left[stratum].sum() // (folds - fold))
        left -= held
        try:
            training = job.dataset.with_rows(rows.taken(counts - held))
        except (NoEstimateError, DataError) as error:
            error.span, error.advice = selection.span, _RARE
            raise _without(fold, error) from None
        sample = training.held_out(rows.taken(held))
        for k, (_, fit) in enumerate(_path(replace(job, dataset=training), selection, grid)):
            scores[k] += -2 * fit.family.loglik(fit.estimate, sample) if isinstance(fit, Fit) else math.inf
            if not isinstance(fit, Fit):
                unscored.setdefault(k, _without(fold, copy(fit)))
    return scores
