"""Fit the weights of a network until its resistances, which are Gamma, match the data or meet the constraints.

Both steps are one program for `newton`, over z within a box, with K linear in z.

Step 1, for zeros, signs, slopes, bounds and ties. z has the entry of K for each class of ties that can move:

    minimise  -log Det K - tr(Gamma_hat K) / 2 + the sum of max(lower z, upper z).

It starts from a tree, or from `sweeps` if many pairs may be edges.

Step 2, for linear constraints B Gamma + b <= 0 or == 0, such as `metric`. This is its dual, in the multipliers z:

    minimise  -log Det (K1 - B'z) - b'z.

So K changes only in entries that a binding constraint reads.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from posdsl.backends.laplacian import starts, sweeps
from posdsl.backends.laplacian.newton import EdgeProgram, minimise
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL

_FEW, _SPARSE = 1_000, 5  # free entries, in all and for each variable, up to which Newton's method needs no sweeps
_HEAVIER = (1, 10, 1e3, 1e6)  # multiples of a complete graph, one of which outweighs the entries that must be positive
_MARGIN = 0.01  # the accuracy of the sweeps over the tolerance, at which Newton's method seldom has a step to take


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    return _canonical(step, tolerance, start) if step.side == CANONICAL else _mean(step, tolerance)


def _selection(columns: Array, size: int) -> sparse.csr_array:
    """A row for each of these columns."""
    return sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), shape=(len(columns), size))


def _canonical(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    if (x := starts.decomposable(step)) is not None:
        yield Candidate(x)
    space, classes = step.space, step.terms.merged
    free = np.flatnonzero(classes.floor < classes.ceiling)
    moves = sparse.csr_array(_selection(classes.labels, len(classes.floor)).T)[free]
    base = np.where(classes.floor < classes.ceiling, 0.0, classes.floor)[classes.labels]
    box = (limit[free] for limit in classes.box)
    program = EdgeProgram(space, base, moves, -(moves @ (space.weights * step.statistic)), *box)

    def guesses() -> Iterator[Array | None]:
        yield x
        yield starts.unrestricted(step)
        if not step.terms.features and len(free) > max(_FEW, _SPARSE * space.d * len(space.shares)):
            yield sweeps.swept(step, tolerance * _MARGIN)
        if start is not None and len(start.x) == space.size:
            yield start.x
        yield starts.best_tree(step)
        member = starts.some_member(step)[0]
        yield from (factor * member for factor in _HEAVIER)

    for guess in (guess for guess in guesses() if guess is not None):
        z = np.clip(classes.mean(guess, space.weights)[free], program.floor, program.ceiling)
        if point := program.at(z):
            for found in minimise(program, point, tolerance):
                yield Candidate(found.point.x, found.iterations, drift=found.drift)
            return


def _mean(step: Step, tolerance: float) -> Iterator[Candidate]:
    space, terms, general = step.space, step.terms, step.terms.general
    classes, size = terms.merged, space.size
    rows = [(general.A, general.b, general.equal)] if general else []
    is_fixed = classes.floor >= classes.ceiling
    for sign, bound, others in ((1, classes.ceiling, True), (-1, classes.floor, ~is_fixed)):
        at = np.flatnonzero(np.isfinite(bound) & others)
        rows.append((sign * _selection(classes.first[at], size), -sign * bound[at], is_fixed[at]))
    tied = np.flatnonzero(classes.first[classes.labels] != np.arange(size))
    ties = _selection(tied, size) - _selection(classes.first[classes.labels[tied]], size)
    rows.append((ties, np.zeros(len(tied)), np.ones(len(tied), dtype=bool)))
    B = sparse.vstack([matrix for matrix, _, _ in rows], format="csr")
    b, equal = (np.concatenate([row[k] for row in rows]) for k in (1, 2))
    zeros, moves = np.zeros(len(b)), -B @ sparse.diags_array(1 / space.weights)
    program = EdgeProgram(space, step.anchor, moves, -b, zeros, zeros, np.where(equal, -np.inf, 0.0), zeros + np.inf)
    if point := program.at(zeros):
        for found in minimise(program, point, tolerance):
            multipliers = Multipliers(found.point.z[: len(general.b)]) if general else None
            yield Candidate(found.point.gamma, found.iterations, multipliers)
