"""The commands that help with writing a spec: `check`, `help` and `lsp`."""

from __future__ import annotations

import importlib.util
import shutil
import sys
import textwrap
from argparse import Namespace

from posdsl.compiler.language.documentation import Topic, all_topics
from posdsl.editor.checking import check_file
from posdsl.grammar.diagnostics import SpecError, suggest


def check(options: Namespace) -> int:
    statuses = []
    for spec in options.specs:
        report = check_file(spec, options.data, dict(options.set))
        if report.errors:
            print(*report.errors, sep="\n\n", file=sys.stderr)
        else:
            print(f"{spec}: ok: {report.summary}")
        statuses += [error.exit_code for error in report.errors]
    return min(statuses, default=0)


def help(options: Namespace) -> int:
    topics, width = all_topics(), max(40, min(shutil.get_terminal_size().columns, 100))
    if options.name is None:
        groups = dict.fromkeys(topic.group for topic in topics)
        for group in groups:
            names = ", ".join(topic.name for topic in topics if topic.group == group)
            print(textwrap.fill(f"{group}: {names}", width, subsequent_indent="    "))
        print("\nFor any of these, run: posdsl help NAME")
        return 0
    if not (found := [topic for topic in topics if topic.name == options.name]):
        advice = suggest(options.name, (topic.name for topic in topics)) or "`posdsl help` lists the names."
        advice += "\nFor a command, run: posdsl COMMAND --help"
        raise SpecError(f"the language has no name {options.name}", advice=advice)
    print(*(_page(topic, width) for topic in found), sep="\n\n")
    return 0


def _page(topic: Topic, width: int) -> str:
    paragraphs = [
        textwrap.fill(text, width - 4, break_on_hyphens=False) for text in (topic.meaning, topic.scope) if text
    ]
    return "\n".join([topic.signature, *(textwrap.indent(paragraph, "    ") for paragraph in paragraphs)])


def lsp(options: Namespace) -> int:
    if importlib.util.find_spec("pygls") is None:
        raise SpecError("the language server needs the package pygls", advice='Run: pip install "posdsl[lsp]"')
    from posdsl.editor.server import serve

    return serve()
