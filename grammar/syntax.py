"""The syntax tree. Every node keeps the span of its text."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields

from posdsl.grammar.diagnostics import Span


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Number(Node):
    value: float


@dataclass(frozen=True, slots=True, eq=False)
class String(Node):
    text: str


@dataclass(frozen=True, slots=True, eq=False)
class Name(Node):
    text: str


@dataclass(frozen=True, slots=True, eq=False)
class Listing(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Keyword(Node):
    """An argument given by name, or a parameter with its default."""

    name: str
    value: Node


@dataclass(frozen=True, slots=True, eq=False)
class Call(Node):
    function: Node
    arguments: tuple[Node, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Index(Node):
    target: Node
    items: tuple[Node, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Unary(Node):
    operator: str
    operand: Node


@dataclass(frozen=True, slots=True, eq=False)
class Binary(Node):
    operator: str
    left: Node
    right: Node


@dataclass(frozen=True, slots=True, eq=False)
class Walk(Node):
    """Variables joined by `--` or `->`."""

    stops: tuple[Node, ...]
    links: tuple[str, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Directive(Node):
    """`family`, `data`, `variables`, `statistic`, `groups` or `include`, with its argument."""

    keyword: str
    value: Node


@dataclass(frozen=True, slots=True, eq=False)
class Binding(Node):
    """`param` or `let`."""

    keyword: str
    name: Name
    value: Node


@dataclass(frozen=True, slots=True, eq=False)
class Requirement(Node):
    """A comparison, or a named constraint or declaration."""

    value: Node


@dataclass(frozen=True, slots=True, eq=False)
class Penalty(Node):
    value: Node


@dataclass(frozen=True, slots=True, eq=False)
class Select(Node):
    name: Name
    grid: Node | None
    criterion: Node


@dataclass(frozen=True, slots=True, eq=False)
class Loop(Node):
    """It has one name for each item, or two for the ends of each."""

    names: tuple[Name, ...]
    items: Node
    body: tuple[Node, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Definition(Node):
    name: Name
    parameters: tuple[Node, ...]
    body: tuple[Node, ...]


def descend(*roots: Node) -> Iterator[Node]:
    """Every node under the roots, in the order of the text."""
    stack = list(reversed(roots))
    while stack:
        node = stack.pop()
        yield node
        for member in reversed(fields(node)[1:]):
            value = getattr(node, member.name)
            stack += [c for c in (value[::-1] if isinstance(value, tuple) else [value]) if isinstance(c, Node)]


def as_call(node: Node) -> tuple[str, tuple[Node, ...]]:
    """The name and arguments of `name(...)` or of a bare `name`; an empty name for anything else."""
    if isinstance(node, Name):
        return node.text, ()
    if isinstance(node, Call) and isinstance(node.function, Name):
        return node.function.text, node.arguments
    return "", ()
