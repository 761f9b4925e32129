"""The polychoric statistic: thresholds from each margin, then each pair's maximum likelihood correlation."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from posdsl.compiler.forms.packing import Array
from posdsl.data import polychoric_kernels as kernels
from posdsl.grammar.diagnostics import listing, spell

MOST_LEVELS = 10  # of an item; a column with more is taken to be continuous
_PAIRS = 32  # in one call of the kernel. More would save little, and delay Ctrl-C and the choice to compile it.


def polychoric(rows: Array, pearson: Array, names: Sequence[str]) -> tuple[Array, list[str]]:
    """The correlations, and notes. `pearson` serves for the pairs of continuous columns, and NaN marks a gap."""
    n, d = rows.shape
    ranks, sizes, cuts = np.full((d, n), -1, np.int8), np.zeros(d, np.int64), np.zeros((d, MOST_LEVELS + 1))
    for j, column in enumerate(rows.T):
        seen = ~np.isnan(column)
        levels, counts = np.unique(column[seen], return_counts=True)
        if len(levels) <= MOST_LEVELS:
            sizes[j], ranks[j, seen] = len(levels), np.searchsorted(levels, column[seen])
            inner = map(NormalDist().inv_cdf, np.cumsum(counts[:-1]) / counts.sum())
            cuts[j, : len(levels) + 1] = [-np.inf, *inner, np.inf]
    items, continuous = np.flatnonzero(sizes), np.flatnonzero(sizes == 0)

    R, smoothed = pearson.copy(), []
    pairs = np.ascontiguousarray(items[np.column_stack(np.triu_indices(len(items), 1))])
    for part in np.array_split(pairs, 1 + len(pairs) // _PAIRS):
        found, marks = kernels.polychoric_pairs(ranks, sizes, cuts, part)
        R[part[:, 0], part[:, 1]] = R[part[:, 1], part[:, 0]] = found
        smoothed += part[marks].tolist()
    perfect = []
    for i in continuous:
        scores = (rows[:, i] - np.nanmean(rows[:, i])) / np.nanstd(rows[:, i])
        for j in items[~np.isnan(pearson[i, items])]:
            both = ~np.isnan(scores) & (ranks[j] >= 0)
            R[i, j] = R[j, i] = kernels.polyserial(scores[both], ranks[j, both], cuts[j], pearson[i, j])
            if abs(R[i, j]) > kernels.LARGEST - 1e-9:
                perfect.append([int(i), int(j)])

    notes = []
    if len(continuous):
        notes.append(
            f"Taken as continuous, for having more than {MOST_LEVELS} levels, and given polyserial or Pearson "
            f"correlations: {listing(spell(names[j]) for j in continuous.tolist())}."
        )
    if smoothed:
        notes.append(
            f"Empty cells would give a polychoric correlation of 1 or -1 for {_pairs(smoothed, names)}. "
            "Up to half an observation was moved into them; such a correlation says little beyond its sign."
        )
    if perfect:
        notes.append(
            f"The polyserial correlation is perfect for {_pairs(perfect, names)}, and was held at {kernels.LARGEST}. "
            "If one was made by cutting up the other, leave it out."
        )
    return R, notes


def _pairs(pairs: Sequence[Sequence[int]], names: Sequence[str]) -> str:
    return listing((f"{spell(names[i])} -- {spell(names[j])}" for i, j in pairs), 4)
