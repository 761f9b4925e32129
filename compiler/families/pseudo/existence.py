"""Where a pseudo-likelihood has no maximum, and the items that are to blame.

Along a direction, the loss of an answer ends up rising by the highest energy of any level less that of the answer.
Suppose that these rises and the terms' cost come to nothing or less, while some level falls behind the answer. Then
the objective falls from every point, so none is optimal. `_ray_slope` checks that, row by row.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.compiler.certificate.farkas import implied
from posdsl.compiler.certificate.repair import feasible_point
from posdsl.compiler.certificate.rounding import NEGLIGIBLE
from posdsl.compiler.certificate.verdicts import EXHAUSTION, RAY, infeasible, proved
from posdsl.compiler.families.pseudo.conditionals import conditionals_of
from posdsl.compiler.families.pseudo.sample import parts_of
from posdsl.compiler.families.pseudo.space import FieldSpace, SpinSpace, field_space
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import label
from posdsl.compiler.passes.recession import far_cost, far_terms
from posdsl.compiler.passes.snapping import snap, tie_labels
from posdsl.grammar.diagnostics import NoEstimateError, listing, spell

_SHOWN = 10
_MOST_TRIED = 200  # gaps that ties or general terms may block, each of which takes a pass over the terms
_NOISE = (1e-2, 1e-5)  # shares of the largest, below which a solver's entries and leads are tried as zeros
_MOST_POLISHED = 5_000_000  # entries of the equations that make a solver's direction exact
_RAY = (
    "The constraints allow the `direction` for ever. It has a row for each item, in each group: its thresholds, and "
    "then its couplings. Along it the objective falls from every point."
)
_PENALISE = "Or add a penalty on the couplings, such as lasso(0.01)."


def _leads(step: Step, direction: Array) -> Iterator[tuple[int, Array, Array]]:
    """Each group with the items whose slots move, and by rank, item and row how far the answer gains on that level."""
    space = field_space(step.space)
    for group, (part, own) in enumerate(
        zip(parts_of(step.sample), space.by_group(space.spread(direction)), strict=True)
    ):
        if len(items := np.flatnonzero(own.any(axis=1))):
            energies = conditionals_of(space).energies(part, own[items], items)
            yield group, items, np.take_along_axis(energies, part.ranks[None, items], axis=0) - energies


def _ray_slope(step: Step, direction: Array, unknowns: Array | None = None) -> float:
    """The objective's slope far along a direction whose largest entry is about one. Infinite if nothing gains."""
    slope, gains = far_cost(step.terms, direction, np.ones(len(direction)), NEGLIGIBLE, unknowns), False
    if slope == np.inf:
        return slope
    for group, _, leads in _leads(step, direction):
        leads[np.abs(leads) <= NEGLIGIBLE] = 0.0
        slope -= float(leads.min(axis=0).sum(axis=0) @ parts_of(step.sample)[group].weights)
        gains = gains or bool(leads.any())
    return slope if gains or slope < 0 else np.inf


def _no_estimate(step: Step, why: str, advice: str, direction: Array) -> NoEstimateError:
    error = NoEstimateError(f"the estimate does not exist: {why}", advice=advice)
    return proved(error, RAY, _RAY, direction=field_space(step.space).spread(direction))


@dataclass(frozen=True, eq=False)
class _Gap:
    """Some ranks of some nodes that no row has together, and the move of these coordinates that exploits it."""

    nodes: tuple[int, ...]
    ranks: tuple[int, ...]
    coordinates: Array
    moves: Array

    def direction(self, size: int) -> Array:
        return np.bincount(self.coordinates, self.moves, size)

    def describe(self, space: FieldSpace) -> str:
        items, group = [node % space.d for node in self.nodes], self.nodes[0] // space.d
        answers = (
            f"{space.variables[v]} = {label(space.levels[v][k])}" for v, k in zip(items, self.ranks, strict=True)
        )
        return f"  no row{f' of group {space.groups[group]}' if space.groups else ''} has {' with '.join(answers)}"


