"""Ising models under `pseudolikelihood`, and `family ordinal_field`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import EXISTENCE, Findings
from posdsl.compiler.families.base import DISCRETE, GROUPED, PAIRWISE, PSEUDO, Arrays, Family
from posdsl.compiler.families.foreign import Check, Claim
from posdsl.compiler.families.pseudo import certificate, existence, gibbs
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.pseudo.sample import RowSample, parts_of, tabulate
from posdsl.compiler.families.pseudo.space import OrdinalSpace, SpinSpace, field_space, no_mean_side
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, Level, Space
from posdsl.grammar.diagnostics import CertificateError, DataError, listing, spell

PSEUDOLIKELIHOOD = "pseudolikelihood"
MOST_ITEMS = 2_000  # counted once for each group's share of memory
MOST_LEVELS = 30
_LARGE = 20_000_000  # multiplications in a gradient, above which BLAS gains from several threads
_UNSEEN = 1e-3  # the share of its rarest level's weight with which an item starts on a level that no row has


def too_dense(widest: int) -> CertificateError:
    """One fit is out of reach. A selection skips it, and keeps the sparser ones."""
    cause = f"no certified estimate: under general terms an item of this model may have {widest:,} neighbours"
    advice = "Some seem to have more. Use a larger lasso or fewer variables, or sum_squares, which has no such limit."
    return CertificateError(cause, advice=advice)


class Pseudo(Family):
    kind = "pseudo"
    traits = frozenset({DISCRETE, PAIRWISE, GROUPED})
    builtins = (
        "posdsl.compiler.families.discrete.builtins",
        "posdsl.compiler.families.ising.builtins",
        "posdsl.compiler.families.pseudo.builtins",
    )
    likelihood = PSEUDO
    likelihood_of = "a discrete model"
    pair_weight = dependence = loss_scale = 1.0
    objectives: Mapping[str, str] = {CANONICAL: "-1/n sum over rows and variables of log p(x_v given the rest)"}
    error_of = "the log pseudo-likelihood"
    most_exhaustive = 8
    measure = "coupling J"
    drawing = gibbs.METHOD
    claim_kinds = ("J",)

    @abstractmethod
    def scale(self, sample: Sample) -> Array:
        """The score of each rank."""

    @abstractmethod
    def thresholds_for(self, logs: Array) -> Array:
        """Those under which independent items have these logarithms of their margins."""

    @abstractmethod
    def shown(self, space: Space, thresholds: Array) -> Array:
        """The h of a result."""

    def check_size(self, d: int, groups: int, levels: Sequence[Sequence[Level]]) -> None:
        limits.check_variables(d, int(MOST_ITEMS / np.sqrt(groups)), groups)

    def tabulate(self, sample: Sample, ranks: Array, counts: Array | None, groups: Array | None) -> Sample:
        for name, levels in zip(sample.variables, sample.levels, strict=True):
            if len(levels) > MOST_LEVELS:
                advice = f"Merge some of them, or leave it out: variables all - [{spell(name)}]"
                raise DataError(
                    f"{spell(name)} has {len(levels):,} levels, and the limit is {MOST_LEVELS}", advice=advice
                )
        return tabulate(sample, self.scale(sample), ranks, counts, groups)

    def stand_in(self, sample: Sample) -> Sample:
        return sample

    def correlation(self, sample: Sample) -> Array:
        return sample.correlation if isinstance(sample, RowSample) else np.eye(len(sample.variables))

    def restrictions(self, space: Space, canonical: Terms, mean: Sequence[Term]) -> list[Term]:
        raise no_mean_side(mean[0].span)

    def member(self, step: Step) -> str:
        return "distribution"

    def is_large(self, step: Step) -> bool:
        return step.space.d * sum(part.ranks.size for part in parts_of(step.sample)) > _LARGE

    def independence(self, step: Step) -> Array:
        """The estimate without couplings."""
        space, margins = field_space(step.space), np.vstack([part.margins for part in parts_of(step.sample)])
        rarest = np.where(margins > 0, margins, np.inf).min(axis=1, keepdims=True)
        by_slot = np.zeros(space.slots.shape)
        by_slot[:, : space.depth] = self.thresholds_for(np.log(np.maximum(margins, _UNSEEN * rarest)))
        return space.collect(by_slot)

    def prepare(self, step: Step) -> Step:
        existence.check_patterns(step)
        return step

    def check(self, step: Step, candidate: Candidate, tolerance: float) -> Findings:
        return certificate.check(step, candidate)

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        existence.refute_constraints(step, attempt)
        if attempt.drift is not None:
            existence.refute_existence(step, attempt.drift, np.zeros(len(attempt.unknowns)))
        existence.refute_existence(step, attempt.x, attempt.unknowns)

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        if sample is estimate.step.sample and EXISTENCE in estimate.found.conditions:
            return -sample.n * estimate.found.log_partition  # where the certificate left the loss
        return -sample.n * Loss(field_space(estimate.step.space), parts_of(sample), estimate.theta).value

    def edges(self, estimate: Estimate) -> Array:
        space = field_space(estimate.step.space)
        couplings = space.by_group(space.spread(estimate.theta))[:, :, space.depth :]
        return np.array(np.nonzero(np.triu(couplings.any(axis=0))))

    def counted(self, estimate: Estimate) -> Array:
        """A threshold counts even where it happens to be zero, unless a constraint or a penalty holds it there."""
        space, counted, (below, above) = field_space(estimate.step.space), estimate.theta != 0, estimate.terms.slopes()
        at = space.slots[:, : space.depth][space.slots[:, : space.depth] >= 0]
        counted[at] |= below[at] == above[at]
        return counted

    def null_gradient(self, step: Step) -> Array:
        """For a threshold, it is the gradient where that is zero."""
        space, parts = field_space(step.space), parts_of(step.sample)
        slopes = Loss(space, parts, self.independence(step)).slopes
        slopes[:, : space.depth] = Loss(space, parts, np.zeros(space.size)).slopes[:, : space.depth]
        return space.collect(slopes)

    def adopt(
        self, space: Space, other: Estimate, member: Callable[[float], Array], order: list[int]
    ) -> tuple[Array, float]:
        ours, theirs = field_space(space), field_space(other.step.space)
        if type(ours) is not type(theirs):
            return np.zeros(ours.size), np.inf
        slots = np.append(np.arange(ours.depth), ours.depth + np.array(order))
        by_slot = theirs.by_group(theirs.spread(member(1.0)))[:, order][:, :, slots]
        return self._joined(ours, by_slot), 0.0

    def _joined(self, space: Space, by_slot: Array) -> Array:
        x = np.zeros(space.size + 1)
        x[field_space(space).slots.ravel()] = by_slot.ravel()
        return x[:-1]

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        space = field_space(estimate.step.space)
        groups = space.by_group(space.spread(estimate.theta))
        both = {
            "h": [self.shown(space, own[:, : space.depth]) for own in groups],
            "J": [own[:, space.depth :].copy() for own in groups],
        }
        return {
            name: dict(zip(space.groups, each, strict=True)) if space.groups else each[0] for name, each in both.items()
        }

    def strengths(self, arrays: Arrays, ends: Callable[[], Array]) -> Array:
        return arrays["J"]

    def takes_plugin(self, step: Step) -> bool:
        return False


class PseudoIsing(Pseudo):
    name = "ising"
    most_levels = 2
    title = "Ising model by pseudo-likelihood"
    array_ranks: Mapping[str, int] = {"h": 1, "J": 2}
    claim_layout = "couplings"

    def space(self, sample: Sample) -> Space:
        return SpinSpace(sample.variables, sample.levels, family=self, groups=sample.groups, shares=sample.shares)

    def scale(self, sample: Sample) -> Array:
        return np.array(SpinSpace.states)

    def thresholds_for(self, logs: Array) -> Array:
        return np.diff(logs) / 2

    def shown(self, space: Space, thresholds: Array) -> Array:
        return thresholds[:, 0].copy()

    def coding(self, levels: Sequence[Level]) -> str:
        return f"{levels[0]} is -1, {levels[1]} is +1"

    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        h, J = arrays["h"], arrays["J"]
        return gibbs.draw(gibbs.Field(np.outer(2 * (h - J.sum(axis=1)), [0, 1]), 4 * J), n, generator)

    def judge(self, step: Step, claim: Claim, check: Check) -> Findings:
        return check(self._joined(step.space, np.array([np.column_stack([J.diagonal(), J]) for J in claim.arrays])))

    def other_claims(self, space: Space, claim: Claim) -> Iterator[tuple[str, Claim]]:
        parts = [(J.diagonal(), J - np.diag(J.diagonal())) for J in claim.arrays]
        recoded = tuple(J / 4 + np.diag(h / 2 + J.sum(axis=1) / 4) for h, J in parts)
        yield "states coded 0 and 1", replace(claim, arrays=recoded)
        doubled = tuple(2 * J + np.diag(h) for h, J in parts)
        yield "each coupling counted twice in the energy", replace(claim, arrays=doubled)


class OrdinalField(Pseudo):
    name = "ordinal_field"
    most_levels = MOST_LEVELS
    title = "Ordinal field by pseudo-likelihood"
    array_ranks: Mapping[str, int] = {"h": 2, "J": 2}
    claim_layout = "thresholds"

    def space(self, sample: Sample) -> Space:
        return OrdinalSpace(sample.variables, sample.levels, family=self, groups=sample.groups, shares=sample.shares)

    def scale(self, sample: Sample) -> Array:
        return np.arange(max(2, *map(len, sample.levels)), dtype=float)

    def thresholds_for(self, logs: Array) -> Array:
        return logs[:, 1:] - logs[:, :1]

    def shown(self, space: Space, thresholds: Array) -> Array:
        """With the 0 of the lowest level, and NaN beyond an item's highest."""
        return np.pad(np.where(field_space(space).thresholds < 0, np.nan, thresholds), ((0, 0), (1, 0)))

    def array_shape(self, name: str, content: Mapping[str, Any]) -> tuple[int, ...]:
        levels = content["estimate"]["levels"]
        return len(levels), max(2, *map(len, levels)) if name == "h" else len(levels)

    def array_fault(self, name: str, array: Array) -> str:
        if name == "h":  # only the end of a row may be empty
            array = array[:, ::-1][np.logical_or.accumulate(~np.isnan(array[:, ::-1]), axis=1)]
        return super().array_fault(name, array)

    def notes(self, estimates: Sequence[Estimate]) -> Iterator[str]:
        space = field_space(estimates[0].step.space)
        uneven = [
            spell(name)
            for name, levels in zip(space.variables, space.levels, strict=True)
            if not any(isinstance(level, str) for level in levels) and len(set(np.diff(np.array(levels)).round(9))) > 1
        ]
        if uneven:
            yield f"The levels of {listing(uneven)} are not evenly spaced, but are scored 0, 1, 2, ... like any others."

    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        return gibbs.draw(gibbs.Field(np.where(np.isnan(arrays["h"]), -np.inf, arrays["h"]), arrays["J"]), n, generator)

    def judge(self, step: Step, claim: Claim, check: Check) -> Findings:
        return check(self._joined(step.space, np.array(claim.arrays)))

    def other_claims(self, space: Space, claim: Claim) -> Iterator[tuple[str, Claim]]:
        factors = np.repeat([1.0, 2.0], [field_space(space).depth, space.d])
        doubled = tuple(own * factors for own in claim.arrays)
        yield "each coupling counted twice in the energy", replace(claim, arrays=doubled)
