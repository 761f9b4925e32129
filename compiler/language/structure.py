"""What the syntax tree shows by itself, so that it is checked even in a definition that nothing calls."""

from __future__ import annotations

import re
from collections.abc import Sequence

from posdsl.compiler import limits
from posdsl.compiler.builtins import BUILTINS
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import Span, SpecError

_DIRECTED = ("dag", "cis", "Lambda")


def check_blocks(statements: Sequence[syntax.Node]) -> None:
    """Refuse recursion, faulty parameters, and statements that belong outside a block."""
    if len(statements) > limits.MOST_STATEMENTS:
        raise too_many_statements(statements[limits.MOST_STATEMENTS].span)
    definitions = [statement for statement in statements if isinstance(statement, syntax.Definition)]
    unfinished = {d.name.text: d.name.span for d in reversed(definitions) if d.name.text not in BUILTINS}
    for statement in statements:
        if isinstance(statement, syntax.Loop):
            _check_block(statement, {})
        elif isinstance(statement, syntax.Definition):
            _check_block(statement, unfinished)
            unfinished.pop(statement.name.text, None)


def too_many_statements(span: Span | None = None) -> SpecError:
    cause = f"this expands to more than {limits.MOST_STATEMENTS:,} statements, which is the limit"
    return SpecError(cause, span, "Constrain a whole entry set in one statement, as in K[pairs] <= 0.")


def parameter_name(parameter: syntax.Node) -> str:
    if not isinstance(parameter, syntax.Name | syntax.Keyword):
        raise SpecError("expected the name of a parameter here", parameter.span, "Write define name(a, b = 1) { ... }")
    return parameter.text if isinstance(parameter, syntax.Name) else parameter.name


def _check_block(block: syntax.Loop | syntax.Definition, unfinished: dict[str, Span]) -> None:
    own = set()
    for parameter in block.parameters if isinstance(block, syntax.Definition) else ():
        if (name := parameter_name(parameter)) in own:
            raise SpecError(f"two parameters are called {name}", parameter.span, "Give this one another name.")
        own.add(name)
    for statement in block.body:
        is_param = isinstance(statement, syntax.Binding) and statement.keyword == "param"
        if is_param or isinstance(statement, syntax.Directive | syntax.Select):
            raise SpecError("this statement cannot stand in a loop or a definition", statement.span, "Move it outside.")
        if isinstance(statement, syntax.Loop | syntax.Definition):
            _check_block(statement, _without(unfinished, own))
        if isinstance(statement, syntax.Binding | syntax.Definition):
            own.add(statement.name.text)
        elif isinstance(statement, syntax.Requirement):
            name = syntax.as_call(statement.value)[0]
            if name in unfinished and name not in own:
                raise recursion(name, unfinished[name], statement.span)


def _without(names: dict[str, Span], hidden: set[str]) -> dict[str, Span]:
    return {k: v for k, v in names.items() if k not in hidden} if any(name in names for name in hidden) else names


def recursion(name: str, definition: Span, span: Span | None = None) -> SpecError:
    cause = f"{name} is called before its definition is complete: recursion is not allowed"
    return SpecError(cause, span, "A definition may call only those above it.", related=[definition])


def is_directed(statements: Sequence[syntax.Node]) -> bool:
    """Whether the statements, or the definitions that they call, speak of arcs."""
    sources = {statement.span.source for statement in statements}
    if not any(re.search(rf"\b({'|'.join(_DIRECTED)})\b|[-−–]>|→", source.text) for source in sources):
        return False
    uncalled = {s.name.text: s for s in statements if isinstance(s, syntax.Definition)}
    waiting = [s for s in statements if not isinstance(s, syntax.Definition | syntax.Directive)]
    while waiting:
        for node in syntax.descend(waiting.pop()):
            if isinstance(node, syntax.Name) and node.text in uncalled:
                waiting.append(uncalled.pop(node.text))
            elif _speaks_of_arcs(node):
                return True
    return False


def _speaks_of_arcs(node: syntax.Node) -> bool:
    if isinstance(node, syntax.Walk):
        return node.links[0] == "->"
    if isinstance(node, syntax.Index | syntax.Requirement):
        node = node.target if isinstance(node, syntax.Index) else node.value
        return syntax.as_call(node)[0] in _DIRECTED
    return isinstance(node, syntax.Call) and syntax.as_call(node)[0] in _DIRECTED


def states(statements: Sequence[syntax.Node], builtin: str) -> bool:
    """Whether the statements, or the definitions that they call, have a line that calls this built-in."""
    if not any(builtin in source.text for source in {statement.span.source for statement in statements}):
        return False
    uncalled = {s.name.text: s for s in statements if isinstance(s, syntax.Definition)}
    own = {s.name.text for s in statements if isinstance(s, syntax.Definition | syntax.Binding)}
    waiting = list(statements)
    while waiting and builtin not in own:
        statement = waiting.pop()
        if isinstance(statement, syntax.Loop):
            waiting += statement.body
        elif isinstance(statement, syntax.Requirement):
            if (name := syntax.as_call(statement.value)[0]) == builtin:
                return True
            waiting += uncalled.pop(name).body if name in uncalled else ()
    return False
