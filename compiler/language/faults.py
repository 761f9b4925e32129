"""Give an error its place in the spec, and say what is wrong with a name."""

from __future__ import annotations

from posdsl.compiler.builtins import BUILTINS
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.scope import Defined, Scope
from posdsl.compiler.language.structure import recursion
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, Span, SpecError, listing, spell, suggest

_LISTS = ("all", "left", "right", "groups", "forest", "search")  # the built-ins that can stand where variables do
_NEAR = 0.7  # the likeness from which a built-in is offered; they are so many that less would match by chance
_SLIP = 0.8  # the likeness from which a name of another kind is still offered, as a slip of one letter gives


def located(error: PosdslError, node: syntax.Node) -> PosdslError:
    return at_statement(error, node.span)


def at_statement(error: PosdslError, span: Span | None) -> PosdslError:
    """Point an error at a place in the spec, unless it has a line of its own in some file."""
    if span and not error.span and not error.place.rpartition(":")[2].isdigit():
        error.cause = f"{error.place}: {error.cause}" if error.place else error.cause
        error.span, error.place = span, ""
    return error


def unknown(context: Context, name: str, scope: Scope, is_variable: bool, is_called: bool = False) -> SpecError:
    """The advice names only what could stand in this place: no built-in for a column, and no column for a call."""
    from posdsl.compiler.language.documentation import LIBRARY, library_topics  # which imports this module

    if later := scope.find(name, later=True):
        if isinstance(later.value, Defined) and not scope.is_top:
            return recursion(name, later.span)
        return SpecError(f"{name} is used before it is defined", advice="Define it first.", related=[later.span])
    if not is_variable and any(topic.name == name for topic in library_topics()):
        return SpecError(f"unknown name {name}", advice=f'It is in the library. Add the line: include "{LIBRARY}"')
    columns = list(context.columns or ())
    own = {known: entry.value for known in scope.known() if (entry := scope.find(known))}
    definitions = [known for known, value in own.items() if isinstance(value, Defined)]
    built = {n: b for n, b in BUILTINS.items() if not context.family or b.suits(context.family)}
    if is_called:
        advice = (
            suggest(name, [*definitions, *(n for n, b in built.items() if b.parameters)])
            or "It is neither a built-in nor a definition."
        )
        return SpecError(f"unknown name {name}", advice=advice)
    if not is_variable:
        advice = suggest(name, own) or suggest(name, (n for n, b in built.items() if not b.required), _NEAR)
        advice = advice or suggest(name, [*columns, *built], _SLIP)
        advice = advice or "It is neither a column nor a built-in. Define it with let."
        return SpecError(f"unknown name {name}", advice=advice)
    lists = [known for known, value in own.items() if not isinstance(value, Defined | float)]
    advice = suggest(name, columns) or suggest(name, lists) or suggest(name, built.keys() & _LISTS, _SLIP)
    advice = advice or f"The columns are {listing(map(spell, columns))}."
    return SpecError(f"there is no variable {name}", advice=advice)
