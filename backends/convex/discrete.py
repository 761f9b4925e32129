"""A discrete step by Newton's method, with each quadratic program under the step's own terms given to Clarabel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run, run_newton_step
from posdsl.backends.discrete import interior, newton
from posdsl.compiler.families.discrete.contrasts import design, to_cells, to_moments
from posdsl.compiler.families.discrete.family import Discrete
from posdsl.compiler.families.discrete.space import discrete
from posdsl.compiler.families.discrete.sums import OverCells
from posdsl.compiler.families.ising.elimination import moving
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.passes.routing import Infeasible

_NEAR = 3e-3  # a step this short is taken in full: it may cost a little, by mending a constraint that was barely met
_ORDINARY_N = 1e4  # up to which a solver's absolute tolerances serve
_MOST_MAGNIFIED = 1e5


class _Progress:
    """How exactly to solve each program, and when to stop. The larger n is, the smaller the cells that matter."""

    def __init__(self, step: Step) -> None:
        self.n, self.least = step.sample.n, min(1e-10, 1e-4 / step.sample.n)
        self.unit, self.is_near, self.idle, self.shortest = 1.0, False, 0, np.inf

    def run(self, objective: Any, constraints: list[Any]) -> str:
        """Once the steps are short, the objective is magnified. Its duals must be multiplied by `unit`."""
        self.unit = float(np.clip(_ORDINARY_N / self.n, 1 / _MOST_MAGNIFIED, 1.0)) if self.is_near else 1.0
        return run_newton_step(cp.Problem(cp.Minimize(objective / self.unit), constraints), self.is_near + self.idle)

    def record(self, p: Array, q: Array) -> bool:
        """Whether the step from p to q was short."""
        shift, length = np.abs(q - p).sum(), np.square(np.sqrt(q) - np.sqrt(p)).sum()
        if shift < 1e-5:
            self.idle += length > self.shortest / 2 or self.n * length < 1e-12
            self.is_near, self.shortest = True, min(self.shortest, length)
        return bool(shift < 1e-5)

    @property
    def is_over(self) -> bool:
        return self.idle > 3


def _quadratic(variable: Any, H: Array) -> Any:
    return cp.quad_form(variable, cp.psd_wrap((H + H.T) / 2)) / 2


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    last = None
    for last in _canonical(step) if step.side == CANONICAL else _mean(step):
        yield last
    if last is not None:
        yield from _polished(step, tolerance, last)
        yield last  # which may show why there is no optimum


def _polished(step: Step, tolerance: float, rough: Candidate) -> Iterator[Candidate]:
    """A conic solver's digits may not reach a rare cell. Ours do, if the constraints that they leave out are slack."""
    terms = step.terms
    has_other_costs = "fused" in terms.features or (terms.general is not None and terms.general.cost.any())
    if has_other_costs or (terms.penalised and terms.supermodular):
        return
    for candidate in (interior if terms.supermodular else newton).solve(step, tolerance, rough):
        yield replace(candidate, unknowns=rough.unknowns)


def _refute(step: Step, witness: Candidate) -> NoReturn:
    assert isinstance(step.family, Discrete)
    step.family.refute(step, witness)
    raise Infeasible


def _tabulate(sums: OverCells, theta: Array) -> tuple[Array, float]:
    log_partition = sums.move_to(theta)
    return sums.p, log_partition


