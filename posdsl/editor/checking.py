"""Every independent error in a spec.

The compiler stops at its first error. So the statement at fault is set aside, with all that use a name which it
defines, and the rest is compiled again. Without a statement that sets the model up, such as `family`, the rest would
mean something else, and compiling stops. What was never compiled is then searched for names that cannot exist.
"""

from __future__ import annotations

import difflib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from posdsl.compiler.builtins import BUILTINS
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.language.arguments import CONVERTERS
from posdsl.compiler.language.program import Outline, Program, read_outline
from posdsl.compiler.language.scope import DECLARATIONS
from posdsl.compiler.language.structure import check_blocks
from posdsl.data.dataset import Dataset
from posdsl.data.loading import listed_variables
from posdsl.editor.draft import Block, Draft, Placed, defined_name, expressions, holds, mentions, walk
from posdsl.fit.explanation import outline_of
from posdsl.fit.fitting import Job
from posdsl.fit.sparsity import planned
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import LibraryError, PosdslError, Source, Span, SpecError, suggest
from posdsl.grammar.recovery import MOST_ERRORS, Broken
from posdsl.io.files import DiskFiles
from posdsl.model import Model

_SETTING_UP = ("family", "data", "variables", "groups")


class Unread(PosdslError):
    """A file was left unread on purpose. That is no fault, but what depends on it cannot be checked."""


@dataclass(frozen=True)
class Report:
    """`job` is what compiled once the faulty statements were set aside, and `summary` describes its plan."""

    errors: list[PosdslError]
    summary: str
    job: Job | None
    unread: Sequence[PosdslError] = ()


def check_file(path: str, data: Any = None, params: Mapping[str, float] | None = None) -> Report:
    files = DiskFiles()
    try:
        source = Source(path, files.text(Path(path)), Path(path).parent)
    except PosdslError as error:
        return Report([error], "", None)
    return check(Draft(source, files), data, params or {})


def check(
    draft: Draft, data: Any, params: Mapping[str, float], load: Callable[[Outline], Dataset] | None = None
) -> Report:
    """`load` reads the spec's own data in place of the usual readers."""
    search, model = _ErrorSearch(draft), _Remainder(draft, load)
    summary, job = "", None
    while len(search.errors) <= MOST_ERRORS and search.can_go_on():
        try:
            kept = {name: value for name, value in params.items() if name not in search.lost_names()}
            job = model.compiled(search.remainder(), data, kept)
            break
        except LibraryError as library:
            summary = library.cause
            break
        except PosdslError as error:
            if not search.set_aside(error):
                break
    if search.errors or search.unread:
        search.look_for_unknown_names(job is not None, model.columns)
    try:
        summary = outline_of(job) if job else summary
    except PosdslError as error:  # no backend takes the plan, which is a fault only if the plan is the whole spec's
        error.place = "" if error.span else draft.source.name
        search.errors += [] if search.lost else [error]
        job = None
    return Report(search.in_order(), summary, job, search.unread)


class _Remainder(Model):
    """A model of the statements that are left. Its data are read once."""

    def __init__(self, draft: Draft, load: Callable[[Outline], Dataset] | None) -> None:
        self._draft, self._load = draft, load
        self._files: Any = draft.files
        self._loaded: Dataset | None = None

    @property
    def columns(self) -> Collection[str] | None:
        return self._loaded.columns if self._loaded else None

    def compiled(self, statements: tuple[syntax.Node, ...], data: Any, params: Mapping[str, float]) -> Job:
        check_blocks(statements)
        self._outline, self._plans = read_outline(Program(self._draft.source, statements, self._files)), {}
        with self._located():
            return planned(self._job(data, None, None, params, needs_data=False))

    def _dataset(self, *arguments: Any, **options: Any) -> Dataset:
        if self._loaded is None and self._load and self._outline.data:
            self._loaded = self._load(self._outline)
        elif self._loaded is None:
            self._loaded = super()._dataset(*arguments, **options)
        return self._loaded


