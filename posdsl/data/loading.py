"""Read the data that a spec names, or that the caller gives in their place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl import reading
from posdsl.compiler import limits
from posdsl.compiler.builtins.directives import Data
from posdsl.compiler.graphs import to_correlation
from posdsl.compiler.language.program import Outline
from posdsl.compiler.packing import Array
from posdsl.compiler.plan import Sample
from posdsl.compiler.spaces import Level, label
from posdsl.data import coding
from posdsl.data.dataset import Dataset, Rows
from posdsl.data.statistics import check_range, with_definiteness
from posdsl.files import aligned
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import DataError, PosdslError, SpecError, listing, spell, suggest


def load(outline: Outline, source: Any, data: Data) -> Dataset:
    if data.kind == "covariance":
        return _from_matrix(outline, reading.read_matrix(source), data.n)
    return from_table(outline, reading.read_table(source, listed_variables(outline)), data)


def load_instead(outline: Outline, source: Any, n: float | None) -> Dataset:
    """Data from the caller are read as the spec's own would be, unless they are plainly rows of observations."""
    data = outline.data or Data()
    if data.kind == "covariance":
        try:
            return load(outline, source, replace(data, n=n or data.n))
        except DataError:
            table = reading.read_table(source, listed_variables(outline))
            if abs(table.rows - len(table.names)) <= 1:
                raise
        dataset = from_table(outline, table, Data())
        return replace(
            dataset, notes=(f"{table.origin} is not square, so it was read as rows of observations.", *dataset.notes)
        )
    if n is not None:
        raise SpecError("n goes with a covariance matrix", advice="Give the matrix as covariance=..., or leave n out.")
    table = reading.read_table(source, listed_variables(outline))
    if data.kind == "counts" and data.column not in table.names:
        dataset = from_table(outline, table, replace(data, kind="samples"))
        return replace(
            dataset, notes=(f"{table.origin} has no column {data.column}, so each row counts once.", *dataset.notes)
        )
    return from_table(outline, table, data)


def listed_variables(outline: Outline) -> tuple[str, ...] | None:
    """The variables, if the spec lists them by name. They then name the columns of data that have no names."""
    try:
        return outline.variables(None, ())
    except PosdslError:
        return None


def _check_size(outline: Outline, d: int, groups: int = 1, levels: Sequence[Sequence[Level]] = ()) -> None:
    span, advice = (
        outline.program.span("variables") or outline.program.span("family"),
        "Choose fewer with a `variables` line.",
    )
    if outline.family in ("binary", "ordinal"):
        sizes = [len(each) for each in levels] or [2] * d
        if math.prod(sizes) > limits.MOST_CELLS or d > 20:
            fitting = min(20, int((np.cumsum(np.log2(sorted(sizes))) <= math.log2(limits.MOST_CELLS)).sum()))
            advice = (
                f"{fitting} of these variables would fit."
                + " For pairwise interactions only, use family ising." * (max(sizes) == 2)
            )
            cells = f"{math.prod(sizes):,}" if d < 40 else f"over 2^{d - 1}"
            raise SpecError(f"the table has {cells} cells, and the limit is {limits.MOST_CELLS:,}", span, advice)
    most = limits.MOST_SPINS if outline.family == "ising" else int(limits.MOST_VARIABLES / math.sqrt(groups))
    if d > most:
        within = f" for {groups} groups" * (groups > 1)
        raise SpecError(f"the model has {d:,} variables, and the limit{within} is {most:,}", span, advice)