def _canonical(step: Step) -> Iterator[Candidate]:
    space, terms = discrete(step.space), step.terms
    sums = OverCells(step, used := np.flatnonzero(~terms.zeros))
    theta, move = np.zeros(space.size), np.zeros(space.size)
    p, value = _tabulate(sums, theta)[0], np.inf  # the first step is taken in full, since zero may not be feasible
    near, unknowns, progress = None, None, _Progress(step)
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
            model = (p - step.sample.table) @ change + cp.sum_squares(
                cp.multiply(np.sqrt(p + progress.least), change)
            ) / 2
            if iteration == 1:  # the likelihood itself, since a quadratic takes a step for each factor of e in a cell
                seen = np.flatnonzero(p)
                exact = cp.sum(cp.exp(change[seen] + np.log(p[seen]))) - step.sample.table @ change
                status = run(cp.Problem(cp.Minimize(exact + form.penalty), constraints), "CLARABEL", 1e-9)
        else:
            mean, covariance = sums.derivatives()
            H = lift.T @ (lift.T @ covariance).T + 1e-14 * np.eye(form.y.size)
            model = (mean - step.statistic[used] + covariance @ jump) @ lift @ form.y + _quadratic(form.y, H)
        if status != "solved":
            status = progress.run(model + form.penalty, constraints)
        if status == "infeasible" and iteration == 1:
            weights = None if imsets is None else imsets.dual_value
            _refute(step, Candidate(theta, multipliers=form.multipliers(), imsets=weights))
        if status != "solved":
            break
        move = form.x() - theta
        if terms.supermodular:
            move = np.where(terms.zeros, 0.0, to_moments(change.value, space.shape) / space.cells)
        before = form.unknowns() if unknowns is None else unknowns
        for length in 0.5 ** np.arange(25):
            trial, unknowns = theta + length * move, before + length * (form.unknowns() - before)
            q, reached = _tabulate(sums, trial)
            reached += terms.penalty(trial, unknowns) - trial @ step.statistic
            if reached <= value + 1e-11 or np.abs(q - p).sum() < _NEAR:
                break
        is_near = progress.record(p, q)
        theta, p, value = trial, q, reached
        if is_near:
            near = form.candidate(theta, iteration, progress.unit)
            yield replace(near, imsets=None if imsets is None else progress.unit * imsets.dual_value, drift=move)
        if progress.is_over:
            return
    if near is None and move.any():  # which may show why there is no optimum
        yield Candidate(theta, iteration, drift=move)


def _require_feasible(step: Step, p: Array, used: Array) -> None:
    """Some distribution of the constrained variables must meet the constraints, or the duals may refute them."""
    space = discrete(step.space)
    degrees = np.array(np.unravel_index(space.terms[used], space.shape))
    involved = degrees.any(axis=1)
    shape = tuple(np.array(space.shape)[involved])
    if np.prod(shape) > 2**14:
        return
    possible = p.reshape(space.shape).sum(axis=tuple(np.flatnonzero(~involved))).ravel() > 0
    T = design(np.ravel_multi_index(tuple(degrees[involved]), shape), shape)[possible]
    form = Formulation(step.terms, np.ones(space.size), only=moving(step.terms, step.side))
    q, least = cp.Variable(len(T)), cp.Variable()
    link = form.scaled[used] - T.T @ q == 0
    program = cp.Problem(cp.Minimize(-least), [*form.constraints, link, cp.sum(q) == 1, q >= least / len(T)])
    status = run(program, "CLARABEL", 1e-11)
    if status == "infeasible" or (status == "solved" and least.value < -1e-8):
        slope = np.zeros(space.size)
        slope[used] = -link.dual_value
        _refute(step, Candidate(slope, multipliers=form.multipliers()))


def _mean(step: Step) -> Iterator[Candidate]:
    """A move a in theta moves mu by Ha. The merit is the dual objective, with a running bound on its support."""
    space = discrete(step.space)
    read = moving(step.terms, step.side)
    used, theta = np.flatnonzero(read), step.anchor
    if not len(used):
        yield Candidate(theta)
        return
    sums = OverCells(step, used)
    (p, log_partition), support, progress, near = _tabulate(sums, theta), 0.0, _Progress(step), None
    _require_feasible(step, p, used)
    for iteration in range(1, 81):
        mean, H = sums.derivatives()
        H += 1e-13 * np.eye(len(used))
        mu = np.zeros(space.size)
        mu[used] = mean
        form = Formulation(step.terms, np.ones(space.size), mu, only=read, near=near)
        a = cp.Variable(len(used))
        model = (theta - step.anchor)[used] @ H @ a + _quadratic(a, H) + form.penalty
        link = form.scaled[used] - mean - H @ a == 0
        if progress.run(model, [*form.constraints, link]) != "solved":
            return
        target = step.anchor.copy()
        target[used] += progress.unit * link.dual_value
        target_support = float((step.anchor - target) @ form.x())
        for length in 0.5 ** np.arange(40):
            trial, trial_support = theta + length * (target - theta), support + length * (target_support - support)
            q, reached = _tabulate(sums, trial)
            if reached + trial_support <= log_partition + support + 1e-11 or np.abs(q - p).sum() < _NEAR / 100:
                break
        is_near = progress.record(p, q)
        theta, p, log_partition, support = trial, q, reached, trial_support
        if is_near:
            yield (near := form.candidate(theta, iteration, progress.unit))
        if progress.is_over:
            return
