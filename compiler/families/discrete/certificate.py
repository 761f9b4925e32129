"""The conditions for a step of an Ising model or of a table, and the bound on its error.

Step 1 minimises A(theta) - theta'm plus the terms, and the smooth gradient is mu - m. Step 2 minimises
KL(mu, theta_1) over mu, with the gradient theta - theta_1. Neither has units.

With a plane below the terms (see `certificate.duality`), the gap is the plane's slack plus a divergence:

    step 1   KL(q || p), for any distribution q with the moments m - slope
    step 2   KL(q || p'), for a q that meets the constraints, and the p' with the parameter theta_1 - slope

Each q is the estimate p, bent. The error is n times the gap, and must be small itself: a residual in the moments
does not see a rare cell.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from posdsl.compiler.certificate.duality import Minorant, minorant
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import EXISTENCE, PRIMAL, SLACKNESS, Finding, Findings
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.certificate.repair import Point, feasible_point
from posdsl.compiler.certificate.rounding import EPSILON
from posdsl.compiler.families.discrete.rows import linear_rows
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL

# Minus the logarithm of the least probability that a double holds. What no bend takes up of a residual is paid for
# over this distance, so the bounds speak of the best distribution that can be stored.
REACH = 745.0
NOISE = 16 * EPSILON  # in a moment
_MOST_BENDS = 4


@dataclass(frozen=True, eq=False)
class Bend:
    """A distribution q near p: a bound on KL(q || p), and the change in the moments.

    `negative` is the mass by which q fails to be a distribution, which the bound has paid for. `doubt` is zero where
    q is positive by a clear margin, which proves that the optimum exists.
    """

    divergence: float
    shift: Array
    negative: float
    doubt: Finding


@dataclass(frozen=True, eq=False)
class Reference:
    """Our own certified estimate, as the `state` of a candidate from outside.

    `lost` is the probability that the claim puts where the candidate's parameter cannot.
    """

    estimate: Estimate
    lost: float = 0.0


class Fitted(ABC):
    """The distribution with the parameter theta, on the support of a step. `imsets` are a candidate's weights."""

    moments: Array
    log_partition: float

    def __init__(self, step: Step, theta: Array, imsets: Array | None = None) -> None:
        self.step, self.theta, self.imsets = step, theta, imsets

    def at(self, theta: Array) -> Fitted:
        return self if theta is self.theta else type(self)(self.step, theta, self.imsets)

    @abstractmethod
    def gradient(self) -> Array:
        """Of step 1, with the pull of any constraints that only this family has."""

    def uncertainty(self) -> float:
        """How far the objective may be from what `objective` says."""
        return 0.0

    def own_slack(self) -> float:
        """The share of those constraints in the gap."""
        return 0.0

    def repaired(self, unknowns: Array) -> Point | None:
        """A point near theta that meets all the constraints of step 1."""
        return feasible_point(self.step.terms, self.theta, unknowns, np.ones(len(self.theta)))

    @abstractmethod
    def bend(self, shift: Array, held: Array) -> Bend:
        """Move the moments that are held by the shift, as far as that can be done, and let the others follow."""

    @abstractmethod
    def divergence_to(self, change: Array) -> float:
        """At least KL(p || p'), where p' has the parameter theta + change."""

    @abstractmethod
    def rarest(self) -> float:
        """About the smallest relative frequency on which the estimate rests."""

    @abstractmethod
    def loglik(self) -> float:
        """Divided by n."""

    def row_values(self) -> Array:
        """The value of each of the `linear_rows` of step 2, or zero where rounding cannot tell."""
        rows = linear_rows(self.step)
        values = rows.matrix @ self.moments + rows.const
        return np.sign(values) * np.maximum(np.abs(values) - NOISE * (1 + np.abs(rows.const)), 0.0)

    def objective(self, unknowns: Array) -> float:
        """Up to a constant."""
        step = self.step
        if step.side == CANONICAL:
            return step.terms.penalty(self.theta, unknowns) - self.loglik()
        return float((self.theta - step.anchor) @ self.moments) - self.log_partition


def certify(fitted: Fitted, solution: Candidate) -> Findings:
    step, ones = fitted.step, np.ones(len(solution.x))
    if step.side == CANONICAL:
        found = first_order(step.terms, solution.x, fitted.gradient(), ones, ones, solution)
    else:
        found = first_order(step.terms, fitted.moments, solution.x - step.anchor, ones, ones, solution)
        _check_rare_events(found, fitted, solution)
    found.log_partition = fitted.log_partition
    found.record(EXISTENCE, 0.0)
    if step.side != CANONICAL:
        found.error_of = "n times the objective of each step"
    elif step.terms.penalised:
        found.error_of = "the penalised log-likelihood"
    if isinstance(solution.state, Reference):
        _bound_by_reference(found, fitted, solution.unknowns, solution.state)
    elif step.side == CANONICAL:
        _bound_first(found, fitted, solution)
    else:
        _bound_second(found, fitted, solution)
    return found


