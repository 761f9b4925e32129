"""Spec text to syntax tree, with errors that say what to type."""

from __future__ import annotations

import gc
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedToken

from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import Source, Span, SpecError, suggest
from posdsl.grammar.lexer import CLOSERS, KEYWORDS, Scan, Tokens, quoting

MOST_CHARACTERS = 8_000_000
MOST_TOKENS = 2_000_000

_SPELLINGS = {"≤": "<=", "⩽": "<=", "≦": "<=", "≥": ">=", "⩾": ">=", "≧": ">=", "≠": "!=", "—": "--", "→": "->"}
_LEVELS = {"COMPARE": 0, "LINK": 1, "|": 2, "&": 3, "+": 4, "-": 4, "*": 5, "/": 5, "@": 5}
_FORMS = {
    "family": "family gaussian",
    "data": 'data "file.csv"',
    "variables": "variables [a, b, c]",
    "statistic": "statistic correlation",
    "groups": 'groups "column"',
    "include": 'include "library.pos"',
    "param": "param rho = 0.1",
    "let": "let G = chain(all)",
    "penalty": "penalty lasso(0.1)",
    "select": "select rho in GRID by bic",
    "for": "for v in LIST { ... }",
    "define": "define name(a, b = 1) { ... }",
}
_SLIPS = {  # by the character before the unexpected one, that one, and the next
    r".=<": "Type <=.",
    r".=>": "Type >=.",
    r"\*\*.?": "For a square, write sum_squares(x).",
    r"\d,\d": "Write a decimal point, as in 0.5.",
    r"//.?|.//": "A comment starts with #.",
}
_lock = threading.Lock()  # the cached builder holds the source of one parse


def parse(source: Source) -> tuple[syntax.Node, ...]:
    """The statements of a spec."""
    _check_size(source)
    scan = Scan(source)
    with _lock, collector_paused():
        parser, builder = _machinery()
        builder.source = source
        try:
            statements: Any = parser.parse(scan)
        except UnexpectedToken as error:
            raise _unexpected(scan, error.token) from None
    return statements


