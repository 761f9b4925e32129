"""A Gaussian K that is a diagonally dominant M-matrix, as a Laplacian on one more vertex.

Join each variable to a ground, by the entry that makes its row add up to zero. A bound on a row sum is then a bound on
one entry. The objective is the same but for a constant, with S[a, a] as the variogram of a and the ground.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posdsl.backends.gaussian.dominance import bounded_rows
from posdsl.backends.laplacian import resistance
from posdsl.compiler.families.laplacian.family import Laplacian
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    """A row sum's multiplier is all that balances the gradient in its diagonal entry."""
    general, rows, d = step.terms.general, bounded_rows(step), step.space.d
    assert general is not None and rows is not None
    factors, shares = general.A.data[::d], np.array(step.space.shares)[:, None]
    to_ground = rows // d * packing.packed_size(d + 1) + packing.position(rows % d, d, d + 1)
    grounded = _grounded(step, to_ground, -general.b / factors)
    earlier = start.state if start and isinstance(start.state, Candidate) else None
    for found in resistance.solve(grounded, tolerance, earlier):
        K, S = (np.array(each)[:, :d, :d] for each in (grounded.space.matrices(found.x), grounded.matrices))
        pulls = shares * (np.linalg.inv(K) - S).diagonal(0, 1, 2)
        binds = (found.x == grounded.terms.ceiling)[to_ground]
        multipliers = Multipliers(np.maximum(pulls.ravel()[rows] / factors, 0.0) * binds)
        yield Candidate(packing.by_block(packing.pack, K), found.iterations, multipliers, state=found)


def _grounded(step: Step, to_ground: Array, least_sums: Array) -> Step:
    """The diagonal of K is positive, so its penalty is linear, and moves into S."""
    space, terms, d = step.space, step.terms, step.space.d
    slopes = space.blocks(terms.upper / space.weights)[:, packing.diagonal_positions(d)]
    matrices = tuple(np.pad(S + np.diag(own), (0, 1)) for S, own in zip(step.matrices, slopes, strict=True))
    sample = replace(step.sample, variables=(*space.variables, ""), matrices=matrices)

    def extended(values: Array, on_ground: float) -> Array:
        whole = np.pad(space.matrices(values), ((0, 0), (0, 1), (0, 1)), constant_values=on_ground)
        whole[:, np.arange(d + 1), np.arange(d + 1)] = 0.0
        return packing.by_block(packing.pack, whole)

    lower, upper, floor, ceiling = map(extended, terms.box, (0.0, 0.0, -np.inf, 0.0))
    ceiling[to_ground] -= least_sums
    features = {"bounds": terms.features["general"]} if least_sums.any() else {}
    own = Terms((), lower, upper, floor, ceiling, features=features)
    return Step(step.side, Laplacian().space(sample), own, sample)
