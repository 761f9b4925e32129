"""What a step's constraints and penalties come to far out along a direction.

An optimum fails to exist just where some direction costs nothing there and does not lower the likelihood.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posdsl.compiler.forms.general import General, row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms


def homogeneous(general: General) -> General:
    """The same rows and blocks without their constants."""
    blocks = tuple(replace(block, const=np.zeros(len(block.const))) for block in general.blocks)
    return replace(general, b=np.zeros(len(general.b)), blocks=blocks)


def far_cost(terms: Terms, direction: Array, sizes: Array, slack: float = 1e-9, unknowns: Array | None = None) -> float:
    """The penalty for each unit moved, or infinity if the direction leaves the constraints by more than `slack`.

    The unknowns stand still, unless their direction is given too.
    """
    direction = np.where(np.abs(direction) <= slack * sizes, 0.0, direction)
    classes = terms.merged
    z = direction[classes.first]
    blocked = ((z < 0) & (classes.floor > -np.inf)) | ((z > 0) & (classes.ceiling < np.inf))
    if blocked.any() or (np.abs(direction - z[classes.labels]) > slack * sizes).any():
        return np.inf
    cost = classes.penalty(z)
    if terms.general:
        general = homogeneous(terms.general)
        v, natural = general.extend(direction, unknowns), general.extend_sizes(sizes)
        for block in general.blocks:
            scaled = block.atom.recession(block.argument(v) / block.units(natural), slack)
            if not np.isfinite(scaled).all():
                return np.inf
            v[block.outputs] = scaled * natural[block.outputs]
        rows = general.A @ v / row_sizes(general.A, natural)
        if np.where(general.equal, np.abs(rows), rows).max(initial=0.0) > slack:
            return np.inf
        cost += float(general.cost @ v)
    return cost