@contextmanager
def collector_paused() -> Iterator[None]:
    """A long spec makes millions of small objects and no cycles, and Python would search them again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _check_size(source: Source) -> None:
    size, what, most = len(source.text), "characters", MOST_CHARACTERS
    if MOST_TOKENS < size <= most:
        tokens = re.findall(r"""(#.*)|"[^"\n]*"|[\w.]+|[<>=]=|-[->]|[\S\n]""", source.text)
        size, what, most = tokens.count(""), "names, numbers and signs", MOST_TOKENS
    if size > most:
        cause = f"the spec has {size:,} {what}, and the limit is {most:,}"
        raise SpecError(cause, advice='Use entry sets, such as graph("edges.csv"), or a loop.', place=source.name)


@cache
def _machinery() -> tuple[Lark, _Builder]:
    builder = _Builder()
    grammar = Path(__file__).with_name("posdsl.lark").read_text(encoding="utf-8")
    # Lark builds the tables afresh where this file is stale, damaged or cannot be written.
    tables = Path(__file__).with_name("__pycache__") / "posdsl.lark.tables"
    with suppress(OSError):
        tables.parent.mkdir(exist_ok=True)
    return Lark(grammar, parser="lalr", lexer=Tokens, transformer=builder, cache=str(tables)), builder


def _unexpected(scan: Scan, token: Token) -> SpecError:
    span = scan.span(token)
    line = scan.source.lines[span.line - 1]
    if scan.unclosed:
        opener = scan.unclosed[-1]
        starts_line = span.line != opener.line and not line[: span.column - 1].strip()
        if token.type == "$END" or (opener != "{" and starts_line):
            advice = f"Add the missing {CLOSERS[opener]}" + ", or a comma if the list goes on" * (opener != "{")
            return SpecError(f"this {opener} is never closed", scan.span(opener), f"{advice}.")
    if token.type not in ("$END", "_NEWLINE"):
        return SpecError(f"unexpected {span.text}", span, _advice(token, span, bool(scan.unclosed)))
    end = span.end_column if token.type == "$END" and span.text else span.column
    form = _FORMS.get("".join(line.split()[:1]))
    advice = "Finish it on this line; a statement goes on to the next line only inside brackets."
    advice += f"\nWrite it as: {form}" * bool(form)
    return SpecError("the statement is incomplete", Span(scan.source, span.line, end, span.line, end + 1), advice)


def _advice(token: Token, span: Span, in_brackets: bool) -> str:
    line = span.source.lines[span.line - 1]
    before, around = line[: span.column - 1].split(), f" {line}"[span.column - 1 : span.column + 2]
    first = before[0] if before else ""
    if slip := next((advice for pattern, advice in _SLIPS.items() if re.fullmatch(pattern, around)), None):
        return slip
    if len(before) == 1 and first not in KEYWORDS and (nearest := suggest(first, KEYWORDS)):
        return nearest
    if token.type in ("NAME", "NUMBER", "STRING", "ENTRY") and (
        in_brackets or first not in _FORMS or first == "penalty"
    ):
        return f"A comma, an operator or a line break may be missing. {quoting(span)}"
    if token in CLOSERS.values() and not in_brackets:
        return "No bracket is open here. Remove this one, or add the one that it closes."
    if first in _FORMS and not in_brackets:
        return f"Write it as: {_FORMS[first]}"
    if token == "=":
        return "Write == for a constraint, <= or >= for a bound, and `let name = ...` to name a value."
    if token == "|":
        return "For an absolute value, write abs(x)."
    return "A name, a number or a bracket may be missing before it."


def _grouped(operands: list[syntax.Node], operators: list[Token]) -> syntax.Node:
    """The tree of operands with an operator between each two, split first at the loosest operators."""
    if not operators:
        return operands[0]
    levels = [_LEVELS.get(operator.type, _LEVELS.get(operator)) or 0 for operator in operators]
    level = min(levels)
    cuts = [i for i, each in enumerate(levels) if each == level]
    signs = [_SPELLINGS.get(operators[i], operators[i].value) for i in cuts]
    if len(cuts) < len(operators):
        bounds = zip([0, *(i + 1 for i in cuts)], [*cuts, len(operators)], strict=True)
        operands = [_grouped(operands[i : j + 1], operators[i:j]) for i, j in bounds]
    tree = operands[0]
    if level == _LEVELS["LINK"]:
        return syntax.Walk(tree.span.to(operands[-1].span), tuple(operands), tuple(signs))
    for i, sign in enumerate(signs):
        left, right = operands[i] if level == _LEVELS["COMPARE"] else tree, operands[i + 1]
        node = syntax.Binary(left.span.to(right.span), sign, left, right)
        tree = node if left is tree else syntax.Binary(tree.span.to(right.span), "&", tree, node)
    return tree


class _Builder(Transformer):
    """Builds a node for each rule of the grammar, as the parser reduces it."""

    source: Source

    def _over(self, first: Any, last: Any) -> Span:
        start = first if isinstance(first, Token) else first.span
        end: Any = last if isinstance(last, Token) else last.span
        return Span(self.source, start.line or 1, start.column or 1, end.end_line, end.end_column)

    def _at(self, token: Any) -> Span:
        return Span(self.source, token.line, token.column, token.line, token.end_column)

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
        return syntax.Loop(self._over(keyword, items), (self.name([name]),), items, body)

    def loop_over_ends(self, parts: list[Any]) -> syntax.Node:
        keyword, _, first, second, _, items, body = parts
        return syntax.Loop(self._over(keyword, items), (self.name([first]), self.name([second])), items, body)

    def definition(self, parts: list[Any]) -> syntax.Node:
        keyword, name, _, parameters, closer, body = parts
        return syntax.Definition(self._over(keyword, closer or name), self.name([name]), parameters or (), body)

    def requirement(self, parts: list[Any]) -> syntax.Node:
        return syntax.Requirement(parts[0].span, parts[0])

    def operation(self, parts: list[Any]) -> syntax.Node:
        if len(parts) == 3 and parts[1].type != "LINK":
            left, operator, right = parts
            return syntax.Binary(left.span.to(right.span), _SPELLINGS.get(operator, operator.value), left, right)
        return _grouped(parts[::2], parts[1::2])

    def unary(self, parts: list[Any]) -> syntax.Node:
        return syntax.Unary(self._over(*parts), str(parts[0]), parts[1])

    def call(self, parts: list[Any]) -> syntax.Node:
        return syntax.Call(self._over(parts[0], parts[3]), parts[0], parts[2])

    def index(self, parts: list[Any]) -> syntax.Node:
        return syntax.Index(self._over(parts[0], parts[3]), parts[0], parts[2])

    def entry(self, parts: list[Any]) -> syntax.Node:
        span, text = self._at(parts[0]), parts[0].value
        bracket, comma = text.index("["), text.index(",")
        second = comma + 1 + (text[comma + 1] == " ")
        row, column = self._word(span, bracket + 1, comma), self._word(span, second, len(text) - 1)
        return syntax.Index(span, self._word(span, 0, bracket), (row, column))

    def _word(self, whole: Span, start: int, end: int) -> syntax.Node:
        source, line, column = whole[:3]
        span = Span(source, line, column + start, line, column + end)
        text = source.lines[line - 1][column + start - 1 : column + end - 1]
        return syntax.Name(span, text) if text.isidentifier() else syntax.String(span, text[1:-1])

    def keyword(self, parts: list[Any]) -> syntax.Node:
        return syntax.Keyword(self._over(*parts), parts[0].value, parts[1])

    def listing(self, parts: list[Any]) -> syntax.Node:
        return syntax.Listing(self._over(parts[0], parts[2]), parts[1])

    def group(self, parts: list[Any]) -> syntax.Node:
        return syntax.Unary(self._over(parts[0], parts[2]), "()", parts[1])

    def number(self, parts: list[Any]) -> syntax.Node:
        return syntax.Number(self._at(parts[0]), float(parts[0]))

    def string(self, parts: list[Any]) -> syntax.Node:
        return syntax.String(self._at(parts[0]), parts[0].value[1:-1])

    def name(self, parts: list[Any]) -> syntax.Name:
        return syntax.Name(self._at(parts[0]), parts[0].value)
