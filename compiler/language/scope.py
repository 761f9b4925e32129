"""The user's own names. Each is bound once, and seen only by what follows it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import Span, SpecError

DECLARATIONS = ("paired", "levels")  # the built-ins that run before the other statements, whose meaning they change


@dataclass(eq=False)
class Lazy:
    """A `let` or an argument. It has a value for each group, since `K` in it may mean any of them."""

    node: syntax.Node
    scope: Scope
    name: str = ""  # of the `let`
    known: dict[int, tuple[Any, frozenset[str]]] = field(default_factory=dict)  # with what each value read


@dataclass(frozen=True, eq=False)
class Defined:
    """A `define`. `size` counts its statements once the definitions that it calls are expanded."""

    node: syntax.Definition
    scope: Scope
    size: int
    declares_levels: bool


class Entry(NamedTuple):
    value: Any
    serial: int
    span: Span


class Scope(NamedTuple):
    """A block's names, of which the first `visible` are defined so far, inside an outer scope."""

    names: dict[str, Entry]
    visible: int = 0
    outer: Scope | None = None
    is_top: bool = False  # of the spec, and in no block

    def bind(self, name: str, value: Any, span: Span) -> Scope:
        if earlier := self.names.get(name):
            raise SpecError(f"{name} is already defined", span, "Give this one another name.", related=[earlier.span])
        self.names[name] = Entry(value, self.visible, span)
        return Scope(self.names, self.visible + 1, self.outer, self.is_top)

    def inner(self) -> Scope:
        return Scope({}, 0, self)

    def find(self, name: str, later: bool = False) -> Entry | None:
        scope: Scope | None = self
        while scope is not None:
            entry = scope.names.get(name)
            if entry and (later or entry.serial < scope.visible):
                return entry
            scope = scope.outer
        return None

    def known(self) -> list[str]:
        return [*list(self.names)[: self.visible], *(self.outer.known() if self.outer else ())]


def declare(statement: syntax.Node, scope: Scope) -> Scope:
    """The scope after a statement. The library's names stand further out, so that a spec may use them for its own."""
    if statement.span.source.is_library and scope.is_top:
        return scope._replace(outer=declare(statement, scope.outer or Scope({})))
    if isinstance(statement, syntax.Binding):
        return scope.bind(statement.name.text, Lazy(statement.value, scope, statement.name.text), statement.name.span)
    if isinstance(statement, syntax.Definition):
        body = statement.body
        defined = Defined(statement, scope, expanded_size(body, scope), declares_levels(body, scope))
        return scope.bind(statement.name.text, defined, statement.name.span)
    return scope


def is_call_of(statement: syntax.Node, scope: Scope, builtin: str) -> bool:
    if not isinstance(statement, syntax.Requirement):
        return False
    return syntax.as_call(statement.value)[0] == builtin and not called(statement, scope)


def called(statement: syntax.Node, scope: Scope) -> Defined | None:
    """The definition that a statement calls, if it is such a call."""
    entry = scope.find(syntax.as_call(statement.value)[0]) if isinstance(statement, syntax.Requirement) else None
    return entry.value if entry and isinstance(entry.value, Defined) else None


def declares_levels(body: tuple[syntax.Node, ...], scope: Scope) -> bool:
    for statement in body:
        if isinstance(statement, syntax.Loop | syntax.Definition) and declares_levels(statement.body, scope):
            return True
        defined = called(statement, scope)
        if defined.declares_levels if defined else is_call_of(statement, scope, "levels"):
            return True
    return False


def expanded_size(body: tuple[syntax.Node, ...], scope: Scope) -> int:
    """The statements in a block with definitions expanded, and each loop's body counted once."""
    size = 0
    for statement in body:
        size += 1
        if isinstance(statement, syntax.Loop):
            size += expanded_size(statement.body, scope) - 1
        elif defined := called(statement, scope):
            size += defined.size
    return max(size, 1)
