"""Follow a divergence to the constraint that stops it.

Where the sample lacks a pattern, the likelihood rises for ever as its probability falls. Below about 1e-16 no solver
sees that, so a bound such as J <= 20 would never be reached.
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler.families.ising.chain import chain_of
from posdsl.compiler.families.ising.existence import Gap, find_gaps
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step, Terms

_FLAT = 1e-9  # the probability of a missing pattern, below which the rest of the estimate no longer depends on it
_FURTHEST = 1e6  # of one move, where no bound is in the way
_HALVINGS = 70


def pushed(step: Step, theta: Array) -> Array:
    """theta, moved along the gaps whose patterns are all but empty, until the terms stop each of them."""
    terms = step.terms
    if not ("bounds" in terms.features or terms.general) or not (gaps := list(find_gaps(step, at_any_cost=True))):
        return theta
    d = step.space.d
    moments = packing.pack(chain_of(theta, d, step.escape).all_moments())
    gaps = [gap for gap in gaps if _probability(gap, moments) < _FLAT]
    if step.escape is not None:
        gaps = [gap for gap in gaps if not step.escape[gap.positions].all()]
    for _ in range(len(gaps)):
        rays = [np.bincount(gap.positions, gap.signs, len(theta)) for gap in gaps]
        joint = sum((ray for ray in rays if _room(terms, theta, ray) > 0), np.zeros(len(theta)))
        if not joint.any() or not (length := _length(terms, theta, joint)):
            break
        theta = np.clip(theta + length * joint, terms.floor, terms.ceiling)
    return theta


def _probability(gap: Gap, moments: Array) -> float:
    """Of the gap's patterns. Its energy is 1 on all others, and below zero on them."""
    return float(1 - moments[gap.positions] @ gap.signs)


def _room(terms: Terms, theta: Array, ray: Array) -> float:
    at = np.flatnonzero(ray)
    room = float(((np.where(ray[at] > 0, terms.ceiling[at], terms.floor[at]) - theta[at]) / ray[at]).min())
    return room if room > 1e-12 else 0.0


def _length(terms: Terms, theta: Array, ray: Array) -> float:
    """The longest move that costs nothing and breaks no constraint; zero if nothing stops it."""
    labels, general = terms.merged.labels, terms.general
    if (ray != ray[terms.merged.first][labels]).any() or (general and len(general.unknowns)):
        return 0.0

    def excess(x: Array) -> Array:
        if not general:
            return np.array([terms.penalty(x)])
        rows = general.A @ (v := general.extend(x)) + general.b
        outside = [block.atom.violation(block.argument(v)) for block in general.blocks]
        return np.concatenate(
            [[terms.penalty(x)], np.maximum(np.where(general.equal, np.abs(rows), rows), 0), *outside]
        )

    allowed, low, high = excess(theta) + 1e-14, 0.0, min(_room(terms, theta, ray), _FURTHEST)
    if (excess(theta + high * ray) <= allowed).all():
        return high if high < _FURTHEST else 0.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if (excess(theta + middle * ray) <= allowed).all() else (low, middle)
    return low if low > 1e-3 else 0.0
