"""The language server: the protocol's messages, and its way of counting columns. It compiles, and never solves."""

from __future__ import annotations

import asyncio
import logging
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from typing import Any

from lsprotocol import types
from pygls import uris
from pygls.lsp.server import LanguageServer
from pygls.workspace import TextDocument

from posdsl.editor.analysis import Analysis, Remark, analyse, open_draft
from posdsl.editor.cursor import Cursor
from posdsl.grammar.diagnostics import Span
from posdsl.version import __version__

_PAUSE = 0.15  # seconds without a change before compiling: longer spares work, and shorter shows errors sooner
_KINDS = {
    "keyword": types.CompletionItemKind.Keyword,
    "builtin": types.CompletionItemKind.Function,
    "name": types.CompletionItemKind.Variable,
    "argument": types.CompletionItemKind.Property,
    "column": types.CompletionItemKind.Field,
}
_log = logging.getLogger(__name__)


class Server(LanguageServer):
    """One thread compiles, so that hover and completion, which only parse, need not wait for it."""

    def __init__(self) -> None:
        super().__init__("posdsl", __version__, text_document_sync_kind=types.TextDocumentSyncKind.Full)
        self.analyses: dict[str, asyncio.Task[Analysis | None]] = {}  # the latest, by URI
        self.compiler = ThreadPoolExecutor(1)

    @property
    def documents(self) -> dict[str, TextDocument]:
        """By URI as the client spells it, which pygls's own keys are not."""
        return {document.uri: document for document in self.workspace.text_documents.values()}

    def path(self, uri: str) -> str:
        """A file that was never saved counts as one in the workspace's folder."""
        if uri.startswith("file:") and (path := uris.to_fs_path(uri)):
            return path
        return os.path.join(self.workspace.root_path or os.getcwd(), re.sub(r"\W", "-", uri))

    def uri(self, path: str) -> str:
        known = (uri for uri in self.documents if os.path.realpath(self.path(uri)) == os.path.realpath(path))
        return next(known, None) or uris.from_fs_path(os.path.abspath(path)) or path

    def text(self, uri: str) -> str:
        return re.sub(r"\r\n?", "\n", self.documents[uri].source)

    def buffers(self) -> dict[str, str]:
        return {os.path.realpath(self.path(uri)): self.text(uri) for uri in self.documents}

    def cursor(self, params: Any) -> Cursor | None:
        if (uri := params.text_document.uri) not in self.documents:
            return None
        draft, source = open_draft(self.path(uri), self.buffers())
        line = min(params.position.line, len(source.lines) - 1)
        column = units = 0
        for character in source.lines[line]:
            if units >= params.position.character:
                break
            column, units = column + 1, units + self.workspace.position_codec.client_num_units(character)
        return Cursor(draft, source, line + 1, column + 1)

    def position(self, lines: list[str], line: int, column: int) -> types.Position:
        """Spans count characters from 1. The client counts from 0, in UTF-16 units unless it asked for others."""
        before = lines[min(line, len(lines)) - 1][: column - 1]
        return types.Position(min(line, len(lines)) - 1, self.workspace.position_codec.client_num_units(before))

    def range(self, span: Span) -> types.Range:
        lines = span.source.lines
        return types.Range(
            self.position(lines, span.line, span.column), self.position(lines, span.end_line, span.end_column)
        )

    def location(self, span: Span) -> types.Location:
        return types.Location(self.uri(span.source.name), self.range(span))

    def refresh(self, first: str = "") -> None:
        """Any open file may include the one that has changed, so all are compiled again."""
        for task in self.analyses.values():
            task.cancel()
        order = sorted(self.documents, key=lambda uri: uri != first)
        self.analyses = {uri: asyncio.ensure_future(self._analyse(uri)) for uri in order}

    async def analysis(self, uri: str) -> Analysis | None:
        """That of the text as it now stands."""
        while task := self.analyses.get(uri):
            await asyncio.wait([task])
            if task is self.analyses.get(uri):
                return None if task.cancelled() else task.result()
        return None

    async def _analyse(self, uri: str) -> Analysis | None:
        await asyncio.sleep(_PAUSE)
        version, loop = self.documents[uri].version, asyncio.get_running_loop()
        try:
            found = await loop.run_in_executor(self.compiler, analyse, self.path(uri), self.buffers())
        except Exception as error:  # a fault of ours must not pass for a clean spec, or leave old errors standing
            _log.exception("could not check %s", uri)
            start = types.Range(types.Position(0, 0), types.Position(0, 0))
            failure = types.Diagnostic(start, f"posdsl could not check this spec: {error!r}", source="posdsl")
            self.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, [failure], version))
            return None
        diagnostics = [self._diagnostic(each, types.DiagnosticSeverity.Error) for each in found.errors]
        diagnostics += [self._diagnostic(each, types.DiagnosticSeverity.Hint) for each in found.unchecked]
        self.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, diagnostics, version))
        workspace = self.client_capabilities.workspace
        if workspace and workspace.inlay_hint and workspace.inlay_hint.refresh_support:
            self.workspace_inlay_hint_refresh(None)
        return found

    def _diagnostic(self, remark: Remark, severity: types.DiagnosticSeverity) -> types.Diagnostic:
        related = [types.DiagnosticRelatedInformation(self.location(span), why) for span, why in remark.related]
        return types.Diagnostic(
            self.range(remark.span), remark.message, severity, source="posdsl", related_information=related or None
        )


