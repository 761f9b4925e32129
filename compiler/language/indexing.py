"""`K[a, b]`, `K[G]`, `h[A]` and `A[k]`, and the same for other matrices, vectors and lists."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Axes, Axis, Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.values import (
    Dag,
    EntrySet,
    ListOfLists,
    SetOfSets,
    Several,
    Symbol,
    describe,
    mismatch,
)
from posdsl.grammar.diagnostics import SpecError, counted, spell


def as_entries(context: Context, value: Any) -> EntrySet:
    if isinstance(value, Dag):
        value = EntrySet.of(packing.position(value.links[0], value.links[1], context.d))
    if not isinstance(value, EntrySet):
        is_list = isinstance(value, str | tuple)
        advice = "clique(A) gives the pairs within a list, and vertices(A) its diagonal entries." if is_list else ""
        if isinstance(value, str) and not context.is_column(value):
            advice = f'A file of edges is read by graph("{value}").'
        raise mismatch("an entry set", value, advice or "Write pairs, graph(a -- b), clique([a, b, c]) or the like.")
    context.space.mention(value.positions)
    return value


def as_expr(context: Context, value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, Symbol):
        each = np.arange(context.d)
        return _entries(context, value, *((each, each) if value.is_vector else (each[:, None], each)))
    if isinstance(value, float | np.ndarray):
        return ex.constant(value)
    if isinstance(value, Several):
        return ex.stack(value.parts)
    advice = "Index a parameter with it, as in K[G]." if isinstance(value, EntrySet | Dag) else ""
    raise mismatch("a number or an expression in the parameters", value, advice)


class _Entries(Sequence[EntrySet]):
    """The entries of a set, each made only when it is asked for."""

    def __init__(self, positions: Array) -> None:
        self.positions = positions[:, None]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, k: Any) -> Any:
        return EntrySet(self.positions[k])


def members_of(value: Any) -> Sequence[Any]:
    """What a loop takes, `len` counts and `A[k]` picks from."""
    if isinstance(value, SetOfSets | ListOfLists):
        return value.parts
    if isinstance(value, EntrySet):
        packing.check_listed(value.positions)
        return _Entries(value.positions)
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value.tolist()
    if not isinstance(value, str | tuple):
        raise mismatch("a list", value)
    return [value] if isinstance(value, str) else value


def index(context: Context, target: Any, items: list[Any]) -> Any:
    if isinstance(target, Symbol):
        return _of_symbol(context, target, items)
    is_vector = isinstance(target, Expr | np.ndarray) and len(target.shape) == 1
    if len(items) == 1 and isinstance(items[0], float) and (is_vector or isinstance(target, tuple | EntrySet)):
        if isinstance(target, Expr):
            context.needs_every_pair()
        return _by_number(target, items[0])
    if isinstance(target, tuple | EntrySet):
        advice = "Its members are counted from 1, and from the end by -1. A call takes round brackets."
        raise SpecError(f"{describe(target)} cannot be indexed, except by one number", advice=advice)
    if not isinstance(target, Expr | np.ndarray):
        raise SpecError(f"{describe(target)} cannot be indexed", advice="A call takes round brackets.")
    axes = _axes_of(context, target)
    if is_vector and (axis := axes[0]) and axis.of_entries:
        flat, kept = _on_entries(context, axis, items)
    else:
        rows, cols = _cells(context, items, is_vector)
        flat, kept = _places(context, axes[0], rows), _kept_axes(items, rows, cols)
        flat = flat if is_vector else flat * target.shape[1] + _places(context, axes[1], cols)
    if isinstance(target, Expr):
        return _labelled(context, ex.take(target, np.asarray(flat)), kept)
    return target.ravel()[flat] if np.ndim(flat) else float(target.ravel()[flat])


def at_cells(context: Context, target: Any, rows: Array, cols: Array) -> Any:
    """The vector of X[rows[k], cols[k]], for a matrix over all the variables."""
    if isinstance(target, Symbol) and not target.is_vector:
        return _entries(context, target, rows, cols)
    if not isinstance(target, Expr | np.ndarray) or len(target.shape) != 2:
        raise mismatch("a matrix", target)
    down, across = _axes_of(context, target)
    flat = _places(context, down, rows) * target.shape[1] + _places(context, across, cols)
    return ex.take(target, flat) if isinstance(target, Expr) else target.ravel()[flat]


def _of_symbol(context: Context, symbol: Symbol, items: list[Any]) -> Expr:
    if len(items) == 2 and symbol.name in ("K", "Sigma") and type(items[0]) is type(items[1]) is str:
        i, j = sorted(map(context.index, items))  # the commonest case, without the cost of arrays
        return context.coordinates(symbol, np.array(packing.diagonal_positions(context.d).item(i) + j - i))
    if not symbol.is_vector and len(items) == 1:
        return context.coordinates(symbol, as_entries(context, items[0]).positions)
    rows, cols = _cells(context, items, symbol.is_vector)
    expr = _entries(context, symbol, rows, cols)
    return _labelled(context, expr, _kept_axes(items, rows, cols)) if expr.shape else expr


def _labelled(context: Context, expr: Expr, axes: Axes) -> Expr:
    """An axis of a parameter that has every variable is read in the model's order, whatever order it was made in."""
    if expr.side != ex.FREE:
        axes = tuple(axis if axis and (axis.of_entries or len(axis.members) != context.d) else None for axis in axes)
    return replace(expr, axes=axes) if any(axes) else expr


