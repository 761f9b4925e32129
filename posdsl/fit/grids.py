"""A grid for `select` from the data: down from the weight at which the penalty has done all that it can.

For a lasso that weight is the largest |S_ij|, and for fused twins the largest |S_ij - S_i'j'| / 2 (Ranciati and
Roverato). Both are the gradient under independence, divided by what a unit of the param adds to the slope.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Plan, Selection, Terms
from posdsl.fit.fitting import Job
from posdsl.grammar.diagnostics import SpecError

_POINTS = 20
_MORE_POINTS, _MOST_EXTENSIONS = 5, 4  # so a grid may double its length, which squares its span


def automatic_grid(job: Job, selection: Selection) -> Array:
    one, two = (replace(job, params={**job.params, selection.param: value}).plan() for value in (1.0, 2.0))
    space, sample = one.space, job.dataset.sample
    gradient = space.family.null_gradient(job.first_step(one))
    top = _threshold(one.canonical, two.canonical, gradient, space.family.shrinkable(space))
    top = max(top, _hidden_threshold(one, two, gradient))
    if not top > 0:
        advice = f"Give one, as in: select {selection.param} in linspace(0.01, 0.5, 20) by {selection.criterion}"
        raise SpecError(
            f"{selection.param} is not the weight of a penalty, so the data suggest no grid", selection.span, advice
        )
    return np.geomspace(top / (100 if sample.n > 2 * space.d else 20), top, _POINTS)


def extensions(grid: Array) -> Iterator[Array]:
    """Runs of falling values that continue an automatic grid below its end."""
    values = grid[0] * (grid[0] / grid[1]) ** np.arange(1, 1 + _MORE_POINTS * _MOST_EXTENSIONS)
    return iter(values.reshape(_MOST_EXTENSIONS, -1))


def _hidden_threshold(one: Plan, two: Plan, gradient: Array) -> float:
    """Under `latent(mu)`, L is zero once mu is the largest eigenvalue of the gradient in the pairs."""
    first, second, space = one.canonical.general, two.canonical.general, one.space
    if not first or not second or first.hidden is None or len(first.cost) != len(second.cost):
        return 0.0
    slopes = space.blocks(np.abs(second.cost - first.cost)[first.size + first.hidden]).max(axis=1)
    pulls = space.matrices(gradient * space.family.shrinkable(space) / space.weights)
    each = zip(pulls, space.shares, slopes, strict=True)
    return max((share * np.linalg.eigvalsh(G)[-1] / slope for G, share, slope in each if slope > 0), default=0.0)


def _threshold(one: Terms, two: Terms, gradient: Array, shrinkable: Array) -> float:
    first, second = one.merged, two.merged
    pulls, ratios = first.total(gradient), [np.zeros(1)]
    if len(first.lower) != len(second.lower):
        return 0.0
    slope = np.maximum(second.upper - first.upper, first.lower - second.lower)
    weighted = (slope > 0) & shrinkable[first.first] & (first.floor < first.ceiling)
    ratios.append(np.abs(pulls[weighted]) / slope[weighted])
    if len(first.fusion) == len(second.fusion):
        weighted = (slope := second.fusion - first.fusion) > 0
        ratios.append(np.abs(pulls[first.fused[0]] - pulls[first.fused[1]])[weighted] / 2 / slope[weighted])
    if one.general and two.general and len(one.general.cost) == len(two.general.cost):
        extended = np.append(gradient, np.zeros(len(one.general.cost) - len(gradient)))
        for block in one.general.blocks:
            if (weighted := (slope := (two.general.cost - one.general.cost)[block.outputs]) > 0).any():
                pull = block.matrix @ extended / np.maximum((block.matrix**2).sum(axis=1), 1e-300)
                ratios.append(block.atom.threshold(pull.reshape(block.count, -1))[weighted] / slope[weighted])
    return float(np.concatenate(ratios).max())
