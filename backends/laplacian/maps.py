"""Sparse maps from a group's coordinates to a packed matrix, for solvers that know only the plain log determinant."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL


def _map(d: int, *parts: tuple[Array, Array, float]) -> sparse.csr_array:
    """Each part adds a multiple of some columns to some rows."""
    rows, cols = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    values = np.concatenate([np.full(len(part[0]), part[2]) for part in parts])
    return sparse.csr_array((values, (rows, cols)), shape=(packing.packed_size(d),) * 2)


def to_whole(side: str, d: int) -> sparse.csr_array:
    """To K; or to (s_a + s_b - Gamma[a, b]) / 2, the covariance with the variances s in the places of the diagonal."""
    pairs, diagonal = packing.pair_positions(d), packing.diagonal_positions(d)
    first, second = (diagonal[ends] for ends in packing.ends(pairs, d))
    if side == CANONICAL:
        return _map(d, (pairs, pairs, 1.0), (first, pairs, -1.0), (second, pairs, -1.0))
    return _map(d, (pairs, pairs, -0.5), (pairs, first, 0.5), (pairs, second, 0.5), (diagonal, diagonal, 1.0))


def to_grounded(side: str, d: int, root: int) -> sparse.csr_array:
    """To the precision matrix, or the covariance matrix, of the other variables less the root."""
    i, j = packing.ends(np.arange(packing.packed_size(d)), d)
    matrix = to_whole(side, d)[np.flatnonzero((i != root) & (j != root))]
    if side == CANONICAL:
        return matrix
    pairs, others = packing.pair_positions(d), np.delete(np.arange(d), root)
    variances = packing.diagonal_positions(d)[others], packing.position(others, root, d), 1.0
    return matrix @ _map(d, (pairs, pairs, 1.0), variances)
