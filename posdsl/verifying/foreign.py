"""An estimate from another solver as a solution that the certificate can judge.

Such an estimate comes without multipliers. Where the step needs some, they are borrowed from our own solution:
the optimum is unique, so they serve any estimate that is right, and they are checked like any others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posdsl.compiler.families.discrete.contrasts import to_cells, to_moments
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import TableSpace
from posdsl.fit.solving import Settings, solve_step


def as_solution(step: Step, x: Array, tolerance: float) -> Candidate:
    """x holds the step's coordinates; for a table, the probabilities."""
    space = step.space
    if not step.terms.general and not isinstance(space, TableSpace):
        return Candidate(x)
    ours = solve_step(step, Settings())
    if not isinstance(space, TableSpace):
        return replace(ours.solution, x=x, iterations=0)
    # A cell with next to no probability has no meaningful logarithm. Where ours agrees with it, it takes ours.
    energy, p = to_cells(ours.solution.x, space.shape) - ours.found.log_partition, ours.found.dual
    negligible = (p == 0) | (np.abs(x - p) <= tolerance * 1e-2)
    energy[~negligible] = np.log(np.maximum(x[~negligible], 1e-300))
    theta = to_moments(energy, space.shape) / space.cells
    theta[0] = 0.0
    return replace(ours.solution, x=theta, iterations=0)
