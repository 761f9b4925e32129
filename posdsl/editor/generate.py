"""Rewrite the TextMate grammar and the reference's tables from the registries: `python -m posdsl.editor.generate`.

In docs/language.md, the tables stand between `<!-- built-ins: GROUP ... -->` and `<!-- end -->`. A group is a module
that defines built-ins, or `sources`, `statistics` or `criteria`. A marker without groups, `<!-- built-ins -->`, gets a
titled table for each group that no other marker names.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path

from posdsl.compiler.language.documentation import Topic, builtin_topics
from posdsl.editor.words import rules

GRAMMAR = "editors/vscode/syntaxes/posdsl.tmLanguage.json"
REFERENCE = "docs/language.md"

_MARKED = re.compile(r"(<!-- built-ins:?([\w ]*) -->\n).*?(<!-- end -->)", re.DOTALL)
_SCOPES = {
    "comment": "comment.line.number-sign",
    "string": "string.quoted",
    "keyword": "keyword.control",
    "choice": "support.constant",
    "definition": "entity.name.function",
    "builtin": "support.function",
    "number": "constant.numeric",
    "name": "variable.other",
    "punctuation": "punctuation",
    "operator": "keyword.operator",
}


def textmate_grammar() -> str:
    patterns = []
    for pattern, roles in rules():
        captures = {str(k): {"name": f"{_SCOPES[role]}.posdsl"} for k, role in enumerate(roles, 1) if role != "space"}
        patterns.append({"match": pattern, "captures": captures})
    grammar = {
        "comment": "Written by: python -m posdsl.editor.generate",
        "name": "posdsl",
        "scopeName": "source.posdsl",
        "patterns": patterns,
    }
    return json.dumps(grammar, indent=2, ensure_ascii=False) + "\n"


def with_tables(page: str) -> str:
    """The page, with the text between each pair of markers written afresh."""
    topics, markers = builtin_topics(), [found[2].split() for found in _MARKED.finditer(page)]
    groups = list(dict.fromkeys(topic.group for topic in topics))
    named = [group for marker in markers for group in marker]
    if unknown := [group for group in named if group not in groups]:
        raise ValueError(f"a marker names {unknown}, but the groups are {groups}")
    rest = [group for group in groups if group not in named]
    if rest and [] not in markers:
        raise ValueError(f"no marker takes {rest}: name them in one, or add <!-- built-ins --> and <!-- end -->")

    def table(*chosen: str) -> str:
        return _table([topic for group in chosen for topic in topics if topic.group == group])

    def filled(found: re.Match[str]) -> str:
        own = found[2].split()
        text = table(*own) if own else "\n\n".join(f"### {group.capitalize()}\n\n{table(group)}" for group in rest)
        return f"{found[1]}\n{text}\n\n{found[3]}"

    return _MARKED.sub(filled, page)


def _table(topics: Sequence[Topic]) -> str:
    """Names that mean the same share a row."""
    rows: dict[tuple[str, tuple[str, ...]], list[str]] = {}
    for topic in topics:
        rows.setdefault((topic.meaning, topic.families), []).append(f"`{topic.signature}`")
    lines = [["Form", "Meaning", "Families"], ["---"] * 3]
    lines += [[", ".join(forms), meaning, ", ".join(families) or "all"] for (meaning, families), forms in rows.items()]
    columns = 3 if any(topic.families for topic in topics) else 2
    escaped = [[cell.replace("|", r"\|") for cell in line[:columns]] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def rewrite(root: Path) -> None:
    (root / GRAMMAR).write_text(textmate_grammar(), encoding="utf-8", newline="\n")
    page = with_tables((root / REFERENCE).read_text(encoding="utf-8"))
    (root / REFERENCE).write_text(page, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    if not Path(REFERENCE).is_file():
        raise SystemExit("Run this in the top folder of a checkout.")
    try:
        rewrite(Path())
    except ValueError as error:
        raise SystemExit(f"{REFERENCE}: {error}") from None
