"""Run a spec's statements, and collect the terms that they state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from posdsl.compiler import expressions as ex
from posdsl.compiler import limits
from posdsl.compiler.language.arguments import match_arguments
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.evaluate import LIST, evaluate, force, located
from posdsl.compiler.language.indexing import as_expr
from posdsl.compiler.language.program import Program, choose, declare, is_call_of
from posdsl.compiler.language.registry import BUILTINS, CRITERIA
from posdsl.compiler.language.scope import Defined, Lazy, Scope, expanded_size
from posdsl.compiler.language.values import Comparison, Dag, EntrySet, describe, mismatch
from posdsl.compiler.plan import Selection, Supermodular, Term
from posdsl.compiler.rewrites import constraint_terms, penalty_terms
from posdsl.compiler.spaces import MEAN, GaussianSpace
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, SpecError, suggest


@dataclass(eq=False)
class Stated:
    parameters: dict[str, float]
    canonical: list[Term] = field(default_factory=list)
    mean: list[Term] = field(default_factory=list)
    supermodular: list[Supermodular] = field(default_factory=list)
    selections: list[Selection] = field(default_factory=list)
    reads: set[str] = field(default_factory=set)
    statements: int = 0
    coefficients: int = 0


def run_program(program: Program, context: Context, params: Mapping[str, float]) -> Stated:
    scoped, parameters = program.scoped(params)
    stated = Stated(parameters)
    scoped.sort(key=lambda item: not is_call_of(*item, "paired"))  # twins first, so that order does not matter
    with np.errstate(all="ignore"):
        for statement, scope in scoped:
            if isinstance(statement, syntax.Select):
                stated.selections.append(_select(context, statement, scope, parameters))
            elif not isinstance(statement, syntax.Directive) and not is_call_of(statement, scope, "levels"):
                _run(stated, context, statement, scope, 1)
    return stated


def _run(stated: Stated, context: Context, statement: syntax.Node, scope: Scope, repeats: int) -> None:
    """`repeats` is how often the enclosing loops will come here."""
    context.span, context.reads, context.group = statement.span, set(), 0
    stated.statements += 1
    try:
        _check_expansion(stated.statements)
        if isinstance(statement, syntax.Binding):
            force(context, scope.names[statement.name.text].value)
        elif isinstance(statement, syntax.Loop):
            items = _items(evaluate(context, statement.items, scope, LIST))
            stated.reads |= context.reads
            _check_expansion(repeats * len(items) * expanded_size(statement.body, scope))
            for item in items:
                inner = scope.inner().bind(statement.name.text, item, statement.name.span)
                _run_block(stated, context, statement.body, inner, repeats * len(items))
        elif isinstance(statement, syntax.Requirement | syntax.Penalty):
            name, arguments = syntax.as_call(statement.value)
            entry = scope.find(name)
            if entry and isinstance(entry.value, Defined) and isinstance(statement, syntax.Requirement):
                _check_expansion(repeats * entry.value.size)
                _expand(stated, context, entry.value, arguments, scope, repeats)
            else:
                _state(stated, context, statement, scope)
    except PosdslError as error:
        raise located(error, statement) from None


def _run_block(stated: Stated, context: Context, body: tuple[syntax.Node, ...], scope: Scope, repeats: int) -> None:
    context.depth += 1
    if context.depth > limits.MOST_DEPTH:
        raise SpecError(f"definitions and loops are nested more than {limits.MOST_DEPTH} deep, which is the limit")
    for statement in body:
        is_param = isinstance(statement, syntax.Binding) and statement.keyword == "param"
        if (
            is_param
            or isinstance(statement, syntax.Directive | syntax.Select)
            or is_call_of(statement, scope, "levels")
        ):
            raise SpecError("this statement cannot stand in a loop or a definition", statement.span, "Move it outside.")
        scope = declare(statement, scope)
        _run(stated, context, statement, scope, repeats)
    context.depth -= 1


def _check_expansion(statements: int) -> None:
    if statements > limits.MOST_STATEMENTS:
        cause = f"this expands to more than {limits.MOST_STATEMENTS:,} statements, which is the limit"
        raise SpecError(cause, advice="Constrain a whole entry set in one statement, as in K[pairs] <= 0.")


def _items(value: Any) -> list[Any]:
    if isinstance(value, EntrySet):
        _check_expansion(len(value.positions))
        return [EntrySet(position) for position in value.positions[:, None]]
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value.tolist()
    if not isinstance(value, str | tuple):
        raise mismatch("a list", value)
    return [value] if isinstance(value, str) else list(value)


def _expand(
    stated: Stated, context: Context, defined: Defined, arguments: tuple[syntax.Node, ...], scope: Scope, repeats: int
) -> None:
    parameters: dict[str, Any] = {
        p.name if isinstance(p, syntax.Keyword) else syntax.as_call(p)[0]: p for p in defined.node.parameters
    }
    required = [name for name, p in parameters.items() if isinstance(p, syntax.Name)]
    usage = f"{defined.node.name.text}({', '.join(p.span.text for p in defined.node.parameters)})"
    given, _ = match_arguments(arguments, list(parameters), required, usage)
    caller, inner = context.span, defined.scope.inner()
    for name, parameter in parameters.items():
        lazy = Lazy(given[name], scope) if name in given else Lazy(parameter.value, inner)
        if not (isinstance(lazy.node, syntax.Name) and context.is_column(lazy.node.text)):
            force(context, lazy)
        inner = inner.bind(name, lazy, parameter.span)
    first = len(stated.canonical), len(stated.mean)
    try:
        _run_block(stated, context, defined.node.body, inner, repeats)
    except PosdslError as error:
        error.calls.append(caller)
        raise
    for term in [*stated.canonical[first[0] :], *stated.mean[first[1] :]]:
        context.calls.setdefault(term.span, {}).setdefault(context.depth, caller)


def _state(stated: Stated, context: Context, statement: syntax.Requirement | syntax.Penalty, scope: Scope) -> None:
    """A constraint or a penalty, once for each group if it does not name its groups."""
    shares = context.space.shares if isinstance(context.space, GaussianSpace) else (1.0,)
    for context.group, share in enumerate(shares):
        value = evaluate(context, statement.value, scope)
        each_group = "group" in context.reads
        if isinstance(statement, syntax.Penalty):
            _penalise(stated, context, value, share if each_group else 1.0)
        else:
            _require(stated, context, value)
        if not each_group:
            break
    stated.reads |= context.reads


def _require(stated: Stated, context: Context, value: Any) -> None:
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
    if term.expr.side != MEAN and "learned" in context.reads:
        advice = "Use it on the mean side only, as in Sigma[learned] >= 0."
        raise SpecError("learned is the graph that step 1 finds, so step 1 cannot depend on it", advice=advice)
    stated.coefficients += sum(len(part.cols) for part in (term.expr, *(atom.argument for atom in term.expr.atoms)))
    if stated.coefficients > limits.MOST_COEFFICIENTS + 12 * context.space.size:
        cause = f"the spec holds more than {limits.MOST_COEFFICIENTS:,} coefficients, which is the limit"
        raise SpecError(cause, advice="A loop may be repeating a constraint on a large set.")
    (stated.mean if term.expr.side == MEAN else stated.canonical).append(term)


def _select(context: Context, statement: syntax.Select, scope: Scope, parameters: Mapping[str, float]) -> Selection:
    context.span, name = statement.span, statement.name.text
    if name not in parameters:
        advice = suggest(name, parameters) or f"Declare it first: param {name} = 0"
        raise SpecError(f"{name} is not a param", statement.name.span, advice)
    grid = None
    if statement.grid is not None:
        value = evaluate(context, statement.grid, scope)
        if not isinstance(value, float | np.ndarray) or np.ndim(value) > 1:
            raise located(
                mismatch("a list of numbers", value, "Write linspace(a, b, n) or [0.1, 0.2]."), statement.grid
            )
        grid = np.unique(value)
    return replace(choose(context, CRITERIA, statement.criterion, scope, "criterion"), param=name, grid=grid)
