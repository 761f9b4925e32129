"""The arcs of a directed model, and the terms that it can take."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.language.values import Dag
from posdsl.grammar.diagnostics import (
    SpecError,
    spell,
)


def along(order: Sequence[int] | Array) -> Dag:
    """The complete DAG of an ordering."""
    return Dag(np.asarray(order, dtype=np.int64)[np.array(np.triu_indices(len(order), 1))])


def acyclic_order(arcs: Array, variables: Sequence[str]) -> tuple[int, ...]:
    order, cycle = graphs.topological_order(arcs)
    if cycle:
        shown = " -> ".join(spell(variables[v]) for v in cycle)
        raise SpecError(f"the arcs form a cycle: {shown}", advice="Remove or reverse one of them.")
    return tuple(order)


def check_rows(space: DirectedSpace, terms: Terms) -> None:
    """The likelihood is concave in each row of Lambda by itself, and not in two together."""
    if not terms.classes and not terms.general:
        return
    links = [np.empty((2, 0), dtype=np.int64)]
    if terms.classes:
        first = terms.classes.first
        links += [np.array([np.arange(space.size), first[terms.classes.labels]]), first[terms.classes.fused]]
    if terms.general:
        _, leaders, which = np.unique(terms.general.parts()[: space.size], return_index=True, return_inverse=True)
        links.append(np.array([np.arange(space.size), leaders[which]]))
    both = np.hstack(links)
    both = both[:, space.is_arc[both].all(axis=0)]
    children = space.children(both)
    if (apart := children[0] != children[1]).any():
        at = both[:, apart.argmax()]
        names = " and ".join(space.variables[v] for v in children[:, apart.argmax()])
        readers = [t.span for t in terms.sources if any(np.isin(p.cols, at).any() for p in ex.linear_parts(t.expr))]
        span = next((s for s in terms.features.values() if s in readers), readers[-1])
        advice = "Each regression has a variance of its own, so a constraint must stay within one row of Lambda."
        raise SpecError(f"this model is not convex: it ties the regressions of {names} together", span, advice)
