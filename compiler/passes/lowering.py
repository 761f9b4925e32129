"""From a program and its data to a plan."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from posdsl.compiler.builtins.directed import acyclic_order, along
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.plan import Choices, Plan, Sample, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, DirectedSpace, GaussianSpace, IsingSpace, Space, TableSpace
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.program import Outline
from posdsl.compiler.language.statements import Stated, run_program
from posdsl.compiler.passes import mixing
from posdsl.compiler.passes.patterns import recognise
from posdsl.grammar.diagnostics import PosdslError, Span, SpecError
from posdsl.grammar.parser import collector_paused


def lower(
    outline: Outline, sample: Sample, columns: Collection[str], params: Mapping[str, float], choices: Choices
) -> Plan:
    """Lower the spec. `columns` are all that the data have, and `choices` what has been found so far."""
    with collector_paused():
        if params:
            outline.check_params(params)
        return _lower(outline, sample, dict.fromkeys(columns), params, choices)


def _lower(
    outline: Outline, sample: Sample, columns: Collection[str], params: Mapping[str, float], choices: Choices
) -> Plan:
    program = outline.program

    def run(space: Space, found: Choices, directed: Span | None = None) -> tuple[Context, Stated]:
        context = program.context(outline.family, columns, sample.variables)
        context.known_space, context.known_sample, context.choices, context.directed = space, sample, found, directed
        return context, run_program(program, context, params)

    context, stated = run(_space(outline.family, sample), choices)
    if context.directed:
        space, notes = _directed_space(context)
        context, stated = run(space, choices, context.directed)
        context.notes += notes
    known = bool(sample.n) or "data" not in stated.reads  # stand-ins for the data prove nothing infeasible
    try:
        canonical = recognise(context.space, CANONICAL, stated.canonical, stated.supermodular, known)
        if "learned" in stated.reads and choices.learned is None:  # check step 2 on all that step 1 could learn
            context, stated = run(context.space, _all_learnable(context.space, canonical, choices), context.directed)
            known = False
        mean = _mean_terms(context, stated, canonical, known)
        if isinstance(context.space, DirectedSpace):
            _check_rows(context.space, canonical)
    except PosdslError as error:
        error.calls += _calls_to(context, error)
        raise
    return Plan(
        context.space,
        canonical,
        mean,
        stated.parameters,
        tuple(context.notes),
        frozenset(stated.reads - {"group"}),
        context.search,
        tuple(stated.selections),
        context.twins,
        context.flips,
    )


def _calls_to(context: Context, error: PosdslError) -> list[Span]:
    calls = context.calls.get(error.span, {}) if error.span and not error.calls else {}
    return [calls[depth] for depth in sorted(calls, reverse=True)]


def _space(family: str, sample: Sample) -> Space:
    if family == "gaussian":
        return GaussianSpace(sample.variables, sample.groups, sample.shares)
    return (IsingSpace if family == "ising" else TableSpace)(sample.variables, sample.levels)


def _all_learnable(space: Space, canonical: Terms, choices: Choices) -> Choices:
    pairs = packing.pair_positions(space.d)
    if isinstance(space, TableSpace):
        return Choices((pairs,), choices.flips, choices.order)
    zeros = canonical.zeros.reshape(-1, packing.packed_size(space.d))
    return Choices(tuple(pairs[~block[pairs]] for block in zeros), choices.flips, choices.order)


def _mean_terms(context: Context, stated: Stated, canonical: Terms, settled: bool) -> Terms | None:
    """Unless `settled`, the terms rest on stand-ins for the data or the learned graph, and may conflict."""
    terms, notes = mixing.drop_implied(context.space, canonical, stated.mean) if stated.mean else ([], [])
    context.notes += notes
    if not terms:
        return None
    mixing.check_mixed_convex(context.space, canonical, terms)
    return recognise(context.space, MEAN, mixing.with_symmetry(canonical, terms), check=settled)


def _directed_space(context: Context) -> tuple[DirectedSpace, list[str]]:
    """The arcs that every declaration allows, in an order that all of them agree with."""
    if len(context.sample.shares) > 1:
        raise SpecError("a directed model cannot have groups", context.directed, "Fit each group by itself.")
    dags, notes = context.dags, []
    if not dags:
        dags = [(along(range(context.d)).arcs(context.d), context.span)]
        notes = ["No dag or ordering is declared, so each variable is regressed on those before it."]
    try:
        order = acyclic_order(np.logical_or.reduce([arcs for arcs, _ in dags]), context.variables)
    except SpecError as error:
        error.span, error.related = dags[-1][1], tuple(span for _, span in dags[-6:])
        raise
    return DirectedSpace(context.variables, order, np.logical_and.reduce([arcs for arcs, _ in dags])), notes


def _check_rows(space: DirectedSpace, terms: Terms) -> None:
    """The likelihood is concave in each row of Lambda by itself, and not in two together."""
    if not terms.classes and not terms.general:
        return
    links = [np.empty((2, 0), dtype=np.int64)]
    if terms.classes:
        first = terms.classes.first
        links += [np.array([np.arange(space.size), first[terms.classes.labels]]), first[terms.classes.fused]]
    if terms.general:
        links.append(terms.general.links(space.size))
    is_arc = packing.pack(space.arcs | space.arcs.T)
    both = np.hstack(links)
    both = both[:, is_arc[both].all(axis=0)]
    children = space.children(both)
    if (apart := children[0] != children[1]).any():
        at = both[:, apart.argmax()]
        names = " and ".join(space.variables[v] for v in children[:, apart.argmax()])
        readers = [t.span for t in terms.sources if any(np.isin(p.cols, at).any() for p in ex.linear_parts(t.expr))]
        span = next((s for s in terms.features.values() if s in readers), readers[-1])
        advice = "Each regression has a variance of its own, so a constraint must stay within one row of Lambda."
        raise SpecError(f"this model is not convex: it ties the regressions of {names} together", span, advice)
