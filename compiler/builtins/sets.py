"""Lists of variables, and entry sets."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.families.base import GROUPED
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import (
    Choice,
    Dag,
    EntrySet,
    Forest,
    Groups,
    Member,
    Members,
    Names,
    Ordered,
    SearchKeyword,
    Text,
    list_of_lists,
    mismatch,
)
from posdsl.grammar.diagnostics import SpecError, listing


def _joining(context: Context, first: Array, second: Array) -> EntrySet:
    """The pairs of distinct variables, one from each array after broadcasting."""
    context.spend(10 * np.broadcast(first, second).size)
    return EntrySet.of(packing.position(first, second, context.d)[first != second])


def wildcard(pattern: str) -> re.Pattern[str]:
    """`*` matches any text and `?` any character. Each `*` but the last takes as little as it can, for good."""
    pieces = [re.escape(piece).replace(r"\?", ".") for piece in pattern.split("*")]
    middle = "".join(f"(?>.*?{piece})" for piece in pieces[1:-1])
    return re.compile(pieces[0] + middle + (f"(.*){pieces[-1]}" if len(pieces) > 1 else ""), re.DOTALL)


def read_links(context: Context, path: str) -> Array:
    """The two ends of each line of an edge list, as two rows. Lines on columns outside the model are left out."""
    lines = context.files.edges(context.path(path), context.columns or context.variables)
    modelled = set(context.variables)
    kept = [line for line in lines if modelled.issuperset(line)]
    if not lines:
        context.note(f"{path} lists no edges.")
    if len(kept) < len(lines):
        context.note(f"{len(lines) - len(kept)} lines of {path} join columns outside the model, and were left out.")
    return context.indices(name for line in kept for name in line).reshape(-1, 2).T


@builtin("all")
def everything(context: Context) -> Names:
    """The model's variables. On the `variables` line, every usable column."""
    return context.variables


@builtin()
def match(context: Context, pattern: Text) -> Names:
    """The variables whose names fit the pattern, where `*` is any text and `?` any one character.

    Failing any, it gives the other columns that fit, which can only be taken from a list.
    """
    if context.columns is None:
        raise SpecError("without data, a pattern has nothing to match", advice="List the variables by name.")
    for known in (context.variables, context.columns):
        context.spend(10 * len(known))
        if names := tuple(filter(wildcard(pattern).fullmatch, known)):
            return names
    advice = f"* matches any text, and ? one character. The variables are {listing(context.variables)}."
    raise SpecError(f'no variable matches "{pattern}"', advice=advice)


@builtin()
def pairs(context: Context) -> EntrySet:
    """Every entry off the diagonal."""
    return context.pairs


@builtin()
def diagonal(context: Context) -> EntrySet:
    """Every entry on the diagonal."""
    return EntrySet(packing.diagonal_positions(context.d))


@builtin()
def vertices(context: Context, A: Members) -> EntrySet:
    """The diagonal entries of the variables in A."""
    return EntrySet(packing.diagonal_positions(context.d)[A])


@builtin()
def graph(context: Context, *edges: Choice) -> EntrySet:
    """The edges of walks such as `a -- b -- [c, d]`, where a list is joined to the whole of its neighbour; or those
    in a file, one to a row.
    """
    parts = [np.empty(0, dtype=np.int64)]
    for part in edges:
        if isinstance(part, str) and not context.is_column(part):
            part = _joining(context, *read_links(context, part))
        if isinstance(part, Dag):
            raise SpecError("graph takes edges written with --", advice="For arrows, write dag(a -> b).")
        if not isinstance(part, EntrySet | str):
            raise mismatch("edges such as a -- b, or a file of them", part, "Type two hyphens: graph(a -- b -- c).")
        if isinstance(part, EntrySet):  # a variable alone adds no edge
            parts.append(part.positions)
    return EntrySet.of(np.concatenate(parts))


def _linking(context: Context, A: Ordered, first: Array, second: Array) -> Any:
    """The members at these places of a list, two by two: an entry set for variables, and pairs for groups."""
    if isinstance(A, Groups):
        return list_of_lists((A[i], A[j]) for i, j in zip(first, second, strict=True) if i != j)
    return _joining(context, A[first], A[second])


@builtin()
def clique(context: Context, A: Ordered) -> Any:
    """Each pair within the list A."""
    context.spend(len(A) ** 2)
    return _linking(context, A, *np.triu_indices(len(A), 1))


@builtin()
def band(context: Context, A: Ordered, k: int) -> Any:
    """The pairs that stand at most k apart in the list A."""
    if k < 0:
        raise SpecError("the width of a band cannot be negative", advice="band(A, 1) is chain(A).")
    width = min(k, len(A))
    context.spend(10 * len(A) * width)
    first, gap = np.divmod(np.arange(len(A) * width), max(width, 1))
    within = first + gap + 1 < len(A)
    return _linking(context, A, first[within], (first + gap + 1)[within])


@builtin()
def between(context: Context, A: Members, B: Members) -> EntrySet:
    """Each pair with one end in A and one in B."""
    return _joining(context, A[:, None], B)


@builtin()
def chain(context: Context, A: Ordered) -> Any:
    """Each member of the list A with the next."""
    return _linking(context, A, np.arange(len(A))[:-1], np.arange(len(A))[1:])


@builtin()
def cycle(context: Context, A: Ordered) -> Any:
    """Each member of the list A with the next, and the last with the first."""
    return _linking(context, A, np.arange(len(A)), np.roll(np.arange(len(A)), -1))


@builtin()
def neighbours(context: Context, G: EntrySet, v: Member) -> Names:
    """The variables that G joins to v, in the model's order."""
    context.spend(len(G.positions))
    i, j = packing.ends(G.positions, context.d)
    return tuple(context.variables[w] for w in np.unique((i + j - v)[(i == v) != (j == v)]))


@builtin(families=(GROUPED,))
def groups(context: Context) -> Groups:
    """The labels of the groups, in their order, for `K(g)`. `chain(groups)` pairs each with the next."""
    if not context.space.groups:
        raise SpecError("the spec has no `groups` line", advice='Name the column that holds them: groups "column"')
    return Groups(context.space.groups)


@builtin()
def forest(context: Context) -> Forest:
    """The heaviest spanning forest of the sample's positive correlations."""
    context.spend(10 * context.d**2)
    order, parents = graphs.spanning_forest(context.space.family.correlation(context.sample))
    children = order[parents[order] >= 0]
    return Forest(np.sort(packing.position(children, parents[children], context.d)))


@builtin()
def learned(context: Context) -> EntrySet:
    """The edges that step 1 finds. Only for constraints on the mean side.

    Until step 1 is solved it is empty, which lets the rest of the spec be checked.
    """
    context.reads.add("learned")
    found = context.choices.learned
    group = context.current_group()
    return EntrySet(found[group] if found else np.empty(0, dtype=np.int64))


@builtin()
def search(context: Context) -> SearchKeyword:
    """Leaves the signs of `mtp2(flip = search)`, or the ordering of `cis(search)`, to be found."""
    return SearchKeyword()
