"""`bootstrap`: percentile intervals for the strengths of the edges, and how often each is in the graph."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from posdsl.compiler.certificate.verdicts import EXHAUSTION, proved
from posdsl.compiler.forms.packing import Array
from posdsl.data.dataset import Rows
from posdsl.fit.fitting import Fit, Job
from posdsl.fit.selection import fit_job
from posdsl.grammar.diagnostics import CertificateError, NoEstimateError, counted
from posdsl.inference.intervals import check_level
from posdsl.inference.workers import Workers
from posdsl.io.tables import save_table
from posdsl.results import storage
from posdsl.results.content import LazyContent
from posdsl.results.simulation import check_size
from posdsl.views.edges import is_directed, mean_side, measure, strengths
from posdsl.views.summary import columns

if TYPE_CHECKING:
    import pandas

_SHOWN = 15
_AT_A_TIME = 4_000_000  # strengths that are made dense, to take their quantiles


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """`edges` has a row for each pair that is an edge in the fit or in some resample, the strongest first.

    Its columns are `source`, `target`, `group` if there are groups, `estimate`, `lower`, `upper` and `frequency`.
    `failed` of the `resamples` had no certified estimate, and `failures` counts them by cause.
    Where the spec restricts Sigma, `mean_edges` is the same table for that graph.
    """

    edges: pandas.DataFrame
    measure: str
    directed: bool
    level: float
    resamples: int
    failed: int
    failures: dict[str, int]
    seed: int
    notes: tuple[str, ...]
    mean_edges: pandas.DataFrame | None = None
    mean_measure: str = ""

    def to_dict(self) -> dict[str, Any]:
        content = {key: value for key, value in vars(self).items() if not key.startswith("mean_")}
        if self.mean_edges is not None:
            content |= {"mean_edges": self.mean_edges.to_dict("records"), "mean_measure": self.mean_measure}
        return storage.plain(content | {"edges": self.edges.to_dict("records")})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `edges` as CSV."""
        save_table(self.edges, path)

    def __str__(self) -> str:
        lines = [f"{counted(self.resamples, 'resample')}, of which {self.failed:,} had no estimate; seed {self.seed}"]
        lines += ["", *self._table(self.edges, self.measure)]
        if self.mean_edges is not None:
            lines += ["", *self._table(self.mean_edges, self.mean_measure)]
        return "\n".join(lines)

    def _table(self, edges: pandas.DataFrame, measure: str) -> list[str]:
        link, rows = " -> " if self.directed else " -- ", [["", "estimate", "lower", "upper", "frequency"]]
        for edge in edges.head(_SHOWN).to_dict("records"):
            name = edge["source"] + link + edge["target"] + (f" in {edge['group']}" if "group" in edge else "")
            rows.append([name, *(f"{edge[key]:.3f}" for key in rows[0][1:4]), f"{edge['frequency']:.2f}"])
        shown = f", for the {_SHOWN} strongest of {len(edges):,} pairs" if len(edges) > _SHOWN else ""
        heading = f"{100 * self.level:g}% intervals for the {measure}, and inclusion frequencies{shown}:"
        return [heading, *columns(rows)] if rows[1:] else ["No resample has an edge."]


@dataclass(frozen=True, eq=False)
class _Resampler:
    """Draws rows with replacement within each group; or, where the data are a matrix, normal rows by its `root`."""

    job: Job
    start: Fit
    root: Array | None
    has_mean: bool

    def __call__(self, generator: np.random.Generator) -> sparse.coo_array:
        dataset = self.job.dataset
        if self.root is not None:
            rows = Rows(generator.standard_normal((round(dataset.sample.n), len(self.root))) @ self.root.T)
        else:
            assert dataset.rows is not None
            counts = dataset.rows.whole_counts()
            for stratum in dataset.rows.strata():
                counts[stratum] = generator.multinomial(total := counts[stratum].sum(), counts[stratum] / total)
            rows = dataset.rows.taken(counts)
        fit = fit_job(replace(self.job, dataset=dataset.with_rows(rows)), self.start)
        return sparse.coo_array(_flat_strengths(LazyContent(fit).complete(), self.has_mean)[None])


