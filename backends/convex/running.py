"""Run a cvxpy problem quietly, and leave Ctrl-C to the program."""

from __future__ import annotations

import signal
import time
from typing import Any

import cvxpy as cp

from posdsl.backends.quiet import quietly

_SCS_INTERRUPTED = -5  # its status after Ctrl-C, which cvxpy reports as a failure like any other
_DELIVERY = 0.5  # seconds for the main thread to answer a signal


def run(problem: Any, solver: str, accuracy: float, **options: Any) -> str:
    """Solve, and say `solved`, `infeasible`, `unbounded` or `failed`. The word is a hint: the certificate decides."""
    if solver == "SCS":
        options |= {"eps_abs": accuracy, "eps_rel": accuracy}
    else:
        options |= dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
    with quietly():  # SCS prints its doubts
        try:
            _solve(problem, solver, options)
        except (cp.SolverError, ValueError):
            return "failed"
        except BaseException as error:
            if type(error).__module__ != "pyo3_runtime":  # Clarabel's panic, whose class cannot be imported
                raise
            return "failed"
    if problem.status in cp.settings.SOLUTION_PRESENT:
        return "solved"
    return next((word for word in ("infeasible", "unbounded") if problem.status.startswith(word)), "failed")


def _solve(problem: Any, solver: str, options: dict[str, Any]) -> None:
    """`problem.solve` in its three stages, so that a Ctrl-C that SCS has caught can be given back to the program."""
    warm_start = options.pop("warm_start", True)
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    while True:
        answer = chain.solve_via_data(problem, data, warm_start, False, dict(options))
        if solver != "SCS" or answer["info"]["status_val"] != _SCS_INTERRUPTED:
            break
        signal.raise_signal(signal.SIGINT)
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            raise KeyboardInterrupt
        time.sleep(_DELIVERY)  # past this, the program's own handler has chosen to go on
    problem.unpack_results(answer, chain, inverse)


def run_newton_step(problem: Any, settled: int) -> str:
    """Roughly until the steps have settled. If they then do so in vain, SCS goes before Clarabel."""
    ladder = [("CLARABEL", 1e-13 if settled else 1e-9), ("CLARABEL", 1e-10), ("SCS", 1e-11)]
    for solver, accuracy in ladder[::-1] if settled > 2 else ladder:
        if (status := run(problem, solver, accuracy, **({"max_iters": 20_000} if solver == "SCS" else {}))) != "failed":
            break
    return status
