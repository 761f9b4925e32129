"""Evaluate a line of a loop over entries for all the entries at once.

`for e in pairs { penalty norm([K("a")[e], K("b")[e]]) }` means the sum of `norms(K("a")[pairs], K("b")[pairs])`, which
takes a hundredth of the time. This serves any line in which the loop's names only pick single elements of matrices,
and those meet only in arithmetic and in the functions below. Each value is then a number, or a vector with an
element for each entry. Any other line is left to the loop itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

from posdsl.compiler.atoms import SumSquares
from posdsl.compiler.builtins import convex
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language import operators
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.evaluate import as_builtin, convert, evaluate
from posdsl.compiler.language.indexing import as_expr, at_cells, index
from posdsl.compiler.language.scope import Scope
from posdsl.compiler.language.values import EntrySet
from posdsl.grammar import syntax


class NotBatched(Exception):
    """The line has to be evaluated for one entry at a time."""


def _sum_squares(context: Context, *parts: Expr) -> Any:
    return operators.plain(ex.apply(SumSquares(), ex.stack(parts), parts[0].shape))


# What each function of a list of numbers becomes, where each number is a vector.
_OF_A_LIST: dict[str, Callable[..., Any]] = {
    "norm": convex.norms,
    "sum_squares": _sum_squares,
    "sum": lambda context, *parts: operators.plain(reduce(ex.add, parts)),
    "max": lambda context, *parts: convex.largest(context, *parts) if parts[1:] else operators.plain(parts[0]),
    "min": lambda context, *parts: convex.smallest(context, *parts) if parts[1:] else operators.plain(parts[0]),
}
_OF_A_NUMBER: dict[str, Callable[..., Any]] = {"abs": convex.absolute, "pos": convex.pos, "neg": convex.neg}


@dataclass(frozen=True, eq=False)
class Batch:
    """`entry` is the loop's one name, or else `ends` has the variables that each of its two names stands for."""

    context: Context
    scope: Scope
    entries: EntrySet
    entry: str
    ends: dict[str, Array]

    def statement(self, statement: syntax.Requirement | syntax.Penalty) -> Any:
        """The constraints of all the rounds, or the sum of their penalties."""
        if not self._varies(statement.value):
            raise NotBatched
        value = self.value(statement.value)
        return ex.total(as_expr(self.context, value)) if isinstance(statement, syntax.Penalty) else value

    def _varies(self, node: syntax.Node) -> bool:
        names = {each.text for each in syntax.descend(node) if isinstance(each, syntax.Name)}
        if "unknown" in names:  # which is a new one in each round
            raise NotBatched
        return self.entry in names or not names.isdisjoint(self.ends)

    def value(self, node: syntax.Node) -> Any:
        if not self._varies(node):
            value = evaluate(self.context, node, self.scope)
            if not isinstance(value, float | list) and as_expr(self.context, value).shape:
                raise NotBatched
            return value
        if isinstance(node, syntax.Index):
            return self._element(node)
        if isinstance(node, syntax.Unary) and node.operator in ("()", "+", "-"):
            value = self.value(node.operand)
            return value if node.operator == "()" else operators.unary(self.context, node.operator, value)
        if isinstance(node, syntax.Binary) and node.operator != "@":
            return operators.binary(self.context, node.operator, self.value(node.left), self.value(node.right))
        if isinstance(node, syntax.Call):
            return self._call(node)
        raise NotBatched

    def _element(self, node: syntax.Index) -> Any:
        names = [item.text for item in node.items if isinstance(item, syntax.Name)]
        if self._varies(node.target) or len(names) < len(node.items):
            raise NotBatched
        if names != [self.entry] and not (len(names) == 2 and self.ends.keys() >= set(names)):
            raise NotBatched
        target = as_builtin(self.context, node.target, self.scope)
        if names == [self.entry]:
            return index(self.context, target, [self.entries])
        return at_cells(self.context, target, self.ends[names[0]], self.ends[names[1]])

    def _call(self, node: syntax.Call) -> Any:
        name, arguments = syntax.as_call(node)
        options = {}
        if self.scope.find(name) or not arguments:
            raise NotBatched
        if name == "norm" and len(arguments) == 2 and not self._varies(order := arguments[1]):
            order = order.value if isinstance(order, syntax.Keyword) and order.name == "p" else order
            if isinstance(order, syntax.Keyword):
                raise NotBatched
            arguments, options = arguments[:1], {"p": convert(self.context, order, self.scope, "float")}
        if name in _OF_A_NUMBER and len(arguments) == 1:
            return _OF_A_NUMBER[name](self.context, *self._vectors(arguments))
        if name in _OF_A_LIST and (len(arguments) == 1 or name in ("sum", "max", "min")):
            items = (
                arguments[0].items if len(arguments) == 1 and isinstance(arguments[0], syntax.Listing) else arguments
            )
            return _OF_A_LIST[name](self.context, *self._vectors(items), **options)
        raise NotBatched

    def _vectors(self, nodes: tuple[syntax.Node, ...]) -> list[Expr]:
        if any(isinstance(node, syntax.Keyword) for node in nodes):
            raise NotBatched
        return [ex.spread(as_expr(self.context, self.value(node)), self.entries.positions.shape) for node in nodes]
