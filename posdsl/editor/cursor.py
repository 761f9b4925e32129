"""What a word in a spec means, and what could be typed there. The line in hand need not parse."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from posdsl.compiler.language.documentation import (
    AFTER,
    Topic,
    builtin_topics,
    comments_above,
    family_topics,
    statement_topics,
)
from posdsl.compiler.language.program import Program, read_outline
from posdsl.data.loading import listed_variables
from posdsl.editor.draft import Block, Defining, Draft, define, defined_name, local_names, mentions
from posdsl.editor.glimpses import glimpse
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, Source, Span, spell
from posdsl.grammar.recovery import WORD, Broken, block_end, masked, offset, span_between

_LINES_SHOWN = 12  # of a definition, in a hover


@dataclass(frozen=True)
class Offer:
    """A completion. `kind` is keyword, builtin, name, argument or column."""

    label: str
    kind: str
    text: str
    detail: str = ""
    meaning: str = ""


@dataclass(eq=False)
class Cursor:
    """A place in `source`, which is the draft's spec or one of its includes. Lines and columns count from 1."""

    draft: Draft
    source: Source
    line: int
    column: int

    def __post_init__(self) -> None:
        self.code = masked(self.source.text)
        self.at = offset(self.source.text, self.line, self.column)
        margin, rest = self.at - self.column + 1, self.code[self.at :].partition("\n")[0]
        words = WORD.finditer(self.code, margin, self.at + len(rest))
        self.start, end = next((w.span() for w in words if w.start() <= self.at <= w.end()), (self.at, self.at))
        self.word = unicodedata.normalize("NFC", self.source.text[self.start : end])
        self.span = span_between(self.source, self.code, self.start, end)
        self.before = self.code[margin : self.start].rpartition("{")[2]  # what its statement has before the word
        self.following = self.code[end : self.at + len(rest)]

    def hover(self) -> str:
        """Markdown on the word here, or nothing."""
        if not self.word:
            return ""
        if found := self._own():
            return f"```posdsl\n{_quoted(found.statement)}\n```\nDefined on {found.span.where}."
        topics = [topic for topic in self._topics() if topic.name == self.word]
        if self._is_argument_name():
            topics = [topic for topic in builtin_topics() if self._is_called(topic)]
        elif self._could_be_column() and self.word in self.columns:  # it may be a built-in too
            return "\n\n".join([f"`{self.word}` is a column.", *map(_markdown, topics)])
        return _markdown(topics[0]) if topics else ""

    def definition(self) -> Span | None:
        """Where the name here is defined, or the start of the file that an include line names."""
        for name, line in self.draft.lines.items():
            if line.span.source.name == self.source.name and line.span.line == self.line:
                return Span(Source(name, ""), 1, 1, 1, 1)
        found = self._own()
        return found.span if found else None

    def completions(self) -> tuple[list[Offer], Span]:
        """What could stand here, and the text that it would replace."""
        typed = self.span._replace(end_column=self.column)
        so_far = masked(self.source.lines[self.line - 1][: self.column - 1] + "x")
        if so_far.endswith(" "):  # in a comment
            return [], typed
        if so_far.endswith('"'):
            names = () if self.before.split()[:1] in (["data"], ["include"]) else self.columns
            typed = typed._replace(column=len(so_far.rstrip('"')) + 2)
            return [Offer(name, "column", name, "column") for name in names], typed
        if self.before.split() in (["let"], ["param"], ["define"], ["for"]):  # a new name
            return [], typed
        return list(self._offers()), typed

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Those of the data, or else the variables that the spec lists."""
        lines = {each.keyword: each for each in reversed(self.draft.tree) if isinstance(each, syntax.Directive)}
        nodes = syntax.descend(lines["data"]) if "data" in lines else ()
        path = next((node.span.source.folder / node.text for node in nodes if isinstance(node, syntax.String)), None)
        needed: set[syntax.Node] = {lines[keyword] for keyword in ("family", "data", "variables") if keyword in lines}
        wanted = {name.text for line in needed for name in mentions(line)}
        for statement in reversed(self.draft.tree):
            if isinstance(statement, syntax.Binding) and statement.name.text in wanted:
                needed.add(statement)
                wanted |= {name.text for name in mentions(statement)}
        outline, listed = None, None
        with suppress(PosdslError):  # the path alone then has to do
            statements = tuple(each for each in self.draft.tree if each in needed)
            outline = read_outline(Program(self.draft.source, statements, self.draft.files))
            path, listed = outline.data.path if outline.data else None, listed_variables(outline)
        table = glimpse(path, outline).table if path else None
        return table.names if table else listed or ()

    @cached_property
    def names(self) -> dict[str, Defining]:
        """The user's names that can be seen from here."""
        here = [(span.line, span.column) for span in self.draft.route_to(self.span)]
        names: dict[str, Defining] = {}
        statements = self.draft.tree
        while statements:
            own: dict[str, Defining] = {}
            around = None
            for statement in statements:
                if [(span.line, span.column) for span in self.draft.route_to(statement.span)] > here:
                    break
                if self._is_within(statement):
                    around = statement
                    break
                define(own, statement)
            names |= own | (self._names_within(around) if around else {})
            statements = around.body if isinstance(around, Block) else ()
        return names

    def _names_within(self, statement: syntax.Node) -> dict[str, Defining]:
        """Those that the statement at the cursor defines, where they can be seen."""
        if (name := defined_name(statement)) and self._is_at(name.span):
            return {name.text: Defining(name.span, statement)}
        if isinstance(statement, syntax.Loop) and self._is_over(statement.items.span):
            return {}
        if isinstance(statement, Broken):
            return self._header_names(statement)
        return local_names(statement) if isinstance(statement, Block) else {}

    def _offers(self) -> Iterator[Offer]:
        family = self._family()
        for topic in self._topics():
            if not topic.families or family in (None, *topic.families):
                kind = "keyword" if topic.group == "statements" else "builtin"
                yield Offer(topic.name, kind, topic.name, topic.signature, f"{topic.meaning} {topic.scope}".strip())
        if self._governor():
            return
        for name, found in self.names.items():
            yield Offer(name, "name", name, found.statement.span.text)
        for name in self._argument_names():
            yield Offer(f"{name} =", "argument", f"{name} = ", "argument")
        for name in self.columns:
            yield Offer(name, "column", spell(name), "column")

    def _topics(self) -> list[Topic]:
        """Those that have a meaning here."""
        governor = self._governor()
        topics = [topic for topic in (*family_topics(), *builtin_topics()) if topic.after == governor]
        return topics if self.before.strip() else [*statement_topics(), *topics]

    def _governor(self) -> str:
        """The word before the cursor, if only certain names can follow it."""
        words = self.before.split()
        if words[:1] == ["select"] and len(words) > 2 and words[-1] in AFTER:
            return words[-1]
        return words[0] if len(words) == 1 and words[0] in ("family", *AFTER) else ""

    def _family(self) -> str | None:
        lines = (each for each in self.draft.tree if isinstance(each, syntax.Directive) and each.keyword == "family")
        name = next((syntax.as_call(line.value)[0] for line in lines), None)
        return name if any(topic.name == name for topic in family_topics()) else None

    def _own(self) -> Defining | None:
        found = self.names.get(self.word)
        if not found or self._is_at(found.span):
            return found
        is_builtin_call = re.match(r"\s*\(", self.following) and not isinstance(found.statement, syntax.Definition)
        if self._is_argument_name() or self._governor() not in ("", "data"):
            return None
        return None if is_builtin_call and any(topic.name == self.word for topic in self._topics()) else found

    @cached_property
    def _callee(self) -> tuple[str, str]:
        """The name of the innermost call that is open here, and the word before that name."""
        depth = 0
        for at in range(self.start - 1, max(self.start - 2000, 0) - 1, -1):
            depth += (self.code[at] in ")]") - (self.code[at] in "([")
            if depth < 0:
                line = self.code[self.code.rfind("\n", 0, at) + 1 : at + 1]
                found = re.search(r"(?:\b(\w+) +)?\b(\w+) *\($", line[-200:])
                return (found[2], found[1] or "") if found else ("", "")
        return "", ""

    def _is_called(self, topic: Topic) -> bool:
        name, before = self._callee
        return topic.name == name and topic.after == (before if before in AFTER else "")

    def _could_be_column(self) -> bool:
        return bool(self.before.strip()) and not self._governor() and not re.match(r"\s*[([]", self.following)

    def _is_argument_name(self) -> bool:
        return bool(self._callee[0] and re.match(r"\s*=(?!=)", self.following))

    def _argument_names(self) -> list[str]:
        if self.code[: self.start].rstrip()[-1:] not in ("(", ","):
            return []
        found = self.names.get(self._callee[0])
        if found and isinstance(found.statement, syntax.Definition):
            return list(local_names(found.statement))
        return [name for topic in builtin_topics() if self._is_called(topic) for name in topic.arguments]

    def _is_at(self, span: Span) -> bool:
        return span.source.name == self.source.name and (span.line, span.column) == (self.line, self.span.column)

    def _is_over(self, span: Span) -> bool:
        return (span.line, span.column) <= (self.line, self.column) <= (span.end_line, span.end_column)

    def _is_within(self, statement: syntax.Node) -> bool:
        """Whether a statement that starts before the cursor has not yet ended."""
        span = statement.span
        if span.source.name != self.source.name:
            return False
        if isinstance(statement, Block):
            return self.at < (block_end(self.code, offset(self.code, span.line, span.column)) or 0)
        return self._is_over(span)

    def _header_names(self, broken: Broken) -> dict[str, Defining]:
        """The loop variables or parameters of a block that is not yet closed."""
        words = [word for word in broken.words if word.span.line == broken.span.line]
        texts = [word.text for word in words]
        if broken.keyword == "for":
            words = words[: texts.index("in")] if "in" in texts else []
        else:
            words = words[1:] if broken.keyword == "define" else []
        return {word.text: Defining(word.span, broken) for word in words}


def _markdown(topic: Topic) -> str:
    return "\n\n".join(filter(None, [f"```posdsl\n{topic.signature}\n```", topic.meaning, topic.scope]))


def _quoted(statement: syntax.Node) -> str:
    """A statement's own lines, under the comments that stand directly above it."""
    span = statement.span
    lines = [*comments_above(span), *span.source.lines[span.line - 1 : span.end_line]]
    return "\n".join(line.strip()[:200] for line in lines[:_LINES_SHOWN])