def _from_matrix(outline: Outline, matrix: reading.Matrix, n: float) -> Dataset:
    statistic, program, d = outline.statistic, outline.program, len(matrix.values)
    if outline.family != "gaussian":
        raise SpecError("a covariance matrix can be the data of family gaussian only", program.span("family"))
    if outline.groups or statistic.name in ("kendall", "spearman"):
        keyword = "groups" if outline.groups else "statistic"
        raise SpecError(
            "this needs rows of observations, but the data are a matrix", program.span(keyword), "Remove this line."
        )
    if matrix.names is None:
        listed = listed_variables(outline)
        matrix = replace(matrix, names=listed if listed and len(listed) == d else tuple(f"x{i + 1}" for i in range(d)))
    columns = matrix.names or ()
    names = outline.variables(frozenset(columns), columns) or columns
    _check_size(outline, len(names))
    S = np.array(matrix.values if names == columns else aligned(matrix, names), dtype=float, order="C")
    if (wrong := S.diagonal() < 0 if statistic.name == "covariance" else S.diagonal() <= 0).any():
        cause = f"the variance of {spell(names[int(wrong.argmax())])} is not positive"
        raise DataError(cause, advice="The diagonal of a covariance matrix holds the variances.", place=matrix.origin)
    check_range(S, names)
    S, notes = with_definiteness(to_correlation(S) if statistic.name == "correlation" else S, statistic.repair)
    notes += ["A covariance matrix is used as it stands, so ddof has no effect."] * bool(statistic.ddof)
    return Dataset("gaussian", Sample(names, n, (S,)), frozenset(columns), statistic, notes=(*matrix.notes, *notes))


def from_table(outline: Outline, table: reading.Table, data: Data) -> Dataset:
    family, is_gaussian = outline.family, outline.family == "gaussian"
    special = outline.groups if is_gaussian else data.column if data.kind == "counts" else None
    if special and special not in table.names:
        advice = suggest(special, table.names) or f"The columns are {listing(table.names)}."
        raise DataError(
            f"{table.origin} has no column {spell(special)}",
            outline.program.span("groups" if is_gaussian else "data"),
            advice,
        )
    columns = [name for name in table.names if name != special]
    declared = {} if is_gaussian else {name: each.levels for name, each in outline.levels(columns).items()}
    skipped = [name for name in columns if name in table.textual]
    if not is_gaussian:
        skipped = [name for name in skipped if not coding.has_known_order(table, name, declared.get(name))]
    usable = tuple(name for name in columns if name not in skipped)
    listed = outline.variables(frozenset(table.names), usable)
    names = listed or usable
    if not names:
        advice = (
            "Check the separator and the decimal mark."
            if is_gaussian
            else "Declare the order of words with levels(...)."
        )
        raise DataError("no column can be a variable: they all hold text", advice=advice, place=table.origin)
    if special in names:
        raise SpecError(
            f"{spell(special)} holds the {'groups' if is_gaussian else 'counts'}, so it cannot be a variable",
            outline.program.span("variables"),
        )
    notes = list(table.notes)
    if (unnamed := [spell(name) for name in skipped if name not in names]) and listed_variables(outline) is None:
        notes.append(
            f"Skipped for holding no numbers: {listing(unnamed)}."
            + " Declare levels(...) to use words." * (not is_gaussian)
        )
    _check_size(outline, len(names))

    sample = Sample(names, 0)
    if is_gaussian:
        _refuse_matrix(table, usable)
        values, groups = table.numbers(names), None
        gaps = np.isnan(values)
        if special:
            groups, sample = _groups(outline, table, special, sample)
        rows, lacking = Rows(values, None, groups), None if groups is None else groups < 0
    else:
        ranks, levels = zip(
            *(coding.code(table, name, declared.get(name), family != "ordinal") for name in names), strict=True
        )
        _check_size(outline, len(names), levels=levels)
        rows, sample = (
            Rows(np.array(ranks).T, _counts(table, special) if special else None),
            replace(sample, levels=levels),
        )
        gaps, lacking = rows.values < 0, None
    rows = _without_missing(table, names, rows, gaps, (lacking, special or ""), data.missing, notes)
    return Dataset(
        family, sample, frozenset(table.names), outline.statistic, data.centre, notes=tuple(notes)
    ).with_rows(rows)


def _refuse_matrix(table: reading.Table, usable: Sequence[str]) -> None:
    if table.rows == len(usable) > 1:
        try:
            values = table.numbers(usable)
        except DataError:
            return
        if (np.isclose(values, values.T, rtol=1e-6, atol=0) | np.isnan(values + values.T)).all():
            advice = 'It is probably a covariance or correlation matrix. Write data covariance("file", n = ...),\n'
            advice += "or in Python, fit(covariance=S, n=...)."
            raise DataError(
                "these rows form a square symmetric matrix, not a sample", advice=advice, place=table.origin
            )


