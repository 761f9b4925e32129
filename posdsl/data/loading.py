"""Read the data that a spec names, or that the caller gives in their place."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from posdsl import reading
from posdsl.compiler.builtins.directives import Data
from posdsl.compiler.families.base import CONTINUOUS
from posdsl.compiler.families.catalogue import having
from posdsl.compiler.forms.plan import Sample
from posdsl.compiler.graphs import to_correlation
from posdsl.compiler.language.program import Outline
from posdsl.data.dataset import Dataset
from posdsl.data.observations import count_column, from_table, listed_variables
from posdsl.data.sizes import check_size
from posdsl.data.stand_in import without_data
from posdsl.data.statistics import check_range
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import DataError, SpecError, listing, spell
from posdsl.io.files import aligned

__all__ = ["listed_variables", "load", "load_instead", "reading_options", "without_data"]


def load(outline: Outline, source: Any, data: Data) -> Dataset:
    if data.is_matrix:
        return _from_matrix(outline, reading.read_matrix(source), data)
    return from_table(outline, read_rows(outline, source, data), data)


def read_rows(outline: Outline, source: Any, data: Data) -> reading.Table:
    return reading.read_table(source, listed_variables(outline), reading_options(outline, data))


def reading_options(outline: Outline, data: Data) -> reading.Options:
    line = outline.program.directives.get("variables")
    nodes = syntax.descend(line.value) if line else ()
    quoted = frozenset(node.text for node in nodes if isinstance(node, syntax.String))
    return reading.Options(reading.Codes.of(data.na), data.header, data.transpose, data.skip, data.sheet, quoted)


def load_instead(outline: Outline, source: Any, n: float | None) -> Dataset:
    """Data from the caller are read as the spec's own would be, unless they are plainly rows of observations."""
    data = outline.data or Data()
    if data.is_matrix:
        try:
            return load(outline, source, replace(data, n=n or data.n))
        except DataError:
            table = read_rows(outline, source, data)
            if abs(table.rows - len(table.names)) <= 1:
                raise
        note = f"{table.origin} is not square, so it was read as rows of observations."
        return _noting(note, from_table(outline, table, Data()))
    if n is not None:
        raise SpecError("n goes with a covariance matrix", advice="Give the matrix as covariance=..., or leave n out.")
    table = read_rows(outline, source, data)
    if data.kind == "counts" and count_column(table, data) not in table.names:
        note = f"{table.origin} has no column {data.column}, so each row counts once."
        return _noting(note, from_table(outline, table, replace(data, kind="samples")))
    return from_table(outline, table, data)


def _noting(note: str, dataset: Dataset) -> Dataset:
    return replace(dataset, notes=(note, *dataset.notes))


def _from_matrix(outline: Outline, matrix: reading.Matrix, data: Data) -> Dataset:
    statistic, program, d = outline.statistic, outline.program, len(matrix.values)
    if not outline.family.has(CONTINUOUS):
        cause = f"a covariance matrix can be the data of family {listing(having(CONTINUOUS), joiner='or')} only"
        raise SpecError(cause, program.span("family"), "Give rows of observations, or counts.")
    if outline.groups or not statistic.is_moment:
        span = program.span("groups" if outline.groups else "statistic")
        raise SpecError("this needs rows of observations, but the data are a matrix", span, "Remove this line.")
    if matrix.names is None:
        listed = listed_variables(outline)
        matrix = replace(matrix, names=listed if listed and len(listed) == d else tuple(f"x{i + 1}" for i in range(d)))
    columns = matrix.names or ()
    names = outline.variables(columns, columns) or columns
    check_size(outline, len(names))
    S = np.array(matrix.values if names == columns else aligned(matrix, names), dtype=float, order="C")
    if data.check:
        return _from_own_matrix(outline, matrix, Sample(names, data.n, (S,)), data)
    if S.any() and not S.diagonal().any():
        advice = "That of a covariance matrix holds the variances. Is this a variogram, or a matrix of distances?"
        raise DataError("the diagonal of this matrix is zero", advice=advice, place=matrix.origin)
    if (wrong := S.diagonal() < 0 if statistic.name == "covariance" else S.diagonal() <= 0).any():
        cause = f"the variance of {spell(names[int(wrong.argmax())])} is not positive"
        raise DataError(cause, advice="The diagonal of a covariance matrix holds the variances.", place=matrix.origin)
    check_range(S.diagonal(), names)
    sample = Sample(names, data.n, (to_correlation(S) if statistic.name == "correlation" else S,))
    notes = matrix.notes
    if statistic.ddof:
        notes += ("A covariance matrix is used as it stands, so ddof has no effect.",)
    return Dataset(outline.family, sample, columns, statistic, notes=notes).examined()


def _from_own_matrix(outline: Outline, matrix: reading.Matrix, sample: Sample, data: Data) -> Dataset:
    """A kind of matrix that the family has brought, and that is its statistic as it stands."""
    assert data.check is not None
    if span := outline.program.span("statistic"):
        raise SpecError(f"the data are a {data.kind}, which is the statistic itself", span, "Remove this line.")
    try:
        data.check(sample.matrices[0], sample.variables)
    except DataError as error:
        raise DataError(error.cause, advice=error.advice, place=matrix.origin) from None
    return Dataset(outline.family, sample, matrix.names or (), notes=matrix.notes)
