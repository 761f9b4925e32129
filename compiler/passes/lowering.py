"""From a program and its data to a plan."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices, Plan, Sample, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.program import Outline
from posdsl.compiler.language.statements import Stated, run_program
from posdsl.compiler.language.unknowns import with_distinct_names
from posdsl.compiler.passes import mixing
from posdsl.compiler.passes.patterns import recognise
from posdsl.grammar.diagnostics import PosdslError, Span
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

    def run(space: Space, found: Choices) -> tuple[Context, Stated]:
        context = outline.context(columns, sample.variables)
        context.known_space, context.known_sample, context.choices = space, sample, found
        return context, run_program(program, context, params)

    context, stated = run(outline.family.space(sample), choices)
    if second := outline.family.second_space(context):
        context, stated = run(second[0], choices)
        context.notes += second[1]
    space = context.space
    known = bool(sample.n) or "data" not in stated.reads  # stand-ins for the data prove nothing infeasible
    try:
        canonical = recognise(space, CANONICAL, stated.canonical, stated.supermodular, known, _hidden(context))
        if "learned" in stated.reads and choices.learned is None:  # check step 2 on all that step 1 could learn
            context, stated = run(space, replace(choices, learned=space.family.learnable(space, canonical)))
            known = False
        mean = _mean_terms(context, stated, canonical, known)
        space.family.check_terms(space, canonical)
    except PosdslError as error:
        error.trace(_calls(context))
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
        with_distinct_names(context.unknowns),
        context.estimators,
        tuple(context.submodel),
        _calls(context),
    )


def _hidden(context: Context) -> Array | None:
    """The unknown that `latent` takes from each coordinate."""
    if not context.hidden:
        return None
    return np.concatenate([context.hidden[group] for group in range(len(context.space.shares))])


def _calls(context: Context) -> dict[Span, tuple[Span, ...]]:
    return {span: tuple(by[depth] for depth in sorted(by, reverse=True)) for span, by in context.calls.items()}


def _mean_terms(context: Context, stated: Stated, canonical: Terms, settled: bool) -> Terms | None:
    """Unless `settled`, the terms rest on stand-ins for the data or the learned graph, and may conflict."""
    terms, notes = mixing.drop_implied(context.space, canonical, stated.mean) if stated.mean else ([], [])
    context.notes += notes
    if not terms:
        return None
    mixing.check_mixed_convex(context.space, canonical, terms)
    return recognise(context.space, MEAN, mixing.with_symmetry(canonical, terms), check=settled)
