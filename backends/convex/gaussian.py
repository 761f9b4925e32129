"""A Gaussian step as a conic program: log det by SCS, then Newton steps where that is not accurate enough."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import cvxpy as cp
import numpy as np

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.gaussian_newton import newton
from posdsl.backends.convex.running import run
from posdsl.backends.convex.witnesses import MISFIT, interior_point, matrices, seems_unattained
from posdsl.backends.gaussian.classes import ClassObjective
from posdsl.compiler.families.gaussian.existence import is_regular
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.routing import Infeasible, Unattained

_MOST_FOR_NEWTON = 1_400  # free entries
_FACTORS = 10.0 ** np.array(sorted(range(-40, 41), key=abs))  # by which the constraints may outweigh the data


def _feasible_factor(problem: ClassObjective) -> float | None:
    """The factor nearest to 1 that makes the diagonal start plainly feasible, if one does."""
    classes, general, start = problem.classes, problem.step.terms.general, problem.diagonal_start()
    for factor in _FACTORS if general and len(general.b) else _FACTORS[:1]:
        z = factor * start
        is_within = ((classes.floor <= z) & (z <= classes.ceiling)).all()
        if is_within and (not general or general.holds(z[classes.labels])):
            return float(factor) if all(map(is_regular, problem.matrices(z))) else None
    return None


def _sizes(problem: ClassObjective, point: Candidate) -> Array:
    seen = problem.space.blocks(problem.step.terms.observed(point.x, point.unknowns))
    return packing.by_block(packing.pack_outer, np.sqrt(np.abs(seen[:, packing.diagonal_positions(problem.space.d)])))


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    problem = ClassObjective(step)
    factor = _feasible_factor(problem)
    sizes = (factor or 1.0) / packing.by_block(packing.pack_outer, problem.deviations)
    inside = interior_point(step, sizes) if factor is None else None
    if inside:
        own = _sizes(problem, inside)
        sizes = own if np.abs(np.log10(own / sizes)).max() > MISFIT else sizes
    free = step.space.size if step.terms.hidden is not None else (problem.classes.floor < problem.classes.ceiling).sum()
    can_finish = free <= _MOST_FOR_NEWTON
    last = yield from _conic(problem, sizes, tolerance, 2_500 if can_finish else 10_000)
    is_regular_data = all(map(is_regular, step.matrices))
    is_unattained = (step.terms.penalised or not is_regular_data) and seems_unattained(step)
    if can_finish:
        yield from newton(problem, sizes, last)
        if inside:
            yield from newton(problem, sizes, inside)
    if factor is None and not inside:
        raise Infeasible
    if is_unattained:
        raise Unattained


def _conic(
    problem: ClassObjective, sizes: Array, tolerance: float, most: int
) -> Generator[Candidate, None, Candidate | None]:
    """Ever more accurate answers of SCS, each in at most so many iterations. Returns the last."""
    step, space, last = problem.step, problem.space, None
    form = Formulation(step.terms, sizes)
    log_det = sum(share * cp.log_det(X) for share, X in zip(space.shares, matrices(step, form), strict=True))
    linear = (space.weights * problem.data * sizes) @ form.observed
    program = cp.Problem(cp.Minimize(linear - log_det + form.penalty), form.constraints)
    for accuracy in (tolerance / 300, tolerance / 1e4, tolerance / 1e5):
        if run(program, "SCS", accuracy, max_iters=most, warm_start=True) != "solved":
            break
        last = form.candidate(form.x(), program.solver_stats.num_iters + (last.iterations if last else 0))
        yield last
        if program.status != "optimal":
            break
    return last
