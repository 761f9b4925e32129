"""A directed step as a quadratic program."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run
from posdsl.compiler.families.directed.existence import refute_constraints
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.families.directed.weighting import Weighted
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.general import row_sizes
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.routing import Infeasible, Unattained


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    """First on the scale of the data; and then on that of the constraints, if they ask for larger coefficients."""
    space, terms, statuses = step.space, step.terms, set[str]()
    assert isinstance(space, DirectedSpace)
    sizes = space.sizes(step.matrices[0])
    yield from _at_scale(step, space, 1.0, statuses)
    demands = [terms.floor / sizes, -terms.ceiling / sizes]
    if general := terms.general:
        demands.append(
            np.where(general.equal, np.abs(general.b), general.b) / row_sizes(general.A, general.extend_sizes(sizes))
        )
    if (largest := float(np.concatenate(demands).max())) > 1:
        yield from _at_scale(step, space, largest, statuses)
    if "infeasible" in statuses:
        raise Infeasible
    if "unbounded" in statuses:
        raise Unattained


def _at_scale(step: Step, space: DirectedSpace, scale: float, statuses: set[str]) -> Iterator[Candidate]:
    """The sum of the residual variances is quadratic. It splits by child, so each is weighted to be of order one."""
    S, (children, parents) = step.matrices[0], np.nonzero(space.arcs)
    at = packing.position(children, parents, space.d)
    blocks = [S[np.ix_(row, row)] for row in space.arcs if row.any()]
    weighted = Weighted(space, step.terms, 1 / (scale**2 * S.diagonal()))
    form, weights = Formulation(weighted.terms, scale * space.sizes(S)), weighted.weights[at]
    H = sparse.diags_array(weights) @ sparse.block_diag(blocks or [np.zeros((0, 0))], format="csr")
    lift, offset = form.map[at], form.offset[at]
    curvature = lift.T @ H @ lift
    model = cp.quad_form(form.y, cp.psd_wrap((curvature + curvature.T) / 2))
    model += 2 * (H @ offset - weights * S[children, parents]) @ lift @ form.y + form.penalty
    program = cp.Problem(cp.Minimize(model), form.constraints)
    for solver, accuracy in (("CLARABEL", 1e-13), ("SCS", 1e-11), ("CLARABEL", 1e-16)):
        statuses.add(status := run(program, solver, accuracy, **({"max_iters": 20_000} if solver == "SCS" else {})))
        if status == "infeasible":
            refute_constraints(step, weighted.back(form.multipliers()))
        if status == "solved":
            answer = form.candidate(form.x(), program.solver_stats.num_iters)
            yield replace(answer, multipliers=weighted.back(answer.multipliers))
