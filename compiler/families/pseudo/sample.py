"""A pseudo-likelihood has no short sufficient statistic, so its sample keeps the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample
from posdsl.grammar.diagnostics import DataError

MOST_PROBABILITIES = 100_000_000  # distinct rows times items times levels. A fit holds a few arrays of this size
_MOST_CELLS = 2**62  # up to which a row is one integer, and equal rows are merged


@dataclass(frozen=True, eq=False)
class Answers:
    """The rows of one group, with an item along the first axis. A row's weight is its share of the whole sample.

    `scale` has the score of each rank, and `shape` the number of levels of each item.
    """

    ranks: Array
    weights: Array
    scale: Array
    shape: Array

    @cached_property
    def scores(self) -> Array:
        return self.scale[self.ranks]

    @cached_property
    def chosen(self) -> Array:
        """By rank, item and row: whether that is the answer."""
        return self.ranks == np.arange(len(self.scale))[:, None, None]

    @cached_property
    def margins(self) -> Array:
        """The weight of each item's answers at each rank."""
        return np.array([np.bincount(item, self.weights, len(self.scale)) for item in self.ranks])

    @cached_property
    def unseen_corners(self) -> Array:
        """Entry [s, t, v, w] says whether no row has v at rank s and w at rank t, for the ranks 0 and 1."""
        high = (self.ranks == 1).astype(float)
        both, each, rows = high @ high.T, high.sum(axis=1), high.shape[1]
        only = each[:, None] - both
        return np.array([[rows - both - only - only.T, only.T], [only, both]]) == 0


@dataclass(frozen=True, eq=False)
class RowSample(Sample):
    parts: tuple[Answers, ...] = ()

    @cached_property
    def correlation(self) -> Array:
        """Of the scores, within the groups."""
        total = np.zeros((len(self.variables),) * 2)
        for part in self.parts:
            centred = part.scores - (part.scores @ part.weights)[:, None] / part.weights.sum()
            total += centred * part.weights @ centred.T
        return graphs.to_correlation(total)


def parts_of(sample: Sample) -> tuple[Answers, ...]:
    assert isinstance(sample, RowSample)
    return sample.parts


def tabulate(sample: Sample, scale: Array, ranks: Array, counts: Array | None, groups: Array | None) -> RowSample:
    counts = np.ones(len(ranks)) if counts is None else counts
    shape, n, parts = tuple(map(len, sample.levels)), counts.sum().item(), []
    for group, name in enumerate(sample.groups or ("",)):
        kept = (counts > 0) if groups is None else (counts > 0) & (groups == group)
        if not kept.any():
            raise DataError(f"group {name} has no complete rows", advice="Remove its rows, or fill them in.")
        rows, weights = _merged(ranks[kept], counts[kept], shape)
        parts.append(Answers(np.ascontiguousarray(rows.T), weights / n, scale, np.array(shape)))
    if (size := sum(part.ranks.size for part in parts) * (len(scale) - 1)) > MOST_PROBABILITIES:
        cause = f"rows times thresholds come to {size:,}, and the limit is {MOST_PROBABILITIES:,}"
        raise DataError(cause, advice="Choose fewer variables, merge levels, or take a sample of the rows.")
    shares = (1.0,) if groups is None else tuple(map(float, np.bincount(groups, counts) / n))
    return RowSample(sample.variables, n, levels=sample.levels, groups=sample.groups, shares=shares, parts=(*parts,))


def _merged(ranks: Array, counts: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    if math.prod(shape) > _MOST_CELLS:
        return ranks, counts
    _, first, which = np.unique(ranks @ np.cumprod([1, *shape[:-1]]), return_index=True, return_inverse=True)
    return ranks[first], np.bincount(which, counts)