class _ErrorSearch:
    """The errors so far, and the statements that are `lost`: the `faulty` ones, and those that depend on them."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.errors = [error for error in draft.errors if not isinstance(error, Unread)]
        self.unread = [error for error in draft.errors if isinstance(error, Unread)]
        self.faulty: set[syntax.Node] = {p.statement for p in walk(draft.tree) if isinstance(p.statement, Broken)}
        self.lacks_include = "include" in map(_keyword, self.faulty)
        self.lost = self._with_dependants()

    def remainder(self) -> tuple[syntax.Node, ...]:
        return _without(self.draft.tree, self.lost)

    def lost_names(self) -> set[str]:
        return {
            name.text for statement in self.draft.tree if statement in self.lost and (name := defined_name(statement))
        }

    def can_go_on(self) -> bool:
        """Whether what is left means what it would in the mended spec."""
        if not self.lost:
            return True
        if any(map(self._is_declaration, self.lost)):
            return False
        left = self.remainder()
        missing = set(_SETTING_UP) - set(map(_keyword, left))
        if all(isinstance(each, syntax.Definition | syntax.Binding | Broken) for each in self.draft.tree):
            return False  # a library, which has nothing to compile
        if self.lacks_include and ("family" in missing or {"data", "variables"} <= missing):
            return False
        gone = missing & {_keyword(statement) for statement in self.draft.tree if statement in self.lost}
        return self._lists_variables(left) if gone == {"data"} else not gone

    def set_aside(self, error: PosdslError) -> bool:
        """Keep the error, and lose the statement at fault. False if no statement is."""
        statement = self._at_fault(error)
        is_known = any(str(error.span) == str(other.span) and error.cause == other.cause for other in self.errors)
        may_be_included = self.lacks_include and error.span and self._is_undefined(error.span)
        if isinstance(error, Unread):
            self.unread.append(error)
        elif not (is_known or may_be_included):
            self.errors.append(error)
        if statement is None or statement in self.lost:
            return False
        self.faulty.add(statement)
        self.lost = self._with_dependants()
        return True

    def look_for_unknown_names(self, is_compiled: bool, columns: Collection[str] | None) -> None:
        """In the statements that were lost, or in all if the rest did not compile."""
        if self.lacks_include:
            return
        spans = [error.span for error in self.errors if error.span]
        for statement, blocks, names in walk(self.draft.tree):
            is_unseen = not is_compiled or not self.lost.isdisjoint((statement, *blocks))
            if not is_unseen or isinstance(statement, syntax.Directive | syntax.Select | syntax.Definition):
                continue
            for node, is_called in _evaluated_names(expressions(statement), isinstance(statement, syntax.Requirement)):
                is_column = not is_called and (columns is None or node.text in columns)
                if node.text in names or node.text in BUILTINS or is_column or len(self.errors) > MOST_ERRORS:
                    continue
                if not any(holds(node.span, span) for span in spans):
                    advice = suggest(node.text, [*(columns or ()), *names, *BUILTINS])
                    self.errors.append(SpecError(f"unknown name {node.text}", node.span, advice))

    def in_order(self) -> list[PosdslError]:
        def place(error: PosdslError) -> list[tuple[int, int]]:
            return [(span.line, span.column) for span in self.draft.route_to(error.span)] if error.span else []

        errors = sorted(self.errors, key=place)
        if len(errors) <= MOST_ERRORS:
            return errors
        last = SpecError(f"checking stops after {MOST_ERRORS} errors", place=self.draft.source.name)
        return [*errors[:MOST_ERRORS], last]

    def _with_dependants(self) -> set[syntax.Node]:
        lost = set(self.faulty)
        for statement, _, names in walk(self.draft.tree) if lost else ():
            used = (names[name.text].statement for name in mentions(statement) if name.text in names)
            if not lost.isdisjoint(used):
                lost.add(statement)
        return lost

    def _is_declaration(self, statement: syntax.Node) -> bool:
        """Whether it calls one of the declarations, or a name that seems to be a slip for one."""
        if isinstance(statement, Block):
            return any(map(self._is_declaration, statement.body))
        if isinstance(statement, Broken):
            name = statement.words[0].text if statement.words and not statement.keyword else ""
        else:
            name = syntax.as_call(statement.value)[0] if isinstance(statement, syntax.Requirement) else ""
        return _changes_the_rest(name[:100])

    def _lists_variables(self, statements: tuple[syntax.Node, ...]) -> bool:
        try:
            return bool(listed_variables(read_outline(Program(self.draft.source, statements, self.draft.files))))
        except PosdslError:
            return True  # the next round reports this

    def _is_undefined(self, span: Span) -> bool:
        for statement, _, names in walk(self.draft.tree):
            for name in mentions(statement) if holds(statement.span, span) else ():
                if holds(name.span, span):
                    return name.text not in names and name.text not in BUILTINS
        return False

    def _at_fault(self, error: PosdslError) -> syntax.Node | None:
        if not error.span:
            return reader_of(self.draft, error)
        if error.span.end_line == error.span.line and error.span.end_column == error.span.column:
            return None  # the fault is in the spec as a whole
        statement, blames_argument = None, False
        for placed in walk(self.draft.tree):
            if holds(placed.statement.span, error.span):
                statement, blames_argument = placed.statement, _reads_parameter(placed, error.span)
        if error.calls and blames_argument:
            return self._at_fault(SpecError(error.cause, error.calls[-1]))
        return statement


def reader_of(draft: Draft, error: PosdslError) -> syntax.Node | None:
    """The statement that names the file in which an error lies."""
    for statement, _, _ in walk(draft.tree):
        for node in syntax.descend(*expressions(statement)):
            if isinstance(node, syntax.String) and error.place:
                path = str(node.span.source.folder / node.text)
                if error.place.startswith(path) and error.place[len(path) :][:1] in ":,":
                    return statement
    return None


def _reads_parameter(placed: Placed, span: Span) -> bool:
    """Whether a parameter of a definition is used within the span, so that the fault may be its caller's."""
    used = (placed.names.get(name.text) for name in mentions(placed.statement) if holds(span, name.span))
    return any(
        found and found.statement in placed.blocks and isinstance(found.statement, syntax.Definition) for found in used
    )


