"""A spec as it is being written: what parses of it and its includes, and which definition each name refers to."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from dataclasses import fields
from typing import NamedTuple

from posdsl.compiler.language.context import Files
from posdsl.compiler.language.includes import Includes
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, Source, Span
from posdsl.grammar.recovery import Broken, recover

Block = syntax.Loop | syntax.Definition


class Defining(NamedTuple):
    """Where one of the user's names is defined, and the statement that does it."""

    span: Span
    statement: syntax.Node


class Placed(NamedTuple):
    """A statement, the blocks around it from the outermost on, and the names that it sees."""

    statement: syntax.Node
    blocks: tuple[Block, ...]
    names: Mapping[str, Defining]  # which changes as the walk goes on


class Draft(Includes):
    """`tree` has a `Broken` node for each statement that does not parse, and for each include that cannot be read."""

    def __init__(self, source: Source, files: Files) -> None:
        super().__init__(files)
        self.source = source
        self.errors: list[PosdslError] = []
        self.tree = self.statements(source)

    def parse(self, source: Source) -> Sequence[syntax.Node]:
        statements, errors = recover(source)
        self.errors += errors
        return statements

    def failed(self, line: syntax.Directive, error: PosdslError) -> syntax.Node:
        self.errors.append(error)
        return Broken(line.span, "include", (), None)

    def route_to(self, span: Span) -> list[Span]:
        """The include lines that lead from the spec itself to a place, and then the place."""
        line = self.lines.get(span.source.name) if span.source.included else None
        return [*self.route_to(line.span), span] if line else [span]


def walk(
    statements: Sequence[syntax.Node], blocks: tuple[Block, ...] = (), outer: ChainMap[str, Defining] | None = None
) -> Iterator[Placed]:
    """Every statement in the order of the text, those in blocks too."""
    names = ChainMap() if outer is None else outer.new_child()
    for statement in statements:
        yield Placed(statement, blocks, names)
        if isinstance(statement, Block):
            yield from walk(statement.body, (*blocks, statement), names.new_child(local_names(statement)))
        define(names.maps[0], statement)


def define(names: MutableMapping[str, Defining], statement: syntax.Node) -> None:
    """Enter what a statement defines in its block. The first definition stands, unless it is the library's."""
    if (name := defined_name(statement)) and (name.text not in names or names[name.text].span.source.is_library):
        names[name.text] = Defining(name.span, statement)


def defined_name(statement: syntax.Node) -> syntax.Name | None:
    return statement.name if isinstance(statement, syntax.Binding | syntax.Definition | Broken) else None


def local_names(block: Block) -> dict[str, Defining]:
    """The variables of a loop, or the parameters of a definition."""
    found = {}
    for node in block.names if isinstance(block, syntax.Loop) else block.parameters:
        if isinstance(node, syntax.Name | syntax.Keyword):
            name, span = node.text if isinstance(node, syntax.Name) else node.name, node.span
            found[name] = Defining(span._replace(end_line=span.line, end_column=span.column + len(name)), block)
    return found


def expressions(statement: syntax.Node) -> list[syntax.Node]:
    """What a statement evaluates, without its block and without the names that it defines."""
    if isinstance(statement, syntax.Loop):
        return [statement.items]
    if isinstance(statement, syntax.Definition):
        return [parameter.value for parameter in statement.parameters if isinstance(parameter, syntax.Keyword)]
    if isinstance(statement, syntax.Binding):
        return [statement.value]
    return [] if isinstance(statement, Broken) else _children(statement)


def mentions(statement: syntax.Node) -> Iterator[syntax.Name]:
    return (node for node in syntax.descend(*expressions(statement)) if isinstance(node, syntax.Name))


def holds(outer: Span, inner: Span) -> bool:
    """Whether one span starts within another, or at its end."""
    is_between = (outer.line, outer.column) <= (inner.line, inner.column) <= (outer.end_line, outer.end_column)
    return is_between and outer.source.name == inner.source.name


def _children(node: syntax.Node) -> list[syntax.Node]:
    values = [getattr(node, member.name) for member in fields(node)[1:]]
    parts = (part for value in values for part in (value if isinstance(value, tuple) else [value]))
    return [part for part in parts if isinstance(part, syntax.Node)]
