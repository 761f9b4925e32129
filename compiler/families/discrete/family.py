"""What Ising models and tables share: an exponential family on the cells of a table."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.families.base import Family
from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL, Space
from posdsl.compiler.passes.recession import far_cost
from posdsl.grammar.diagnostics import (
    NoEstimateError,
    listing,
)


def discrete(space: Space) -> DiscreteSpace:
    assert isinstance(space, DiscreteSpace)
    return space


class Discrete(Family):
    likelihood_of = "a discrete model"
    pair_weight = 1.0
    dependence = 1.0
    loss_scale = 1.0
    builtins: tuple[str, ...] = ("posdsl.compiler.families.discrete.builtins",)

    def member(self, step: Step) -> str:
        return "distribution" if step.escape is None else "table with the zeros of step 1"

    def is_large(self, step: Step) -> bool:
        return step.space.size > 2_000 and bool(step.terms.supermodular)

    @abstractmethod
    def highest_energy(self, step: Step, direction: Array) -> float:
        """The largest value that the direction gives log p in any cell, or infinity if it cannot be followed."""

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        """See whether the solver was following a penalty for ever, or a face of the marginal polytope."""
        space = step.space
        if step.side != CANONICAL:
            return
        for direction in (attempt.drift, attempt.x):
            if direction is None or not np.isfinite(direction).all() or not direction.any():
                continue
            direction = direction / np.abs(direction).max()
            direction[np.abs(direction) < 1e-4] = 0.0
            slope = self.highest_energy(step, direction) - direction @ step.statistic
            slope += far_cost(step.terms, direction, np.ones(len(direction)))
            if slope < -1e-6:
                cause = "the estimate does not exist: the penalty falls faster than the likelihood"
                raise NoEstimateError(cause, advice="Give its linear terms a smaller weight.")
            if slope < 0.01 / step.sample.n and not self.has_boundary:
                moved = np.flatnonzero(np.abs(direction) > 0.01).tolist()
                names = listing(dict.fromkeys(name for k in moved for name in space.members(k)))
                cause = f"the estimate does not exist: the sample lacks joint patterns of {names}"
                raise NoEstimateError(cause, advice="Leave out one of them, or add a penalty such as lasso(0.01).")

    def adopt(
        self, space: Space, other: Estimate, member: Callable[[float], Array], order: list[int]
    ) -> tuple[Array, float]:
        ours, theirs = discrete(space), discrete(other.step.space)
        terms = np.zeros(theirs.cells)
        terms[theirs.terms] = member(1.0)
        terms = terms.reshape(theirs.shape).transpose(order).ravel()
        return terms[ours.terms], float(np.abs(np.delete(terms, ours.terms)).max(initial=0.0))

    def takes_plugin(self, step: Step) -> bool:
        return super().takes_plugin(step) and step.side == CANONICAL
