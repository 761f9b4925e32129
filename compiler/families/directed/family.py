"""Gaussian models given by a regression of each variable on its parents."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.base import Estimate, Family
from posdsl.compiler.families.gaussian import existence
from posdsl.compiler.families.gaussian.certificate import check_directed
from posdsl.compiler.families.gaussian.family import Gaussian
from posdsl.compiler.families.gaussian.regressions import as_covariance
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step
from posdsl.compiler.forms.spaces import DirectedSpace


def _space(step: Step) -> DirectedSpace:
    assert isinstance(step.space, DirectedSpace)
    return step.space


class Directed(Family):
    def prepare(self, step: Step) -> Step:
        existence.check_directed(step)
        return step

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        existence.diagnose_directed(step, attempt)

    def check(self, step: Step, solution: Candidate, tolerance: float) -> Findings:
        return check_directed(step, solution, tolerance)

    def sizes(self, step: Step, x: Array) -> Array:
        return _space(step).sizes(step.matrices[0])

    def distance(self, step: Step, first: Candidate, second: Candidate) -> float:
        """Between the fitted values, which are unique even where a singular statistic leaves Lambda open."""
        S, change = step.matrices[0], _space(step).matrix(first.x - second.x)
        return float(np.sqrt(np.abs(np.einsum("ij,ij->i", change @ S, change) / S.diagonal()).max()))

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        space, variances = _space(estimate.step), np.abs(estimate.found.dual)
        Lambda, names = space.matrix(estimate.theta), [space.variables[v] for v in space.order]
        errors = (np.eye(space.d) - Lambda) / np.sqrt(variances)[:, None]
        Sigma = as_covariance(Lambda, variances, space.order)
        return {"K": errors.T @ errors + 0.0, "Sigma": Sigma, "Lambda": Lambda, "order": names}

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        variances = estimate.found.dual
        left = existence.residual_variances(sample.matrices[0], _space(estimate.step).matrix(estimate.theta))
        return float(-sample.n / 2 * (np.log(2 * np.pi * variances) + left / variances).sum())

    def edges(self, estimate: Estimate) -> Array:
        return np.array(np.nonzero(_space(estimate.step).matrix(estimate.theta).T))

    def dimension(self, estimate: Estimate) -> int:
        return super().dimension(estimate) + estimate.step.space.d

    def null_gradient(self, step: Step) -> Array:
        return -2 * packing.pack(step.matrices[0])

    def draw(self, arrays: Mapping[str, Any], n: int, generator: np.random.Generator) -> Array:
        return Gaussian().draw(arrays, n, generator)
