"""Timers, yardsticks and data that the benchmarks share."""

from __future__ import annotations

import math
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

import posdsl

ROOT = Path(__file__).resolve().parent.parent
Value = TypeVar("Value")


class Skipped(Exception):
    """A data set or a peer is absent."""


@dataclass(frozen=True)
class Row:
    """One comparison. `ratio` is held against `target`, which is a floor or a ceiling by its sign: ">= 30"."""

    problem: str
    ours: str
    against: str
    ratio: float
    target: str = ""

    def __str__(self) -> str:
        sign, _, bound = self.target.partition(" ")
        met = not bound or (self.ratio >= float(bound) if sign == ">=" else self.ratio <= float(bound))
        ratio = f"{self.ratio:,.0f}" if self.ratio >= 100 else f"{self.ratio:.3g}"
        target = self.target if met else f"{self.target}, missed"
        return f"| {self.problem} | {self.ours} | {self.against} | {ratio} | {target} |"


@dataclass(frozen=True)
class Data:
    folder: Path

    def frame(self, name: str) -> pd.DataFrame:
        if not (self.folder / name).is_file():
            raise Skipped(f"{name} is not in the folder that --data names")
        return pd.read_csv(self.folder / name)


def timed(work: Callable[[], Value], seconds: float = 2.0) -> tuple[float, Value]:
    """The least time of as many runs as fit in `seconds`, which is at least one, and the last value."""
    best, start = math.inf, time.perf_counter()
    while best == math.inf or time.perf_counter() - start < seconds:
        before = time.perf_counter()
        value = work()
        best = min(best, time.perf_counter() - before)
    return best, value


def at_its_best(work: Callable[[], Value], seconds: float = 2.0) -> tuple[float, Value]:
    """`timed` with one BLAS thread or all, whichever is quicker, since idle pools can slow a peer several times."""
    with threadpool_limits(1):
        alone = timed(work, seconds)
    return min(alone, timed(work, seconds), key=lambda run: run[0])


def warm_fit(spec: str, seconds: float = 2.0, **data: Any) -> tuple[float, posdsl.Result]:
    """A whole certified fit of a compiled model, after one that loads the kernels."""
    model = posdsl.Model(spec)

    def fit() -> posdsl.Result:
        result = model.fit(**data)
        assert result.certificate.passed
        return result

    fit()
    return timed(fit, seconds)


def shown(seconds: float, residual: float | None = None) -> str:
    duration = f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"
    return duration if residual is None else f"{duration} ({residual:.0e})"


def inverse_time(S: np.ndarray) -> float:
    """LAPACK's dpotrf and dpotri on a matrix of this size."""
    M = np.asfortranarray(S + np.eye(len(S)))
    return timed(lambda: lapack.dpotri(lapack.dpotrf(M)[0], overwrite_c=True))[0]


def factor_model(n: int, d: int) -> np.ndarray:
    """Five factors with positive loadings, and noise."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((n, 5)) @ rng.uniform(0, 1, (5, d)) + rng.standard_normal((n, d))


def in_new_process(code: str) -> tuple[str, float]:
    """What the code prints, and the peak resident memory of its process in bytes. Linux only."""
    peak = "print(next(line for line in open('/proc/self/status') if line.startswith('VmHWM')).split()[1])"
    if sys.platform != "linux":
        raise Skipped("peak memory is read on Linux only")
    run = subprocess.run(
        [sys.executable, "-c", f"{code}\n{peak}"], cwd=ROOT, capture_output=True, text=True, check=True
    )
    printed, _, kilobytes = run.stdout.strip().rpartition("\n")
    return printed, 1024 * float(kilobytes)
