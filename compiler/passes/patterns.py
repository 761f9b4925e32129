"""Sort the terms of a step by meaning: bounds, slopes, ties, fused pairs, and the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.expressions import ATOM, Expr
from posdsl.compiler.forms.general import to_epigraph_form
from posdsl.compiler.forms.packing import Array, components
from posdsl.compiler.forms.plan import PENALTY, Classes, Supermodular, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, GaussianSpace, Space
from posdsl.grammar.diagnostics import NoEstimateError, Span

# What each feature is, for the message of a backend that declines it.
FEATURES = {
    "bounds": "bounds an entry at a value other than zero",
    "ties": "ties entries together",
    "fused": "penalises differences between entries",
    "general": "is a general convex term",
    "supermodular": "makes the table supermodular",
}


@dataclass
class _Found:
    """What the terms have been found to hold so far."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    ties: list[Array] = field(default_factory=list)
    fused: tuple[Array, Array, Span] | None = None
    rows: list[tuple[Expr, bool, Span]] = field(default_factory=list)
    costs: list[tuple[Expr, Span]] = field(default_factory=list)
    features: dict[str, Span] = field(default_factory=dict)


def recognise(
    space: Space, side: str, sources: Sequence[Term], supermodular: Sequence[Supermodular] = (), check: bool = True
) -> Terms:
    size = space.size
    found = _Found(np.zeros(size), np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf))
    if side == CANONICAL:
        fixed = space.structural_zeros()
        found.floor[fixed] = found.ceiling[fixed] = 0.0
    for relation in ("<=", "=="):
        if terms := [term for term in sources if term.relation == relation]:
            _sort_constraints(found, terms, relation == "==", check)
    if penalties := [term for term in sources if term.relation == PENALTY]:
        _sort_penalties(found, penalties)
    classes = _merge(found) if found.ties or found.fused else None
    if classes:
        found.floor, found.ceiling = classes.floor[classes.labels], classes.ceiling[classes.labels]
    general = to_epigraph_form(size, found.rows, found.costs) if found.rows or found.costs else None
    if general:
        spans = [row[2] for row in found.rows] + [cost[1] for cost in found.costs]
        found.features["general"] = min(spans, key=lambda span: span.line)
    if supermodular:
        found.features["supermodular"] = supermodular[0].span
    mirror = _mirror(space, classes.labels) if classes and isinstance(space, GaussianSpace) else None
    lower, upper, floor, ceiling = map(_compact, (found.lower, found.upper, found.floor, found.ceiling))
    sorted_terms = Terms(
        tuple(sources), lower, upper, floor, ceiling, classes, mirror, general, tuple(supermodular), found.features
    )
    if check:
        _check_bounds(space, side, sorted_terms)
    return sorted_terms


def _compact(values: Array) -> Array:
    return np.broadcast_to(values[0], len(values)) if (values == values[0]).all() else values


def _shapes(matrix: sparse.csr_array, const: Array) -> tuple[Array, Array, Array]:
    """Which rows are a multiple of one coordinate, which a multiple of a difference, and where each starts."""
    counts, first = np.diff(matrix.indptr), matrix.indptr[:-1]
    single, difference = counts == 1, (counts == 2) & (const == 0)
    single[single] = matrix.indices[first[single]] < ATOM
    at = first[difference]
    difference[difference] = (matrix.indices[at + 1] < ATOM) & (matrix.data[at] == -matrix.data[at + 1])
    return single, difference, first


def _sort_constraints(found: _Found, terms: list[Term], equal: bool, check: bool) -> None:
    whole = ex.stack([term.expr for term in terms])
    matrix, const = whole.matrix(), whole.const
    starts = np.cumsum([0, *(term.expr.size for term in terms)])

    def owner(row: int | np.integer) -> Span:
        return terms[int(np.searchsorted(starts, row, side="right")) - 1].span

    settled = (np.diff(matrix.indptr) == 0) | np.isinf(const)
    false = settled & ((np.abs(const) if equal else const) > 1e-14)
    if check and false.any():
        advice = "Its parameters cancel, or are fixed by the family, or its bound is infinite. Correct it or remove it."
        cause = "this constraint is infeasible: no parameter can make it hold"
        raise NoEstimateError(cause, owner(false.argmax()), advice)
    single, difference, first = _shapes(matrix, const)
    single &= ~settled
    if not equal and difference.any():
        difference[difference] = _on_cycles(matrix, first[difference])
    cols, slopes = matrix.indices[first[single]], matrix.data[first[single]]
    bounds = 0.0 - const[single] / slopes
    for limits, narrow, applies in ((found.ceiling, np.minimum, slopes > 0), (found.floor, np.maximum, slopes < 0)):
        narrow.at(limits, *((cols, bounds) if equal else (cols[applies], bounds[applies])))
    if bounds.any():
        found.features.setdefault("bounds", owner(np.flatnonzero(single)[(bounds != 0).argmax()]))
    if difference.any():
        found.ties.append(matrix.indices[first[difference] + np.arange(2)[:, None]])
        found.features.setdefault("ties", owner(difference.argmax()))
    rest = ~(settled | single | difference)
    for t in np.unique(np.searchsorted(starts, np.flatnonzero(rest), side="right") - 1):
        mine, expr = rest[starts[t] : starts[t + 1]], terms[t].expr
        found.rows.append((expr if mine.all() else ex.take(expr, np.flatnonzero(mine)), equal, terms[t].span))


