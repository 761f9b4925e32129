"""A discrete step by Newton's method, with each quadratic program under the step's own terms given to Clarabel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run, run_newton_step
from posdsl.backends.discrete.newton import mean_and_covariance, tabulate
from posdsl.compiler.families.discrete.contrasts import design, to_cells, to_moments
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.families.ising.elimination import moving
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.passes.routing import Infeasible

_NEAR = 3e-3  # a step this short is taken in full: it may cost a little, by mending a constraint that was barely met


def _quadratic(variable: Any, H: Array) -> Any:
    return cp.quad_form(variable, cp.psd_wrap((H + H.T) / 2)) / 2


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    return _canonical(step) if step.side == CANONICAL else _mean(step)


def _canonical(step: Step) -> Iterator[Candidate]:
    space, terms = step.space, step.terms
    assert isinstance(space, DiscreteSpace)
    used = np.flatnonzero(~terms.zeros)
    theta, move, settled = np.zeros(space.size), np.zeros(space.size), 0
    p, value = tabulate(step, theta)[0], np.inf  # the first step is taken in full, since zero may not be feasible
    near, unknowns = None, None
    for iteration in range(1, 61):
        form = Formulation(terms, np.ones(space.size), theta, near=near)
        lift, jump = form.map[used], (form.offset - theta)[used]
        constraints, imsets, status = list(form.constraints), None, "failed"
        if terms.supermodular:  # in the cells, where both the Hessian and the imsets are sparse
            change, level = cp.Variable(space.cells), cp.Variable()
            if len(used) + 1 < space.size or terms.penalised or constraints or terms.classes:
                T = design(space.terms[used], space.shape)
                constraints.append(change == T @ lift @ form.y + T @ jump + level)
            D = elementary(space, terms).matrix
            if D.shape[0]:
                constraints.append(imsets := D @ change + D @ to_cells(theta, space.shape) >= 0)
            model = (p - step.sample.table) @ change + cp.sum_squares(cp.multiply(np.sqrt(p + 1e-10), change)) / 2
            if iteration == 1:  # the likelihood itself, since a quadratic takes a step for each factor of e in a cell
                seen = np.flatnonzero(p)
                exact = cp.sum(cp.exp(change[seen] + np.log(p[seen]))) - step.sample.table @ change
                status = run(cp.Problem(cp.Minimize(exact + form.penalty), constraints), "CLARABEL", 1e-9)
        else:
            mean, covariance = mean_and_covariance(space, p, used)
            H = lift.T @ (lift.T @ covariance).T + 1e-14 * np.eye(form.y.size)
            model = (mean - step.statistic[used] + covariance @ jump) @ lift @ form.y + _quadratic(form.y, H)
        if status != "solved":
            status = run_newton_step(cp.Problem(cp.Minimize(model + form.penalty), constraints), settled)
        if status == "infeasible" and iteration == 1:
            raise Infeasible
        if status != "solved":
            break
        move = form.x() - theta
        if terms.supermodular:
            move = np.where(terms.zeros, 0.0, to_moments(change.value, space.shape) / space.cells)
        before = form.unknowns() if unknowns is None else unknowns
        for length in 0.5 ** np.arange(25):
            trial, unknowns = theta + length * move, before + length * (form.unknowns() - before)
            q, reached = tabulate(step, trial)
            reached += terms.penalty(trial, unknowns) - trial @ step.statistic
            if reached <= value + 1e-11 or np.abs(q - p).sum() < _NEAR:
                break
        shift = np.abs(q - p).sum()
        theta, p, value, settled = trial, q, reached, settled + (shift < 1e-5)
        if shift < 1e-5:
            near = form.candidate(theta, iteration)
            yield replace(near, imsets=None if imsets is None else imsets.dual_value, drift=move)
        if settled > 4:
            return
    if not settled and move.any():  # which may show why there is no optimum
        yield Candidate(theta, iteration, drift=move)


def _require_feasible(step: Step, p: Array, used: Array) -> None:
    """Some distribution of the constrained variables must meet the constraints; a positive one, in an Ising model."""
    space = step.space
    assert isinstance(space, DiscreteSpace)
    degrees = np.array(np.unravel_index(space.terms[used], space.shape))
    involved = degrees.any(axis=1)
    shape = tuple(np.array(space.shape)[involved])
    if np.prod(shape) > 2**14:
        return
    possible = p.reshape(space.shape).sum(axis=tuple(np.flatnonzero(~involved))).ravel() > 0
    T = design(np.ravel_multi_index(tuple(degrees[involved]), shape), shape)[possible]
    form, q, least = (
        Formulation(step.terms, np.ones(space.size), only=moving(step.terms, step.side)),
        cp.Variable(len(T)),
        cp.Variable(),
    )
    program = cp.Problem(
        cp.Maximize(least), [*form.constraints, form.scaled[used] == T.T @ q, cp.sum(q) == 1, q >= least / len(T)]
    )
    status = run(program, "CLARABEL", 1e-11)
    if status == "infeasible" or (
        status == "solved" and program.value < (-1e-8 if space.family.has_boundary else 1e-9)
    ):
        raise Infeasible


def _mean(step: Step) -> Iterator[Candidate]:
    """A move a in theta moves mu by Ha. The merit is the dual objective, with a running bound on its support."""
    space = step.space
    assert isinstance(space, DiscreteSpace)
    read = moving(step.terms, step.side)
    used, theta = np.flatnonzero(read), step.anchor
    if not len(used):
        yield Candidate(theta)
        return
    (p, log_partition), support, settled, near = tabulate(step, theta), 0.0, 0, None
    _require_feasible(step, p, used)
    for iteration in range(1, 81):
        mean, H = mean_and_covariance(space, p, used)
        H += 1e-13 * np.eye(len(used))
        mu = np.zeros(space.size)
        mu[used] = mean
        form = Formulation(step.terms, np.ones(space.size), mu, only=read, near=near)
        a = cp.Variable(len(used))
        model = (theta - step.anchor)[used] @ H @ a + _quadratic(a, H) + form.penalty
        link = form.scaled[used] - mean - H @ a == 0
        if run_newton_step(cp.Problem(cp.Minimize(model), [*form.constraints, link]), settled) != "solved":
            return
        target = step.anchor.copy()
        target[used] += link.dual_value
        target_support = float((step.anchor - target) @ form.x())
        for length in 0.5 ** np.arange(40):
            trial, trial_support = theta + length * (target - theta), support + length * (target_support - support)
            q, reached = tabulate(step, trial)
            if reached + trial_support <= log_partition + support + 1e-11 or np.abs(q - p).sum() < _NEAR / 100:
                break
        shift = np.abs(q - p).sum()
        theta, p, log_partition, support, settled = trial, q, reached, trial_support, settled + (shift < 1e-6)
        if shift < 1e-5:
            yield (near := form.candidate(theta, iteration))
        if settled > 4:
            return
