"""What the docstrings of the built-ins say, for `posdsl help`, the language server and the reference."""

from __future__ import annotations

import inspect
import math
from dataclasses import dataclass
from functools import cache
from itertools import takewhile
from typing import Any

from posdsl.compiler.builtins import BUILTINS
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.language.includes import LIBRARY, library_path
from posdsl.compiler.language.registry import CRITERIA, DATA, STATISTICS, Builtin, Registry
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import Source, Span, listing
from posdsl.grammar.parser import parse

# The tables whose names have a meaning only after a certain word.
AFTER: dict[str, Registry] = {"data": DATA, "statistic": STATISTICS, "by": CRITERIA}

_STATEMENTS = {
    "family": ("family NAME", "Names the family of distributions. Every spec has one."),
    "data": ('data "file.csv"', "Names the data. It can be left out if the caller supplies them."),
    "variables": ("variables LIST", "Chooses the columns to model, and their order."),
    "statistic": ("statistic NAME", "Says how the matrix `S` is computed from the data."),
    "groups": ('groups "column"', "Makes one independent sample for each value of the column."),
    "include": ('include "file.pos"', "Reads another file's statements here, once."),
    "param": ("param NAME = NUMBER", "A number with a default, which `--set`, `params=` or `select` can change."),
    "let": ("let NAME = EXPR", "Names any value."),
    "penalty": ("penalty EXPR", "Adds one convex number to the objective of step 1."),
    "select": ("select NAME in GRID by CRITERION", "Chooses a param. Without `in GRID`, the data give the grid."),
    "for": (
        "for NAME in ITEMS { ... }",
        "Repeats a block for each member of a list or each entry of a set. `for [a, b] in G` names both ends.",
    ),
    "define": ("define NAME(a, b = 1) { ... }", "Names a block of constraints and penalties."),
}


@dataclass(frozen=True)
class Topic:
    """`after` is the word that the name follows in a spec, if it has a meaning only there."""

    name: str
    signature: str
    meaning: str
    group: str
    after: str = ""
    families: tuple[str, ...] = ()  # none if it serves all
    arguments: tuple[str, ...] = ()  # that can be given by name

    @property
    def scope(self) -> str:
        """Where it can be used, as sentences."""
        said = []
        if self.after and self.after != self.group:
            said.append(f"It follows `{self.after}`.")
        if self.families:
            said.append(f"For family {listing(self.families, 20, 'or')}.")
        return " ".join(said)


def builtin_topics() -> list[Topic]:
    """In the order of their definitions. A topic's group is the module that defines it, or the table that holds it."""
    topics = [_topic(each, _home(each), "") for each in BUILTINS.values()]
    for after, table in AFTER.items():
        group = {"data": "sources", "statistic": "statistics", "by": "criteria"}[after]
        topics += [_topic(each, group, after) for each in table.values()]
    return topics


def family_topics() -> list[Topic]:
    topics = []
    for name, family in FAMILIES.items():
        own = [each.name for each in BUILTINS.values() if name in each.families and _is_limited(each)]
        meaning = _first_paragraph(type(family))
        if own:
            meaning += f" Beside the built-ins that every family has, it has {listing((f'`{n}`' for n in own), 100)}."
        topics.append(Topic(name, f"family {name}", meaning.strip(), "family", "family"))
    return topics


def statement_topics() -> list[Topic]:
    return [Topic(name, form, meaning, "statements") for name, (form, meaning) in _STATEMENTS.items()]


@cache
def library_topics() -> list[Topic]:
    topics = []
    for each in parse(Source(LIBRARY, library_path().read_text(encoding="utf-8"))):
        if isinstance(each, syntax.Definition):
            meaning = " ".join(line.lstrip("# ") for line in comments_above(each.span))
            signature = each.span.text.removeprefix("define ")
            topics.append(Topic(each.name.text, signature, f'{meaning} It needs `include "{LIBRARY}"`.', "library"))
    return topics


def all_topics() -> list[Topic]:
    return [*statement_topics(), *family_topics(), *builtin_topics(), *library_topics()]


def comments_above(span: Span) -> list[str]:
    """The lines of comment that stand directly above a statement, which document it."""
    above = reversed(span.source.lines[: span.line - 1])
    return list(takewhile(lambda line: line.lstrip().startswith("#"), above))[::-1]


def _topic(builtin: Builtin, group: str, after: str) -> Topic:
    families = tuple(builtin.families) if _is_limited(builtin) else ()
    arguments = tuple(builtin.names)
    return Topic(
        builtin.name, _signature(builtin), _first_paragraph(builtin.function), group, after, families, arguments
    )


def _home(builtin: Builtin) -> str:
    """The last part of its module's name; for the `builtins` of a family, the family's folder."""
    return builtin.function.__module__.removesuffix(".builtins").rpartition(".")[2]


def _first_paragraph(documented: object) -> str:
    return " ".join(inspect.cleandoc(documented.__doc__ or "").partition("\n\n")[0].split())


def _is_limited(builtin: Builtin) -> bool:
    return not all(family in builtin.families for family in FAMILIES)


def _signature(builtin: Builtin) -> str:
    shown = []
    for parameter in builtin.parameters:
        if parameter.kind is parameter.VAR_POSITIONAL:
            shown.append(f"{parameter.name}, ...")
        elif parameter.default is parameter.empty:
            shown.append(parameter.name)
        else:
            shown.append(f"{parameter.name} = {_written(parameter.default, parameter.annotation)}")
    return f"{builtin.name}({', '.join(shown)})" if shown else builtin.name


def _written(default: Any, kind: str) -> str:
    """A default as a spec would write it, or dots where the docstring has to say what it is."""
    if isinstance(default, bool):
        return str(default).lower()
    if isinstance(default, int | float) and not math.isnan(default):
        return f"{default:g}"
    if isinstance(default, str) and default:
        return default if kind == "Word" and default.isidentifier() else f'"{default}"'
    return "..."