def _on_cycles(matrix: sparse.csr_array, first: Array) -> Array:
    """Which of the rows x <= y that start here are equalities, since others lead from y back to x."""
    from scipy.sparse.csgraph import connected_components

    smaller = matrix.data[first] < 0
    ends = matrix.indices[np.array([first + smaller, first + ~smaller])]
    nodes, which = np.unique(ends, return_inverse=True)
    below, above = which.reshape(2, -1)
    graph = sparse.coo_array((np.ones(len(first), dtype=bool), (below, above)), shape=(len(nodes), len(nodes)))
    labels = connected_components(graph, connection="strong")[1]
    return labels[below] == labels[above]


def _sort_penalties(found: _Found, terms: list[Term]) -> None:
    hinges = []  # the argument of each abs or pos, its weights, its slope below zero, and what to fall back on
    for term in terms:
        expr = term.expr
        linear = expr.cols < ATOM
        for slopes in (found.lower, found.upper):
            np.add.at(slopes, expr.cols[linear], expr.vals[linear])
        for atom in expr.atoms:
            mine = expr.cols // ATOM == atom.start // ATOM
            part = replace(expr, rows=expr.rows[mine], cols=expr.cols[mine], vals=expr.vals[mine], atoms=(atom,))
            if atom.kind in ("abs", "pos") and not atom.argument.atoms and not atom.argument.const.any():
                weights = np.bincount(part.cols - atom.start, part.vals, atom.outputs)
                hinges.append((atom.argument, weights, -1.0 if atom.kind == "abs" else 0.0, (part, term.span)))
            else:
                found.costs.append((part, term.span))
    if not hinges:
        return
    arguments, weighted, slopes_below, fallbacks = zip(*hinges, strict=True)
    whole, sizes = ex.stack(arguments), [argument.size for argument in arguments]
    matrix, weights = whole.matrix(), np.concatenate(weighted)
    below, owners = np.repeat(slopes_below, sizes), np.repeat(np.arange(len(hinges)), sizes)
    single, difference, first = _shapes(matrix, whole.const)
    misfits = np.unique(owners[~(single | difference) & (np.diff(matrix.indptr) > 0) & (weights != 0)])
    found.costs += [fallbacks[h] for h in misfits]
    weights[np.isin(owners, misfits)] = 0.0

    cols, slope = matrix.indices[first[single]], (weights[single] * matrix.data[first[single]])
    np.add.at(found.lower, cols, np.minimum(slope, below[single] * slope))
    np.add.at(found.upper, cols, np.maximum(slope, below[single] * slope))
    if (difference := difference & (weights != 0)).any():
        pairs = matrix.indices[first[difference] + np.arange(2)[:, None]]
        slope, below = weights[difference] * matrix.data[first[difference]], below[difference]
        for slopes in (found.lower, found.upper):  # pos(u) = u / 2 + |u| / 2
            np.add.at(slopes, pairs, np.outer([1, -1], slope * (1 + below) / 2))
        found.fused = pairs, np.abs(slope) * (1 - below) / 2, fallbacks[owners[difference.argmax()]][1]


def _merge(found: _Found) -> Classes | None:
    size = len(found.lower)
    labels = components(size, np.hstack(found.ties)) if found.ties else np.arange(size)
    count = labels.max() + 1
    floor, ceiling = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(floor, labels, found.floor)
    np.minimum.at(ceiling, labels, found.ceiling)
    fused: Array = np.empty((2, 0), dtype=np.int64)
    fusion: Array = np.empty(0)
    if found.fused:
        pairs, weights, span = found.fused
        apart = labels[pairs[0]] != labels[pairs[1]]
        joined, which = np.unique(np.sort(labels[pairs[:, apart]], axis=0), axis=1, return_inverse=True)
        if len(np.unique(joined)) < joined.size:  # a chain of differences has no closed proximal map
            differences = ex.subtract(*(ex.coordinates(side, CANONICAL) for side in pairs))
            found.costs.append((ex.total(ex.scale(ex.apply("abs", differences, weights.shape), weights)), span))
        elif joined.size:
            fused, fusion = joined, np.bincount(which.ravel(), weights[apart])
            found.features["fused"] = span
    if not found.ties and not fused.size:
        return None
    lower, upper = np.bincount(labels, found.lower), np.bincount(labels, found.upper)
    return Classes(labels, lower, upper, floor, ceiling, fused, fusion)


def _mirror(space: GaussianSpace, labels: Array) -> Array | None:
    """The twin of each coordinate, where the ties make K invariant under swapping pairs of variables."""
    colours = labels[packing.diagonal_positions(space.d)]
    swap = np.arange(space.d)
    for colour in np.unique(colours):
        alike = np.flatnonzero(colours == colour)
        if len(alike) == 2:
            swap[alike] = alike[::-1]
    if (swap == np.arange(space.d)).all():
        return None
    swapped = packing.pack(packing.position(swap[:, None], swap, space.d))
    mirror = space.blocks(np.arange(space.size))[:, swapped].ravel()
    return mirror if (labels[mirror] == labels).all() else None


def _check_bounds(space: Space, side: str, terms: Terms) -> None:
    crossed = np.flatnonzero(terms.floor > terms.ceiling)
    crossed = crossed[~np.isclose(terms.floor[crossed], terms.ceiling[crossed], rtol=1e-14, atol=0)]
    if len(crossed):
        k, labels = int(crossed[0]), terms.merged.labels
        spans = terms.spans_at(*np.flatnonzero(labels == labels[k]))[-6:]
        cause = f"{space.entry(side, k)} must be at least {terms.floor[k]:g} and at most {terms.ceiling[k]:g}"
        last = spans[-1] if spans else terms.sources[-1].span
        raise NoEstimateError(f"the constraints are infeasible: {cause}", last, "Relax one of them.", related=spans)
