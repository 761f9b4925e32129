"""A parsed spec with its includes, and what it says before any data are read."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from posdsl.compiler import limits
from posdsl.compiler.builtins.directives import Data, Declared, Statistic
from posdsl.compiler.language.context import Context, Files
from posdsl.compiler.language.evaluate import call, convert, located
from posdsl.compiler.language.registry import BUILTINS, DATA, FAMILIES, STATISTICS, Table
from posdsl.compiler.language.scope import Defined, Lazy, Scope, expanded_size
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, Source, Span, SpecError, listing, suggest
from posdsl.grammar.parser import parse

Scoped = tuple[syntax.Node, Scope]


@dataclass(frozen=True, eq=False)
class Program:
    source: Source
    statements: tuple[syntax.Node, ...]
    files: Files

    @property
    def start(self) -> Span:
        return Span(self.source, 1, 1, 1, 1)

    @cached_property
    def directives(self) -> dict[str, syntax.Directive]:
        found: dict[str, syntax.Directive] = {}
        for statement in self.statements:
            if isinstance(statement, syntax.Directive):
                if earlier := found.get(statement.keyword):
                    cause = f"the spec has a second `{statement.keyword}` line"
                    raise SpecError(cause, statement.span, "Keep one of the two.", related=[earlier.span])
                found[statement.keyword] = statement
        return found

    def span(self, keyword: str) -> Span | None:
        return self.directives[keyword].span if keyword in self.directives else None

    @cached_property
    def may_be_directed(self) -> bool:
        texts = {statement.span.source.text for statement in self.statements}
        return any(word in text for text in texts for word in ("dag", "cis", "Lambda"))

    def scoped(self, params: Mapping[str, float]) -> tuple[list[Scoped], dict[str, float]]:
        """Each statement with the names that it sees, and the value of each param."""
        scope, scoped, values = Scope({}), [], {}
        for statement in self.statements:
            if isinstance(statement, syntax.Binding) and statement.keyword == "param":
                name = statement.name
                default = convert(Context(self.files, statement.span), statement.value, scope, "float")
                values[name.text] = params.get(name.text, default)
                scope = scope.bind(name.text, values[name.text], name.span)
            else:
                scope = declare(statement, scope)
                scoped.append((statement, scope))
        for given in params.keys() - values.keys():
            advice = suggest(given, values) or f"Declare it in the spec: param {given} = {params[given]:g}"
            raise SpecError(f"the spec has no param {given}", advice=advice, place=self.source.name)
        return scoped, values


def declare(statement: syntax.Node, scope: Scope) -> Scope:
    """The scope after a statement."""
    if isinstance(statement, syntax.Binding):
        return scope.bind(statement.name.text, Lazy(statement.value, scope), statement.name.span)
    if isinstance(statement, syntax.Definition):
        for parameter in statement.parameters:
            if not isinstance(parameter, syntax.Name | syntax.Keyword):
                raise SpecError("expected the name of a parameter here", parameter.span)
        defined = Defined(statement, scope, expanded_size(statement.body, scope))
        return scope.bind(statement.name.text, defined, statement.name.span)
    return scope


def load_program(source: Source, files: Files) -> Program:
    own = (source.folder / Path(source.name).name).resolve()
    return Program(source, tuple(_with_includes(source, files, [own], {own})), files)


def _with_includes(source: Source, files: Files, open_paths: list[Path], seen: set[Path]) -> Iterator[syntax.Node]:
    for statement in parse(source):
        if not (isinstance(statement, syntax.Directive) and statement.keyword == "include"):
            yield statement
            continue
        if not isinstance(statement.value, syntax.String):
            raise SpecError("expected a path in quotes here", statement.value.span, 'Write include "library.pos".')
        try:
            path = Context(files, statement.span).path(statement.value.text)
            key = path.resolve()
            if key in open_paths:
                circle = " -> ".join(p.name for p in [*open_paths[open_paths.index(key) :], key])
                raise SpecError(f"this include is circular: {circle}", advice="Move what both need to a third file.")
            if len(open_paths) > limits.MOST_DEPTH:
                raise SpecError(f"includes are nested more than {limits.MOST_DEPTH} deep, which is the limit")
            included = None if key in seen else Source(str(path), files.text(path), path.parent)
        except PosdslError as error:
            raise at_statement(error, statement.span) from None
        if included:
            seen.add(key)
            yield from _with_includes(included, files, [*open_paths, key], seen)


def at_statement(error: PosdslError, span: Span | None) -> PosdslError:
    """Point an error at a statement, unless it has a line of its own in some file."""
    if span and not error.span and not error.place.rpartition(":")[2].isdigit():
        error.cause = f"{error.place}: {error.cause}" if error.place else error.cause
        error.span, error.place = span, ""
    return error


@dataclass(frozen=True, eq=False)
class Outline:
    """What decides how the data are read."""

    program: Program
    family: str
    data: Data | None
    statistic: Statistic
    groups: str | None
    parameters: Mapping[str, float]

    def _statements(self, columns: Collection[str] | None, everything: Sequence[str]) -> Iterator[tuple[Any, ...]]:
        context = Context(self.program.files, self.program.start, self.family, columns, tuple(everything))
        for statement, scope in self.program.scoped(self.parameters)[0]:
            context.span = statement.span
            yield context, statement, scope

    def variables(self, columns: Collection[str] | None, usable: Sequence[str]) -> tuple[str, ...] | None:
        """The list on the `variables` line, if there is one. Without columns, any name is accepted."""
        for context, statement, scope in self._statements(columns, usable):
            if statement is self.program.directives.get("variables"):
                if names := convert(context, statement.value, scope, "Names"):
                    return names
                advice = "" if columns else "Without data, list the variables by name."
                raise SpecError("this leaves no variables", statement.span, advice)
        return None

    def levels(self, columns: Sequence[str]) -> dict[str, Declared]:
        found: dict[str, Declared] = {}
        for context, statement, scope in self._statements(columns, columns):
            if is_call_of(statement, scope, "levels"):
                try:
                    declared = call(context, BUILTINS["levels"], syntax.as_call(statement.value)[1], scope)
                except PosdslError as error:
                    raise located(error, statement) from None
                for name in declared.names:
                    if name in found and found[name].levels != declared.levels:
                        cause = f"the levels of {name} are declared twice"
                        raise SpecError(cause, statement.span, "Keep one declaration.", related=[found[name].span])
                    found[name] = declared
        return found


def is_call_of(statement: syntax.Node, scope: Scope, name: str) -> bool:
    if not isinstance(statement, syntax.Requirement):
        return False
    return syntax.as_call(statement.value)[0] == name and not scope.find(name)


def read_outline(program: Program) -> Outline:
    context = Context(program.files, program.start)
    scoped, parameters = program.scoped({})
    scopes = {statement: scope for statement, scope in scoped if isinstance(statement, syntax.Directive)}
    lines = program.directives
    if "family" not in lines:
        advice = f"Start with `family gaussian`, or with {listing(FAMILIES[1:]).replace(' and ', ' or ')}."
        raise SpecError("the spec names no family", program.start, advice)
    family = context.family = convert(context, lines["family"].value, Scope({}), "Word")
    if family not in FAMILIES:
        advice = suggest(family, FAMILIES) or f"The families are {listing(FAMILIES)}."
        raise SpecError(f"there is no family {family}", lines["family"].value.span, advice)
    for keyword in ("statistic", "groups"):
        if keyword in lines and family != "gaussian":
            raise SpecError(f"`{keyword}` applies to family gaussian only", lines[keyword].span, "Remove this line.")
    data, statistic, groups = None, Statistic("covariance"), None
    if line := lines.get("data"):
        context.span, name = line.span, syntax.as_call(line.value)[0]
        is_path = not name or (isinstance(line.value, syntax.Name) and scopes[line].find(name))
        node = syntax.Call(line.span, syntax.Name(line.span, "samples"), (line.value,)) if is_path else line.value
        data = choose(context, DATA, node, scopes[line], "kind of data")
    if line := lines.get("statistic"):
        statistic = choose(context, STATISTICS, line.value, scopes[line], "statistic")
    if line := lines.get("groups"):
        groups = convert(context, line.value, scopes[line], "Word")
    return Outline(program, family, data, statistic, groups, parameters)


def choose(context: Context, table: Table, node: syntax.Node, scope: Scope, what: str) -> Any:
    """Call one of the few names that a statement allows."""
    name, arguments = syntax.as_call(node)
    try:
        if name not in table:
            advice = suggest(name, table) or f"Choose from {listing(builtin.usage for builtin in table.values())}."
            raise SpecError(f"there is no {what} called {name or node.span.text}", advice=advice)
        return call(context, table[name], arguments, scope)
    except PosdslError as error:
        raise located(error, node) from None