@lru_cache(maxsize=1000)
def _changes_the_rest(name: str) -> bool:
    """Whether the nearest built-in is a declaration, or turns some family into one of its variants."""
    builtin = "".join(difflib.get_close_matches(name, BUILTINS, n=1))
    return builtin in DECLARATIONS or any(each.stated(builtin.__eq__) is not each for each in FAMILIES.values())


def _keyword(statement: syntax.Node) -> str:
    return statement.keyword if isinstance(statement, syntax.Directive | Broken) else ""


def _without(statements: Sequence[syntax.Node], lost: set[syntax.Node]) -> tuple[syntax.Node, ...]:
    kept = (statement for statement in statements if statement not in lost)
    return tuple(replace(each, body=_without(each.body, lost)) if isinstance(each, Block) else each for each in kept)


def _evaluated_names(roots: Sequence[syntax.Node], are_called: bool) -> Iterator[tuple[syntax.Name, bool]]:
    """The names that must have a meaning, and whether each stands where a column cannot.

    A bare word needs none as a level or an option, so only the arguments that are plainly evaluated count.
    """
    skipped: set[syntax.Node] = set()
    heads = set(roots) if are_called else set()
    for node in syntax.descend(*roots):
        if isinstance(node, syntax.Call):
            heads.add(node.function)
            skipped.update(syntax.descend(*_unevaluated(node)))
        elif isinstance(node, syntax.Index):
            heads.add(node.target)
        elif isinstance(node, syntax.Name) and node not in skipped:
            yield node, node in heads


def _unevaluated(call: syntax.Call) -> Iterator[syntax.Node]:
    builtin = BUILTINS.get(syntax.as_call(call)[0])
    parameters = builtin.parameters if builtin else []
    for k, argument in enumerate(call.arguments):
        if isinstance(argument, syntax.Keyword):
            matching = [parameter for parameter in parameters if parameter.name == argument.name]
        else:
            matching = [each for each in parameters if each.kind is not each.KEYWORD_ONLY][: k + 1][-1:]
        if not matching or matching[0].annotation.removesuffix(" | None") not in CONVERTERS:
            yield argument
