"""Laplacian models. K has zero row sums and the rank d - 1, and the mean side is the variogram Gamma."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import KEPT, Findings, outside_domain
from posdsl.compiler.certificate.optimality import feasibility
from posdsl.compiler.families.base import CONTINUOUS, GROUPED, PAIRWISE, Arrays, Family
from posdsl.compiler.families.foreign import Check, Claim
from posdsl.compiler.families.hidden import hidden_ranks
from posdsl.compiler.families.laplacian import draws, existence
from posdsl.compiler.families.laplacian.certificate import (
    OUTSIDE,
    check_diagonals,
    check_laplacian,
    error_of_move,
    partial_correlations,
)
from posdsl.compiler.families.laplacian.information import LaplacianInformation, both_matrices
from posdsl.compiler.families.laplacian.members import members, natural_sizes, other_side, positive
from posdsl.compiler.families.laplacian.space import LaplacianSpace, off_diagonal
from posdsl.compiler.families.laplacian.variograms import centred, lost_digits, variogram
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import UNKNOWN, Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Level, Space
from posdsl.compiler.passes.snapping import snap
from posdsl.grammar.diagnostics import SpecError

MOST_VARIABLES = 3_000  # counted once for each group's share of memory
_MOST_ASSUMED = 60  # variables, on whose pairs `learned` is tried before step 1 has found it
_DENSER = (
    "Warning: under mtp2 a lasso on a Laplacian is a linear term, which adds a constant to Gamma_hat. "
    "A larger weight tends to give a denser graph, not a sparser one (Ying, Cardoso and Palomar 2020)."
)


class Laplacian(Family):
    name = kind = "laplacian"
    traits = frozenset({CONTINUOUS, PAIRWISE, GROUPED})
    builtins = ("posdsl.compiler.families.laplacian.builtins",)

    def stored(self, content: Mapping[str, Any]) -> Family:
        return HueslerReiss() if content.get("statistic") == "extremal" else self

    # The data

    likelihood_of = "a Laplacian model"

    def check_size(self, d: int, groups: int, levels: Sequence[Sequence[Level]]) -> None:
        if d < 2:
            raise SpecError("family laplacian needs at least two variables", advice="It models their differences.")
        limits.check_variables(d, int(MOST_VARIABLES / math.sqrt(groups)), groups)

    def stand_in(self, sample: Sample) -> Sample:
        return replace(sample, matrices=((1 + np.eye(len(sample.variables))) / 2,) * len(sample.shares))

    def correlation(self, sample: Sample) -> Array:
        """Differences have none. This falls as Gamma_hat rises, so `forest` is the tree of greatest likelihood."""
        Gamma = np.abs(np.average([variogram(S) for S in sample.matrices], axis=0, weights=sample.shares))
        return 1 / (1 + Gamma / positive(Gamma).min())

    def statistic(self, step: Step) -> Array:
        return packing.by_block(lambda S: packing.pack(variogram(S)), step.sample.matrices)

    # The language

    pair_weight = 2.0
    dependence = -1.0
    association = "that Gamma is a metric"

    def space(self, sample: Sample) -> Space:
        return LaplacianSpace(sample.variables, family=self, groups=sample.groups, shares=sample.shares)

    def implies_association(self, space: Space, canonical: Terms) -> str:
        return "MTP2 implies" if (canonical.ceiling <= 0).all() and canonical.hidden is None else ""

    def beyond_association(self, space: Space, expr: Expr) -> Array:
        """Under MTP2, Gamma is the resistance of a network of positive weights, so the triangle inequalities hold."""
        needed, matrix = super().beyond_association(space, expr), expr.matrix()
        rows = np.flatnonzero((np.diff(matrix.indptr) == 3) & (expr.const <= 0))
        at = matrix.indptr[rows][:, None] + np.arange(3)
        cols, values = matrix.indices[at], np.sort(matrix.data[at], axis=1)
        groups, positions = np.divmod(cols, packing.packed_size(space.d))
        corners = np.sort(np.hstack(packing.ends(positions, space.d)), axis=1)
        is_triangle = (corners[:, ::2] == corners[:, 1::2]).all(axis=1) & (np.ptp(groups, axis=1) == 0)
        needed[rows[is_triangle & (cols[:, 2] < UNKNOWN) & (values[:, 1] + values[:, 2] <= 0)]] = False
        return needed

    def learnable(self, space: Space, canonical: Terms) -> tuple[Array, ...]:
        """All the pairs would have too many triangles. The spec is checked again on the graph that step 1 finds."""
        every = super().learnable(space, canonical)
        most = packing.packed_size(_MOST_ASSUMED)
        return tuple(at if len(at) <= most else np.sort(at[np.argsort(space.ends(at)[1])[:most]]) for at in every)

    # Solving, and the certificate

    objectives: Mapping[str, str] = {
        CANONICAL: "-log Det K - tr(Gamma_hat K) / 2, where Gamma_hat is S as a variogram",
        MEAN: "-log Det Sigma - tr(Gamma K1) / 2, where Sigma = -P Gamma P / 2 and K1 is the estimate of step 1",
    }
    loss_scale = 2.0
    error_of = "every partial correlation"
    most_exhaustive = 12

    def member(self, step: Step) -> str:
        return "Laplacian" if step.side == CANONICAL else "variogram"

    def rules(self, step: Step) -> list[str]:
        return ["each row of K adds up to zero"] if step.side == CANONICAL else []

    def is_large(self, step: Step) -> bool:
        return step.space.d >= 1_000

    def prepare(self, step: Step) -> Step:
        existence.check_existence(step)
        return step

    def check(self, step: Step, candidate: Candidate, tolerance: float) -> Findings:
        return check_laplacian(step, candidate, tolerance)

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        existence.diagnose(step, attempt)

    def sizes(self, step: Step, x: Array) -> Array:
        if step.side == MEAN and (x < 0).any():  # these are entries of K
            step = replace(step, side=CANONICAL)
        return natural_sizes(step, x)

    def tidy(self, step: Step, x: Array, within: float) -> Array:
        x = snap(step.terms, x, self.sizes(step, x), within)
        x[step.space.structural_zeros()] = 0.0
        return x

    def conclude(self, estimate: Estimate) -> Estimate:
        step, found, space = estimate.step, estimate.found, estimate.step.space
        if not step.kept or not len(found.dual):
            return estimate
        hidden = 0.0 if step.kept.hidden is None else step.kept_unknowns[step.kept.hidden]
        K = found.dual + hidden
        degrees = packing.by_block(lambda M: packing.pack_outer(np.sqrt(M.diagonal())), space.matrices(K))
        feasibility(found, KEPT, step.kept, K, degrees, step.kept_unknowns)
        exact = snap(step.kept, K, 1 / positive(estimate.candidate.x), estimate.within)
        found.error += error_of_move(space, found.dual, exact - hidden)
        return replace(estimate, canonical=exact)

    # Selection and tests

    information = LaplacianInformation
    is_scale_free = False

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        space, total = estimate.step.space, 0.0
        log_dets = estimate.found.log_dets or (math.nan,) * len(space.shares)
        each = zip(space.blocks(estimate.observed), log_dets, sample.matrices, sample.shares, strict=True)
        for block, log_det, S, share in each:
            total += share * (log_det + block @ packing.pack(variogram(S)) - (space.d - 1) * math.log(2 * math.pi))
        return float(sample.n / 2 * total)

    def dimension(self, estimate: Estimate) -> int:
        """Each hidden variable loads on the contrasts only, which are one fewer than the variables."""
        return super().dimension(estimate) - sum(hidden_ranks(estimate))

    def null_gradient(self, step: Step) -> Array:
        """No member has an empty graph. A lasso of this size halves the weights of the edges, at least."""
        return -step.space.weights * step.statistic

    def adopt(
        self, space: Space, other: Estimate, member: Callable[[float], Array], order: list[int]
    ) -> tuple[Array, float]:
        matrices = other.step.space.matrices(member(1.0))
        return packing.by_block(lambda K: off_diagonal(K[np.ix_(order, order)]), matrices), 0.0

    # Results

    title = "Laplacian model"
    measure = "partial correlation"
    array_ranks: Mapping[str, int] = {"K": 2, "Gamma": 2, "L?": 2}

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        space = estimate.step.space
        mean = estimate.found.dual if estimate.step.side == CANONICAL else estimate.candidate.x
        own = (
            both_matrices(space, estimate.theta, mean)
            if len(mean)
            else [{"K": K} for K in space.matrices(estimate.theta)]
        )
        if estimate.terms.hidden is not None:
            own = [
                each | {"L": L}
                for each, L in zip(own, space.matrices(estimate.unknowns[estimate.terms.hidden]), strict=True)
            ]
        if not space.groups:
            return own[0]
        return {name: {group: each[name] for group, each in zip(space.groups, own, strict=True)} for name in own[0]}

    def array_fault(self, name: str, array: Array) -> str:
        if fault := super().array_fault(name, array):
            return fault
        if name == "K" and not (array.diagonal() > 0).all():
            return "the diagonal of K must be positive"
        if name == "Gamma" and (array.diagonal().any() or (array < 0).any()):
            return "Gamma must have zeros on its diagonal, and no negative entry"
        return ""

    def notes(self, estimates: Sequence[Estimate]) -> Iterator[str]:
        terms, sample = estimates[0].terms, estimates[0].step.sample
        yield from filter(None, (lost_digits(S, sample.variables) for S in sample.matrices))
        is_shrunk = (terms.lower < 0) & (terms.floor < terms.ceiling)
        if (terms.ceiling <= 0).all() and is_shrunk.any() and is_shrunk.sum() == (terms.floor < terms.ceiling).sum():
            yield _DENSER

    def strengths(self, arrays: Arrays, ends: Callable[[], Array]) -> Array:
        return partial_correlations(arrays["K"])

    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        return draws.gaussian_on_plane(arrays["Gamma"], n, generator)

    def covariances(self, estimate: Estimate) -> Iterator[Array]:
        """A variogram is centred, and given a common level, which no difference sees."""

        def of(Gamma: Array) -> Array:
            return (Sigma := centred(Gamma)) + Sigma.trace() / len(Sigma) ** 2

        S = estimate.step.sample.matrices[0]
        yield S if S.diagonal().any() else of(S)
        yield of(self.arrays(estimate)["Gamma"])

    # Other solvers

    claim_kinds = ("K", "Gamma")
    claim_layout = "matrices"
    conventions = frozenset({"statistic"})

    def takes_plugin(self, step: Step) -> bool:
        return False

    def judge(self, step: Step, claim: Claim, check: Check) -> Findings:
        """The coordinates leave out the diagonal, so it is checked by itself."""
        side, x = CANONICAL if claim.kind == "K" else MEAN, packing.by_block(off_diagonal, claim.arrays)
        if side != step.side:
            if not (given := members(step.space, side, x)):
                return outside_domain(OUTSIDE)
            x = other_side(given)
        found = check(x)
        check_diagonals(found, step, side, claim.arrays)
        return found

    def other_claims(self, space: Space, claim: Claim) -> Iterator[tuple[str, Claim]]:
        other = "Gamma" if claim.kind == "K" else "K"
        yield f"the matrix read as {other}, not {claim.kind} (--kind {other})", replace(claim, kind=other)


class HueslerReiss(Laplacian):
    """A result of `statistic extremal`. Its fit is the same, and its distribution another."""

    title = "Hüsler-Reiss model"

    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        return draws.pareto(arrays["Gamma"], n, generator)
