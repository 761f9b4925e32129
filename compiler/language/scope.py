"""The user's own names. Each is bound once, and seen only by what follows it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import Span, SpecError


@dataclass(eq=False)
class Lazy:
    """A `let` or an argument. It has a value for each group, since `K` in it may mean any of them."""

    node: syntax.Node
    scope: Scope
    known: dict[int, tuple[Any, frozenset[str]]] = field(default_factory=dict)  # with what each value read


@dataclass(frozen=True, eq=False)
class Defined:
    """A `define`. `size` counts its statements once the definitions that it calls are expanded."""

    node: syntax.Definition
    scope: Scope
    size: int


class Entry(NamedTuple):
    value: Any
    serial: int
    span: Span


class Scope(NamedTuple):
    """A block's names, of which the first `visible` are defined so far, inside an outer scope."""

    names: dict[str, Entry]
    visible: int = 0
    outer: Scope | None = None

    def bind(self, name: str, value: Any, span: Span) -> Scope:
        if earlier := self.names.get(name):
            raise SpecError(f"{name} is already defined", span, "Give this one another name.", related=[earlier.span])
        self.names[name] = Entry(value, self.visible, span)
        return Scope(self.names, self.visible + 1, self.outer)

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


def expanded_size(body: tuple[syntax.Node, ...], scope: Scope) -> int:
    """The statements in a block with definitions expanded, and each loop's body counted once."""
    size = 0
    for statement in body:
        size += 1
        if isinstance(statement, syntax.Loop):
            size += expanded_size(statement.body, scope) - 1
        elif isinstance(statement, syntax.Requirement):
            entry = scope.find(syntax.as_call(statement.value)[0])
            size += entry.value.size if entry and isinstance(entry.value, Defined) else 0
    return max(size, 1)
