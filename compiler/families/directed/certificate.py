"""The conditions for a directed model."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.findings import (
    EXISTENCE,
    Findings,
)
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.families.gaussian.existence import SINGULAR
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.plan import Candidate, Step


def check_directed(step: Step, solution: Candidate, tolerance: float) -> Findings:
    """The step minimises the sum of the residual variances, whose gradient is 2 (Lambda S - S)."""
    space, S = step.space, step.matrices[0]
    assert isinstance(space, DirectedSpace)
    Lambda = space.matrix(solution.x)
    unexplained = S - Lambda @ S
    variances = unexplained.diagonal() - np.einsum("ij,ij->i", unexplained, Lambda)
    forces = 2 * packing.pack_outer(np.sqrt(S.diagonal()))
    sizes = space.sizes(S)
    found = first_order(step.terms, solution.x, -2 * space.vector(unexplained), sizes, forces, solution)
    # The likelihood is bounded if each residual variance is positive by more than the residuals could change it.
    doubt = np.abs(space.matrix(found.errors * forces) * Lambda).sum(axis=1)
    relative = np.where(variances > SINGULAR * S.diagonal(), (doubt / variances) ** 2, np.inf)
    found.record(EXISTENCE, relative.max(), space.variables[int(relative.argmax())])
    found.gap += float(doubt.sum())
    found.dual = variances
    return found
