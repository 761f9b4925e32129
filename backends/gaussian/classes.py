"""A Gaussian step as a function of one value for each class of tied entries."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from posdsl.compiler import lapack
from posdsl.compiler.families.gaussian.regressions import inverse_if_definite
from posdsl.compiler.families.gaussian.space import GaussianSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Classes, Step


@dataclass(frozen=True, eq=False)
class ClassObjective:
    """Minimise the sum over groups of share (-log det X + tr SX), plus the penalties, within the bounds.

    The bounds are multiplied by `reach`.
    """

    step: Step
    reach: float = 1.0

    @cached_property
    def space(self) -> GaussianSpace:
        assert isinstance(self.step.space, GaussianSpace)
        return self.step.space

    @cached_property
    def classes(self) -> Classes:
        classes = self.step.terms.merged
        if self.reach == 1:
            return classes
        return replace(classes, floor=self.reach * classes.floor, ceiling=self.reach * classes.ceiling)

    @cached_property
    def data(self) -> Array:
        return packing.by_block(packing.pack, self.step.matrices)

    @cached_property
    def linear(self) -> Array:
        return self.classes.total(self.space.weights * self.data)

    @cached_property
    def deviations(self) -> Array:
        """A guess at the square roots of the diagonal of the inverse of X, with a row for each group."""
        on_diagonal = packing.diagonal_positions(self.space.d)
        shifted = self.data + np.maximum(self.step.terms.upper, 0.0) / self.space.weights
        variances = self.space.blocks(self.classes.mean(shifted, self.space.weights)[self.classes.labels])[
            :, on_diagonal
        ]
        floors, ceilings = (self.space.blocks(bound)[:, on_diagonal] for bound in self.step.terms.box[2:])
        variances = np.where(variances > 0, variances, variances.max() or 1.0)
        return np.sqrt(1 / np.clip(1 / variances, floors, ceilings))

    def diagonal_start(self) -> Array:
        x = np.zeros(self.space.size)
        self.space.blocks(x)[:, packing.diagonal_positions(self.space.d)] = self.deviations**-2.0
        return np.clip(self.classes.mean(x, self.space.weights), self.classes.floor, self.classes.ceiling)

    def matrices(self, z: Array) -> tuple[Array, ...]:
        return self.space.matrices(z[self.classes.labels])

    def log_det(self, z: Array) -> float:
        total = 0.0
        for X, share in zip(self.matrices(z), self.space.shares, strict=True):
            factor, failed = lapack.dpotrf(X.T, lower=True, clean=False, overwrite_a=True)
            if failed:
                return -np.inf
            total += 2 * share * np.log(factor.diagonal()).sum()
        return total

    def value(self, z: Array) -> float:
        return float(self.linear @ z) - self.log_det(z) + self.classes.penalty(z)

    def inverses(self, z: Array) -> list[Array]:
        return [inverse for X in self.matrices(z) if (inverse := inverse_if_definite(X)) is not None]

    def gather(self, matrices: list[Array]) -> Array:
        """The derivative of sum share tr(M X) in each class."""
        return self.classes.total(self.space.weights * packing.by_block(packing.pack, matrices))

    def hessian(self, inverses: list[Array], columns: Array, count: int) -> Array:
        """Of -log det, in `count` unknowns. `columns` gives the unknown of each coordinate, or -1."""
        H = np.zeros((count, count))
        for W, block, share in zip(inverses, self.space.blocks(columns), self.space.shares, strict=True):
            at = np.flatnonzero(block >= 0)
            i, j = packing.ends(at, self.space.d)
            merge = sparse.csr_array(
                (np.where(i == j, 1.0, 2.0), (block[at], np.arange(len(at)))), shape=(count, len(at))
            )
            Wi, Wj = W[i], W[j]
            entries = Wi[:, i] * Wj[:, j]
            entries += Wi[:, j] * Wj[:, i]
            H += share / 2 * (merge @ (merge @ entries).T)
        return H
