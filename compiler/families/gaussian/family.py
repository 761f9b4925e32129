"""Undirected Gaussian models."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import issparse

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import (
    KEPT,
    Findings,
    outside_domain,
)
from posdsl.compiler.certificate.optimality import feasibility
from posdsl.compiler.families.base import CONTINUOUS, GROUPED, PAIRWISE, Arrays, Family
from posdsl.compiler.families.directed.family import Directed, directed_space
from posdsl.compiler.families.foreign import Check, Claim
from posdsl.compiler.families.gaussian import existence
from posdsl.compiler.families.gaussian.bounds import correlation_error
from posdsl.compiler.families.gaussian.certificate import check_undirected, natural_sizes
from posdsl.compiler.families.gaussian.information import GaussianInformation
from posdsl.compiler.families.gaussian.normal import INDEFINITE, Normal, covariance_of_member
from posdsl.compiler.families.gaussian.regressions import inverse_if_definite
from posdsl.compiler.families.gaussian.space import GaussianSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space
from posdsl.compiler.passes.snapping import snap

if TYPE_CHECKING:
    from posdsl.compiler.language.context import Context


class Gaussian(Normal):
    kind = "gaussian"
    traits = frozenset({CONTINUOUS, PAIRWISE, GROUPED})
    builtins = ("posdsl.compiler.families.gaussian.builtins", "posdsl.compiler.families.directed.builtins")
    dependence = -1.0
    objectives: Mapping[str, str] = {
        CANONICAL: "-log det K + tr(SK)",
        MEAN: "-log det Sigma + tr(K1 Sigma), where K1 is the estimate of step 1",
    }
    title = "Gaussian model"
    measure = "partial correlation"
    error_of = "every partial correlation"
    mean_measure = "correlation"
    information = GaussianInformation
    array_ranks: Mapping[str, int] = {"K": 2, "Sigma": 2, "L?": 2}
    claim_kinds = ("K", "Sigma")
    conventions = frozenset({"diagonal", "statistic"})

    def variants(self) -> Sequence[Family]:
        return (Directed(),)

    def sparse(self) -> Family:
        from posdsl.compiler.families.sparse.family import SparseGaussian  # which is a subclass

        return SparseGaussian()

    def stored(self, content: Mapping[str, Any]) -> Family:
        if issparse(content["estimate"].get("K")):
            return self.sparse()
        return Directed() if content["estimate"].keys() & {"Lambda", "order"} else self

    def space(self, sample: Sample) -> Space:
        self.check_size(len(sample.variables), len(sample.shares), ())  # rows are read up to the sparse limit
        return GaussianSpace(sample.variables, family=self, groups=sample.groups, shares=sample.shares)

    def second_space(self, context: Context) -> tuple[Space, list[str]] | None:
        return directed_space(context, context.directed) if context.directed else None

    def implies_association(self, space: Space, canonical: Terms) -> str:
        is_mtp2 = (space.blocks(canonical.ceiling)[:, packing.pair_positions(space.d)] <= 0).all()
        return "MTP2 implies" if is_mtp2 and canonical.hidden is None else ""

    def prepare(self, step: Step) -> Step:
        existence.check_gaussian(step)
        return step

    def check(self, step: Step, candidate: Candidate, tolerance: float) -> Findings:
        return check_undirected(step, candidate, tolerance)

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        existence.diagnose_gaussian(step, attempt)

    def hopeless(self, attempt: Estimate) -> str:
        return existence.beyond_precision(attempt.step, attempt.candidate.x, attempt.found.dual)

    def sizes(self, step: Step, x: Array) -> Array:
        return natural_sizes(step.space, x)

    def tidy(self, step: Step, x: Array, within: float) -> Array:
        return snap(step.terms, x, self.sizes(step, x), within)

    def conclude(self, estimate: Estimate) -> Estimate:
        step, found = estimate.step, estimate.found
        if not step.kept or not len(found.dual):
            return estimate
        K = found.dual if step.kept.hidden is None else found.dual + step.kept_unknowns[step.kept.hidden]
        sizes = self.sizes(step, K)
        feasibility(found, KEPT, step.kept, K, sizes, step.kept_unknowns)
        exact = snap(step.kept, K, sizes, estimate.within)
        found.error += correlation_error(float((np.abs(exact - K) / sizes).max()))
        return replace(estimate, canonical=exact)

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        space = estimate.step.space
        sigma = estimate.found.dual if estimate.step.side == CANONICAL else estimate.candidate.x
        both = {"K": space.matrices(estimate.theta), "Sigma": space.matrices(sigma) if len(sigma) else None}
        if estimate.terms.hidden is not None:
            both["L"] = space.matrices(estimate.unknowns[estimate.terms.hidden])
        return {
            name: dict(zip(space.groups, matrices, strict=True)) if space.groups else matrices[0]
            for name, matrices in both.items()
            if matrices
        }

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        space, total = estimate.step.space, 0.0
        for block, S, share in zip(space.blocks(estimate.observed), sample.matrices, sample.shares, strict=True):
            trace = 2 * block @ packing.pack(S) - block[packing.diagonal_positions(space.d)] @ S.diagonal()
            total -= share * (trace + space.d * np.log(2 * np.pi))
        log_dets = estimate.found.log_dets
        total += (1 if estimate.step.side == CANONICAL else -1) * float(
            np.dot(log_dets, sample.shares[: len(log_dets)])
        )
        return float(sample.n / 2 * total)

    def null_gradient(self, step: Step) -> Array:
        return step.space.weights * packing.by_block(packing.pack, step.matrices)

    def shrinkable(self, space: Space) -> Array:
        is_pair = np.ones(space.size, dtype=bool)
        space.blocks(is_pair)[:, packing.diagonal_positions(space.d)] = False
        return is_pair

    def covariance_at(self, estimate: Estimate, x: Array) -> Array | None:
        return inverse_if_definite(packing.unpack(x, estimate.step.space.d))

    def adopt(
        self, space: Space, other: Estimate, member: Callable[[float], Array], order: list[int]
    ) -> tuple[Array, float]:
        if other.step.family.directed:
            return packing.pack(np.linalg.inv(covariance_of_member(other, member, order))), 0.0
        matrices = other.step.space.matrices(member(1.0))
        return packing.by_block(lambda K: packing.pack(K[np.ix_(order, order)]), matrices), 0.0

    def strengths(self, arrays: Arrays, ends: Callable[[], Array]) -> Array:
        scale = np.sqrt(np.abs(arrays["K"].diagonal()))
        partial = 0.0 - arrays["K"] / scale / scale[:, None]
        np.fill_diagonal(partial, 0.0)
        return partial

    def mean_strengths(self, arrays: Arrays) -> Array:
        scale = np.sqrt(arrays["Sigma"].diagonal())
        correlation = arrays["Sigma"] / scale / scale[:, None]
        np.fill_diagonal(correlation, 0.0)
        return correlation

    def judge(self, step: Step, claim: Claim, check: Check) -> Findings:
        matrices = claim.arrays
        if claim.kind != step.space.symbols[step.side]:
            matrices = tuple(inverse for M in matrices if (inverse := inverse_if_definite(M)) is not None)
            if len(matrices) < len(claim.arrays):
                return outside_domain(INDEFINITE)
        return check(packing.by_block(packing.pack, matrices))
