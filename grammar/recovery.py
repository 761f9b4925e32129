"""Parse a spec that has syntax errors.

The parser stops at its first error. The statement that holds it is blanked out, with every line and column left in
place, and the parser starts again. In the tree that results, a `Broken` node stands for each such statement.
"""

from __future__ import annotations

import difflib
import re
import unicodedata
from dataclasses import dataclass, field, fields, replace
from itertools import islice
from typing import Any

from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import Source, Span, SpecError
from posdsl.grammar.lexer import KEYWORDS, _plain
from posdsl.grammar.parser import parse

MOST_ERRORS = 100  # each costs another pass over the spec
_MOST_WORDS = 200  # that are kept of a broken statement

WORD = re.compile(r"[^\W\d]\w*")
_PROSE = re.compile(r"""#.*|"[^"\n]*"?|'[^'\n]*'?|[“”„][^"“”\n]*["“”]?|[‘’‚][^'‘’\n]*['‘’]?""")
_MARKS = re.compile(r"[][(){}\n]")
_HEADER = re.compile(r"\s*(for|define)\b")
_STATEMENT = re.compile(rf"""\s*({"|".join(KEYWORDS)})\s+(?!in\b|by\b)[\w"]""")
_JOINS = tuple(",+-*/|&@<>=")


@dataclass(frozen=True, slots=True, eq=False)
class Broken(syntax.Node):
    """A statement that does not parse: the keyword that it seems to have, if any, and the words after that."""

    keyword: str
    words: tuple[syntax.Name, ...]
    name: syntax.Name | None  # that it seems to define


@dataclass(frozen=True, eq=False)
class _Mended(Source):
    """The parser reads `text`, and messages quote the lines as they were written."""

    written: list[str] = field(default_factory=list, repr=False)

    @property
    def lines(self) -> list[str]:
        return self.written


def recover(source: Source) -> tuple[tuple[syntax.Node, ...], list[SpecError]]:
    """The statements, and the syntax errors."""
    errors: list[SpecError] = []
    holes: dict[int, int] = {}  # the end of each broken statement, by its start
    text = source.text
    while isinstance(outcome := _attempt(source, text), SpecError):
        if not outcome.span or len(errors) == MOST_ERRORS:
            return _past_mending(source), [*errors, outcome]
        code, at = masked(text), offset(text, outcome.span.line, outcome.span.column)
        start = _start(code, at)
        head, end = _extent(code, start)
        if at > head and isinstance(unfinished := _attempt(source, text[:head]), SpecError):
            outcome = unfinished  # the parser ran on into the next statement, because this one does not end
        errors.append(outcome)
        holes[start] = end
        if head < end and code[end - 1] == "}":
            text = _blanked(text, end - 1, end)
        text = _blanked(text, start, head)  # the body of a block stays, to show its own errors
    return (_with_holes(source, holes) if holes else outcome), errors


def masked(text: str) -> str:
    """The text with plain signs, with comments blanked out, and with each string as a run of quotation marks."""
    return _PROSE.sub(lambda found: (" " if found[0][0] == "#" else '"') * len(found[0]), _plain(text))


def offset(text: str, line: int, column: int) -> int:
    return sum(len(each) + 1 for each in text.split("\n", line)[: line - 1]) + column - 1


def span_between(source: Source, text: str, start: int, end: int) -> Span:
    first, last = (text.count("\n", 0, at) + 1 for at in (start, end))
    return Span(source, first, start - text.rfind("\n", 0, start), last, end - text.rfind("\n", 0, end))


def block_end(code: str, start: int) -> int | None:
    """The offset after the brace that closes the first block from `start` on, in masked text."""
    depth = 0
    for brace in re.compile(r"[{}]").finditer(code, start):
        depth += 1 if brace[0] == "{" else -1
        if depth <= 0:
            return brace.end()
    return None


def _attempt(source: Source, text: str) -> tuple[syntax.Node, ...] | SpecError:
    own: dict[str, Any] = {member.name: getattr(source, member.name) for member in fields(Source)} | {"text": text}
    try:
        return parse(source if text is source.text else _Mended(**own, written=source.lines))
    except SpecError as error:
        return error


def _past_mending(source: Source) -> tuple[syntax.Node, ...]:
    """Like an include that cannot be read, such a file may have stated anything."""
    return (Broken(Span(source, 1, 1, 1, 1), "include", (), None),)


def _blanked(text: str, start: int, end: int) -> str:
    return text[:start] + re.sub(r".", " ", text[start:end]) + text[end:]


def _start(code: str, at: int) -> int:
    """Where the statement starts that holds this offset. All that stands before the offset has parsed."""
    starts, depth = [0], 0  # a start for each block that is open
    for mark in _MARKS.finditer(code, 0, at):
        if mark[0] in "([":
            depth += 1
        elif mark[0] in ")]":
            depth -= 1
        elif mark[0] == "{":
            starts.append(mark.end())
        elif mark[0] == "}":
            del starts[max(1, len(starts) - 1) :]
        elif depth <= 0:
            awaits_block = _HEADER.match(code, starts[-1], mark.start()) and code.find("{", starts[-1], mark.end()) < 0
            if not awaits_block:
                starts[-1] = mark.end()
    return len(code) - len(code[starts[-1] :].lstrip())


