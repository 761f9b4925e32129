"""Damped Newton steps for a Gaussian step, each a quadratic program in cvxpy under the step's own terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import eigh

from posdsl.backends.convex.formulation import Formulation
from posdsl.backends.convex.running import run_newton_step
from posdsl.backends.gaussian.classes import ClassObjective
from posdsl.compiler.families.gaussian.regressions import inverse_if_definite
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate

_MOST_STEPS = 120
_MOST_SETTLED = 6  # steps after the decrement is small; beyond these only the solver's noise is left


def _inverses(problem: ClassObjective, point: Candidate) -> list[Array] | None:
    seen = problem.space.matrices(problem.step.terms.observed(point.x, point.unknowns))
    inverses = [W for X in seen if (W := inverse_if_definite(X)) is not None]
    return inverses if len(inverses) == len(seen) else None


def _diagonal(problem: ClassObjective, sizes: Array) -> Candidate:
    space, general = problem.space, problem.step.terms.general
    x, on_diagonal = np.zeros(space.size), packing.diagonal_positions(space.d)
    space.blocks(x)[:, on_diagonal] = space.blocks(sizes)[:, on_diagonal]
    tied = problem.classes.mean(x, space.weights)[problem.classes.labels]
    return Candidate(tied, unknowns=np.zeros(len(general.unknowns) if general else 0))


def _bend(problem: ClassObjective, inverses: list[Array], change: Array) -> Array:
    """The Hessian of -log det, times a change."""
    bent = [W @ D @ W for W, D in zip(inverses, problem.space.matrices(change), strict=True)]
    return problem.space.weights * packing.by_block(packing.pack, bent)


def _model(
    problem: ClassObjective, form: Formulation, seen: Array, sizes: Array, inverses: list[Array], weight: float
) -> Any:
    """The quadratic model of the likelihood around what it reads now."""
    space = problem.space
    gradient = space.weights * (weight * problem.data - packing.by_block(packing.pack, inverses))
    if problem.step.terms.hidden is None:
        gradient = (gradient + _bend(problem, inverses, form.offset - seen)) @ form.map
        move, columns, scale = form.y, np.full(space.size, -1), form.map.max(axis=0).toarray().ravel()
        columns[np.diff(form.map.indptr) > 0] = form.map.indices
    else:
        gradient, move, columns, scale = gradient * sizes, form.observed - seen / sizes, np.arange(space.size), sizes
    H = problem.hessian(inverses, columns, len(scale)) * scale * scale[:, None]
    return gradient @ move + cp.quad_form(move, cp.psd_wrap((H + H.T) / 2)) / 2


def newton(problem: ClassObjective, sizes: Array, start: Candidate | None) -> Iterator[Candidate]:
    """From the start, if it is positive definite, and otherwise from a diagonal matrix of these sizes.

    Where the data and the penalties dwarf log det at first, they come in with a `weight` that grows to 1.
    """
    space, terms, iterations = problem.space, problem.step.terms, start.iterations if start else 0
    point = start if start and _inverses(problem, start) else _diagonal(problem, sizes)
    seen = terms.observed(point.x, point.unknowns)
    strain = ((space.weights * problem.data) @ seen + terms.penalty(point.x, point.unknowns)) / space.d
    settled, weight = 0, 1 / strain if strain > 10 else 1.0
    for count in range(1, _MOST_STEPS + 1):
        if (inverses := _inverses(problem, point)) is None or settled >= _MOST_SETTLED:
            return
        sizes = 1 / packing.by_block(lambda W: packing.pack_outer(np.sqrt(W.diagonal())), inverses)
        form, seen = (
            Formulation(terms, sizes, point.x, near=point if settled else None),
            terms.observed(point.x, point.unknowns),
        )
        objective = _model(problem, form, seen, sizes, inverses, weight) + weight * form.penalty
        if run_newton_step(cp.Problem(cp.Minimize(objective), form.constraints), settled) != "solved":
            return
        aim = form.candidate(form.x(), iterations + count)
        change = terms.observed(aim.x, aim.unknowns) - seen
        decrement = np.sqrt(max(change @ _bend(problem, inverses, change), 0.0) / min(space.shares))
        if decrement > 0.3:
            length = _step_length(problem, seen, change)
            unknowns = point.unknowns + length * (aim.unknowns - point.unknowns)
            aim = replace(aim, x=point.x + length * (aim.x - point.x), unknowns=unknowns)
        point = aim
        if weight < 1:
            weight = min(1.0, 4 * weight) if decrement < 1 else weight
        elif settled or decrement < 1e-2:
            settled += 1
            yield point


def _step_length(problem: ClassObjective, x: Array, change: Array) -> float:
    """The minimum of the Lagrangian along a Newton step, which serves whether or not x is feasible."""
    space, lengths = problem.space, 0.9 ** np.arange(300)
    pencils = zip(space.matrices(change), space.matrices(x), strict=True)
    growth = np.concatenate([eigh(D, X, eigvals_only=True) for D, X in pencils])
    lengths = lengths[lengths * growth.min() > -0.99, None]
    lagrangian = (lengths * (growth - growth**2) - np.log1p(lengths * growth)) @ np.repeat(space.shares, space.d)
    return float(lengths[lagrangian.argmin(), 0]) if len(lengths) else 0.0
