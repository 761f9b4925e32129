"""The coordinates of a Gaussian model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space


@dataclass(frozen=True, eq=False)
class GaussianSpace(Space):
    """K or Sigma. A pair counts twice, and each group by its share."""

    symbols: ClassVar = {CANONICAL: "K", MEAN: "Sigma"}

    @cached_property
    def weights(self) -> Array:
        twice = np.full(packing.packed_size(self.d), 2.0)
        twice[packing.diagonal_positions(self.d)] = 1.0
        return packing.by_block(lambda share: share * twice, self.shares)

    def mirror(self, labels: Array) -> Array | None:
        """There is one where the ties make K invariant under swapping pairs of variables."""
        colours = labels[packing.diagonal_positions(self.d)]
        swap = np.arange(self.d)
        for colour in np.unique(colours):
            alike = np.flatnonzero(colours == colour)
            if len(alike) == 2:
                swap[alike] = alike[::-1]
        if (swap == np.arange(self.d)).all():
            return None
        swapped = packing.pack(packing.position(swap[:, None], swap, self.d))
        mirror = self.blocks(np.arange(self.size))[:, swapped].ravel()
        return mirror if (labels[mirror] == labels).all() else None
