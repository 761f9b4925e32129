"""Specs with general terms: a whole certified fit from the text, in eigendecompositions, and beside GGLasso."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import posdsl
from benchmarks.measure import Data, Row, Skipped, at_its_best, factor_model, shown, timed

_LASSO, _JOINT, _TRACE = 0.1, 0.05, 1.0
_SINGLE = {
    "elastic net": "penalty lasso(0.1)\npenalty 0.1 * sum_squares(K[pairs])",
    "mtp2, row sums >= 0": "mtp2\nfor v in all { sum(K[v, all]) >= 0 }",
    "mtp2, rows damped by 0.9": "mtp2\nfor v in all { -sum(K[v, all - [v]]) <= 0.9 * K[v, v] }",
    "lasso and row norms": "penalty lasso(0.05)\nfor v in all { penalty 0.2 * norm(K[v, all - [v]]) }",
    "latent": f"latent({_TRACE})\npenalty lasso({_LASSO})",
}
# GGLasso adds up the three likelihoods and counts both triangles, where a spec takes the mean and counts pairs.
_PERIODS = f'groups "period"\npenalty lasso({_LASSO})\n'
_WEIGHT = 2 * _JOINT / 3
_GROUPED = {
    "fused": f"{_PERIODS}for [g, h] in chain(groups) {{ penalty {_WEIGHT} * sum(abs(K(g)[pairs] - K(h)[pairs])) }}",
    "group": f'{_PERIODS}for e in pairs {{ penalty {_WEIGHT} * norm([K("a")[e], K("b")[e], K("c")[e]]) }}',
}
_RESIDUAL = 1e-8  # what our certificate asks for, and so what the peer must reach


def _stocks(data: Data, d: int, periods: bool = False) -> pd.DataFrame:
    frame = data.frame("stock_returns.csv").iloc[:, :d].copy()
    return frame.assign(period=np.repeat(list("abc"), len(frame) // 3)) if periods else frame


def _fit(lines: str, frame: pd.DataFrame, seconds: float = 2.0) -> tuple[float, posdsl.Result]:
    spec = f"family gaussian\nstatistic correlation\n{lines}"
    small = frame[[*frame.columns[:5], frame.columns[-1]]]
    posdsl.Model(spec).fit(small)  # loads the modules
    took, result = timed(lambda: posdsl.Model(spec).fit(frame), seconds)
    assert result.certificate.passed and result.steps[0]["backend"] != "cvxpy"
    return took, result


def _in_decompositions(name: str, lines: str, frame: pd.DataFrame, target: str = "<= 400") -> Row:
    groups = 3 if "period" in frame else 1
    S = np.corrcoef(frame.drop(columns="period", errors="ignore").T)
    seconds, result = _fit(lines, frame)
    one = at_its_best(lambda: np.linalg.eigh(S), 0.5)[0]
    ours, against = shown(seconds, result.certificate.residual), f"{groups} eigh: {shown(groups * one)}"
    return Row(f"{len(S):,} variables, {name}", ours, against, seconds / (groups * one), target)


def general_terms(data: Data) -> Iterator[Row]:
    for d in (100, 452):
        for name, lines in _SINGLE.items():
            yield _in_decompositions(name, lines, _stocks(data, d), "" if "damped" in name else "<= 400")
    for name, lines in _GROUPED.items():
        yield _in_decompositions(f"three periods, {name}", lines, _stocks(data, 100, periods=True))


def general_terms_at_the_limit(data: Data) -> Iterator[Row]:
    frame = pd.DataFrame(factor_model(4_000, 2_000)).add_prefix("x")
    yield _in_decompositions("latent", _SINGLE["latent"], frame, "")


def _gglasso(module: str, name: str) -> Any:
    try:
        return getattr(import_module(f"gglasso.solver.{module}"), name)
    except ImportError:
        raise Skipped("gglasso is not installed") from None


def _peer(solve: Callable[..., Any], S: np.ndarray, residual: Callable[[dict], float]) -> tuple[float, float]:
    """Its time and its residual, at the loosest power of ten for its tolerances that reaches ours.

    It gets the better of one BLAS thread and all, since idle pools can slow it several times.
    """
    with contextlib.redirect_stdout(io.StringIO()):
        solve(S[..., :5, :5].copy())  # compiles its kernels
        with threadpool_limits(1):
            for tolerance in 10.0 ** np.arange(-11, -15, -1):
                run = partial(solve, S, tol=tolerance, rtol=tolerance, max_iter=2_000)
                seconds, found = timed(run)
                if (reached := residual(found[0])) <= _RESIDUAL:
                    break
        return min(seconds, timed(run)[0]), reached


def _latent_residual(S: np.ndarray, K: np.ndarray, L: np.ndarray) -> float:
    """The largest move of a proximal gradient step, which is zero just at the optimum."""
    gradient, identity = S - np.linalg.inv(K - L), np.eye(len(S))
    step, weights = K - gradient, _LASSO * (1 - identity)
    values, vectors = np.linalg.eigh(L + gradient - _TRACE * identity)
    moves = K - step + np.clip(step, -weights, weights), L - vectors * np.maximum(values, 0) @ vectors.T
    return float(np.abs(moves).max())


def _joint_residual(S: np.ndarray, K: np.ndarray, penalty: str) -> float:
    """The same, with GGLasso's own proximal map."""
    step = K - S + np.linalg.inv(K)
    return float(np.abs(K - _gglasso("ggl_helper", "prox_p")((step + step.mT) / 2, _LASSO, _JOINT, penalty)).max())


def _beside_latent(frame: pd.DataFrame) -> Row:
    S, single = np.corrcoef(frame.T), _gglasso("single_admm_solver", "ADMM_SGL")
    seconds, result = _fit(_SINGLE["latent"], frame)
    theirs = _peer(
        lambda S, **stop: single(S, _LASSO, np.eye(len(S)), latent=True, mu1=_TRACE, **stop),
        S,
        lambda found: _latent_residual(S, found["Theta"], found["L"]),
    )
    ours = shown(seconds, _latent_residual(S, result.K.to_numpy(), result.L.to_numpy()))
    return Row(f"{len(S)} stocks, latent", ours, f"GGLasso: {shown(*theirs)}", theirs[0] / seconds, ">= 2")


def _beside_joint(frame: pd.DataFrame, name: str, penalty: str) -> Row:
    joint = _gglasso("admm_solver", "ADMM_MGL")
    S = np.array([np.corrcoef(rows.drop(columns="period").T) for _, rows in frame.groupby("period")])
    seconds, result = _fit(_GROUPED[name], frame)
    theirs = _peer(
        lambda S, **stop: joint(S, _LASSO, _JOINT, penalty, np.array([np.eye(S.shape[1])] * 3), **stop),
        S,
        lambda found: _joint_residual(S, found["Theta"], penalty),
    )
    ours = shown(seconds, _joint_residual(S, np.array([result.K[group] for group in "abc"]), penalty))
    return Row(f"100 stocks in three periods, {name}", ours, f"GGLasso: {shown(*theirs)}", theirs[0] / seconds, ">= 10")


def general_peers(data: Data) -> Iterator[Row]:
    for d in (100, 452):
        yield _beside_latent(_stocks(data, d))
    for name, penalty in (("fused", "FGL"), ("group", "GGL")):
        yield _beside_joint(_stocks(data, 100, periods=True), name, penalty)
