"""The derivatives of a Gaussian likelihood. As maps of symmetric matrices, H is V -> Sigma V Sigma."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from posdsl.compiler import lapack
from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.information import Information, OutsideDomain
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample, Step


def _scales(matrices: Sequence[Array]) -> Array:
    return packing.by_block(lambda X: packing.pack_outer(np.sqrt(X.diagonal())), matrices)


class GaussianInformation(Information):
    has_free_mean = True
    is_correlation = True

    def __init__(self, step: Step, theta: Array) -> None:
        super().__init__(step, theta)
        self.K, self.Sigma, self.log_dets = self.space.matrices(theta), [], []
        for K in self.K:
            factor, failed = lapack.dpotrf(K, lower=True)
            if failed or not np.isfinite(factor).all():
                raise OutsideDomain("not positive definite")
            self.log_dets.append(2 * float(np.log(factor.diagonal()).sum()))
            self.Sigma.append(packing.unpack(packing.pack(lapack.dpotri(factor, lower=True)[0].T), len(K)))
        self.log_partition = -float(np.dot(self.log_dets, self.space.shares))
        self.mean = packing.by_block(packing.pack, self.Sigma)

    @classmethod
    def smoothed(cls, sample: Sample, weight: float) -> Sample:
        matrices = tuple((1 - weight) * S + weight * np.diag(S.diagonal()) for S in sample.matrices)
        return replace(sample, matrices=matrices)

    @cached_property
    def orientation(self) -> Array:
        return -self.space.weights

    @cached_property
    def sizes(self) -> Array:
        return _scales(self.K)

    @cached_property
    def mean_sizes(self) -> Array:
        return _scales(self.Sigma)

    def _sandwich(self, left: Sequence[Array], v: Array, right: Sequence[Array]) -> Array:
        """(X V Y + Y V X) / 2 in each group."""
        products = (X @ V @ Y for X, V, Y in zip(left, self.space.matrices(v), right, strict=True))
        return packing.by_block(lambda P: packing.pack(P + P.T) / 2, products)

    def _kronecker(self, left: Sequence[Array], at: Array, right: Sequence[Array]) -> Array:
        """These rows and columns of the matrix of `_sandwich`, with the space's weights."""
        matrix, d = np.zeros((len(at), len(at))), self.space.d
        groups, positions = np.divmod(at, packing.packed_size(d))
        for group, (X, Y, share) in enumerate(zip(left, right, self.space.shares, strict=True)):
            own = np.flatnonzero(groups == group)
            i, j = packing.ends(positions[own], d)
            block = X[i].take(j, axis=1) * Y[j].take(i, axis=1)
            block = block + block.T
            block += X[i].take(i, axis=1) * Y[j].take(j, axis=1)
            block += X[j].take(j, axis=1) * Y[i].take(i, axis=1)
            halved = np.where(i == j, 0.5, 1.0)
            block *= share * halved * halved[:, None]
            if len(own) == len(at):
                return block
            matrix[np.ix_(own, own)] = block
        return matrix

    def _slope(self, a: Array) -> list[Array]:
        """The derivative of H along a is the sandwich of Sigma and this."""
        return [-2 * Sigma @ A @ Sigma for Sigma, A in zip(self.Sigma, self.space.matrices(a), strict=True)]

    def product(self, v: Array) -> Array:
        return self.space.weights * self._sandwich(self.Sigma, v, self.Sigma)

    def derivative(self, a: Array, v: Array) -> Array:
        return self.space.weights * self._sandwich(self.Sigma, v, self._slope(a))

    def matrix(self, at: Array, a: Array | None = None) -> Array:
        right = self.Sigma if a is None else list(map(np.add, self.Sigma, self._slope(a)))
        return self._kronecker(self.Sigma, at, right)

    def inverse_product(self, g: Array) -> Array:
        return self._sandwich(self.K, g / self.space.weights, self.K)

    @cached_property
    def _observed(self) -> list[Array]:
        """The Hessian of log det Sigma + tr(S K) in Sigma is the sandwich of K and this."""
        return [2 * K @ S @ K - K for K, S in zip(self.K, self.step.sample.matrices, strict=True)]

    def mean_product(self, v: Array, observed: bool) -> Array:
        return self.space.weights * self._sandwich(self.K, v, self._observed if observed else self.K)

    def mean_matrix(self, at: Array, observed: bool) -> Array:
        return self._kronecker(self.K, at, self._observed if observed else self.K)

    def record(self, found: Findings, mean: Array) -> None:
        found.dual, found.log_dets = mean, tuple(self.log_dets)

    def arrays(self, theta: Array, mean: Array) -> list[dict[str, Any]]:
        both = zip(self.space.matrices(theta), self.space.matrices(mean), strict=True)
        return [{"K": K, "Sigma": Sigma} for K, Sigma in both]
