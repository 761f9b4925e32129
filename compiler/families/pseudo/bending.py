"""Move a pseudo-likelihood's gradient exactly as wanted, by changing each node's slots: solve H u = move.

A node whose Hessian is well conditioned can move each of its slots as it likes. The other nodes, such as those that
read two copies of an item, go first. Together they see to the classes that no well conditioned node reads.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from posdsl.compiler.certificate.rounding import EPSILON
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Classes

_WELL_POSED = 1e-7  # the least pivot, over its diagonal entry, at which a node is bent by itself
_SINGULAR = 1e-13  # the same, below which a pivot is rounding


class Unproved(Exception):
    """No dual point was found. The argument says why."""


def bend(loss: Loss, classes: Classes, held: Array, wanted: Array, most_joint: int) -> Array:
    """A u that moves the gradient of each held class as wanted. At most so many classes are solved for jointly."""
    space = loss.space
    labels = np.append(np.where(held, np.arange(len(held)), -1)[classes.labels], -1)[space.slots]
    change, is_alone = np.zeros(labels.shape), np.ones(len(labels), dtype=bool)
    wanted, curvatures = np.append(wanted, 0.0), np.where(labels >= 0, loss.diagonal, 0.0)

    def bend_alone(nodes: Array, wanted: Array) -> None:
        """Each slot takes a share of its class's move, in proportion to its curvature."""
        totals = np.bincount(labels[nodes].ravel() % len(wanted), curvatures[nodes].ravel(), len(wanted))
        moves = np.divide(wanted, totals, out=np.zeros(len(wanted)), where=totals > 0)[labels] * curvatures
        for node in nodes.tolist():
            if len(slots := np.flatnonzero(labels[node] >= 0)):
                factor = _Factor.of(loss.hessian(node, slots), _WELL_POSED)
                is_alone[node] = factor.rank == len(slots)
                change[node, slots] = factor.solve(moves[node, slots]) if is_alone[node] else 0.0

    bend_alone(np.arange(len(labels)), wanted)
    if not is_alone.all():
        change = _bend_jointly(loss, np.where(np.isin(labels, labels[is_alone]), -1, labels), wanted, most_joint)
        moved = classes.total(space.collect(loss.product(change)))
        bend_alone(np.flatnonzero(is_alone), wanted - np.append(moved, 0.0))
    return change


def _bend_jointly(loss: Loss, labels: Array, wanted: Array, most: int) -> Array:
    """One Newton step in the classes that have these slots. A singular Hessian must owe that to the rows alone."""
    members = np.unique(labels[labels >= 0])
    if not len(members):
        return np.zeros(labels.shape)
    if len(members) > most:
        raise Unproved(f"the regressions are nearly singular in {len(members):,} parameters, too many to check")
    places, least = np.searchsorted(members, labels), max(_SINGULAR, 4 * EPSILON * len(members))

    def factored(loss: Loss) -> _Factor:
        H = np.zeros((len(members), len(members)))
        for node in np.flatnonzero((labels >= 0).any(axis=1)).tolist():
            slots = np.flatnonzero(labels[node] >= 0)
            np.add.at(H, np.ix_(places[node, slots], places[node, slots]), loss.hessian(node, slots))
        return _Factor.of(H, least)

    if (factor := factored(loss)).rank < len(members):
        even = tuple(replace(part, weights=np.ones(len(part.weights))) for part in loss.parts)
        if factor.rank < factored(Loss(loss.space, even, np.zeros(len(loss.x)))).rank:
            raise Unproved("some fitted probabilities cannot be told from 0 and 1")
    return np.where(labels >= 0, factor.solve(wanted[members])[places], 0.0)


@dataclass(frozen=True, eq=False)
class _Factor:
    """The Cholesky factor of a matrix with its diagonal scaled to one, on the columns whose pivots are large enough."""

    upper: Array
    kept: Array
    scale: Array

    @staticmethod
    def of(H: Array, least: float) -> _Factor:
        scale = np.divide(1, np.sqrt(H.diagonal()), out=np.zeros(len(H)), where=H.diagonal() > 0)
        H *= scale
        H *= scale[:, None]
        upper, order, rank, _ = lapack.dpstrf(H.T, tol=least, overwrite_a=True)
        return _Factor(upper[:rank, :rank], order[:rank] - 1, scale)

    @property
    def rank(self) -> int:
        return len(self.kept)

    def solve(self, b: Array) -> Array:
        x = np.zeros(len(b))
        if self.rank:
            x[self.kept] = lapack.dpotrs(self.upper, (b * self.scale)[self.kept])[0]
        return x * self.scale