def _unused_levels(step: Step, space: FieldSpace) -> Iterator[_Gap]:
    margins = np.vstack([part.margins for part in parts_of(step.sample)])
    for node, rank in np.argwhere(margins == 0).tolist():
        if rank < space.shape[node % space.d]:
            thresholds = space.slots[node, : space.shape[node % space.d] - 1]
            lowered = thresholds[rank - 1 : rank] if rank else thresholds
            yield _Gap((node,), (rank,), lowered, np.full(len(lowered), -1.0 if rank else 1.0))


def _unseen_pairs(step: Step, space: FieldSpace) -> Iterator[_Gap]:
    """Of items with two levels. The move lowers the energy of the one pattern, or of it and its opposite."""
    is_binary = np.array(space.shape) == 2
    if is_binary.sum() < 2:
        return
    below, above = step.terms.slopes()
    for group, part in enumerate(parts_of(step.sample)):
        at = space.by_group(space.slots)[group, :, space.depth :]
        is_free = np.triu(np.outer(is_binary, is_binary) & ((below[at] == 0) | (above[at] == 0)), 1)
        if not is_free.any():
            continue
        for s, t, v, w in np.argwhere(part.unseen_corners & is_free).tolist():
            nodes, (a, b) = (group * space.d + v, group * space.d + w), part.scale[[1 - s, 1 - t]]
            sign = -1.0 if s == t else 1.0  # the move is sign (x_v - a) (x_w - b)
            coordinates = np.array([at[v, w], *space.slots[nodes, 0]])
            yield _Gap(nodes, (s, t), coordinates, sign * np.array([1.0, -b, -a]))
            if isinstance(space, SpinSpace) and part.unseen_corners[1 - s, 1 - t, v, w]:
                yield _Gap(nodes, (s, t), coordinates[:1], np.array([sign]))


def _costless(step: Step, gaps: Iterator[_Gap]) -> list[_Gap]:
    terms, (below, above) = step.terms, step.terms.slopes()
    found = [
        gap
        for gap in gaps
        if not np.where(gap.moves > 0, above[gap.coordinates], below[gap.coordinates])[gap.moves != 0].any()
    ]
    if terms.classes or terms.general:
        ones = np.ones(step.space.size)
        return [gap for gap in found[:_MOST_TRIED] if far_cost(terms, gap.direction(len(ones)), ones) <= 0]
    return found


def check_patterns(step: Step) -> None:
    """Raises for constant items, unused levels and pairs of binary items that lack a pattern."""
    space = field_space(step.space)
    if constant := [spell(name) for name, levels in zip(space.variables, space.shape, strict=True) if levels < 2]:
        cause = f"the estimate does not exist: every row has the same answer to {listing(constant)}"
        error = NoEstimateError(cause, advice=f"Leave that out: variables all - [{', '.join(constant)}]")
        statement = "Each of the `items` has one level, so the pseudo-likelihood says nothing of its couplings."
        raise proved(error, EXHAUSTION, statement, items=constant)
    remedy = (
        "Leave out such items, or declare only the levels that occur. Or penalise h too, as in sum_squares(h) / 1000."
    )
    if not (gaps := _costless(step, _unused_levels(step, space))):
        gaps, remedy = _costless(step, _unseen_pairs(step, space)), f"Leave out one item of each pair. {_PENALISE}"
    if not gaps:
        return
    direction = np.bincount(
        np.concatenate([gap.coordinates for gap in gaps]), np.concatenate([gap.moves for gap in gaps]), space.size
    )
    if direction.any() and _ray_slope(step, direction := direction / np.abs(direction).max()) <= 0:
        lines = list(dict.fromkeys(gap.describe(space) for gap in gaps))
        if len(lines) > _SHOWN:
            lines[_SHOWN:] = [f"  and {len(lines) - _SHOWN:,} more"]
        named = listing(dict.fromkeys(spell(space.variables[node % space.d]) for gap in gaps for node in gap.nodes))
        lacking = "levels" if len(gaps[0].nodes) == 1 else "patterns"
        why = f"the sample lacks {lacking} of {named}, so a parameter would be infinite"
        raise _no_estimate(step, why, "\n".join([*lines, remedy]), direction)


