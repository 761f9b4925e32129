"""From an expression's syntax to its value."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.builtins import BUILTINS
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.language import events, operators
from posdsl.compiler.language.arguments import CONVERTERS, match_arguments
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.faults import located, unknown
from posdsl.compiler.language.indexing import as_expr, index
from posdsl.compiler.language.registry import Builtin
from posdsl.compiler.language.scope import Defined, Lazy, Scope
from posdsl.compiler.language.unknowns import name_unknown
from posdsl.compiler.language.values import (
    Dag,
    EntrySet,
    Included,
    SetOfSets,
    Several,
    Symbol,
    describe,
    list_of_lists,
    mismatch,
)
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, SpecError, listing

# What fits a place. Where only a variable does, a column wins over a built-in of the same name.
ANYTHING, VARIABLE, LIST = range(3)
_FITS = {"Member": VARIABLE, "Members": LIST, "Names": LIST, "Choice": LIST, "Ordered": LIST}
_LONG = 50  # terms of a sum, beyond which they are added by halves
_STANDS_FOR_MANY = ("all", "forest", "search")
# Anywhere else too a column wins, unless the built-in is one of these. The list is closed: a name that joined it would
# change the meaning of specs that have such a column.
_BEFORE_COLUMNS = frozenset(
    (
        *("true", "True", "TRUE", "false", "False", "FALSE", "inf", "Inf", "∞"),
        *("all", "left", "right", "search", "pairs", "diagonal", "forest", "learned", "inside", "across"),
        *("K", "Sigma", "S", "Lambda", "h", "J", "mu", "Xi"),
        *("graph", "dag", "mtp2", "supermodular", "associated", "palindromic", "cis", "symmetric"),
    )
)


def evaluate(context: Context, node: syntax.Node, scope: Scope, fits: int = ANYTHING) -> Any:
    context.depth += 1
    try:
        if context.depth > limits.MOST_DEPTH:
            cause = f"this is nested more than {limits.MOST_DEPTH} deep, which is the limit"
            raise SpecError(cause, advice="Use sum(...) or an entry set in place of a long chain.")
        return _RULES[type(node)](context, node, scope, fits)
    except PosdslError as error:
        raise located(error, node) from None
    finally:
        context.depth -= 1


def force(context: Context, lazy: Lazy, fits: int = ANYTHING) -> Any:
    """The value of a `let` or an argument, in the current group."""
    if isinstance(lazy.node, syntax.Name) and fits != ANYTHING:
        return evaluate(context, lazy.node, lazy.scope, fits)

    def value() -> Any:
        before = len(context.unknowns)
        found = evaluate(context, lazy.node, lazy.scope)
        if lazy.name and len(context.unknowns) == before + 1:
            name_unknown(context, lazy.name, found, lazy.scope.is_top)
        return found

    return _remembered(context, lazy, value)


def _remembered(context: Context, lazy: Lazy, compute: Callable[[], Any]) -> Any:
    """It is computed once, or once for each group if it reads the group."""
    known = lazy.known.get(context.group) or lazy.known.get(-1)
    if known is None:
        outer, context.reads = context.reads, set()
        try:
            known = compute(), frozenset(context.reads)
        finally:
            context.reads = outer
        lazy.known[context.group if "group" in known[1] else -1] = known
    context.reads |= known[1]
    return known[0]


def call(context: Context, builtin: Builtin, arguments: Sequence[syntax.Node], scope: Scope) -> Any:
    if builtin.needs and context.family and not builtin.suits(context.family):
        advice = f"It belongs to family {listing(builtin.families, joiner='or')}."
        raise SpecError(f"{builtin.name} has no meaning in family {context.family}", advice=advice)
    if not arguments and not builtin.required:
        return builtin.function(context, *builtin.defaults)
    more, options = builtin.further, builtin.options
    given, further = match_arguments(
        arguments, builtin.names, builtin.required, builtin.usage, bool(more), len(options)
    )
    if more and more.annotation == "Numeric":
        nodes = [*(given[p.name] for p in builtin.named), *further]
        values = [part for node in nodes for part in convert(context, node, scope, "Numerics")]
    else:
        values = [
            convert(context, given[p.name], scope, p.annotation) if p.name in given else p.default
            for p in builtin.named
        ]
        values += [convert(context, node, scope, more.annotation) for node in further] if more else []
    chosen = {p.name: convert(context, given[p.name], scope, p.annotation) for p in options if p.name in given}
    return builtin.function(context, *values, **chosen)


def convert(context: Context, node: syntax.Node, scope: Scope, kind: str) -> Any:
    """An argument, as the kind that its parameter declares."""
    kind = kind.removesuffix(" | None")
    try:
        if kind == "Event":
            return events.event(context, node, lambda side: _level(context, side, scope))
        if kind == "OneOrMore":
            is_column = isinstance(node, syntax.Name) and context.is_column(node.text) and not scope.find(node.text)
            return CONVERTERS["Members"](context, evaluate(context, node, scope, VARIABLE if is_column else LIST))
        if kind == "InEachGroup":
            return _in_each_group(context, node, scope)
        if kind == "Label":
            return _level(context, node, scope)
        if kind == "Word":
            return CONVERTERS["Text"](context, _level(context, node, scope))
        if kind == "Levels":
            if isinstance(node, syntax.Listing):
                return tuple(_level(context, item, scope) for item in node.items)
            value = evaluate(context, node, scope)
            if isinstance(value, float | str):  # as in na = -99
                return (value,)
            if not isinstance(value, tuple | np.ndarray):
                raise mismatch("a list of levels", value)
            return value if isinstance(value, tuple) else tuple(value.ravel().tolist())
        return CONVERTERS[kind](context, evaluate(context, node, scope, _FITS.get(kind, ANYTHING)))
    except PosdslError as error:
        raise located(error, node) from None


def _in_each_group(context: Context, node: syntax.Node, scope: Scope) -> Several:
    outer, reads, parts = context.group, context.reads, []
    context.reads = set()
    for group in range(len(context.space.shares)):
        context.group = group
        parts.append(as_expr(context, evaluate(context, node, scope)))
    context.group, context.reads = outer, reads | (context.reads - {"group"})
    return Several(tuple(parts))


def _level(context: Context, node: syntax.Node, scope: Scope) -> float | str:
    """A number or a word, which needs no quotes unless the spec has given it another meaning."""
    if isinstance(node, syntax.Name) and not scope.find(node.text):
        return node.text
    value = evaluate(context, node, scope, VARIABLE)
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float | str):
        raise located(mismatch("a word or a number", value), node)
    return value


def _name(context: Context, node: syntax.Name, scope: Scope, fits: int) -> Any:
    name = node.text
    is_column = context.is_column(name) and not node.span.source.is_library
    if entry := scope.find(name):
        value = force(context, entry.value, fits) if isinstance(entry.value, Lazy) else entry.value
        if is_column and fits != ANYTHING and not isinstance(value, str | tuple):
            return name
        if isinstance(value, Defined):
            raise SpecError(f"{name} is a definition, which has no value", advice="Call it on a line of its own.")
        return value
    if context.columns is None and (
        fits == VARIABLE or (fits == LIST and name not in _BEFORE_COLUMNS and not _is_groups(context, name))
    ):
        return name
    if is_column and (name not in _BEFORE_COLUMNS or fits == VARIABLE):
        return name
    if name in ("left", "right"):
        if is_column and context.twins is None:
            return name
    elif is_column and fits == LIST and name not in _STANDS_FOR_MANY:
        return name
    if name in BUILTINS:
        return call(context, BUILTINS[name], (), scope)
    raise unknown(context, name, scope, fits != ANYTHING)


def _is_groups(context: Context, name: str) -> bool:
    return name == "groups" and context.known_space is not None


def as_builtin(context: Context, node: syntax.Node, scope: Scope) -> Any:
    """The value of a node in a place where no column can stand: before an index, or alone on a line."""
    if (
        isinstance(node, syntax.Name)
        and node.text in BUILTINS
        and context.is_column(node.text)
        and not scope.find(node.text)
    ):
        return call(context, BUILTINS[node.text], (), scope)
    return evaluate(context, node, scope)


def _made_once(context: Context, node: syntax.Call, scope: Scope) -> Any:
    """One call of `unknown` is one unknown, though it is evaluated again for each group and each comparison."""
    key = node, id(scope.names)
    if key not in context.made:
        context.made[key] = Lazy(node, scope)  # which keeps the scope, and so its id, alive
    return _remembered(context, context.made[key], lambda: call(context, BUILTINS["unknown"], node.arguments, scope))


def _call(context: Context, node: syntax.Call, scope: Scope, fits: int) -> Any:
    name = syntax.as_call(node)[0]
    if name in BUILTINS and not _hides(scope, name):
        if name == "unknown":
            return _made_once(context, node, scope)
        return call(context, BUILTINS[name], node.arguments, scope)
    if name and not (name in BUILTINS or scope.find(name) or context.is_column(name)):
        raise located(unknown(context, name, scope, False, is_called=True), node.function)
    value = evaluate(context, node.function, scope)
    if isinstance(value, Symbol) and BUILTINS[value.name].named:
        return call(context, BUILTINS[value.name], node.arguments, scope)
    raise SpecError(f"{describe(value)} cannot be called", advice="An index takes square brackets.")


def _hides(scope: Scope, name: str) -> bool:
    """A number cannot be called, so `param lasso = 1` leaves lasso(...) as it was."""
    entry = scope.find(name)
    return entry is not None and (isinstance(entry.value, Defined) or BUILTINS[name].is_parameter)


def _index(context: Context, node: syntax.Index, scope: Scope, fits: int) -> Any:
    target = as_builtin(context, node.target, scope)
    fits = VARIABLE if len(node.items) > 1 else LIST if isinstance(target, Symbol) and target.is_vector else ANYTHING
    if isinstance(target, Symbol) and target.group is not None:  # in Sigma("a")[learned], the graph is that of a
        outer, reads = context.group, context.reads
        context.group, context.reads = target.group, set()
        items = [evaluate(context, item, scope, fits) for item in node.items]
        context.group, context.reads = outer, reads | (context.reads - {"group"})
    else:
        items = [evaluate(context, item, scope, fits) for item in node.items]
    for item, value in zip(node.items, items, strict=True):
        if isinstance(value, str) and fits != ANYTHING and context.known_space is not None:
            try:
                context.index(value)
            except PosdslError as error:
                raise located(error, item) from None
    return index(context, target, items)


def _listing(context: Context, node: syntax.Listing, scope: Scope, fits: int) -> Any:
    items = [evaluate(context, item, scope, VARIABLE) for item in node.items]
    if all(isinstance(item, str | tuple) for item in items):
        return _names(context, node, scope, items)
    # Among numbers or sets, inf and pairs are the built-ins, whatever the columns are called.
    items = [evaluate(context, n, scope) if isinstance(v, str) else v for n, v in zip(node.items, items, strict=True)]
    if any(isinstance(item, str | tuple) for item in items):
        raise SpecError("this list mixes variables with other things", advice='Quote a name that is a number: "1".')
    if all(isinstance(item, EntrySet) for item in items):
        context.spend(10 * sum(len(item.positions) for item in items))
        return SetOfSets(EntrySet.of(np.concatenate([item.positions for item in items])).positions, tuple(items))
    parts = [as_expr(context, item) for item in items]
    if (size := sum(part.size for part in parts)) > limits.MOST_COEFFICIENTS + len(context.variables) ** 2:
        raise ex.too_many_coefficients()
    context.spend(size)
    return operators.plain(ex.stack(parts))


def _names(context: Context, node: syntax.Listing, scope: Scope, items: list[Any]) -> tuple[str, ...]:
    context.spend(10 * sum(len(item) for item in items if isinstance(item, tuple)))
    names: dict[str, None] = {}
    for item, value in zip(node.items, items, strict=True):
        for name in (value,) if isinstance(value, str) else value:
            if name in names and isinstance(item, syntax.Name | syntax.String) and not scope.find(item.text):
                raise SpecError(f"{name} is in this list twice", item.span, "Remove one of the two.")
            names[name] = None
    return tuple(names) if not items or any(isinstance(item, str) for item in items) else list_of_lists(items)


def _string(context: Context, node: syntax.String, scope: Scope, fits: int) -> str:
    if node.span.source.folder == context.folder:
        return node.text
    text = Included(node.text)
    text.folder = node.span.source.folder
    return text


def _unary(context: Context, node: syntax.Unary, scope: Scope, fits: int) -> Any:
    if node.operator == "()":
        return evaluate(context, node.operand, scope, fits)
    return operators.unary(context, node.operator, evaluate(context, node.operand, scope))


def _binary(context: Context, node: syntax.Binary, scope: Scope, fits: int) -> Any:
    spine = [node]  # a long sum leans left, so it is walked without recursion
    while isinstance(spine[-1].left, syntax.Binary):
        spine.append(spine[-1].left)
    value = evaluate(context, spine[-1].left, scope, LIST if fits != ANYTHING else ANYTHING)
    for adds, run in groupby(reversed(spine), lambda step: step.operator in ("+", "-")):
        steps = list(run)
        if adds and len(steps) > _LONG and isinstance(value, ex.Expr):
            terms = [operators.unary(context, step.operator, evaluate(context, step.right, scope)) for step in steps]
            value = operators.long_sum(context, [value, *terms])
            continue
        for step in steps:
            right = evaluate(context, step.right, scope, LIST if isinstance(value, str | tuple) else ANYTHING)
            try:
                value = operators.binary(context, step.operator, value, right)
            except PosdslError as error:
                raise located(error, step) from None
    return value


def _walk(context: Context, node: syntax.Walk, scope: Scope, fits: int) -> Any:
    """A walk is the graph or the dag of its links, and a list in it is joined to the whole of its neighbour."""
    if len(set(node.links)) > 1:
        raise SpecError("this mixes -- with ->", advice="Use -- in graph(...), and -> in dag(...).")
    stops = [convert(context, stop, scope, "OneOrMore") for stop in node.stops]
    context.spend(20 * sum(len(a) * len(b) for a, b in pairwise(stops)))
    links = np.hstack([[np.repeat(a, len(b)), np.tile(b, len(a))] for a, b in pairwise(stops)])
    if node.links[0] == "->":
        return Dag(links)
    if (loops := links[0][links[0] == links[1]]).size:
        raise SpecError(f"this joins {context.variables[loops[0]]} to itself", advice="vertices(A) gives the diagonal.")
    return EntrySet.of(packing.position(links[0], links[1], context.d))


_RULES: dict[type, Callable[[Context, Any, Scope, int], Any]] = {
    syntax.Number: lambda context, node, scope, fits: node.value,
    syntax.String: _string,
    syntax.Name: _name,
    syntax.Listing: _listing,
    syntax.Call: _call,
    syntax.Index: _index,
    syntax.Unary: _unary,
    syntax.Binary: _binary,
    syntax.Walk: _walk,
}
