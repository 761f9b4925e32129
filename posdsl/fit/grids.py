"""A grid for `select` from the data: down from the weight at which the penalty has done all that it can.

For a lasso that weight is the largest |S_ij|, and for fused twins the largest |S_ij - S_i'j'| / 2 (Ranciati and
Roverato). Both are the gradient under independence, divided by what a unit of the param adds to the slope.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Selection, Terms
from posdsl.fit.fitting import Job
from posdsl.grammar.diagnostics import SpecError

_POINTS = 20


def automatic_grid(job: Job, selection: Selection) -> Array:
    one, two = (replace(job, params={**job.params, selection.param: value}).plan() for value in (1.0, 2.0))
    space, sample = one.space, job.dataset.sample
    gradient = space.family.null_gradient(job.first_step(one))
    top = _threshold(one.canonical, two.canonical, gradient, space.family.shrinkable(space))
    if not top > 0:
        advice = f"Give one, as in: select {selection.param} in linspace(0.01, 0.5, 20) by {selection.criterion}"
        raise SpecError(
            f"{selection.param} is not the weight of a penalty, so the data suggest no grid", selection.span, advice
        )
    return np.geomspace(top / (100 if sample.n > 2 * space.d else 20), top, _POINTS)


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
