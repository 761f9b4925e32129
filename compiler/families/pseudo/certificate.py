"""The conditions for a pseudo-likelihood step, and the bound on its error.

With a plane below the terms (see `certificate.duality`), the gap is the plane's slack plus the weighted sum of
KL(q || p) over rows and items. Here p are the fitted conditionals, and q are any whose gradient is minus the plane's
slope. We take q = p (1 + b), where b is the change of energy under some change u of a node's slots, less its mean.
The gradient then moves by exactly H u, for the node's Hessian H, and KL(q || p) <= u'H u.

Every q must be positive by a clear margin. That proves that the optimum exists, which small residuals do not:
under separation they fall to zero while the estimate runs away.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from posdsl.compiler.certificate.duality import Minorant, minorant
from posdsl.compiler.certificate.findings import EXISTENCE, Findings, outside_domain
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.certificate.repair import feasible_point
from posdsl.compiler.certificate.rounding import EPSILON, ROUNDING
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.pseudo.sample import parts_of
from posdsl.compiler.families.pseudo.space import field_space
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Classes, Step, Terms

_MOST_SWING = 0.5  # of b. Below 1, q is positive; under separation it comes to 1 or more
_MOST_BENDS = 4
_WELL_POSED = 1e-7  # the least pivot, over its diagonal entry, at which a node is bent by itself
_SINGULAR = 1e-13  # the same, below which a pivot is rounding
_MOST_JOINT = 6_000  # parameters of the other nodes, which take one dense factorisation


class _Unproved(Exception):
    """No dual point was found. The argument says why."""


def check(step: Step, solution: Candidate) -> Findings:
    given, ones = Loss(field_space(step.space), parts_of(step.sample), solution.x), np.ones(len(solution.x))
    if not np.isfinite(given.value):
        return outside_domain("an answer has no probability")
    found = first_order(step.terms, solution.x, given.gradient.copy(), ones, ones, solution)
    found.record(EXISTENCE, 0.0)
    found.log_partition = given.value
    objective = given.value + step.terms.penalty(solution.x, solution.unknowns)
    found.measured = partial(np.array, [step.sample.n * objective])
    if step.terms.penalised:
        found.error_of = "the penalised log pseudo-likelihood"
    try:
        _bound(found, step, given, solution)
    except _Unproved as failure:
        found.unproved(failure.args[0])
    return found


def _bound(found: Findings, step: Step, given: Loss, solution: Candidate) -> None:
    """The error is n times the gap, and may be the root of the tolerance. Rounding is reported, and forgiven."""
    terms, n = step.terms, step.sample.n
    if (point := feasible_point(terms, solution.x, solution.unknowns, np.ones(len(solution.x)))) is None:
        raise _Unproved("no point near the estimate meets the constraints")
    loss = given.at(point.x)
    plane, change, shift = _dual_point(terms, loss, solution)
    if not (swings := loss.swings(change)).max() <= _MOST_SWING:
        raise _Unproved(f"the regression of {loss.space.node(int(swings.argmax()))} has not settled")
    above = given.value - loss.value + terms.penalty(solution.x, solution.unknowns) - terms.penalty(*point)
    gap = plane.slack(*point) + abs(above) + max(float(np.vdot(change, shift)), 0.0)
    rounding = 16 * EPSILON * (given.value + float(np.abs(solution.x).sum()))
    counted = n * max(gap - rounding, 0.0)
    found.prove(gap + rounding, n * (gap + rounding), counted * counted, "n times the gap, squared")


def _dual_point(terms: Terms, loss: Loss, solution: Candidate) -> tuple[Minorant, Array, Array]:
    """A plane, with u and H u by slot.

    A class at a kink allows a range of gradients. So it is held to one only once it is found outside that range.
    """
    classes, gradient, ones = terms.merged, loss.gradient, np.ones(len(loss.x))

    def plane_at(x: Array, gradient: Array) -> tuple[Minorant, Array, Array]:
        """With what it leaves of the gradient, and the classes in which that is more than rounding."""
        if (plane := minorant(terms, x, gradient, ones, ones, solution.multipliers)) is None:
            raise _Unproved("the multipliers are not feasible")
        left, summands = gradient + plane.slope, np.abs(gradient) + np.abs(plane.support.slope) + np.abs(x)
        return plane, left, np.abs(classes.total(left)) > ROUNDING * classes.total(1 + summands)

    plane, left, is_open = plane_at(loss.x, gradient)
    z, touch = loss.x[classes.first], loss.x - left
    held = (z != classes.floor) & (z != classes.ceiling) & ((z != 0) | (classes.lower == classes.upper))
    change = np.zeros(loss.slopes.shape)
    for _ in range(_MOST_BENDS):
        held |= is_open
        change += _bend(loss, classes, held, -classes.total(left))
        shift = loss.product(change)
        plane, left, is_open = plane_at(touch, gradient + loss.space.collect(shift))
        if not is_open.any():
            return plane, change, shift
    raise _Unproved("the estimate gives no dual point")


def _bend(loss: Loss, classes: Classes, held: Array, wanted: Array) -> Array:
    """A u that moves the gradient of each held class as wanted.

    A node whose Hessian is well conditioned can move each of its slots as it likes. The other nodes go first, and
    together see to the classes that no such node reads.
    """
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
        change = _bend_jointly(loss, np.where(np.isin(labels, labels[is_alone]), -1, labels), wanted)
        moved = classes.total(space.collect(loss.product(change)))
        bend_alone(np.flatnonzero(is_alone), wanted - np.append(moved, 0.0))
    return change


def _bend_jointly(loss: Loss, labels: Array, wanted: Array) -> Array:
    """One Newton step in the classes that have these slots. A singular Hessian must owe that to the rows alone."""
    members = np.unique(labels[labels >= 0])
    if not len(members):
        return np.zeros(labels.shape)
    if len(members) > _MOST_JOINT:
        raise _Unproved(f"the regressions are nearly singular in {len(members):,} parameters, too many to check")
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
            raise _Unproved("some fitted probabilities cannot be told from 0 and 1")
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
