"""Put the statements of each included file in the place of its `include` line."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path

from posdsl.compiler import limits
from posdsl.compiler.language.context import Context, Files
from posdsl.compiler.language.faults import at_statement
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, Source, SpecError
from posdsl.grammar.parser import parse

# `include` finds the library under this name, unless the spec has such a file of its own.
LIBRARY = "posdsl/library.pos"


def library_path() -> Path:
    return Path(str(import_module("posdsl").__file__)).resolve().with_name("library.pos")


class Includes:
    """One reading of a spec. It stops at the first fault, unless a subclass mends `parse` and `failed`."""

    def __init__(self, files: Files) -> None:
        self.files = files
        self.lines: dict[str, syntax.Directive] = {}  # the line that brought in each file, by its name
        self._seen: set[Path] = set()

    def statements(self, source: Source) -> tuple[syntax.Node, ...]:
        own = Path(os.path.realpath(source.folder / Path(source.name).name))
        return tuple(self._expanded(source, [own]))

    def parse(self, source: Source) -> Sequence[syntax.Node]:
        return parse(source)

    def failed(self, line: syntax.Directive, error: PosdslError) -> syntax.Node:
        """What stands in for an include that cannot be read."""
        raise error from None

    def _expanded(self, source: Source, open_paths: list[Path]) -> Iterator[syntax.Node]:
        self._seen.add(open_paths[-1])
        for statement in self.parse(source):
            if not (isinstance(statement, syntax.Directive) and statement.keyword == "include"):
                yield statement
                continue
            try:
                included = self._open(statement, open_paths)
            except PosdslError as error:
                yield self.failed(statement, at_statement(error, statement.span))
                continue
            if included:
                self.lines[included.name] = statement
                yield from self._expanded(included, [*open_paths, Path(os.path.realpath(included.name))])

    def _open(self, line: syntax.Directive, open_paths: list[Path]) -> Source | None:
        """The file that a line names, unless it has been read already."""
        if not isinstance(line.value, syntax.String):
            raise SpecError("expected a path in quotes here", line.value.span, 'Write include "library.pos".')
        path = Context(self.files, line.span, folder=line.span.source.folder).path(line.value.text)
        if line.value.text == LIBRARY and not os.path.exists(path):
            path = library_path()
        key = Path(os.path.realpath(path))
        if key in open_paths:
            circle = " -> ".join(p.name for p in [*open_paths[open_paths.index(key) :], key])
            raise SpecError(f"this include is circular: {circle}", advice="Move what both need to a third file.")
        if len(open_paths) > limits.MOST_DEPTH:
            cause = f"includes are nested more than {limits.MOST_DEPTH} deep, which is the limit"
            raise SpecError(cause, advice="Include the files side by side.")
        if key in self._seen:
            return None
        return Source(str(path), self.files.text(path), path.parent, included=True, is_library=key == library_path())
