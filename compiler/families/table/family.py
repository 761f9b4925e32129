"""Full tables of binary or ordinal variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from posdsl.compiler import graphs, limits
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import (
    DOMAIN,
    KEPT,
    STATIONARITY,
    Findings,
)
from posdsl.compiler.families.base import DISCRETE, Arrays
from posdsl.compiler.families.discrete.certificate import Reference
from posdsl.compiler.families.discrete.contrasts import distribution, to_cells, to_moments
from posdsl.compiler.families.discrete.family import Discrete
from posdsl.compiler.families.discrete.infeasibility import emptied_cells
from posdsl.compiler.families.discrete.rows import linear_rows
from posdsl.compiler.families.foreign import Check, Claim
from posdsl.compiler.families.table.certificate import check_table, record_imsets
from posdsl.compiler.families.table.dimension import FLAT, among_terms, on_lattice
from posdsl.compiler.families.table.imsets import count_elementary, elementary
from posdsl.compiler.families.table.information import TableInformation
from posdsl.compiler.families.table.space import TableSpace, tabular
from posdsl.compiler.families.table.support import find_escape, margin
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step, Supermodular, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Level, Space
from posdsl.compiler.language.values import Constraints, EntrySet
from posdsl.grammar.diagnostics import (
    SpecError,
)

if TYPE_CHECKING:
    from posdsl.compiler.language.context import Context


_NOISE = 1e-7  # of the largest weight of an imset: what a solver leaves on the others
_NOTHING = 1e-2  # of the tolerance: a probability that has no meaningful logarithm


def _log_odds_ratio(p: Array) -> float:
    """Mantel and Haenszel's, over adjacent levels and given the rest; capped where zeros make it infinite."""
    total = p[:-1, :-1] + p[1:, 1:] + p[1:, :-1] + p[:-1, 1:] + 1e-300
    concordant, discordant = (p[:-1, :-1] * p[1:, 1:] / total).sum(), (p[1:, :-1] * p[:-1, 1:] / total).sum()
    least = 1e-4 * max(concordant, discordant, 1e-300)
    return float(np.log(max(concordant, least) / max(discordant, least)))


