"""`K[a, b]`, `K[G]` and `h[A]`, and the same for matrices of numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.values import Dag, EntrySet, Symbol, describe, mismatch
from posdsl.grammar.diagnostics import SpecError


def as_entries(context: Context, value: Any) -> EntrySet:
    if isinstance(value, Dag):
        return EntrySet.of(packing.position(value.links[0], value.links[1], context.d))
    if not isinstance(value, EntrySet):
        is_list = isinstance(value, str | tuple)
        advice = "clique(A) gives the pairs within a list, and vertices(A) its diagonal entries." if is_list else ""
        if isinstance(value, str) and not context.is_column(value):
            advice = f'A file of edges is read by graph("{value}").'
        raise mismatch("an entry set", value, advice or "Write pairs, graph(a -- b), clique([a, b, c]) or the like.")
    return value


def as_expr(context: Context, value: Any) -> Expr:
    if isinstance(value, Symbol):
        each = np.arange(context.d)
        return _entries(context, value, *((each, each) if value.is_vector else (each[:, None], each)))
    if isinstance(value, float | np.ndarray):
        return ex.constant(value)
    if not isinstance(value, Expr):
        advice = "Index a parameter with it, as in K[G]." if isinstance(value, EntrySet | Dag) else ""
        raise mismatch("a number or an expression in the parameters", value, advice)
    return value


def index(context: Context, target: Any, items: list[Any]) -> Any:
    if not isinstance(target, Symbol | Expr | np.ndarray):
        raise SpecError(f"{describe(target)} cannot be indexed", advice="A call takes round brackets.")
    if isinstance(target, Symbol):
        is_vector = target.is_vector
        if len(items) == 2 and target.name in ("K", "Sigma") and type(items[0]) is type(items[1]) is str:
            i, j = sorted(map(context.index, items))  # the commonest case, without the cost of arrays
            return context.coordinates(target, np.array(packing.diagonal_positions(context.d).item(i) + j - i))
        if not is_vector and len(items) == 1:
            return context.coordinates(target, as_entries(context, items[0]).positions)
    elif target.shape in ((context.d,), (context.d, context.d)):
        is_vector = len(target.shape) == 1
    else:
        cause = "only what has an entry for each variable, or for each two, can be indexed"
        raise SpecError(cause, advice="Index the parameter itself, as in K[a, b].")
    if not items or len(items) > 2 - is_vector:
        if is_vector:
            raise SpecError("this takes one variable or a list", advice="Write it as h[a] or h[[a, b]].")
        raise SpecError("this takes two variables or an entry set", advice="Write it as K[a, b] or K[G].")
    if is_vector:
        rows = cols = _variables(context, items[0])
    elif len(items) == 1:
        rows, cols = context.space.ends(as_entries(context, items[0]).positions)
    else:
        rows, cols = _variables(context, items[0]), _variables(context, items[1])
        rows = rows[:, None] if rows.ndim and cols.ndim else rows
    if isinstance(target, Symbol):
        return _entries(context, target, rows, cols)
    flat = np.asarray(rows if is_vector else rows * context.d + cols)
    if isinstance(target, Expr):
        return ex.take(target, flat)
    return target.ravel()[flat] if flat.ndim else float(target.ravel()[flat])


def _variables(context: Context, item: Any) -> Array:
    if isinstance(item, str):
        return np.array(context.index(item))
    if isinstance(item, EntrySet):
        i, j = packing.ends(item.positions, context.d)
        if (i == j).all():
            return i
    if not isinstance(item, tuple):
        raise mismatch("a variable or a list", item, 'Variables are indexed by name. Quote one that is a number: "1".')
    return context.indices(item)


def _entries(context: Context, symbol: Symbol, rows: Array, cols: Array) -> Expr:
    positions = context.space.positions(symbol.name, rows, cols)
    if not positions.ndim and positions < 0 <= context.space.positions(symbol.name, cols, rows):
        fault = f"{symbol.name} is read against an arc and is zero"
        context.note(f"In {context.span.where}, {fault}: the child comes first.")
    return context.coordinates(symbol, positions)
