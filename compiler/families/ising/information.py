"""The derivatives of an Ising likelihood: sums over the cells, or differences of the moments on a narrow graph."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.discrete.information import CellInformation
from posdsl.compiler.families.information import Information
from posdsl.compiler.families.ising.chain import factorise
from posdsl.compiler.families.ising.elimination import Elimination, eliminate
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample, Step

_MOST_SPINS = 20  # for sums over all the cells
_NARROW = 1_000  # times fewer cells, at which the many passes over a junction tree beat one over the whole table
_STEP = 1e-3  # of a difference quotient of the fourth order, which then has about twelve digits


def _junction_tree(step: Step) -> Elimination | None:
    """That of the entries which can be other than zero, if it is the better way."""
    tree = eliminate(step.space.d, np.flatnonzero(~step.terms.zeros))
    return tree if tree and (step.space.d > _MOST_SPINS or _NARROW * tree.cells < 2**step.space.d) else None


class IsingInformation(CellInformation):
    def __init__(self, step: Step, theta: Array) -> None:
        self.tree = _junction_tree(step)
        if self.tree is None:
            super().__init__(step, theta)
            return
        Information.__init__(self, step, theta)
        chain = factorise(theta, self.tree)
        self.log_partition, self.mean = chain.log_partition, chain.moments()

    @classmethod
    def declines(cls, step: Step) -> str:
        if step.space.d > _MOST_SPINS and not _junction_tree(step):
            return f"the graph is too wide to be summed over, and has more than {_MOST_SPINS} variables"
        return ""

    @classmethod
    def smoothed(cls, sample: Sample, weight: float) -> Sample:
        """A mixture with the uniform distribution, all of whose moments are zero."""
        return replace(sample, matrices=((1 - weight) * sample.matrices[0],))

    def _mean_at(self, move: Array) -> Array:
        assert self.tree is not None
        return factorise(self.theta + _STEP * move, self.tree).moments()

    def product(self, v: Array) -> Array:
        if self.tree is None:
            return super().product(v)
        v, size = _direction(v)
        near, far = (self._mean_at(k * v) - self._mean_at(-k * v) for k in (1, 2))
        return size * (8 * near - far) / (12 * _STEP)

    def derivative(self, a: Array, v: Array) -> Array:
        if self.tree is None:
            return super().derivative(a, v)
        (a, first), (v, second) = _direction(a), _direction(v)
        corners = self._mean_at(a + v) - self._mean_at(a - v) - self._mean_at(v - a) + self._mean_at(-a - v)
        return first * second * corners / (2 * _STEP) ** 2

    def matrix(self, at: Array, a: Array | None = None) -> Array:
        return super().matrix(at, a) if self.tree is None else Information.matrix(self, at, a)

    def record(self, found: Findings, mean: Array) -> None:
        found.dual, found.log_partition = mean, self.log_partition

    def arrays(self, theta: Array, mean: Array) -> list[dict[str, Any]]:
        return [{"J": packing.unpack(theta, self.space.d)}]


def _direction(v: Array) -> tuple[Array, float]:
    size = float(np.linalg.norm(v))
    return v / (size or 1.0), size
