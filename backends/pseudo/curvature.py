"""The quadratic model of the loss, with the free thresholds at their best for any couplings.

That centres each regression. Otherwise a rare answer, or scores that are all positive, would tie every coupling to
the thresholds, and an iterative method would crawl.
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.forms.packing import Array

_RIDGE = 1e-13  # relative to a diagonal entry; less would be lost in rounding
_TINY = 1e-200


class NodeHessians:
    """The nodes' Hessians at one point, each less what its free thresholds take up: a Schur complement.

    Everything is by slot. `response` says how far the free thresholds fall for a unit move of each slot.
    """

    def __init__(self, loss: Loss, is_free: Array) -> None:
        self.loss, self.depth = loss, loss.space.depth
        free, rows = np.append(is_free, False)[loss.space.slots[:, : self.depth]], loss.threshold_rows
        both = free[:, :, None] & free[:, None, :]
        own = rows[:, :, : self.depth] * both
        each = np.arange(self.depth)
        own[:, each, each] += np.where(free, _RIDGE * own[:, each, each] + _TINY, 1.0)
        self.inverse = np.linalg.inv(own) * both
        self.response = self.inverse @ rows
        taken = np.einsum("vts,vts->vs", rows, self.response)
        self.diagonal = np.maximum(loss.diagonal - taken, _RIDGE * loss.diagonal + _TINY)

    def reduced(self, slopes: Array) -> Array:
        """The gradient once the free thresholds have moved."""
        return slopes - np.einsum("vt,vts->vs", slopes[:, : self.depth], self.response)

    def following(self, change: Array, slopes: Array) -> Array:
        """The move of the free thresholds, in their slots, for this change of the rest."""
        moves = np.zeros(change.shape)
        moves[:, : self.depth] -= np.einsum("vts,vs->vt", self.response, change)
        moves[:, : self.depth] -= np.einsum("vts,vs->vt", self.inverse, slopes[:, : self.depth])
        return moves

    def hessian(self, node: int, slots: Array) -> Array:
        H = self.loss.hessian(node, slots)
        H -= self.loss.threshold_rows[node][:, slots].T @ self.response[node][:, slots]
        return H

    def product(self, change: Array) -> Array:
        moved = change.copy()
        moved[:, : self.depth] -= np.einsum("vts,vs->vt", self.response, change)
        return self.loss.product(moved)
