"""The conditions for a step of a Laplacian model.

In a basis of increments it is a Gaussian step of order d - 1, so the gap and the error are proved as they are there.
Entries of K are measured against 1 / Gamma, and its gradient Gamma - Gamma_hat against Gamma.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from posdsl.compiler.certificate.findings import DOMAIN, Findings, outside_domain
from posdsl.compiler.families.gaussian.bounds import Metric, correlation_error
from posdsl.compiler.families.gaussian.certificate import Bounds
from posdsl.compiler.families.laplacian.members import OTHER, Member, data_of, members, natural_sizes, other_side
from posdsl.compiler.families.laplacian.space import laplacian
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL, Space

OUTSIDE = "some contrast has no positive variance, or the graph is not connected"


def check_laplacian(step: Step, solution: Candidate, tolerance: float) -> Findings:
    space, seen = step.space, step.terms.observed(solution.x, solution.unknowns)
    if not (fitted := members(space, step.side, seen)):
        return outside_domain(OUTSIDE)
    other = other_side(fitted)
    gradient = space.weights * (other - data_of(step))
    sizes = natural_sizes(step, solution.x, fitted if seen is solution.x else None)
    forces = space.weights * packing.by_block(lambda member: member.forces, fitted)
    found = _InIncrements(step, solution, fitted, seen, other).findings(gradient, sizes, forces, tolerance)
    found.dual, found.log_dets = other, tuple(member.log_det_of_K for member in fitted)
    found.measured = partial(_packed_correlations, space, seen if step.side == CANONICAL else other)
    if (step.kept or step.terms).hidden is not None:
        found.error_of = "every partial correlation of K - L"
    return found


def partial_correlations(K: Array) -> Array:
    """With zeros on the diagonal."""
    scale = np.sqrt(np.abs(K.diagonal()))
    correlations = 0.0 - K / scale / scale[:, None]
    np.fill_diagonal(correlations, 0.0)
    return correlations


def _packed_correlations(space: Space, k: Array) -> Array:
    return packing.by_block(lambda K: packing.pack(partial_correlations(K)), space.matrices(k))


def check_diagonals(found: Findings, step: Step, side: str, matrices: Sequence[Array]) -> None:
    """The findings are those of the entries off the diagonal. This makes them those of these matrices, as given."""
    space = step.space
    excesses = np.array([M.sum(axis=1) if side == CANONICAL else M.diagonal() for M in matrices])
    shares = (np.abs(excesses) / np.abs(matrices).max(axis=2)).max(axis=0)
    place = f"the {'row sum' if side == CANONICAL else 'diagonal'} at {space.variables[int(shares.argmax())]}"
    found.record(DOMAIN, shares.max(), place if shares.any() else "")
    if not found.measured or not shares.any():
        return
    fitted = members(space, OTHER[step.side], found.dual) if side == CANONICAL else None
    if not fitted:
        found.error, found.measured = np.inf, None
        return
    seen = [laplacian(each.block, space.d) if each.side == CANONICAL else each.other for each in fitted]
    factors = packing.by_block(lambda K, e: packing.pack_outer((1 + e / K.diagonal()) ** -0.5), seen, excesses)
    given = np.nan_to_num(factors * (own := found.measured()), nan=np.inf, posinf=np.inf, neginf=np.inf)
    found.error, found.measured = found.error + float(np.abs(given - own).max()), lambda: given


def error_of_move(space: Space, start: Array, end: Array) -> float:
    """How far a partial correlation can move when the entries of K do."""
    if not (fitted := members(space, CANONICAL, start)):
        return np.inf
    norms = [
        Metric(packing.pack(member.inverse), packing.pack(member.X), space.d - 1).norm(
            packing.pack(member.basis.matrix(CANONICAL, move))
        )
        for member, move in zip(fitted, space.blocks(end - start), strict=True)
    ]
    return correlation_error(max(norms))


class _InIncrements(Bounds):
    def __init__(self, step: Step, solution: Candidate, fitted: list[Member], seen: Array, other: Array) -> None:
        self.fitted, self.seen, self.other = fitted, seen, other
        x, w = self._packed(lambda member: member.X), self._packed(lambda member: member.inverse)
        super().__init__(step, solution, x, w, step.space.d - 1)

    def _packed(self, matrix: Callable[[Member], Array]) -> Array:
        return np.concatenate([packing.pack(matrix(member)) for member in self.fitted])

    def _matrices(self, side: str, coordinates: Array) -> Array:
        pairs = zip(self.fitted, self.space.blocks(coordinates), strict=True)
        return np.concatenate([packing.pack(member.basis.matrix(side, block)) for member, block in pairs])

    def dual_change(self, errors: Array) -> Array:
        """The dual point is formed anew from its coordinates, so that their rounding counts."""
        return self._matrices(OTHER[self.step.side], self.other - errors) - self.w

    def change_to(self, seen: Array) -> Array:
        return self._matrices(self.step.side, seen - self.seen)

    def anchor(self) -> Array:
        return self._matrices(CANONICAL, self.step.anchor)
