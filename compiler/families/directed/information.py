"""The Fisher information of a directed model, for standard errors. It has no mean side.

The loss is the sum over the variables of log w + (the residual variance at Lambda) / w. The coordinates on the
diagonal, which Lambda does not use, hold the change in log w.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.families.gaussian.information import GaussianInformation
from posdsl.compiler.families.gaussian.regressions import as_covariance
from posdsl.compiler.families.information import Information
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample, Step


class DirectedInformation(Information):
    space: DirectedSpace

    def __init__(self, step: Step, theta: Array) -> None:
        super().__init__(step, theta)
        errors = np.eye(self.space.d) - self.space.matrix(theta)
        self.variances = np.einsum("ij,ij->i", errors @ step.matrices[0], errors)
        self.Sigma = as_covariance(self.space.matrix(theta), self.variances, self.space.order)
        self.log_partition, self.mean = float(np.log(self.variances).sum()), packing.pack(self.Sigma)

    @classmethod
    def smoothed(cls, sample: Sample, weight: float) -> Sample:
        return GaussianInformation.smoothed(sample, weight)

    @property
    def profiled(self) -> Array:
        return packing.diagonal_positions(self.space.d)

    def product(self, v: Array) -> Array:
        product = self.space.vector(2 * self.space.matrix(v) @ self.Sigma / self.variances[:, None])
        product[self.profiled] = v[self.profiled]
        return product

    def derivative(self, a: Array, v: Array) -> Array:
        raise NotImplementedError("a directed model has no mean side")

    def record(self, found: Findings, mean: Array) -> None:
        found.dual = self.variances

    def arrays(self, theta: Array, mean: Array) -> list[dict[str, Any]]:
        Lambda, variances = self.space.matrix(theta), self.variances * np.exp(theta[self.profiled])
        return [{"Lambda": Lambda, "Sigma": as_covariance(Lambda, variances, self.space.order)}]
