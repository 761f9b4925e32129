"""The words and signs that highlighters colour. The patterns are valid both in Python and in a TextMate grammar."""

from __future__ import annotations

from collections.abc import Iterable

from posdsl.compiler.language.documentation import builtin_topics, family_topics
from posdsl.grammar.lexer import KEYWORDS

STRING = r""""[^"\n]*"?|'[^'\n]*'?|[“”„][^"“”\n]*["“”]?|[‘’‚][^'‘’\n]*['‘’]?"""
NUMBER = r"(?<![\w.])(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
COMMENT = r"#.*"
NAME = r"[^\W\d]\w*"
PUNCTUATION = r"[\[\](){},]"
OPERATOR = r"[^\w\s]"  # every other sign, so a new operator needs no change here


def rules() -> list[tuple[str, tuple[str, ...]]]:
    """Patterns in the order in which they are tried, each with the role of each of its groups."""
    start, topics = r"(?:^|(?<=\{))([ \t]*)", [*family_topics(), *builtin_topics()]
    found: list[tuple[str, tuple[str, ...]]] = [(f"({COMMENT})", ("comment",)), (f"({STRING})", ("string",))]
    for after in dict.fromkeys(topic.after for topic in topics if topic.after):
        words = _any_of(topic.name for topic in topics if topic.after == after)
        opening = start if after in KEYWORDS else r"([ \t]+)"
        found.append((rf"{opening}({after})([ \t]+)({words})", ("space", "keyword", "space", "choice")))
    return [
        *found,
        (rf"{start}(define)([ \t]+)({NAME})", ("space", "keyword", "space", "definition")),
        (rf"{start}({_any_of(KEYWORDS)})", ("space", "keyword")),
        (r"""(?<=[\w)\]"'])([ \t]+)(in|by)(?!\w)""", ("space", "keyword")),
        (rf"(?<!\w)({_any_of(topic.name for topic in topics if not topic.after)})", ("builtin",)),
        (f"({NUMBER})", ("number",)),
        (f"({NAME})", ("name",)),
        (f"({PUNCTUATION})", ("punctuation",)),
        (f"({OPERATOR})", ("operator",)),
    ]


def _any_of(words: Iterable[str]) -> str:
    return rf"(?:{'|'.join(sorted(words))})(?!\w)"
