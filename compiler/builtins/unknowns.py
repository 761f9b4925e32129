"""Unknowns, and hidden variables."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler.builtins.matrices import psd, trace
from posdsl.compiler.families.base import CONTINUOUS
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Axis, Expr
from posdsl.compiler.forms.plan import Unknown
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.language.arguments import CONVERTERS
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_entries, as_expr
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.unknowns import NAMELESS
from posdsl.compiler.language.values import (
    Choice,
    Comparison,
    Constraints,
    Cost,
    Dag,
    EntrySet,
    Symbol,
    mismatch,
)
from posdsl.grammar.diagnostics import SpecError


def _axis(context: Context, value: Any) -> tuple[Axis, tuple[str, ...]]:
    if isinstance(value, EntrySet | Dag):
        positions, names = as_entries(context, value).positions, context.variables
        ends = zip(*(each.tolist() for each in packing.ends(positions, context.d)), strict=True)
        return Axis(positions, True), tuple(f"{names[i]} -- {names[j]}" for i, j in ends)
    if not isinstance(value, str | tuple):
        advice = "Write unknown() for a number, unknown(all) or unknown(pairs) for a vector, or unknown(all, all)."
        raise mismatch("a list of variables or an entry set", value, advice)
    members = CONVERTERS["Members"](context, value)
    return Axis(members), tuple(context.variables[v] for v in members)


@builtin()
def unknown(
    context: Context, A: Choice = None, B: Choice = None, symmetric: bool = False, per_group: bool = False
) -> Expr:
    """A number that is optimised with the parameters; a vector, over a list or an entry set A; or a matrix, over two
    lists. All groups share it, unless `per_group`.
    """
    made = [_axis(context, value) for value in (A, B) if value is not None]
    axes, labels = tuple(axis for axis, _ in made), tuple(names for _, names in made)
    if len(axes) == 2 and any(axis.of_entries for axis in axes):
        raise SpecError("a matrix of unknowns takes two lists of variables", advice="An entry set gives a vector.")
    if symmetric and not (len(axes) == 2 and axes[0].matches(axes[1])):
        advice = "Write unknown(A, A, symmetric = true)."
        raise SpecError("a symmetric unknown has the same rows as columns", advice=advice)
    shape = tuple(map(len, labels))
    count = packing.packed_size(shape[0]) if symmetric else math.prod(shape)
    start = context.new_columns(count)
    numbers = packing.unpack(np.arange(count), shape[0]) if symmetric else np.arange(count).reshape(shape)
    expr = replace(ex.coordinates(np.asarray(start + numbers), ex.FREE), axes=axes)
    group = context.space.groups[context.current_group()] if per_group and context.space.groups else None
    context.unknowns.append(Unknown(NAMELESS, start, count, expr, labels, context.span, group))
    return expr


@builtin(families=(CONTINUOUS,))
def latent(context: Context, mu: float) -> Constraints:
    """Hidden variables. The likelihood is that of K - L for a positive semidefinite L, at a penalty of mu trace(L).

    K is then the precision given the hidden variables, and every constraint, penalty and edge refers to it
    (Chandrasekaran, Parrilo and Willsky 2012).
    """
    if mu < 0:
        raise SpecError("this penalty is not convex: a weight is negative", advice="mu must be at least 0.")
    if not mu:
        context.note("With latent(0) the hidden part is free of charge, so only K - L is determined.")
    K, group = as_expr(context, Symbol("K", CANONICAL)), context.current_group()
    if group in context.hidden:
        raise SpecError("the spec has a second `latent` line", advice="Keep one of the two.")
    size = context.space.size // len(context.space.shares)
    start = context.new_columns(size)
    context.hidden[group] = start - ex.UNKNOWN + np.arange(size)
    L = replace(K, cols=K.cols + (start - group * size))  # it has the form of K, in unknowns of its own
    fixed = context.space.structural_zeros()
    zeros = Comparison(
        ex.coordinates(start + (np.arange(size) if mu == math.inf else fixed[fixed < size]), K.side), "=="
    )
    return [zeros] if mu == math.inf else [zeros, *psd(context, L), Cost(ex.scale(trace(context, L), mu))]
