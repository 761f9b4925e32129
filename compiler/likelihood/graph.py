"""The graph of the mean side."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Plan
from posdsl.compiler.forms.spaces import MEAN
from posdsl.compiler.passes.patterns import recognise


def mean_graph(plan: Plan, estimate: Estimate) -> Array | None:
    """The pairs whose mean parameter is not zero, as two rows of variables.

    Unless the spec holds some pair at zero that graph is complete by chance, so then only the pairs that it
    restricts are taken. If it restricts no pair, there is none.
    """
    space, mean = plan.space, plan.mean
    assert mean is not None
    if plan.canonical.mirror is not None:  # without the symmetry, which is repeated as the last term
        mean = recognise(space, MEAN, mean.sources[:-1], check=False)
    pairs = packing.pair_positions(space.d)
    if not space.blocks(mean.zeros)[:, pairs].any():
        pairs = pairs[space.blocks(mean.constrained)[:, pairs].any(axis=0)]
    values = estimate.candidate.x if estimate.step.number == 2 else estimate.found.dual
    if not len(pairs) or not len(values):
        return None
    return np.array(packing.ends(pairs[space.blocks(values)[:, pairs].any(axis=0)], space.d))
