"""Help, the highlighters and the reference all say what the registries and the docstrings say."""

import json
import re
from pathlib import Path

import pytest
from pygments import token

from posdsl.compiler.builtins import BUILTINS
from posdsl.compiler.language import registry
from posdsl.compiler.language.documentation import AFTER, all_topics, builtin_topics, statement_topics
from posdsl.editor import generate
from posdsl.editor.highlighting import PosdslLexer
from posdsl.grammar.lexer import KEYWORDS

ROOT = Path(__file__).resolve().parents[3]
STALE = "run: python -m posdsl.editor.generate"


def coloured(text):
    return [(kind, word) for kind, word in PosdslLexer().get_tokens(text) if word.strip()]


def test_every_table_and_keyword_has_its_topics():
    tables = [value for value in vars(registry).values() if isinstance(value, registry.Registry)]
    assert {id(table) for table in tables} == {id(table) for table in (BUILTINS, *AFTER.values())}
    assert [topic.name for topic in statement_topics()] == KEYWORDS


def test_help_prints_the_signature_and_the_first_paragraph(cli, monkeypatch):
    def sparse(context, rho: "float", hard: "bool" = False, *more: "float"):
        """Few edges,
        or none.

        Not for users.
        """

    monkeypatch.setitem(BUILTINS, "sparse", registry.Builtin("sparse", sparse, ("ising",)))
    expected = "sparse(rho, hard = false, more, ...)\n    Few edges, or none.\n    For family ising.\n"
    assert cli("help", "sparse").out == expected


def test_help_lists_every_name_and_gives_each_meaning_of_one(cli):
    assert {topic.name for topic in all_topics()} <= set(re.split(r"[,\s]+", cli("help").out))
    assert re.findall(r"(?m)^covariance\((\w+)", cli("help", "covariance").out) == ["path", "ddof"]


def test_help_describes_the_library(cli):
    assert cli("help", "ridge").out.startswith("ridge(rho, target = identity)\n    Ridge to a target")


def test_help_suggests_a_name(cli):
    run = cli("help", "laso")
    assert (run.status, run.out) == (2, "")
    assert "Did you mean lasso?" in run.err


def test_the_server_names_the_extra_that_it_needs(cli, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    run = cli("lsp")
    assert (run.status, "posdsl[lsp]" in run.err) == (2, True)


def test_the_lexer_knows_every_name_in_its_place():
    for topic in builtin_topics():
        before = {"": "penalty ", "by": "select x by "}.get(topic.after, f"{topic.after} ")
        assert coloured(before + topic.name)[-1] == (token.Name.Builtin, topic.name)
    assert [coloured(f"  {word}")[0][0] for word in KEYWORDS] == [token.Keyword] * len(KEYWORDS)


def test_the_lexer_tells_columns_from_keywords():
    kinds = {word: kind for kind, word in coloured('for v in all { penalty K[family, "#"] @ x2 ≤ 1e-3 } # let')}
    assert [word for word, kind in kinds.items() if kind is token.Keyword] == ["for", "in", "penalty"]
    expected = [token.Name, token.String, token.Operator, token.Name, token.Number, token.Comment.Single]
    assert [kinds[word] for word in ("family", '"#"', "@", "x2", "1e-3", "# let")] == expected


def test_the_grammar_is_up_to_date():
    assert (ROOT / generate.GRAMMAR).read_text(encoding="utf-8") == generate.textmate_grammar(), STALE


def test_the_extension_names_files_that_exist():
    folder = ROOT / "editors" / "vscode"
    package = json.loads((folder / "package.json").read_text())
    (language,), (grammar,) = package["contributes"]["languages"], package["contributes"]["grammars"]
    assert all((folder / name).is_file() for name in (package["main"], language["configuration"]))
    assert json.loads((folder / grammar["path"]).read_text(encoding="utf-8"))["scopeName"] == grammar["scopeName"]


def test_markers_share_out_the_groups():
    page = generate.with_tables(
        "a\n<!-- built-ins: criteria -->\nold\n<!-- end -->\nb\n<!-- built-ins -->\n<!-- end -->\n"
    )
    first, rest = page.split("\nb\n")
    assert ("`bic(" in first, "old" in first.split(), "`bic(" in rest, "`lasso(" in rest) == (True, False, False, True)
    assert generate.with_tables(page) == page
    with pytest.raises(ValueError, match="no marker takes"):
        generate.with_tables("<!-- built-ins: criteria -->\n<!-- end -->")