class _Table(Discrete):
    kind = "table"
    traits = frozenset({DISCRETE})
    has_boundary = True
    objectives: Mapping[str, str] = {CANONICAL: "-sum_x p_hat(x) log p(x)", MEAN: "KL(p || the estimate of step 1)"}
    most_exhaustive = 6
    measure = "mean log odds ratio"
    information = TableInformation
    array_ranks: Mapping[str, int] = {"p": 1}
    claim_kinds = ("p",)
    claim_layout = "cells"
    pairwise: str  # the way to a larger model

    def check_size(self, d: int, groups: int, levels: Sequence[Sequence[Level]]) -> None:
        """Until their levels are known, the variables count as binary."""
        sizes = sorted(max(2, len(each)) for each in levels) or [2] * d
        if (fitting := int((np.cumsum(np.log2(sizes)) <= math.log2(limits.MOST_CELLS) + 1e-9).sum())) < d:
            is_known = bool(levels) or self.most_levels == 2
            cells = f"{math.prod(sizes):,}" if is_known and d < 40 else f"at least 2^{d}"
            count = f"{fitting}" if is_known else f"At most {fitting}"
            advice = f"{count} of these variables would fit; choose them with a `variables` line.\n{self.pairwise}"
            raise SpecError(f"the table has {cells} cells, and the limit is {limits.MOST_CELLS:,}", advice=advice)

    def tabulate(self, sample: Sample, ranks: Array, counts: Array | None, groups: Array | None) -> Sample:
        n, shape = len(ranks) if counts is None else float(counts.sum()), tuple(map(len, sample.levels))
        cells = np.ravel_multi_index(tuple(ranks.T), shape)
        return replace(sample, n=n, table=np.bincount(cells, counts, math.prod(shape)) / n)

    def stand_in(self, sample: Sample) -> Sample:
        cells = math.prod(map(len, sample.levels))
        return replace(sample, table=np.full(cells, 1 / cells))

    def correlation(self, sample: Sample) -> Array:
        """The levels count as equally spaced."""
        seen = np.flatnonzero(sample.table)
        scores = np.array(np.unravel_index(seen, tuple(map(len, sample.levels))), dtype=float)
        return graphs.to_correlation(np.atleast_2d(np.cov(scores, aweights=sample.table[seen], ddof=0)))

    def statistic(self, step: Step) -> Array:
        return to_moments(step.sample.table, tabular(step.space).shape)

    def space(self, sample: Sample) -> Space:
        return TableSpace(sample.variables, sample.levels, family=self)

    def totally_positive(self, context: Context, pairs: EntrySet, signs: Array | float) -> Constraints:
        return [Supermodular(pairs.positions, np.broadcast_to(signs, len(pairs.positions)), context.span)]

    def restrictions(self, space: Space, canonical: Terms, mean: Sequence[Term]) -> list[Term]:
        """The elementary imsets of a pair span the log-linear terms that hold both of its variables."""
        rules = canonical.supermodular
        return [Term(ex.coordinates(space.interactions(rule.pairs), CANONICAL), "<=", rule.span) for rule in rules]

    def learnable(self, space: Space, canonical: Terms) -> tuple[Array, ...]:
        return (packing.pair_positions(space.d),)

    def learned(self, estimate: Estimate) -> tuple[Array, ...]:
        edges = self.edges(estimate)
        return (packing.position(edges[0], edges[1], estimate.step.space.d),)

    def rules(self, step: Step) -> list[str]:
        if not step.terms.supermodular:
            return []
        rule, space = "log p(x) + log p(x + e_i + e_j) >= log p(x + e_i) + log p(x + e_j)", tabular(step.space)
        return [f"{rule}: {count_elementary(space, step.terms):,} elementary imsets"]

    def prepare(self, step: Step) -> Step:
        if step.side == CANONICAL:
            return replace(step, escape=find_escape(tabular(step.space), step.terms, step.sample.table))
        if (emptied := emptied_cells(step, may_empty=True)) is None:
            return step
        return replace(step, escape=linear_rows(step).spread(emptied) + (0.0 if step.escape is None else step.escape))

    def check(self, step: Step, candidate: Candidate, tolerance: float) -> Findings:
        return check_table(step, candidate, tolerance)

    def highest_energy(self, step: Step, direction: Array) -> float:
        space = tabular(step.space)
        energy = to_cells(direction, space.shape)
        if step.side != CANONICAL:
            return float(energy.max() if step.support is None else energy[step.support].max())
        breaks = step.terms.supermodular and (elementary(space, step.terms).matrix @ energy).min(initial=0.0) < -1e-9
        return np.inf if breaks else float(energy.max())

    def as_general(self, step: Step, witness: Candidate) -> tuple[Terms, Multipliers | None]:
        if witness.imsets is None:
            return super().as_general(step, witness)
        rows = np.flatnonzero(witness.imsets > _NOISE * witness.imsets.max())
        own = witness.multipliers or Multipliers(np.empty(0))
        terms = elementary(tabular(step.space), step.terms).among_general(step.terms, rows)
        return terms, replace(own, rows=np.append(own.rows, witness.imsets[rows]))

    def conclude(self, estimate: Estimate) -> Estimate:
        space, kept = tabular(estimate.step.space), estimate.step.kept
        if kept and kept.supermodular:
            record_imsets(estimate.found, KEPT, space, kept, elementary(space, kept).values(estimate.candidate.x))
        return super().conclude(estimate)

    def distance(self, step: Step, first: Candidate, second: Candidate) -> float:
        p, q = (distribution(candidate.x, tabular(step.space).shape, step.support)[0] for candidate in (first, second))
        return float(np.abs(p - q).sum() / 2)

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        return {"levels": tabular(estimate.step.space).levels, "p": estimate.found.dual}

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        seen = sample.table > 0
        with np.errstate(divide="ignore"):
            return float(sample.n * sample.table[seen] @ np.log(estimate.found.dual[seen]))

    def edges(self, estimate: Estimate) -> Array:
        """The pairs that are dependent given the rest."""
        step, space = estimate.step, tabular(estimate.step.space)
        p, found = estimate.found.dual.reshape(space.shape), []
        terms = (estimate.theta != 0) | (~estimate.terms.zeros if step.side == CANONICAL else step.support is not None)
        ends = np.array(packing.ends(space.pairs_within(np.flatnonzero(terms)), space.d))
        for i, j in ends[:, ends[0] < ends[1]].T.tolist():
            rows, columns = p.sum(axis=j, keepdims=True), p.sum(axis=i, keepdims=True)
            expected = rows * columns
            if (np.abs(p * rows.sum(axis=i, keepdims=True) - expected) > FLAT * expected).any():
                found.append((i, j))
        return np.array(found, dtype=np.int64).reshape(-1, 2).T

    def counted(self, estimate: Estimate) -> Array:
        below, above = estimate.terms.slopes()
        return (estimate.theta != 0) | (below == above)

    def dimension(self, estimate: Estimate) -> int:
        if (found := on_lattice(estimate)) is not None:
            return found
        support, free = estimate.step.support, np.flatnonzero(self.counted(estimate))
        if (support is None and not estimate.terms.supermodular) or len(free) > limits.MOST_DENSE_CELLS:
            return min(super().dimension(estimate), len(estimate.theta) if support is None else int(support.sum()) - 1)
        return among_terms(estimate, free)

    def null_gradient(self, step: Step) -> Array:
        space = tabular(step.space)
        margins = [margin(step.sample.table.reshape(space.shape), (v,)) for v in range(space.d)]
        return to_moments(reduce(np.multiply, margins).ravel(), space.shape) - step.statistic

    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        cells = generator.choice(len(arrays["p"]), n, p=arrays["p"] / arrays["p"].sum())
        return np.array(np.unravel_index(cells, tuple(map(len, arrays["levels"])))).T

    def array_shape(self, name: str, content: Mapping[str, Any]) -> tuple[int, ...]:
        return (math.prod(map(len, content["estimate"]["levels"])),)

    def array_fault(self, name: str, array: Array) -> str:
        is_distribution = array.min() >= 0 and abs(array.sum() - 1) < 1e-4
        return super().array_fault(name, array) or ("" if is_distribution else "estimate.p is not a distribution")

    def notes(self, estimates: Sequence[Estimate]) -> Iterator[str]:
        first, last = estimates[0].step, estimates[-1].step.support
        if (support := first.support) is not None:
            rest = "the lattice that the sample generates" if first.terms.supermodular else "what the sample allows"
            yield (
                f"The estimate is on the boundary: {(~support).sum():,} of {len(support):,} cells have probability "
                f"zero. The rest is {rest}, and the certificate holds there."
            )
        if last is not None and (emptied := ~last if support is None else support & ~last).any():
            note = (
                f"Step 2 ends on the boundary: it leaves no probability for {emptied.sum():,} of {len(last):,} cells."
            )
            if first.sample.table[emptied].any():
                note += " The sample has observations there, so the log-likelihood is -inf."
            yield note

    def strengths(self, arrays: Arrays, ends: Callable[[], Array]) -> Array:
        p = arrays["p"].reshape([len(levels) for levels in arrays["levels"]])
        matrix = np.zeros((p.ndim, p.ndim))
        for i, j in ends().T:
            matrix[i, j] = matrix[j, i] = _log_odds_ratio(np.moveaxis(p, (i, j), (0, 1)))
        return matrix

    def plugin_problem(self, step: Step) -> tuple[Array, Array, Array, frozenset[str]]:
        features = frozenset(step.terms.features)
        if any(slopes[1:].any() for slopes in step.terms.slopes()):
            features |= {"bounds"}
        return step.sample.table.reshape(tabular(step.space).shape), np.empty(0), np.empty(0), features

    def from_plugin(self, space: Space, X: Array) -> Array:
        return X.ravel()

    def needs_own_solve(self, step: Step) -> bool:
        return True

    def from_foreign(self, step: Step, x: Array, ours: Callable[[], Estimate], tolerance: float) -> Candidate:
        """x holds probabilities. A cell without observations, which both x and our estimate leave all but empty,
        needs a logarithm as a witness, and borrows ours. What that moves is added to the gap.
        """
        space, own = tabular(step.space), ours()
        energy, p = to_cells(own.candidate.x, space.shape) - own.found.log_partition, own.found.dual
        borrowed = (p == 0) | ((step.sample.table == 0) & (np.maximum(x, p) <= _NOTHING * tolerance))
        energy[~borrowed] = np.log(np.maximum(x[~borrowed], 1e-300))
        theta = to_moments(energy, space.shape) / space.cells
        theta[0] = 0.0
        reference = Reference(own, 2 * float(np.abs(x - p)[borrowed].sum())) if own.passed else None
        return replace(own.candidate, x=theta, iterations=0, state=reference)

    def judge(self, step: Step, claim: Claim, check: Check) -> Findings:
        space, p = tabular(step.space), claim.arrays[0]
        if abs(p.sum() / step.sample.n - 1) < 0.1 < abs(p.sum() - 1):  # fitted counts
            p = p / step.sample.n
        found = check(p)
        found.record(DOMAIN, abs(p.sum() - 1), f"the probabilities add up to {p.sum():.8g}")
        found.record(DOMAIN, -p.min(), f"a negative probability for {space.cell(int(p.argmin()))}")
        if step.support is not None:
            outside = np.where(step.support, 0.0, p)
            found.record(STATIONARITY, outside.max(), f"{space.cell(int(outside.argmax()))}, where the optimum is zero")
        return found

    def other_claims(self, space: Space, claim: Claim) -> Iterator[tuple[str, Claim]]:
        p = claim.arrays[0].reshape(tabular(space).shape[::-1]).T.ravel()
        yield "the first variable changing fastest", replace(claim, arrays=(p,))


class BinaryTable(_Table):
    name = "binary"
    title = "Binary table"
    most_levels = 2
    pairwise = "For pairwise interactions only, use family ising, which takes any graph with `pseudolikelihood`."


class OrdinalTable(_Table):
    name = "ordinal"
    title = "Ordinal table"
    most_levels = math.inf
    pairwise = "For pairwise interactions only, use family ordinal_field, which is fitted by `pseudolikelihood`."
