"""The terms' share of a true duality gap, for every family.

A step minimises F(x) + h(x), where F is the family's smooth part and h the penalties, infinite where a constraint
fails. Exactly dual feasible multipliers give a plane below h:  h(x) >= slope'x - offset  for all x. So at a feasible x

    objective - minimum  <=  [h(x) - slope'x + offset]  +  [F(x) + slope'x - min (F + slope')].

The first bracket is `Minorant.slack`. The second is the family's: the divergence between x and the point whose
gradient is -slope. Both are sums of parts that are not negative, so no large numbers cancel.
Under `latent`, F and the plane read x less its hidden part.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from posdsl.compiler.certificate.balancing import balanced
from posdsl.compiler.certificate.optimality import fused_multipliers
from posdsl.compiler.certificate.witness import usable
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms


@dataclass(frozen=True, eq=False)
class _Support:
    """A plane below the bounds, slopes, ties and fusions: a subgradient for each class at `touch`, and for each fusion.

    `slope` is what they come to on the coordinates.
    """

    terms: Terms
    slope: Array
    own: Array
    touch: Array
    fusions: Array

    def slack(self, x: Array) -> float:
        classes = self.terms.classes
        (lower, upper, _, _), z = (classes.box, x[classes.first]) if classes else (self.terms.box, x)
        off = np.flatnonzero(z != self.touch)
        below, above = lower[off] - self.own[off], upper[off] - self.own[off]
        here, there = z[off], self.touch[off]
        slack = float((np.maximum(below * here, above * here) - np.maximum(below * there, above * there)).sum())
        if classes:
            differences = z[classes.fused[0]] - z[classes.fused[1]]
            slack += float((classes.fusion * np.abs(differences) - self.fusions * differences).sum())
        return slack


def _support(terms: Terms, x: Array, gradient: Array, sizes: Array, forces: Array) -> _Support:
    """The subgradients at the proximal point of x - gradient."""
    classes, fusions = terms.classes, np.empty(0)
    if classes:
        z, g, force = classes.mean(x, forces), classes.total(gradient), classes.total(forces)
        stiffness, fused = force / classes.mean(sizes, forces), np.zeros(len(z))
        if len(classes.fusion):
            fusions = fused_multipliers(classes, z - g / stiffness, stiffness)
            fused[classes.fused] = fusions, -fusions
        g = g + fused
    else:
        z, g, stiffness = x, gradient, forces / sizes
    lower, upper, floor, ceiling = classes.box if classes else terms.box
    wanted = stiffness * z - g
    own = np.minimum(np.maximum(wanted, lower), upper)
    free = (wanted - own) / stiffness
    touch = np.minimum(np.maximum(free, floor), ceiling)
    pressed = stiffness * (z - touch) - g
    own = np.where(free > ceiling, np.maximum(pressed, own), np.where(free < floor, np.minimum(pressed, own), own))
    if not classes:
        return _Support(terms, own, own, touch, fusions)
    slope = forces * ((own + g) / force)[classes.labels] - gradient  # a tie takes up any differences within its class
    return _Support(terms, slope, own, touch, fusions)


@dataclass(frozen=True, eq=False)
class Minorant:
    """A plane below the terms. `unbalanced` is the force that rounding leaves on each unknown."""

    terms: Terms
    support: _Support
    slope: Array
    multipliers: Multipliers | None = None
    weights: Array | None = None  # the t of `Multipliers`, at the places of the auxiliaries
    unbalanced: Array | None = None

    def slack(self, x: Array, unknowns: Array | None = None) -> float:
        """The penalties at x, less the plane there. It may be negative only where x breaks a constraint."""
        slack, general = self.support.slack(x), self.terms.general
        if self.terms.classes:
            slack -= float(self.slope_on_ties(x))
        if general is None or self.multipliers is None or self.weights is None or self.unbalanced is None:
            return slack
        v = general.extend(x, unknowns)
        slack -= float(self.multipliers.rows @ (general.A @ v + general.b))
        for block, Y in zip(general.blocks, self.multipliers.blocks, strict=True):
            t = self.weights[block.outputs]
            paid = t * v[block.outputs] + block.atom.conjugate(Y, t)
            slack += float((paid - np.einsum("ij,ij->i", Y, block.argument(v))).sum())
        return slack + float(np.abs(self.unbalanced) @ np.abs(v[general.in_unknowns]))

    def slope_on_ties(self, x: Array) -> float:
        """What the plane gains from x's breaking the ties."""
        classes = self.terms.merged
        return float(self.support.slope @ (x - x[classes.first][classes.labels]))

    @property
    def offset(self) -> float:
        """The c in h(x) >= slope'x - c."""
        origin = np.zeros(len(self.slope))
        return self.slack(origin) - self.terms.penalty(origin)


def minorant(
    terms: Terms, x: Array, gradient: Array, sizes: Array, forces: Array, offered: Multipliers | None
) -> Minorant | None:
    """A plane that nearly touches the terms at x with a slope near -gradient, if x is near the optimum.

    The arguments are as for `first_order`, and none is changed. None, if no multipliers near those offered are feasible.
    """
    if (general := terms.general) is None:
        support = _support(terms, x, gradient, sizes, forces)
        return Minorant(terms, support, support.slope)
    natural, unit = general.extend_sizes(sizes), float((sizes * forces).min())

    def support_at(pull: Array, share: float) -> _Support:
        return _support(terms, share * x, share * gradient + pull[: general.size], sizes, forces)

    found = balanced(general, usable(general, offered), natural, unit, lambda *given: support_at(*given).slope)
    if found is None:
        return None
    support = support_at(found.pull, found.share)
    slope = support.slope + found.pull[: general.size]
    return Minorant(terms, support, slope, found.multipliers, np.maximum(found.pull, 0.0), found.unbalanced)


def constraints_of(terms: Terms) -> Terms:
    """The terms without their penalties. A minorant of these says that slope'x <= offset wherever x is feasible."""
    classes, general, flat = terms.classes, terms.general, np.zeros(len(terms.lower))
    if classes:
        level = np.zeros(len(classes.lower))
        classes = replace(classes, lower=level, upper=level, fused=classes.fused[:, :0], fusion=classes.fusion[:0])
    general = general and replace(general, cost=np.zeros(len(general.cost)))
    return replace(terms, lower=flat, upper=flat, classes=classes, general=general)
