"""Conic programs that look for the reason why a step has no estimate.

A solver's status proves nothing. Its answer goes to the family, which raises if it can make a witness of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run
from posdsl.compiler.families.gaussian.existence import data_sizes
from posdsl.compiler.families.gaussian.proofs import refute_constraints, refute_existence
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.general import row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms

_SMALL = 25  # variables, up to which an interior point method is quick on a semidefinite program
MISFIT = 2  # powers of ten between two scales, beyond which a solver on the one may be blind to the other
_SUSPECT = 1e-7  # an optimal value this near to zero may be zero


def matrices(step: Step, form: Formulation) -> list[Any]:
    """What the likelihood reads in each group, scaled."""
    d, layouts = step.space.d, step.space.matrices(np.arange(step.space.size))
    return [cp.reshape(form.observed[layout.ravel()], (d, d), order="C") for layout in layouts]


def _scales(step: Step, sizes: Array) -> Iterator[Array]:
    """These sizes; and if the constraints' constants are far from them, one for all entries that matches those."""
    yield sizes
    constants = [step.terms.floor, step.terms.ceiling]
    if general := step.terms.general:
        constants.append(general.b / row_sizes(general.A, np.ones(len(general.cost))))
    values = np.abs(np.concatenate(constants))
    if len(values := values[(values > 0) & (values < np.inf)]):
        typical = np.exp(np.log(values).mean())
        if np.abs(np.log10(sizes / typical)).max() > MISFIT:
            yield np.full(len(sizes), typical)


def interior_point(step: Step, sizes: Array) -> Candidate | None:
    """Maximise the least eigenvalue under the constraints. Raises if the multipliers prove that it is not positive."""
    space, inside = step.space, None
    for scale in _scales(step, sizes):
        form, least = Formulation(step.terms, scale), cp.Variable()
        above = [X >> least * np.eye(space.d) for X in matrices(step, form)]
        program = cp.Problem(cp.Maximize(least), [*form.constraints, *above, least <= 1])
        status = run(program, "CLARABEL", 1e-10) if space.d <= _SMALL else run(program, "SCS", 1e-9, max_iters=5_000)
        if status == "solved" and program.value > _SUSPECT:
            inside = inside or form.candidate(form.x(), 0)
        elif status in ("solved", "infeasible") and all(each.dual_value is not None for each in above):
            V = packing.by_block(lambda each, share: packing.pack(each.dual_value) / share, above, space.shares)
            unknowns = form.unknowns() if status == "solved" else np.empty(0)
            refute_constraints(step, Candidate(form.x(), 0, form.multipliers(), unknowns=unknowns), V / scale, scale)
    return inside


def seems_unattained(step: Step) -> bool:
    """Minimise the cost of a positive semidefinite direction of trace one. Raises if one provably costs nothing."""
    sizes = data_sizes(step)
    form = Formulation(step.terms, sizes, far=True)
    directions = matrices(step, form)
    cost = (step.space.weights * packing.by_block(packing.pack, step.matrices) * sizes) @ form.observed + form.penalty
    cone = [*(D >> 0 for D in directions), sum(cp.trace(D) for D in directions) == 1]
    program = cp.Problem(cp.Minimize(cost), form.constraints + cone)
    if run(program, "SCS", 1e-9, max_iters=5_000) != "solved" or program.value > _SUSPECT:
        return False  # Clarabel comes second, since it can panic where no direction is allowed at all
    refute_existence(step, form.x(), form.unknowns())
    if step.space.d <= _SMALL and run(program, "CLARABEL", 1e-10) == "solved":
        refute_existence(step, form.x(), form.unknowns())
    return True


def falling_direction(terms: Terms) -> Array | None:
    """For any family: minimise the penalties along a direction of the unknowns that the likelihood does not see."""
    form = Formulation(terms, np.ones(len(terms.lower)), far=True)
    program = cp.Problem(cp.Minimize(cp.maximum(form.penalty, -1)), [*form.constraints, form.observed == 0])
    return form.unknowns() if run(program, "SCS", 1e-9, max_iters=5_000) == "solved" and program.value < -0.5 else None
