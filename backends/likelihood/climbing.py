"""Step 3 for any family: a descent in which every point meets the constraints of both sides.

Each step minimises a quadratic model of the Lagrangian, with the mean taken to be linear in theta. The true mean then
misses the model's by the square of the step. It is brought back by a move in the constrained coordinates of theta
alone, which by mixed convexity keeps the constraints of step 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from posdsl.compiler.families.information import Information, OutsideDomain
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.likelihood.problem import RUNAWAY, JointCandidate, JointStep, tie_rows, unit_rows

_MOST_STEPS = 200
_SHORT = 1e-3  # a step of this length in the Fisher metric is taken in full: rounding may hide what it gains
_KICK = 1e-2  # the length of a random push away from a saddle
_PROGRESS = 0.95  # steps that shrink by this factor are still converging
_PATIENCE = 4  # answers that are offered from one place, before it is taken for a saddle


@dataclass(frozen=True)
class Proposal:
    """The minimum of a model: a candidate with its multipliers, the model's mean there, and the length of the step."""

    candidate: JointCandidate
    mean: Array
    length: float


# Of the point, its information, the last proposal, and a push that is added to the whitened gradient.
Proposer = Callable[[JointCandidate, Information, Proposal | None, Array | float], Proposal | None]


def climb(step: JointStep, tolerance: float, start: JointCandidate, propose: Proposer) -> Iterator[JointCandidate]:
    point, last, offered = start, None, 0
    at, generator = step.at(start.x, start.unknowns), np.random.default_rng(0)
    push: Array | float = 0.0
    for iteration in range(1, _MOST_STEPS + 1):
        before = last.length if last else np.inf
        last = propose(point, at, last, push)
        if not last or not (reached := _search(step, point, at, last, is_forced=np.ndim(push) > 0)):
            break
        point, at, push = replace(reached[0], iterations=iteration), reached[1], 0.0
        if (at.sizes * at.mean_sizes).max() > RUNAWAY:
            break
        if last.length < 100 * tolerance:
            yield point
            if tolerance / 1e3 < last.length < _PROGRESS * before:
                continue
            if (offered := offered + 1) == 2 * _PATIENCE:
                return
            if offered == _PATIENCE:
                push = _KICK * generator.standard_normal(len(step.moving)) / np.sqrt(len(step.moving))
    yield point


def _search(
    step: JointStep, point: JointCandidate, at: Information, proposal: Proposal, is_forced: bool
) -> tuple[JointCandidate, Information] | None:
    value, goal = at.loss + step.terms.penalty(point.x, point.unknowns), proposal.candidate
    before = point.unknowns if len(point.unknowns) else np.zeros(len(goal.unknowns))
    for share in 0.5 ** np.arange(30):
        x, unknowns = point.x + share * (goal.x - point.x), before + share * (goal.unknowns - before)
        try:
            x, reached = _restore(step, x, unknowns, at.mean + share * (proposal.mean - at.mean))
        except (OutsideDomain, np.linalg.LinAlgError):
            continue
        is_short = proposal.length < _SHORT or is_forced
        if is_short or reached.loss + step.terms.penalty(x, unknowns) < value:
            return replace(goal, x=x, unknowns=unknowns), reached
    return None


def _restore(step: JointStep, x: Array, unknowns: Array, mean: Array) -> tuple[Array, Information]:
    """Move x until the constraints of step 2 read what they read in `mean`. A bound with room is left alone."""
    terms, size, at = step.mean, step.space.size, step.at(x, unknowns)
    rows = [tie_rows(terms), *(matrix[:, :size] for matrix in (terms.general.matrices if terms.general else ()))]
    held = np.zeros(size, dtype=bool)
    room = np.minimum(mean - terms.floor, terms.ceiling - mean)
    while True:
        held |= room <= 2 * np.abs(at.mean - mean) + 1e-9 * at.mean_sizes
        x, at = _match(step, x, unknowns, at, sparse.vstack([*rows, unit_rows(terms, held)], format="csr"), mean)
        if (held | ((terms.floor <= at.mean) & (at.mean <= terms.ceiling))).all():
            return x, at


def _match(
    step: JointStep, x: Array, unknowns: Array, at: Information, rows: sparse.csr_array, mean: Array
) -> tuple[Array, Information]:
    """Newton's method for rows (mean(x + rows'b / orientation) - mean) = 0. It gives up where it does not contract."""
    read = np.unique(rows.indices)
    if not len(read):
        return x, at
    sizes = at.mean_sizes[read]
    scaled = rows[:, read] @ sparse.diags_array(sizes)
    scaled = sparse.diags_array(1 / np.maximum(abs(scaled).max(axis=1).toarray().ravel(), 1e-300)) @ scaled
    values, vectors = np.linalg.eigh((scaled.T @ scaled).toarray())
    basis = vectors[:, values > 1e-12 * values[-1]] / sizes[:, None]
    moves, before = basis / at.orientation[read, None], np.inf
    while (error := float(np.linalg.norm(missed := (mean - at.mean)[read] @ basis))) > 1e-14:
        if error > 0.7 * before:
            if error < 1e-10:
                break
            raise OutsideDomain("the mean is out of reach")
        x, before = x.copy(), error
        x[read] += moves @ np.linalg.solve(moves.T @ at.matrix(read) @ moves, missed)
        at = step.at(x, unknowns)
    return x, at
