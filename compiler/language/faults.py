"""Give an error its place in the spec, and say what is wrong with a name."""

from __future__ import annotations

from posdsl.compiler.builtins import BUILTINS
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.scope import Defined, Scope
from posdsl.compiler.language.structure import recursion
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, Span, SpecError, listing, spell, suggest


def located(error: PosdslError, node: syntax.Node) -> PosdslError:
    return at_statement(error, node.span)


def at_statement(error: PosdslError, span: Span | None) -> PosdslError:
    """Point an error at a place in the spec, unless it has a line of its own in some file."""
    if span and not error.span and not error.place.rpartition(":")[2].isdigit():
        error.cause = f"{error.place}: {error.cause}" if error.place else error.cause
        error.span, error.place = span, ""
    return error


def unknown(context: Context, name: str, scope: Scope, is_variable: bool) -> SpecError:
    if later := scope.find(name, later=True):
        if isinstance(later.value, Defined) and not scope.is_top:
            return recursion(name, later.span)
        return SpecError(f"{name} is used before it is defined", advice="Define it first.", related=[later.span])
    columns = list(context.columns or ())
    others = [*scope.known(), *(n for n, b in BUILTINS.items() if not context.family or b.suits(context.family))]
    if not is_variable:
        advice = suggest(name, [*columns, *others]) or "It is neither a column nor a built-in. Define it with let."
        return SpecError(f"unknown name {name}", advice=advice)
    advice = suggest(name, columns) or suggest(name, others) or f"The columns are {listing(map(spell, columns))}."
    return SpecError(f"there is no variable {name}", advice=advice)
