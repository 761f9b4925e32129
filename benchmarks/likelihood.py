"""Covariance graphs by maximum likelihood."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Data, Row, Skipped, shown, warm_fit

_GGM = """
read <- function(file) matrix(readBin(file, "double", {d} * {d}), {d}, dimnames = list(1:{d}, 1:{d}))
suppressMessages(library(ggm))
seconds <- min(replicate({runs}, system.time(fit <<- fitCovGraph(read("G"), read("S"), {n}))[["elapsed"]]))
writeBin(c(seconds, fit$Shat), "Sigma")
"""


def _ggm(S: np.ndarray, edges: np.ndarray, n: int, runs: int) -> tuple[float, float]:
    """The seconds of iterative conditional fitting, timed inside R at its default tolerance, and its log-likelihood."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(ggm)"], capture_output=True).returncode:
        raise Skipped("R's ggm is not installed")
    with tempfile.TemporaryDirectory() as name:
        S.tofile(Path(name, "S"))
        edges.astype(float).tofile(Path(name, "G"))
        script = _GGM.format(d=len(S), n=n, runs=runs)
        subprocess.run(["Rscript", "-e", script], cwd=name, capture_output=True, check=True)
        values = np.fromfile(Path(name, "Sigma"))
    Sigma = values[1:].reshape(S.shape)
    return values[0], -n / 2 * (np.linalg.slogdet(2 * np.pi * Sigma)[1] + np.trace(np.linalg.solve(Sigma, S)))


def _thresholded(frame: pd.DataFrame, threshold: float) -> tuple[str, np.ndarray]:
    """The spec, and the graph of the correlations that are larger in size."""
    edges = np.abs(np.corrcoef(frame.T) - np.eye(frame.shape[1])) > threshold
    pairs = ", ".join(f'"{frame.columns[i]}" -- "{frame.columns[j]}"' for i, j in np.argwhere(np.triu(edges)))
    return f"family gaussian\nstatistic correlation\nSigma[~graph({pairs})] == 0\nmaximum_likelihood", edges


def covariance_graphs(data: Data) -> Iterator[Row]:
    """Our time includes both steps of the dual estimate, and every certificate."""
    genes = data.frame("breast_cancer_paired.csv").iloc[:, :60]
    spec, edges = _thresholded(genes, 0.25)
    (seconds, result), (theirs, loglik) = warm_fit(spec, data=genes), _ggm(np.corrcoef(genes.T), edges, len(genes), 3)
    ours = f"{shown(seconds, result.certificate.residual)}, loglik {result.loglik:.3f}"
    problem = f"60 genes, covariance graph of {edges.sum() // 2} edges"
    yield Row(problem, ours, f"R ggm: {shown(theirs)}, loglik {loglik:.3f}", theirs / seconds, ">= 5")
    stocks = data.frame("stock_returns.csv")
    for threshold in (0.5, 0.4):
        spec, edges = _thresholded(stocks, threshold)
        seconds, result = warm_fit(spec, 0, data=stocks)
        dual, start = warm_fit(spec.removesuffix("maximum_likelihood"), 0, data=stocks)
        ours = f"{shown(seconds, result.certificate.residual)}, loglik {result.loglik:.0f}"
        problem = f"452 stocks, covariance graph of {edges.sum() // 2:,} edges"
        yield Row(problem, ours, f"the dual estimate: {shown(dual)}, loglik {start.loglik:.0f}", seconds / dual)
