"""Log-linear coordinates of a table.

Each variable has polynomial contrasts T_0 = 1, T_1, ..., orthonormal under the uniform distribution,
and a term of the table is a product of one contrast for each variable. Then log p = sum_t theta_t T_t
up to a constant, and mu_t = E T_t. For binary variables T_1 = -1, +1: this is the Walsh-Hadamard
transform, and theta holds the fields and couplings of an Ising model. Cells and terms are both
numbered with the last variable changing fastest.
"""

from __future__ import annotations

import math
from functools import lru_cache, reduce

import numpy as np

from posdsl.compiler.forms.packing import Array, ends

_FACTOR = 32  # variables are taken a few at a time, so that a transform is a few matrix products


@lru_cache(maxsize=64)
def contrasts(levels: int) -> Array:
    """The value of each contrast (columns) at each level (rows), by Gram-Schmidt on x times the last."""
    x = np.arange(levels) - (levels - 1) / 2
    basis = np.ones((levels, levels))
    for k in range(1, levels):
        column = x * basis[:, k - 1]
        for _ in range(2):
            column = column - basis[:, :k] @ (column @ basis[:, :k]) / levels
        basis[:, k] = column / np.sqrt(np.mean(column**2))
    return basis


@lru_cache(maxsize=32)
def _factors(shape: tuple[int, ...]) -> tuple[Array, ...]:
    runs: list[list[int]] = [[]]
    for levels in shape:
        if runs[-1] and math.prod(runs[-1]) * levels > _FACTOR:
            runs.append([])
        runs[-1].append(levels)
    one: Array = np.ones((1, 1))
    return tuple(reduce(np.kron, map(contrasts, run), one) for run in runs)


def _apply(values: Array, factors: list[Array]) -> Array:
    """Multiply the first axis by the Kronecker product of the factors' transposes."""
    shape = values.shape
    if not values.size:
        return values
    for factor in factors:
        values = values.reshape(len(factor), -1).T @ factor
    return values.reshape(-1, shape[0]).T.reshape(shape)


def to_cells(theta: Array, shape: tuple[int, ...]) -> Array:
    """sum_t theta_t T_t(x) for each cell x."""
    return _apply(theta, [factor.T for factor in _factors(shape)])


def to_moments(table: Array, shape: tuple[int, ...]) -> Array:
    """sum_x table(x) T_t(x) for each term t. Divided by the number of cells, this undoes `to_cells`."""
    return _apply(table, list(_factors(shape)))


def design(terms: Array, shape: tuple[int, ...]) -> Array:
    """T_t(x), with a row for each cell and a column for each of the terms."""
    values = np.ones((1, len(terms)))
    for levels, degree in zip(shape, np.unravel_index(terms, shape), strict=True):
        values = (values[:, None, :] * contrasts(levels)[:, degree]).reshape(len(values) * levels, len(terms))
    return values


def products(table: Array, terms: Array, shape: tuple[int, ...]) -> Array:
    """sum_x table(x) T_s(x) T_t(x) for each two of the terms."""
    if max(shape, default=2) == 2:  # a product of binary terms is another term
        return to_moments(table, shape)[terms[:, None] ^ terms]
    values = design(terms, shape)
    return values.T @ (table[:, None] * values)


def scopes(shape: tuple[int, ...]) -> Array:
    """For each term, the variables in it, as bits: variable i is bit i."""
    bits = np.zeros(1, dtype=np.int64)
    for i, levels in enumerate(shape):
        bits = (bits[:, None] | (np.arange(levels) > 0) << i).ravel()
    return bits


def odd_terms(shape: tuple[int, ...]) -> Array:
    """Which terms change sign when every variable's levels are reversed."""
    return reduce(np.add.outer, map(np.arange, shape)).ravel() % 2 == 1


def distribution(theta: Array, shape: tuple[int, ...], support: Array | None = None) -> tuple[Array, float]:
    """The probabilities, which are zero outside the support, and the logarithm of the normalising constant."""
    energy = to_cells(theta, shape)
    if support is not None:
        energy = np.where(support, energy, -np.inf)
    top = energy.max()
    p = np.exp(energy - top)
    total = p.sum()
    p /= total
    return p, float(top + np.log(total))


def holding(shape: tuple[int, ...], pairs: Array) -> Array:
    """Which terms hold both variables of any of these pairs, given as packed positions."""
    within, found = scopes(shape), np.zeros(math.prod(shape), dtype=bool)
    i, j = ends(pairs, len(shape))
    for both in (1 << i) | (1 << j):
        found |= within & both == both
    return found
