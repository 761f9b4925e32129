"""A directed step, as a regression for each child c:  minimise  b'Sb - 2 b'S_c  under the terms on its row."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from posdsl.backends.proximal import solver
from posdsl.backends.proximal.program import Smooth
from posdsl.backends.proximal.separation import Portion, joined, portions
from posdsl.compiler import lapack
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.graphs import deviations, to_correlation

_MOST_TRIES = 4


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    space = step.space
    assert isinstance(space, DirectedSpace)
    children = np.where(packing.pack(space.arcs | space.arcs.T), space.children(np.arange(space.size)), -1)
    rows = portions(step.terms, children)
    answers: list[Candidate | None] = [None] * len(rows)
    if start and isinstance(start.state, tuple) and len(start.state) == len(rows):
        answers = list(start.state)
    for attempt in range(_MOST_TRIES):  # each solver is dropped at once, since all together would fill the memory
        accuracy = tolerance / 30**attempt
        found = [
            next(solver.solve(_regression(step, space, row), row.classes, row.general, accuracy, earlier))
            for row, earlier in zip(rows, answers, strict=True)
        ]
        yield joined(step.terms, rows, found)
        if not all(map(solver.has_converged, found)):
            return
        answers = list(found)


def _regression(step: Step, space: DirectedSpace, row: Portion) -> Smooth:
    S, (children, parents) = step.matrices[0], space.ends(row.coordinates)
    scale, is_arc = deviations(S), space.arcs[children, parents]
    R = to_correlation(S[np.ix_(parents, parents)]) * ((children[:, None] == children) & is_arc & is_arc[:, None])
    squares = sparse.csr_array(np.sqrt(2) * _root(R) * scale[parents])
    sizes, zeros = scale[children] / scale[parents], np.zeros(len(parents))
    return Smooth(-2 * S[children, parents] * is_arc, 2 * scale[children] ** 2, lambda _: sizes, zeros, squares=squares)


def _root(R: Array) -> Array:
    """A matrix F with F'F = R."""
    factor, failed = lapack.dpotrf(R)
    if not failed:
        return factor
    values, vectors = np.linalg.eigh(R)
    return (vectors * np.sqrt(np.maximum(values, 0.0)))[:, values > 0].T
