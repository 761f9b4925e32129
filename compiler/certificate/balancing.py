"""Make the multipliers of the general terms exactly dual feasible.

They are, where no inequality has a negative one, each y is in the domain of the conjugate of t f, and no force is
left on an unknown. The first two are had by projection. The last is a linear system, whose least squares solution
spoils them a little. A short retreat towards zero mends that where it leaves room: inside the ball of a norm, or
inside a cone whose unknown is paid for. Otherwise the two repairs alternate, after a retreat if some need one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.compiler.certificate.rounding import ROUNDING, Extrapolation, least_change
from posdsl.compiler.forms.general import General, Multipliers, row_sizes
from posdsl.compiler.forms.packing import Array

_MOST_RETREATS = 6
_SHORT = 1e-7  # a longer retreat may widen the gap past any tolerance, so the alternation is tried too
_RUNGS = (0.0, 1e2, 1e4, 1e6)  # the retreats from which it starts, over the imbalance
_MOST_ROUNDS = 200  # of alternation, each of which projects every block
_PATIENCE = 15  # rounds without halving the imbalance, after which the alternation gives up
_IDLE = 1e-3  # how readily an inequality without a multiplier takes one, against one that has


@dataclass(frozen=True, eq=False)
class Balance:
    """Projected multipliers and their pull, after a retreat to this share. `left` is each force that should vanish."""

    multipliers: Multipliers
    pull: Array
    share: float = 1.0
    left: Array | float = 0.0

    @property
    def holds(self) -> bool:
        return bool(np.abs(self.left).max() <= ROUNDING)

    @property
    def imbalance(self) -> float:
        return float(np.linalg.norm(self.left))


def projected(general: General, multipliers: Multipliers, natural: Array) -> Balance:
    """From the outermost atoms inwards, since those set the weights t of the rest.

    An element that reads an inner atom first loses any multiplier that would make that atom's weight negative.
    The outer atom is monotone there, so its projection keeps the sign.
    """
    rows = np.where(general.equal, multipliers.rows, np.maximum(multipliers.rows, 0.0))
    pull, blocks, first = general.cost + general.A.T @ rows, [], general.in_unknowns.stop
    for block, Y in zip(general.blocks[::-1], multipliers.blocks[::-1], strict=True):
        if block.matrix.indices.max(initial=-1) >= first:
            Y = np.where(block.matrix[:, first:].sum(axis=1).reshape(Y.shape) * Y < 0, 0.0, Y)
        pull[block.outputs] = np.maximum(pull[block.outputs], 0.0)
        units = block.units(natural)
        blocks.append(block.atom.dual_point(Y * units, (pull * natural)[block.outputs]) / units)
        pull += block.matrix.T @ blocks[-1].ravel()
    return Balance(Multipliers(rows, tuple(blocks[::-1])), pull)


class Equations:
    """The forces on some columns of v must vanish. `forces(pull, share)` gives them, and may read more than the pull.

    `natural` has the size of each entry of v, `unit` that of the objective, and `sizes` that of each force.
    """

    def __init__(
        self,
        general: General,
        start: Balance,
        columns: slice,
        forces: Callable[[Array, float], Array],
        natural: Array,
        unit: float,
        sizes: Array,
    ) -> None:
        self.general, self.start, self.forces, self.natural = general, start, forces, natural
        matrix = sparse.csr_array(sparse.vstack(general.matrices, format="csr")[:, columns].T)
        pairs = zip(start.multipliers.blocks, (block.units(natural) for block in general.blocks), strict=True)
        blurred = tuple(np.linalg.norm(Y * units, axis=1, keepdims=True) / units for Y, units in pairs)  # by projection
        summands = abs(matrix) @ _flat(Multipliers(np.abs(start.multipliers.rows), blurred))
        self.sizes = sizes + summands + np.abs(general.cost[columns])
        steps = unit / row_sizes(general.A, natural)
        readiness = np.where(general.equal, 1.0, np.clip(start.multipliers.rows / steps, _IDLE, 1.0))
        self.steps = np.concatenate([steps * readiness, *(unit / b.units(natural).ravel() for b in general.blocks)])
        self.solve = least_change(sparse.diags_array(1 / self.sizes) @ matrix @ sparse.diags_array(self.steps))

    def _weighed(self, flat: Array, share: float) -> Balance:
        near = projected(self.general, self._shaped(flat), self.natural)
        return Balance(near.multipliers, near.pull, share, self.forces(near.pull, share) / self.sizes)

    def _solved(self, share: float) -> Array:
        """The start, after a retreat, and then with the equations met."""
        flat = share * _flat(self.start.multipliers)
        left = self.forces(self.general.pull(self._shaped(flat)), share) / self.sizes
        return flat - self.steps * self.solve(left)

    def balanced(self) -> Balance:
        """With as short a retreat as can be found, since the gap grows with it."""
        first = self._weighed(self._solved(1.0), 1.0)
        found = self._by_retreat(first)
        longest = 1 - found.share if found.holds else 1.0
        for retreat in first.imbalance * np.array(_RUNGS) if longest > _SHORT else ():
            if retreat < longest / 2 and (other := self.by_alternation(1 - retreat)).holds:
                return other
        return found

    def _by_retreat(self, first: Balance) -> Balance:
        """By the secant method."""
        found, retreat = first, 2 * first.imbalance
        for _ in range(_MOST_RETREATS):
            if found.holds or found.share == 0:
                break
            share = max(1 - retreat, 0.0)
            found = self._weighed(self._solved(share), share)
            if not (gain := 1 - found.imbalance / first.imbalance) > 0:
                break
            retreat *= 2 / gain
        return found

    def by_alternation(self, share: float = 1.0) -> Balance:
        flat, extrapolate = self._solved(share), Extrapolation()
        best, mark, marked = None, np.inf, 0
        for count in range(_MOST_ROUNDS):
            found = self._weighed(flat, share)
            best = found if best is None or found.holds or found.imbalance < best.imbalance else best
            if found.imbalance < mark / 2:
                mark, marked = found.imbalance, count
            if found.holds or count > marked + _PATIENCE or not np.isfinite(found.imbalance):
                break
            image = _flat(found.multipliers) / self.steps - self.solve(np.asarray(found.left))
            flat = self.steps * extrapolate(flat / self.steps, image)
        assert best is not None
        return best

    def _shaped(self, flat: Array) -> Multipliers:
        blocks = self.general.blocks
        rows, *parts = np.split(flat, np.cumsum([matrix.shape[0] for matrix in self.general.matrices])[:-1])
        return Multipliers(rows, tuple(Y.reshape(block.count, -1) for block, Y in zip(blocks, parts, strict=True)))


def _flat(multipliers: Multipliers) -> Array:
    return np.concatenate([multipliers.rows, *(Y.ravel() for Y in multipliers.blocks)])
