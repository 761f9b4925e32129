"""The statistic of many variables, left as their rows until something needs the whole of it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.builtins.directives import Statistic
from posdsl.compiler.families.sparse.limits import FEWEST_VARIABLES
from posdsl.compiler.families.sparse.products import CrossProducts
from posdsl.compiler.forms.packing import Array
from posdsl.data.statistics import check_ddof, check_variances, statistic_of


def obstacle(rows: Array, statistic: Statistic, has_groups: bool) -> str:
    """Why S is not a product of the rows with themselves, if it is not."""
    if has_groups:
        return "the data have groups"
    if statistic.repair or not statistic.is_moment:
        return "the statistic is not a plain covariance or correlation"
    return "the rows have missing values" if np.isnan(rows).any() else ""


def is_worth_streaming(n: int, d: int) -> bool:
    """With far more rows than variables, S is the smaller form of the data, as long as there is room for it."""
    return d > limits.MOST_VARIABLES or (d >= FEWEST_VARIABLES and n <= 2 * d)


def streamed(rows: Array, statistic: Statistic, centre: bool, names: Sequence[str]) -> CrossProducts:
    """For rows without an obstacle."""
    check_ddof(len(rows), statistic)
    count = len(rows) - statistic.ddof
    with np.errstate(all="ignore"):
        Z = _centred(rows, centre, np.sqrt(count))
        variances = np.einsum("ij,ij->i", Z, Z)
    check_variances(variances, statistic, names, len(rows))
    units = variances if statistic.name == "correlation" else np.ones(len(names))
    factor = partial(_centred, rows, centre, np.sqrt(count * units))
    return CrossProducts(variances / units, factor, partial(_whole, rows, statistic, centre, names))


def _centred(rows: Array, centre: bool, divisors: Array) -> Array:
    """With a row for each variable. Taking off the first observation first makes a constant exactly zero."""
    centred = np.subtract(rows, rows[0] if centre else 0.0, order="F")
    if centre:
        centred -= centred.mean(axis=0)
    centred /= divisors
    return centred.T


def _whole(rows: Array, statistic: Statistic, centre: bool, names: Sequence[str]) -> Array:
    limits.check_variables(len(names), limits.MOST_VARIABLES)
    return statistic_of(rows, statistic, centre, names)[0]


def streamed_scatter(standardised: Array) -> CrossProducts:
    """The mean products of complete rows, as they stand."""
    Z = standardised.T / np.sqrt(len(standardised))
    return CrossProducts(np.einsum("ij,ij->i", Z, Z), partial(np.asarray, Z), partial(np.matmul, Z, Z.T))