def _by_number(target: Any, number: float) -> Any:
    size = target.size if isinstance(target, Expr | np.ndarray) else len(members_of(target))
    k = round(number) if np.isfinite(number) else 0
    if abs(number - k) > 1e-9 or not 1 <= abs(k) <= size:
        advice = "Members are counted from 1, and from the end by -1."
        raise SpecError(f"there is no member {number:g} of {counted(size, 'member')}", advice=advice)
    k = k - 1 if k > 0 else size + k
    if isinstance(target, Expr):
        return ex.take(target, np.array(k))
    return float(target[k]) if isinstance(target, np.ndarray) else members_of(target)[k]


def _axes_of(context: Context, target: Expr | Array) -> Axes:
    if isinstance(target, Expr) and target.axes:
        return target.axes
    if target.shape not in ((context.d,), (context.d, context.d)):
        cause = "only what has an entry for each variable, or for each two, can be indexed"
        advice = "Index each part by itself, as in K[a, b]. A vector also takes a number, as in x[1]."
        raise SpecError(cause, advice=advice)
    return (None,) * len(target.shape)


def _cells(context: Context, items: list[Any], is_vector: bool) -> tuple[Array, Array]:
    """The variable of the row and of the column of each element that the index asks for."""
    if not items or len(items) > 2 - is_vector:
        if is_vector:
            raise SpecError("this takes one variable or a list", advice="Write it as h[a] or h[[a, b]].")
        raise SpecError("this takes two variables or an entry set", advice="Write it as K[a, b] or K[G].")
    if is_vector:
        return (_variables(context, items[0]),) * 2
    if len(items) == 1:
        return context.space.ends(as_entries(context, items[0]).positions)
    rows, cols = _variables(context, items[0]), _variables(context, items[1])
    return rows[:, None] if rows.ndim and cols.ndim else rows, cols


def _kept_axes(items: list[Any], rows: Array, cols: Array) -> Axes:
    if rows is cols:
        return (Axis(rows),) if rows.ndim else ()
    if len(items) == 1:
        return ()
    return tuple(Axis(each.ravel()) for each in (rows, cols) if each.ndim)


def _find(axis: Axis, wanted: Array) -> tuple[Array, Array]:
    """Where each stands along the axis, and whether it does."""
    if not len(axis.members):
        return np.zeros(wanted.shape, dtype=np.int64), np.zeros(wanted.shape, dtype=bool)
    order = axis.order
    places = order[np.minimum(np.searchsorted(axis.members, wanted, sorter=order), len(order) - 1)]
    return places, np.asarray(axis.members[places] == wanted)


def _places(context: Context, axis: Axis | None, variables: Array) -> Array:
    if axis is None:
        return variables
    places, found = _find(axis, variables)
    if not found.all():
        name = spell(context.variables[variables[~found].flat[0]])
        raise SpecError(f"this has no place for {name}", advice="Index it by the variables that it was made for.")
    return places


def _on_entries(context: Context, axis: Axis, items: list[Any]) -> tuple[Array, Axes]:
    """A vector with an element for each entry of a set is indexed as a symmetric matrix is."""
    rows, cols = _cells(context, items, False)
    positions = np.asarray(packing.position(rows, cols, context.d))
    places, found = _find(axis, positions)
    if not found.all():
        i, j = (spell(context.variables[v]) for v in packing.ends(positions[~found].flat[0], context.d))
        raise SpecError(f"this has no element for {i} -- {j}", advice="Index it by the entries that it was made for.")
    return places, (Axis(positions, True),) if len(items) == 1 else _kept_axes(items, rows, cols)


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
