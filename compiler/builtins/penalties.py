"""The named penalties, each written out in the convex vocabulary."""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler.atoms import Abs, Atom, Pos
from posdsl.compiler.families.base import PAIRWISE
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import EntrySet, Weight
from posdsl.grammar.diagnostics import SpecError


def weights_on(context: Context, weight: Any, entries: EntrySet) -> Any:
    """The weight of each entry, with a pair counted as often as the family counts it."""
    if np.ndim(weight) == 2 and weight.shape == (context.d, context.d):
        if not context.space.family.directed and not context.may_be_directed and (weight != weight.T).any():
            raise SpecError("a matrix of weights must be symmetric", advice="A pair has one weight.")
        weight = weight[context.space.ends(entries.positions)]
    elif np.ndim(weight) and weight.shape != entries.positions.shape:
        advice = "A weight is a number, a matrix over the variables, or a list with a number for each entry."
        raise SpecError(f"there are {weight.size:,} weights for {len(entries.positions):,} entries", advice=advice)
    if (twice := context.space.family.pair_weight) == 1:
        return weight
    if entries is context.pairs:
        return twice * weight
    return weight * np.where(np.isin(entries.positions, packing.diagonal_positions(context.d)), 1.0, twice)


def weighted(atom: Atom, x: Expr, weights: Any) -> Expr:
    if np.any(weights < 0):
        raise SpecError("this penalty is not convex: a weight is negative", advice="Weights must be at least 0.")
    return ex.total(ex.scale(ex.apply(atom, x, x.shape), weights))


@builtin()
def lasso(context: Context, rho: Weight, on: EntrySet | None = None) -> Expr:
    """rho |x| for each entry x of `on`, by default `pairs`."""
    entries = context.pairs if on is None else on
    if not context.has(PAIRWISE):
        if np.ndim(rho):
            raise SpecError("the lasso on a table takes one number as its weight", advice="Write a lasso for each set.")
        terms = context.space.interactions(entries.positions)
        return weighted(Abs(), ex.coordinates(terms, CANONICAL), rho)
    return weighted(Abs(), context.on_side(CANONICAL, entries), weights_on(context, rho, entries))


@builtin(families=(PAIRWISE,))
def positive(context: Context, rho: Weight, on: EntrySet | None = None) -> Expr:
    """Only negative dependence pays: rho max(x, 0) on K, and rho max(-x, 0) on J and Lambda. `on` is `pairs` by
    default.
    """
    entries = context.pairs if on is None else on
    x = context.on_side(CANONICAL, entries)
    return weighted(
        Pos(), ex.negate(x) if context.space.family.dependence > 0 else x, weights_on(context, rho, entries)
    )


@builtin(families=(PAIRWISE,))
def golazo(context: Context, lower: Weight, upper: Weight, on: EntrySet | None = None) -> Expr:
    """max(lower x, upper x) for each entry x of `on`, by default `pairs`, where lower <= 0 <= upper."""
    entries = context.pairs if on is None else on
    below, above = weights_on(context, lower, entries), weights_on(context, upper, entries)
    if np.any(below > 0) or np.any(above < 0):
        raise SpecError("golazo needs lower <= 0 <= upper", advice="For example, golazo(-0.02, 0.2).")
    x = context.on_side(CANONICAL, entries)
    return ex.add(weighted(Pos(), x, above), weighted(Pos(), ex.negate(x), -below))
