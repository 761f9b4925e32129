"""Step 3 under any terms, with the minimum of each model found by cvxpy."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run_newton_step
from posdsl.backends.likelihood.climbing import Proposal, climb
from posdsl.backends.likelihood.model import LocalModel
from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.general import row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Terms
from posdsl.compiler.likelihood.problem import JointCandidate, JointStep, tie_rows

_IN_FORCE = 1e-7  # a constraint that is this near is expected to bind at the next step too
_NEAR = 1e-2  # the length of a step after which the atoms are expanded, and the solver asked for all its digits


def solve(step: JointStep, tolerance: float, start: JointCandidate) -> Iterator[JointCandidate]:
    return climb(step, tolerance, start, partial(_propose, step, step.information.inequalities(step)))


def _in_force(terms: Terms, x: Array, sizes: Array, among: Array) -> sparse.csr_array:
    """The bounds, kinks, ties and plain linear rows on which x lies. Leaving some out costs only speed."""
    size, reach = len(x), _IN_FORCE * sizes
    unit = sparse.eye_array(size, format="csr")
    is_held = (np.minimum(x - terms.floor, terms.ceiling - x) <= reach) | (
        (np.abs(x) <= reach) & (terms.lower < terms.upper)
    )
    a, b = terms.merged.first[terms.merged.fused]
    fused = np.abs(x[a] - x[b]) <= reach[a]
    rows = [unit[among[is_held[among]]], tie_rows(terms), unit[a[fused]] - unit[b[fused]]]
    if general := terms.general:
        A = general.A[:, :size]
        is_plain = np.diff(A.indptr) == np.diff(general.A.indptr)
        rows.append(A[np.flatnonzero(is_plain & (A @ x + general.b >= -_IN_FORCE * row_sizes(A, sizes)))])
    return sparse.vstack(rows, format="csr")


def _hessian(step: JointStep, model: LocalModel, rows: Array, last: Proposal | None) -> Array:
    if not last:
        return model.L @ model.L.T
    at, x = model.at, last.candidate.x
    canonical = sparse.vstack(
        [_in_force(step.terms, x, at.sizes, step.moving), sparse.csr_array(rows[rows @ x < _IN_FORCE])]
    )
    if step.terms.hidden is not None:  # the hidden part can undo what the constraints hold
        canonical = sparse.csr_array((0, len(x)))
    mean = _in_force(step.mean, last.mean, at.mean_sizes, step.read)
    if last.candidate.normal is not None and np.abs(last.candidate.normal * at.mean_sizes).max() > _IN_FORCE:
        mean = sparse.vstack([mean, sparse.csr_array(last.candidate.normal[None])], format="csr")  # for curved ones
    model.hold(model.rows(sparse.csr_array(canonical), mean))
    return model.hessian(*model.curvatures(last.candidate.normal))


def _propose(
    step: JointStep, rows: Array, point: JointCandidate, at: Information, last: Proposal | None, push: Array | float
) -> Proposal | None:
    model, is_near = LocalModel(step, at), last is not None and last.length < _NEAR
    hessian, read, sizes = _hessian(step, model, rows, last), step.read, at.mean_sizes
    own = Formulation(step.terms, at.sizes, point.x, near=point if is_near else None)
    other = Formulation(step.mean, sizes, at.mean, only=step.mean.constrained, near=point.mean if is_near else None)
    move = cp.Variable(len(step.moving))
    link = other.scaled[read] - at.mean[read] / sizes[read] - (model.jacobian / sizes[read, None]) @ move == 0
    moved = own.observed[step.moving] - (at.theta / at.sizes)[step.moving] == move
    family = [(rows * at.sizes)[:, step.moving] @ move + rows @ point.x >= 0] if len(rows) else []
    quadratic = cp.quad_form(move, cp.psd_wrap((hessian + hessian.T) / 2)) / 2
    objective = model.L @ (model.gradient + push) @ move + quadratic + own.penalty + other.penalty
    program = cp.Problem(cp.Minimize(objective), [*own.constraints, *other.constraints, link, moved, *family])
    if run_newton_step(program, int(is_near)) != "solved":
        return None
    normal = np.zeros(step.space.size)
    normal[read] = -link.dual_value / sizes[read]
    candidate = JointCandidate(
        own.x(),
        multipliers=own.multipliers(),
        imsets=family[0].dual_value if family else None,
        unknowns=own.unknowns(),
        normal=normal,
        mean=Candidate(np.empty(0), multipliers=other.multipliers(), unknowns=other.unknowns()),
    )
    return Proposal(candidate, other.x(), model.length(move.value))
