"""`posdsl lsp` in a process of its own, driven by pygls's client over standard input and output."""

import asyncio
import itertools
import sys
from pathlib import Path

import pytest
from lsprotocol import types
from pygls.lsp.client import LanguageClient

from posdsl.compiler.language.documentation import builtin_topics

ROOT = Path(__file__).resolve().parents[3]
HEAD = "family gaussian\nvariables [a, b, c]\n"
PATIENCE = 30  # seconds, after which a test fails rather than hangs


class Editor:
    """In a text, `¦` marks the cursor."""

    def __init__(self):
        self.loop, self.versions = asyncio.new_event_loop(), itertools.count(1)
        self.open, self.published, self.status = set(), {}, None
        self.run(self.start())

    def run(self, work):
        return self.loop.run_until_complete(asyncio.wait_for(work, PATIENCE))

    async def start(self):
        self.client = LanguageClient("test", "1")
        self.client.server_exit = self.exited

        @self.client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        def published(params):
            self.published[params.uri] = params

        await self.client.start_io(sys.executable, "-m", "posdsl", "lsp", cwd=ROOT)
        await self.client.initialize_async(types.InitializeParams(types.ClientCapabilities()))
        self.client.initialized(types.InitializedParams())

    async def exited(self, process):
        self.status = process.returncode, await process.stderr.read()

    async def stop(self):
        await self.client.shutdown_async(None)
        self.client.exit(None)
        await asyncio.sleep(0)
        await self.client._server.wait()
        await self.client.stop()

    def type(self, path, text):
        self.uri, self.version = path if isinstance(path, str) else path.as_uri(), next(self.versions)
        above = text.partition("¦")[0].split("\n")
        self.place = types.Position(len(above) - 1, len(above[-1].encode("utf-16-le")) // 2)
        self.document, text = types.TextDocumentIdentifier(self.uri), text.replace("¦", "")
        self.published.clear()
        if self.uri in self.open:
            document = types.VersionedTextDocumentIdentifier(version=self.version, uri=self.uri)
            change = types.TextDocumentContentChangeWholeDocument(text)
            self.client.text_document_did_change(types.DidChangeTextDocumentParams(document, [change]))
        else:
            item = types.TextDocumentItem(self.uri, "posdsl", self.version, text)
            self.client.text_document_did_open(types.DidOpenTextDocumentParams(item))
        self.open.add(self.uri)
        return self

    def close(self, uri):
        self.open.remove(uri)
        self.published.clear()
        self.client.text_document_did_close(types.DidCloseTextDocumentParams(types.TextDocumentIdentifier(uri)))

    def diagnostics(self, uri=None):
        uri = uri or self.uri

        async def awaited():
            while uri not in self.published or (
                uri == self.uri and self.published[uri].version not in (self.version, None)
            ):
                await asyncio.sleep(0.02)
            return list(self.published[uri].diagnostics)

        return self.run(awaited())

    def ask(self, method, params):
        async def asked():
            return await self.client.protocol.send_request_async(method, params)

        return self.run(asked())

    def hover(self):
        found = self.ask(types.TEXT_DOCUMENT_HOVER, types.HoverParams(self.document, self.place))
        return found and found.contents.value

    def completions(self):
        found = self.ask(types.TEXT_DOCUMENT_COMPLETION, types.CompletionParams(self.document, self.place))
        return {item.label: item.text_edit for item in found.items}

    def definition(self):
        found = self.ask(types.TEXT_DOCUMENT_DEFINITION, types.DefinitionParams(self.document, self.place))
        return found and (found.uri, found.range.start.line, found.range.start.character)

    def steps(self):
        whole = types.Range(types.Position(0, 0), types.Position(999, 0))
        hints = self.ask(types.TEXT_DOCUMENT_INLAY_HINT, types.InlayHintParams(self.document, whole))
        return {hint.position.line + 1: hint.label for hint in hints}


@pytest.fixture(scope="module")
def session():
    editor = Editor()
    yield editor
    editor.run(editor.stop())
    editor.loop.close()
    assert editor.status == (0, b"")


@pytest.fixture
def editor(session):
    yield session
    for uri in list(session.open):
        session.close(uri)


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "rows.csv").write_text("id,age,body mass,height\nu,1,5,2\nv,4,3,9\nw,2,8,4\nx,7,1,1\ny,3,3,8\n")
    return tmp_path / "my spec.pos"


def test_diagnostics_follow_the_typing(editor, spec):
    found = editor.type(spec, HEAD + "mtp3\r\nK[a, b] <=\r\nK[a, z] <= 0").diagnostics()
    assert [each.range.start.line for each in found] == [2, 3, 4]
    assert found[0].message == "unknown name mtp3\nDid you mean mtp2?"
    assert editor.type(spec, HEAD + "mtp2").diagnostics() == []


def test_closing_a_file_clears_its_diagnostics(editor, spec):
    assert editor.type(spec, "family").diagnostics()
    editor.close(editor.uri)
    assert editor.diagnostics() == []


