"""Full tables of binary or ordinal variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.certificate.findings import KEPT, Findings
from posdsl.compiler.families.base import Estimate, Family
from posdsl.compiler.families.discrete.contrasts import distribution, products, to_cells, to_moments
from posdsl.compiler.families.ising.existence import diagnose_discrete
from posdsl.compiler.families.table.certificate import check_table, imset_feasibility
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.families.table.support import find_escape, margin
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL, TableSpace
from posdsl.compiler.passes.snapping import tie_labels

_EMPTY = 3e-6  # a probability that may be only a solver on its way to zero
_FLAT = 1e-5  # a log odds ratio that counts as zero: an inequality that only just binds is met to about this


def _space(step: Step) -> TableSpace:
    assert isinstance(step.space, TableSpace)
    return step.space


class Table(Family):
    def prepare(self, step: Step) -> Step:
        if step.side != CANONICAL:
            return step
        return replace(step, escape=find_escape(_space(step), step.terms, step.sample.table))

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        diagnose_discrete(step, attempt)

    def narrowed(self, first: Findings, second: Step, found: Findings) -> Step | None:
        emptied = (found.dual < _EMPTY) & (found.dual < 1e-3 * first.dual)
        return replace(second, escape=1.0 * (emptied | (first.dual == 0))) if emptied.any() else None

    def check(self, step: Step, solution: Candidate, tolerance: float) -> Findings:
        return check_table(step, solution, tolerance)

    def conclude(self, terms: Terms, step: Step, solution: Candidate, found: Findings, within: float) -> Estimate:
        if step.side != CANONICAL and terms.supermodular:
            imset_feasibility(found, KEPT, _space(step), terms, solution.x)
        return super().conclude(terms, step, solution, found, within)

    def distance(self, step: Step, first: Candidate, second: Candidate) -> float:
        p, q = (distribution(solution.x, _space(step).shape, step.support)[0] for solution in (first, second))
        return float(np.abs(p - q).sum() / 2)

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        return {"levels": _space(estimate.step).levels, "p": estimate.found.dual}

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        seen = sample.table > 0
        with np.errstate(divide="ignore"):
            return float(sample.n * sample.table[seen] @ np.log(estimate.found.dual[seen]))

    def edges(self, estimate: Estimate) -> Array:
        """The pairs that are dependent given the rest."""
        p, found = estimate.found.dual.reshape(_space(estimate.step).shape), []
        for i, j in combinations(range(p.ndim), 2):
            rows, columns = p.sum(axis=j, keepdims=True), p.sum(axis=i, keepdims=True)
            expected = rows * columns
            if (np.abs(p * rows.sum(axis=i, keepdims=True) - expected) > _FLAT * expected).any():
                found.append((i, j))
        return np.array(found, dtype=np.int64).reshape(-1, 2).T

    def counted(self, estimate: Estimate) -> Array:
        below, above = estimate.terms.slopes()
        return (estimate.theta != 0) | (below == above)

    def dimension(self, estimate: Estimate) -> int:
        """That of the face of the model on which the estimate lies, within the cells that have probability."""
        space, terms, support = _space(estimate.step), estimate.terms, estimate.step.support
        free = np.flatnonzero(self.counted(estimate))
        if (support is None and not terms.supermodular) or len(free) > limits.MOST_DENSE_CELLS:
            return min(super().dimension(estimate), space.cells if support is None else int(support.sum()) - 1)
        labels = tie_labels(terms, estimate.theta)
        basis = np.eye(len(free)) if labels is None else 1.0 * (labels[free, None] == np.unique(labels[free]))
        if terms.supermodular:
            D = elementary(space, terms).matrix
            D = D[np.flatnonzero(D @ to_cells(estimate.theta, space.shape) < _FLAT)]
            gram = to_moments(to_moments((D.T @ D).toarray(), space.shape).T, space.shape)[np.ix_(free, free)]
            values, vectors = np.linalg.eigh(basis.T @ gram @ basis / space.cells)
            basis = basis @ vectors[:, values < 1e-8]
        if support is None or not basis.size:
            return basis.shape[1]
        means = to_moments(support / support.sum(), space.shape)[free]
        covariance = products(support / support.sum(), free, space.shape) - np.outer(means, means)
        return int((np.linalg.eigvalsh(basis.T @ covariance @ basis) > 1e-9).sum())

    def null_gradient(self, step: Step) -> Array:
        space = _space(step)
        margins = [margin(step.sample.table.reshape(space.shape), (v,)) for v in range(space.d)]
        return to_moments(reduce(np.multiply, margins).ravel(), space.shape) - step.statistic

    def draw(self, arrays: Mapping[str, Any], n: int, generator: np.random.Generator) -> Array:
        cells = generator.choice(len(arrays["p"]), n, p=arrays["p"] / arrays["p"].sum())
        return np.array(np.unravel_index(cells, tuple(map(len, arrays["levels"])))).T
