"""Gaussian fits beside their peers, and beside the linear algebra that any certified solver must do."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import posdsl
from benchmarks import peers
from benchmarks.measure import (
    ROOT,
    Data,
    Row,
    Skipped,
    at_its_best,
    in_new_process,
    inverse_time,
    shown,
    timed,
    warm_fit,
)
from posdsl.compiler.families.gaussian import certificate


def _stocks(data: Data, d: int | None = None) -> dict:
    frame = data.frame("stock_returns.csv").iloc[:, :d]
    return {"covariance": np.corrcoef(frame.T), "n": len(frame)}


def _beside(problem: str, lines: str, given: dict, rivals: list[tuple]) -> Iterator[Row]:
    """Each rival is a name, a solver, its further arguments and a target. The fastest comes first."""
    spec, rows = f"family gaussian\n{lines}", []
    seconds, result = warm_fit(spec, **given)
    for name, solver, arguments, target in rivals:
        try:
            theirs, estimate = solver(given["covariance"], *arguments)
        except Skipped as reason:
            print(f"skipped: {reason}", file=sys.stderr)
            continue
        residual = posdsl.Model(spec).verify(estimate, **given, tol=1e-12).residual
        ours = shown(seconds, result.certificate.residual)
        rows.append(Row(problem, ours, f"{name}: {shown(theirs, residual)}", theirs / seconds, target))
    yield from sorted(rows, key=lambda row: row.ratio)


def peers_on_stocks(data: Data) -> Iterator[Row]:
    lassos = [
        ("QUIC", peers.quic, [0.1], ""),
        ("scikit-learn", peers.scikit_learn, [0.1], ">= 30"),
        ("R glasso", peers.r_glasso, [0.1], ">= 40"),
        ("GGLasso", peers.gglasso, [0.1], ""),
    ]
    yield from _beside("452 stocks, lasso(0.1)", "penalty lasso(0.1)", _stocks(data), lassos)
    lassos = [("QUIC", peers.quic, [0.3], ""), ("R glasso", peers.r_glasso, [0.3], "")]
    yield from _beside("452 stocks, lasso(0.3)", "penalty lasso(0.3)", _stocks(data), lassos)
    yield from _beside("100 stocks, mtp2", "mtp2", _stocks(data, 100), [("cvxpy, SCS", peers.scs_mtp2, [], ">= 100")])
    yield from _beside("452 stocks, cis(all)", "cis(all)", _stocks(data), [("SciPy nnls", peers.nnls_loop, [], ">= 1")])


def yardsticks(data: Data) -> Iterator[Row]:
    given = _stocks(data)
    for name, target in {"mtp2": 25, "lasso(0.1)": 25, "lasso(0.3)": 15, "lasso(0.01)": 600}.items():
        line = name if name == "mtp2" else f"penalty {name}"
        seconds, result = warm_fit(f"family gaussian\n{line}", **given)
        unit, ours = inverse_time(given["covariance"]), shown(seconds, result.certificate.residual)
        yield Row(f"452 stocks, {name}", ours, f"one inverse: {shown(unit)}", seconds / unit, f"<= {target}")

    genes = data.frame("breast_cancer_paired.csv")
    lines = (
        'statistic covariance(ddof = 1)\npaired("*_T", "*_H")\npenalty lasso(0.3, on = pairs | diagonal) + fused(0.1)'
    )
    seconds, result = warm_fit(f"family gaussian\n{lines}", data=genes)
    S = np.cov(genes.T)
    unit, ours = at_its_best(lambda: np.linalg.eigh(S))[0], shown(seconds, result.certificate.residual)
    yield Row("breast cancer, lasso(0.3) + fused(0.1)", ours, f"1 eigh: {shown(unit)}", seconds / unit, "<= 200")


def error_bound(data: Data) -> Iterator[Row]:
    """The time of the dual point, the repair and the proof, against the rest of the same fits."""
    given, spent = _stocks(data), []

    def clocked(function: Callable) -> Callable:
        def run(*arguments: Any) -> Any:
            seconds, value = timed(lambda: function(*arguments), 0)
            spent.append(seconds)
            return value

        return run

    parts = [(certificate, "minorant"), (certificate.Bounds, "__init__"), (certificate.Bounds, "prove")]
    for line in ("mtp2", "penalty lasso(0.1)", "penalty lasso(0.3)"):
        model, rounds = posdsl.Model(f"family gaussian\n{line}"), []
        with ExitStack() as stack:
            for owner, name in parts:
                stack.enter_context(patch.object(owner, name, clocked(getattr(owner, name))))
            for _ in range(20):
                spent.clear()
                rounds.append((timed(partial(model.fit, **given), 0)[0], sum(spent)))
        whole, bound = np.median(rounds, axis=0)
        problem, rest = f"452 stocks, {line.removeprefix('penalty ')}: the error bound", whole - bound
        yield Row(problem, shown(bound), f"the rest of the fit: {shown(rest)}", bound / rest, "<= 0.1")


def overheads(data: Data) -> Iterator[Row]:
    traits = data.frame("personality.csv")
    model, solver = posdsl.Model("family gaussian\nmtp2"), []
    seconds, _ = timed(lambda: solver.append(model.fit(traits).steps[0]["seconds"]), 3)
    yield Row("32 traits, mtp2", shown(seconds), f"its solver: {shown(min(solver))}", seconds / min(solver), "<= 3")


def start_up(data: Data) -> Iterator[Row]:
    fit = [shutil.which("posdsl") or "posdsl", "fit", str(ROOT / "specs" / "carcass_mtp2.pos")]
    imports = [sys.executable, "-c", "import numpy, scipy.linalg, pandas, numba"]
    with_bytecode = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    subprocess.run(fit, capture_output=True, check=True, env=with_bytecode)
    rounds = [[timed(partial(subprocess.run, c, capture_output=True), 0)[0] for c in (fit, imports)] for _ in range(10)]
    ours, theirs = np.min(rounds, axis=0)
    yield Row(
        "6 variables, mtp2, as a process", shown(ours), f"imports alone: {shown(theirs)}", ours / theirs, "<= 1.5"
    )
    firsts = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as empty:
            uncached = os.environ | {"NUMBA_CACHE_DIR": empty}
            firsts.append(timed(partial(subprocess.run, fit, capture_output=True, env=uncached), 0)[0])
    first = min(firsts)
    yield Row("the same, with nothing cached", shown(first), f"a later one: {shown(ours)}", first / ours, "<= 2")


_LARGE = """
import time, numpy as np, posdsl
from benchmarks.measure import factor_model
model, rows = posdsl.Model("family gaussian\\nmtp2"), factor_model(1000, {d})
model.fit(rows[:, :600])
start = time.perf_counter()
result = model.fit(rows)
print(time.perf_counter() - start, result.certificate.residual)
"""


def many_variables(data: Data) -> Iterator[Row]:
    for d in (2000, 5000):
        printed, peak = in_new_process(_LARGE.format(d=d))
        (seconds, residual), unit = map(float, printed.split()), inverse_time(np.eye(d))
        problem, size = f"{d:,} variables, mtp2", 1e9 if d == 2000 else 8 * d * d
        target = "<= 40" if d > 2000 else ""
        yield Row(problem, shown(seconds, residual), f"one inverse: {shown(unit)}", seconds / unit, target)
        against, target = ("1 GB", "<= 1") if d == 2000 else (f"one matrix: {size / 1e6:.0f} MB", "<= 12")
        yield Row(problem, f"peak of {peak / 1e6:,.0f} MB", against, peak / size, target)
