"""The named penalties, each written out in the convex vocabulary."""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler.families.discrete.contrasts import holding
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.spaces import CANONICAL, DirectedSpace, TableSpace
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import matrix_ends
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import EntrySet, Weight
from posdsl.grammar.diagnostics import SpecError

PAIRWISE = ("gaussian", "ising")


def weights_on(context: Context, weight: Any, entries: EntrySet) -> Any:
    """The weight of each entry, with a Gaussian pair counted twice."""
    if np.ndim(weight) == 2 and weight.shape == (context.d, context.d):
        if not isinstance(context.space, DirectedSpace) and not context.may_be_directed and (weight != weight.T).any():
            raise SpecError("a matrix of weights must be symmetric", advice="A pair has one weight.")
        weight = weight[matrix_ends(context, entries)]
    elif np.ndim(weight) and weight.shape != entries.positions.shape:
        advice = "A weight is a number, a matrix over the variables, or a list with a number for each entry."
        raise SpecError(f"there are {weight.size:,} weights for {len(entries.positions):,} entries", advice=advice)
    if context.family != "gaussian":
        return weight
    if entries is context.pairs:
        return 2 * weight
    return weight * np.where(np.isin(entries.positions, packing.diagonal_positions(context.d)), 1.0, 2.0)


def weighted(kind: str, x: Expr, weights: Any) -> Expr:
    if np.any(weights < 0):
        raise SpecError("this penalty is not convex: a weight is negative", advice="Weights must be at least 0.")
    return ex.total(ex.scale(ex.apply(kind, x, x.shape), weights))


@builtin()
def lasso(context: Context, rho: Weight, on: EntrySet | None = None) -> Expr:
    entries = context.pairs if on is None else on
    if isinstance(context.space, TableSpace):
        if np.ndim(rho):
            raise SpecError("the lasso on a table takes one number as its weight", advice="Write a lasso for each set.")
        terms = np.flatnonzero(holding(context.space.shape, entries.positions))
        return weighted("abs", ex.coordinates(terms, CANONICAL), rho)
    return weighted("abs", context.on_side(CANONICAL, entries), weights_on(context, rho, entries))


@builtin(families=PAIRWISE)
def positive(context: Context, rho: Weight, on: EntrySet | None = None) -> Expr:
    entries = context.pairs if on is None else on
    x = context.on_side(CANONICAL, entries)
    return weighted("pos", x if context.space.kind == "gaussian" else ex.negate(x), weights_on(context, rho, entries))


@builtin(families=PAIRWISE)
def golazo(context: Context, lower: Weight, upper: Weight, on: EntrySet | None = None) -> Expr:
    entries = context.pairs if on is None else on
    below, above = weights_on(context, lower, entries), weights_on(context, upper, entries)
    if np.any(below > 0) or np.any(above < 0):
        raise SpecError("golazo needs lower <= 0 <= upper", advice="For example, golazo(-0.02, 0.2).")
    x = context.on_side(CANONICAL, entries)
    return ex.add(weighted("pos", x, above), weighted("pos", ex.negate(x), -below))
