"""The derivatives of a Laplacian likelihood. A move V of K moves Sigma by -Sigma V Sigma, and Gamma with it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.information import Information, OutsideDomain
from posdsl.compiler.families.laplacian.members import covariances, members, other_side, positive
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.families.laplacian.variograms import variogram
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample, Step
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space


def both_matrices(space: Space, theta: Array, mean: Array) -> list[dict[str, Array]]:
    """K and Gamma, for each group."""
    both = zip(space.matrices(theta), space.blocks(mean), strict=True)
    return [{"K": K, "Gamma": packing.unpack(block, space.d)} for K, block in both]


class LaplacianInformation(Information):
    def __init__(self, step: Step, theta: Array) -> None:
        super().__init__(step, theta)
        if not (found := members(self.space, CANONICAL, theta)):
            raise OutsideDomain("not positive definite on the contrasts")
        self.members, self.mean = found, other_side(found)
        self.log_dets = tuple(member.log_det_of_K for member in found)
        self.log_partition = -float(np.dot(self.log_dets, self.space.shares))
        self.is_correlation = self.space.d > 2  # the only partial correlation of two variables is 1

    @classmethod
    def smoothed(cls, sample: Sample, weight: float) -> Sample:
        """Towards independent variables of one variance."""

        def mixed(Gamma: Array) -> Array:
            return (1 - weight) * Gamma + weight * positive(Gamma).mean() * (1 - np.eye(len(Gamma)))

        return replace(sample, matrices=tuple(mixed(variogram(S)) for S in sample.matrices))

    @cached_property
    def sizes(self) -> Array:
        return 1 / self.mean_sizes

    @cached_property
    def mean_sizes(self) -> Array:
        return positive(self.mean)

    def _chain(self, *moves: Array) -> Array:
        """The variogram of the symmetric part of Sigma A Sigma B ... Sigma, with the space's weights."""
        parts = []
        for member, *blocks in zip(self.members, *map(self.space.blocks, moves), strict=True):
            product = member.inverse
            for block in blocks:
                product = product @ member.basis.matrix(CANONICAL, block) @ member.inverse
            parts.append(off_diagonal(member.basis.whole(MEAN, (product + product.T) / 2)))
        return self.space.weights * np.concatenate(parts)

    def product(self, v: Array) -> Array:
        return -self._chain(v)

    def derivative(self, a: Array, v: Array) -> Array:
        return 2 * self._chain(a, v)

    def matrix(self, at: Array, a: Array | None = None) -> Array:
        """An entry of H is the square of the covariance of two differences."""
        matrix, d = np.zeros((len(at), len(at))), self.space.d
        groups, positions = np.divmod(at, packing.packed_size(d))
        moved = None if a is None else self.space.blocks(self.product(a) / self.space.weights)
        for group, (member, share) in enumerate(zip(self.members, self.space.shares, strict=True)):
            own = np.flatnonzero(groups == group)
            ends = packing.ends(positions[own], d)
            first = second = covariances(member.other, *ends)
            if moved is not None:
                second = first + 2 * covariances(packing.unpack(moved[group], d), *ends)
            matrix[np.ix_(own, own)] = share * first * second
        return (matrix + matrix.T) / 2

    def record(self, found: Findings, mean: Array) -> None:
        found.dual, found.log_dets = mean, self.log_dets

    def arrays(self, theta: Array, mean: Array) -> list[dict[str, Any]]:
        return both_matrices(self.space, theta, mean)
