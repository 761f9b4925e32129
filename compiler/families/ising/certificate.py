"""The conditions for a step of an Ising model."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.findings import (
    EXISTENCE,
    Findings,
)
from posdsl.compiler.families.discrete.certificate import discrete_first_order
from posdsl.compiler.families.discrete.contrasts import products, to_moments
from posdsl.compiler.families.ising.chain import Chain, factorise, fields, single_terms
from posdsl.compiler.families.ising.elimination import eliminate, moving, step_graph
from posdsl.compiler.forms.packing import Array, diagonal_positions
from posdsl.compiler.forms.plan import Candidate, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL


def check_ising(step: Step, solution: Candidate, tolerance: float) -> Findings:
    graph = step_graph(step)
    elimination = eliminate(step.space.d, graph)
    assert elimination is not None
    theta = np.zeros(step.space.size)  # what stands outside the graph shows as a residual, and is not summed over
    theta[graph] = solution.x[graph]
    chain = factorise(theta, elimination)
    mu = chain.moments()
    found = discrete_first_order(step, solution, mu)
    found.dual, found.log_partition = mu, chain.log_partition
    held = moving(step.terms, step.side)
    target = mu - found.errors
    if step.side != CANONICAL and step.terms.general:
        target = _onto_rows(step.terms, target, solution.unknowns)
    divergence, v = _divergence(chain, target, held)
    found.record(EXISTENCE, divergence / step.space.d, int(diagonal_positions(step.space.d)[v]))
    found.gap += divergence
    return found


def _onto_rows(terms: Terms, mu: Array, unknowns: Array) -> Array:
    """The nearest moments that meet the general rows which mu breaks."""
    assert terms.general is not None
    values, A = terms.general.A @ terms.general.extend(mu, unknowns) + terms.general.b, terms.general.A[:, : len(mu)]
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
