"""Iterative proportional scaling of a table to its margins."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from posdsl.compiler.families.discrete.contrasts import distribution, to_moments
from posdsl.compiler.families.table.space import TableSpace
from posdsl.compiler.families.table.support import generators, margin
from posdsl.compiler.forms.plan import Candidate, Step


def tighten(sweep: Callable[[], float], tolerance: float) -> Iterator[int]:
    """Sweep, and yield the count at each finer accuracy, until the changes stop shrinking."""
    accuracy, mark, marked, count = tolerance / 10, np.inf, 0, 0
    while accuracy > 1e-16:
        change, count = sweep(), count + 1
        if change < mark / 2:
            mark, marked = change, count
        stalled = change == np.inf or count > marked + 500
        if change <= accuracy or stalled:
            yield count
            accuracy = 0.0 if stalled else accuracy / 10


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    space = step.space
    assert isinstance(space, TableSpace)
    sets = generators(space, step.terms) or []
    observed = [margin(step.sample.table.reshape(space.shape), members) for members in sets]
    potentials = [np.zeros(wanted.shape) for wanted in observed]
    p = distribution(np.zeros(space.size), space.shape, step.support)[0].reshape(space.shape)

    def sweep() -> float:
        largest = 0.0
        for members, wanted, potential in zip(sets, observed, potentials, strict=True):
            fitted = margin(p, members)
            ratio = np.divide(wanted, fitted, out=np.ones(fitted.shape), where=wanted > 0)
            np.multiply(p, ratio, out=p)
            potential += np.log(ratio)
            largest = max(largest, np.abs(wanted - fitted).sum())
        return largest

    for sweeps in tighten(sweep, tolerance):
        energy = sum(potentials, np.zeros(space.shape)).ravel()
        yield Candidate(np.where(step.terms.zeros, 0.0, to_moments(energy, space.shape) / space.cells), sweeps)
