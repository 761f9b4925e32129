"""The derivatives of a table's likelihood, which is concave in the probabilities as well as in their logarithms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.discrete.contrasts import distribution, to_moments
from posdsl.compiler.families.discrete.information import CellInformation
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample, Step


class TableInformation(CellInformation):
    is_convex_in_mean = True

    @classmethod
    def smoothed(cls, sample: Sample, weight: float) -> Sample:
        return replace(sample, table=(1 - weight) * sample.table + weight / len(sample.table))

    @classmethod
    def inequalities(cls, step: Step) -> Array:
        space = step.space
        assert isinstance(space, DiscreteSpace)
        if not step.terms.supermodular:
            return super().inequalities(step)
        return to_moments(elementary(space, step.terms).matrix.T.toarray(), space.shape).T

    def mean_gap(self, normal: Array, slack: float) -> float:
        """The prices w = 1 + normal'(T - mean) of the cells have sum q w <= 1 + slack for every such table q.

        Lifted so that none is negative, they bound sum p_hat log(q / p) by Jensen's inequality.
        """
        table, prices = self.step.sample.table, 1 + self._score(normal)
        lift, seen = max(0.0, -prices.min()), table > 0
        gap = np.log1p(lift + slack) + table[seen] @ np.log(table[seen] / (self.p * (prices + lift))[seen])
        return max(float(gap), 0.0)

    def record(self, found: Findings, mean: Array) -> None:
        found.dual, found.log_partition = self.p, self.log_partition

    def arrays(self, theta: Array, mean: Array) -> list[dict[str, Any]]:
        return [{"levels": self.space.levels, "p": distribution(theta, self.space.shape)[0]}]
