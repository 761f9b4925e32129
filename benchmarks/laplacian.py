"""Laplacian fits, beside the eigendecomposition that a general solver pays in each of its iterations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from benchmarks.measure import Data, Row, at_its_best, shown, warm_fit


def laplacians(data: Data) -> Iterator[Row]:
    stocks = data.frame("stock_returns.csv")
    S = np.corrcoef(stocks.T)
    unit, correlations = at_its_best(lambda: np.linalg.eigh(S), 0.5)[0], {"covariance": S, "n": len(stocks)}
    for name, lines, given, target in (
        ("mtp2", "mtp2", correlations, "<= 100"),
        ("lasso(0.1)", "penalty lasso(0.1)", correlations, ""),
        ("the best tree", "markov(forest)", correlations, ""),
        ("mtp2 on the extremes", "statistic extremal(p = 0.9)\nmtp2", {"data": stocks}, ""),
    ):
        seconds, result = warm_fit(f"family laplacian\n{lines}", 1.0, **given)
        problem, ours = f"452 stocks, Laplacian, {name}", shown(seconds, result.certificate.residual)
        yield Row(problem, ours, f"1 eigh: {shown(unit)}", seconds / unit, target)
