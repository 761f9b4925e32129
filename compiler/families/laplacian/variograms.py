"""Variograms: of a covariance matrix, of extremes, and from a file.

A sample holds the statistic as the spec names it. That is a covariance matrix, or else Gamma_hat itself, which its
empty diagonal shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from posdsl.compiler.certificate.rounding import NEGLIGIBLE
from posdsl.compiler.forms.packing import Array
from posdsl.grammar.diagnostics import DataError, counted, listing, spell

_PRINTED = 1e-6  # a negative eigenvalue up to this share of the largest may come from the rounding in a file
_CANCELLED = 1e-10  # the share of two variances, below which their variogram has fewer than six digits
_FEW = 10  # exceedances of a variable, below which the result says that they are few
_MANY_TIES = 0.25  # the share of a variable's exceedances that may equal its threshold without a note


def variogram(S: Array) -> Array:
    """Gamma_hat. An entry that is only rounding in the two variances is zero."""
    if not S.diagonal().any():
        return S
    both = S.diagonal() + S.diagonal()[:, None]
    Gamma = both - (S + S.T)
    return np.where(np.abs(Gamma) <= NEGLIGIBLE * both, 0.0, Gamma)


def lost_digits(S: Array, variables: Sequence[str]) -> str:
    """A warning, if an entry of Gamma_hat is the difference of far larger numbers. A certificate takes it as exact."""
    both = S.diagonal() + S.diagonal()[:, None]
    if not len(close := np.argwhere(np.triu(np.abs(both - 2 * S) < _CANCELLED * both, 1))):
        return ""
    a, b = (spell(variables[v]) for v in close[0])
    return (
        f"Warning: the variogram of {a} and {b} is less than {_CANCELLED:g} of their variances, so rounding leaves it "
        "few digits or none. If all the variables share a large term, subtract each row's mean from the data."
    )


def centred(Gamma: Array) -> Array:
    """-P Gamma P / 2: the covariance of the variables less their mean."""
    means = Gamma.mean(axis=0)
    return (means + means[:, None] - means.mean() - Gamma) / 2


def check_variogram(Gamma: Array, variables: Sequence[str]) -> None:
    """Raises unless there are variables whose differences have these variances."""

    def entry(i: int, j: int) -> str:
        return f"[{spell(variables[i])}, {spell(variables[j])}] is {Gamma[i, j]:.6g}"

    if len(filled := np.flatnonzero(Gamma.diagonal())):
        advice = 'A variable does not differ from itself. For covariances, write data covariance("file", n = ...).'
        raise DataError(f"this is not a variogram: {entry(filled[0], filled[0])}, and not zero", advice=advice)
    if (Gamma < 0).any():
        advice = "Each entry is the variance of a difference, so none is negative."
        raise DataError(f"this is not a variogram: {entry(*np.argwhere(Gamma < 0)[0])}", advice=advice)
    if Gamma.any() and not 1e-60 < Gamma[Gamma > 0].min() <= Gamma.max() < 1e60:
        raise DataError("this variogram has entries outside 1e-60 to 1e60, which is the limit", advice="Rescale it.")
    values, vectors = np.linalg.eigh(centred(Gamma))
    if values[0] < -_PRINTED * values[-1]:
        sizes = np.abs(vectors[:, 0])
        names = listing(spell(variables[v]) for v in np.sort(np.argsort(-sizes)[: max(3, (sizes > 0.2).sum())]))
        cause = (
            "this is not a variogram, since it is not conditionally negative definite: "
            f"a contrast, mostly of {names}, would have the variance {values[0]:.3g}"
        )
        raise DataError(cause, advice="Look for a wrong entry among these, or give the matrix with more digits.")


@dataclass(frozen=True)
class Exceedances:
    """The empirical variogram of Engelke and Volgushev (2022), above the quantile p.

    Each column is ranked, with ties in the order of the rows, and Y = (1 - p) / (1 - rank / (n + 1)). For each k,
    the rows with Y_k > 1 give a covariance matrix of log Y. The statistic is the variogram of their average.
    """

    p: float

    def __call__(self, rows: Array, variables: Sequence[str]) -> tuple[Array, int, list[str]]:
        n, d = rows.shape
        levels = np.arange(1, n + 1) / (n + 1)
        m = int((levels > self.p).sum())  # the same for every column
        self._check(rows, variables, m)
        order, ranks = np.argsort(rows, axis=0, kind="stable"), np.empty((n, d), dtype=np.int64)
        np.put_along_axis(ranks, order, np.arange(n)[:, None], axis=0)
        ranks = ranks[(ranks >= n - m).any(axis=1)]
        exceeds, logs = (ranks >= n - m).astype(float), -np.log1p(-levels)[ranks]
        logs -= logs.mean(axis=1, keepdims=True)  # which changes no difference, and spares digits
        sums = exceeds.T @ logs
        scatter = (logs.T * exceeds.sum(axis=1)) @ logs - sums.T @ sums / m
        return variogram(scatter / ((m - 1) * d)), len(ranks), self._notes(rows, order, variables, m)

    def _check(self, rows: Array, variables: Sequence[str], m: int) -> None:
        if np.isnan(rows).any():
            raise DataError("the extremal statistic needs complete rows", advice="Write missing = drop.")
        if m < 2:
            have = f"in {counted(len(rows), 'row')}, each variable has {m} above its quantile p = {self.p:g}"
            advice = "Lower p, or give more rows: a variable has about (1 - p) n exceedances."
            raise DataError(f"there are too few exceedances: {have}, and a variance needs 2", advice=advice)
        if constant := [spell(variables[v]) for v in np.flatnonzero((rows == rows[0]).all(axis=0)).tolist()]:
            advice = f"Write: variables all - [{', '.join(constant)}]"
            raise DataError(f"a constant has no extremes: {listing(constant)}", advice=advice)

    def _notes(self, rows: Array, order: Array, variables: Sequence[str], m: int) -> list[str]:
        notes = [f"Each variable has only {m} exceedances. A lower p gives more."] if m < _FEW else []
        if m < len(rows):
            top = np.take_along_axis(rows, order[-m - 1 :], axis=0)
            if tied := np.flatnonzero((top[1:] == top[0]).mean(axis=0) > _MANY_TIES).tolist():
                notes.append(
                    f"Warning: many exceedances of {listing(spell(variables[v]) for v in tied)} equal the threshold. "
                    "Ties are ranked in the order of the rows, so the estimate depends on that order."
                )
        return notes
