"""A Gaussian step as a conic program: log det by SCS, then Newton steps where that is not accurate enough."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import eigh

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run, run_newton_step
from posdsl.backends.gaussian.classes import ClassObjective
from posdsl.compiler.families.gaussian.existence import is_regular
from posdsl.compiler.families.gaussian.regressions import inverse_if_definite
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.routing import Infeasible, Unattained

_MOST_FOR_NEWTON = 1_400  # free entries
_SMALL = 25  # variables, up to which an interior point method is quick on a semidefinite program


def _matrices(problem: ClassObjective, form: Formulation) -> list[Any]:
    d = problem.space.d
    layouts = problem.space.matrices(np.arange(problem.space.size))
    return [cp.reshape(form.observed[layout.ravel()], (d, d), order="C") for layout in layouts]


def _semidefinite(problem: ClassObjective, objective: Any, constraints: list[Any]) -> tuple[str, float]:
    program = cp.Problem(cp.Minimize(objective), constraints)
    small = problem.space.d <= _SMALL
    return run(program, "CLARABEL", 1e-10) if small else run(program, "SCS", 1e-8, max_iters=5_000), program.value


def _require_feasible(problem: ClassObjective, sizes: Array) -> None:
    """Maximise the smallest eigenvalue under the constraints, unless a diagonal matrix plainly meets them."""
    terms, z = problem.step.terms, problem.diagonal_start()
    if problem.log_det(z) > -np.inf and (not terms.general or terms.general.holds(z[problem.classes.labels])):
        return
    form, least = Formulation(terms, sizes), cp.Variable()
    above = [X >> least * np.eye(problem.space.d) for X in _matrices(problem, form)]
    status, value = _semidefinite(problem, -least, [*form.constraints, *above, least <= 1])
    if status == "infeasible" or (status == "solved" and value > -1e-8):
        raise Infeasible


def _require_attained(problem: ClassObjective, sizes: Array) -> None:
    """Look for a positive semidefinite direction that costs nothing."""
    form = Formulation(problem.step.terms, sizes, far=True)
    matrices = _matrices(problem, form)
    cost = (problem.space.weights * problem.data * sizes) @ form.observed + form.penalty
    cone = [*(X >> 0 for X in matrices), sum(cp.trace(X) for X in matrices) == 1]
    status, value = _semidefinite(problem, cost, form.constraints + cone)
    if status == "solved" and value < 1e-9:
        raise Unattained(form.x())


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    problem = ClassObjective(step)
    space, sizes = problem.space, 1 / packing.by_block(packing.pack_outer, problem.deviations)
    _require_feasible(problem, sizes)
    form = Formulation(step.terms, sizes)
    log_det = sum(share * cp.log_det(X) for share, X in zip(space.shares, _matrices(problem, form), strict=True))
    linear = (space.weights * problem.data * sizes) @ form.observed
    program, iterations, x = cp.Problem(cp.Minimize(linear - log_det + form.penalty), form.constraints), 0, None
    can_finish = form.y.size <= _MOST_FOR_NEWTON and step.terms.hidden is None
    doubtful = not all(map(is_regular, step.matrices))
    for accuracy in (tolerance / 300, tolerance / 1e4, tolerance / 1e5):
        status = run(program, "SCS", accuracy, max_iters=2_500 if can_finish else 10_000, warm_start=True)
        if status != "solved":
            break
        iterations, x = iterations + program.solver_stats.num_iters, form.x()
        yield form.candidate(x, iterations)
        if program.status != "optimal":
            break
    if doubtful or status == "unbounded":
        _require_attained(problem, sizes)
    if can_finish:
        yield from _newton(problem, x, iterations)


def _newton(problem: ClassObjective, x: Array | None, iterations: int) -> Iterator[Candidate]:
    """Damped steps, each a quadratic program under the step's own terms.

    Where the data and the penalties dwarf log det at the start, they come in with a `weight` that grows to 1.
    """
    space, classes, terms = problem.space, problem.classes, problem.step.terms
    if x is None or problem.log_det(x[classes.first]) == -np.inf:
        x = np.zeros(space.size)
        space.blocks(x)[:, packing.diagonal_positions(space.d)] = problem.deviations**-2.0
        x = classes.mean(x, space.weights)[classes.labels]
    strain = ((space.weights * problem.data) @ x + terms.penalty(x)) / space.d
    settled, near, weight = 0, None, 1 / strain if strain > 10 else 1.0
    for step in range(1, 121):
        inverses = [W for X in space.matrices(x) if (W := inverse_if_definite(X)) is not None]
        if len(inverses) < len(space.shares) or settled > 5:
            return
        sizes = 1 / packing.by_block(lambda W: packing.pack_outer(np.sqrt(W.diagonal())), inverses)
        form = Formulation(terms, sizes, x, near=near)

        def bend(change: Array, inverses: list[Array] = inverses) -> Array:
            bent = [W @ D @ W for W, D in zip(inverses, space.matrices(change), strict=True)]
            return space.weights * packing.by_block(packing.pack, bent)

        gradient = space.weights * (weight * problem.data - packing.by_block(packing.pack, inverses))
        gradient += bend(form.offset - x)
        columns = np.full(space.size, -1)
        columns[np.diff(form.map.indptr) > 0] = form.map.indices
        scale = form.map.max(axis=0).toarray().ravel()
        H = problem.hessian(inverses, columns, form.y.size) * scale * scale[:, None]
        model = gradient @ form.map @ form.y + cp.quad_form(form.y, cp.psd_wrap((H + H.T) / 2)) / 2
        if (
            run_newton_step(cp.Problem(cp.Minimize(model + weight * form.penalty), form.constraints), settled)
            != "solved"
        ):
            return
        change = form.x() - x
        decrement = np.sqrt(max(change @ bend(change), 0.0) / min(space.shares))
        x = x + change * (_step_length(problem, x, change) if decrement > 0.3 else 1.0)
        if weight < 1:
            weight = min(1.0, 4 * weight) if decrement < 1 else weight
        elif settled or decrement < 1e-2:
            settled, near = settled + 1, form.candidate(x, iterations + step)
            yield near


def _step_length(problem: ClassObjective, x: Array, change: Array) -> float:
    """The minimum of the Lagrangian along a Newton step, which serves whether or not x is feasible."""
    space, lengths = problem.space, 0.9 ** np.arange(300)
    pencils = zip(space.matrices(change), space.matrices(x), strict=True)
    growth = np.concatenate([eigh(D, X, eigvals_only=True) for D, X in pencils])
    lengths = lengths[lengths * growth.min() > -0.99, None]
    lagrangian = (lengths * (growth - growth**2) - np.log1p(lengths * growth)) @ np.repeat(space.shares, space.d)
    return float(lengths[lagrangian.argmin(), 0]) if len(lengths) else 0.0
