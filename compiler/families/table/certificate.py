"""The conditions for a step of a table."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.findings import (
    DOMAIN,
    DUAL,
    EXISTENCE,
    PRIMAL,
    SLACKNESS,
    Findings,
    outside_domain,
)
from posdsl.compiler.families.discrete.certificate import discrete_first_order
from posdsl.compiler.families.discrete.contrasts import distribution, to_cells, to_moments
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.families.table.space import TableSpace
from posdsl.compiler.families.table.support import escape_fault
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL


def check_table(step: Step, solution: Candidate, tolerance: float) -> Findings:
    space, terms = step.space, step.terms
    assert isinstance(space, TableSpace)
    p, log_partition = distribution(solution.x, space.shape, step.support)
    if step.side == CANONICAL and not p[step.sample.table > 0].all():
        return outside_domain(f"no probability for {space.cell(int(((step.sample.table > 0) & (p == 0)).argmax()))}")
    mu, pull, weights = to_moments(p, space.shape), np.zeros(space.size), np.empty(0)
    if terms.supermodular:
        imsets = elementary(space, terms)
        weights = solution.imsets if solution.imsets is not None else np.zeros(len(imsets.signs))
        pull = -to_moments(imsets.matrix.T @ weights, space.shape)
    found = discrete_first_order(step, solution, mu, pull)
    found.dual, found.log_partition = p, log_partition
    if len(weights):  # Section 4.2: p - p_hat is in the cone of the imsets, and orthogonal to log p
        slack = imset_feasibility(found, PRIMAL, space, terms, solution.x)
        found.record(DUAL, -weights.min(), imsets.place(int(weights.argmin())))
        found.record(SLACKNESS, np.abs(weights * slack).sum(), imsets.place(int(np.abs(weights * slack).argmax())))
        found.gap += float(weights @ slack)
    found.record(EXISTENCE, 0.0)
    if step.side == CANONICAL:
        dual_point = p - to_cells(found.errors, space.shape) / space.cells
        found.record(EXISTENCE, -dual_point[dual_point < 0].sum(), space.cell(int(dual_point.argmin())))
        both = (dual_point > 0) & (p > 0)
        found.gap += float((dual_point[both] * np.log(dual_point[both] / p[both]) - dual_point[both] + p[both]).sum())
        if step.escape is not None:
            found.record(DOMAIN, escape_fault(space, terms, step.escape), "the cells of probability zero")
    return found


def imset_feasibility(found: Findings, name: str, space: TableSpace, terms: Terms, theta: Array) -> Array:
    """LazyContent the most negative imset of log p, and return them all."""
    imsets = elementary(space, terms)
    slack = imsets.matrix @ to_cells(theta, space.shape)
    if len(slack):
        found.record(name, -slack.min(), imsets.place(int(slack.argmin())))
    return slack
