"""The reference's tables and the lexer's entry point."""

import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

from posdsl.compiler.language.documentation import builtin_topics
from posdsl.editor import generate
from posdsl.editor.highlighting import PosdslLexer

ROOT = Path(__file__).resolve().parents[3]


def test_every_built_in_has_a_docstring():
    assert [topic.name for topic in builtin_topics() if not topic.meaning] == []


def test_the_reference_is_up_to_date():
    page = (ROOT / generate.REFERENCE).read_text(encoding="utf-8")
    assert page == generate.with_tables(page), "run: python -m posdsl.editor.generate"


def test_the_entry_point_leads_to_the_lexer():
    points = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]["pygments.lexers"]
    assert EntryPoint("posdsl", points["posdsl"], "pygments.lexers").load() is PosdslLexer
