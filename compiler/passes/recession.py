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
    """The same rows and cones without their constants."""
    epigraphs = tuple(replace(epigraph, const=np.zeros(len(epigraph.const))) for epigraph in general.epigraphs)
    return replace(general, b=np.zeros(len(general.b)), epigraphs=epigraphs)


def far_cost(terms: Terms, direction: Array, sizes: Array, slack: float = 1e-9) -> float:
    """The penalty for each unit moved, or infinity if the direction leaves the constraints by more than `slack`."""
    direction = np.where(np.abs(direction) <= slack * sizes, 0.0, direction)
    classes = terms.merged
    z = direction[classes.first]
    blocked = ((z < 0) & (classes.floor > -np.inf)) | ((z > 0) & (classes.ceiling < np.inf))
    if blocked.any() or (np.abs(direction - z[classes.labels]) > slack * sizes).any():
        return np.inf
    cost = classes.penalty(z)
    if terms.general:
        general = homogeneous(terms.general)
        v, natural = general.extend(direction), general.extend_sizes(sizes)
        rows = general.A @ v / row_sizes(general.A, natural)
        squares = [v[cone.outputs] / natural[cone.outputs] for cone in general.cones if cone.kind == "sum_squares"]
        if np.where(general.equal, np.abs(rows), rows).max(initial=0.0) > slack or np.any(np.array(squares) > slack**2):
            return np.inf
        cost += float(general.cost @ v)
    return cost
