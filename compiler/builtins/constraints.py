"""The named constraints that several families share."""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.builtins.directed import declare_dag
from posdsl.compiler.families.discrete.contrasts import holding, odd_terms
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing, plan
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, TableSpace
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_entries
from posdsl.compiler.language.registry import DISCRETE, builtin
from posdsl.compiler.language.values import (
    Choice,
    Comparison,
    Constraints,
    Dag,
    EntrySet,
    Forest,
    Numeric,
    SearchKeyword,
    Value,
    mismatch,
)
from posdsl.grammar.diagnostics import SpecError


@builtin()
def markov(context: Context, G: Value) -> Constraints:
    if isinstance(G, Dag):
        declare_dag(context, G)
        return []
    missing = context.pairs - as_entries(context, G)
    if isinstance(context.space, TableSpace):
        terms = holding(context.space.shape, missing.positions)
        return [Comparison(ex.coordinates(np.flatnonzero(terms), CANONICAL), "==")]
    return [Comparison(context.undirected(missing), "==")]


@builtin("mtp2", "supermodular")
def mtp2(context: Context, on: EntrySet | None = None, flip: Choice = None) -> Constraints:
    entries = context.pairs if on is None else EntrySet(on.positions[np.less(*packing.ends(on.positions, context.d))])
    signs: Any = 1.0
    if flip is not None:
        flips = _flips(context, flip)
        i, j = packing.ends(entries.positions, context.d)
        signs = np.where(flips[i] == flips[j], 1.0, -1.0)
    if isinstance(context.space, TableSpace):
        return [plan.Supermodular(entries.positions, np.broadcast_to(signs, len(entries.positions)), context.span)]
    expr = context.undirected(entries)
    if flip is not None or context.family == "ising":
        expr = ex.scale(expr, -signs if context.family == "ising" else signs)
    return [Comparison(expr, "<=")]


def _flips(context: Context, flip: Any) -> Array:
    if isinstance(flip, SearchKeyword):
        context.search = plan.SearchRequest("signs", context.span)
    if isinstance(flip, SearchKeyword) and context.choices.flips is not None:
        flips = context.choices.flips
    elif isinstance(flip, SearchKeyword | Forest):
        flips = graphs.forest_flips(graphs.sample_correlation(context.sample))
    elif isinstance(flip, str | tuple):
        flips = np.isin(np.arange(context.d), context.indices([flip] if isinstance(flip, str) else flip))
    else:
        raise mismatch("a list of variables, forest or search", flip)
    context.flips = flips
    return flips


@builtin(families=("gaussian",))
def associated(context: Context, G: EntrySet | None = None) -> Constraints:
    return [Comparison(ex.negate(context.on_side(MEAN, context.pairs if G is None else G)), "<=")]


@builtin()
def equal(context: Context, entries: Numeric, *more: Numeric) -> Constraints:
    whole = ex.stack([entries, *more])
    if not whole.side:
        raise SpecError("equal takes entries of a parameter", advice="Write equal(K[SET]).")
    each = np.arange(whole.size)
    return [Comparison(ex.subtract(ex.take(whole, each[1:]), ex.take(whole, each[:-1])), "==")]


@builtin(families=DISCRETE)
def palindromic(context: Context) -> Constraints:
    space = context.space
    odd = (
        np.flatnonzero(odd_terms(space.shape)) if isinstance(space, TableSpace) else packing.diagonal_positions(space.d)
    )
    return [Comparison(ex.coordinates(odd, CANONICAL), "==")]
