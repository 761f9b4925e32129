"""From a table of observations or counts to a dataset: choose the columns, code them, and see to missing values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.builtins.directives import Data
from posdsl.compiler.families.base import CONTINUOUS
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample
from posdsl.compiler.forms.spaces import Level, label
from posdsl.compiler.language.program import Outline
from posdsl.compiler.language.statements import declared_levels
from posdsl.data import codes, coding, identifiers
from posdsl.data.dataset import Dataset, Rows
from posdsl.data.sizes import check_size
from posdsl.grammar.diagnostics import DataError, PosdslError, SpecError, listing, spell, suggest
from posdsl.reading import Table
from posdsl.runtime.progress import notices

Orders = Mapping[str, Sequence[Level]]

_COUNTS = ("count", "counts", "freq", "frequency")


def from_table(outline: Outline, table: Table, data: Data) -> Dataset:
    is_continuous = outline.family.has(CONTINUOUS)
    counted = None if is_continuous else count_column(table, data)
    special = _special_columns(outline, table, counted)
    columns = [name for name in table.names if name not in special]
    has_levels = not is_continuous or outline.statistic.takes_words
    orders = {name: each.levels for name, each in declared_levels(outline, columns).items()} if has_levels else {}
    turned = _heard(identifiers.orientation(table))
    names, notes = _choose_variables(outline, table, special, orders)
    if not is_continuous and counted is None:
        notes += _heard(_counts_as_variables(names))
    largest = outline.family.sparse() if outline.groups is None else None
    check_size(replace(outline, family=largest) if largest else outline, len(names))
    if is_continuous:
        sample, rows = Sample(names, 0), Rows(_numbers(outline, table, names, orders))
    else:
        sample, rows = _discrete_rows(outline, table, names, counted, orders)
    if outline.groups is not None:
        sample, rows = _in_groups(outline, table, outline.groups, sample, rows)
    notes += _heard(codes.warning(_suspects(table, sample, rows, orders)))
    rows, remarks = _without_missing(table, (*names, outline.groups or ""), rows, data.missing)
    if rows.counts is not None and not rows.counts.any():
        raise DataError("all the counts are zero", advice=f"Check the column {counted}.", place=table.origin)
    notes = [*table.notes, *turned, *notes, *_heard(remarks + _lone_rows(sample, rows))]
    return Dataset(outline.family, sample, table.names, outline.statistic, data.centre, notes=(*notes,)).with_rows(rows)


def _heard(notes: list[str]) -> list[str]:
    """These are said at once: they may explain an error that leaves no result, and a script may read no notes."""
    for note in notes:
        notices.warning("%s", note)
    return notes


def _suspects(table: Table, sample: Sample, rows: Rows, orders: Orders) -> codes.Suspects:
    names = sample.variables
    found = {} if sample.levels else codes.in_numbers(rows.values, names)
    for j, name in enumerate(names):
        labels = table.value_labels(name)
        if name in orders or not (labels or (sample.levels and len(sample.levels[j]) > 2)):
            continue
        if labels:
            found[name] = codes.in_labelled(table.numbers([name])[:, 0], labels)
        else:
            seen = rows.values[:, j] >= 0
            weights = None if rows.counts is None else rows.counts[seen]
            found[name] = codes.in_levels(
                sample.levels[j], np.bincount(rows.values[seen, j], weights, len(sample.levels[j]))
            )
    return found


def _counts_as_variables(names: Sequence[str]) -> list[str]:
    advice = "If it says how often each row was seen, write data counts(...)."
    return [f"The column {name} is taken as a variable. {advice}" for name in names if name.casefold() in _COUNTS]


def _lone_rows(sample: Sample, rows: Rows) -> list[str]:
    if sample.levels:
        return []
    who = [f"Group {group} has" for group in sample.groups] or ["The data have"]
    strata = zip(who, rows.strata(), strict=False)
    return [f"{subject} only one row, in which nothing can vary." for subject, each in strata if len(each) == 1]


def listed_variables(outline: Outline) -> tuple[str, ...] | None:
    """The variables, if the spec lists them by name. They then name the columns of data that have no names."""
    try:
        return outline.variables(None, ())
    except PosdslError:
        return None


def count_column(table: Table, data: Data) -> str | None:
    """The column that the spec names, in any case. R calls its column of counts Freq."""
    if data.kind != "counts":
        return None
    known = _COUNTS if data.column == "count" else (data.column.casefold(),)
    alike = [name for name in table.names if name.casefold() in known]
    return alike[0] if len(alike) == 1 else data.column


def _special_columns(outline: Outline, table: Table, counted: str | None) -> dict[str, str]:
    """The columns that are no variables, each with what it holds."""
    special = {}
    for name, holds, line in ((outline.groups, "groups", "groups"), (counted, "counts", "data")):
        if name is None:
            continue
        if name not in table.names:
            advice = suggest(name, table.names) or f"The columns are {listing(map(spell, table.names))}."
            raise DataError(f"{table.origin} has no column {spell(name)}", outline.program.span(line), advice)
        special[name] = holds
    return special


def _choose_variables(
    outline: Outline, table: Table, special: Mapping[str, str], orders: Orders
) -> tuple[tuple[str, ...], list[str]]:
    """The variables, and notes on the columns that the spec leaves to be judged by their content."""
    is_continuous = outline.family.has(CONTINUOUS)
    columns = [name for name in table.names if name not in special]
    words = [name for name in columns if name in table.textual]
    if not is_continuous or outline.statistic.takes_words:
        words = [name for name in words if not coding.has_known_order(table.lenient(), name, orders.get(name))]
    leading = [name for name in columns[:3] if len(columns) > 1 and name not in orders and not table.is_turned]
    serials = [name for name in leading if identifiers.counts_rows(table, name)]
    skipped = {*words, *(() if is_continuous else serials)}
    usable = [name for name in columns if name not in skipped]
    if not (names := _named_variables(outline, table, usable) or tuple(usable)):
        advice = "Check the separator and the decimal mark." if is_continuous else "Order words with levels(...)."
        raise DataError("no column can be a variable: they all hold text", advice=advice, place=table.origin)
    if taken := [name for name in names if name in special]:
        cause = f"{spell(taken[0])} holds the {special[taken[0]]}, so it cannot be a variable"
        raise SpecError(cause, outline.program.span("variables"), "Take it out of this list.")
    if is_continuous:
        _refuse_matrix(table, usable)
    keys = [name for name in names if name not in orders and identifiers.identifies_rows(table, name)]
    if not (words or serials or keys) or listed_variables(outline) is not None:
        return names, []
    notes = []
    for name in (spell(name) for name in keys if name not in serials):
        advice = f"To leave it out, write: variables all - [{name}]"
        notes += _heard([f"The column {name} looks like an identifier, and was modelled. {advice}"])
    if unnamed := [spell(name) for name in words if name not in names]:
        advice = " Declare levels(...) to use words." * (not is_continuous)
        notes.append(f"Skipped for holding no numbers: {listing(unnamed)}.{advice}")
    for name in map(spell, (name for name in serials if (name in names) == is_continuous)):
        fate = f"modelled. To leave it out, write: variables all - [{name}]" if is_continuous else "skipped."
        notes.append(f"The column {name} only counts the rows, and was {fate}")
    return names, notes


def _named_variables(outline: Outline, table: Table, usable: Sequence[str]) -> tuple[str, ...] | None:
    try:
        return outline.variables(table.names, usable)
    except SpecError as error:
        listed = listed_variables(outline) or ()
        if set(listed) & set(table.row_labels) and set(listed).isdisjoint(table.names):
            error.advice = f"Names from this list are in the first column of the data. {identifiers.TRANSPOSE}"
        raise


def _refuse_matrix(table: Table, usable: Sequence[str]) -> None:
    if not table.rows == len(usable) > 1:
        return
    try:
        values = table.numbers(usable)
    except DataError:
        return
    with np.errstate(all="ignore"):
        mirrored = np.isclose(values, values.T, rtol=1e-6, atol=0) | np.isnan(values) | np.isnan(values.T)
    if mirrored.all():
        advice = 'It is probably a covariance or correlation matrix. Write data covariance("file", n = ...),\n'
        advice += "or in Python, fit(covariance=S, n=...)."
        raise DataError("these rows form a square symmetric matrix, not a sample", advice=advice, place=table.origin)


def _in_groups(outline: Outline, table: Table, column: str, sample: Sample, rows: Rows) -> tuple[Sample, Rows]:
    members, values = table.categories(column)
    if not 0 < len(values) <= limits.MOST_GROUPS:
        cause = f"{spell(column)} has {len(values):,} values, and the limit is {limits.MOST_GROUPS} groups"
        advice = "Name the column that says which sample each row is from."
        raise DataError(cause if values else "this column is empty", outline.program.span("groups"), advice)
    check_size(outline, len(sample.variables), len(values))
    order = sorted(range(len(values)), key=lambda g: (isinstance(values[g], str), values[g]))
    groups = tuple(map(label, coding.labelled(table, column, (*(values[g] for g in order),))))
    return replace(sample, groups=groups), replace(rows, groups=np.append(np.argsort(order), -1)[members])


def _numbers(outline: Outline, table: Table, names: tuple[str, ...], orders: Orders) -> Array:
    """Where the statistic needs only the order of the answers, those in words count by their ranks."""
    if not outline.statistic.takes_words or (table.textual.isdisjoint(names) and not orders):
        return table.numbers(names)
    values = np.empty((table.rows, len(names)))
    for j, name in enumerate(names):
        if name in orders or (name in table.textual and coding.has_known_order(table, name, None)):
            ranks = coding.code(table, name, orders.get(name), False)[0]
            values[:, j] = np.where(ranks < 0, np.nan, ranks)
        else:
            values[:, j] = table.numbers([name])[:, 0]
    return values


def _discrete_rows(
    outline: Outline, table: Table, names: tuple[str, ...], counted: str | None, orders: Orders
) -> tuple[Sample, Rows]:
    coded = [coding.code(table, name, orders.get(name), outline.family.most_levels == 2) for name in names]
    levels = tuple(levels for _, levels in coded)
    check_size(outline, len(names), levels=levels)
    rows = Rows(np.array([ranks for ranks, _ in coded]).T)
    if counted is not None:
        rows = replace(rows, counts=table.counts(counted))
    return Sample(names, 0, levels=levels), rows


def _without_missing(table: Table, names: Sequence[str], rows: Rows, rule: str) -> tuple[Rows, list[str]]:
    """`names` are those of the variables, and then of the column of groups."""
    is_numeric = rows.values.dtype.kind == "f"
    absent = np.isnan(rows.values) if is_numeric else rows.values < 0
    gaps = absent if rows.groups is None else np.column_stack([absent, rows.groups < 0])
    if not gaps.any():
        return rows, []
    if rule == "error":
        row, j = divmod(int(gaps.argmax()), gaps.shape[1])
        cause, place = f"a value of {spell(names[j])} is missing", table.place(row, names[j])
        raise DataError(cause, advice="Fill it in, or write missing = drop.", place=place)
    gone, worst, notes = np.asarray(gaps.any(axis=1)), spell(names[int(gaps.sum(axis=0).argmax())]), []
    if rule == "pairwise":
        notes.append(
            f"{gone.sum():,} rows have missing values; each entry of S uses the rows that are complete for it."
        )
        gone = np.asarray(absent.all(axis=1)) | (False if rows.groups is None else rows.groups < 0)
    if gone.all():
        advice = f"Most are in {worst}. Leave that column out" + ", or write missing = pairwise" * is_numeric
        raise DataError("every row has a missing value", advice=f"{advice}.", place=table.origin)
    if gone.any():
        held = "" if rows.counts is None else f" They held {rows.counts[gone].sum():,.10g} observations."
        were = "was" if gone.sum() == 1 else "were"
        notes.append(
            f"{gone.sum():,} of {len(gone):,} rows {were} dropped for missing values, most often in {worst}.{held}"
        )
    return rows.kept(~gone), notes
