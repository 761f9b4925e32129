"""The hidden part and the unknowns that come with an estimate, as a result holds them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import UNKNOWN
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Plan, Terms, Unknown
from posdsl.grammar.diagnostics import DataError
from posdsl.reading.arrays import is_pandas
from posdsl.result import Result
from posdsl.verifying.claims import read_claim


def given_unknowns(plan: Plan, terms: Terms, source: Any) -> Array:
    """A value for each unknown of these terms, with NaN where the source has none."""
    numbers = terms.general.unknowns if terms.general else np.empty(0, dtype=np.int64)
    values = np.full(len(numbers), np.nan)
    if not len(numbers) or not isinstance(source, Result | Mapping):
        return values
    named, L = (
        getattr(source, key, None) if isinstance(source, Result) else source.get(key) for key in ("unknowns", "L")
    )
    for unknown in plan.unknowns:
        if (elements := _elements(unknown, named or {})) is not None:
            expr = unknown.expr
            alone = (np.bincount(expr.rows)[expr.rows] == 1) & (expr.vals != 0) & np.isin(expr.cols - UNKNOWN, numbers)
            solved = (elements - expr.const)[expr.rows[alone]] / expr.vals[alone]
            values[np.searchsorted(numbers, expr.cols[alone] - UNKNOWN)] = solved
    if terms.hidden is not None and L is not None:
        values[terms.hidden] = packing.by_block(packing.pack, read_claim(plan.space, L, None, None).arrays)
    return values


def _elements(unknown: Unknown, named: Any) -> Array | None:
    try:
        value = named.get(unknown.name)
        value = value if value is None or unknown.group is None else value.get(unknown.group)
        if value is None:
            return None
        if is_pandas(value):
            for axis, labels in enumerate(unknown.labels):
                if set(value.axes[axis]) == set(labels) and value.axes[axis].is_unique:
                    value = value.reindex(list(labels), axis=axis)
        elements = np.asarray(value, dtype=float).reshape(unknown.expr.size)
    except (AttributeError, IndexError, TypeError, ValueError):
        elements = np.full(1, np.nan)
    if not np.isfinite(elements).all():
        cause = f"the estimate's unknown {unknown.name} is not a finite number for each element that the spec declares"
        raise DataError(cause, unknown.span, "Give it in that shape, or give the estimate without its unknowns.")
    return elements
