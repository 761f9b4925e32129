"""Proximal Newton steps on a tilt, with every cell enumerated.

One transform gives all the energies, and one more gives all the moments, the Hessian's among them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posdsl.backends.active_set import quadratic_program
from posdsl.backends.discrete.tilt import as_tilt
from posdsl.compiler.families.discrete.contrasts import distribution, products, to_moments
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL


def tabulate(step: Step, theta: Array) -> tuple[Array, float]:
    """The probability of every cell, and the logarithm of the normalising constant."""
    space = step.space
    assert isinstance(space, DiscreteSpace)
    terms = np.zeros(space.cells)
    terms[space.terms] = theta
    return distribution(terms, space.shape, step.support)


def mean_and_covariance(space: DiscreteSpace, p: Array, coordinates: Array) -> tuple[Array, Array]:
    moments, terms = to_moments(p, space.shape), space.terms[coordinates]
    second = moments[terms[:, None] ^ terms] if max(space.shape) == 2 else products(p, terms, space.shape)
    return moments[terms], second - np.outer(moments[terms], moments[terms])


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    space, tilt = step.space, as_tilt(step)
    assert isinstance(space, DiscreteSpace)
    used = np.unique(tilt.B.indices)
    B, b = tilt.B[:, used], np.zeros(len(tilt.lo))
    if start is not None and step.side == CANONICAL:
        b = tilt.B @ start.x / tilt.B.sum(axis=1)
        b[np.where(b > 0, tilt.lo == -np.inf, tilt.hi == np.inf)] = 0.0
    p, value = tabulate(step, tilt.theta(b))
    value -= tilt.gain(b)
    move, best, idle = np.zeros(len(b)), np.inf, 0

    def answer(iterations: int) -> Candidate:
        rows = step.terms.general and Multipliers(-b[len(b) - len(step.terms.general.b) :])
        return Candidate(tilt.theta(b), iterations, rows or None, drift=tilt.B.T @ move)

    for iteration in range(200):
        mean, covariance = mean_and_covariance(space, p, used)
        mean = B @ mean
        residual = np.abs(np.clip(b, mean - tilt.hi, mean - tilt.lo)).max(initial=0.0)
        if residual <= tolerance * 1e-3:
            yield answer(iteration)
        best, idle = min(best, residual), idle + 1 if residual > best / 2 and residual < tolerance else 0
        if idle > 2 or not len(b) or np.abs(b).max() > 1e4 or residual < 1e-15:
            break
        H = B @ (B @ covariance).T
        H.flat[:: len(b) + 1] += 1e-14 + 1e-4 * min(residual, 0.1) ** 2  # some directions may not change p at all
        if (target := quadratic_program(H, H @ b - mean + tilt.lo, H @ b - mean + tilt.hi, b)) is None:
            break
        slope = mean @ (target - b) - tilt.gain(target) + tilt.gain(b)
        for length in 0.5 ** np.arange(30) * min(1.0, 5 / (np.abs(target - b).max() or 1.0)):
            trial = target if length == 1 else b + length * (target - b)
            p, reached = tabulate(step, tilt.theta(trial))
            reached -= tilt.gain(trial)
            if reached <= value + 0.1 * length * slope + 1e-14 * (1 + np.abs(trial).sum()):
                break
        else:
            break
        b, value, move = trial, reached, trial - b
    yield answer(iteration)
