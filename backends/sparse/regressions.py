"""A guess at the inverse Hessian for a fit without penalties, where strong correlations make K G K a poor one.

Put the variables in breadth-first order, and regress each on its earlier neighbours. On a tree or a band the estimate
is then K = sum_j u_j u_j', where u_j holds the standardised residual's coefficients, and the inverse Hessian is the
derivative of that sum in S. With C the variable and those neighbours, it maps G to

    sum_j v_j u_j' + u_j v_j',  where  v_j = (inv(S[C, C]) - u_j u_j' / 2) G[C, C] u_j.

On any other graph this map, cut down to the edges, is still positive definite.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from posdsl.compiler.forms.packing import Array

_MOST_ENTRIES = 10_000_000  # of all the blocks together
_SINGULAR = 1e-10  # an eigenvalue of a block


def by_regressions(d: int, ends: Array, S: Callable[[Array, Array], Array]) -> Callable[[Array], Array] | None:
    """The map, on vectors of the diagonal and then the edges. None if the blocks of S are singular or too large."""
    each, ends = np.arange(d, dtype=np.int32), ends.astype(np.int32)
    first, second = np.append(each, ends[0]), np.append(each, ends[1])
    both = np.append(first, ends[1]), np.append(second, ends[0])

    def symmetric(values: Array) -> sparse.csr_array:
        return sparse.csr_array((np.append(values, values[d:]), both), shape=(d, d))

    lateness = -np.argsort(reverse_cuthill_mckee(symmetric(np.ones(len(first))), symmetric_mode=True))
    is_later = lateness[first] > lateness[second]
    owners, members = np.where(is_later, first, second), np.where(is_later, second, first)
    sizes = np.bincount(owners)
    if sizes @ sizes > _MOST_ENTRIES:
        return None
    order = np.lexsort((owners, sizes[owners]))  # equal blocks together, and each variable first in its own
    owners, members = owners[order], members[order]
    u, blocks = np.empty(len(order)), []
    for size in np.unique(sizes):
        part = slice(*np.searchsorted(sizes[owners], [size, size + 1]))
        C = members[part].reshape(-1, size)
        block = S(np.repeat(C, size), np.tile(C, size).ravel()).reshape(-1, size, size)
        if np.linalg.eigvalsh(block).min() < _SINGULAR:
            return None
        inverse = np.linalg.inv(block)
        own = inverse[:, 0] / np.sqrt(inverse[:, :1, 0])
        u[part] = own.ravel()
        blocks.append((part, inverse - own[:, :, None] * own[:, None, :] / 2))
    U = sparse.csr_array((u, (owners, members)), shape=(d, d))

    def inverse_hessian(G: Array) -> Array:
        v = _entries(U @ symmetric(G), owners, members)
        for part, block in blocks:
            v[part] = np.einsum("kij,kj->ki", block, v[part].reshape(len(block), -1)).ravel()
        half = sparse.csr_array((v, (members, owners)), shape=(d, d)) @ U
        return _entries(half, first, second) + _entries(half, second, first)

    return inverse_hessian


def _entries(matrix: sparse.csr_array, rows: Array, columns: Array) -> Array:
    matrix.sort_indices()
    return np.asarray(matrix[rows, columns]).ravel()
