"""A model's data: the sample, and the rows behind it for resampling."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.builtins.directives import Statistic
from posdsl.compiler.families.base import DISCRETE, Family
from posdsl.compiler.families.sparse.products import CrossProducts
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample
from posdsl.data.polychoric import MOST_LEVELS
from posdsl.data.statistics import complete_pairs, statistic_of, with_definiteness
from posdsl.data.streamed import is_worth_streaming, obstacle, streamed, streamed_scatter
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
            return Rows(self.values, counts.astype(float), self.groups)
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
    """`columns` are all that the source has. A covariance matrix comes without rows.

    `indefinite` has those of the notes that say that S is not positive semidefinite. `completeness` is the mean share
    of the rows from which an entry of S was computed, which is less than 1 only under `missing = pairwise`.
    """

    family: Family
    sample: Sample
    columns: tuple[str, ...]
    statistic: Statistic = field(default_factory=lambda: Statistic("covariance"))
    centre: bool = True
    rows: Rows | None = None
    notes: tuple[str, ...] = ()
    indefinite: tuple[str, ...] = ()
    completeness: float = 1.0
    is_streamed: bool = False  # whether S is left as the rows even where the variables are few

    @property
    def effective_n(self) -> float:
        """The mean number of complete pairs, which criteria, tests and standard errors use in place of n."""
        return self.sample.n * self.completeness

    @property
    def row_count(self) -> int:
        """How many rows a sample like this one has. A family's own statistic need not count them all in n."""
        return len(self.rows.values) if self.rows and self.statistic.own else round(self.sample.n)

    def with_rows(self, rows: Rows) -> Dataset:
        """The same variables, levels and groups, with the sample computed from these rows."""
        if self.family.has(DISCRETE):
            return replace(
                self, sample=self.family.tabulate(self.sample, rows.values, rows.counts, rows.groups), rows=rows
            )
        if self.family.sparse() and (self.is_streamed or is_worth_streaming(*rows.values.shape)):
            if not (why := obstacle(rows.values, self.statistic, bool(self.sample.groups))):
                products = streamed(rows.values, self.statistic, self.centre, self.sample.variables)
                sample = replace(self.sample, n=len(rows.values), matrices=products)
                return replace(self, sample=sample, rows=rows, indefinite=(), completeness=1.0)
            remedy = f"A sparse model may have more, but {why}."
            limits.check_variables(len(self.sample.variables), limits.MOST_VARIABLES, remedy=remedy)
        groups = self.sample.groups or ("",)
        parts = [rows.values if rows.groups is None else rows.values[rows.groups == g] for g in range(len(groups))]
        matrices, sizes, notes = [], [], []
        for name, values in zip(groups, parts, strict=True):
            S, size, remarks = self._statistic(name, values)
            matrices.append(S)
            sizes.append(size)
            notes += _of_group(name, remarks)
        n = sum(sizes)
        sample = replace(self.sample, n=n, matrices=tuple(matrices), shares=tuple(size / n for size in sizes))
        dataset = replace(self, sample=sample, rows=rows, notes=(*self.notes, *notes), indefinite=(), completeness=1.0)
        if np.isnan(rows.values).any():
            dataset = dataset._with_pairs_counted(parts)
        elif self.statistic.own or (self.statistic.is_moment and not self.statistic.repair):
            return dataset
        return dataset.examined()

    def _statistic(self, group: str, values: Array) -> tuple[Array, int, list[str]]:
        if group and not len(values):
            raise DataError(f"group {group} has no complete rows", advice="Remove its rows, or fill them in.")
        try:
            if self.statistic.own:
                return self.statistic.own(values, self.sample.variables)
            S, notes = statistic_of(values, self.statistic, self.centre, self.sample.variables, bool(group))
            return S, len(values), notes
        except PosdslError as error:
            if group:
                error.cause += f" in group {group}"
            raise

    def _with_pairs_counted(self, parts: list[Array]) -> Dataset:
        means, notes = [], []
        for name, values in zip(self.sample.groups or ("",), parts, strict=True):
            mean, remarks = complete_pairs(values, self.sample.variables)
            means.append(mean)
            notes += _of_group(name, remarks)
        return replace(self, completeness=sum(means) / self.sample.n, notes=(*self.notes, *notes))

    def examined(self) -> Dataset:
        """With a note on each S that is not positive semidefinite; and repaired, if the statistic asks for that."""
        matrices, notes = [], []
        for name, S in zip(self.sample.groups or ("",), self.sample.matrices, strict=True):
            S, remarks = with_definiteness(S, self.statistic.repair)
            matrices.append(S)
            notes += _of_group(name, remarks)
        sample, indefinite = replace(self.sample, matrices=tuple(matrices)), () if self.statistic.repair else (*notes,)
        return replace(self, sample=sample, notes=(*self.notes, *notes), indefinite=indefinite)

    def repaired(self, reason: str) -> Dataset:
        """As if the spec had said `repair = true`, where S is indefinite. `reason` is the note that says why."""
        if not self.indefinite:
            return self
        notes = (*(note for note in self.notes if note not in self.indefinite), reason)
        return replace(self, statistic=replace(self.statistic, repair=True), notes=notes).examined()

    def as_observed(self, drawn: Rows) -> Rows:
        """Rows drawn from a model, as many in each group as the data have, with their gaps and items' margins."""
        is_cut = self.statistic.name == "polychoric"
        if self.rows is None or not (is_cut or self.completeness < 1):
            return drawn
        values = drawn.values.copy()
        for own, other in zip(self.rows.strata(), drawn.strata(), strict=True):
            for j, column in enumerate(self.rows.values[own].T):
                seen = ~np.isnan(column)
                values[other[~seen], j] = np.nan
                if is_cut and len(np.unique(column[seen])) <= MOST_LEVELS:
                    values[other[seen][np.argsort(values[other[seen], j])], j] = np.sort(column[seen])
        return replace(drawn, values=values)

    def held_out(self, rows: Rows) -> Sample:
        """Other rows, on the location and scale of these, for scoring an estimate that was fitted to these."""
        assert self.rows is not None
        if self.family.has(DISCRETE) or not self.statistic.is_moment:
            return self.with_rows(rows).sample
        matrices, sizes = [], []
        for group in range(len(self.sample.shares)):
            own, other = (r.values if r.groups is None else r.values[r.groups == group] for r in (self.rows, rows))
            mean = np.nanmean(own, axis=0) * self.centre
            scale = np.sqrt(np.nanmean((own - mean) ** 2, axis=0)) if self.statistic.name == "correlation" else 1.0
            if isinstance(self.sample.matrices, CrossProducts) and not np.isnan(other).any():
                return replace(self.sample, n=len(other), matrices=streamed_scatter((other - mean) / scale))
            seen, filled = (~np.isnan(other)).astype(float), np.nan_to_num((other - mean) / scale)
            matrices.append(filled.T @ filled / np.maximum(seen.T @ seen, 1.0))
            sizes.append(len(other))
        n = sum(sizes)
        return replace(self.sample, n=n, matrices=tuple(matrices), shares=tuple(size / n for size in sizes))


def _of_group(name: str, notes: list[str]) -> list[str]:
    return [f"Group {name}: {note}" for note in notes] if name else notes
