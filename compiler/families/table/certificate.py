"""The conditions for a step of an Ising model or of a table.

Step 1 minimises A(theta) - theta'm, whose gradient is mu - m. Step 2 minimises KL(mu, theta_1) over mu, whose
gradient is theta - theta_1. Neither has units.
"""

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
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.families.discrete.contrasts import distribution, products, to_cells, to_moments
from posdsl.compiler.families.ising.chain import Chain, factorise, fields, single_terms
from posdsl.compiler.families.ising.elimination import eliminate, moving, step_graph
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.families.table.support import escape_fault
from posdsl.compiler.forms.packing import Array, diagonal_positions
from posdsl.compiler.forms.plan import Candidate, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL, TableSpace


def _first_order(step: Step, solution: Candidate, mu: Array, pull: Array | float = 0.0) -> Findings:
    ones, theta = np.ones(len(mu)), solution.x
    x, gradient = (theta, mu - step.statistic + pull) if step.side == CANONICAL else (mu, theta - step.anchor)
    return first_order(step.terms, x, gradient, ones, ones, solution.multipliers)


def check_ising(step: Step, solution: Candidate, tolerance: float) -> Findings:
    graph = step_graph(step)
    elimination = eliminate(step.space.d, graph)
    assert elimination is not None
    theta = np.zeros(step.space.size)  # what stands outside the graph shows as a residual, and is not summed over
    theta[graph] = solution.x[graph]
    chain = factorise(theta, elimination)
    mu = chain.moments()
    found = _first_order(step, solution, mu)
    found.dual, found.log_partition = mu, chain.log_partition
    held = moving(step.terms, step.side)
    target = mu - found.errors
    if step.side != CANONICAL and step.terms.general:
        target = _onto_rows(step.terms, target)
    divergence, v = _divergence(chain, target, held)
    found.record(EXISTENCE, divergence / step.space.d, int(diagonal_positions(step.space.d)[v]))
    found.gap += divergence
    return found


def _onto_rows(terms: Terms, mu: Array) -> Array:
    """The nearest moments that meet the general rows which mu breaks."""
    assert terms.general is not None
    values, A = terms.general.A @ terms.general.extend(mu) + terms.general.b, terms.general.A[:, : len(mu)]
    broken = np.flatnonzero(terms.general.equal | (values > 0))
    used = np.unique(A[broken].indices)
    mu[used] -= np.linalg.lstsq(A[broken][:, used].toarray(), values[broken])[0]
    return mu


def _divergence(chain: Chain, target: Array, held: Array) -> tuple[float, int]:
    """Build a positive distribution with the target's moments where they are held, by bending each conditional.

    Its existence is that of the optimum. Returns a bound on its divergence from the chain, and the worst variable.
    """
    logits, parts = list(chain.logits), np.zeros(chain.d)
    for c, given in chain.descend(logits):
        v, own, shape = chain.elimination.cliques[c][0], chain.own(c), (2,) * (len(chain.elimination.cliques[c]) - 1)
        if not (kept := held[own]).any():
            continue
        terms, mean = single_terms(len(shape))[kept], np.tanh(logits[c])
        shortfall = target[own[kept]] - to_moments(given * mean, shape)[terms]
        curvature = products(given / np.cosh(np.minimum(np.abs(logits[c]), 300)) ** 2, terms, shape)
        if np.linalg.eigvalsh(curvature)[0] < 1e-13:  # the moments are known to rounding only
            return np.inf, v
        weights = np.zeros(len(own))
        weights[kept] = np.linalg.solve(curvature, shortfall)
        bend = fields(weights)
        if np.abs(bend).max() >= 0.25:
            return np.inf, v
        logits[c] = logits[c] + (np.log1p((1 - mean) * bend) - np.log1p(-(1 + mean) * bend)) / 2
        parts[v] = weights[kept] @ shortfall
    return float(parts.sum()), int(parts.argmax())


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
    found = _first_order(step, solution, mu, pull)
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
