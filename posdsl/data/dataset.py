"""A model's data: the sample, and the rows behind it for resampling."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from posdsl.compiler.builtins.directives import Statistic
from posdsl.compiler.families.base import DISCRETE, Family
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample
from posdsl.data.statistics import statistic_of, with_definiteness
from posdsl.grammar.diagnostics import DataError, PosdslError


@dataclass(frozen=True, eq=False)
class Rows:
    """Numbers, or for a discrete family ranks of levels. `counts` says how often each row was observed."""

    values: Array
    counts: Array | None = None
    groups: Array | None = None

    def taken(self, counts: Array) -> Rows:
        """The rows with these counts in place of their own."""
        if self.values.dtype.kind != "f":
            return Rows(self.values, counts.astype(float))
        picks = np.repeat(np.arange(len(counts)), counts)
        return Rows(self.values[picks], None, None if self.groups is None else self.groups[picks])

    def kept(self, marks: Array) -> Rows:
        counts, groups = (None if part is None else part[marks] for part in (self.counts, self.groups))
        return Rows(self.values[marks], counts, groups)

    def whole_counts(self) -> Array:
        if self.counts is None:
            return np.ones(len(self.values), dtype=np.int64)
        if (self.counts % 1).any():
            raise DataError("counts that are not whole numbers cannot be resampled", advice="Round them.")
        return self.counts.astype(np.int64)

    def strata(self) -> list[Array]:
        """The rows of each group."""
        if self.groups is None:
            return [np.arange(len(self.values))]
        return [np.flatnonzero(self.groups == group) for group in range(self.groups.max() + 1)]


@dataclass(frozen=True, eq=False)
class Dataset:
    """`columns` are all that the source has. A covariance matrix comes without rows."""

    family: Family
    sample: Sample
    columns: tuple[str, ...]
    statistic: Statistic = field(default_factory=lambda: Statistic("covariance"))
    centre: bool = True
    rows: Rows | None = None
    notes: tuple[str, ...] = ()

    def with_rows(self, rows: Rows) -> Dataset:
        """The same variables, levels and groups, with the sample computed from these rows."""
        if self.family.has(DISCRETE):
            return replace(
                self, sample=self.family.tabulate(self.sample, rows.values, rows.counts, rows.groups), rows=rows
            )
        sample, notes = self._statistics(rows)
        return replace(self, sample=sample, rows=rows, notes=(*self.notes, *notes))

    def _statistics(self, rows: Rows) -> tuple[Sample, list[str]]:
        matrices, notes, sizes = [], [], []
        for group, name in enumerate(self.sample.groups or ("",)):
            values = rows.values if rows.groups is None else rows.values[rows.groups == group]
            if name and not len(values):
                raise DataError(f"group {name} has no complete rows", advice="Remove its rows, or fill them in.")
            try:
                S = statistic_of(values, self.statistic, self.centre, self.sample.variables)
            except PosdslError as error:
                error.cause += f" in group {name}" * bool(name)
                raise
            if self.statistic.repair or self.statistic.name in ("kendall", "spearman") or np.isnan(values).any():
                S, remarks = with_definiteness(S, self.statistic.repair)
                notes += [f"Group {name}: {remark}" if name else remark for remark in remarks]
            matrices.append(S)
            sizes.append(len(values))
        n = sum(sizes)
        return replace(self.sample, n=n, matrices=tuple(matrices), shares=tuple(size / n for size in sizes)), notes

    def held_out(self, rows: Rows) -> Sample:
        """Other rows, on the location and scale of these, for scoring an estimate that was fitted to these."""
        assert self.rows is not None
        if self.family.has(DISCRETE) or self.statistic.name in ("kendall", "spearman"):
            return self.with_rows(rows).sample
        matrices, sizes = [], []
        for group in range(len(self.sample.shares)):
            own, other = (r.values if r.groups is None else r.values[r.groups == group] for r in (self.rows, rows))
            mean = np.nanmean(own, axis=0) * self.centre
            scale = np.sqrt(np.nanmean((own - mean) ** 2, axis=0)) if self.statistic.name == "correlation" else 1.0
            seen, filled = (~np.isnan(other)).astype(float), np.nan_to_num((other - mean) / scale)
            matrices.append(filled.T @ filled / np.maximum(seen.T @ seen, 1.0))
            sizes.append(len(other))
        n = sum(sizes)
        return replace(self.sample, n=n, matrices=tuple(matrices), shares=tuple(size / n for size in sizes))
