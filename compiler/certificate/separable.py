"""A plane below the separable terms: the bounds, the slopes, the ties and the fusions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posdsl.compiler.certificate.optimality import CHUNK, Box, fused_multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms


@dataclass(frozen=True, eq=False)
class Support:
    """`own` is a subgradient for each class at `touch`, and `fusions` one for each fused pair.

    `slope` is what they come to on the coordinates, where a tie may share out its class's total in any way.
    """

    terms: Terms
    slope: Array
    own: Array
    touch: Array
    fusions: Array

    def _above(self, at: Array, z: Array) -> Array:
        """The penalty less the linear part of the plane, for these classes at these values."""
        lower, upper, _, _ = self.terms.classes.box if self.terms.classes else self.terms.box
        return np.maximum((lower[at] - self.own[at]) * z, (upper[at] - self.own[at]) * z)

    def slack(self, x: Array) -> float:
        """How far the terms at x are above the plane. A broken bound or tie counts by its price."""
        classes = self.terms.classes
        z = x[classes.first] if classes else x
        off = np.flatnonzero(z != self.touch)
        slack = float(np.abs(self._above(off, z[off]) - self._above(off, self.touch[off])).sum())
        if classes:
            differences = z[classes.fused[0]] - z[classes.fused[1]]
            slack += float((classes.fusion * np.abs(differences) - self.fusions * differences).sum())
            slack += abs(float(self.slope @ (x - z[classes.labels])))
        return slack

    def offsets(self) -> Array:
        """How far each class's part of the plane is below zero at the origin."""
        return -self._above(np.arange(len(self.own)), self.touch)


def support(terms: Terms, x: Array, gradient: Array, sizes: Array, forces: Array) -> Support:
    """The subgradients at the proximal point of x - gradient, in the metric of forces over sizes."""
    if (classes := terms.classes) is None:
        own, touch = _subgradients(terms.box, x, gradient, sizes, forces)
        return Support(terms, own, own, touch, np.empty(0))
    z, size, force = classes.mean(x, forces), classes.mean(sizes, forces), classes.total(forces)
    total, fusions = classes.total(gradient), np.empty(0)
    if len(classes.fusion):
        fusions = fused_multipliers(classes, z - total * size / force, force / size)
        total[classes.fused] += np.array([fusions, -fusions])
    own, touch = _subgradients(classes.box, z, total, size, force)
    return Support(terms, forces * ((own + total) / force)[classes.labels] - gradient, own, touch, fusions)


def _subgradients(box: Box, x: Array, gradient: Array, sizes: Array, forces: Array) -> tuple[Array, Array]:
    own, touch = np.empty(len(x)), np.empty(len(x))
    for start in range(0, len(x), CHUNK):
        part = slice(start, start + CHUNK)
        lower, upper, floor, ceiling = (limit[part] for limit in box)
        stiffness = forces[part] / sizes[part]
        wanted = stiffness * x[part] - gradient[part]
        slope = np.minimum(np.maximum(wanted, lower), upper, out=own[part])
        free = (wanted - slope) / stiffness
        there = np.minimum(np.maximum(free, floor), ceiling, out=touch[part])
        if (stopped := there != free).any():  # a bound adds its own force, which rounding must not reverse
            pressed = stiffness * (x[part] - there) - gradient[part]
            np.copyto(slope, pressed, where=stopped & ((pressed > slope) == (free > there)))
    return own, touch
