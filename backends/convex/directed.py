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
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.routing import Infeasible, Unattained


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    """The sum of the residual variances is quadratic. It splits by child, so each is weighted to be of order one."""
    space, S = step.space, step.matrices[0]
    assert isinstance(space, DirectedSpace)
    children, parents = np.nonzero(space.arcs)
    at = packing.position(children, parents, space.d)
    blocks = [S[np.ix_(row, row)] for row in space.arcs if row.any()]
    weighted = Weighted(space, step.terms, 1 / S.diagonal())
    form, weights = Formulation(weighted.terms, space.sizes(S)), weighted.weights[at]
    H = sparse.diags_array(weights) @ sparse.block_diag(blocks or [np.zeros((0, 0))], format="csr")
    lift, offset = form.map[at], form.offset[at]
    curvature = lift.T @ H @ lift
    model = cp.quad_form(form.y, cp.psd_wrap((curvature + curvature.T) / 2))
    model += 2 * (H @ offset - weights * S[children, parents]) @ lift @ form.y + form.penalty
    program, statuses = cp.Problem(cp.Minimize(model), form.constraints), set()
    for solver, accuracy in (("CLARABEL", 1e-13), ("SCS", 1e-11), ("CLARABEL", 1e-16)):
        statuses.add(status := run(program, solver, accuracy))
        if status == "infeasible":
            refute_constraints(step, weighted.back(form.multipliers()))
        if status == "solved":
            answer = form.candidate(form.x(), program.solver_stats.num_iters)
            yield replace(answer, multipliers=weighted.back(answer.multipliers))
    if "infeasible" in statuses:
        raise Infeasible
    if "unbounded" in statuses:
        raise Unattained
