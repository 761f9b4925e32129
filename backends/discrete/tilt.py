"""Either step of a discrete model as a tilt of a distribution, which is how the fast backends see it:

    minimise  A(origin + B'b) - sum_i min(lo_i b_i, hi_i b_i).

At the optimum B mu lies between lo and hi. In step 1 the origin is zero, and the limits are the sample's moments
less the slopes. In step 2 it is the estimate of step 1, the limits are the constraints, and b their multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step, far_slopes
from posdsl.compiler.forms.spaces import CANONICAL


@dataclass(frozen=True, eq=False)
class Tilt:
    origin: Array
    B: sparse.csr_array
    lo: Array
    hi: Array

    def theta(self, b: Array) -> Array:
        return self.origin + self.B.T @ b

    def gain(self, b: Array) -> float:
        moved = b != 0
        return float(np.where(b > 0, self.lo, self.hi)[moved] @ b[moved])


def moment_box(step: Step) -> tuple[Array, Array, Array]:
    """The origin and the limits where every coordinate stands alone."""
    if step.side == CANONICAL:
        below, above = step.terms.slopes()
        return np.zeros(step.space.size), step.statistic - above, step.statistic - below
    return step.anchor, np.array(step.terms.floor), np.array(step.terms.ceiling)


def as_tilt(step: Step) -> Tilt:
    """In step 2 the rows of the general constraints come last."""
    size, classes, general = step.space.size, step.terms.merged, step.terms.general
    if step.side == CANONICAL:
        below, above = far_slopes(*classes.box)
        free, total = np.flatnonzero(classes.floor < classes.ceiling), classes.total(step.statistic)
        members = sparse.csr_array((np.ones(size), (classes.labels, np.arange(size))))
        return Tilt(np.zeros(size), members[free], (total - above)[free], (total - below)[free])
    unit, leaders = sparse.eye_array(size, format="csr"), classes.first[classes.labels]
    bounded = np.flatnonzero(np.isfinite(classes.floor) | np.isfinite(classes.ceiling))
    tied = np.flatnonzero(leaders != np.arange(size))
    parts = [
        (unit[classes.first[bounded]], classes.floor[bounded], classes.ceiling[bounded]),
        (unit[tied] - unit[leaders[tied]], np.zeros(len(tied)), np.zeros(len(tied))),
    ]
    if general:
        parts.append((general.A, np.where(general.equal, -general.b, -np.inf), -general.b))
    rows, lo, hi = zip(*parts, strict=True)
    return Tilt(step.anchor, sparse.vstack(rows).tocsr(), np.concatenate(lo), np.concatenate(hi))
