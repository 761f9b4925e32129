"""A parsed spec with its includes, and what it says before any data are read."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from posdsl.compiler.builtins.directives import Data, Statistic
from posdsl.compiler.families.base import CONTINUOUS, GROUPED, Family
from posdsl.compiler.families.catalogue import FAMILIES, having
from posdsl.compiler.language.context import Context, Files
from posdsl.compiler.language.evaluate import call, convert, evaluate
from posdsl.compiler.language.faults import at_statement, located
from posdsl.compiler.language.includes import Includes
from posdsl.compiler.language.registry import DATA, STATISTICS, Registry
from posdsl.compiler.language.scope import Scope, declare, is_call_of
from posdsl.compiler.language.structure import check_blocks, is_directed, states
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import LibraryError, PosdslError, Source, Span, SpecError, listing, suggest
from posdsl.grammar.parser import collector_paused

__all__ = ["Outline", "Program", "at_statement", "choose", "load_program", "read_outline"]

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
        return is_directed(self.statements)

    def context(
        self, family: Family | None = None, columns: Collection[str] | None = (), variables: Sequence[str] = ()
    ) -> Context:
        context = Context(self.files, self.start, family, columns, tuple(variables), folder=self.source.folder)
        context.may_be_directed = self.may_be_directed
        return context

    def scoped(
        self, params: Mapping[str, float], last: syntax.Node | None = None
    ) -> tuple[list[Scoped], dict[str, float]]:
        """Each statement, up to the `last` if one is given, with the names that it sees; and each param's value."""
        scope, scoped, values = Scope({}, is_top=True), [], {}
        for statement in self.statements:
            if isinstance(statement, syntax.Binding) and statement.keyword == "param":
                name = statement.name
                default = convert(self.context(), statement.value, scope, "float")
                values[name.text] = params.get(name.text, default)
                scope = scope.bind(name.text, values[name.text], name.span)
            else:
                scope = declare(statement, scope)
                scoped.append((statement, scope))
            if statement is last:
                return scoped, values
        for given in params.keys() - values.keys():
            advice = suggest(given, values) or f"Declare it in the spec: param {given} = {params[given]:g}"
            raise SpecError(f"the spec has no param {given}", advice=advice, place=self.source.name)
        return scoped, values


def load_program(source: Source, files: Files) -> Program:
    statements = Includes(files).statements(source)
    check_blocks(statements)
    return Program(source, statements, files)


@dataclass(frozen=True, eq=False)
class Outline:
    """What decides how the data are read."""

    program: Program
    family: Family
    data: Data | None
    statistic: Statistic
    groups: str | None
    parameters: Mapping[str, float]

    def context(self, columns: Collection[str], variables: Sequence[str]) -> Context:
        context = self.program.context(self.family, columns, variables)
        context.takes_words = self.statistic.takes_words
        return context

    def check_params(self, params: Mapping[str, float]) -> None:
        """The data are read once, with the spec's own values, so a param that bears on them must keep its value."""
        other = read_outline(self.program, params)
        for keyword in ("data", "statistic"):
            if getattr(other, keyword) != getattr(self, keyword):
                cause = "a param on this line says how the data are read, so it cannot be replaced"
                raise SpecError(cause, self.program.span(keyword), "Change its value in the spec.")

    def variables(self, columns: Collection[str] | None, usable: Sequence[str]) -> tuple[str, ...] | None:
        """The list on the `variables` line, if there is one. Without columns, any name is accepted."""
        if not (line := self.program.directives.get("variables")):
            return None
        context = self.program.context(self.family, columns and dict.fromkeys(columns), usable)
        words = {node.text for node in syntax.descend(line.value) if isinstance(node, syntax.Name)}
        uses_twins = columns and any(side in words and side not in columns for side in ("left", "right"))
        for statement, scope in self.program.scoped(self.parameters, line)[0]:
            if uses_twins and isinstance(statement, syntax.Requirement) and is_call_of(statement, scope, "paired"):
                evaluate(context, statement.value, scope)
        if names := convert(context, line.value, scope, "Names"):
            return names
        advice = "Keep at least one." if columns else "Without data, list the variables by name."
        raise SpecError("this leaves no variables", line.span, advice)


def read_outline(program: Program, params: Mapping[str, float] | None = None) -> Outline:
    context = program.context()
    with collector_paused():
        scoped, parameters = program.scoped(params or {})
    scopes = {statement: scope for statement, scope in scoped if isinstance(statement, syntax.Directive)}
    lines = program.directives
    if "family" not in lines:
        advice = f"Start with `family gaussian`, or with {listing(list(FAMILIES)[1:], joiner='or')}."
        kinds = [type(statement) for statement in program.statements]
        if syntax.Definition in kinds and set(kinds) <= {syntax.Definition, syntax.Binding}:
            count, name = kinds.count(syntax.Definition), Path(program.source.name).name
            cause = f"a library of {count} definition{'s' * (count > 1)}, with no family"
            raise LibraryError(cause, program.start, f'Use it from a spec that says: include "{name}"')
        raise SpecError("the spec names no family", program.start, advice)
    name = convert(context, lines["family"].value, Scope({}), "Word")
    if name not in FAMILIES:
        advice = suggest(name, FAMILIES) or f"The families are {listing(FAMILIES)}."
        raise SpecError(f"there is no family {name}", lines["family"].value.span, advice)
    family = context.family = FAMILIES[name].stated(lambda builtin: states(program.statements, builtin))
    for keyword, trait in (("statistic", CONTINUOUS), ("groups", GROUPED)):
        if keyword in lines and not family.has(trait):
            if remedy := family.remedies.get(trait):
                raise SpecError(f"`{keyword}` does not apply to this model as it stands", lines[keyword].span, remedy)
            cause = f"`{keyword}` applies to family {listing(having(trait), joiner='or')} only"
            raise SpecError(cause, lines[keyword].span, "Remove this line.")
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


def choose(context: Context, table: Registry, node: syntax.Node, scope: Scope, what: str) -> Any:
    """Call one of the few names that a statement allows."""
    name, arguments = (node.text, ()) if isinstance(node, syntax.String) else syntax.as_call(node)
    try:
        if name not in table:
            advice = suggest(name, table) or f"Choose from {listing(table)}."
            advice += ' A path goes in quotes: data "file.csv"' * (table is DATA)
            raise SpecError(f"there is no {what} called {name or node.span.text}", advice=advice)
        return call(context, table[name], arguments, scope)
    except PosdslError as error:
        raise located(error, node) from None
