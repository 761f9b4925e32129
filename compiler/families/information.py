"""The derivatives of a family's log-likelihood: all that `maximum_likelihood` and standard errors ask of it.

A family names its subclass in `Family.information`. In the coordinates theta of the family's space, step 1 minimises

    loss(theta) = A(theta) - theta'(orientation * statistic),

which is `loss_scale` times -loglik / n, up to a constant. The gradient of A is orientation * mean, where `mean` is the
parameter that the constraints of step 2 read. So for K, A is -log det K and the orientation is minus the space's
weights; for an Ising model, A is log Z and the orientation is 1. The Hessian H of A is `loss_scale` times the Fisher
information of one row. Every vector has an entry for each coordinate, of all the groups.

Only the abstract methods are needed. The others have defaults that are right, and that a family may make faster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample, Step


class OutsideDomain(Exception):
    """No member of the family has this parameter."""


class Information(ABC):
    """The likelihood at one value of the canonical parameter, which is theta less any hidden part.

    The constructor raises OutsideDomain if there is no such member. It sets `log_partition` and `mean`.
    """

    log_partition: float  # A
    mean: Array

    has_free_mean = False  # whether `inverse_product` is there, so that the mean can serve as the coordinates
    is_convex_in_mean = False  # whether the loss is; if so, `mean_gap` must be there
    is_correlation = False  # whether the strength of an edge lies between -1 and 1

    def __init__(self, step: Step, theta: Array) -> None:
        self.step, self.space, self.theta = step, step.space, theta

    @classmethod
    def declines(cls, step: Step) -> str:
        """Why the derivatives cannot be had for a step of this size; empty if they can."""
        return ""

    @classmethod
    @abstractmethod
    def smoothed(cls, sample: Sample, weight: float) -> Sample:
        """The sample moved so far, from 0 to 1, towards independence. Above 0, step 1 has an estimate."""

    @classmethod
    def inequalities(cls, step: Step) -> Array:
        """R in the constraints R theta >= 0 that only this family has. Their multipliers are `Candidate.imsets`."""
        return np.empty((0, step.space.size))

    @property
    def orientation(self) -> Array:
        return self.space.weights

    @property
    def loss(self) -> float:
        return self.log_partition - float(self.theta @ (self.orientation * self.step.statistic))

    @property
    def gradient(self) -> Array:
        """Of the loss."""
        return self.orientation * (self.mean - self.step.statistic)

    @property
    def sizes(self) -> Array:
        """The natural size of each entry of theta, against which the certificate measures it."""
        return self.space.family.sizes(self.step, self.theta)

    @property
    def mean_sizes(self) -> Array:
        """The natural size of each entry of the mean."""
        return np.ones(self.space.size)

    @property
    def profiled(self) -> Array:
        """Coordinates that the space holds at zero, and that stand here for further free parameters."""
        return np.empty(0, dtype=np.int64)

    @abstractmethod
    def product(self, v: Array) -> Array:
        """H v. When theta moves by v, the mean moves by H v / orientation."""

    @abstractmethod
    def derivative(self, a: Array, v: Array) -> Array:
        """The derivative of H v as theta moves along a. It is symmetric in a and v."""

    def matrix(self, at: Array, a: Array | None = None) -> Array:
        """These rows and columns of H; or, given a, of H plus its derivative along a."""
        if a is None:
            return self._by_columns(self.product, at)
        return self._by_columns(lambda v: self.product(v) + self.derivative(a, v), at)

    def _by_columns(self, product: Callable[[Array], Array], at: Array) -> Array:
        matrix = np.empty((len(at), len(at)))
        for column, k in enumerate(at):
            unit = np.zeros(self.space.size)
            unit[k] = 1.0
            matrix[column] = product(unit)[at]
        return (matrix + matrix.T) / 2

    def inverse_product(self, g: Array) -> Array:
        """The v with H v = g."""
        raise NotImplementedError

    def mean_product(self, v: Array, observed: bool) -> Array:
        """With the mean as the coordinates: the Hessian of the loss times v, or its expectation if not `observed`."""
        move = self.inverse_product(self.orientation * v)
        if observed:
            move = move - self.inverse_product(self.derivative(self.inverse_product(self.gradient), move))
        return self.orientation * move

    def mean_matrix(self, at: Array, observed: bool) -> Array:
        """These rows and columns of the matrix behind `mean_product`."""
        return self._by_columns(lambda v: self.mean_product(v, observed), at)

    def mean_gap(self, normal: Array, slack: float) -> float:
        """A bound on how far the loss is above its least value over the means m with normal'(m - mean) <= slack."""
        raise NotImplementedError

    @abstractmethod
    def record(self, found: Findings, mean: Array) -> None:
        """Set what the family's `loglik` and `arrays` read in the findings of step 1: `dual`, `log_partition`, ...

        `mean` is this member's, with the zeros and ties of its constraints made exact.
        """

    @abstractmethod
    def arrays(self, theta: Array, mean: Array) -> list[dict[str, Any]]:
        """For each group, the arrays that the family's `strengths` read, at a member that is very near to this one."""
