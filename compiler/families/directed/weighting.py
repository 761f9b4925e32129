"""The same directed step with each child's regression multiplied by a weight.

No term couples two children, so the optimum stays where it is. Weights such as 1 / S_cc bring every regression to
order one, so that neither a solver nor the certificate loses a child of small variance beside one of large variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Curvature
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.forms.general import General, Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms


def _by_row(matrix: sparse.csr_array, of_columns: Array, otherwise: Array) -> Array:
    """The weight of the first column that each row reads."""
    weights, filled = otherwise.copy(), np.diff(matrix.indptr) > 0
    weights[filled] = of_columns[matrix.indices[matrix.indptr[:-1][filled]]]
    return weights


class Weighted:
    """`terms` are the weighted ones, and `weights` has that of each coordinate."""

    def __init__(self, space: DirectedSpace, terms: Terms, by_child: Array) -> None:
        self.weights = weights = space.by_child(by_child)
        self._factors = Multipliers(np.empty(0))
        classes, general = terms.classes, terms.general and self._general(terms.general, space.is_arc)
        if classes:
            each = weights[classes.first]
            fusion = classes.fusion * each[classes.fused].max(axis=0)
            classes = replace(classes, lower=classes.lower * each, upper=classes.upper * each, fusion=fusion)
        lower, upper = (slopes * weights if slopes.any() else slopes for slopes in (terms.lower, terms.upper))
        self.terms = replace(terms, lower=lower, upper=upper, classes=classes, general=general)

    def _general(self, general: General, is_arc: Array) -> General:
        """A sum of squares may span several children. Its elements are then scaled by the roots of their weights."""
        parts = general.parts()
        of_parts = np.ones(parts.max() + 1)
        of_parts[parts[: general.size][is_arc]] = self.weights[is_arc]
        columns, blocks, factors = of_parts[parts], [], []
        for block in general.blocks:
            outer = np.repeat(columns[block.outputs], block.width)
            roots = np.ones(len(outer))
            if block.atom.curvature is Curvature.QUADRATIC:
                roots = np.sqrt(_by_row(block.matrix, columns, outer) / np.where(outer > 0, outer, 1.0))
                block = replace(block, matrix=sparse.diags_array(roots) @ block.matrix, const=roots * block.const)
            blocks.append(block)
            factors.append((outer * roots).reshape(block.count, -1))
        self._factors = Multipliers(_by_row(general.A, columns, np.ones(len(general.b))), tuple(factors))
        return replace(general, cost=general.cost * columns, blocks=tuple(blocks))

    def _times(self, multipliers: Multipliers | None, power: int) -> Multipliers | None:
        factors = self._factors
        if multipliers is None or multipliers.rows.shape != factors.rows.shape:
            return None
        if [Y.shape for Y in multipliers.blocks] != [F.shape for F in factors.blocks]:
            return None
        blocks = tuple(Y * F**power for Y, F in zip(multipliers.blocks, factors.blocks, strict=True))
        return Multipliers(multipliers.rows * factors.rows**power, blocks)

    def forward(self, multipliers: Multipliers | None) -> Multipliers | None:
        """Those of the step, as multipliers of the weighted terms."""
        return self._times(multipliers, 1)

    def back(self, multipliers: Multipliers | None) -> Multipliers | None:
        return self._times(multipliers, -1)
