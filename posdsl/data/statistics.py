"""The statistic S of a Gaussian sample. NaN marks a missing value, which is left out pair by pair."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from posdsl.compiler.builtins.directives import Statistic
from posdsl.compiler.certificate.verdicts import RAY, proved
from posdsl.compiler.families.gaussian.existence import REPAIR, is_regular
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.graphs import to_correlation
from posdsl.data.polychoric import polychoric
from posdsl.grammar.diagnostics import DataError, NoEstimateError, counted, listing, spell

_CELLS = 4_000_000  # centred at a time
_WIDEST = 1e60  # variances whose fourth powers are still floating-point numbers
_FEWEST_ROWS = 4  # of a group; with fewer, a constant column says more about the group than about the column
_REPAIRED = 1e-4  # the smallest eigenvalue of a repaired correlation matrix


def statistic_of(
    rows: Array, statistic: Statistic, centre: bool, names: Sequence[str], is_group: bool = False
) -> tuple[Array, list[str]]:
    """S, and notes on it."""
    check_ddof(len(rows), statistic)
    centre = centre or statistic.name == "polychoric"  # the thresholds set the location
    gaps = np.isnan(rows)
    if incomplete := bool(gaps.any()):
        _require_overlap(gaps, names, max(2, statistic.ddof + 1))
    with np.errstate(all="ignore"):
        if incomplete:
            S, R = _pairwise(rows, gaps, centre, statistic.ddof)
        else:
            S = _scatter(rows, centre) / (len(rows) - statistic.ddof)
    check_variances(S.diagonal(), statistic, names, len(rows), is_group)
    if statistic.name == "covariance":
        return S, []
    notes: list[str] = []
    if statistic.name == "kendall":
        R = np.sin(np.pi / 2 * _kendall(rows, incomplete))
    elif statistic.name == "spearman":
        R = 2 * np.sin(np.pi / 6 * _spearman(rows, incomplete))
    elif statistic.name == "polychoric":
        R, notes = polychoric(rows, R if incomplete else to_correlation(S), names)
    elif not incomplete:
        return to_correlation(S), []
    np.fill_diagonal(R, 1.0)
    if np.isnan(R).any():
        i, j = np.argwhere(np.isnan(R))[0]
        cause = f"{names[i]} and {names[j]} have no correlation: one is constant where both are observed"
        raise DataError(cause, advice="Leave one of them out.")
    return R, notes


def check_ddof(n: int, statistic: Statistic) -> None:
    if n <= statistic.ddof:
        raise DataError(f"{n} rows are too few for ddof = {statistic.ddof}", advice="Lower ddof.")


def check_variances(
    variances: Array, statistic: Statistic, names: Sequence[str], n: int, is_group: bool = False
) -> None:
    if statistic.is_moment:
        check_range(variances, names)
    if statistic.name != "covariance" and (
        constant := [spell(names[v]) for v in np.flatnonzero(variances == 0).tolist()]
    ):
        raise _constant(constant, len(names), n, is_group)


def complete_pairs(rows: Array, names: Sequence[str]) -> tuple[float, list[str]]:
    """The mean number of rows that are complete for a pair of variables, and a note with the smallest."""
    seen = (~np.isnan(rows)).astype(float)
    if len(names) == 1 or seen.all():
        return float(seen[:, 0].sum()), []
    counts = seen.T @ seen
    mean = float(counts.sum() - counts.trace()) / (len(names) * (len(names) - 1))
    np.fill_diagonal(counts, np.inf)
    i, j = np.unravel_index(counts.argmin(), counts.shape)
    least = f"{spell(names[i])} and {spell(names[j])} have the fewest, {counts[i, j]:,.0f}"
    return mean, [f"A pair has {mean:,.1f} complete rows on average, which criteria and tests take as n; {least}."]


def _constant(constant: Sequence[str], d: int, n: int, is_group: bool) -> NoEstimateError:
    cause = f"the estimate does not exist: {listing(constant)} {'is' if len(constant) == 1 else 'are'} constant"
    if is_group and (len(constant) == d or n < _FEWEST_ROWS):
        advice = f"This group has only {counted(n, 'row')}. Correct its label, or leave it out of the data."
    elif len(constant) == d:
        advice = "Nothing varies in these rows. Check the step that made or filtered the data."
    else:
        advice = f"A constant has no correlations. Write: variables all - [{', '.join(constant)}]"
    statement = "These variables have no variance, so their precisions can grow for ever."
    return proved(NoEstimateError(cause, advice=advice), RAY, statement, variables=list(constant))


def check_range(variances: Array, names: Sequence[str]) -> None:
    if (odd := ~(variances < _WIDEST) | ((variances > 0) & (variances < 1 / _WIDEST))).any():
        cause = f"the variance of {spell(names[int(odd.argmax())])} is outside 1e-60 to 1e60, which is the limit"
        raise DataError(cause, advice="Rescale the column, and look for a code that stands for a missing value.")


def _scatter(rows: Array, centre: bool) -> Array:
    """The sums of squares and products. Taking off the first row first makes a constant column exactly zero."""
    if not centre:
        return rows.T @ rows
    parts = np.array_split(rows, 1 + rows.size // max(_CELLS, rows.shape[1] ** 2))
    mean = sum((part - rows[0]).sum(axis=0) for part in parts) / len(rows)
    total = None
    for part in parts:
        centred = part - rows[0]
        centred -= mean
        total = centred.T @ centred if total is None else np.add(total, centred.T @ centred, out=total)
    return np.asarray(total)


def _require_overlap(gaps: Array, names: Sequence[str], least: int) -> None:
    seen = (~gaps).astype(float)
    if (counts := seen.T @ seen).min() < least:
        i, j = np.unravel_index(counts.argmin(), counts.shape)
        both = listing(dict.fromkeys([spell(names[i]), spell(names[j])]))
        advice = "Leave out a column that is mostly missing."
        raise DataError(f"only {counts.min():.0f} rows have values for {both}", advice=advice)


def _pairwise(rows: Array, gaps: Array, centre: bool, ddof: int) -> tuple[Array, Array]:
    """Covariances and correlations, each from the rows that are complete for its pair."""
    seen = (~gaps).astype(float)
    if centre:
        rows = rows - np.nanmax(rows, axis=0)
        rows -= np.nanmean(rows, axis=0)
    filled, counts = np.where(gaps, 0.0, rows), seen.T @ seen
    sums = filled.T @ seen * centre
    products, squares = filled.T @ filled - sums * sums.T / counts, (filled**2).T @ seen - sums**2 / counts
    return products / (counts - ddof), products / np.sqrt(squares * squares.T)


def _pair_by_pair(rows: Array, correlation: Callable[[Array], float]) -> Array:
    R = np.eye(rows.shape[1])
    for i, j in combinations(range(len(R)), 2):
        both = rows[:, [i, j]]
        with np.errstate(all="ignore"):
            R[i, j] = R[j, i] = correlation(both[~np.isnan(both).any(axis=1)])
    return R


def _kendall(rows: Array, incomplete: bool) -> Array:
    """Tau-b is the correlation of the signs of all differences, which is a matrix product unless the rows are many."""
    n, d = rows.shape
    if incomplete or n * (d / 50 + 2) > 200 * d * (1 + 500 / n):
        from scipy.stats import kendalltau

        return _pair_by_pair(rows, lambda both: kendalltau(both[:, 0], both[:, 1]).statistic)
    ranks, total = _ranks(rows).astype(np.float32), np.zeros((d, d))
    for lag in range(1, n):
        signs = np.sign(ranks[lag:] - ranks[:-lag])
        total += signs.T @ signs
    return to_correlation(total)


def _ranks(rows: Array) -> Array:
    columns = []
    for column in rows.T:
        _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
        columns.append((np.cumsum(counts) - (counts - 1) / 2)[which])
    return np.array(columns).T


def _spearman(rows: Array, incomplete: bool) -> Array:
    if incomplete:
        return _pair_by_pair(rows, lambda both: np.corrcoef(_ranks(both).T)[0, 1])
    return to_correlation(_scatter(_ranks(rows), True))


def with_definiteness(S: Array, repair: bool) -> tuple[Array, list[str]]:
    """Say so if S is not positive semidefinite, and repair it only on request."""
    if not repair and is_regular(S):
        return S, []
    R = to_correlation(S)
    if is_regular(R + (-_REPAIRED if repair else 1e-7) * np.eye(len(R))):
        return S, []
    smallest = f"its smallest eigenvalue {'was' if repair else 'is'} {np.linalg.eigvalsh(S)[0]:.3g}"
    if not repair:
        return S, [f"The statistic is not positive semidefinite ({smallest}), and was used as it stands. {REPAIR}"]
    values, vectors = np.linalg.eigh(R)
    vectors *= np.sqrt(np.maximum(values, _REPAIRED))
    repaired, deviations = to_correlation(vectors @ vectors.T), np.sqrt(S.diagonal())
    note = (
        f"The statistic was repaired ({smallest}): the eigenvalues of its correlation matrix were raised to "
        f"{_REPAIRED:g}, which moved no correlation by more than {np.abs(repaired - R).max():.2g}."
    )
    return (repaired + repaired.T) / 2 * np.outer(deviations, deviations), [note]
