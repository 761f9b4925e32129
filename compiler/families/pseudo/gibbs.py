"""Draws from a pairwise field by Gibbs sampling, with many chains side by side."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from scipy import sparse

from posdsl.compiler.forms.packing import Array

BURN_IN, THINNING = 500, 20  # sweeps before the first row of a chain, and between its rows
LEAST_CHAINS = 200  # enough to compare the two starts. More would lengthen the burn-in of a small sample
_ROWS_PER_CHAIN, _MOST_STATES = BURN_IN // THINNING, 200_000  # beyond so many items times chains, the cache is left
_APART = 6.0  # standard errors between the two starts, at which the chains have plainly not mixed
_DENSE = 0.1  # the share of couplings above which a dense product is the quicker

METHOD = (
    f"Rows are drawn by Gibbs sampling, from at least {LEAST_CHAINS} chains. Each has a burn-in of {BURN_IN} sweeps, "
    f"and then gives a row every {THINNING} sweeps."
)
_UNMIXED = (
    f"Warning: after {BURN_IN} sweeps the Gibbs chains still depend on where they started. "
    "The couplings are too strong for these rows to follow the model."
)


@dataclass(frozen=True, eq=False)
class Field:
    """p(x) is proportional to exp(sum_v h[v, x_v] + sum_{v<w} J[v, w] x_v x_w), for ranks x. h may be -inf."""

    h: Array
    J: Array

    @property
    def top(self) -> Array:
        return np.isfinite(self.h).sum(axis=1, keepdims=True) - 1.0

    def independent_sets(self) -> list[Array]:
        """A greedy colouring of the graph. Items of one colour can be drawn at once."""
        colours = np.full(len(self.J), -1)
        for v, row in enumerate(self.J):
            taken = set(colours[row != 0].tolist())
            colours[v] = next(colour for colour in count() if colour not in taken)
        return [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]

    def sweeps(self, x: Array, generator: np.random.Generator) -> Iterator[Array]:
        """The chains, which are the columns of x, after each sweep.

        A sweep ends with a Metropolis proposal to reverse every item, for half of the chains. That carries a chain
        between the two modes of a model with strong positive couplings, which single items seldom cross.
        """
        J = self.J if np.mean(self.J != 0) > _DENSE else sparse.csr_array(self.J)
        ranks, top, every = np.arange(self.h.shape[1])[:, None, None], self.top, np.arange(len(x))[:, None]
        blocks = [(items, J[items], self.h[items].T[:, :, None]) for items in self.independent_sets()]
        pull = self.J @ top[:, 0]
        while True:
            uniform = generator.random(x.shape)
            for items, couplings, thresholds in blocks:
                energies = ranks * (couplings @ x) + thresholds
                below = np.exp(energies - energies.max(axis=0)).cumsum(axis=0)
                x[items] = (below[:-1] < uniform[items] * below[-1]).sum(axis=0)
            gain = (self.h[every, (top - x).astype(int)] - self.h[every, x.astype(int)]).sum(axis=0)
            gain += pull @ (top / 2 - x)
            is_reversed = 2 * generator.random(len(gain)) < np.exp(np.minimum(gain, 0.0))
            x[:, is_reversed] = top - x[:, is_reversed]
            yield x


def draw(field: Field, n: int, generator: np.random.Generator) -> Array:
    """n rows of ranks. Half of the chains start at the lowest levels, and half at random ones."""
    d = len(field.J)
    half = max(LEAST_CHAINS, min(n // _ROWS_PER_CHAIN, _MOST_STATES // d)) // 2
    start = np.floor(generator.random((d, 2 * half)) * (field.top + 1))
    start[:, ::2] = 0.0
    rows = np.empty((n, d), dtype=np.int8)
    states = islice(field.sweeps(start, generator), BURN_IN - 1, None, THINNING)
    for first, x in zip(range(0, n, 2 * half), states, strict=False):
        if not first and not _have_mixed(x - field.top / 2):
            logging.getLogger("posdsl.notices").warning(_UNMIXED)
        rows[first : first + 2 * half] = x.T[: n - first]
    return rows


def _have_mixed(centred: Array) -> bool:
    """Whether the two starts agree on the means and the products. A reversal changes no product, and so hides none."""
    terms, means, variances = np.vstack([centred, np.ones(centred.shape[1])]), [], []
    for own in (terms[:, ::2], terms[:, 1::2]):
        means.append(own @ own.T / own.shape[1])
        variances.append(np.maximum(own**2 @ own.T**2 / own.shape[1] - means[-1] ** 2, 0.0) / own.shape[1])
    return bool((np.abs(means[0] - means[1]) <= _APART * np.sqrt(variances[0] + variances[1])).all())
