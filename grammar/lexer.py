"""Spec text to tokens, in one pass over the terminals of posdsl.lark. Brackets are matched on the way."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from lark import Token
from lark.lexer import Lexer

from posdsl.grammar.diagnostics import Source, Span, SpecError

MOST_NESTING = 50

KEYWORDS = "family data variables statistic groups include param let penalty select for define".split()  # noqa: SIM905
CLOSERS = {"(": ")", "[": "]", "{": "}"}
_OPERANDS = frozenset(["NAME", "NUMBER", "STRING", "ENTRY", "RPAR", "RSQB"])  # the tokens that can end one

_BRACKETS = frozenset(["LPAR", "LSQB", "LBRACE", "RPAR", "RSQB", "RBRACE"])
_TYPESET = {
    "−": "-",
    "–": "-",
    "‐": "-",
    "‑": "-",
    "×": "*",
    "·": "*",
    "⋅": "*",
    "∗": "*",
    "\u200b": " ",
    "\ufeff": " ",
}
_TYPESET |= {chr(ord(sign) + 0xFEE0): sign for sign in "()[]{},<=>+-*/|&~#"}  # as East Asian keyboards type them
_STRAY = {
    **dict.fromkeys("\"'“”„‘’‚", 'Close the quotation on the same line, with ".'),
    **dict.fromkeys("«»`″", 'Quote with ".'),
    **dict.fromkeys("!¬", "Type ~G for the pairs outside G."),
    "^": "For a square, write sum_squares(x).",
    ";": "Write one statement on each line.",
    "\\": "A line goes on while a bracket is open. For a difference of sets, type -.",
    "∪": "Type | for a union.",
    "∩": "Type & for an intersection.",
    "∖": "Type - for a difference of sets.",
    "∈": "Type in.",
    "∑": "Type sum(...), or Sigma for the covariance matrix.",
    "←": "Write an arc from the parent to the child: a -> b.",
    "‖": "Type norm(...).",
    ":": "Write a block in braces, and a grid as linspace(a, b, n).",
}


class Tokens(Lexer):
    """Lark's own lexers take several times as long, and cannot tell where a statement starts."""

    def __init__(self, configuration: Any) -> None:
        words = {word.upper() for word in (*KEYWORDS, "_in", "_by")}
        terminals = sorted(configuration.terminals, key=lambda terminal: -terminal.priority)
        choices = [f"(?P<{t.name}>{t.pattern.to_regexp()})" for t in terminals if t.name not in words]
        self.pattern = re.compile(rf"[^\S\n]*+(?:{'|'.join(choices)}|(?P<STRAY>.)|$)")

    def lex(self, scan: Scan) -> Iterator[Token]:  # type: ignore[override]
        return scan.tokens(self.pattern)


class Scan:
    """One pass over a source. `unclosed` holds the brackets that are open at the token in hand."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.unclosed: list[Token] = []

    def tokens(self, pattern: re.Pattern[str]) -> Iterator[Token]:
        written, unclosed = self.source.text, self.unclosed
        line, margin, previous = 1, -1, "_NEWLINE"
        for match in pattern.finditer(_plain(written)):
            kind = match.lastgroup
            if kind is None or kind == "COMMENT":
                continue
            start, end = match.span(kind)
            text = match[kind]
            if kind == "NAME" or kind == "STRING":
                text = unicodedata.normalize("NFC", written[start:end])
                if previous in ("_NEWLINE", "LBRACE") and text in KEYWORDS:
                    kind = text.upper()
                elif text in ("in", "by") and previous in _OPERANDS:
                    kind = f"_{text.upper()}"
            token = Token(kind, text, start, line, start - margin, line, end - margin, end)
            if kind == "_NEWLINE":
                line, margin = line + 1, start
                if unclosed and unclosed[-1] != "{":
                    continue
            elif kind in _BRACKETS:
                yield from self._bracket(token)
                previous = kind
                continue
            elif kind == "STRAY":
                span = self.span(token)
                raise SpecError(f"{span.text!r} has no meaning here", span, _STRAY.get(text) or quoting(span))
            previous = kind
            yield token

    def _bracket(self, token: Token) -> Iterator[Token]:
        """The bracket counts only once the parser has taken it."""
        if token not in CLOSERS and self.unclosed and token != CLOSERS[opener := self.unclosed[-1]]:
            raise SpecError(
                f"this {opener} is closed by {token}", self.span(opener), f"Close it with {CLOSERS[opener]}."
            )
        yield token
        if token not in CLOSERS:
            self.unclosed.pop()
            return
        self.unclosed.append(token)
        if len(self.unclosed) > MOST_NESTING:
            cause = f"brackets are nested more than {MOST_NESTING} deep, which is the limit"
            raise SpecError(cause, self.span(token), "Name the inner parts with let.")

    def span(self, token: Any) -> Span:
        return Span(self.source, token.line, token.column, token.end_line, token.end_column)


def quoting(span: Span) -> str:
    """Advice to quote the whole of the name or the path that this is a part of."""
    line, ends = span.source.lines[span.line - 1], r"""[^\s,()\[\]{}"'=<>]{0,80}"""
    before = re.findall(f"^{ends}", line[: span.column - 1][::-1])[0][::-1]
    after = re.findall(f"^{ends}", line[span.column - 1 :].replace("->", "--"))[0]
    word = before.rpartition("--")[2] + after.partition("--")[0]
    example = word if word.isprintable() and not word.isidentifier() and any(map(str.isalpha, word)) else "a b"
    return f'Put a path, or a name that is not an identifier, in quotes: "{example}".'


def _plain(text: str) -> str:
    """The text as the terminals see it, character for character."""
    if text.isascii():
        return text
    letters = {c: "ä" for c in set(text) if unicodedata.category(c).startswith("M") or c in "\u200c\u200d∞"}
    return text.translate(str.maketrans(letters | _TYPESET))
