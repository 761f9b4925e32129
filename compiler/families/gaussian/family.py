"""Undirected Gaussian models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import KEPT, Findings
from posdsl.compiler.certificate.optimality import feasibility
from posdsl.compiler.families.base import Estimate, Family
from posdsl.compiler.families.gaussian import existence
from posdsl.compiler.families.gaussian.certificate import check_undirected, natural_sizes
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL, GaussianSpace
from posdsl.compiler.passes.snapping import snap


def _space(step: Step) -> GaussianSpace:
    assert isinstance(step.space, GaussianSpace)
    return step.space


class Gaussian(Family):
    def prepare(self, step: Step) -> Step:
        existence.check_gaussian(step)
        return step

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        existence.diagnose_gaussian(step, attempt)

    def hopeless(self, step: Step, attempt: Candidate, found: Findings) -> str:
        return existence.beyond_precision(step, attempt.x, found.dual)

    def check(self, step: Step, solution: Candidate, tolerance: float) -> Findings:
        return check_undirected(step, solution, tolerance)

    def sizes(self, step: Step, x: Array) -> Array:
        return natural_sizes(_space(step), x)

    def tidy(self, step: Step, x: Array, within: float) -> Array:
        return snap(step.terms, x, self.sizes(step, x), within)

    def conclude(self, terms: Terms, step: Step, solution: Candidate, found: Findings, within: float) -> Estimate:
        if step.side == CANONICAL or not len(found.dual):
            return Estimate(solution.x, terms, step, solution, found)
        sizes = self.sizes(step, found.dual)
        feasibility(found, KEPT, terms, found.dual, sizes)
        return Estimate(snap(terms, found.dual, sizes, within), terms, step, solution, found)

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        space = _space(estimate.step)
        sigma = estimate.found.dual if estimate.step.side == CANONICAL else estimate.solution.x
        both = {"K": space.matrices(estimate.theta), "Sigma": space.matrices(sigma) if len(sigma) else None}
        return {
            name: dict(zip(space.groups, matrices, strict=True)) if space.groups else matrices[0]
            for name, matrices in both.items()
            if matrices
        }

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        space, total = _space(estimate.step), 0.0
        for block, S, share in zip(space.blocks(estimate.theta), sample.matrices, sample.shares, strict=True):
            trace = 2 * block @ packing.pack(S) - block[packing.diagonal_positions(space.d)] @ S.diagonal()
            total -= share * (trace + space.d * np.log(2 * np.pi))
        log_dets = estimate.found.log_dets
        total += (1 if estimate.step.side == CANONICAL else -1) * float(
            np.dot(log_dets, sample.shares[: len(log_dets)])
        )
        return float(sample.n / 2 * total)

    def null_gradient(self, step: Step) -> Array:
        return step.space.weights * packing.by_block(packing.pack, step.matrices)

    def draw(self, arrays: Mapping[str, Any], n: int, generator: np.random.Generator) -> Array:
        return generator.standard_normal((n, len(arrays["Sigma"]))) @ np.linalg.cholesky(arrays["Sigma"]).T
