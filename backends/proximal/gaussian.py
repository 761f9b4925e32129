"""An undirected Gaussian step: minimise the sum over groups of share (tr SX - log det X), under any terms."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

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


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    problem, space = ClassObjective(step), step.space
    identity = sparse.eye_array(space.size, format="csr")
    determinants = Determinants(identity, np.zeros(space.size), np.array(space.shares), problem.deviations)
    diagonal = problem.diagonal_start()[problem.classes.labels]
    smooth = Smooth(space.weights * problem.data, space.weights, _sizes, diagonal, determinants)
    return solver.solve(smooth, problem.classes, step.terms.general, tolerance, start, partial(_refute, step))


def _refute(step: Step, guess: Candidate, y: Array) -> None:
    """y is -share inv(X), with each pair counted twice."""
    diagnose_gaussian(step, guess)
    refute_constraints(step, guess, -y / step.space.weights, data_sizes(step))


def _sizes(deviations: Array) -> Array:
    return 1 / packing.by_block(packing.pack_outer, deviations)
