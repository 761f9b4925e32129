"""An Ising estimate as the certificate sees it: a chain of conditionals, each of which can be bent."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from posdsl.compiler.certificate.findings import DOMAIN, EXISTENCE, Finding, Findings
from posdsl.compiler.families.discrete.certificate import NOISE, Bend, Fitted, certify
from posdsl.compiler.families.discrete.contrasts import products, to_moments
from posdsl.compiler.families.discrete.rows import linear_rows
from posdsl.compiler.families.ising import existence
from posdsl.compiler.families.ising.chain import factorise, fields, single_terms
from posdsl.compiler.families.ising.elimination import eliminate, step_graph
from posdsl.compiler.families.ising.faces import is_ray
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL

_FLATTEST = 1e-13  # a smaller curvature is not told from zero, since the moments are known to rounding only
_MOST_BENT = 0.25  # no probability then changes by more than half


def check_ising(step: Step, solution: Candidate, tolerance: float) -> Findings:
    found = certify(fitted := FittedChain(step, solution.x), solution)
    found.dual = fitted.moments
    if step.escape is not None and step.side == CANONICAL:
        found.record(DOMAIN, 0.0 if is_ray(step, step.escape) else np.inf, "the infinite parameters")
    others = (finding.residual for name, finding in found.conditions.items() if name != EXISTENCE)
    if found.conditions[EXISTENCE].residual and max(others) <= tolerance and _exists_all_the_same(step):
        found.conditions[EXISTENCE] = Finding(0.0)
    return found


def _exists_all_the_same(step: Step) -> bool:
    """A bound can leave cells too improbable to be bent. Then a linear program shows that they are not empty."""
    if step.side == CANONICAL:
        return existence.has_no_further_ray(step)
    rows, general = linear_rows(step), step.terms.general
    return rows.tables is not None and (general is None or not (general.blocks or len(general.unknowns)))


class FittedChain(Fitted):
    """What stands outside the step's graph shows as a residual, and is not summed over."""

    def __init__(self, step: Step, theta: Array, imsets: Array | None = None) -> None:
        super().__init__(step, theta)
        self.graph = step_graph(step)
        elimination = eliminate(step.space.d, self.graph)
        assert elimination is not None
        inside = np.zeros(step.space.size)
        inside[self.graph] = theta[self.graph]
        self.outside = float(np.abs(theta - inside).sum())  # which moves A by no more than that
        self.chain = factorise(inside, elimination, step.escape)
        self.log_partition = self.chain.log_partition

    @cached_property
    def moments(self) -> Array:  # type: ignore[override]
        return self.chain.moments()

    def gradient(self) -> Array:
        return self.moments - self.step.statistic

    def loglik(self) -> float:
        return float(self.theta @ self.step.statistic) - self.log_partition

    def uncertainty(self) -> float:
        return 2 * self.outside

    def rarest(self) -> float:
        m, d = self.step.statistic, self.step.space.d
        i, j = packing.diagonal_positions(d)[np.array(packing.ends(self.graph, d))]
        both = np.where(i == j, 1.0, m[self.graph])
        cells = np.minimum(1 + both - np.abs(m[i] + m[j]), np.where(i == j, 4.0, 1 - both - np.abs(m[i] - m[j]))) / 4
        return max(float(cells.min(initial=1.0)), 1 / max(self.step.sample.n, 1.0))

    def divergence_to(self, change: Array) -> float:
        """Hoeffding's bound, unless the difference of the two normalising constants is the sharper."""
        if (bound := float(np.abs(change).sum()) ** 2 / 2) < NOISE:
            return bound
        other = FittedChain(self.step, self.theta + change)
        exact = other.log_partition - self.log_partition - float(change @ self.moments)
        return min(bound, max(exact, 0.0) + other.uncertainty() + NOISE * (1 + abs(self.log_partition)))

    def bend(self, shift: Array, held: Array) -> Bend:
        """From the roots down, each conditional mean moves by its variance times a linear function of the rest.

        That meets the clique's own moments exactly, and its chi-squared distance bounds the divergence.
        """
        chain, target = self.chain, self.moments + shift
        logits, reached, divergence, doubt = list(chain.logits), self.moments.copy(), 0.0, Finding(0.0)
        for c, given in chain.descend(logits):
            clique, own, mean = chain.elimination.cliques[c], chain.own(c), np.tanh(logits[c])
            terms, shape, kept = single_terms(len(clique) - 1), (2,) * (len(clique) - 1), held[own]
            reached[own] = to_moments(given * mean, shape)[terms]
            if not kept.any():
                continue
            curvature = products(given / np.cosh(np.minimum(np.abs(logits[c]), 300)) ** 2, terms, shape)[:, kept]
            values, vectors = np.linalg.eigh(curvature[kept])
            firm, shortfall, weights = values > _FLATTEST, (target - reached)[own[kept]], np.zeros(len(own))
            weights[kept] = vectors[:, firm] @ (shortfall @ vectors[:, firm] / values[firm])
            bend = fields(weights)
            is_small = np.abs(bend).max() < _MOST_BENT
            if not is_small or firm.sum() < self._rank(c, given, terms[kept]):
                doubt = Finding(np.inf, int(own[0]))
            if is_small:
                logits[c] = logits[c] + (np.log1p((1 - mean) * bend) - np.log1p(-(1 + mean) * bend)) / 2
                reached[own] += curvature @ weights[kept]
                divergence += float(weights[kept] @ shortfall)
        return Bend(divergence, reached - self.moments, 0.0, doubt)

    def _rank(self, c: int, given: Array, terms: Array) -> int:
        """Of these terms, on the cells where the support leaves the first variable of clique c a choice."""
        if self.step.escape is None:
            return len(terms)
        has_choice = (given > 0) & np.isfinite(self.chain.logits[c])
        gram = products(1.0 * has_choice, terms, (2,) * (len(self.chain.elimination.cliques[c]) - 1))
        return int(np.linalg.matrix_rank(gram, hermitian=True))
