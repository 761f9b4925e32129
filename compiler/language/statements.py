"""Run a spec's statements, and collect the terms that they state."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.builtins.directives import Declared
from posdsl.compiler.builtins.numbers import check_grid_size
from posdsl.compiler.families.base import DISCRETE
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.plan import PENALTY, Selection, Supermodular, Term
from posdsl.compiler.forms.spaces import MEAN
from posdsl.compiler.language.arguments import match_arguments
from posdsl.compiler.language.batching import Batch, NotBatched
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.evaluate import LIST, as_builtin, call, evaluate, force
from posdsl.compiler.language.faults import located
from posdsl.compiler.language.indexing import as_expr
from posdsl.compiler.language.loops import count_rounds, round_items, takes_entries
from posdsl.compiler.language.program import Outline, Program, choose
from posdsl.compiler.language.registry import BUILTINS, CRITERIA
from posdsl.compiler.language.scope import (
    Defined,
    Lazy,
    Scope,
    called,
    declare,
    declares_levels,
    expanded_size,
    is_call_of,
)
from posdsl.compiler.language.structure import parameter_name, too_many_statements
from posdsl.compiler.language.unknowns import assign_to_steps
from posdsl.compiler.language.values import Comparison, Cost, Dag, EntrySet, describe, mismatch
from posdsl.compiler.passes.rewrites import constraint_terms, penalty_terms
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, SpecError, suggest

FEWEST_BATCHED = 16  # entries of a loop, below which one at a time is as quick


@dataclass(eq=False)
class Stated:
    """What a run has collected. If `levels` is not None, the run is before the data are coded, and seeks only those."""

    parameters: Mapping[str, float]
    shares: dict[int, float]  # of the groups that the statement in hand is about
    levels: dict[str, Declared] | None = None
    canonical: list[Term] = field(default_factory=list)
    mean: list[Term] = field(default_factory=list)
    free: list[Term] = field(default_factory=list)  # that read unknowns alone, until their step is known
    supermodular: list[Supermodular] = field(default_factory=list)
    selections: list[Selection] = field(default_factory=list)
    reads: set[str] = field(default_factory=set)
    loop_reads: frozenset[str] = frozenset()  # by the lists of the enclosing loops
    statements: int = 0
    coefficients: int = 0


def run_program(program: Program, context: Context, params: Mapping[str, float]) -> Stated:
    scoped, parameters = program.scoped(params)
    stated = Stated(parameters, dict(enumerate(context.space.shares)))
    scoped.sort(
        key=lambda item: not is_call_of(item[0], item[1], "paired")
    )  # twins first, so that order does not matter
    with np.errstate(all="ignore"):
        for statement, scope in scoped:
            if isinstance(statement, syntax.Select):
                stated.selections.append(_select(context, statement, scope, parameters))
            elif not isinstance(statement, syntax.Directive):
                _run(stated, context, statement, scope, 1)
    assign_to_steps(context.unknowns, stated.canonical, stated.mean, stated.free)
    return stated


def declared_levels(outline: Outline, columns: Sequence[str]) -> dict[str, Declared]:
    """The order of levels that the spec gives to each of these columns."""
    found: dict[str, Declared] = {}
    stated = Stated(outline.parameters, {0: 1.0}, found)
    context = outline.context(dict.fromkeys(columns), columns)
    with np.errstate(all="ignore"):
        for statement, scope in outline.program.scoped(outline.parameters)[0]:
            _run(stated, context, statement, scope, 1)
    return found


def _run(stated: Stated, context: Context, statement: syntax.Node, scope: Scope, repeats: int) -> None:
    """`repeats` is how often the enclosing loops will come here."""
    context.span, context.reads, context.group = statement.span, set(stated.loop_reads), next(iter(stated.shares))
    stated.statements += 1
    try:
        _check_expansion(stated.statements)
        if stated.levels is not None and not declares_levels((statement,), scope):
            return
        if isinstance(statement, syntax.Binding):
            _try_early(context, scope.names[statement.name.text].value)
        elif isinstance(statement, syntax.Loop):
            _loop(stated, context, statement, scope, repeats)
        elif isinstance(statement, syntax.Requirement) and (defined := called(statement, scope)):
            _check_expansion(repeats * defined.size)
            _expand(stated, context, defined, syntax.as_call(statement.value)[1], scope, repeats)
        elif isinstance(statement, syntax.Requirement) and is_call_of(statement, scope, "levels"):
            if stated.levels is not None or not context.has(DISCRETE):
                _declare_levels({} if stated.levels is None else stated.levels, context, statement, scope)
        elif isinstance(statement, syntax.Requirement | syntax.Penalty):
            _state(stated, context, statement, partial(as_builtin, context, statement.value, scope))
    except PosdslError as error:
        raise located(error, statement) from None


def _try_early(context: Context, lazy: Lazy) -> None:
    """A fault in a value is reported where it is written. A bare name has to wait for the place where it is used."""
    is_alias = isinstance(lazy.node, syntax.Name) and (
        context.is_column(lazy.node.text) or lazy.scope.find(lazy.node.text)
    )
    if context.known_space is not None and not is_alias:
        force(context, lazy)


def _declare_levels(found: dict[str, Declared], context: Context, statement: syntax.Requirement, scope: Scope) -> None:
    declared = call(context, BUILTINS["levels"], syntax.as_call(statement.value)[1], scope)
    for name in declared.names:
        if found.setdefault(name, declared).levels != declared.levels:
            cause = f"the levels of {name} are declared twice"
            raise SpecError(cause, advice="Keep one declaration.", related=[found[name].span])


def _loop(stated: Stated, context: Context, loop: syntax.Loop, scope: Scope, repeats: int) -> None:
    """A loop over what differs between the groups, such as `learned`, runs in each group by itself."""
    shares, inherited = stated.shares, stated.loop_reads
    for group, share in shares.items():
        context.group, context.reads = group, set()
        value = evaluate(context, loop.items, scope, LIST)
        count, reads = count_rounds(context, loop, value), context.reads
        _check_expansion(repeats * count * expanded_size(loop.body, scope))
        stated.reads |= reads
        stated.loop_reads = inherited | (reads & {"learned"})
        stated.shares = {group: share} if "group" in reads else shares
        body = _without_batched(stated, context, loop, scope, value)
        for item in round_items(context, loop, value) if body else ():
            inner = scope.inner()
            for name, part in zip(loop.names, item, strict=True):
                inner = inner.bind(name.text, part, name.span)
            _run_block(stated, context, body, inner, repeats * count)
        if "group" not in reads:
            break
    stated.shares, stated.loop_reads = shares, inherited


def _run_block(stated: Stated, context: Context, body: tuple[syntax.Node, ...], scope: Scope, repeats: int) -> None:
    context.depth += 1
    if context.depth > limits.MOST_DEPTH:
        cause = f"definitions and loops are nested more than {limits.MOST_DEPTH} deep, which is the limit"
        raise SpecError(cause, advice="Call the definitions side by side.")
    for statement in body:
        scope = declare(statement, scope)
        _run(stated, context, statement, scope, repeats)
    context.depth -= 1


def _check_expansion(statements: int) -> None:
    if statements > limits.MOST_STATEMENTS:
        raise too_many_statements()


def _without_batched(
    stated: Stated, context: Context, loop: syntax.Loop, scope: Scope, value: Any
) -> tuple[syntax.Node, ...]:
    """State each line that can be for all the entries at once, and return the others.

    A line with a fault is left to the loop too, which names the round's own cause.
    """
    lines = [line for line in loop.body if isinstance(line, syntax.Requirement | syntax.Penalty)]
    names = [name.text for name in loop.names]
    is_simple = len(lines) == len(loop.body) and len(set(names)) == len(names) and not context.may_be_directed
    if not is_simple or not takes_entries(loop, value) or len(value.positions) < FEWEST_BATCHED:
        return loop.body
    ends = dict(zip(names, packing.ends(value.positions, context.d), strict=True)) if names[1:] else {}
    batch, left = Batch(context, scope, EntrySet(value.positions), "" if ends else names[0], ends), []
    for line in lines:
        kept = [(terms, len(terms)) for terms in (stated.canonical, stated.mean, stated.free)]
        context.span, context.reads, coefficients = line.span, set(stated.loop_reads), stated.coefficients
        try:
            _state(stated, context, line, partial(batch.statement, line))
            stated.statements += len(value.positions)
        except (NotBatched, PosdslError, RecursionError):
            for terms, length in kept:
                del terms[length:]
            stated.coefficients = coefficients
            left.append(line)
    _check_expansion(stated.statements)
    return tuple(left)


def _expand(
    stated: Stated, context: Context, defined: Defined, arguments: tuple[syntax.Node, ...], scope: Scope, repeats: int
) -> None:
    parameters: dict[str, Any] = {parameter_name(p): p for p in defined.node.parameters}
    required = [name for name, p in parameters.items() if isinstance(p, syntax.Name)]
    usage = f"{defined.node.name.text}({', '.join(p.span.text for p in defined.node.parameters)})"
    given, _ = match_arguments(arguments, list(parameters), required, usage)
    caller, inner = context.span, defined.scope.inner()
    for name, parameter in parameters.items():
        lazy = Lazy(given[name], scope) if name in given else Lazy(parameter.value, inner)
        _try_early(context, lazy)
        inner = inner.bind(name, lazy, parameter.span)
    first = len(stated.canonical), len(stated.mean), len(stated.free)
    try:
        _run_block(stated, context, defined.node.body, inner, repeats)
    except PosdslError as error:
        error.calls.append(caller)
        raise
    for term in [*stated.canonical[first[0] :], *stated.mean[first[1] :], *stated.free[first[2] :]]:
        context.calls.setdefault(term.span, {}).setdefault(context.depth, caller)


def _state(
    stated: Stated, context: Context, statement: syntax.Requirement | syntax.Penalty, value_of: Callable[[], Any]
) -> None:
    """A constraint or a penalty, once for each group if it does not name its groups."""
    for context.group, share in stated.shares.items():
        value = value_of()
        each_group = "group" in context.reads
        if isinstance(statement, syntax.Penalty):
            _penalise(stated, context, value, share if each_group else 1.0)
        else:
            _require(stated, context, value, share if each_group else 1.0)
        if not each_group:
            break
    stated.reads |= context.reads


def _require(stated: Stated, context: Context, value: Any, weight: float) -> None:
    if isinstance(value, Dag):
        value = BUILTINS["markov"].function(context, value)
    if not isinstance(value, list):
        advice = "Compare it with <=, >= or ==, or start the line with `penalty`."
        advice = "For its graphical model, write markov(...)." if isinstance(value, EntrySet) else advice
        raise SpecError(f"this is {describe(value)}, and states nothing", advice=advice)
    for part in value:
        if isinstance(part, Comparison):
            for term in constraint_terms(part.expr, part.relation, context.span):
                _keep(stated, context, term)
        elif isinstance(part, Cost):
            _penalise(stated, context, part.expr, weight)
        else:
            stated.supermodular.append(part)


def _penalise(stated: Stated, context: Context, value: Any, weight: float) -> None:
    expr = as_expr(context, value)
    if expr.side == MEAN:
        advice = "A penalty belongs to step 1. Bound the mean parameters with a constraint instead."
        raise SpecError("a penalty cannot fall on the mean side", advice=advice)
    if expr.size != 1:
        raise SpecError(f"a penalty is one number, but this has {expr.size} entries", advice="Put sum(...) round it.")
    for term in penalty_terms(expr if weight == 1 else ex.scale(expr, weight), context.span):
        _keep(stated, context, term)


def _keep(stated: Stated, context: Context, term: Term) -> None:
    is_learned = "learned" in context.reads
    is_mean = term.expr.side == MEAN or (is_learned and term.expr.side in ("", ex.FREE) and term.relation != PENALTY)
    if is_learned and not is_mean:
        advice = "Use it on the mean side only, as in Sigma[learned] >= 0."
        raise SpecError("learned is the graph that step 1 finds, so step 1 cannot depend on it", advice=advice)
    stated.coefficients += len(term.expr.cols)
    for atom in term.expr.atoms:
        stated.coefficients += len(atom.argument.cols)
    if (excess := stated.coefficients - limits.MOST_COEFFICIENTS) > 0 and excess > 12 * context.space.size:
        raise ex.too_many_coefficients()
    (stated.mean if is_mean else stated.free if term.expr.side == ex.FREE else stated.canonical).append(term)


def _select(context: Context, statement: syntax.Select, scope: Scope, parameters: Mapping[str, float]) -> Selection:
    context.span, name = statement.span, statement.name.text
    if name not in parameters:
        advice = suggest(name, parameters) or f"Declare it first: param {name} = 0"
        raise SpecError(f"{name} is not a param", statement.name.span, advice)
    grid = None
    if statement.grid is not None:
        value = evaluate(context, statement.grid, scope)
        if not isinstance(value, float | np.ndarray) or np.ndim(value) > 1:
            advice = "Write linspace(a, b, n) or [0.1, 0.2]."
            raise located(mismatch("a list of numbers", value, advice), statement.grid)
        grid = np.unique(value)
        check_grid_size(len(grid), statement.grid.span)
    return replace(choose(context, CRITERIA, statement.criterion, scope, "criterion"), param=name, grid=grid)
