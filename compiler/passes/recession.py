"""What a step's constraints and penalties come to far out along a direction.

An optimum fails to exist just where some direction costs nothing there and does not lower the likelihood.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Curvature
from posdsl.compiler.forms.general import General
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms


def homogeneous(general: General) -> General:
    """The same rows and blocks without their constants."""
    blocks = tuple(replace(block, const=np.zeros(len(block.const))) for block in general.blocks)
    return replace(general, b=np.zeros(len(general.b)), blocks=blocks)


def far_terms(terms: Terms) -> Terms:
    """The terms with every bound at zero: a point meets them if it is a direction that can be followed for ever."""

    def at_zero(bound: Array) -> Array:
        return np.where(np.isfinite(bound), 0.0, bound)

    classes = terms.classes and replace(
        terms.classes, floor=at_zero(terms.classes.floor), ceiling=at_zero(terms.classes.ceiling)
    )
    general = terms.general and homogeneous(terms.general)
    return replace(terms, floor=at_zero(terms.floor), ceiling=at_zero(terms.ceiling), classes=classes, general=general)


def _sums(matrix: sparse.csr_array, v: Array, summands: Array, slack: float) -> Array:
    """Each row's value, or zero where its summands cancel."""
    values = matrix @ v
    return np.where(np.abs(values) <= slack * (abs(matrix) @ summands), 0.0, values)


def far_cost(terms: Terms, direction: Array, sizes: Array, slack: float = 1e-9, unknowns: Array | None = None) -> float:
    """The penalty for each unit moved, or infinity if the direction leaves the constraints.

    An entry within `slack` of zero, against its size, is zero; and so is a sum, against its own summands.
    The unknowns stand still, unless their direction is given too.
    """
    direction = np.where(np.abs(direction) <= slack * sizes, 0.0, direction)
    classes = terms.merged
    z = direction[classes.first]
    blocked = ((z < 0) & (classes.floor > -np.inf)) | ((z > 0) & (classes.ceiling < np.inf))
    if blocked.any() or (np.abs(direction - z[classes.labels]) > slack * sizes).any():
        return np.inf
    first, second = z[classes.fused]
    apart = np.where(np.abs(first - second) <= slack * np.abs(first), 0.0, np.abs(first - second))
    costs = [np.maximum(classes.lower * z, classes.upper * z), classes.fusion * apart]
    if general := terms.general:
        v, natural = homogeneous(general).extend(direction, unknowns), general.extend_sizes(sizes)
        v[general.in_unknowns] *= np.abs(v[general.in_unknowns]) > slack * natural[general.in_unknowns]
        summands = np.abs(v)
        for block in general.blocks:
            U = _sums(block.matrix, v, summands, slack).reshape(block.count, -1)
            scaled = block.atom.recession(
                U / block.units(natural), slack if block.atom.curvature is Curvature.CONE else 0.0
            )
            if not np.isfinite(scaled).all():
                return np.inf
            scaled *= natural[block.outputs]
            largest = np.abs(U).max(axis=1)
            v[block.outputs], summands[block.outputs] = np.where(np.abs(scaled) > slack * largest, scaled, 0.0), largest
        rows = _sums(general.A, v, summands, slack)
        if np.where(general.equal, rows != 0, rows > 0).any():
            return np.inf
        costs.append(general.cost * v)
    parts = np.concatenate(costs)
    return float(parts.sum()) if abs(parts.sum()) > slack * np.abs(parts).sum() else 0.0


def constraints_of(terms: Terms) -> Terms:
    """The terms without their penalties. A minorant of these says that slope'x <= offset wherever x is feasible."""
    classes, general, flat = terms.classes, terms.general, np.zeros(len(terms.lower))
    if classes:
        level = np.zeros(len(classes.lower))
        classes = replace(classes, lower=level, upper=level, fused=classes.fused[:, :0], fusion=classes.fusion[:0])
    general = general and replace(general, cost=np.zeros(len(general.cost)))
    return replace(terms, lower=flat, upper=flat, classes=classes, general=general)
