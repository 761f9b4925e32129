"""Where an Ising estimate does not exist, and why (Lauritzen, Uhler and Zwiernik 2021, Theorem 4.3)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from posdsl.compiler.certificate import verdicts
from posdsl.compiler.families.discrete.directions import are_all_directions
from posdsl.compiler.families.discrete.infeasibility import emptied_cells
from posdsl.compiler.families.discrete.space import discrete
from posdsl.compiler.families.ising.faces import Undecided, further_ray
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step, Terms
from posdsl.compiler.forms.spaces import label
from posdsl.compiler.passes.recession import far_cost
from posdsl.grammar.diagnostics import InfeasibleError, NoEstimateError, listing, spell

_NONE = 1e-13  # a relative frequency that is zero but for rounding, unless one row has as little
_MOST_TRIED = 2_000  # gaps of one pattern that are held against ties and general terms
_RAY = "The terms allow `direction` for ever at no cost, and its energy is at its highest on every row of the sample."
_CLOSURE = "For the estimate on the boundary, with those parameters infinite, add the line closure."


class Gap(NamedTuple):
    """Patterns that a variable or a pair lacks, and the signs in which some coordinates move to empty just those."""

    members: tuple[int, ...]
    patterns: list[tuple[int, ...]]
    positions: list[int]
    signs: list[int]


def check_second(step: Step) -> None:
    space, terms = step.space, step.terms
    if step.escape is None and (beyond := (terms.floor >= 1) | (terms.ceiling <= -1)).any():
        k = int(beyond.argmax())
        cause = f"the constraints are infeasible: {space.entry(step.side, k)} lies strictly between -1 and 1"
        error = InfeasibleError(cause, terms.spans_at(k)[-1], "Relax the bound.")
        statement = "The `bounds` of this `entry` leave it no value strictly between -1 and 1."
        bounds = terms.floor[k], terms.ceiling[k]
        raise verdicts.proved(error, verdicts.FARKAS, statement, entry=space.entry(step.side, k), bounds=bounds)
    emptied_cells(step, may_empty=False)


def check_first(step: Step) -> None:
    """Raises if a variable or a pair shows that there is no estimate."""
    space = discrete(step.space)
    if not (found := list(find_gaps(step))):
        return
    lacking: dict[tuple[int, ...], set[tuple[int, ...]]] = {}
    for gap in found:
        lacking.setdefault(gap.members, set()).update(gap.patterns)
    gaps = [(members, sorted(lacking[members])) for members in sorted(lacking, key=lambda each: (len(each), each))]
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
    error = NoEstimateError(cause, advice="\n".join([*lines, advice, _CLOSURE]))
    raise verdicts.proved(error, verdicts.RAY, _RAY, direction=packing.unpack(_ray_of(found, space.size), space.d))


def check_faces(step: Step) -> None:
    """Raises if some larger set of variables shows that there is no estimate."""
    with suppress(Undecided):
        if step.escape is None and (ray := _further_ray(step)) is not None:
            names = listing(dict.fromkeys(name for k in np.flatnonzero(ray).tolist() for name in step.space.members(k)))
            cause = f"the estimate does not exist: the sample lacks joint patterns of {names}"
            advice = f"Leave out one of them, or add a penalty such as lasso(0.01).\n{_CLOSURE}"
            direction = packing.unpack(ray, step.space.d)
            raise verdicts.proved(NoEstimateError(cause, advice=advice), verdicts.RAY, _RAY, direction=direction)


def has_no_further_ray(step: Step) -> bool:
    """Whether it is proved that the optimum gives every cell of the step's support some probability."""
    with suppress(Undecided):
        return are_all_directions(step.terms) and _further_ray(step) is None
    return False


@lru_cache(maxsize=1)
def _further_ray(step: Step) -> Array | None:
    return None if _pairs_show_all(step.terms, step.space.d) else further_ray(step, step.escape)


def _pairs_show_all(terms: Terms, d: int) -> bool:
    """So they do where no coupling can fall and every field is free, since the support is then a lattice."""
    (below, above), fields = terms.slopes(), packing.diagonal_positions(d)
    is_plain = not (terms.classes or terms.general or below[fields].any() or above[fields].any())
    return is_plain and bool(np.delete(below, fields).all())


def whole_ray(step: Step) -> Array | None:
    """A ray that empties every cell that any does, as far as the linear programs decide."""
    ray = _ray_of(list(find_gaps(step)), step.space.size)
    with suppress(Undecided):
        while not _pairs_show_all(step.terms, step.space.d):
            if (more := further_ray(step, ray if ray.any() else None)) is None:
                break
            _add(ray, np.flatnonzero(more), more[more != 0])
    return ray if ray.any() else None


def _ray_of(gaps: list[Gap], size: int) -> Array:
    ray = np.zeros(size)
    for gap in gaps:
        _add(ray, np.array(gap.positions), np.array(gap.signs))
    return ray


def _add(ray: Array, positions: Array, moves: Array) -> None:
    """Add a multiple of the moves that cancels no entry: a parameter that any ray moves has no finite estimate."""
    ray[positions] += moves
    while (np.abs(ray[positions]) < 1e-6).any():
        ray[positions] += moves


def find_gaps(step: Step, at_any_cost: bool = False) -> Iterator[Gap]:
    """Those that are rays, or else all on the step's graph."""
    d, terms, m = step.space.d, step.terms, step.statistic
    below, above = terms.slopes()
    on_diagonal, none = packing.diagonal_positions(d), min(_NONE, 0.5 / max(step.sample.n, 1.0))

    def free(positions: list[Array], signs: list[int], missing: Array) -> Iterator[tuple[int, list[int], list[int]]]:
        """Which of the candidates may move these coordinates in these senses for nothing."""
        for at, sign in zip(positions, signs, strict=True):
            missing = missing & (~terms.zeros[at] if at_any_cost else (above if sign > 0 else below)[at] == 0)
        is_coupled = (terms.classes or terms.general) and not at_any_cost
        for c in np.flatnonzero(missing)[: _MOST_TRIED if is_coupled else None].tolist():
            own = [int(at[c]) for at in positions]
            if not is_coupled or far_cost(terms, np.bincount(own, signs, len(m)), np.ones(len(m))) <= 0:
                yield c, own, signs

    constant = np.zeros(d, dtype=bool)
    for s in (-1, 1):
        for v, *move in free([on_diagonal], [-s], 1 + s * m[on_diagonal] < none):
            constant[v] = True
            yield Gap((v,), [(int(s > 0),)], *move)
    pairs = packing.pair_positions(d)
    pairs = pairs[~terms.zeros[pairs]]
    i, j = packing.ends(pairs, d)
    hi, hj, varying = on_diagonal[i], on_diagonal[j], ~constant[i] & ~constant[j]
    for s, t in ((1, -1), (-1, 1), (1, 1), (-1, -1)):
        pattern, opposite = (int(s > 0), int(t > 0)), (int(s < 0), int(t < 0))
        unseen = varying & (1 + s * m[hi] + t * m[hj] + s * t * m[pairs] < none)
        with_opposite = varying & (1 + s * t * m[pairs] < none)  # needs no move of the fields
        for c, *move in free([pairs], [-s * t], with_opposite):
            unseen[c] = False
            yield Gap((int(i[c]), int(j[c])), [pattern, opposite], *move)
        for c, *move in free([hi, hj, pairs], [-s, -t, -s * t], unseen):
            yield Gap((int(i[c]), int(j[c])), [pattern], *move)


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
