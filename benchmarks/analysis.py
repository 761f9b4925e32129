"""A path, a bootstrap, and long inputs."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from itertools import combinations, islice
from pathlib import Path

import numpy as np

import posdsl
from benchmarks import peers
from benchmarks.measure import Data, Row, factor_model, in_new_process, shown, timed, warm_fit


def lasso_path(data: Data) -> Iterator[Row]:
    """A peer's residual is its worst along the path. Ours is the tolerance to which every point is certified."""
    frame = data.frame("stock_returns.csv")
    given, grid = {"covariance": np.corrcoef(frame.T), "n": len(frame)}, np.geomspace(0.8, 0.08, 30)
    for package, on in (("glasso", "pairs"), ("huge", "pairs | diagonal")):
        spec = f"family gaussian\nparam rho = 0\npenalty lasso(rho, on = {on})"
        theirs, path = peers.in_r(package, given["covariance"], grid.tolist())
        model = posdsl.Model(spec)
        worst = max(
            model.verify(K, **given, params={"rho": rho}, tol=1).residual for rho, K in zip(grid, path, strict=True)
        )
        seconds, result = warm_fit(f"{spec}\nselect rho in geomspace(0.08, 0.8, 30) by ebic", 0, **given)
        assert not any(point["skipped"] for point in (result.selection or [])[0]["path"])
        ours, against = shown(seconds, result.certificate.tolerance), f"R {package}: {shown(theirs, worst)}"
        yield Row("452 stocks, 30-point lasso path", ours, against, theirs / seconds, ">= 20" * (package == "glasso"))


def bootstrap(data: Data) -> Iterator[Row]:
    frame, model = data.frame("stock_returns.csv").iloc[:, :200], posdsl.Model("family gaussian\nmtp2")
    model.bootstrap(frame, resamples=8, jobs=2)
    one, two = (timed(lambda jobs=jobs: model.bootstrap(frame, resamples=400, jobs=jobs))[0] for jobs in (1, 2))
    yield Row("200 stocks, 400 resamples, two workers", shown(two), f"one worker: {shown(one)}", one / two)


_FIT = """
import time, posdsl
start = time.perf_counter()
posdsl.Model.load({path!r}).fit()
print(time.perf_counter() - start)
"""


def long_inputs(data: Data) -> Iterator[Row]:
    """Ten times the input, in a new process each time."""
    with tempfile.TemporaryDirectory() as name:
        spec, rows = Path(name, "spec.pos"), Path(name, "rows.csv")

        def fit(n: int, d: int, lines: int) -> tuple[float, float]:
            header = ",".join(f"x{i}" for i in range(d))
            np.savetxt(rows, factor_model(n, d), "%.5f", ",", header=header, comments="")
            signs = (f"K[x{i}, x{j}] <= 0" for i, j in islice(combinations(range(d), 2), lines))
            spec.write_text("\n".join(["family gaussian", 'data "rows.csv"', *signs]))
            printed, peak = in_new_process(_FIT.format(path=str(spec)))
            return float(printed), peak

        sizes = {"50,000 lines of spec": [(500, 317, 5_000), (500, 317, 50_000)]}
        sizes["a million rows"] = [(100_000, 10, 45), (1_000_000, 10, 45)]
        for problem, both in sizes.items():
            runs = [fit(*size) for size in (both[0], *both)][1:]  # the first may have to compile a kernel
            tenth, whole = (f"{shown(seconds)}, peak of {peak / 1e6:.0f} MB" for seconds, peak in runs)
            yield Row(problem, whole, f"a tenth: {tenth}", runs[1][0] / runs[0][0], "<= 12")
