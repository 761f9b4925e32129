"""Make the multipliers of the general terms exactly dual feasible.

They are, where no inequality has a negative one, each y is in the domain of the conjugate of t f, and no force is
left on an unknown. The first two are had by projection. The last is a linear system, whose least squares solution
spoils them a little. So the two repairs alternate, after a step towards zero: that leaves room inside each norm's ball,
and inside a cone whose unknown is paid for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.compiler.certificate.rounding import ROUNDING, least_change
from posdsl.compiler.forms.general import General, Multipliers, row_sizes
from posdsl.compiler.forms.packing import Array

_RETREATS = (4.0, 100.0, 1e4)  # steps towards zero, as multiples of the imbalance; a longer one widens the gap
_MOST_ROUNDS = 60  # of plain alternation, each of which projects every block
_IDLE = 1e-6  # how readily an inequality without a multiplier takes one, against one that has

# The slope of the separable terms, given the pull of the general ones and the share of the gradient that is kept.
BoxSlope = Callable[[Array, float], Array]


@dataclass(frozen=True, eq=False)
class Balance:
    """Projected multipliers with their pull, and the force that is left on each unknown, also relative to its size."""

    multipliers: Multipliers
    pull: Array
    share: float
    unbalanced: Array
    imbalance: float


def projected(general: General, multipliers: Multipliers) -> tuple[Multipliers, Array] | None:
    """From the outermost atoms inwards, since those set the weights of the rest. None if a weight is negative."""
    rows = np.where(general.equal, multipliers.rows, np.maximum(multipliers.rows, 0.0))
    pull, blocks = general.cost + general.A.T @ rows, []
    for block, Y in zip(general.blocks[::-1], multipliers.blocks[::-1], strict=True):
        if (t := pull[block.outputs]).min() < 0:
            return None
        blocks.append(block.atom.dual_point(Y, t))
        pull += block.matrix.T @ blocks[-1].ravel()
    return Multipliers(rows, tuple(blocks[::-1])), pull


def balanced(general: General, offered: Multipliers, natural: Array, unit: float, box: BoxSlope) -> Balance | None:
    """`natural` has the size of each entry of v, and `unit` that of the objective."""
    if not len(general.unknowns):
        near = projected(general, offered)
        return near and Balance(*near, 1.0, np.empty(0), 0.0)
    scales = _Scales(general, offered, natural, unit, box)
    if (first := scales.weigh(offered, 1.0)) is None or first.imbalance <= ROUNDING:
        return first
    for retreat in _RETREATS:
        found = scales.settle(first, max(1 - retreat * first.imbalance, 0.0), rounds=2)
        if found is not None:
            return found
    return scales.settle(first, 1.0, _MOST_ROUNDS) or scales.settle(first, 0.0, _MOST_ROUNDS)


class _Scales:
    """The forces on the unknowns, as a linear function of all the multipliers in one vector."""

    def __init__(self, general: General, offered: Multipliers, natural: Array, unit: float, box: BoxSlope) -> None:
        self.general, self.box = general, box
        whole = sparse.vstack(general.matrices, format="csc")
        self.forces = sparse.csr_array(whole[:, general.in_unknowns].T)
        self.cost = general.cost[general.in_unknowns]
        summands = abs(self.forces) @ np.abs(_flat(offered)) + np.abs(self.cost)
        self.size = unit / natural[general.in_unknowns] + summands
        steps = unit / row_sizes(general.A, natural)
        readiness = np.where(general.equal, 1.0, np.clip(offered.rows / steps, _IDLE, 1.0))
        self.steps = np.concatenate([steps * readiness, *(unit / b.units(natural).ravel() for b in general.blocks)])
        self.solve = least_change(sparse.diags_array(1 / self.size) @ self.forces @ sparse.diags_array(self.steps))

    def _left(self, pull: Array, share: float) -> Array:
        """A hidden part must take the opposite of the slope in x."""
        general = self.general
        left = pull[general.in_unknowns].copy()
        if general.hidden is not None:
            left[general.hidden] += pull[: general.size] + self.box(pull, share)
        return left

    def weigh(self, multipliers: Multipliers, share: float) -> Balance | None:
        if (near := projected(self.general, multipliers)) is None:
            return None
        left = self._left(near[1], share)
        return Balance(*near, share, left, float(np.abs(left / self.size).max()))

    def settle(self, start: Balance, share: float, rounds: int) -> Balance | None:
        flat = share * _flat(start.multipliers)
        left = self._left(self.general.pull(self._shaped(flat)), share)
        for _ in range(rounds):
            found = self.weigh(self._shaped(flat - self.steps * self.solve(left / self.size)), share)
            if found is None or found.imbalance <= ROUNDING:
                return found
            flat, left = _flat(found.multipliers), found.unbalanced
        return None

    def _shaped(self, flat: Array) -> Multipliers:
        blocks = self.general.blocks
        rows, *parts = np.split(flat, np.cumsum([matrix.shape[0] for matrix in self.general.matrices])[:-1])
        return Multipliers(rows, tuple(Y.reshape(block.count, -1) for block, Y in zip(blocks, parts, strict=True)))


def _flat(multipliers: Multipliers) -> Array:
    return np.concatenate([multipliers.rows, *(Y.ravel() for Y in multipliers.blocks)])
