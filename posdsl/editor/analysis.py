"""The specs that are open in an editor, and what compiling them shows."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from posdsl.editor import glimpses
from posdsl.editor.checking import check, reader_of
from posdsl.editor.draft import Draft
from posdsl.editor.steps import step_labels
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, Source, Span


@dataclass(frozen=True)
class Remark:
    """An error, at a place in the open file. `related` are other places, each with what it has to do with it."""

    span: Span
    message: str
    related: list[tuple[Span, str]]


@dataclass(frozen=True)
class Analysis:
    """`unchecked` says what was left unread, and `steps` holds the step and backend of each line, by its number."""

    errors: list[Remark]
    unchecked: list[Remark]
    steps: dict[int, str]


def open_draft(path: str, buffers: Mapping[str, str]) -> tuple[Draft, Source]:
    """The spec that an open file belongs to, and the file as a part of it.

    That is the file itself, unless it names no family and another open file that does includes it.
    """
    own = _draft(path, buffers)
    if not _has_family(own):
        for other in buffers.keys() - {os.path.realpath(path)}:
            if _has_family(host := _draft(other, buffers)):
                for name in host.lines:
                    if os.path.realpath(name) == os.path.realpath(path):
                        return host, Source(name, own.source.text, Path(name).parent, included=True)
    return own, own.source


def analyse(path: str, buffers: Mapping[str, str]) -> Analysis:
    draft, source = open_draft(path, buffers)
    report = check(draft, None, {}, glimpses.load)
    steps: dict[int, str] = {}
    for span, label in (step_labels(draft, report.job) if report.job else {}).items():
        if span.source.name == source.name and len(label) > len(steps.get(span.line, "")):
            steps[span.line] = label
    errors, unchecked = ([_remark(draft, source, each) for each in found] for found in (report.errors, report.unread))
    return Analysis(list(filter(None, errors)), list(filter(None, unchecked)), steps)


def _draft(path: str, buffers: Mapping[str, str]) -> Draft:
    return Draft(Source(path, buffers[os.path.realpath(path)], Path(path).parent), glimpses.EditorFiles(buffers))


def _has_family(draft: Draft) -> bool:
    return any(isinstance(each, syntax.Directive) and each.keyword == "family" for each in draft.tree)


def _remark(draft: Draft, source: Source, error: PosdslError) -> Remark | None:
    """An error in another file is shown at the call, the include or the path that leads to it."""
    origin = error.span
    if origin is None:
        reader = reader_of(draft, error)
        origin = reader.span if reader else Span(draft.source, 1, 1, 1, 1)
    places = [origin, *error.calls, *reversed(draft.route_to(origin))]
    if not (span := next((each for each in places if each.source.name == source.name), None)):
        return None
    related = [(each, "see also") for each in error.related]
    related += [(each, "called from here") for each in error.calls if each is not span]
    cause = error.cause
    if span is not origin:
        cause, related = f"{origin.where}: {cause}", [(origin, error.cause), *related]
    elif not error.span and error.place not in ("", source.name):
        cause = f"{error.place}: {cause}"
    return Remark(span, f"{cause}\n{error.advice}".strip(), related)
