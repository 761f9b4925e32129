"""The named constraints that several families share."""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.families.directed.builtins import declare_dag
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing, plan
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_entries
from posdsl.compiler.language.registry import builtin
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
    """Two variables that G does not join are independent given the rest. For a DAG, its Gaussian model."""
    if isinstance(G, Dag):
        declare_dag(context, G)
        return []
    missing = context.pairs - as_entries(context, G)
    return [Comparison(context.undirected(EntrySet(context.space.interactions(missing.positions))), "==")]


@builtin("mtp2", "supermodular")
def mtp2(context: Context, on: EntrySet | None = None, flip: Choice = None) -> Constraints:
    """Total positivity: `K[pairs] <= 0`, `J[pairs] >= 0`, or no negative conditional log odds ratio. `on` leaves the
    other pairs free. `flip` first reverses some variables: a list, `forest` or `search`.
    """
    entries = context.pairs if on is None else on - EntrySet(packing.diagonal_positions(context.d))
    signs: Any = 1.0
    if flip is not None:
        flips = _flips(context, flip)
        i, j = packing.ends(entries.positions, context.d)
        signs = np.where(flips[i] == flips[j], 1.0, -1.0)
    return context.space.family.totally_positive(context, entries, signs)


def _flips(context: Context, flip: Any) -> Array:
    if isinstance(flip, SearchKeyword):
        context.search = plan.SearchRequest("signs", context.span)
    if isinstance(flip, SearchKeyword) and context.choices.flips is not None:
        flips = context.choices.flips
    elif isinstance(flip, SearchKeyword | Forest):
        flips = graphs.forest_flips(context.space.family.correlation(context.sample))
    elif isinstance(flip, str | tuple):
        flips = np.isin(np.arange(context.d), context.indices([flip] if isinstance(flip, str) else flip))
    else:
        raise mismatch("a list of variables, forest or search", flip)
    context.flips = flips
    return flips


@builtin()
def equal(context: Context, entries: Numeric, *more: Numeric) -> Constraints:
    """All these elements have one value, as in `equal(K[vertices([a, b])])`."""
    whole = ex.stack([entries, *more])
    if not whole.side:
        raise SpecError("equal takes entries of a parameter", advice="Write equal(K[SET]).")
    each = np.arange(whole.size)
    return [Comparison(ex.subtract(ex.take(whole, each[1:]), ex.take(whole, each[:-1])), "==")]