def test_columns_count_in_utf_16(editor, spec):
    text = 'family gaussian\nvariables ["😀😀", b]\nlet 𝛒 = 1\nK["😀😀", b] <= 𝛒¦ + zz'
    (found,) = editor.type(spec, text).diagnostics()
    assert (found.range.start.character, found.range.end.character) == (21, 23)
    assert editor.definition() == (spec.as_uri(), 2, 4)


def test_hover_gives_the_signature_and_the_docstring(editor, spec):
    meanings = {(topic.name, topic.after): topic.meaning for topic in builtin_topics()}
    text = editor.type(spec, HEAD + "penalty las¦so(0.1,").hover()
    assert "lasso(rho, on = " in text
    assert meanings["lasso", ""] in text
    assert "covariance(path, n" in editor.type(spec, 'data cov¦ariance("S.csv", n = 9)').hover()
    assert "covariance(ddof = 0" in editor.type(spec, "statistic cov¦ariance").hover()
    assert (
        "# the weight\nparam rho = 0.1"
        in editor.type(spec, "# the weight\nparam rho = 0.1\npenalty lasso(r¦ho)").hover()
    )
    assert editor.type(spec, HEAD + "# las¦so").hover() is None


def test_completion_offers_built_ins_names_and_columns(editor, spec):
    head = 'family gaussian\ndata "rows.csv"\nlet G = pairs\nfor u in all { let inner = 1 }\n'
    offers = editor.type(spec, head + "for v in all {\n  K[v, bo¦\n}\nlet later = 1").completions()
    assert {"mtp2", "G", "v", "age", "body mass"} <= offers.keys()
    assert not {"J", "u", "inner", "later", "kendall", "penalty"} & offers.keys()
    assert (offers["body mass"].new_text, offers["body mass"].range.start.character) == ('"body mass"', 7)
    quoted = editor.type(spec, head + 'K[age, "body m¦').completions()["body mass"]
    assert (quoted.new_text, quoted.range.start.character) == ("body mass", 8)
    assert "on =" in editor.type(spec, head + "penalty lasso(1, ¦").completions()
    assert "w" in editor.type(spec, head + "for w in all {\n  K[¦").completions()
    assert "height" in editor.type(spec, 'famil\ndata "rows.csv"\nvariables [¦').completions()
    assert editor.type(spec, head + "# K[¦").completions() == {}


@pytest.mark.parametrize(("line", "one"), [("family ", "ising"), ("statistic k", "kendall"), ("select x by ", "ebic")])
def test_after_some_keywords_only_their_own_names_are_offered(editor, spec, line, one):
    offers = editor.type(spec, line + "¦").completions()
    assert one in offers
    assert "mtp2" not in offers


def test_definitions_are_found_in_includes_and_in_the_nearest_block(editor, spec):
    (library := spec.with_name("library.pos")).write_text("\ndefine signs(G) {\n  K[G] <= 0\n}\n")
    head = HEAD + 'include "library.pos"\nlet v = 1\n'
    assert editor.type(spec, head + "si¦gns(").definition() == (library.as_uri(), 1, 7)
    assert editor.type(spec, head.replace("brary", "br¦ary")).definition() == (library.as_uri(), 0, 0)
    assert editor.type(spec, head + "for v in all { K[¦v, v] <= 9 }").definition() == (spec.as_uri(), 4, 4)
    assert editor.type(spec, head + "for v in all { mtp2 }\nK[a, a] <= ¦v").definition() == (spec.as_uri(), 3, 4)
    assert editor.type(spec, head + "mt¦p2").definition() is None


def test_an_include_is_read_as_it_stands_in_the_editor(editor, spec):
    library = spec.with_name("unsaved.pos")
    assert "no such file" in editor.type(spec, HEAD + 'include "unsaved.pos"\nK[G] <= 0').diagnostics()[0].message
    assert editor.type(library, "let G = pairs\nK[a, a] <= 2").diagnostics() == []
    assert editor.diagnostics(spec.as_uri()) == []
    assert list(editor.steps()) == [2]
    assert editor.type(library, "\nlet G = pears").diagnostics()[0].range.start.line == 1
    (found,) = editor.diagnostics(spec.as_uri())
    assert (found.range.start.line, found.related_information[0].location.uri) == (2, library.as_uri())


def test_each_line_shows_its_step_and_backend(editor, spec):
    lines = ["markov(chain(all))", "define up(x) { x >= 0 }", "up(Sigma[a, b])", "up(K[a, c])", "let x = 1", "mtp3"]
    steps = editor.type(spec, HEAD + "\n".join(lines)).steps()
    first, second = steps[3], steps[5]
    assert (first, second) == ("step 1: golazo", "step 2: golazo")
    assert steps == {3: first, 4: f"{first}, {second}", 5: second, 6: first}


def test_a_file_without_a_path_is_served(editor):
    assert len(editor.type("untitled:Untitled-1", HEAD + "let G = pairs\nK[¦G] <= zz").diagnostics()) == 1
    assert editor.definition() == ("untitled:Untitled-1", 2, 4)


def test_a_position_beyond_the_text_gets_an_answer(editor, spec):
    editor.type(spec, "").place = types.Position(7, 99)
    assert (editor.hover(), editor.definition()) == (None, None)
    assert "family" in editor.completions()
