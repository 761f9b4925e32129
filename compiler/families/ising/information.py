"""The derivatives of an Ising likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.discrete.information import CellInformation
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample, Step

_MOST_SPINS = 20  # every product is a sum over all the cells


class IsingInformation(CellInformation):
    @classmethod
    def declines(cls, step: Step) -> str:
        if step.space.d > _MOST_SPINS:
            return f"the model has {step.space.d:,} variables, and the limit is {_MOST_SPINS}"
        return ""

    @classmethod
    def smoothed(cls, sample: Sample, weight: float) -> Sample:
        """A mixture with the uniform distribution, all of whose moments are zero."""
        return replace(sample, matrices=((1 - weight) * sample.matrices[0],))

    def record(self, found: Findings, mean: Array) -> None:
        found.dual, found.log_partition = mean, self.log_partition

    def arrays(self, theta: Array, mean: Array) -> list[dict[str, Any]]:
        return [{"J": packing.unpack(theta, self.space.d)}]
