"""General constraints and penalties, checked with the multipliers that a backend offers. None is trusted.

With the Lagrangian of `Multipliers`, and each auxiliary at the value of its atom, the conditions are:

    primal feasibility        each row holds, and each argument is in its atom's domain
    dual feasibility          the multiplier of an inequality is not negative, and nor is any weight t
    complementary slackness   an inequality binds or has no multiplier, and each y is a subgradient of t f
    stationarity              the gradient in the unknowns is zero; that in x is left to the caller

A row is measured against its largest summand, and a multiplier by what it adds to the objective over that distance.
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.findings import DUAL, PRIMAL, SLACKNESS, STATIONARITY, Findings
from posdsl.compiler.forms.general import Block, General, Multipliers, row_sizes
from posdsl.compiler.forms.packing import Array


def _record(found: Findings, name: str, general: General, owners: Array, residuals: Array) -> None:
    if len(residuals):
        worst = int(residuals.argmax())
        found.record(name, residuals[worst], general.spans[owners[worst]].where)


def general_feasibility(found: Findings, name: str, general: General, v: Array, natural: Array) -> None:
    values = (general.A @ v + general.b) / row_sizes(general.A, natural)
    _record(found, name, general, general.owners, np.where(general.equal, np.abs(values), values))
    for block in general.blocks:
        _record(found, name, general, block.owners, block.atom.violation(block.argument(v) / block.units(natural)))


def usable(general: General, offered: Multipliers | None) -> Multipliers:
    """Zeros, in place of multipliers that are missing or do not fit."""
    shapes = [(block.count, block.width) for block in general.blocks]
    if offered and len(offered.rows) == len(general.b) and [Y.shape for Y in offered.blocks] == shapes:
        return offered
    return Multipliers(np.zeros(len(general.b)), tuple(np.zeros(shape) for shape in shapes))


def with_general_terms(
    found: Findings, general: General, v: Array, gradient: Array, sizes: Array, unit: float, offered: Multipliers | None
) -> Array:
    """Record the conditions on the multipliers, and return the smooth part's gradient in x with theirs added.

    `sizes` are the natural sizes of x, and `unit` is that of the objective.
    """
    natural, multipliers = general.extend_sizes(sizes), usable(general, offered)
    general_feasibility(found, PRIMAL, general, v, natural)
    values, scale = general.A @ v + general.b, row_sizes(general.A, natural)
    prices = np.where(general.equal, 0.0, multipliers.rows * scale / unit)
    _record(found, DUAL, general, general.owners, -prices)
    _record(found, SLACKNESS, general, general.owners, np.minimum(prices, -values / scale))

    pull = general.pull(multipliers)
    for block, Y in zip(general.blocks, multipliers.blocks, strict=True):
        _check_block(found, general, block, v, natural, Y / unit, pull[block.outputs] / unit)
    if len(general.unknowns):
        unbalanced = pull[general.in_unknowns]
        if general.hidden is not None:
            unbalanced[general.hidden] -= gradient
        summands = np.abs(general.cost[general.in_unknowns])
        found.record(
            STATIONARITY, (np.abs(unbalanced) / (unit / natural[general.in_unknowns] + summands)).max(), "an unknown"
        )
    return gradient + pull[: general.size]


def _check_block(found: Findings, general: General, block: Block, v: Array, natural: Array, Y: Array, t: Array) -> None:
    """Y and t are in units of the objective. Where Y is large, its errors are measured against it."""
    units = block.units(natural)
    Y, t = Y * units, t * natural[block.outputs]
    scale = 1 + np.abs(Y).max(axis=1)
    Y, t = Y / scale[:, None], t / scale
    _record(found, DUAL, general, block.owners, -t)
    t = np.maximum(t, 0.0)
    nearest = block.atom.dual_point(Y, t)
    _record(found, DUAL, general, block.owners, np.abs(Y - nearest).max(axis=1))
    _record(
        found, SLACKNESS, general, block.owners, block.atom.subgradient_error(block.argument(v) / units, nearest, t)
    )