def _prove(found: Findings, fitted: Fitted, slack: float, divergence: float, further: float = 0.0) -> None:
    """The gap is slack + divergence, and the objective may be `further` below its minimum.

    The error may be the root of the tolerance: 1e-4 at 1e-8. Rounding in the slack is reported and forgiven. Rounding
    in a moment counts in full, since it can hide a rare cell.
    """
    n, rounding = fitted.step.sample.n, NOISE * (1 + float(np.abs(fitted.theta).sum()))
    divergence += (2 * EPSILON) ** 2 / fitted.rarest()
    gap = max(slack, 0.0) + divergence
    counted = n * (max(slack + further - rounding, 0.0) + divergence)
    found.prove(gap + rounding, n * (gap + further + rounding), counted * counted, "n times the gap, squared")


def _denoised(residual: Array, beside: Array) -> Array:
    return np.where(np.abs(residual) <= NOISE * (1 + np.abs(beside)), 0.0, residual)


def _bound_first(found: Findings, given: Fitted, solution: Candidate) -> None:
    if (point := given.repaired(solution.unknowns)) is None:
        return found.unproved("no point near the estimate meets the constraints")
    fitted = given.at(point.x)
    if (dual := _dual_point(fitted, solution)) is None:
        return found.unproved("the multipliers are not feasible")
    plane, bend, left = dual
    found.record(EXISTENCE, *bend.doubt)
    above = given.objective(solution.unknowns) - fitted.objective(point.unknowns)
    slack = plane.slack(*point) + fitted.own_slack() + max(above, 0.0) + given.uncertainty()
    return _prove(found, fitted, slack, bend.divergence + REACH * float(np.abs(left).sum()), max(-above, 0.0))


def _dual_point(fitted: Fitted, solution: Candidate) -> tuple[Minorant, Bend, Array] | None:
    """A plane, a bend towards the moments that it asks for, and what the bend falls short by.

    A coordinate at a kink allows a range of moments. So it is held only once it is found outside that range.
    """
    terms, x, gradient = fitted.step.terms, fitted.theta, fitted.gradient()
    ones = np.ones(len(x))
    if (plane := minorant(terms, x, gradient, ones, ones, solution.multipliers)) is None:
        return None
    left = gradient + plane.slope
    touch, shift = x - left, np.zeros(len(x))
    at_kink = (x == terms.floor) | (x == terms.ceiling) | ((x == 0) & (terms.lower < terms.upper))
    held = ~at_kink | (_denoised(left, gradient) != 0)
    for _ in range(_MOST_BENDS):
        bend = fitted.bend(shift - left, held)
        shift = bend.shift
        if (plane := minorant(terms, touch, gradient + shift, ones, ones, solution.multipliers)) is None:
            return None
        left = _denoised(gradient + shift + plane.slope, gradient)
        if not left[~held].any():
            break
        held = held | (left != 0)
    return plane, bend, left


def _bound_second(found: Findings, fitted: Fitted, solution: Candidate) -> None:
    step, mu, ones = fitted.step, fitted.moments, np.ones(len(solution.x))
    gradient = solution.x - step.anchor
    plane = minorant(step.terms, mu, gradient, ones, ones, solution.multipliers)
    point = feasible_point(step.terms, mu, solution.unknowns, ones)
    if plane is None or point is None:
        return found.unproved("no feasible point, or no feasible multipliers, near the estimate")
    wanted, held, left = _denoised(point.x - mu, mu), linear_rows(step).read, gradient + plane.slope
    bend = fitted.bend(wanted, held)
    found.record(EXISTENCE, *bend.doubt)
    if bend.negative > NOISE or _denoised(bend.shift - wanted, mu)[held].any():
        return found.unproved("no distribution near the estimate meets the constraints")
    divergence = fitted.divergence_to(-left) + bend.divergence + abs(float(left @ bend.shift))
    at_point, at_given = plane.slack(*point), plane.slack(mu, solution.unknowns)
    slack = max(at_point, at_given) + fitted.uncertainty()
    return _prove(found, fitted, slack, divergence, max(at_point - at_given, 0.0))


def _bound_by_reference(found: Findings, given: Fitted, unknowns: Array, reference: Reference) -> None:
    """The objective is compared with ours, whose own gap is proved. So is the log-likelihood itself, for the error."""
    own = reference.estimate
    ours = given.at(own.candidate.x)
    above = given.objective(unknowns) - ours.objective(own.candidate.unknowns)
    _prove(found, given, max(above, 0.0) + reference.lost + given.uncertainty(), 0.0, max(-above, 0.0))
    apart = abs(given.loglik() - ours.loglik()) if given.loglik() != ours.loglik() else 0.0
    found.error_of = ""
    found.gap += own.found.gap
    found.error = max(found.error, given.step.sample.n * (apart + reference.lost)) + own.found.error


def _check_rare_events(found: Findings, fitted: Fitted, solution: Candidate) -> None:
    """A bound such as prob(A) <= 1e-12 is measured against its own size, and not against 1."""
    rows = linear_rows(fitted.step)
    if not len(narrow := np.flatnonzero(rows.room < 1)):
        return
    values = (fitted.row_values() / rows.room)[narrow]
    weights = rows.multipliers(solution)[narrow]
    for name, residuals in (
        (PRIMAL, np.where(rows.equal[narrow], np.abs(values), values)),
        (SLACKNESS, np.minimum(weights, -values)),
    ):
        found.record(name, residuals.max(), rows.place(int(narrow[residuals.argmax()])))
