"""Other solvers of the same problems. Each returns its seconds and its estimate."""

from __future__ import annotations

import contextlib
import io
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from importlib import import_module, util
from importlib.machinery import PathFinder
from itertools import combinations
from pathlib import Path
from types import ModuleType

import numpy as np
from scipy.optimize import nnls

from benchmarks.measure import Skipped, at_its_best, timed

Timed = tuple[float, np.ndarray]

_R = """
S <- matrix(readBin("S", "double", {d} * {d}), {d})
grid <- readBin("grid", "double", 1000)
suppressMessages(library({package}))
seconds <- system.time({{ {solve} }})[["elapsed"]]
writeBin(c(seconds, unlist(lapply(K, as.matrix))), "K")
"""
_SOLVES = {
    "glasso": "K <- lapply(grid, function(rho) glasso(S, rho, thr = 1e-8, penalize.diagonal = FALSE)$wi)",
    "huge": 'K <- huge(S, lambda = grid, method = "glasso", verbose = FALSE)$icov',
}


def _module(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise Skipped(f"{name} is not installed") from None


def in_r(package: str, S: np.ndarray, grid: Sequence[float]) -> Timed:
    """K for each weight, timed inside R. huge penalises the diagonal, and has no setting for its tolerance."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        raise Skipped(f"R's {package} is not installed")
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), _R.format(d=len(S), package=package, solve=_SOLVES[package])
        S.tofile(folder / "S")
        np.array(grid, dtype=float).tofile(folder / "grid")
        subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, check=True)
        values = np.fromfile(folder / "K")
    K = values[1:].reshape(len(grid), len(S), len(S))
    return values[0], (K + K.transpose(0, 2, 1)) / 2


def r_glasso(S: np.ndarray, rho: float) -> Timed:
    seconds, K = in_r("glasso", S, [rho])
    return seconds, K[0]


def _quic_extension() -> ModuleType:
    """QUIC's C++ code as skggm builds it. That package's own modules need an older scikit-learn, so none is run."""
    package = util.find_spec("inverse_covariance")
    folders = [str(Path(folder, "pyquic")) for folder in package.submodule_search_locations or ()] if package else []
    if not (spec := PathFinder.find_spec("pyquic", folders)) or not spec.loader:
        raise Skipped("skggm is not installed")
    spec.loader.exec_module(module := util.module_from_spec(spec))
    return module


def quic(S: np.ndarray, rho: float) -> Timed:
    solve, d = _quic_extension().quic, len(S)
    S, weights = np.ascontiguousarray(S), rho * (1 - np.eye(d))

    def run() -> np.ndarray:
        K, W, reports = np.eye(d), np.eye(d), (np.zeros(1), np.zeros(1), np.zeros(1, np.uint32), np.zeros(1))
        solve(b"default", d, S, weights, 1, np.ones(1), 1e-8, 0, 1000, K, W, *reports)
        return K

    return at_its_best(run)


def scikit_learn(S: np.ndarray, rho: float) -> Timed:
    solve = _module("sklearn.covariance").graphical_lasso
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return at_its_best(lambda: solve(S, rho, tol=1e-6, enet_tol=1e-8)[1])


def gglasso(S: np.ndarray, rho: float) -> Timed:
    solve = _module("gglasso.solver.single_admm_solver").ADMM_SGL
    with contextlib.redirect_stdout(io.StringIO()):
        solve(S[:5, :5].copy(), rho, np.eye(5))  # compiles its kernels
        return at_its_best(lambda: solve(S, rho, np.eye(len(S)), tol=1e-8, rtol=1e-8, max_iter=2000)[0]["Theta"])


def scs_mtp2(S: np.ndarray) -> Timed:
    import cvxpy as cp

    def solve() -> np.ndarray:
        K = cp.Variable(S.shape, symmetric=True)
        cp.Problem(cp.Minimize(cp.trace(S @ K) - cp.log_det(K)), [cp.upper_tri(K) <= 0]).solve("SCS", eps=1e-8)
        return K.value

    return timed(solve)


def nnls_loop(S: np.ndarray) -> Timed:
    def solve() -> np.ndarray:
        U, Lambda = np.linalg.cholesky(S).T, np.zeros(S.shape)
        for child in range(1, len(S)):
            Lambda[child, :child] = nnls(U[:child, :child], U[:child, child])[0]
        return Lambda

    return timed(solve)


def plain_ips(bits: np.ndarray, tolerance: float) -> Timed:
    """Algorithm 1 of Lauritzen, Uhler and Zwiernik (2021) on the whole table. Returns J with h on its diagonal."""
    spins, d, s = 2.0 * bits - 1, bits.shape[1], np.array([-1.0, 1.0])
    mean, M, agree = spins.mean(axis=0), spins.T @ spins / len(spins), np.outer(s, s)
    states = s[np.indices((2,) * d).reshape(d, -1).T]

    def solve() -> np.ndarray:
        p, J = np.prod((1 + states * mean) / 2, axis=1).reshape((2,) * d), np.zeros((d, d))
        pairs = [(i, j) for i, j in combinations(range(d), 2) if M[i, j] > mean[i] * mean[j]]
        while True:
            for i, j in pairs:
                fitted = p.sum(axis=tuple(v for v in range(d) if v not in (i, j)))
                e = (1 + s[:, None] * mean[i] + s * mean[j] + agree * M[i, j]) / 4
                J[i, j] += (agree * np.log(e / fitted)).sum() / 4
                if J[i, j] <= 0:  # move along the margin until the coupling is zero: a quadratic equation
                    R = np.exp((agree * np.log(e)).sum() - 4 * J[i, j])
                    a, b = 1 - R, e[0, 0] + e[1, 1] + R * (e[0, 1] + e[1, 0])
                    c = e[0, 0] * e[1, 1] - R * e[0, 1] * e[1, 0]
                    e, J[i, j] = e + agree * -2 * c / (b + np.sqrt(b * b - 4 * a * c)), 0.0
                p *= (e / fitted).reshape([2 if v in (i, j) else 1 for v in range(d)])
            excess = states.T @ (states * p.reshape(-1, 1)) - M
            if max(np.abs(p.ravel() @ states - mean).max(), -excess.min(), np.abs(excess[J > 0]).max()) < tolerance:
                return J + J.T + np.diag(np.log(p.ravel()) @ states / len(states))

    return timed(solve)
