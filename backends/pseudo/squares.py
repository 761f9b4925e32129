"""General terms that are only paid squares, as in a ridge or an elastic net. They are smooth, so they join the loss."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Curvature
from posdsl.compiler.forms.general import General, Multipliers
from posdsl.compiler.forms.packing import Array


def are_squares(general: General) -> bool:
    if len(general.b) or len(general.unknowns) or (general.columns() >= general.size).any():
        return False
    return all(block.atom.curvature is Curvature.QUADRATIC for block in general.blocks)


class Squares:
    """cost'x + |root x + const|^2 / 2."""

    def __init__(self, general: General | None, size: int) -> None:
        self.general, roots = general, [sparse.csr_array((0, size))]
        if general:
            for block in general.blocks:
                weights = np.repeat(2 * general.cost[block.outputs], block.width)
                roots.append(sparse.diags_array(np.sqrt(weights)) @ block.matrix[:, :size])
        self.root = sparse.vstack(roots, format="csr")

    def multipliers(self, x: Array) -> Multipliers | None:
        if not (general := self.general):
            return None
        v = general.extend(x)
        own = (2 * general.cost[block.outputs, None] * block.argument(v) for block in general.blocks)
        return Multipliers(np.empty(0), tuple(own))

    def gradient(self, x: Array) -> Array | float:
        multipliers = self.multipliers(x)
        return self.general.pull(multipliers)[: len(x)] if self.general and multipliers else 0.0
