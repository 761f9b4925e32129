"""Twins, and the symmetries between them (Ranciati and Roverato, the graphical lasso for paired data)."""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler.atoms import Abs
from posdsl.compiler.builtins.penalties import weighted, weights_on
from posdsl.compiler.builtins.sets import between, clique, wildcard
from posdsl.compiler.families.base import PAIRWISE
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Choice, Comparison, Constraints, EntrySet, Names, Weight, mismatch
from posdsl.grammar.diagnostics import SpecError, listing, spell


@builtin(families=(PAIRWISE,))
def paired(context: Context, left: Choice, right: Choice) -> Constraints:
    """Declares twins, by two patterns such as `"*_T"` or by two lists. It restricts nothing."""
    if all(isinstance(side, str) and not context.is_column(side) for side in (left, right)):
        left, right = _by_pattern(context, left, right)
    lists = [(side,) if isinstance(side, str) else side for side in (left, right)]
    for side in lists:
        if not isinstance(side, tuple):
            raise mismatch('two patterns such as "*_T", or two lists', side)
    if len(lists[0]) != len(lists[1]):
        shorter, longer = sorted(lists, key=len)
        cause = f"the lists differ in length, which leaves {listing(map(spell, longer[len(shorter) :]))} without a twin"
        raise SpecError(cause, advice="Twins are paired by position.")
    if not lists[0]:
        raise SpecError("these lists are empty", advice="Name at least one pair of twins.")
    twins = np.array([context.indices(side) for side in lists])
    if context.twins is not None:
        twins = np.array(list(dict.fromkeys(map(tuple, np.hstack([context.twins, twins]).T.tolist())))).T
    variables, counts = np.unique(twins, return_counts=True)
    if (counts > 1).any():
        name = spell(context.variables[variables[counts.argmax()]])
        raise SpecError(f"{name} is paired more than once", advice="Each variable has at most one twin.")
    context.twins = twins
    return []


def _by_pattern(context: Context, *patterns: str) -> tuple[Names, Names]:
    found = []
    for pattern in patterns:
        if pattern.count("*") != 1:
            raise SpecError(f'the pattern "{pattern}" must have exactly one *', advice='For example, "*_T".')
        found.append({m[1]: m[0] for m in map(wildcard(pattern).fullmatch, context.variables) if m})
        if not found[-1]:
            advice = f"The variables are {listing(context.variables)}."
            raise SpecError(f'no variable matches "{pattern}"', advice=advice)
    if shared := set(found[0].values()) & set(found[1].values()):  # as with "*" and "*_after": the longer one wins
        looser = int(len(patterns[1]) < len(patterns[0]))
        found[looser] = {stem: name for stem, name in found[looser].items() if name not in shared}
    alone = [
        (found[s][stem], patterns[1 - s].replace("*", stem))
        for s in (0, 1)
        for stem in found[s]
        if stem not in found[1 - s]
    ]
    if alone:
        cause = f"{listing(name for name, _ in alone)} {'has' if len(alone) == 1 else 'have'} no twin"
        advice = f"Add {listing(twin for _, twin in alone)} to the variables, or leave such a one out."
        raise SpecError(cause, advice=advice)
    return tuple(found[0].values()), tuple(found[1][stem] for stem in found[0])


def _twins(context: Context) -> Array:
    if context.twins is None:
        raise SpecError("no twins have been declared", advice='Declare them first, as in paired("*_T", "*_H").')
    return context.twins


@builtin("left", families=(PAIRWISE,))
def left_side(context: Context) -> Names:
    """The first side that `paired` declared. `variables left | right` leaves out all other columns."""
    return tuple(context.variables[i] for i in _twins(context)[0])


@builtin("right", families=(PAIRWISE,))
def right_side(context: Context) -> Names:
    """The second side that `paired` declared, with each twin in the position that the other has in `left`."""
    return tuple(context.variables[i] for i in _twins(context)[1])


@builtin(families=(PAIRWISE,))
def inside(context: Context) -> EntrySet:
    """After `paired`, the pairs within one side."""
    return clique(context, _twins(context)[0]) | clique(context, _twins(context)[1])


@builtin(families=(PAIRWISE,))
def across(context: Context) -> EntrySet:
    """After `paired`, the pairs between the two sides."""
    return between(context, *_twins(context))


@builtin(families=(PAIRWISE,))
def twins(context: Context, entries: EntrySet) -> EntrySet:
    """The entries that these become when every variable changes places with its twin."""
    return EntrySet(np.sort(packing.mirror(entries.positions, _twins(context), context.d)))


def _with_twins(context: Context, entries: EntrySet | None) -> tuple[EntrySet, EntrySet, Any]:
    """Each entry that has a twin, once for the two; its twin; and where it stood in the set."""
    context.needs_every_pair()
    positions = np.arange(packing.packed_size(context.d)) if entries is None else entries.positions
    mirrored = packing.mirror(positions, _twins(context), context.d)
    first = np.unique(np.minimum(positions, mirrored), return_index=True)[1]
    first = first[positions[first] != mirrored[first]]
    return EntrySet(positions[first]), EntrySet(mirrored[first]), first


@builtin(families=(PAIRWISE,))
def symmetric(context: Context, on: EntrySet | None = None) -> Constraints:
    """These entries of K or J equal their twins. Without `on`, all do."""
    ours, theirs, _ = _with_twins(context, on)
    return [Comparison(ex.subtract(context.undirected(ours), context.undirected(theirs)), "==")]


@builtin(families=(PAIRWISE,))
def fused(context: Context, rho: Weight, on: EntrySet | None = None) -> Expr:
    """rho |x - twin of x|, once for the two. `on` is `diagonal | inside | across` by default."""
    if on is None:
        on = EntrySet(packing.diagonal_positions(context.d)) | inside(context) | across(context)
    ours, theirs, first = _with_twins(context, on)
    if np.ndim(rho) == 1:
        weights = weights_on(context, rho, on)[first]
    else:
        weights = weights_on(context, rho, ours) / 2 + weights_on(context, rho, theirs) / 2
    return weighted(Abs(), ex.subtract(context.undirected(ours), context.undirected(theirs)), weights)
