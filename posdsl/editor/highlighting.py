"""The Pygments lexer, which Pygments finds by its entry point."""

from __future__ import annotations

from typing import Any

from pygments import token
from pygments.lexer import RegexLexer, bygroups

_TOKENS = {
    "comment": token.Comment.Single,
    "string": token.String,
    "space": token.Whitespace,
    "keyword": token.Keyword,
    "choice": token.Name.Builtin,
    "definition": token.Name.Function,
    "builtin": token.Name.Builtin,
    "number": token.Number,
    "name": token.Name,
    "punctuation": token.Punctuation,
    "operator": token.Operator,
}


class PosdslLexer(RegexLexer):
    """Specs of posdsl."""

    name = "posdsl"
    aliases = ("posdsl", "pos")
    filenames = ("*.pos",)
    mimetypes = ("text/x-posdsl",)

    @classmethod
    def get_tokendefs(cls) -> dict[str, list[Any]]:
        """Pygments imports every plug-in to find any one, so the compiler is loaded only now, on first use."""
        from posdsl.editor.words import rules

        root = [(pattern, bygroups(*(_TOKENS[role] for role in roles))) for pattern, roles in rules()]
        return {"root": [*root, (r"\n|[^\S\n]+", token.Whitespace), (r".", token.Text)]}
