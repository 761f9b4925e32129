"""The values of a spec's unknowns, as a result holds and shows them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from posdsl.compiler.forms.expressions import UNKNOWN
from posdsl.fit.fitting import Fit


def unknown_keys(fit: Fit) -> dict[str, Any]:
    """`unknowns` and `unknown_labels`. An element that no term reads is zero."""
    if not fit.plan.unknowns:
        return {}
    values = np.zeros(max(unknown.start + unknown.count for unknown in fit.plan.unknowns) - UNKNOWN)
    for terms, solved in fit.unknowns:
        if terms.general and len(solved) == len(numbers := terms.general.unknowns):
            values[numbers[numbers < len(values)]] = solved[numbers < len(values)]
    found: dict[str, Any] = {}
    labels: dict[str, Any] = {}
    for unknown in fit.plan.unknowns:
        expr, axes = unknown.expr, [list(names) for names in unknown.labels]
        value = np.bincount(expr.rows, expr.vals * values[expr.cols - UNKNOWN], expr.size) + expr.const
        shaped = value.reshape(expr.shape) if expr.shape else float(value[0])
        for key, own in ((found, shaped), (labels, axes)):
            key[unknown.name] = own if unknown.group is None else {**key.get(unknown.name, {}), unknown.group: own}
    return {"unknowns": found, "unknown_labels": labels}


def restored(values: Any, labels: Any) -> Any:
    """Stored values as numbers and arrays. Raises ValueError unless they have the shape of their labels."""
    if isinstance(labels, dict):
        if not isinstance(values, dict) or values.keys() != labels.keys():
            raise ValueError("unknowns and unknown_labels do not match")
        return {key: restored(values[key], labels[key]) for key in labels}
    try:
        array = np.array(values, dtype=float).reshape([len(names) for names in labels])
    except (TypeError, ValueError, OverflowError):
        raise ValueError("an unknown does not have the shape of its labels") from None
    return array if array.ndim else float(array)


def labelled(values: Any, labels: Any) -> Any:
    """A float, a Series or a DataFrame; or a dict of those."""
    import pandas as pd

    if isinstance(labels, Mapping):
        return {key: labelled(values[key], labels[key]) for key in labels}
    if not labels:
        return values
    return pd.Series(values, labels[0], copy=True) if len(labels) == 1 else pd.DataFrame(values, *labels, copy=True)
