"""Run a cvxpy problem quietly."""

from __future__ import annotations

import io
import warnings
from contextlib import redirect_stdout
from typing import Any

import cvxpy as cp


def run(problem: Any, solver: str, accuracy: float, **options: Any) -> str:
    """Solve, and say `solved`, `infeasible`, `unbounded` or `failed`. The word is a hint: the certificate decides."""
    if solver == "SCS":
        options |= {"eps_abs": accuracy, "eps_rel": accuracy}
    else:
        options |= dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):  # SCS prints its doubts
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=solver, **options)
        except (cp.SolverError, ValueError):
            return "failed"
    if problem.status in cp.settings.SOLUTION_PRESENT:
        return "solved"
    return next((word for word in ("infeasible", "unbounded") if problem.status.startswith(word)), "failed")


def run_newton_step(problem: Any, settled: int) -> str:
    """Roughly until the steps have settled. If they then do so in vain, SCS goes before Clarabel."""
    ladder = [("CLARABEL", 1e-13 if settled else 1e-9), ("CLARABEL", 1e-10), ("SCS", 1e-11)]
    for solver, accuracy in ladder[::-1] if settled > 2 else ladder:
        if (status := run(problem, solver, accuracy, **({"max_iters": 20_000} if solver == "SCS" else {}))) != "failed":
            break
    return status
