"""An undirected Gaussian step: minimise the sum over groups of share (tr SX - log det X), under any terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from posdsl.backends.gaussian.classes import ClassObjective
from posdsl.backends.proximal import solver
from posdsl.backends.proximal.program import Determinants, Smooth
from posdsl.compiler.families.gaussian.existence import data_sizes, diagnose_gaussian
from posdsl.compiler.families.gaussian.proofs import refute_constraints
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.recession import constraints_of

_FAINT = 1e-3  # the share of the data that keeps a search for a witness bounded. More can make its matrix indefinite


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    smooth = _smooth(step)
    search_once = cache(partial(_search_for_witness, step, smooth))

    def refute(guess: Candidate, y: Array) -> None:
        diagnose_gaussian(step, guess)
        _refute_constraints(step, guess, y)
        search_once()

    return solver.solve(smooth, step.terms.merged, step.terms.general, tolerance, start, refute)


def _smooth(step: Step) -> Smooth:
    problem, space = ClassObjective(step), step.space
    identity = sparse.eye_array(space.size, format="csr")
    determinants = Determinants(identity, np.zeros(space.size), np.array(space.shares), problem.deviations)
    diagonal = problem.diagonal_start()[problem.classes.labels]
    return Smooth(space.weights * problem.data, space.weights, _sizes, diagonal, determinants)


def _refute_constraints(step: Step, guess: Candidate, y: Array) -> None:
    """y is the multiplier of the determinants, and so -inv(X) times the weights."""
    refute_constraints(step, guess, -y / step.space.weights, data_sizes(step), slopes=1)


def _search_for_witness(step: Step, smooth: Smooth) -> None:
    """Solve without the penalties and with faint data. The constraints alone then balance inv(X), which is definite."""
    terms = constraints_of(step.terms)
    faint = replace(smooth, linear=_FAINT * smooth.linear)
    next(solver.solve(faint, terms.merged, terms.general, solver.FAR, None, partial(_refute_constraints, step)), None)


def _sizes(deviations: Array) -> Array:
    return 1 / packing.by_block(packing.pack_outer, deviations)
