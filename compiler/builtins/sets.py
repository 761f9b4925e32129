"""Lists of variables, and entry sets."""

from __future__ import annotations

import re

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Choice, Dag, EntrySet, Forest, Members, Names, SearchKeyword, Text, mismatch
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
    return context.variables


@builtin()
def match(context: Context, pattern: Text) -> Names:
    """Among the variables; or failing that among the other columns, which can only be taken from a list."""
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
    return context.pairs


@builtin()
def diagonal(context: Context) -> EntrySet:
    return EntrySet(packing.diagonal_positions(context.d))


@builtin()
def vertices(context: Context, A: Members) -> EntrySet:
    return EntrySet(packing.diagonal_positions(context.d)[A])


@builtin()
def graph(context: Context, *edges: Choice) -> EntrySet:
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


@builtin()
def clique(context: Context, A: Members) -> EntrySet:
    i, j = np.triu_indices(len(A), 1)
    return _joining(context, A[i], A[j])


@builtin()
def between(context: Context, A: Members, B: Members) -> EntrySet:
    return _joining(context, A[:, None], B)


@builtin()
def chain(context: Context, A: Members) -> EntrySet:
    return _joining(context, A[:-1], A[1:])


@builtin()
def cycle(context: Context, A: Members) -> EntrySet:
    return _joining(context, A, np.roll(A, -1))


@builtin()
def forest(context: Context) -> Forest:
    context.spend(10 * context.d**2)
    order, parents = graphs.spanning_forest(context.space.family.correlation(context.sample))
    children = order[parents[order] >= 0]
    return Forest(np.sort(packing.position(children, parents[children], context.d)))


@builtin()
def learned(context: Context) -> EntrySet:
    """Until step 1 is solved this is empty, which lets the rest of the spec be checked."""
    context.reads.add("learned")
    found = context.choices.learned
    group = context.current_group()
    return EntrySet(found[group] if found else np.empty(0, dtype=np.int64))


@builtin()
def search(context: Context) -> SearchKeyword:
    return SearchKeyword()