def _groups(outline: Outline, table: reading.Table, column: str, sample: Sample) -> tuple[Array, Sample]:
    codes, values = table.categories(column)
    if not 0 < len(values) <= limits.MOST_GROUPS:
        cause = f"{spell(column)} has {len(values):,} values, and the limit is from 1 to {limits.MOST_GROUPS} groups"
        raise DataError(
            cause, outline.program.span("groups"), "Name the column that says which sample each row is from."
        )
    _check_size(outline, len(sample.variables), len(values))
    order = sorted(range(len(values)), key=lambda g: (isinstance(values[g], str), values[g]))
    return np.append(np.argsort(order), -1)[codes], replace(sample, groups=tuple(label(values[g]) for g in order))


def _counts(table: reading.Table, column: str) -> Array:
    counts = table.numbers([column])[:, 0]
    if (wrong := ~(counts >= 0)).any():
        advice = "Write 0 for an empty cell of the table."
        raise DataError(
            "this count is missing or negative", advice=advice, place=table.place(int(wrong.argmax()), column)
        )
    return counts


def _without_missing(
    table: reading.Table,
    names: Sequence[str],
    rows: Rows,
    gaps: Array,
    ungrouped: tuple[Array | None, str],
    rule: str,
    notes: list[str],
) -> Rows:
    lacking, column = ungrouped
    if lacking is not None:
        gaps, names = np.column_stack([gaps, lacking]), [*names, column]
    if gaps.any():
        row, j = np.unravel_index(gaps.argmax(), gaps.shape)
        if rule == "error":
            cause = f"a value of {spell(names[j])} is missing"
            raise DataError(cause, advice="Fill it in, or write missing = drop.", place=table.place(int(row), names[j]))
        gone, worst = gaps.any(axis=1), spell(names[int(gaps.sum(axis=0).argmax())])
        if rule == "pairwise":
            notes.append(
                f"{gone.sum():,} rows have missing values; each entry of S uses the rows that are complete for it."
            )
            gone = np.isnan(rows.values).all(axis=1) | (False if lacking is None else lacking)
        if gone.all():
            advice = f"Most are in {worst}. Leave that column out, or write missing = pairwise."
            raise DataError("every row has a missing value", advice=advice, place=table.origin)
        if gone.any():
            notes.append(
                f"{gone.sum():,} of {len(gone):,} rows were dropped for missing values, most often in {worst}."
            )
            rows = Rows(*(None if part is None else part[~gone] for part in (rows.values, rows.counts, rows.groups)))  # type: ignore[arg-type]
    if rows.counts is not None and not rows.counts.any():
        raise DataError("all the counts are zero", place=table.origin)
    return rows


def without_data(outline: Outline) -> Dataset:
    """A stand-in with n = 0, against which a spec can be checked."""
    if not (names := outline.variables(None, ())):
        advice = 'Add a line data "file.csv", or list the variables by name: variables [a, b, c]'
        raise SpecError("the spec has neither data nor a list of variables", outline.program.span("family"), advice)
    d, groups = len(names), _named_groups(outline) if outline.groups else ()
    _check_size(outline, d, len(groups) or 1)
    if outline.family == "gaussian":
        count = len(groups) or 1
        sample = Sample(names, 0, (np.eye(d),) * count, groups=groups, shares=(1 / count,) * count)
        return Dataset("gaussian", sample, frozenset(names))
    declared = outline.levels(names)
    levels = tuple(declared[name].levels if name in declared else (0.0, 1.0) for name in names)
    _check_size(outline, d, levels=levels)
    if outline.family == "ising":
        return Dataset("ising", Sample(names, 0, (np.zeros((d, d)),), levels=levels), frozenset(names))
    cells = math.prod(map(len, levels))
    return Dataset(outline.family, Sample(names, 0, table=np.full(cells, 1 / cells), levels=levels), frozenset(names))


def _named_groups(outline: Outline) -> tuple[str, ...]:
    calls = map(syntax.as_call, syntax.descend(*outline.program.statements))
    quoted = [
        given[0].text
        for name, given in calls
        if name in ("K", "Sigma", "S") and given and isinstance(given[0], syntax.String)
    ]
    names = tuple(dict.fromkeys(quoted))[: limits.MOST_GROUPS]
    return tuple(dict.fromkeys([*names, "first", "second"]))[: max(2, len(names))]
