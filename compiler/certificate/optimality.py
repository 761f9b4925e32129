"""First-order conditions for minimising a smooth function plus a step's terms.

With x and the gradient g each divided by its natural size, x is optimal just where x = prox(x - g). The
difference r is continuous in x, so an estimate needs no exact zeros. It is split by cause into the four
KKT conditions.
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.findings import DOMAIN, DUAL, PRIMAL, SLACKNESS, STATIONARITY, Findings
from posdsl.compiler.certificate.witness import general_feasibility, with_general_terms
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Classes, Terms

CHUNK = 16_384  # coordinates at a time, so that the temporaries stay in the cache
Box = tuple[Array, Array, Array, Array]


def first_order(terms: Terms, x: Array, gradient: Array, sizes: Array, forces: Array, witness: Candidate) -> Findings:
    """`sizes` and `forces` are the natural sizes of x and of the gradient, which is used up.

    The candidate's unknowns and multipliers are the witness. The gap is left to `duality`.
    """
    found = Findings()
    for name in (DOMAIN, PRIMAL, STATIONARITY, DUAL, SLACKNESS):
        found.record(name, 0.0)
    if terms.general:
        v, unit = terms.general.extend(x, witness.unknowns), float((sizes * forces).min())
        gradient = with_general_terms(found, terms.general, v, gradient, sizes, unit, witness.multipliers)
    if (classes := terms.classes) is None:
        found.errors = _separable(found, terms.box, x, gradient, sizes, forces, None)
        return found
    z, size = classes.mean(x, forces), classes.mean(sizes, forces)
    found.record_largest(PRIMAL, np.abs(x - z[classes.labels]) / sizes)
    gradient, force = classes.total(gradient), classes.total(forces)
    if len(classes.fusion):
        a, b = classes.fused
        pull = fused_multipliers(classes, z - gradient * size / force, force / size)
        gradient[a] += pull
        gradient[b] -= pull
    found.errors = _separable(found, classes.box, z, gradient, size, force, classes.first)[classes.labels]
    return found


def _separable(
    found: Findings, box: Box, x: Array, gradient: Array, sizes: Array, forces: Array, places: Array | None
) -> Array:
    errors = gradient  # written over, chunk by chunk, to spare the memory
    for start in range(0, len(x), CHUNK):
        part = slice(start, start + CHUNK)
        lower, upper, floor, ceiling = (limit[part] for limit in box)
        here, g, size, force = x[part], gradient[part].copy(), sizes[part], forces[part]
        over, under = (here - ceiling) / size, (here - floor) / size
        falling, rising = (g + upper) / force, (g + lower) / force  # the slopes to the right and left of zero
        r = errors[part] = np.minimum(np.maximum(np.minimum(np.maximum(here / size, rising), falling), over), under)
        primal = np.maximum(np.maximum(over, -under), 0.0)
        open_above, open_below = ceiling == np.inf, floor == -np.inf
        dual = np.maximum(np.maximum(-falling * open_above, rising * open_below), 0.0)
        smooth = open_above & open_below & (lower == upper)
        found.record_largest(PRIMAL, primal, start, places)
        found.record_largest(STATIONARITY, dual * smooth, start, places)
        found.record_largest(DUAL, dual * ~smooth, start, places)
        found.record_largest(SLACKNESS, np.abs(r) - primal - dual, start, places)
    return errors


def fused_multipliers(classes: Classes, target: Array, metric: Array) -> Array:
    """The force between each two fused classes in the proximal map: the least that ties them, if the weight allows."""
    lower, upper, floor, ceiling, t, m = (values[classes.fused] for values in (*classes.box, target, metric))
    moment, mass = (m * t).sum(axis=0), m.sum(axis=0)
    tied = (moment - np.clip(moment, lower.sum(axis=0), upper.sum(axis=0))) / mass
    tied = np.clip(tied, floor.max(axis=0), ceiling.min(axis=0))
    least = np.where(tied <= floor, -np.inf, np.where(tied > 0, upper, lower))  # each one's subgradients there
    most = np.where(tied >= ceiling, np.inf, np.where(tied < 0, lower, upper))
    strain = m * (t - tied)
    pull = np.clip(
        0.0,
        np.maximum(strain[0] - most[0], least[1] - strain[1]),
        np.minimum(strain[0] - least[0], most[1] - strain[1]),
    )
    pull = np.where(floor[0] > ceiling[1], np.inf, np.where(floor[1] > ceiling[0], -np.inf, pull))
    return np.clip(pull, -classes.fusion, classes.fusion)


def feasibility(
    found: Findings, name: str, terms: Terms, x: Array, sizes: Array, unknowns: Array | None = None
) -> None:
    """Record under this name how far x is from meeting the constraints."""
    found.record_largest(name, np.maximum(x - terms.ceiling, terms.floor - x) / sizes)
    if terms.classes:
        found.record_largest(name, np.abs(x - x[terms.classes.first][terms.classes.labels]) / sizes)
    if terms.general:
        v, natural = terms.general.extend(x, unknowns), terms.general.extend_sizes(sizes)
        general_feasibility(found, name, terms.general, v, natural)
