"""Ising models, with states -1 and +1."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.base import Estimate, Family
from posdsl.compiler.families.ising import existence
from posdsl.compiler.families.ising.chain import Chain, factorise
from posdsl.compiler.families.ising.elimination import eliminate
from posdsl.compiler.families.table.certificate import check_ising
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step
from posdsl.grammar.diagnostics import DataError


def _chain(theta: Array, d: int) -> Chain:
    if not (elimination := eliminate(d, np.flatnonzero(theta))):
        raise DataError("the graph of this estimate is too wide to be summed over exactly")
    return factorise(theta, elimination)


class Ising(Family):
    def prepare(self, step: Step) -> Step:
        existence.check_ising(step)
        return step

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        existence.diagnose_discrete(step, attempt)

    def check(self, step: Step, solution: Candidate, tolerance: float) -> Findings:
        return check_ising(step, solution, tolerance)

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        space = estimate.step.space
        J, Xi = packing.unpack(estimate.theta, space.d), _chain(estimate.theta, space.d).all_moments()
        h, mu = J.diagonal().copy(), Xi.diagonal().copy()
        np.fill_diagonal(J, 0.0)
        np.fill_diagonal(Xi, 1.0)
        return {"h": h, "J": J, "mu": mu, "Xi": Xi}

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        return float(sample.n * (estimate.theta @ packing.pack(sample.matrices[0]) - estimate.found.log_partition))

    def counted(self, estimate: Estimate) -> Array:
        """A field counts even where it happens to be zero, unless a constraint or a penalty holds it there."""
        counted, at = estimate.theta != 0, packing.diagonal_positions(estimate.step.space.d)
        below, above = estimate.terms.slopes()
        counted[at] |= below[at] == above[at]
        return counted

    def null_gradient(self, step: Step) -> Array:
        means = step.sample.matrices[0].diagonal()
        gradient = packing.pack_outer(means) - step.statistic
        gradient[packing.diagonal_positions(len(means))] = -means
        return gradient

    def draw(self, arrays: Mapping[str, Any], n: int, generator: np.random.Generator) -> Array:
        return _chain(packing.pack(arrays["J"] + np.diag(arrays["h"])), len(arrays["h"])).draw(n, generator)
