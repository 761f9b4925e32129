"""What checking a step comes to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Decimal, localcontext
from typing import NamedTuple

import numpy as np

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Space

DOMAIN = "domain"
PRIMAL = "primal feasibility"
STATIONARITY = "stationarity"
DUAL = "dual feasibility"
SLACKNESS = "complementary slackness"
EXISTENCE = "existence"
GAP = "duality gap"
KEPT = "constraints of step 1"

UNCHECKABLE = "too large or too near to singular to be checked"


class Finding(NamedTuple):
    """A condition's largest residual, and the coordinate or other place where it is."""

    residual: float
    where: int | str = ""

    def place(self, space: Space) -> str:
        if isinstance(self.where, str):
            return self.where
        return space.place(self.where) if self.residual else ""


@dataclass(eq=False)
class Findings:
    """`errors` has each coordinate's own residual, and `dual` the other side's parameter at the estimate.

    `gap` bounds how far the objective is above its minimum, and `error` how far the estimate is from the optimum, in
    what `error_of` names, or else the family's. Either is infinite where nothing is proved. `measured` computes those
    very quantities, and `sensitivity` says how many times an error of step 1 shows in them after step 2.
    """

    conditions: dict[str, Finding] = field(default_factory=dict)
    gap: float = 0.0
    error: float = np.inf
    error_of: str = ""
    measured: Callable[[], Array] | None = None
    sensitivity: float = 1.0
    errors: Array = field(default_factory=lambda: np.empty(0))
    dual: Array = field(default_factory=lambda: np.empty(0))
    log_partition: float = 0.0
    log_dets: tuple[float, ...] = ()  # for a Gaussian, of each group's matrix

    def record(self, name: str, residual: float, where: int | str = "") -> None:
        residual = float(residual) if residual == residual else np.inf
        if name not in self.conditions or residual > self.conditions[name].residual:
            self.conditions[name] = Finding(max(residual, 0.0) + 0.0, where)

    def record_largest(self, name: str, residuals: Array, offset: int = 0, places: Array | None = None) -> None:
        if len(residuals):
            k = int(residuals.argmax())
            self.record(name, residuals[k], offset + k if places is None else int(places[offset + k]))

    def prove(self, gap: float, error: float, residual: float, where: int | str = "") -> None:
        """Enter the proven bounds. `residual` is the gap on the scale of the tolerance, and joins the verdict."""
        self.gap, self.error = (max(float(bound), 0.0) if bound == bound else np.inf for bound in (gap, error))
        self.record(GAP, residual, where)

    def unproved(self, why: str) -> None:
        """No bound could be had, so the estimate fails."""
        self.prove(np.inf, np.inf, np.inf, why)

    @property
    def first_order(self) -> float:
        """The largest residual of the conditions that need no dual point."""
        return max(finding.residual for name, finding in self.conditions.items() if name not in (EXISTENCE, GAP))

    @property
    def worst(self) -> float:
        return max(finding.residual for finding in self.conditions.values())


def outside_domain(where: str) -> Findings:
    return Findings({DOMAIN: Finding(np.inf, where)}, np.inf)


def total_error(steps: Sequence[Findings]) -> float:
    """How far the last estimate is from the one that exact solutions of all the steps would give."""
    error = 0.0
    for found in steps:
        carried = error * found.sensitivity if error else 0.0
        error = found.error + (carried / (1 - carried) if carried < 1 else np.inf)
    return error


def rounded_up(bound: float, digits: int = 1) -> str:
    """A bound as text that is still a bound."""
    with localcontext(prec=digits, rounding=ROUND_CEILING):
        return f"{float(+Decimal(repr(float(bound)))):.{digits - 1}e}"


def error_in_words(what: str, error: float) -> str:
    return f"{what} is within {rounded_up(error, 1 if error < 0.01 else 2)} of the optimum"
