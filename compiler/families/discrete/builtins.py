"""Interactions and probabilities of discrete variables, in log-linear coordinates."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from posdsl.compiler.families.base import DISCRETE
from posdsl.compiler.families.discrete.contrasts import to_moments
from posdsl.compiler.families.discrete.family import discrete
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.events import combine, levels_of, same_levels
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Comparison, Constraints, Event, Member, OneOrMore
from posdsl.grammar.diagnostics import SpecError, spell


@builtin(families=(DISCRETE,))
def interaction(context: Context, variable: OneOrMore, *more: OneOrMore) -> Expr:
    """The coefficient of the product of these variables in log p, with the states coded -1 and +1."""
    members = np.concatenate([variable, *more]).tolist()
    if not members or len(set(members)) < len(members):
        raise SpecError("interaction takes one or more variables, each once", advice="Write interaction(a, b).")
    for v in members:
        if len(levels_of(context, v)) != 2:
            cause = f"interaction takes binary variables, but {spell(context.variables[v])} is not one"
            raise SpecError(cause, advice="For ordinal variables, use markov(G) or mtp2(on = G).")
    return ex.coordinates(np.array(discrete(context.space).terms_within(tuple(sorted(members)))[-1]), CANONICAL)


@builtin(families=(DISCRETE,))
def prob(context: Context, event: Event, *more: Event) -> Expr:
    """The probability that all the events hold, as in `prob(a <= 2, b == yes)`. It is on the mean side."""
    members, cells = combine(context, [event, *more], np.logical_and)
    terms = discrete(context.space).terms_within(members)
    context.spend(10 * cells.size)
    coefficients = to_moments(cells.ravel().astype(float), cells.shape) / cells.size
    used = np.flatnonzero(np.abs(coefficients[1:]) > 1e-13 / cells.size) + 1
    return Expr((), np.zeros(len(used), np.int64), terms[used], coefficients[used], coefficients[:1], MEAN)


def _excess_below(context: Context, a: int, b: int) -> Expr:
    """P(a <= k) - P(b <= k), for each level but the last."""
    same_levels(context, a, b)
    ranks = np.arange(len(levels_of(context, a)))
    rows = [ex.subtract(*(prob(context, ((v,), ranks <= k)) for v in (a, b))) for k in ranks[:-1]]
    return ex.stack(rows or [ex.constant(0.0)])


@builtin(families=(DISCRETE,))
def homogeneous(context: Context, a: OneOrMore, *others: OneOrMore) -> Constraints:
    """The variables have the same marginal distribution."""
    members = np.concatenate([a, *others]).tolist()
    if len(members) < 2:
        raise SpecError("homogeneous takes at least two variables", advice="Write homogeneous(a, b).")
    return [Comparison(_excess_below(context, first, second), "==") for first, second in pairwise(members)]


@builtin(families=(DISCRETE,))
def dominates(context: Context, a: Member, b: Member) -> Constraints:
    """P(a <= k) <= P(b <= k) at every level k."""
    return [Comparison(_excess_below(context, a, b), "<=")]


@builtin(families=(DISCRETE,))
def palindromic(context: Context) -> Constraints:
    """Reversing every variable leaves the distribution unchanged."""
    return [Comparison(ex.coordinates(discrete(context.space).odd_coordinates(), CANONICAL), "==")]
