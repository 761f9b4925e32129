"""The conditions for a pseudo-likelihood step, and the bound on its error.

With a plane below the terms (see `certificate.duality`), the gap is the plane's slack plus the weighted sum of
KL(q || p) over rows and items. Here p are the fitted conditionals, and q are any whose gradient is minus the plane's
slope. We take q = p (1 + b), where b is the change of energy under some change u of a node's slots, less its mean.
The gradient then moves by exactly H u, for the node's Hessian H, and KL(q || p) <= u'H u.

Every q must be positive by a clear margin. That proves that the optimum exists, which small residuals do not:
under separation they fall to zero while the estimate runs away.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from posdsl.compiler.certificate.duality import Minorant, minorant, minorant_with
from posdsl.compiler.certificate.findings import EXISTENCE, Findings, outside_domain
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.certificate.repair import feasible_point
from posdsl.compiler.certificate.rounding import EPSILON, ROUNDING
from posdsl.compiler.families.pseudo.bending import Unproved, bend
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.pseudo.sample import parts_of
from posdsl.compiler.families.pseudo.space import field_space
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms

_MOST_SWING = 0.5  # of b. Below 1, q is positive; under separation it comes to 1 or more
_MOST_BENDS = 4
_QUICK_JOINT, _MOST_JOINT = 1_000, 6_000  # parameters of ill conditioned nodes, which take a dense factorisation
_RETREATS = np.array([3.0, 30.0, 1e3])  # shares by which q shrinks, as multiples of the gradient's relative excess
_MOST_RETREAT = 0.9
_LEAST_MASS = 1e-11  # of any level in any row, for the rounding of a gradient to be small beside it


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
    except Unproved as failure:
        found.unproved(failure.args[0])
    return found


def _bound(found: Findings, step: Step, given: Loss, solution: Candidate) -> None:
    """The error is n times the gap, and may be the root of the tolerance. Rounding is reported, and forgiven."""
    terms, n = step.terms, step.sample.n
    if (point := feasible_point(terms, solution.x, solution.unknowns, np.ones(len(solution.x)))) is None:
        raise Unproved("no point near the estimate meets the constraints")
    loss = given.at(point.x)
    plane, divergence = _Dual(terms, loss, solution.multipliers).find()
    above = given.value - loss.value + terms.penalty(solution.x, solution.unknowns) - terms.penalty(*point)
    gap = plane.slack(*point) + abs(above) + divergence
    rounding = 16 * EPSILON * (given.value + float(np.abs(solution.x).sum()))
    counted = n * max(gap - rounding, 0.0)
    found.prove(gap + rounding, n * (gap + rounding), counted * counted, "n times the gap, squared")


class _Dual:
    """The search for a plane and a q that fit each other. Each way returns the plane, and a bound on KL(q || p)."""

    def __init__(self, terms: Terms, loss: Loss, offered: Multipliers | None) -> None:
        self.terms, self.classes, self.loss, self.offered = terms, terms.merged, loss, offered
        self.ones = np.ones(len(loss.x))

    def find(self) -> tuple[Minorant, float]:
        with suppress(Unproved):
            return self._by_bending(_QUICK_JOINT)
        with suppress(Unproved):
            return self._by_shrinking()
        return self._by_bending(_MOST_JOINT)

    def _open(self, plane: Minorant, gradient: Array) -> Array:
        """The classes in which the plane leaves more of the gradient than rounding does."""
        summands = 1 + np.abs(gradient) + np.abs(plane.support.slope) + np.abs(self.loss.x)
        return np.abs(self.classes.total(gradient + plane.slope)) > ROUNDING * self.classes.total(summands)

    def _plane(self, x: Array, gradient: Array) -> Minorant:
        if (plane := minorant(self.terms, x, gradient, self.ones, self.ones, self.offered)) is None:
            raise Unproved("the multipliers are not feasible")
        return plane

    def _bent(self, change: Array) -> tuple[Array, float]:
        """The gradient under q, and u'H u."""
        loss = self.loss
        if not (swings := loss.swings(change)).max() <= _MOST_SWING:
            raise Unproved(f"the regression of {loss.space.node(int(swings.argmax()))} has not settled")
        shift = loss.product(change)
        return loss.gradient + loss.space.collect(shift), max(float(np.vdot(change, shift)), 0.0)

    def _by_bending(self, most_joint: int) -> tuple[Minorant, float]:
        """A class at a kink allows a range of gradients. It is held to one only once it is found outside that range."""
        classes, loss, gradient = self.classes, self.loss, self.loss.gradient
        plane, z, change = self._plane(loss.x, gradient), loss.x[classes.first], np.zeros(loss.slopes.shape)
        held = (z != classes.floor) & (z != classes.ceiling) & ((z != 0) | (classes.lower == classes.upper))
        touch, is_open = loss.x - (gradient + plane.slope), self._open(plane, gradient)
        for _ in range(_MOST_BENDS):
            held |= is_open
            change += bend(loss, classes, held, -classes.total(gradient + plane.slope), most_joint)
            gradient, divergence = self._bent(change)
            plane = self._plane(touch, gradient)
            if not (is_open := self._open(plane, gradient)).any():
                return plane, divergence
        raise Unproved("the estimate gives no dual point")

    def _by_shrinking(self) -> tuple[Minorant, float]:
        """The usual dual point of a lasso, which needs no more rows than items.

        Only the gradient in the free thresholds is bent, to zero. Then q moves a share r of the way to the answers,
        which shrinks the gradient until the penalties can balance it. KL is convex, so that adds r times the loss.
        """
        classes, loss = self.classes, self.loss
        rarest = min(part.weights.min() for part in loss.parts) * np.exp(-loss.swings(loss.space.spread(loss.x)).max())
        if rarest < _LEAST_MASS:
            raise Unproved("rounding could hide separation")
        held = loss.space.free_thresholds(self.terms)[classes.first]
        gradient, divergence = self._bent(bend(loss, classes, held, -classes.total(loss.gradient), _QUICK_JOINT))
        excess = float(np.abs(gradient + self._plane(loss.x, gradient).slope).max() / np.abs(gradient).max())
        for share in excess * _RETREATS[excess * _RETREATS < _MOST_RETREAT]:
            shrunk = (1 - share) * gradient
            offered = self.offered and Multipliers(
                (1 - share) * self.offered.rows, tuple((1 - share) * Y for Y in self.offered.blocks)
            )
            plane = minorant_with(self.terms, loss.x, -shrunk, self.ones, self.ones, offered)
            if plane and not self._open(plane, shrunk).any():
                return plane, divergence + share * loss.value
        raise Unproved("the penalties cannot balance the gradient")
