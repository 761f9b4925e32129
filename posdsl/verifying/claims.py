"""Read what another solver claims to be the estimate, in the model's own order of variables and cells."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from posdsl import reading
from posdsl.compiler.families.discrete.family import discrete
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.families.foreign import Claim
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Space, label
from posdsl.data import coding
from posdsl.grammar.diagnostics import DataError, SpecError, listing, spell
from posdsl.io.files import aligned
from posdsl.reading.arrays import is_pandas, open_source
from posdsl.result import Result
from posdsl.results import storage


def opened(source: Any) -> Any:
    """A result in place of its file."""
    is_result = _is_path(source) and Path(source).suffix.lower() == ".json"
    return Result(storage.read_result(source)) if is_result else source


def read_claim(space: Space, source: Any, kind: str | None, h: Any) -> Claim:
    kinds, layout = space.family.claim_kinds, space.family.claim_layout
    if kind is not None and kind not in kinds:
        raise SpecError(f"an estimate of this model cannot be {kind}", advice=f"It has {listing(kinds)}.")
    if h is not None and "h" not in space.family.array_ranks:
        raise SpecError("h goes with the J of an Ising model")
    parameters: Mapping[str, float] = {}
    if isinstance(source, Result):
        source, parameters = _arrays_of(source, space), source.parameters
    if isinstance(source, Mapping) and (named := [name for name in kinds if name in source]):
        kind = kind if kind in named else named[0]
        source, h = source[kind], source.get("h", h)
    return replace(_READERS[layout](space, source, kind, h), parameters=parameters)


def _matrices(space: Space, source: Any, kind: str | None, h: Any) -> Claim:
    """A symmetric matrix for each group; or coefficients, which are told by their empty diagonal."""
    kinds = space.family.claim_kinds
    matrices = [_matrix(space, part, kind == "Lambda") for part in _by_group(space, source)]
    notes = tuple(note for _, remarks in matrices for note in remarks)
    if "Lambda" in kinds and (kind == "Lambda" or not (kind or matrices[0][0].diagonal().any())):
        return Claim("Lambda", (matrices[0][0],), notes)
    whole, asymmetries = zip(*(_symmetric(M, np.sqrt(np.abs(M.diagonal()))) for M, _ in matrices), strict=True)
    return Claim(kind or kinds[0], whole, notes, max(asymmetries))


def _cells(space: Space, source: Any, kind: str | None, h: Any) -> Claim:
    return Claim("p", (_table(discrete(space), source),))


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _arrays_of(result: Result, space: Space) -> dict[str, Any]:
    needed = (*space.family.claim_kinds[:2], "h")
    if not hasattr(result, needed[0]) or set(result.variables) != set(space.variables):
        cause = f"this result is of another model: family {result.family}, on {listing(result.variables)}"
        raise DataError(cause, advice="Verify it against the spec that it came from.")
    content = result._record
    result = Result({"variables": result.variables, "estimate": space.family.claimed(content["estimate"])})
    return {name: getattr(result, name) for name in needed if hasattr(result, name)}


def _by_group(space: Space, source: Any) -> list[Any]:
    groups = space.groups
    if not groups:
        return [source]
    if isinstance(source, Mapping):
        given = {label(name): matrix for name, matrix in source.items()}
        if given.keys() == set(groups):
            return [given[group] for group in groups]
    elif _is_path(source) and "{group}" in str(source):
        return [str(source).replace("{group}", group) for group in groups]
    else:
        stack = source if isinstance(source, list | tuple) else open_source(source, "the estimate")[0]
        if (isinstance(stack, list | tuple) or np.ndim(stack) == 3) and len(stack) == len(groups):
            return list(stack)
    advice = "Give a result, a dict by group, the matrices stacked in that order, or a path such as K_{group}.csv."
    raise DataError(f"the estimate needs a matrix for each of the groups {listing(groups)}", advice=advice)


def _matrix(space: Space, source: Any, whole: bool = False, infinite: bool = False) -> tuple[Array, tuple[str, ...]]:
    try:
        matrix = reading.read_matrix(source, symmetric=False, allow_infinite=infinite)
    except DataError:
        if whole:
            raise
        matrix = reading.read_matrix(source)  # one triangle may stand for both
    if matrix.names and not set(matrix.names) & set(space.variables) and _is_numbering(matrix.names):
        matrix = reading.Matrix(matrix.origin, matrix.values, None, matrix.notes)
    if matrix.names and len(matrix.names) > space.d and set(matrix.names) > set(space.variables):
        cause = f"this is for {len(matrix.names)} variables, but the model has {space.d}"
        raise DataError(cause, advice="Verify it against the spec that it was fitted to.", place=matrix.origin)
    return aligned(matrix, space.variables), matrix.notes


def _is_numbering(names: tuple[str, ...]) -> bool:
    """As R and pandas label a matrix that has no names: V1, V2, ... or 0, 1, ..."""
    numbers = [name.lstrip("VXx") for name in names]
    return any(numbers == [str(first + i) for i in range(len(names))] for first in (0, 1))


def _symmetric(M: Array, scale: Array) -> tuple[Array, float]:
    """Row-by-row solvers return two slightly different triangles."""
    if not np.tril(M, -1).any() or not np.triu(M, 1).any():
        return M + M.T - np.diag(M.diagonal()), 0.0
    scale = np.where(scale > 0, scale, 1.0)
    asymmetry = float((np.abs(M - M.T) / scale / scale[:, None]).max())
    return (M + M.T) / 2, asymmetry


def _each_group(read: Callable[[Space, Any, Any], Claim], space: Space, source: Any, kind: str | None, h: Any) -> Claim:
    """J and h, with one array for each group."""
    sources = _by_group(space, source)
    fields = [None] * len(sources) if h is None else _by_group(space, h)
    claims = [read(space, *own) for own in zip(sources, fields, strict=True)]
    notes = tuple(dict.fromkeys(note for claim in claims for note in claim.notes))
    return Claim("J", tuple(claim.arrays[0] for claim in claims), notes, max(claim.asymmetry for claim in claims))


def _thresholds(space: Space, source: Any, h: Any) -> Claim:
    """A row for each variable: its thresholds less that of its lowest level, and then its couplings."""
    shape = np.array(discrete(space).shape)
    advice = "Give h with a row for each variable, and a column for each level from the lowest."
    if h is None:
        raise DataError("the estimate has no thresholds", advice=advice)
    if is_pandas(h) and set(h.index) == set(space.variables):
        h = h.loc[list(space.variables)]
    elif _is_path(h):
        table = reading.read_table(h)
        labels = table.row_labels
        order = [labels.index(name) for name in space.variables] if set(labels) == set(space.variables) else slice(None)
        h = table.numbers(_numeric(table))[order]
    try:
        h = np.array(h, dtype=float)
    except (TypeError, ValueError):
        raise DataError("the thresholds are not a table of numbers", advice=advice) from None
    if h.shape != (space.d, shape.max()) or not np.isfinite(h[np.arange(shape.max()) < shape[:, None]]).all():
        raise DataError(f"the thresholds must fill {space.d} rows of up to {shape.max()} levels", advice=advice)
    J, notes = _matrix(space, source)
    J, asymmetry = _symmetric(J, np.ones(space.d))
    if J.diagonal().any():
        notes += ("The diagonal of J is not zero. It is no part of this model, and was left out.",)
    return Claim("J", (np.hstack([h[:, 1:] - h[:, :1], J]),), notes, asymmetry)


def _couplings(space: Space, source: Any, h: Any) -> Claim:
    if isinstance(source, tuple) and len(source) == 2 and {np.ndim(part) for part in source} == {1, 2}:
        h, source = sorted(source, key=np.ndim)
    J, notes = _matrix(space, source, infinite=True)
    if np.isinf(J).any():
        a, b = (space.variables[k] for k in np.argwhere(np.isinf(J))[0])
        cause = f"J[{spell(a)}, {spell(b)}] is infinite, so J and h do not define a distribution"
        advice = "For an estimate under closure, give the result or its file."
        raise DataError(cause, advice=advice, place=str(source) if _is_path(source) else "")
    J, asymmetry = _symmetric(J, np.ones(space.d))
    if h is not None:
        if J.diagonal().any():
            notes += ("The diagonal of J is not zero. It has no effect on an Ising model, and was left out.",)
        np.fill_diagonal(J, aligned(reading.read_vector(h), space.variables))
    elif not J.diagonal().any():
        notes += ("No fields were given, so h was taken to be zero. Give them as h, or on the diagonal of J.",)
    return Claim("J", (J,), notes, asymmetry)


def _table(space: DiscreteSpace, source: Any) -> Array:
    """A row for each cell with its levels, or the bare numbers with the last variable changing fastest."""
    if is_pandas(source) and set(source.index.names) == set(space.variables):
        source = source.reset_index()
    try:
        table = reading.read_table(source)
    except DataError:
        table = None
    if table and set(table.names) > set(space.variables):
        return _by_cell(space, table)
    if table and space.d == 2 and (table.rows, len(numeric := _numeric(table))) == space.shape:
        return table.numbers(numeric).ravel()
    vector = reading.read_vector(source)
    if len(vector.values) != space.cells:
        advice = f"Give a number for each cell, or a row for each with the columns {listing([*space.variables, 'p'])}."
        cause = f"this has {len(vector.values):,} numbers, but the table has {space.cells:,} cells"
        raise DataError(cause, advice=advice, place=vector.origin)
    return vector.values


def _numeric(table: reading.Table) -> list[str]:
    return [name for name in table.names if name not in table.textual]


def _by_cell(space: DiscreteSpace, table: reading.Table) -> Array:
    others = [name for name in _numeric(table) if name not in space.variables]
    if "p" not in others and len(others) != 1:
        raise DataError("it is not clear which column holds the estimate", advice="Call it p.", place=table.origin)
    values = table.numbers([column := "p" if "p" in others else others[0]])[:, 0]
    ranks = [
        coding.code(table, name, levels, False)[0] for name, levels in zip(space.variables, space.levels, strict=True)
    ]
    if (lacking := np.isnan(values) | (np.min(ranks, axis=0) < 0)).any():
        raise DataError("a value is missing in this row", place=table.place(int(lacking.argmax()), column))
    return np.bincount(np.ravel_multi_index(tuple(ranks), space.shape), values, space.cells)


_READERS: dict[str, Callable[[Space, Any, str | None, Any], Claim]] = {
    "matrices": _matrices,
    "couplings": partial(_each_group, _couplings),
    "thresholds": partial(_each_group, _thresholds),
    "cells": _cells,
}
