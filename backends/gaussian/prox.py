"""The exact proximal map of bounds, slopes and fused pairs."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Classes


class Prox:
    """Maps t to the z that minimises sum metric (z - t)^2 / 2 plus the terms.

    Two fused classes pull at each other with their full weight. If that would swap their order they meet instead,
    and move as one (Ranciati and Roverato solve this by an inner iteration, which is not needed).
    """

    def __init__(self, classes: Classes, metric: Array) -> None:
        self.a, self.b = a, b = classes.fused
        self.box = classes.lower / metric, classes.upper / metric, classes.floor, classes.ceiling
        self.ours, self.theirs = [part[a] for part in self.box], [part[b] for part in self.box]
        self.reach = classes.fusion / metric[a], classes.fusion / metric[b]
        mass = metric[a] + metric[b]
        self.share = metric[a] / mass
        self.joint = (
            (classes.lower[a] + classes.lower[b]) / mass,
            (classes.upper[a] + classes.upper[b]) / mass,
            np.maximum(classes.floor[a], classes.floor[b]),
            np.minimum(classes.ceiling[a], classes.ceiling[b]),
        )

    def __call__(self, t: Array) -> Array:
        z = _shrink(t, *self.box)
        if len(self.a):
            ta, tb = t[self.a], t[self.b]
            sign = np.sign(z[self.a] - z[self.b])
            za, zb = _shrink(ta - sign * self.reach[0], *self.ours), _shrink(tb + sign * self.reach[1], *self.theirs)
            met, apart = _shrink(tb + self.share * (ta - tb), *self.joint), sign * (za - zb) > 0
            z[self.a], z[self.b] = np.where(apart, za, met), np.where(apart, zb, met)
        return z


def _shrink(t: Array, lower: Array, upper: Array, floor: Array, ceiling: Array) -> Array:
    return np.minimum(np.maximum(t - np.minimum(np.maximum(t, lower), upper), floor), ceiling)