def _extent(code: str, start: int) -> tuple[int, int]:
    """Where a broken statement ends: without its block, and with it."""
    head = _head_end(code, start)
    if code[head - 1 : head] == "{":
        end = block_end(code, head - 1)
        closer = _line_start(code, end or 0)
        belongs_outside = end and closer > start and _indent(code, closer) < _indent(code, start)
        if end and not belongs_outside:
            return head, end
    elif not _HEADER.match(code, start):
        return head, head
    end = _indented_end(code, start, head)
    if (brace := re.compile(r"\s*\}").match(code, end)) and _indent(code, brace.end()) >= _indent(code, start):
        end = brace.end()
    return head, end


def _head_end(code: str, start: int) -> int:
    """The end of the first line, or of the last that a bracket carries it to, or the brace that opens its block."""
    unclosed: list[str] = []
    doubtful = None  # the first line end after which the statement may or may not go on
    for mark in _MARKS.finditer(code, start):
        if mark[0] in "([":
            unclosed.append(mark[0])
        elif mark[0] in ")]":
            del unclosed[-1:]
            doubtful = doubtful if unclosed else None
        elif mark[0] == "{":
            if doubtful or not unclosed or _HEADER.match(code, start):
                return doubtful or mark.end()
            unclosed.append("{")
        elif mark[0] == "}":
            if unclosed[-1:] == ["{"] or (unclosed and not _is_in_block(code, start)):
                unclosed.pop()
            elif _is_in_block(code, start):
                return doubtful or mark.start()
        elif not unclosed:
            brace = re.compile(r"\s*\{").match(code, mark.start())
            return brace.end() if brace and _HEADER.match(code, start) else mark.start()
        elif _STATEMENT.match(code, mark.end()):
            return doubtful or mark.start()
        elif not _is_indented(code, start, mark.end()):
            doubtful = doubtful or mark.start()
            if unclosed[-1] != "[" and not _is_joined(code, mark.start()):
                return doubtful
    return doubtful or len(code)


def _is_in_block(code: str, at: int) -> bool:
    return code.count("{", 0, at) > code.count("}", 0, at)


def _line_start(code: str, at: int) -> int:
    return code.rfind("\n", 0, at) + 1


def _line(code: str, at: int) -> str:
    end = code.find("\n", at)
    return code[_line_start(code, at) : end if end >= 0 else None]


def _indent(code: str, at: int) -> int:
    line = _line(code, at)
    return len(line) - len(line.lstrip())


def _is_indented(code: str, start: int, at: int) -> bool:
    """Whether the line at this offset is blank, or stands further in than the one at `start`."""
    return not _line(code, at).strip() or _indent(code, at) > _indent(code, start)


def _is_joined(code: str, line_end: int) -> bool:
    """Whether a sign or a bracket ties this line to the next."""
    before, after = _line(code, line_end).rstrip(), _line(code, line_end + 1).lstrip()
    return before.endswith((*_JOINS, "(")) or after.startswith((*_JOINS, ")", "]"))


def _indented_end(code: str, start: int, head: int) -> int:
    """The end of the lines after the head that are indented under it."""
    end = code.find("\n", head)
    while end >= 0 and _is_indented(code, start, end + 1):
        end = code.find("\n", end + 1)
    return len(code) if end < 0 else end


def _with_holes(source: Source, holes: dict[int, int]) -> tuple[syntax.Node, ...]:
    """The parser reads a stand-in name for each broken statement, which keeps its place in its block."""
    text, code, reached = source.text, masked(source.text), 0
    broken = {}
    for start, end in sorted(holes.items()):
        if start >= reached:
            node, reached = _broken(source, code, start, end), end
            broken[node.span.line, node.span.column] = node
            text = text[:start] + "_" + _blanked(text, start, end)[start + 1 :]
    statements = _attempt(source, text)
    if isinstance(statements, SpecError):  # the braces do not pair up in any way that was tried
        return _past_mending(source)
    return _swapped(statements, broken)


def _swapped(statements: tuple[syntax.Node, ...], broken: dict[tuple[int, int], Broken]) -> tuple[syntax.Node, ...]:
    return tuple(
        replace(each, body=_swapped(each.body, broken))
        if isinstance(each, syntax.Loop | syntax.Definition)
        else broken.get((each.span.line, each.span.column), each)
        for each in statements
    )


def _broken(source: Source, code: str, start: int, end: int) -> Broken:
    """`lett G = ...` and `G = ...` are both taken to define G, and `famly gaussian` to name the family."""
    words = []
    for found in islice(WORD.finditer(code, start, end), _MOST_WORDS):
        written = unicodedata.normalize("NFC", source.text[found.start() : found.end()])
        words.append(syntax.Name(span_between(source, code, *found.span()), written))
    keyword, span = "", span_between(source, code, start, end)
    if re.compile(r"\w+\s*(=(?!=)|<-|:=)").match(code, start) and words and words[0].text not in KEYWORDS:
        keyword = "let"
    elif words and (words[0].text in KEYWORDS or re.compile(r'\w+:? +[\w"[]').match(code, start)):
        keyword = "".join(difflib.get_close_matches(words[0].text.lower(), KEYWORDS, n=1, cutoff=0.6))
        words = words[1:] if keyword else words
    defines = bool(words) and keyword in ("let", "param", "define")
    return Broken(span, keyword, tuple(words), words[0] if defines else None)
