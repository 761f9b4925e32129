"""Directed graphs and CIS orderings (Lodhia, Hütter, Uhler and Zwiernik)."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.builtins.sets import read_links
from posdsl.compiler.families.directed.arcs import acyclic_order, along
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import plan
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_entries
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import (
    Choice,
    Comparison,
    Constraints,
    Dag,
    EntrySet,
    SearchKeyword,
    Symbol,
    mismatch,
)
from posdsl.grammar.diagnostics import SpecError, listing, spell


def declare_dag(context: Context, graph: Dag) -> None:
    if not any(variant.directed for variant in (context.space.family, *context.space.family.variants())):
        raise SpecError("directed models belong to family gaussian", advice="Write edges as graph(a -- b).")
    context.directed = context.directed or context.span
    context.spend(10 * context.d**2)
    context.dags.append((graph.arcs(context.d), context.span))


@builtin(families=("gaussian",))
def Lambda(context: Context) -> Symbol:
    """The regression coefficients of a directed model, as `Lambda[child, parent]`."""
    context.directed = context.directed or context.span
    return Symbol("Lambda", CANONICAL)


@builtin(families=("gaussian",))
def dag(context: Context, *arcs: Choice) -> Dag:
    """A directed graph: the arcs of walks such as `a -> b -> c`, those in a file with the parent first, or all those
    along a list. Where an entry set is wanted, it stands for its arcs.
    """
    parts = [np.empty((2, 0), dtype=np.int64)]
    for part in arcs:
        if isinstance(part, str):
            part = along([]) if context.is_column(part) else Dag(read_links(context, part))
        elif isinstance(part, tuple):
            part = along(context.indices(part))
        elif isinstance(part, EntrySet):
            raise SpecError("dag takes arcs written with ->", advice="For plain edges, write graph(a -- b).")
        if not isinstance(part, Dag):
            raise mismatch("arcs such as a -> b, a file of them, or an ordering", part)
        parts.append(part.links)
    graph = Dag(np.hstack(parts))
    context.spend(10 * context.d**2)
    acyclic_order(graph.arcs(context.d), context.variables)
    return graph


@builtin(families=("gaussian",))
def cis(context: Context, order: Choice = None, epsilon: float | None = None) -> Constraints:
    """No negative regression coefficient, along a list, in a DAG, or in an ordering that `search` finds. Alone, it is
    `cis(all)`.
    """
    context.needs_every_pair()
    if epsilon is not None and (not isinstance(order, SearchKeyword) or epsilon < 0):
        raise SpecError("epsilon belongs to cis(search), and cannot be negative", advice="Remove it.")
    if isinstance(order, SearchKeyword):
        context.search = plan.SearchRequest("ordering", context.span, epsilon)
        order = along(context.choices.order or range(context.d))
    elif order is None or isinstance(order, str | tuple):
        names = context.variables if order is None else (order,) if isinstance(order, str) else order
        order = along(context.indices(names))
        listed = set(names)
        if missing := [spell(name) for name in context.variables if name not in listed]:
            advice = "List every variable, or leave the others out on the `variables` line."
            raise SpecError(f"the ordering lacks {listing(missing)}", advice=advice)
    if not isinstance(order, Dag):
        raise mismatch("a list of variables, a dag or search", order)
    declare_dag(context, order)
    return [Comparison(ex.negate(ex.coordinates(as_entries(context, order).positions, CANONICAL)), "<=")]
