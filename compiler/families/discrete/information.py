"""The derivatives of a discrete likelihood, as sums over the cells. H is the covariance of the log-linear terms."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.families.discrete.contrasts import distribution, products, to_cells, to_moments
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step


class CellInformation(Information):
    """`p` has the probability of each cell."""

    space: DiscreteSpace

    def __init__(self, step: Step, theta: Array) -> None:
        super().__init__(step, theta)
        support = None if step.escape is None else self.space.support(step.escape)
        self.p, self.log_partition = distribution(self._among_all_terms(theta), self.space.shape, support)
        self.mean = self._moments(self.p)

    def _among_all_terms(self, v: Array) -> Array:
        terms = np.zeros(self.space.cells)
        terms[self.space.terms] = v
        return terms

    def _moments(self, table: Array) -> Array:
        return to_moments(table, self.space.shape)[self.space.terms]

    def _score(self, v: Array) -> Array:
        """The derivative of log p along v, in each cell."""
        return to_cells(self._among_all_terms(v), self.space.shape) - v @ self.mean

    def product(self, v: Array) -> Array:
        return self._moments(self.p * self._score(v))

    def derivative(self, a: Array, v: Array) -> Array:
        both = self._score(a) * self._score(v)
        return self._moments(self.p * (both - self.p @ both))

    def matrix(self, at: Array, a: Array | None = None) -> Array:
        weights, mean = self.p if a is None else self.p * (1 + self._score(a)), self.mean[at]
        across = np.outer(self._moments(weights)[at] - mean / 2, mean)
        return products(weights, self.space.terms[at], self.space.shape) - across - across.T
