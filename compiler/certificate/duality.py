"""The terms' share of a true duality gap, for every family.

A step minimises F(x) + h(x), where F is the family's smooth part and h the penalties, infinite where a constraint
fails. Exactly dual feasible multipliers give a plane below h:  h(x) >= slope'x - offset  for all x. So at a feasible x

    objective - minimum  <=  [h(x) - slope'x + offset]  +  [F(x) + slope'x - min (F + slope')].

The first bracket is `Minorant.slack`. The second is the family's: the divergence between x and the point whose
gradient is -slope. Both are sums of parts that are not negative, so no large numbers cancel.
Under `latent`, F and the plane read x less its hidden part.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from posdsl.compiler.certificate.balancing import Balance, Equations, projected
from posdsl.compiler.certificate.rounding import EPSILON
from posdsl.compiler.certificate.separable import Support, support
from posdsl.compiler.certificate.witness import usable
from posdsl.compiler.forms.general import General, Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms


@dataclass(frozen=True, eq=False)
class Minorant:
    """A plane below the terms. `unbalanced` is the force that rounding leaves on each unknown."""

    support: Support
    slope: Array
    balance: Balance | None = None
    unbalanced: Array | float = 0.0

    @property
    def multipliers(self) -> Multipliers | None:
        return self.balance.multipliers if self.balance else None

    def slack(self, x: Array, unknowns: Array | None = None) -> float:
        """The penalties at x less the plane there, rounded up. A constraint that x breaks counts by its price."""
        slack, general = self.support.slack(x), self.support.terms.general
        if general is None or self.balance is None:
            return slack
        v, multipliers = general.extend(x, unknowns), self.balance.multipliers
        summands = abs(general.A) @ np.abs(v) + np.abs(general.b)
        slack += float(np.abs(multipliers.rows) @ (np.abs(general.A @ v + general.b) + EPSILON * summands))
        for block, Y in zip(general.blocks, multipliers.blocks, strict=True):
            t, products = self.balance.pull[block.outputs], Y * block.argument(v)
            paid = t * v[block.outputs] + block.atom.conjugate(Y, t)
            slack += float(np.abs(paid - products.sum(axis=1)).sum() + 4 * EPSILON * np.abs(products).sum())
        return slack + float(np.abs(self.unbalanced * v[general.in_unknowns]).sum())

    def offsets(self) -> Array:
        """The summands of the offset."""
        parts, general = [self.support.offsets()], self.support.terms.general
        if general and self.balance:
            parts.append(-self.balance.multipliers.rows * general.b)
            for block, Y in zip(general.blocks, self.balance.multipliers.blocks, strict=True):
                parts += [block.atom.conjugate(Y, self.balance.pull[block.outputs]), -Y.ravel() * block.const]
        return np.concatenate(parts)

    @property
    def offset(self) -> float:
        return float(self.offsets().sum())


def minorant(
    terms: Terms, x: Array, gradient: Array, sizes: Array, forces: Array, offered: Multipliers | None
) -> Minorant | None:
    """A plane that nearly touches the terms at x with a slope near -gradient, if x is near the optimum.

    The arguments are as for `first_order`, and none is changed. None if no multipliers near those offered are feasible.
    """
    if (general := terms.general) is None:
        below = support(terms, x, gradient, sizes, forces)
        return Minorant(below, below.slope)
    start = projected(general, usable(general, offered), general.extend_sizes(sizes))
    below = support(terms, x, gradient + start.pull[: general.size], sizes, forces)
    if not len(general.unknowns):
        return _plane(general, below, start)
    slope = below.slope + start.pull[: general.size]

    def support_at(pull: Array, share: float) -> Support:
        return _sloping(terms, x, share * slope - pull[: general.size], sizes, forces)

    def left(pull: Array, share: float) -> Array:
        return (
            pull[general.in_unknowns]
            if general.hidden is None
            else _on_unknowns(general, support_at(pull, share), pull)
        )

    if not (found := _equations(general, start, general.in_unknowns, left, sizes, forces).balanced()).holds:
        return None
    if general.hidden is None:
        return _plane(general, support(terms, x, gradient + found.pull[: general.size], sizes, forces), found)
    return _plane(general, support_at(found.pull, found.share), found)


def minorant_with(
    terms: Terms, x: Array, slope: Array, sizes: Array, forces: Array, offered: Multipliers | None
) -> Minorant | None:
    """A plane with this slope, or as near to it as multipliers near those offered come, however far below x it is."""
    if (general := terms.general) is None:
        below = _sloping(terms, x, slope, sizes, forces)
        return Minorant(below, below.slope)

    def left(pull: Array, share: float) -> Array:
        below = _sloping(terms, x, slope - pull[: general.size], sizes, forces)
        return np.append(below.slope + pull[: general.size] - slope, _on_unknowns(general, below, pull))

    start = projected(general, usable(general, offered), general.extend_sizes(sizes))
    found = _equations(general, start, slice(general.in_unknowns.stop), left, sizes, forces).by_alternation()
    if not found.holds:
        return (
            minorant(terms, x, -slope, sizes, EPSILON * forces, found.multipliers)
            if not len(general.unknowns)
            else None
        )
    return _plane(general, _sloping(terms, x, slope - found.pull[: general.size], sizes, forces), found)


def _sloping(terms: Terms, x: Array, slope: Array, sizes: Array, forces: Array) -> Support:
    """The separable plane nearest to this slope. x only decides what rounding leaves open."""
    return support(terms, x, -slope, sizes, EPSILON * forces)


def _on_unknowns(general: General, below: Support, pull: Array) -> Array:
    """The force on each unknown. A hidden part must also take the opposite of the slope in x."""
    left = pull[general.in_unknowns].copy()
    if general.hidden is not None:
        left[general.hidden] += below.slope + pull[: general.size]
    return left


def _plane(general: General, below: Support, balance: Balance) -> Minorant:
    slope = below.slope + balance.pull[: general.size]
    return Minorant(below, slope, balance, _on_unknowns(general, below, balance.pull))


def _equations(
    general: General, start: Balance, columns: slice, left: Callable[[Array, float], Array], sizes: Array, forces: Array
) -> Equations:
    natural, unit = general.extend_sizes(sizes), float((sizes * forces).min())
    typical = np.append(forces, unit / natural[general.in_unknowns])
    if general.hidden is not None:
        typical[general.size + general.hidden] = forces
    return Equations(general, start, columns, left, natural, unit, typical[columns])
