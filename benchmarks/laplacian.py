"""Laplacian fits, beside the eigendecomposition that a general solver pays in each of its iterations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import Data, Row, shown, timed, warm_fit


def laplacians(data: Data) -> Iterator[Row]:
    """The eigendecomposition is timed with one thread and with all, and the quicker counts."""
    stocks = data.frame("stock_returns.csv")
    S = np.corrcoef(stocks.T)
    with threadpool_limits(1):
        alone = timed(lambda: np.linalg.eigh(S), 0.5)[0]
    unit, correlations = min(alone, timed(lambda: np.linalg.eigh(S), 0.5)[0]), {"covariance": S, "n": len(stocks)}
    for name, lines, given, target in (
        ("mtp2", "mtp2", correlations, "<= 100"),
        ("lasso(0.1)", "penalty lasso(0.1)", correlations, ""),
        ("the best tree", "markov(forest)", correlations, ""),
        ("mtp2 on the extremes", "statistic extremal(p = 0.9)\nmtp2", {"data": stocks}, ""),
    ):
        seconds, result = warm_fit(f"family laplacian\n{lines}", 1.0, **given)
        problem, ours = f"452 stocks, Laplacian, {name}", shown(seconds, result.certificate.residual)
        yield Row(problem, ours, f"an eigendecomposition: {shown(unit)}", seconds / unit, target)
