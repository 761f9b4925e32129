"""A Laplacian step in cvxpy: log det by SCS, then damped Newton steps, each a quadratic program under the step's terms.

If neither is certified, two semidefinite programs look for the reason. A solver's status proves nothing, so their
answers go to the family, which raises if it can make a witness of one.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run, run_newton_step
from posdsl.backends.laplacian.maps import to_grounded
from posdsl.backends.laplacian.starts import some_member
from posdsl.compiler.families.laplacian.members import data_of, members, natural_sizes, other_side
from posdsl.compiler.families.laplacian.proofs import refute_constraints, refute_existence
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.passes.routing import Infeasible, Unattained

_MOST_FOR_NEWTON = 1_400  # entries that the likelihood reads
_MOST_STEPS = 120
_MOST_SETTLED = 6  # steps after the decrement is small; beyond these only the solver's noise is left
_DAMPED, _SETTLED = 0.3, 1e-2  # decrements above which a step is shortened, and below which its end is an answer
_SMALL = 25  # variables, up to which an interior point method is quick on a semidefinite program
_SUSPECT = 1e-7  # an optimal value this near to zero may be zero


class _Conic:
    """Each group's matrix is that of the differences from its most central variable, with about a unit diagonal."""

    def __init__(self, step: Step) -> None:
        self.step, space = step, step.space
        K, Gamma = some_member(step)
        self.start = K if step.side == CANONICAL else Gamma
        self.sizes = natural_sizes(step, self.start)
        self.is_pair = np.ones(space.size, dtype=bool)
        self.is_pair[space.structural_zeros()] = False
        maps = []
        for block in space.blocks(Gamma):
            root = int((whole := packing.unpack(block, space.d)).sum(axis=1).argmin())
            units = packing.pack_outer(np.sqrt(np.delete(whole[root], root)))
            scaling = sparse.diags_array(units if step.side == CANONICAL else 1 / units)
            maps.append(scaling @ to_grounded(step.side, space.d, root))
        self.map = sparse.block_diag(maps, format="csr")

    def form(self, sizes: Array | None = None, **options: Any) -> Formulation:
        return Formulation(self.step.terms, self.sizes if sizes is None else sizes, only=self.is_pair, **options)

    def matrices(self, form: Formulation) -> list[Any]:
        space, entries = self.step.space, self.map @ sparse.diags_array(self.sizes) @ form.observed
        layouts = (packing.unpack(block, space.d - 1) for block in space.blocks(np.arange(self.map.shape[0])))
        return [cp.reshape(entries[layout.ravel()], layout.shape, order="C") for layout in layouts]

    def linear(self, form: Formulation) -> Any:
        """The objective without its log determinants."""
        return form.penalty - (self.step.space.weights * data_of(self.step) * self.sizes) @ form.observed

    def run(self, program: Any) -> str:
        if self.step.space.d <= _SMALL and (status := run(program, "CLARABEL", 1e-10)) != "failed":
            return status
        return run(program, "SCS", 1e-9, max_iters=5_000)


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    conic = _Conic(step)
    read = np.flatnonzero(conic.is_pair & (~step.terms.zeros | (step.terms.hidden is not None)))
    can_finish = len(read) <= _MOST_FOR_NEWTON
    last = yield from _by_scs(conic, tolerance, 2_500 if can_finish else 10_000)
    if last and can_finish:
        yield from _by_newton(conic, read, last)
    if not (inside := _interior_point(conic)):
        raise Infeasible
    is_unattained = step.side == CANONICAL and _seems_unattained(conic)
    if can_finish:
        yield from _by_newton(conic, read, inside)
    if is_unattained:
        raise Unattained


def _by_scs(conic: _Conic, tolerance: float, most: int) -> Generator[Candidate, None, Candidate | None]:
    """Its answer after so many iterations at most, which is also returned."""
    form, shares = conic.form(), conic.step.space.shares
    log_det = sum(share * cp.log_det(X) for share, X in zip(shares, conic.matrices(form), strict=True))
    program = cp.Problem(cp.Minimize(conic.linear(form) - log_det), form.constraints)
    last = None
    for accuracy in (tolerance / 300, tolerance / 1e5):
        if run(program, "SCS", accuracy, max_iters=most, warm_start=True) != "solved":
            break
        yield (last := form.candidate(form.x(), program.solver_stats.num_iters))
        if program.status != "optimal":
            break
    return last


def _by_newton(conic: _Conic, read: Array, point: Candidate) -> Iterator[Candidate]:
    step, space, settled = conic.step, conic.step.space, 0
    groups, positions = np.divmod(read, packing.packed_size(space.d))
    for _ in range(_MOST_STEPS):
        seen = step.terms.observed(point.x, point.unknowns)
        if settled >= _MOST_SETTLED or not (fitted := members(space, step.side, seen)):
            return
        sizes = 1 / packing.by_block(lambda member: member.forces, fitted)
        H = linalg.block_diag(*(member.hessian(positions[groups == g]) for g, member in enumerate(fitted)))
        H *= space.weights[read] * sizes[read] * sizes[read, None]
        gradient = space.weights * (other_side(fitted) - data_of(step)) * sizes
        form = conic.form(sizes, centre=point.x, near=point if settled else None)
        move = (form.observed - seen / sizes)[read]
        model = gradient[read] @ move + cp.quad_form(move, cp.psd_wrap((H + H.T) / 2)) / 2
        if run_newton_step(cp.Problem(cp.Minimize(model + form.penalty), form.constraints), settled) != "solved":
            return
        aim = form.candidate(form.x(), point.iterations + 1)
        if (decrement := np.sqrt(abs(move.value @ H @ move.value) / min(space.shares))) > _DAMPED:
            x, unknowns = (
                (decrement * a + b) / (decrement + 1) for a, b in ((point.x, aim.x), (point.unknowns, aim.unknowns))
            )
            aim = replace(aim, x=x, unknowns=unknowns)
        point = aim
        if settled or decrement < _SETTLED:
            settled += 1
            yield point


def _interior_point(conic: _Conic) -> Candidate | None:
    """Maximise the least eigenvalue under the constraints. Raises if the multipliers prove that it is not positive."""
    step, space, form, least = conic.step, conic.step.space, conic.form(), cp.Variable()
    above = [X >> least * np.eye(space.d - 1) for X in conic.matrices(form)]
    program = cp.Problem(cp.Maximize(least), [*form.constraints, *above, least <= 1])
    if (status := conic.run(program)) == "solved" and program.value > _SUSPECT:
        return form.candidate(form.x(), 0)
    if status in ("solved", "infeasible") and all(each.dual_value is not None for each in above):
        duals = packing.by_block(lambda each: packing.pack(each.dual_value * (2 - np.eye(space.d - 1))), above)
        guess = Candidate(
            form.x(), 0, form.multipliers(), unknowns=form.unknowns() if status == "solved" else np.empty(0)
        )
        refute_constraints(step, guess, -(conic.map.T @ duals) / space.weights, conic.sizes)
    return None


def _seems_unattained(conic: _Conic) -> bool:
    """Minimise the cost of a positive semidefinite direction of trace one. Raises if one provably costs nothing."""
    form = conic.form(far=True)
    directions = conic.matrices(form)
    cone = [*(D >> 0 for D in directions), sum(cp.trace(D) for D in directions) == 1]
    program = cp.Problem(cp.Minimize(conic.linear(form)), form.constraints + cone)
    if conic.run(program) != "solved" or program.value > _SUSPECT:
        return False
    refute_existence(conic.step, form.x(), form.unknowns())
    return True
