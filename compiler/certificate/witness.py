"""General constraints and penalties, checked with the multipliers that a backend offers. None is trusted."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.findings import DUAL, PRIMAL, SLACKNESS, STATIONARITY, Findings
from posdsl.compiler.forms.general import Epigraph, General, Multipliers, row_sizes
from posdsl.compiler.forms.packing import Array


def _record_row(found: Findings, name: str, general: General, residuals: Array) -> None:
    if len(residuals):
        row = int(residuals.argmax())
        found.record(name, residuals[row], general.spans[general.owners[row]].where)


def general_feasibility(found: Findings, name: str, general: General, x: Array, sizes: Array) -> None:
    values = (general.A @ general.extend(x) + general.b) / row_sizes(general.A, general.extend_sizes(sizes))
    _record_row(found, name, general, np.where(general.equal, np.abs(values), values))


def general_pull(
    found: Findings, general: General, x: Array, sizes: Array, forces: Array, multipliers: Multipliers | None
) -> Array:
    """LazyContent the conditions on the multipliers, and return what they add to the gradient in x."""
    general_feasibility(found, PRIMAL, general, x, sizes)
    if multipliers is None or len(multipliers.rows) != len(general.b) or len(multipliers.cones) != len(general.cones):
        multipliers = Multipliers(np.zeros(len(general.b)), tuple((0.0, 0 * c.const) for c in general.cones))
    v, natural = general.extend(x), general.extend_sizes(sizes)
    unit = float((sizes * forces).min())  # of the objective
    scale = row_sizes(general.A, natural)
    values, weights = general.A @ v + general.b, multipliers.rows
    _record_row(found, DUAL, general, np.where(general.equal, 0.0, -weights * scale / unit))
    _record_row(
        found, SLACKNESS, general, np.where(general.equal, 0.0, np.minimum(weights * scale / unit, -values / scale))
    )
    found.gap -= float(weights @ values)
    pull = general.cost + general.A.T @ weights
    heft = np.abs(general.cost) + abs(general.A).T @ np.abs(weights)
    for cone, (bound, vector) in zip(general.cones, multipliers.cones, strict=True):
        _check_cone(found, cone, v, natural, unit, bound, vector)
        pull += cone.matrix.T @ vector
        pull[cone.outputs] -= bound
    for epigraph in general.epigraphs:
        at = epigraph.outputs
        unbalanced = np.abs(pull[at]) / (unit / natural[at] + heft[at])
        found.record(STATIONARITY, unbalanced.max(initial=0.0), epigraph.span.where)
    return pull[: len(x)]


def _check_cone(
    found: Findings, cone: Epigraph, v: Array, natural: Array, unit: float, bound: float, vector: Array
) -> None:
    """`vector` must be `bound` times a subgradient of the atom at its argument."""
    u, value, where = cone.matrix @ v + cone.const, float(v[cone.outputs][0]), cone.span.where
    size = float(row_sizes(cone.matrix, natural).max())
    force = unit / size + np.abs(vector).max()
    found.record(DUAL, -bound * natural[cone.outputs][0] / unit, where)
    if cone.kind == "sum_squares":
        found.record(SLACKNESS, np.abs(vector - 2 * bound * u).max() / force, where)
        return
    top = np.abs(vector).max() or 1.0
    found.record(DUAL, (top * np.linalg.norm(vector / top, cone.p / (cone.p - 1)) - bound) / force, where)
    if value > 0 and bound > 0:
        # The map from one side to the other is Lipschitz in one direction only, unless p = 2.
        if cone.p >= 2:
            error = np.abs(vector - bound * np.sign(u) * np.abs(u / value) ** (cone.p - 1)).max() / force
        else:
            aligned = np.sign(vector) * np.minimum(np.abs(vector / bound), 2.0) ** min(1 / (cone.p - 1), 500)
            error = min(np.abs(u - value * aligned).max() / size, bound / force)
        found.record(SLACKNESS, min(value / size, error), where)
    found.gap += bound * value - float(vector @ u)