def _flat_strengths(content: dict[str, Any], has_mean: bool) -> Array:
    """By side, group, source and target."""
    both = [content, mean_side({"mean_edges": []} | content)] if has_mean else [content]
    matrices = np.array([matrix for side in both for matrix in strengths(side).values()])
    return (matrices if is_directed(content) else np.triu(matrices, 1)).ravel()


def _root(fit: Fit, notes: list[str]) -> Array | None:
    dataset = fit.job.dataset
    if dataset.rows is not None:
        dataset.rows.whole_counts()
        return None
    check_size(round(dataset.sample.n), fit.plan.space.d)
    covariances = fit.family.covariances(fit.estimate)
    try:
        root, which = np.linalg.cholesky(next(covariances)), "that covariance"
    except np.linalg.LinAlgError:
        root, which = np.linalg.cholesky(next(covariances)), "the fitted covariance"
    notes.append(f"The data are a matrix, so each resample is drawn from the normal distribution with {which}.")
    return root


def _quantiles(draws: Array, tails: list[float]) -> Array:
    """Next to an infinite draw there is nothing to interpolate, and the nearest one stands."""
    with np.errstate(invalid="ignore"):
        found = np.quantile(draws, tails, axis=0)
    return np.where(np.isnan(found), np.quantile(draws, tails, axis=0, method="nearest"), found)


def _table(content: dict[str, Any], draws: sparse.csc_array, estimate: Array, level: float) -> pandas.DataFrame:
    import pandas as pd

    frequency = np.diff(draws.indptr) / draws.shape[0]
    pairs = np.flatnonzero((frequency > 0) | (estimate != 0))
    pairs = pairs[np.lexsort((-frequency[pairs], -np.abs(estimate[pairs]).round(9)))]
    parts = np.array_split(pairs, 1 + len(pairs) * draws.shape[0] // _AT_A_TIME)
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.hstack([_quantiles(draws[:, part].toarray(), tails) for part in parts])
    names, groups = np.array(content["variables"], dtype=object), np.array(list(content.get("groups", [""])))
    group, source, target = np.unravel_index(pairs, (len(groups), len(names), len(names)))
    table = {"source": names[source], "target": names[target]} | (
        {"group": groups[group]} if "groups" in content else {}
    )
    table |= {"estimate": estimate[pairs], "lower": lower, "upper": upper, "frequency": frequency[pairs]}
    return pd.DataFrame(table)


def bootstrap(job: Job, workers: Workers, level: float) -> Bootstrap:
    level = check_level(level)
    fit = fit_job(job)
    content = LazyContent(fit).complete()
    notes = list(content["notes"])
    notes += ["Each resample makes its own selection; set the params to hold them fixed."] * ("selection" in content)
    if fit.plan.canonical.penalised:
        notes.append("The intervals are for the penalised estimate, which is biased towards zero.")
    has_mean = "mean_edges" in content
    outcomes = workers.run(_Resampler(job, fit, _root(fit, notes), has_mean), "bootstrap")
    if not outcomes.answers:
        if not outcomes.is_proved:
            raise CertificateError("no resample has a certified estimate", advice=outcomes.notes()[0])
        error = NoEstimateError("the intervals do not exist", advice=outcomes.notes()[0])
        raise proved(error, EXHAUSTION, "No resample has an estimate, for these causes.", causes=outcomes.failures)
    draws, estimates = (
        sparse.vstack(outcomes.answers).tocsc(),
        _flat_strengths(content, has_mean).reshape(1 + has_mean, -1),
    )
    size = estimates.shape[1]
    tables = [_table(content, draws[:, k * size : (k + 1) * size], row, level) for k, row in enumerate(estimates)]
    return Bootstrap(
        edges=tables[0],
        measure=measure(content),
        directed=is_directed(content),
        level=level,
        resamples=int(workers.resamples),
        failed=outcomes.failed,
        failures=outcomes.failures,
        seed=int(workers.seed),
        notes=(*notes, *outcomes.notes()),
        mean_edges=tables[1] if has_mean else None,
        mean_measure=fit.family.mean_measure if has_mean else "",
    )
