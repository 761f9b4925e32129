"""The parameters of the Gaussian and Ising families, and the statistic."""

from __future__ import annotations

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, GaussianSpace, label
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.events import find_label
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Label, Symbol
from posdsl.grammar.diagnostics import SpecError, listing

GAUSSIAN, ISING = ("gaussian",), ("ising",)


def _group(context: Context, value: Label | None) -> int | None:
    if value is None:
        return None
    groups = context.space.groups if isinstance(context.space, GaussianSpace) else ()
    if not groups:
        raise SpecError("the spec has no `groups` line", advice="An index takes square brackets, as in K[a, b].")
    if (group := find_label(value, groups)) >= 0:
        return group
    if context.sample.n:
        raise SpecError(f"there is no group {label(value)}", advice=f"The groups are {listing(groups)}.")
    return context.assumed_groups.setdefault(label(value), len(context.assumed_groups) % len(groups))


@builtin(families=GAUSSIAN)
def K(context: Context, group: Label | None = None) -> Symbol:
    return Symbol("K", CANONICAL, group=_group(context, group))


@builtin(families=GAUSSIAN)
def Sigma(context: Context, group: Label | None = None) -> Symbol:
    return Symbol("Sigma", MEAN, group=_group(context, group))


@builtin(families=GAUSSIAN)
def S(context: Context, group: Label | None = None) -> Array:
    chosen = _group(context, group)
    return context.sample.matrices[context.current_group() if chosen is None else chosen]


@builtin(families=GAUSSIAN)
def Lambda(context: Context) -> Symbol:
    context.directed = context.directed or context.span
    return Symbol("Lambda", CANONICAL)


@builtin(families=ISING)
def h(context: Context) -> Symbol:
    return Symbol("h", CANONICAL, is_vector=True)


@builtin(families=ISING)
def J(context: Context) -> Symbol:
    return Symbol("J", CANONICAL)


@builtin(families=ISING)
def mu(context: Context) -> Symbol:
    return Symbol("mu", MEAN, is_vector=True)


@builtin(families=ISING)
def Xi(context: Context) -> Symbol:
    return Symbol("Xi", MEAN)