def _closed(ls: Server, params: types.DidCloseTextDocumentParams) -> None:
    ls.refresh()
    ls.text_document_publish_diagnostics(types.PublishDiagnosticsParams(params.text_document.uri, []))


def _hover(ls: Server, params: types.HoverParams) -> types.Hover | None:
    if not (cursor := ls.cursor(params)) or not (text := cursor.hover()):
        return None
    return types.Hover(types.MarkupContent(types.MarkupKind.Markdown, text), ls.range(cursor.span))


def _definition(ls: Server, params: types.DefinitionParams) -> types.Location | None:
    span = cursor.definition() if (cursor := ls.cursor(params)) else None
    return ls.location(span) if span else None


def _completion(ls: Server, params: types.CompletionParams) -> types.CompletionList | None:
    if not (cursor := ls.cursor(params)):
        return None
    offers, typed = cursor.completions()
    replaced = ls.range(typed)
    items = [
        types.CompletionItem(
            offer.label,
            kind=_KINDS[offer.kind],
            detail=offer.detail,
            documentation=types.MarkupContent(types.MarkupKind.Markdown, offer.meaning) if offer.meaning else None,
            text_edit=types.TextEdit(replaced, offer.text),
        )
        for offer in offers
    ]
    return types.CompletionList(is_incomplete=False, items=items)


async def _inlay_hints(ls: Server, params: types.InlayHintParams) -> list[types.InlayHint]:
    if not (found := await ls.analysis(params.text_document.uri)):
        return []
    lines = ls.text(params.text_document.uri).split("\n")
    return [
        types.InlayHint(ls.position(lines, line, len(lines[line - 1]) + 1), label, padding_left=True)
        for line, label in sorted(found.steps.items())
        if params.range.start.line <= line - 1 <= params.range.end.line
    ]


def serve() -> int:
    """Serve on standard input and output. As the protocol asks, the status is 0 only if the client said `shutdown`."""
    server, stopped = Server(), []
    for method in (types.TEXT_DOCUMENT_DID_OPEN, types.TEXT_DOCUMENT_DID_CHANGE, types.TEXT_DOCUMENT_DID_SAVE):
        server.feature(method)(lambda ls, params: ls.refresh(params.text_document.uri))
    server.feature(types.WORKSPACE_DID_CHANGE_WATCHED_FILES)(lambda ls, params: ls.refresh())
    server.feature(types.TEXT_DOCUMENT_DID_CLOSE)(_closed)
    server.feature(types.TEXT_DOCUMENT_HOVER)(_hover)
    server.feature(types.TEXT_DOCUMENT_DEFINITION)(_definition)
    server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["[", '"']))(_completion)
    server.feature(types.TEXT_DOCUMENT_INLAY_HINT)(_inlay_hints)
    server.feature(types.SHUTDOWN)(lambda params: stopped.append(True))
    # pygls closes the stream that it is given, and a stray print would break the messages in it.
    with open(os.dup(sys.stdout.fileno()), "wb") as output, redirect_stdout(sys.stderr):
        server.start_io(sys.stdin.buffer, output)
    server.compiler.shutdown(wait=False, cancel_futures=True)
    return 0 if stopped else 1
