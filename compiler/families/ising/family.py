"""Ising models, with states -1 and +1."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from posdsl.compiler import graphs, limits
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import (
    Findings,
)
from posdsl.compiler.families.base import DISCRETE, GROUPED, PAIRWISE, PSEUDO, Arrays, Family
from posdsl.compiler.families.discrete.certificate import Reference
from posdsl.compiler.families.discrete.family import Discrete
from posdsl.compiler.families.foreign import Check, Claim
from posdsl.compiler.families.ising import existence
from posdsl.compiler.families.ising.certificate import FittedChain, check_ising
from posdsl.compiler.families.ising.chain import Chain, chain_of, highest
from posdsl.compiler.families.ising.elimination import eliminate, step_graph
from posdsl.compiler.families.ising.faces import CLOSURE
from posdsl.compiler.families.ising.information import IsingInformation
from posdsl.compiler.families.ising.pushing import pushed
from posdsl.compiler.families.ising.space import IsingSpace
from posdsl.compiler.families.pseudo.family import PSEUDOLIKELIHOOD, PseudoIsing
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Level, Space
from posdsl.grammar.diagnostics import CertificateError

_BY_PSEUDOLIKELIHOOD = PseudoIsing()
_AT_A_TIME = 2_000_000  # spins that are held as numbers


@cache
def _closed() -> Family:
    from posdsl.compiler.families.ising.closure import ClosedIsing

    return ClosedIsing()


def _outside(step: Step) -> Array:
    return np.setdiff1d(np.arange(step.space.size), step_graph(step), assume_unique=True)


class Ising(Discrete):
    name = kind = "ising"
    traits = frozenset({DISCRETE, PAIRWISE})
    builtins = (*Discrete.builtins, "posdsl.compiler.families.ising.builtins")
    most_levels = 2
    objectives: Mapping[str, str] = {
        CANONICAL: "log Z(h, J) - h'mean(x) - sum_{i<j} J_ij mean(x_i x_j)",
        MEAN: "KL(mu, Xi || the estimate of step 1)",
    }
    most_exhaustive = 8
    title = "Ising model"
    measure = "coupling J"
    information = IsingInformation
    array_ranks: Mapping[str, int] = {"h": 1, "J": 2, "mu": 1, "Xi": 2}
    claim_kinds = ("J",)
    claim_layout = "couplings"
    remedies: Mapping[str, str] = {GROUPED: "An Ising model takes groups if the spec has the line `pseudolikelihood`."}

    def variants(self) -> Sequence[Family]:
        return _BY_PSEUDOLIKELIHOOD, _closed()

    def stated(self, states: Callable[[str], bool]) -> Family:
        return _BY_PSEUDOLIKELIHOOD if states(PSEUDOLIKELIHOOD) else _closed() if states(CLOSURE) else self

    def stored(self, content: Mapping[str, Any]) -> Family:
        if content.get("likelihood") == PSEUDO:
            return _BY_PSEUDOLIKELIHOOD
        return _closed() if "ray" in content["estimate"] else self

    def check_size(self, d: int, groups: int, levels: Sequence[Sequence[Level]]) -> None:
        limits.check_variables(d, limits.MOST_SPINS)

    def tabulate(self, sample: Sample, ranks: Array, counts: Array | None, groups: Array | None) -> Sample:
        """The second moments, with the means on the diagonal."""
        n, d = len(ranks) if counts is None else float(counts.sum()), ranks.shape[1]
        second, first = np.zeros((d, d)), np.zeros(d)
        for start in range(0, len(ranks), size := 1 + _AT_A_TIME // d):
            spins = 2.0 * ranks[start : start + size] - 1
            weighted = spins if counts is None else spins * counts[start : start + size, None]
            second += weighted.T @ spins
            first += weighted.sum(axis=0)
        np.fill_diagonal(second, first)
        return replace(sample, n=n, matrices=(second / n,))

    def stand_in(self, sample: Sample) -> Sample:
        return replace(sample, matrices=(np.zeros((len(sample.variables),) * 2),))

    def correlation(self, sample: Sample) -> Array:
        second = sample.matrices[0].copy()
        mean = second.diagonal().copy()
        np.fill_diagonal(second, 1.0)
        return graphs.to_correlation(second - np.outer(mean, mean))

    def space(self, sample: Sample) -> Space:
        return IsingSpace(sample.variables, sample.levels, family=self)

    def prepare(self, step: Step) -> Step:
        (existence.check_first if step.side == CANONICAL else existence.check_second)(step)
        return step

    def check(self, step: Step, candidate: Candidate, tolerance: float) -> Findings:
        return check_ising(step, candidate, tolerance)

    def highest_energy(self, step: Step, direction: Array) -> float:
        elimination = eliminate(step.space.d, step_graph(step))
        return highest(direction, elimination)[0] if elimination and not direction[_outside(step)].any() else np.inf

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        super().diagnose(step, attempt)
        if step.side == CANONICAL:
            existence.check_faces(step)

    def tidy(self, step: Step, x: Array, within: float) -> Array:
        x = super().tidy(step, x, within)
        return super().tidy(step, pushed(step, x), within) if step.side == CANONICAL else x

    def adopt(
        self, space: Space, other: Estimate, member: Callable[[float], Array], order: list[int]
    ) -> tuple[Array, float]:
        if not other.step.family.has(PAIRWISE):
            return super().adopt(space, other, member, order)
        return packing.pack(packing.unpack(member(1.0), space.d)[np.ix_(order, order)]), 0.0

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        d = estimate.step.space.d
        J, Xi = packing.unpack(estimate.theta, d), chain_of(estimate.theta, d, estimate.step.escape).all_moments()
        h, mu = J.diagonal().copy(), Xi.diagonal().copy()
        np.fill_diagonal(J, 0.0)
        np.fill_diagonal(Xi, 1.0)
        return {"h": h, "J": J, "mu": mu, "Xi": Xi}

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        step, moments = estimate.step, packing.pack(sample.matrices[0])
        if step.escape is not None and step.escape @ (step.statistic - moments) * sample.n > 1e-4:
            return -np.inf  # another sample, with a pattern that has no probability
        return float(sample.n * (estimate.theta @ moments - estimate.found.log_partition))

    def counted(self, estimate: Estimate) -> Array:
        """A field counts even where it happens to be zero, unless a constraint or a penalty holds it there."""
        counted, at = estimate.theta != 0, packing.diagonal_positions(estimate.step.space.d)
        below, above = estimate.terms.slopes()
        counted[at] |= below[at] == above[at]
        return counted

    def null_gradient(self, step: Step) -> Array:
        means = step.sample.matrices[0].diagonal()
        gradient = packing.pack_outer(means) - step.statistic
        gradient[packing.diagonal_positions(len(means))] = -means
        return gradient

    def chain(self, arrays: Arrays) -> Chain:
        return chain_of(packing.pack(arrays["J"] + np.diag(arrays["h"])), len(arrays["h"]))

    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        return self.chain(arrays).draw(n, generator)

    def coding(self, levels: Sequence[Level]) -> str:
        return f"{levels[0]} is -1, {levels[1]} is +1"

    def strengths(self, arrays: Arrays, ends: Callable[[], Array]) -> Array:
        return arrays["J"]

    def from_foreign(self, step: Step, x: Array, ours: Callable[[], Estimate], tolerance: float) -> Candidate:
        """On the boundary, finite parameters lose what they give to the cells outside the support."""
        with suppress(CertificateError):
            if (own := ours()).passed:
                lost = 0.0
                if step.escape is not None:
                    lost = FittedChain(replace(step, escape=None), x).log_partition - FittedChain(step, x).log_partition
                return replace(own.candidate, x=x, iterations=0, state=Reference(own, max(lost, 0.0)))
        return Candidate(x)

    def judge(self, step: Step, claim: Claim, check: Check) -> Findings:
        return check(packing.pack(claim.arrays[0]))

    def other_claims(self, space: Space, claim: Claim) -> Iterator[tuple[str, Claim]]:
        h = claim.arrays[0].diagonal()
        J = claim.arrays[0] - np.diag(h)
        yield "states coded 0 and 1", replace(claim, arrays=(J / 4 + np.diag(h / 2 + J.sum(axis=1) / 4),))
        yield "each coupling counted twice in the energy", replace(claim, arrays=(2 * J + np.diag(h),))
