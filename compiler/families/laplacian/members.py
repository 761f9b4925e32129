"""A member of the family, given by K or by Gamma.

Either step minimises -log det X - data'x, where x are its coordinates and X is their matrix in a basis of increments.
The gradient of -log det X is the other side's coordinates. The data are Gamma_hat in step 1, and the K of that step
in step 2.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from posdsl.compiler import lapack
from posdsl.compiler.families.laplacian.increments import Increments
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space

OTHER = {CANONICAL: MEAN, MEAN: CANONICAL}


class Member:
    """One group's. Unless `is_definite`, the coordinates give no member, and nothing else may be asked."""

    def __init__(self, side: str, block: Array, d: int, basis: Increments | None = None) -> None:
        self.side, self.block, self.d = side, block, d
        self.basis = basis or Increments.of(side, block, d)
        self.X = self.basis.matrix(side, block)
        self.factor, failed = lapack.dpotrf(self.X.T, lower=True)
        self.is_definite = not failed and bool(np.isfinite(self.factor.diagonal()).all())

    @cached_property
    def log_det(self) -> float:
        """Of X."""
        return 2 * float(np.log(self.factor.diagonal()).sum())

    @property
    def log_det_of_K(self) -> float:
        """The sum of the logarithms of its eigenvalues that are not zero."""
        return math.log(self.d) + (self.log_det if self.side == CANONICAL else -self.log_det)

    @cached_property
    def inverse(self) -> Array:
        lower = lapack.dpotri(self.factor, lower=True)[0]
        return lower + np.tril(lower, -1).T

    @cached_property
    def other(self) -> Array:
        """Gamma for K, and K for Gamma, as a whole matrix."""
        return self.basis.whole(OTHER[self.side], self.inverse)

    @property
    def forces(self) -> Array:
        """The natural size of each entry of `other`, which is about the root of the Hessian's diagonal."""
        if self.side == CANONICAL:
            return positive(packing.pack(self.other))
        return packing.pack_outer(np.sqrt(self.other.diagonal()))

    def hessian(self, positions: Array) -> Array:
        """Of -log det X, in these coordinates."""
        i, j = packing.ends(positions, self.d)
        if self.side == CANONICAL:
            return covariances(self.other, i, j) ** 2
        first, second = self.other[i], self.other[j]
        return (first.take(i, 1) * second.take(j, 1) + first.take(j, 1) * second.take(i, 1)) / 2


def covariances(Gamma: Array, i: Array, j: Array) -> Array:
    """Of the differences X_i - X_j."""
    rows = Gamma[i] - Gamma[j]
    twice = rows.take(j, 1) - rows.take(i, 1)
    return (twice + twice.T) / 4


def members(space: Space, side: str, x: Array) -> list[Member] | None:
    """That of each group, or None if some group has none."""
    found = [Member(side, block, space.d) for block in space.blocks(x)]
    return found if all(member.is_definite for member in found) else None


def other_side(found: list[Member]) -> Array:
    return packing.by_block(lambda member: off_diagonal(member.other), found)


def data_of(step: Step) -> Array:
    return step.statistic if step.side == CANONICAL else step.anchor


def positive(Gamma: Array) -> Array:
    """Entries of a variogram as scales: a typical one stands in for any that is not positive."""
    is_usable = (Gamma > 0) & (Gamma < np.inf)
    return np.where(is_usable, Gamma, Gamma[is_usable].mean() if is_usable.any() else 1.0)


def natural_sizes(step: Step, x: Array, found: list[Member] | None = None) -> Array:
    """Gamma for itself. For K it is 1 / Gamma, the conductance between the two variables through the whole graph."""
    if step.side == MEAN:
        return positive(x)
    found = found or members(step.space, CANONICAL, x)
    return 1 / positive(other_side(found) if found else step.statistic)
