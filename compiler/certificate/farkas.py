"""Inequalities slope'x <= offset that the constraints imply. One that no member of a family meets refutes them.

A solver's multipliers carry noise, and so does the slope that it proposes. Each inequality here is exact, but for
rounding against its own summands: no scale from the data decides what counts as zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from posdsl.compiler.certificate.duality import Minorant, minorant, minorant_with
from posdsl.compiler.certificate.rounding import EPSILON, ROUNDING
from posdsl.compiler.certificate.witness import usable
from posdsl.compiler.forms.general import General, Multipliers, row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.passes.recession import constraints_of

_NOISE = (1e-7, 0.0)  # the shares of the largest multiplier, below which a solver's others are tried as zeros
_TRACES = (1e-12, 1e-16)  # the same for what balancing leaves on constraints that have no part in the proof


@dataclass(frozen=True, eq=False)
class Inequality:
    """`size` is the sum of the sizes of the offset's summands."""

    slope: Array
    offset: float
    size: float
    multipliers: Multipliers | None


def implied(terms: Terms, x: Array, slope: Array, sizes: Array, offered: Multipliers | None) -> Iterator[Inequality]:
    """Some with about this slope. x is about where they should touch the constraints."""
    terms = constraints_of(terms)
    if (general := terms.general) is None:
        yield from _inequality(terms, minorant_with(terms, x, slope, sizes, _forces(slope, sizes), None))
        return
    natural = general.extend_sizes(sizes)
    for noise in _NOISE:
        multipliers = _without(general, usable(general, offered), natural, noise)
        forces = _forces(np.abs(slope) + _summands(general, multipliers), sizes)
        if (plane := minorant_with(terms, x, slope, sizes, forces, multipliers)) and plane.multipliers:
            for trace in _TRACES:
                cleaned = _without(general, plane.multipliers, natural, trace)
                yield from _inequality(terms, minorant(terms, x, -slope, sizes, EPSILON**2 * forces, cleaned))


def _forces(slope: Array, sizes: Array) -> Array:
    return (np.abs(slope * sizes).max() or 1.0) / sizes


def _summands(general: General, multipliers: Multipliers) -> Array:
    every = zip(general.matrices, (multipliers.rows, *multipliers.blocks), strict=True)
    return np.sum([abs(matrix).T @ np.abs(Y).ravel() for matrix, Y in every], axis=0)[: general.size]


def _without(general: General, multipliers: Multipliers, natural: Array, share: float) -> Multipliers:
    every = (multipliers.rows, *multipliers.blocks)
    scales = (row_sizes(general.A, natural), *(block.units(natural) for block in general.blocks))
    prices = [np.abs(Y) * scale for Y, scale in zip(every, scales, strict=True)]
    least = share * max(price.max(initial=0.0) for price in prices)
    rows, *blocks = (np.where(price > least, Y, 0.0) for Y, price in zip(every, prices, strict=True))
    return Multipliers(rows, tuple(blocks))


def _inequality(terms: Terms, plane: Minorant | None) -> Iterator[Inequality]:
    if plane is None:
        return
    summands = np.abs(plane.support.slope)
    if terms.general and plane.multipliers:
        summands = summands + _summands(terms.general, plane.multipliers)
    slope, offsets = np.where(np.abs(plane.slope) <= ROUNDING * summands, 0.0, plane.slope), plane.offsets()
    if np.isfinite(slope).all() and np.isfinite(offsets).all():
        yield Inequality(slope, float(offsets.sum()), float(np.abs(offsets).sum()), plane.multipliers)
