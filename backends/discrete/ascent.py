"""Dual coordinate ascent for a table that is MTP2 on every pair (Lauritzen, Uhler and Zwiernik 2021, Section 4.2):

    maximise  the entropy of q = p_hat + D'w  subject to  w >= 0,

where D holds the diamonds of the lattice of cells, and some larger ones by which mass first reaches the empty cells.
The best move in one weight shifts mass within its 2 x 2 table until that is independent, and is a ratio of four
numbers. Sweeps run forwards and back over the diamonds that carry a weight or nearly bind, with Nesterov's momentum.
Nothing is factorised, so the memory is that of the constraints.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posdsl.compiler.compiled import large_kernel
from posdsl.compiler.families.discrete.contrasts import to_moments
from posdsl.compiler.families.table.imsets import elementary, imset_matrix
from posdsl.compiler.families.table.lattice import Lattice
from posdsl.compiler.families.table.space import tabular
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step

_SWEEPS = 30  # between two looks at all the diamonds, each of which costs about three sweeps
_LONGEST_RUN = 0.3  # of all the sweeps so far, with rising momentum; a longer run overshoots, and a shorter one crawls
_NEAR = 1e-6, 0.02  # the range of the log odds ratio up to which a diamond without a weight joins the sweeps
_SEED = 1e-30  # the mass with which an empty cell starts; it is lost to rounding once the weights have filled the cell
_MOST_TAKEN = 0.9  # of a cell in one move, so that rounding never empties it
_PATIENCE = 1_000  # looks without halving the error, after which the method gives up


@large_kernel
def _shift(corners: Array, q: Array, mass: float) -> None:
    q[corners[0]] += mass
    q[corners[1]] -= mass
    q[corners[2]] -= mass
    q[corners[3]] += mass


@large_kernel
def _sweeps(diamonds: Array, w: Array, moves: Array, q: Array, run: int, count: int) -> int:
    """`moves` has the last change in w, and `run` the sweeps since the momentum was last dropped, which is returned."""
    before = np.empty_like(q)
    for _ in range(count):
        momentum, run = run / (run + 3), run + 1
        before[:] = q
        for r in range(len(w)):
            mass = max(momentum * moves[r], -w[r])
            moves[r] = w[r]
            w[r] += mass
            _shift(diamonds[r], q, mass)
        if (q < 0.2 * before).any():
            q[:], w[:], run = before, moves, 0
        for r in range(-len(w), len(w)):
            k = r + len(w) if r < 0 else len(w) - 1 - r
            low, left, right, high = q[diamonds[k, 0]], q[diamonds[k, 1]], q[diamonds[k, 2]], q[diamonds[k, 3]]
            mass = (left * right - low * high) / (low + left + right + high)
            mass = max(min(mass, _MOST_TAKEN * min(left, right)), -min(w[k], _MOST_TAKEN * min(low, high)))
            w[k] += mass
            _shift(diamonds[k], q, mass)
        for r in range(len(w)):
            moves[r] = w[r] - moves[r]
    return run


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    space = tabular(step.space)
    lattice = Lattice(elementary(space, step.terms), step.support)
    observed = step.sample.table[lattice.order]
    diamonds = np.vstack([lattice.generating(np.flatnonzero(observed)), lattice.diamonds])
    D, diamonds = imset_matrix(diamonds, 1.0, space.cells), diamonds.astype(np.uint32)
    q, w, moves = observed + _SEED * lattice.inside, np.zeros(len(diamonds)), np.zeros(len(diamonds))
    accuracy, mark, marked, run, look = tolerance / 10, np.inf, 0, 0, 0
    while True:
        energy = np.log(np.where(lattice.inside, q, 1.0))
        values = D @ energy
        worst = -values.min(initial=0.0)
        error = max(worst, w @ np.abs(values))
        if error < mark / 2:
            mark, marked = error, look
        if (is_stalled := look > marked + _PATIENCE or not np.isfinite(worst)) or error <= accuracy:
            theta = to_moments(lattice.extended(energy), space.shape) / space.cells
            theta[0] = 0.0
            yield Candidate(theta, look * _SWEEPS, imsets=lattice.elementary_weights(diamonds, w))
            if is_stalled or (accuracy := min(accuracy, error) / 10) < 1e-15:
                return
        chosen = np.flatnonzero((w > 0) | (moves != 0) | (values < np.clip(3 * worst, *_NEAR)))
        own, own_moves = w[chosen], moves[chosen]
        run = run if run < _LONGEST_RUN * _SWEEPS * look else 0
        run = _sweeps(diamonds[chosen], own, own_moves, q, run, _SWEEPS)
        w[chosen], moves[chosen], look = own, own_moves, look + 1
