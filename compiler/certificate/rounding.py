"""What the repairs share: when an equation holds as well as floating point allows, and how to make it so."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from posdsl.compiler.forms.packing import Array

EPSILON = float(np.finfo(float).eps)
ROUNDING = 64 * EPSILON  # relative to the sum of the sizes of its summands, a sum this small is zero
_RIDGE = 1e-13  # which lets equations repeat each other; a larger one is slower to solve those that nearly do
_CROWDED = 200  # rows that read one column, above which their products with each other are not formed


def least_change(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """The map from b to the shortest x with matrix x = b, or nearly."""
    from scipy.sparse.linalg import splu

    matrix = sparse.csr_array(matrix)
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    lengths[lengths == 0] = 1.0
    rows = sparse.csc_array(sparse.diags_array(1 / lengths) @ matrix)
    readers = np.diff(rows.indptr)
    if readers.max(initial=0) <= 1:
        return lambda b: rows.T @ (b / lengths)
    thin, crowded = rows[:, readers <= _CROWDED], rows[:, readers > _CROWDED]
    gram, extra = thin @ thin.T + _RIDGE * sparse.eye_array(len(lengths)), crowded.shape[1]
    system = sparse.block_array([[gram, crowded], [crowded.T, -sparse.eye_array(extra)]]) if extra else gram
    factor = splu(sparse.csc_array(system), permc_spec="COLAMD" if extra else "MMD_AT_PLUS_A")
    return lambda b: rows.T @ factor.solve(np.append(b / lengths, np.zeros(extra)))[: len(b)]
