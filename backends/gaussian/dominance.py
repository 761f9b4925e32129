"""Recognise a diagonally dominant M-matrix, however it is spelt: `mtp2`, and no row sum of K below zero."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.forms.spaces import CANONICAL


def bounded_rows(step: Step) -> Array | None:
    """For each general constraint, the row of K whose sum it bounds below, counted through the groups.

    None unless the step is such a model, with one such constraint for each row, and otherwise zeros, signs and slopes.
    """
    terms, general, d, size = step.terms, step.terms.general, step.space.d, packing.packed_size(step.space.d)
    if step.side != CANONICAL or not general or terms.features.keys() != {"general"}:
        return None
    A, is_linear = general.A, not (general.blocks or len(general.unknowns) or general.cost.any())
    if not is_linear or general.equal.any() or (general.b < 0).any() or (np.diff(A.indptr) != d).any():
        return None
    groups, positions = np.divmod(A.indices.reshape(-1, d), size)
    (i, j), factors = packing.ends(positions, d), A.data.reshape(-1, d)
    own = np.where(i == j, i, -1).max(axis=1, keepdims=True)
    is_row_sum = ((i == own) | (j == own)) & (groups == groups[:, :1]) & (factors == factors[:, :1]) & (factors < 0)
    rows, ceilings = groups[:, 0] * d + own[:, 0], step.space.blocks(terms.ceiling)
    is_mtp2 = (ceilings[:, packing.pair_positions(d)] == 0).all() and ceilings[:, packing.diagonal_positions(d)].all()
    is_each_once = np.array_equal(np.sort(rows), np.arange(d * len(ceilings)))
    return rows if is_row_sum.all() and is_mtp2 and is_each_once else None
