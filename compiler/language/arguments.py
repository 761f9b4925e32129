"""Match the arguments of a call to its parameters, and convert each to the kind that is declared."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_entries, as_expr
from posdsl.compiler.language.values import Groups, Several, mismatch
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import SpecError, suggest


def match_arguments(
    arguments: Sequence[syntax.Node],
    names: Sequence[str],
    required: Sequence[str],
    usage: str,
    many: bool = False,
    options: int = 0,
) -> tuple[dict[str, syntax.Node], list[syntax.Node]]:
    """The argument given for each name, and where `many` are allowed, the further ones.

    The last `options` of the names cannot be given by position.
    """
    given: dict[str, syntax.Node] = {}
    further, by_name = [], False
    advice = f"Write it as {usage}."
    for place, argument in enumerate(arguments):
        if isinstance(argument, syntax.Keyword):
            by_name = True
            if argument.name not in names:
                cause = f"there is no argument called {argument.name}"
                advice = "Compare with ==, as in prob(a == 1)." if names[:1] == ["event"] else advice
                raise SpecError(cause, argument.span, suggest(argument.name, names) or advice)
            if argument.name in given:
                raise SpecError(f"{argument.name} is given twice", argument.span, advice)
            given[argument.name] = argument.value
        elif by_name:
            raise SpecError("an argument without a name comes after one with a name", argument.span, advice)
        elif place < len(names) - options:
            given[names[place]] = argument
        elif many:
            further.append(argument)
        else:
            advice += " A list goes in square brackets: [a, b, c]." * isinstance(argument, syntax.Name)
            raise SpecError("this is one argument too many", argument.span, advice)
    if missing := [name for name in required if name not in given]:
        raise SpecError(f"the argument {missing[0]} is missing", advice=advice)
    return given, further


def _exactly(kind: Any, wanted: str, advice: str = "") -> Callable[[Context, Any], Any]:
    def convert(context: Context, value: Any) -> Any:
        if not isinstance(value, kind):
            raise mismatch(wanted, value, advice)
        return value

    return convert


_number = _exactly(float, "a number", "Write a number or a param. `posdsl help NAME` says what a built-in takes.")
_name = _exactly(str, "a variable")


def _whole(context: Context, value: Any) -> int:
    if not _number(context, value).is_integer():
        raise SpecError("expected a whole number here", advice="Round it.")
    return int(value)


def _names(context: Context, value: Any) -> tuple[str, ...]:
    if not isinstance(value, str | tuple) or isinstance(value, Groups):
        raise mismatch("a list of variables", value, 'Write all, [a, b] or match("a*"). Quote a name that is a number.')
    return tuple(map(context.check_column, (value,) if isinstance(value, str) else value))


CONVERTERS: dict[str, Callable[[Context, Any], Any]] = {
    "Value": lambda context, value: value,
    "Choice": lambda context, value: value,
    "float": _number,
    "int": _whole,
    "bool": _exactly(bool, "true or false"),
    "Text": _exactly(str, "text in quotes"),
    "Names": _names,
    "Member": lambda context, value: context.index(_name(context, value)),
    "Members": lambda context, value: context.indices(_names(context, value)),
    "Ordered": lambda context, value: value if isinstance(value, Groups) else context.indices(_names(context, value)),
    "EntrySet": as_entries,
    "Numeric": as_expr,
    "Numerics": lambda context, value: value.parts if isinstance(value, Several) else (as_expr(context, value),),
    "Weight": _exactly(float | np.ndarray, "a number or a matrix", 'A file of weights is read by matrix("w.csv").'),
}