def refute_existence(step: Step, direction: Array, unknowns: Array) -> None:
    """Raises if a solver's direction, or an exact one near it, is a ray along which the objective falls."""
    space, ones = field_space(step.space), np.ones(len(direction))
    if not 0 < (top := np.abs(direction).max()) < np.inf:
        return
    for guess in _exact_directions(step, direction / top):
        point = feasible_point(far_terms(step.terms), guess, unknowns / top, ones)
        if point is None or np.abs(point.x).max() < 0.5 or not (slope := _ray_slope(step, *point)) <= 0:
            continue
        if slope < 0:
            why, advice = "the penalty falls faster than the pseudo-likelihood", "Give its linear terms less weight."
            raise _no_estimate(step, why, advice, point.x)
        nodes = np.flatnonzero((np.abs(space.spread(point.x)) > NEGLIGIBLE).any(axis=1))
        why = f"some answers to {listing(map(space.node, nodes.tolist()))} follow from the others without error"
        advice = (
            f"That is separation: a parameter would be infinite. Leave out items or merge rare levels.\n{_PENALISE}"
        )
        raise _no_estimate(step, why, advice, point.x)


def _exact_directions(step: Step, direction: Array) -> Iterator[Array]:
    """The direction without its small entries; and then moved as little as can be, to make its small leads zero."""
    from scipy.sparse.linalg import lsqr

    terms, ones, each = far_terms(step.terms), np.ones(len(direction)), np.arange(len(direction))
    for noise in _NOISE:
        yield (x := snap(terms, direction, ones, noise))
        if (equations := _small_leads(step, x, 10 * noise)) is not None:
            labels = each if (ties := tie_labels(terms, x)) is None else ties
            equations, z = equations @ sparse.csr_array((ones, (each, labels))), np.zeros(labels.max() + 1)
            z[labels] = x
            for _ in range(2):  # the second solve removes the rounding of the first
                z = z - lsqr(equations, equations @ z, atol=1e-12, btol=1e-12, iter_lim=300)[0]
            yield z[labels]


def _small_leads(step: Step, direction: Array, small: float) -> sparse.csr_array | None:
    """Those leads as linear forms in the coordinates that move. None if they are too many, or a lead is far below 0."""
    space, blocks, entries = field_space(step.space), [], 0
    for group, items, leads in _leads(step, direction):
        part = parts_of(step.sample)[group]
        if leads.min() < -10 * small:
            return None
        features = part.scale[:, None] if isinstance(space, SpinSpace) else np.eye(len(part.scale))[:, 1:]
        for item, own in zip(items.tolist(), leads.transpose(1, 0, 2), strict=True):
            coordinates, count = space.slots[group * space.d + item], space.shape[item]
            slots = np.flatnonzero((coordinates >= 0) & (direction[coordinates] != 0))
            ranks, rows = np.nonzero((own[:count] < small) & ~part.chosen[:count, item])
            if (entries := entries + len(rows) * len(slots)) > _MOST_POLISHED:
                return None
            answers, others = part.ranks[item, rows], slots[slots >= space.depth] - space.depth
            forms = np.hstack(
                [
                    (features[answers] - features[ranks])[:, slots[slots < space.depth]],
                    (part.scores[np.ix_(others, rows)] * (part.scale[answers] - part.scale[ranks])).T,
                ]
            )
            if len(forms) > len(slots):  # the same equations, fewer
                forms = np.asarray(np.linalg.qr(forms, mode="r"))
            layout = np.tile(coordinates[slots], len(forms)), np.arange(len(forms) + 1) * len(slots)
            blocks.append(sparse.csr_array((forms.ravel(), *layout), shape=(len(forms), space.size)))
    return sparse.vstack(blocks, format="csr") if entries else None


def refute_constraints(step: Step, attempt: Candidate) -> None:
    """Any finite J and h are a model. So constraints are infeasible only if they imply that 0 is negative."""
    if not step.terms.general or not attempt.multipliers:
        return
    zeros = np.zeros(step.space.size)
    for inequality in implied(step.terms, attempt.x, zeros, zeros + 1, attempt.multipliers):
        if not inequality.slope.any() and inequality.offset < -NEGLIGIBLE * inequality.size:
            statement = "Added up with the `multipliers`, the constraints say that 0 is at most the negative `bound`."
            raise infeasible(step, statement, bound=inequality.offset, multipliers=inequality.multipliers)
