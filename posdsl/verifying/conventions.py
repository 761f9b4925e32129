"""Other ways in which solvers state the same problem, under which a rejected estimate may be right."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from posdsl.compiler.families.foreign import Claim
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import PENALTY, Step, Term
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.graphs import to_correlation
from posdsl.compiler.passes.patterns import with_sources


class Reading(NamedTuple):
    """Step 1 and the claim, with the conventions that they have been changed for."""

    step: Step
    claim: Claim
    names: tuple[str, ...] = ()


Change = tuple[str, Callable[[Step, Claim], tuple[Step, Claim]]]


def other_readings(step: Step, claim: Claim, most: int) -> Iterator[Reading]:
    """Each mix of up to `most` conventions, the fewest first."""
    kinds = [list(kind(step, claim)) for kind in (_estimates, _diagonals, _weights, _statistics)]
    for count in range(1, most + 1):
        for changes in (mix for chosen in combinations(kinds, count) for mix in product(*chosen)):
            changed = step, claim
            for _, change in changes:
                changed = change(*changed)
            yield Reading(*changed, tuple(name for name, _ in changes))


def _with_terms(step: Step, sources: list[Term]) -> Step:
    return replace(step, terms=with_sources(step.space, step.terms, sources))


def _estimates(step: Step, claim: Claim) -> Iterator[Change]:
    def read_as(other: Claim) -> Callable[[Step, Claim], tuple[Step, Claim]]:
        return lambda step, _: (step, other)

    return ((name, read_as(other)) for name, other in step.family.other_claims(step.space, claim))


def _diagonals(step: Step, claim: Claim) -> Iterator[Change]:
    space, terms = step.space, step.terms
    if "diagonal" not in step.family.conventions or not terms.upper.any():
        return
    at = space.blocks(np.arange(space.size))[:, packing.diagonal_positions(space.d)].ravel()
    if terms.upper[at].any():
        name, slopes = "no penalty on the diagonal", -terms.upper[at]
    else:
        name, slopes = "the diagonal penalised too", (terms.upper / space.weights).max() * space.weights[at]
    term = Term(ex.total(ex.scale(ex.coordinates(at, CANONICAL), slopes)), PENALTY, terms.sources[0].span)
    yield name, lambda step, claim: (_with_terms(step, [*step.terms.sources, term]), claim)


def _weights(step: Step, claim: Claim) -> Iterator[Change]:
    def times(name: str, factor: float) -> Change:
        def scaled(term: Term) -> Term:
            return replace(term, expr=ex.scale(term.expr, factor)) if term.relation == PENALTY else term

        return name, lambda step, claim: (_with_terms(step, [scaled(term) for term in step.terms.sources]), claim)

    if step.terms.penalised:
        yield times("half the weight on the penalty", 0.5)
        yield times("twice the weight on the penalty", 2.0)


def _statistics(step: Step, claim: Claim) -> Iterator[Change]:
    sample = step.sample

    def using(name: str, statistic: Callable[[Array, float], Array]) -> Change:
        matrices = tuple(
            statistic(S, sample.n * share) for S, share in zip(sample.matrices, sample.shares, strict=True)
        )
        return name, lambda step, claim: (replace(step, sample=replace(sample, matrices=matrices)), claim)

    if "statistic" in step.family.conventions and sample.n * min(sample.shares) > 1.5:
        yield using("sums of squares divided by n - 1, not n", lambda S, n: S * n / (n - 1))
        yield using("sums of squares divided by n, not n - 1", lambda S, n: S * (n - 1) / n)
        if not np.allclose(sample.matrices[0].diagonal(), 1.0):
            yield using("the correlation matrix as the statistic", lambda S, n: to_correlation(S))
