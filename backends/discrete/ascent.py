"""Dual coordinate ascent for a table that is MTP2 on every pair (Lauritzen, Uhler and Zwiernik 2021, Section 4.2):

    minimise  sum_x exp(psi(x)) - p_hat'psi  subject to  D psi >= 0,

where D holds the diamonds of the lattice of cells. Each round minimises a quadratic model of that, with the curvature
exp(psi) + c. The dual is one weight for each diamond, and the best move in a weight shifts four cells (Hildreth's
method). Sweeps run forwards and back over the diamonds that carry a weight or nearly bind, with Nesterov's momentum.
Nothing is factorised, so the memory is that of the constraints.

Large weights have to pass through cells of probability 1e-11. Without the cushion c, a move could carry no more than
its smallest cell holds.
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

_CUSHION = 10.0  # in all, over the rarest observed cell. More speeds each round, and takes more rounds
_MOST_CUSHION = 1e-3  # of the whole probability, for small samples
_HELD_BACK = 10.0  # the gradient over the error of a round's own solve, above which the cushion shrinks
_SWEEPS = 50  # between two looks at all the diamonds, each of which costs several sweeps
_ROUGH_ROUNDS = 12  # of one look each, while the model is still poor
_ROUND = 0.03  # the length of a later round, as a share of all the sweeps so far
_LONGEST_RUN = 2  # rounds' worth of momentum that outlives a round; more overshoots, and less crawls
_NEAR = 1e-6, 0.02  # the range of the log odds ratio up to which a diamond without a weight joins the sweeps
_REACH = 3.0  # the most that log p changes in one round. The cushion grows where that holds a round back
_ROUNDING = 1e-13  # in a log odds ratio
_PATIENCE = 60  # rounds without halving the error, after which the method gives up


@large_kernel
def _sweeps(diamonds: Array, w: Array, w_before: Array, psi: Array, before: Array, give: Array, run: int) -> None:
    """`give` is one over each cell's curvature, and `run` the number of sweeps that the momentum has behind it."""
    count, steps = len(w), np.empty(len(w))
    for k in range(count):
        steps[k] = 1 / (give[diamonds[k, 0]] + give[diamonds[k, 1]] + give[diamonds[k, 2]] + give[diamonds[k, 3]])
    for sweep in range(run, run + _SWEEPS):
        momentum = sweep / (sweep + 3)
        for x in range(len(psi)):
            psi[x], before[x] = psi[x] + momentum * (psi[x] - before[x]), psi[x]
        for k in range(count):
            w[k], w_before[k] = w[k] + momentum * (w[k] - w_before[k]), w[k]
        for r in range(-count, count):
            k = r + count if r < 0 else count - 1 - r
            low, left, right, high = diamonds[k, 0], diamonds[k, 1], diamonds[k, 2], diamonds[k, 3]
            mass = max((psi[left] + psi[right] - psi[low] - psi[high]) * steps[k], -w[k])
            w[k] += mass
            psi[low] += mass * give[low]
            psi[left] -= mass * give[left]
            psi[right] -= mass * give[right]
            psi[high] += mass * give[high]


class _Ascent:
    """psi and the weights w, with the weights as they were a sweep ago. Cells outside the lattice never move."""

    def __init__(self, lattice: Lattice, observed: Array) -> None:
        self.inside, self.observed, self.diamonds = lattice.inside, observed, lattice.diamonds.astype(np.uint32)
        self.D = imset_matrix(lattice.diamonds, 1.0, len(observed))
        self.psi = np.full(len(observed), -np.log(len(lattice.cells)))
        self.w, self.w_before = np.zeros((2, len(self.diamonds)))
        self.usual_cushion = min(_CUSHION * observed[observed > 0].min(), _MOST_CUSHION) / len(lattice.cells)
        self.cushion = _MOST_CUSHION / len(lattice.cells)
        self.rounds = self.sweeps = self.run = 0

    def _shortfall(self) -> Array:
        """Minus the gradient of the Lagrangian."""
        return self.observed + self.D.T @ self.w - np.exp(self.psi) * self.inside

    def advance(self) -> float:
        """One round, and the error after it.

        At first a cell is at least as stiff as its observations make it, or it would leap far past them.
        """
        looks = 1 if self.rounds < _ROUGH_ROUNDS else max(2, int(_ROUND * self.sweeps / _SWEEPS))
        give = self.inside / (np.maximum(np.exp(self.psi), self.observed * 0.5**self.rounds) + self.cushion)
        psi = self.psi + give * self._shortfall()
        before = psi - give * (self.D.T @ (self.w - self.w_before))
        self.run = min(self.run, _LONGEST_RUN * looks * _SWEEPS)
        for _ in range(looks):
            values = self.D @ psi
            is_near = values < np.clip(-3 * values.min(initial=0.0), *_NEAR)
            chosen = np.flatnonzero((self.w > 0) | (self.w_before > 0) | is_near)
            w, w_before = self.w[chosen], self.w_before[chosen]
            _sweeps(self.diamonds[chosen], w, w_before, psi, before, give, self.run)
            self.w[chosen], self.w_before[chosen], self.run = w, w_before, self.run + _SWEEPS
        excess = max(np.abs(psi - self.psi).max() / _REACH, 1.0)
        self.psi += (psi - self.psi) / excess
        self.rounds, self.sweeps = self.rounds + 1, self.sweeps + looks * _SWEEPS
        values, unmet = self.D @ self.psi, np.abs(self._shortfall()).sum()
        unsolved = max(-values.min(initial=0.0) - _ROUNDING, self.w @ np.abs(values))
        is_held_back = self.rounds > _ROUGH_ROUNDS and unmet > _HELD_BACK * unsolved
        wanted = 0.0 if is_held_back else self.usual_cushion
        self.cushion *= excess if excess > 1 else np.clip(wanted / self.cushion, 0.5, 2.0)
        return float(max(unmet, unsolved))


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    space = tabular(step.space)
    lattice = Lattice(elementary(space, step.terms), step.support)
    ascent = _Ascent(lattice, step.sample.table[lattice.order])
    accuracy, mark, marked = tolerance / 10, np.inf, 0
    while accuracy > 0:
        if (error := ascent.advance()) < mark / 2:
            mark, marked = error, ascent.rounds
        is_stalled = ascent.rounds > marked + _PATIENCE or not np.isfinite(error)
        if is_stalled or error <= accuracy:
            theta = to_moments(lattice.extended(ascent.psi), space.shape) / space.cells
            theta[0] = 0.0
            yield Candidate(theta, ascent.sweeps, imsets=lattice.elementary_weights(ascent.w))
            accuracy = 0.0 if is_stalled else error / 10
