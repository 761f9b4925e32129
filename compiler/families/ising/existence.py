"""Where an Ising estimate does not exist, and why (Lauritzen, Uhler and Zwiernik 2021, Theorem 4.3)."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from posdsl.compiler.families.discrete.space import DiscreteSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.forms.spaces import CANONICAL, label
from posdsl.compiler.passes.recession import far_cost
from posdsl.grammar.diagnostics import InfeasibleError, NoEstimateError, listing, spell

_NONE = 1e-13  # a relative frequency that is zero but for rounding
_Gap = tuple[tuple[int, ...], list[tuple[int, ...]]]  # variables, and the patterns of states that they lack


def check_ising(step: Step) -> None:
    space, terms = step.space, step.terms
    assert isinstance(space, DiscreteSpace)
    if step.side != CANONICAL:
        if (beyond := (terms.floor >= 1) | (terms.ceiling <= -1)).any():
            k = int(beyond.argmax())
            cause = f"the constraints are infeasible: {space.entry(step.side, k)} lies strictly between -1 and 1"
            raise InfeasibleError(cause, terms.spans_at(k)[-1], "Relax the bound.")
        return
    gaps = list(_gaps(step))
    if not gaps:
        return
    lines = []
    for members, patterns in gaps[:10]:
        shown = [
            ", ".join(f"{space.variables[v]} = {label(space.levels[v][s])}" for v, s in zip(members, p, strict=True))
            for p in patterns
        ]
        lines.append(f"  {' -- '.join(space.variables[v] for v in members)}: no row has {', nor '.join(shown)}")
    lines += [f"  and {len(gaps) - 10} more"] * (len(gaps) > 10)
    dropped = ", ".join(spell(space.variables[v]) for v in _fewest_to_drop([members for members, _ in gaps]))
    advice = f"Leave out the fewest columns that cover these: variables all - [{dropped}]\n"
    advice += (
        "Or add a penalty such as lasso(0.01, on = pairs | diagonal), or use family binary, which allows empty cells."
    )
    named = listing(dict.fromkeys(spell(space.variables[v]) for members, _ in gaps for v in members))
    cause = f"the estimate does not exist: the sample lacks patterns of {named}, so a parameter would be infinite"
    raise NoEstimateError(cause, advice="\n".join([*lines, advice]))


def _gaps(step: Step) -> Iterator[_Gap]:
    d, terms, m = step.space.d, step.terms, step.statistic
    below, above = terms.slopes()
    on_diagonal = packing.diagonal_positions(d)

    def free(positions: list[Array], signs: list[int], missing: Array) -> Array:
        """Which of the candidates may move these coordinates in these senses for nothing."""
        for at, sign in zip(positions, signs, strict=True):
            missing = missing & ((above if sign > 0 else below)[at] == 0)
        found = np.flatnonzero(missing)
        if terms.classes or terms.general:
            for place, c in enumerate(found[:2000]):
                direction = np.zeros(len(m))
                direction[[at[c] for at in positions]] = signs
                found[place] = c if far_cost(terms, direction, np.ones(len(m))) <= 0 else -1
            return found[:2000][found[:2000] >= 0]
        return found

    constant = np.zeros(d, dtype=bool)
    for s in (-1, 1):
        for v in free([on_diagonal], [-s], 1 + s * m[on_diagonal] < _NONE).tolist():
            constant[v] = True
            yield (v,), [(int(s > 0),)]
    pairs = packing.pair_positions(d)
    pairs = pairs[~terms.zeros[pairs]]
    i, j = packing.ends(pairs, d)
    hi, hj, varying = on_diagonal[i], on_diagonal[j], ~constant[i] & ~constant[j]
    lacking: dict[int, set[tuple[int, ...]]] = {}
    for s, t in ((1, -1), (-1, 1), (1, 1), (-1, -1)):
        unseen = varying & (1 + s * m[hi] + t * m[hj] + s * t * m[pairs] < _NONE)
        with_opposite = varying & (1 + s * t * m[pairs] < _NONE)  # needs no move of the fields
        for c in [*free([hi, hj, pairs], [-s, -t, -s * t], unseen), *free([pairs], [-s * t], with_opposite)]:
            lacking.setdefault(int(c), set()).add((int(s > 0), int(t > 0)))
    for c, patterns in sorted(lacking.items()):
        yield (int(i[c]), int(j[c])), sorted(patterns)


def _fewest_to_drop(sets: list[tuple[int, ...]]) -> list[int]:
    """A smallest set of variables that meets each of the sets; a greedy one where there are too many to try."""
    involved = sorted({v for members in sets for v in members})
    if len(involved) <= 16:
        options = (set(c) for size in range(1, len(involved) + 1) for c in combinations(involved, size))
        return sorted(next(option for option in options if all(option.intersection(members) for members in sets)))
    chosen = []
    while sets:
        degrees = np.bincount([v for members in sets for v in members])
        forced = (
            max(members, key=degrees.__getitem__)
            for members in sets
            if len(members) == 1 or min(degrees[list(members)]) == 1
        )
        chosen.append(best := int(next(forced, degrees.argmax())))
        sets = [members for members in sets if best not in members]
    return sorted(chosen)
