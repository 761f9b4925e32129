"""The conditions for a step of an Ising model or of a table.

Step 1 minimises A(theta) - theta'm, whose gradient is mu - m. Step 2 minimises KL(mu, theta_1) over mu, whose
gradient is theta - theta_1. Neither has units.
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.findings import (
    Findings,
)
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL


def discrete_first_order(step: Step, solution: Candidate, mu: Array, pull: Array | float = 0.0) -> Findings:
    ones, theta = np.ones(len(mu)), solution.x
    x, gradient = (theta, mu - step.statistic + pull) if step.side == CANONICAL else (mu, theta - step.anchor)
    return first_order(step.terms, x, gradient, ones, ones, solution)
