"""Spec text to syntax tree, with errors that say what to type."""

from __future__ import annotations

import threading
import unicodedata
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken
from lark.lark import PostLex

from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import Source, Span, SpecError, suggest

MOST_CHARACTERS = 8_000_000
MOST_NESTING = 50

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_TYPESET = {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "\u200b": " ", "\ufeff": " "}
_OPERATORS = {"≤": "<=", "⩽": "<=", "≦": "<=", "≥": ">=", "⩾": ">=", "≧": ">=", "≠": "!=", "—": "--", "→": "->"}
_KEYWORDS = "family data variables statistic groups include param let penalty select for define".split()  # noqa: SIM905
_STRAY = {
    **dict.fromkeys("\"'“”„‘’‚", 'Close the quotation on the same line, with ".'),
    "^": "For a square, write sum_squares(x).",
    ";": "Write one statement on each line.",
    "∞": "Type inf.",
    "∪": "Type | for a union.",
    "∩": "Type & for an intersection.",
    "∈": "Type in.",
    "!": "Type ~G for the pairs outside G.",
    ":": "Write a block in braces, and a grid as linspace(a, b, n).",
}
_QUOTE = 'Put a path, or a name with such characters, in quotes: "a.b".'
_lock = threading.Lock()  # the cached parser holds the state of one parse


def parse(source: Source) -> tuple[syntax.Node, ...]:
    """The statements of a spec."""
    if len(source.text) > MOST_CHARACTERS:
        cause = f"the spec has {len(source.text):,} characters, and the limit is {MOST_CHARACTERS:,}"
        raise SpecError(cause, advice='Use entry sets, such as graph("edges.csv"), or a loop.', place=source.name)
    with _lock:
        parser, builder, brackets = _machinery()
        builder.source = brackets.source = source
        try:
            statements: Any = parser.parse(_plain(source.text))
        except UnexpectedCharacters as error:
            character = source.text[error.pos_in_stream or 0]
            span = Span(source, error.line, error.column, error.line, error.column + 1)
            raise SpecError(f"{character!r} has no meaning here", span, _STRAY.get(character, _QUOTE)) from None
        except UnexpectedToken as error:
            raise _unexpected(source, error, brackets.open) from None
    return statements


def _plain(text: str) -> str:
    """The text as the lexer sees it, character for character."""
    if text.isascii():
        return text
    marks = {c: "a" for c in set(text) if unicodedata.category(c).startswith("M") or c in "\u200c\u200d"}
    return text.translate(str.maketrans(marks | _TYPESET))


@cache
def _machinery() -> tuple[Lark, _Builder, _Brackets]:
    builder, brackets = _Builder(), _Brackets()
    grammar = Path(__file__).with_name("posdsl.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", transformer=builder, postlex=brackets), builder, brackets


def _span(source: Source, token: Any) -> Span:
    return Span(source, token.line, token.column, token.end_line, token.end_column)


def _unexpected(source: Source, error: UnexpectedToken, unclosed: list[Token]) -> SpecError:
    token = error.token
    span = _span(source, token)
    ended = token.type in ("$END", "_NEWLINE")
    if unclosed and (token.type == "$END" or (unclosed[-1] != "{" and _starts_line(span, unclosed[-1]))):
        opener = unclosed[-1]
        advice = f"Add the missing {_CLOSERS[opener]}, or a comma if the list goes on."
        return SpecError(f"this {opener} is never closed", _span(source, opener), advice)
    if ended:
        end = span.end_column if token.type == "$END" else span.column
        advice = "Finish it on this line; a statement goes on to the next line only inside brackets."
        return SpecError("the statement is incomplete", Span(source, span.line, end, span.line, end + 1), advice)
    before = source.lines[span.line - 1][: span.column - 1].split()
    if token == "=":
        advice = "Write == for a constraint, <= or >= for a bound, and `let name = ...` to name a value."
    elif token.type == "COMPARE":
        advice = "Make one comparison in a statement, spelt <=, >= or ==."
    elif len(before) == 1 and before[0] not in _KEYWORDS and suggest(before[0], _KEYWORDS):
        advice = suggest(before[0], _KEYWORDS)
    elif before[:1] == ["select"]:
        advice = "Write it as: select rho in GRID by bic"
    elif token.type in ("NAME", "NUMBER", "STRING"):
        advice = f"A comma, an operator or a line break may be missing. {_QUOTE}"
    else:
        advice = "A name, a number or a bracket may be missing before it."
    return SpecError(f"unexpected {span.text}", span, advice)


def _starts_line(span: Span, opener: Token) -> bool:
    return span.line != opener.line and not span.source.lines[span.line - 1][: span.column - 1].strip()


