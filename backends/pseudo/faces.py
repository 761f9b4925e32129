"""Minimise  g'(z - z0) + (z - z0)'H(z - z0) / 2  under bounds, slopes and fused pairs.

A proximal gradient step chooses a face, on which the terms are linear. Conjugate gradients then move within it, and
stop at its edges.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from posdsl.backends.gaussian.prox import Prox
from posdsl.backends.proximal.linear import conjugate_gradients
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Classes

_MOST_ROUNDS = 30
_MOST_CONJUGATE = 300
_MOST_SHRINKS = 3  # of a face in one round. More is wasted if the next proximal step opens it again
_ON_FACE = 0.1  # the most of its residual that a solve on a face leaves, while the face may still change
_BACKTRACK = 0.3

Product = Callable[[Array], Array]


def minimise(product: Product, diagonal: Array, classes: Classes, z: Array, gradient: Array, share: float) -> Array:
    """A point whose residual, in the metric of the diagonal, is this share of that at z."""
    prox, goal, stiffness = Prox(classes, diagonal), 0.0, 2.0
    for _ in range(_MOST_ROUNDS):
        residual = np.sqrt(diagonal @ (prox(z - gradient / diagonal) - z) ** 2)
        if not residual > (goal := goal or share * residual):
            break
        while True:
            there = Prox(classes, stiffness * diagonal)(z - gradient / (stiffness * diagonal))
            bent = product(move := there - z)
            if not (needed := move @ bent / max(diagonal @ move**2, 1e-300)) > 1.5 * stiffness:
                break
            stiffness = needed
        z, gradient = there, gradient + bent
        for _ in range(_MOST_SHRINKS):
            z, gradient, is_inside = _Face(classes, z).descend(product, diagonal, gradient, goal)
            if is_inside:
                break
    return z


class _Face:
    """The points near z with its zeros, bounds and fusions. `labels` merge the fused classes that are equal."""

    def __init__(self, classes: Classes, z: Array) -> None:
        self.z, is_kinked = z, classes.lower < classes.upper
        self.low = np.where(is_kinked & (z >= 0), np.maximum(classes.floor, 0.0), classes.floor)
        self.high = np.where(is_kinked & (z <= 0), np.minimum(classes.ceiling, 0.0), classes.ceiling)
        self.slope, self.labels = np.where(z > 0, classes.upper, classes.lower), np.arange(len(z))
        self.pairs, self.order = classes.fused, np.empty(0)
        if len(classes.fusion):
            order = np.sign(z[classes.fused[0]] - z[classes.fused[1]])
            self.slope[classes.fused] += np.array([order, -order]) * classes.fusion
            tied, self.pairs, self.order = classes.fused[:, order == 0], classes.fused[:, order != 0], order[order != 0]
            self.low[tied], self.high[tied] = self.low[tied].max(axis=0), self.high[tied].min(axis=0)
            self.labels[tied[1]] = tied[0]
        self.is_free = (self.low < z) & (z < self.high)
        self.low, self.high = np.where(self.is_free, self.low, z), np.where(self.is_free, self.high, z)

    def merged(self, values: Array) -> Array:
        return np.bincount(self.labels, values, len(values)) * self.is_free

    def project(self, z: Array) -> Array:
        """Fused classes that would pass each other meet."""
        z = np.minimum(np.maximum(z, self.low), self.high)
        if len(self.order):
            met = self.pairs[:, self.order * (z[self.pairs[0]] - z[self.pairs[1]]) < 0]
            z[met] = np.clip(z[met].mean(axis=0), self.low[met].max(axis=0), self.high[met].min(axis=0))
        return z

    def room(self, direction: Array) -> float:
        """How far the direction stays on the face."""
        closing = -self.order * (direction[self.pairs[0]] - direction[self.pairs[1]])
        gaps = np.abs(self.z[self.pairs[0]] - self.z[self.pairs[1]])
        moves = direction != 0
        edges = np.where(direction > 0, self.high, self.low)[moves] - self.z[moves]
        return float(np.append(edges / direction[moves], gaps[closing > 0] / closing[closing > 0]).min(initial=np.inf))

    def descend(self, product: Product, diagonal: Array, gradient: Array, goal: float) -> tuple[Array, Array, bool]:
        """A better point with its gradient, and whether it is inside the face."""
        slope, scale = gradient + self.slope, np.maximum(self.merged(diagonal), diagonal)
        pull = -self.merged(slope)
        if not (residual := np.sqrt(pull @ (pull / scale))) > goal / 2:
            return self.z, gradient, True
        direction = conjugate_gradients(
            lambda v: self.merged(product(v[self.labels])),
            lambda r: r / scale,
            pull,
            max(float(goal / 2 / residual), _ON_FACE),
            _MOST_CONJUGATE,
        )[0][self.labels]
        room, length = self.room(direction) * (1 + 1e-12), 1.0
        while True:
            there = self.project(self.z + length * direction)
            bent = product(move := there - self.z)
            if not length > room or (slope + bent / 2) @ move < 0:
                return there, gradient + bent, room >= 1
            length = max(_BACKTRACK * length, room)
