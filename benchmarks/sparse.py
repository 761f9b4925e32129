"""Sparse models beside the cross products of their data, which any certified solver must look at."""

from __future__ import annotations

import numpy as np


def chain(n: int, d: int, correlation: float = 0.6) -> np.ndarray:
    return tree(n, np.arange(-1, d - 1), correlation)


def tree(n: int, parents: np.ndarray, correlation: float) -> np.ndarray:
    """Each variable after the first has this correlation with its parent, which comes before it."""
    columns = np.random.default_rng(0).standard_normal((len(parents), n))
    for child in range(1, len(parents)):
        columns[child] = correlation * columns[parents[child]] + np.sqrt(1 - correlation**2) * columns[child]
    return columns.T


def scale_free(n: int, d: int) -> np.ndarray:
    """A tree by preferential attachment: each new variable joins an end of a random earlier edge."""
    rng, ends = np.random.default_rng(1), [0]
    for child in range(1, d):
        ends += [ends[rng.integers(len(ends))], child]
    return tree(n, np.array([-1, *ends[1::2]]), 0.5)


def grid(n: int, d: int) -> np.ndarray:
    """About d variables on a square lattice, with a correlation of 0.5 for each step along a row or a column."""
    side = round(d**0.5)
    field = np.random.default_rng(0).standard_normal((side, side, n))
    for lines in (field, field.transpose(1, 0, 2)):
        for k in range(1, side):
            lines[k] = 0.5 * lines[k - 1] + np.sqrt(0.75) * lines[k]
    return field.reshape(-1, n).T
