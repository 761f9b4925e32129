"""Newton's method with each quadratic model solved by cvxpy. It shares no linear algebra with the other backends.

The loss could be written with an exponential cone for each row, item and level, but that takes minutes on a
questionnaire, and gives half the digits.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run_newton_step
from posdsl.backends.pseudo.descent import descend
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.pseudo.existence import refute_constraints
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.routing import Infeasible

_DAMPING = 0.1  # of the diagonal, times the residual. It keeps a step finite where items repeat each other
_NEAR = 1e-4  # a residual at which the atoms are replaced by their expansions, and the solver is asked for all it has
_ROUGH = 1e-8  # the error in the value of a rough solve


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    return descend(step, tolerance, start, partial(_propose, step))


def _hessian(loss: Loss, may_move: Array) -> sparse.csr_array:
    space, blocks = loss.space, []
    is_read = space.spread(may_move)
    for node, marks in enumerate(is_read):
        blocks.append(loss.hessian(node, np.flatnonzero(marks)))
    reads = sparse.eye_array(space.size, format="csr")[space.slots[is_read]]
    return reads.T @ sparse.csr_array(sparse.block_diag(blocks)) @ reads


def _propose(step: Step, loss: Loss, here: Candidate, error: float) -> Candidate | None:
    is_near = error < _NEAR
    form = Formulation(step.terms, np.ones(step.space.size), centre=here.x, near=here if is_near else None)
    H = form.map.T @ _hessian(loss, ~step.terms.zeros) @ form.map
    H = (H + H.T) / 2 + sparse.diags_array(_DAMPING * min(error, 0.1) * H.diagonal())
    model = cp.quad_form(form.y, cp.psd_wrap(H)) / 2 + (loss.gradient @ form.map) @ form.y + form.penalty
    problem = cp.Problem(cp.Minimize(model), form.constraints)
    status = run_newton_step(problem, int(is_near))
    if is_near and problem.status == cp.OPTIMAL_INACCURATE:  # asked for too much, a solver can stop far from it
        fine, value = form.candidate(form.x(), 0), problem.value
        if (status := run_newton_step(problem, 0)) != "solved" or value <= problem.value + _ROUGH:
            return fine
    if status == "infeasible":
        refute_constraints(step, Candidate(here.x, multipliers=form.multipliers()))
        raise Infeasible
    return form.candidate(form.x(), 0) if status == "solved" else None
