"""What Ising models and tables share: an exponential family on the cells of a table."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from posdsl.compiler.certificate import verdicts
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.farkas import implied
from posdsl.compiler.certificate.rounding import ROUNDING
from posdsl.compiler.families.base import Family
from posdsl.compiler.families.discrete.space import discrete
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL, Space
from posdsl.compiler.passes.recession import far_cost
from posdsl.grammar.diagnostics import NoEstimateError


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

    def as_general(self, step: Step, witness: Candidate) -> tuple[Terms, Multipliers | None]:
        """The terms and the witness's multipliers, with the family's own constraints among the general ones."""
        return step.terms, witness.multipliers

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        """See whether the solver was following a penalty for ever, or the multipliers of infeasible constraints."""
        if step.side != CANONICAL:
            self.refute(step, replace(attempt, x=step.anchor - attempt.x))
            return
        for direction in (attempt.drift, attempt.x):
            if direction is None or not np.isfinite(direction).all() or not direction.any():
                continue
            direction = direction / np.abs(direction).max()
            direction[np.abs(direction) < 1e-4] = 0.0
            slope = self.highest_energy(step, direction) - direction @ step.statistic
            if slope + far_cost(step.terms, direction, np.ones(len(direction)), ROUNDING) < -1e-6:
                cause = "the estimate does not exist: the penalty falls faster than the likelihood"
                error = NoEstimateError(cause, advice="Give its linear terms a smaller weight.")
                statement = "The constraints allow `direction` for ever, and the objective falls without end along it."
                raise verdicts.proved(error, verdicts.RAY, statement, direction=direction)

    def refute(self, step: Step, witness: Candidate) -> None:
        """Raises if the witness's multipliers prove the constraints infeasible. In step 2, its x is their slope."""
        (terms, multipliers), ones = self.as_general(step, witness), np.ones(step.space.size)
        for found in implied(terms, 0 * ones, 0 * ones if step.side == CANONICAL else witness.x, ones, multipliers):
            if step.side == CANONICAL and found.slope.any():
                continue
            least = -self.highest_energy(step, -found.slope) if found.slope.any() else 0.0
            if least - found.offset > ROUNDING * (np.abs(found.slope).sum() + found.size):
                statement = "The constraints imply that `slope`'x <= `offset`, and every member has at least `least`."
                raise verdicts.infeasible(step, statement, slope=found.slope, offset=found.offset, least=least)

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