class _Brackets(PostLex):
    """Matches brackets, and drops the line breaks inside round and square ones."""

    always_accept = ("_NEWLINE",)
    source: Source
    open: list[Token]

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        self.open = []
        for token in stream:
            if token.type == "_NEWLINE" and self.open and self.open[-1] != "{":
                continue
            if token.type in ("RPAR", "RSQB", "RBRACE") and self.open and token != _CLOSERS[self.open[-1]]:
                opener = self.open[-1]
                cause = f"this {opener} is closed by {token}"
                raise SpecError(cause, _span(self.source, opener), f"Close it with {_CLOSERS[opener]}.")
            yield token
            if token.type in ("RPAR", "RSQB", "RBRACE"):
                self.open.pop()
            elif token.type in ("LPAR", "LSQB", "LBRACE"):
                self.open.append(token)
                if len(self.open) > MOST_NESTING:
                    cause = f"brackets are nested more than {MOST_NESTING} deep, which is the limit"
                    raise SpecError(cause, _span(self.source, token), "Name the inner parts with let.")


class _Builder(Transformer):
    """Builds a node for each rule of the grammar, as the parser reduces it."""

    source: Source

    def _over(self, first: Any, last: Any) -> Span:
        start = first if isinstance(first, Token) else first.span
        end: Any = last if isinstance(last, Token) else last.span
        return Span(self.source, start.line or 1, start.column or 1, end.end_line, end.end_column)

    def _text(self, token: Token) -> str:
        return unicodedata.normalize("NFC", self.source.text[token.start_pos : token.end_pos])

    def start(self, parts: list[Any]) -> tuple[Any, ...]:
        return tuple(parts)

    items = arguments = start

    def block(self, parts: list[Any]) -> tuple[Any, ...]:
        return tuple(parts[1:-1])

    def directive(self, parts: list[Any]) -> syntax.Node:
        return syntax.Directive(self._over(*parts), str(parts[0]), parts[1])

    def binding(self, parts: list[Any]) -> syntax.Node:
        keyword, name, value = parts
        return syntax.Binding(self._over(keyword, value), str(keyword), self.name([name]), value)

    def penalty(self, parts: list[Any]) -> syntax.Node:
        return syntax.Penalty(self._over(*parts), parts[1])

    def select(self, parts: list[Any]) -> syntax.Node:
        keyword, name, grid, criterion = parts
        return syntax.Select(self._over(keyword, criterion), self.name([name]), grid, criterion)

    def loop(self, parts: list[Any]) -> syntax.Node:
        keyword, name, items, body = parts
        return syntax.Loop(self._over(keyword, items), self.name([name]), items, body)

    def definition(self, parts: list[Any]) -> syntax.Node:
        keyword, name, _, parameters, closer, body = parts
        return syntax.Definition(self._over(keyword, closer or name), self.name([name]), parameters or (), body)

    def requirement(self, parts: list[Any]) -> syntax.Node:
        return syntax.Requirement(parts[0].span, parts[0])

    def binary(self, parts: list[Any]) -> syntax.Node:
        left, operator, right = parts
        return syntax.Binary(left.span.to(right.span), _OPERATORS.get(operator, str(operator)), left, right)

    def path(self, parts: list[Any]) -> syntax.Node:
        links = tuple(_OPERATORS.get(link, str(link)) for link in parts[1::2])
        return syntax.Walk(self._over(parts[0], parts[-1]), tuple(parts[::2]), links)

    def unary(self, parts: list[Any]) -> syntax.Node:
        return syntax.Unary(self._over(*parts), str(parts[0]), parts[1])

    def call(self, parts: list[Any]) -> syntax.Node:
        return syntax.Call(self._over(parts[0], parts[3]), parts[0], parts[2])

    def index(self, parts: list[Any]) -> syntax.Node:
        return syntax.Index(self._over(parts[0], parts[3]), parts[0], parts[2])

    def keyword(self, parts: list[Any]) -> syntax.Node:
        return syntax.Keyword(self._over(*parts), self._text(parts[0]), parts[1])

    def listing(self, parts: list[Any]) -> syntax.Node:
        return syntax.Listing(self._over(parts[0], parts[2]), parts[1])

    def group(self, parts: list[Any]) -> syntax.Node:
        return syntax.Unary(self._over(parts[0], parts[2]), "()", parts[1])

    def number(self, parts: list[Any]) -> syntax.Node:
        return syntax.Number(_span(self.source, parts[0]), float(parts[0]))

    def string(self, parts: list[Any]) -> syntax.Node:
        return syntax.String(_span(self.source, parts[0]), self._text(parts[0])[1:-1])

    def name(self, parts: list[Any]) -> syntax.Name:
        return syntax.Name(_span(self.source, parts[0]), self._text(parts[0]))
