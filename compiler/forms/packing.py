"""A symmetric matrix as a vector: its upper triangle, row by row, with the diagonal.

Every family's parameters are such a vector, so an entry set is an array of positions in it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

OTHER_PAIRS = 1 << 62  # in a sparse model, positions from here on stand for all the pairs that are not singled out


class NeedsEveryPair(Exception):
    """A model cannot be held as a default with exceptions, for the reason given. It is then taken as a dense one."""

    def __init__(self, reason: str = "the spec treats the pairs one by one") -> None:
        super().__init__(reason)


def check_listed(positions: Any) -> None:
    """Before positions are told apart or counted."""
    if np.size(positions) and np.max(positions) >= OTHER_PAIRS:
        raise NeedsEveryPair


def packed_size(d: int) -> int:
    return d * (d + 1) // 2


def position(i: Any, j: Any, d: int) -> Any:
    """Where the entry (i, j) stands; i and j may be arrays, in either order."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    return low * (2 * d - low - 1) // 2 + high


@lru_cache(maxsize=8)
def diagonal_positions(d: int) -> Array:
    return position(np.arange(d), np.arange(d), d)


def ends(positions: Any, d: int) -> tuple[Any, Any]:
    """The row and the column of each position, with row <= column."""
    check_listed(positions)
    starts = diagonal_positions(d)
    rows = np.searchsorted(starts, positions, side="right") - 1
    return rows, positions - starts[rows] + rows


@lru_cache(maxsize=4)
def _triangle(d: int) -> Array:
    return np.arange(d)[:, None] <= np.arange(d)


def pair_positions(d: int) -> Array:
    return np.delete(np.arange(packed_size(d)), diagonal_positions(d))


def pack(matrix: Array) -> Array:
    return matrix[_triangle(len(matrix))]


def unpack(vector: Array, d: int) -> Array:
    matrix = np.empty((d, d), dtype=vector.dtype)
    matrix[_triangle(d)] = vector
    matrix.T[_triangle(d)] = vector
    return matrix


def upper(vector: Array, d: int) -> Array:
    """The upper triangle, with zeros below it."""
    matrix = np.zeros((d, d))
    matrix[_triangle(d)] = vector
    return matrix


def pack_outer(vector: Array) -> Array:
    """The products vector[i] * vector[j]."""
    d = len(vector)
    if d < 1000:
        return pack(np.multiply.outer(vector, vector))
    products = np.empty(packed_size(d))  # row by row, to spare a whole matrix
    for i, start in enumerate(diagonal_positions(d)):
        np.multiply(vector[i], vector[i:], out=products[start : start + d - i])
    return products


def by_block(function: Callable[..., Array], *blocks: Any) -> Array:
    """The function's value for each group, end to end."""
    parts = [function(*arguments) for arguments in zip(*blocks, strict=True)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def mirror(positions: Array, twins: Array, d: int) -> Array:
    """Where each entry goes when every variable changes places with its twin. The twins come as two rows."""
    swap = np.arange(d)
    swap[twins] = twins[::-1]
    i, j = ends(positions, d)
    return position(swap[i], swap[j], d)


def components(size: int, links: Array) -> Array:
    """The label of each item's connected component, under links given as two rows."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(links.shape[1], dtype=bool), tuple(links)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)
