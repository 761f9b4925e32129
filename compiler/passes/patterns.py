"""Sort the terms of a step by meaning, so that the backends never see how they were spelt.

a row of a constraint in one coordinate           a bound
x - y == 0, or a cycle of rows x - y <= 0         a tie
a linear penalty, or abs or pos of a coordinate   slopes below and above zero
abs or pos of x - y, on disjoint pairs            fused pairs
anything else                                     the general form
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Abs
from posdsl.compiler.certificate.verdicts import FARKAS, proved
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.expressions import ATOM, UNKNOWN, Applied, Expr
from posdsl.compiler.forms.general import to_general_form
from posdsl.compiler.forms.packing import Array, components
from posdsl.compiler.forms.plan import PENALTY, Classes, Supermodular, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, Space
from posdsl.grammar.diagnostics import InfeasibleError, Span

# What each feature is, for the message of a backend that declines it.
FEATURES = {
    "bounds": "bounds an entry at a value other than zero",
    "ties": "ties entries together",
    "fused": "penalises differences between entries",
    "general": "is a general convex term",
    "supermodular": "makes the table supermodular",
}


@dataclass(frozen=True)
class _Fused:
    pairs: Array  # of coordinates, as two rows
    weights: Array
    span: Span


@dataclass
class _Found:
    """What the terms have been found to hold so far."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    ties: list[Array] = field(default_factory=list)
    fused: _Fused | None = None
    rows: list[tuple[Expr, bool, Span]] = field(default_factory=list)
    costs: list[tuple[Expr, Span]] = field(default_factory=list)
    features: dict[str, Span] = field(default_factory=dict)

    def add_slopes(self, positions: Array, below: Array, above: Array) -> None:
        np.add.at(self.lower, positions, below)
        np.add.at(self.upper, positions, above)


class _Rows:
    """Several expressions, one below another, and which of their rows have a plain shape."""

    def __init__(self, exprs: Sequence[Expr]) -> None:
        whole = ex.stack(exprs)
        self.matrix, self.const = whole.matrix(), whole.const
        self.starts = np.cumsum([0, *(expr.size for expr in exprs)])
        counts, self._first = np.diff(self.matrix.indptr), self.matrix.indptr[:-1]
        cols, vals = self.matrix.indices, self.matrix.data
        self.empty = counts == 0
        self.single = counts == 1  # a multiple of one coordinate, plus a constant
        self.single[self.single] = cols[self._first[self.single]] < UNKNOWN
        self.difference = (counts == 2) & (self.const == 0)  # a multiple of x - y
        at = self._first[self.difference]
        self.difference[self.difference] = (cols[at + 1] < UNKNOWN) & (vals[at] == -vals[at + 1])

    def source(self, rows: Array | np.integer) -> Array:
        """The expression that each row is from."""
        return np.searchsorted(self.starts, rows, side="right") - 1

    def leading(self, marks: Array) -> tuple[Array, Array]:
        """The first coordinate of each marked row, and its coefficient."""
        return self.matrix.indices[self._first[marks]], self.matrix.data[self._first[marks]]

    def pairs(self, marks: Array) -> Array:
        """The two coordinates of each marked difference, as two rows."""
        return self.matrix.indices[self._first[marks] + np.arange(2)[:, None]]


def recognise(
    space: Space,
    side: str,
    sources: Sequence[Term],
    supermodular: Sequence[Supermodular] = (),
    check: bool = True,
    hidden: Array | None = None,
) -> Terms:
    """With `check`, constraints that plainly conflict are refused. `hidden` is as in `to_general_form`."""
    size = space.size
    found = _Found(np.zeros(size), np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf))
    if side == CANONICAL:
        fixed = space.structural_zeros()
        found.floor[fixed] = found.ceiling[fixed] = 0.0
    for relation in ("<=", "=="):
        if terms := [term for term in sources if term.relation == relation]:
            _sort_constraints(found, terms, relation == "==", check)
    if hinges := _sort_penalties(found, [term for term in sources if term.relation == PENALTY]):
        _sort_hinges(found, hinges)
    classes = _merge(found) if found.ties or found.fused else None
    if classes:
        found.floor, found.ceiling = classes.floor[classes.labels], classes.ceiling[classes.labels]
    general = to_general_form(size, found.rows, found.costs, hidden) if found.rows or found.costs else None
    if general:
        found.features["general"] = min(general.spans, key=lambda span: span.line)
    if supermodular:
        found.features["supermodular"] = supermodular[0].span
    mirror = space.mirror(classes.labels) if classes and hidden is None else None
    lower, upper, floor, ceiling = map(_compact, (found.lower, found.upper, found.floor, found.ceiling))
    sorted_terms = Terms(
        tuple(sources), lower, upper, floor, ceiling, classes, mirror, general, tuple(supermodular), found.features
    )
    if check:
        _check_bounds(space, side, sorted_terms)
    return sorted_terms


def with_sources(space: Space, terms: Terms, sources: Sequence[Term]) -> Terms:
    """The terms of step 1 with other sources, which keep any that speak of a hidden part."""
    hidden = terms.general.unknowns[terms.hidden] if terms.general and terms.hidden is not None else None
    return recognise(space, CANONICAL, sources, terms.supermodular, hidden=hidden)


def _compact(values: Array) -> Array:
    return np.broadcast_to(values[0], len(values)) if (values == values[0]).all() else values


def _sort_constraints(found: _Found, terms: list[Term], equal: bool, check: bool) -> None:
    rows = _Rows([term.expr for term in terms])

    def span_of(row: np.integer) -> Span:
        return terms[int(rows.source(row))].span

    settled = rows.empty | np.isinf(rows.const)  # true or false, whatever the parameters
    false = settled & ((np.abs(rows.const) if equal else rows.const) > 1e-14)
    if check and false.any():
        advice = "Its parameters cancel, or are fixed by the family, or its bound is infinite. Correct it or remove it."
        cause = "this constraint is infeasible: no parameter can make it hold"
        error = InfeasibleError(cause, span_of(false.argmax()), advice)
        raise proved(error, FARKAS, "The two sides differ by this constant.", constant=rows.const[false.argmax()])

    is_bound = rows.single & ~settled
    positions, slopes = rows.leading(is_bound)
    bounds = 0.0 - rows.const[is_bound] / slopes
    from_above, from_below = (slice(None), slice(None)) if equal else (slopes > 0, slopes < 0)
    np.minimum.at(found.ceiling, positions[from_above], bounds[from_above])
    np.maximum.at(found.floor, positions[from_below], bounds[from_below])
    if bounds.any():
        found.features.setdefault("bounds", span_of(np.flatnonzero(is_bound)[(bounds != 0).argmax()]))

    is_tie = rows.difference.copy()
    if not equal and is_tie.any():
        is_tie[is_tie] = _on_cycles(rows.pairs(is_tie), rows.leading(is_tie)[1])
    if is_tie.any():
        found.ties.append(rows.pairs(is_tie))
        found.features.setdefault("ties", span_of(is_tie.argmax()))

    rest = ~(settled | is_bound | is_tie)
    for t in np.unique(rows.source(np.flatnonzero(rest))):
        mine, expr = rest[rows.starts[t] : rows.starts[t + 1]], terms[t].expr
        found.rows.append((expr if mine.all() else ex.take(expr, np.flatnonzero(mine)), equal, terms[t].span))


def _on_cycles(pairs: Array, slopes: Array) -> Array:
    """Which of the rows slope (x - y) <= 0 are equalities, since others lead from the larger back to the smaller."""
    from scipy.sparse.csgraph import connected_components

    nodes, which = np.unique(np.where(slopes > 0, pairs, pairs[::-1]), return_inverse=True)
    below, above = which.reshape(2, -1)
    graph = sparse.coo_array((np.ones(len(slopes), dtype=bool), (below, above)), shape=(len(nodes), len(nodes)))
    labels = connected_components(graph, connection="strong")[1]
    return labels[below] == labels[above]


@dataclass(frozen=True)
class _Hinge:
    """A penalty of weight max(u, below u) on each element u of a linear argument: abs has below = -1, and pos 0."""

    use: Applied
    term: Term  # this penalty alone

    @property
    def below(self) -> int:
        return self.use.atom.pieces[1]

    @property
    def weights(self) -> Array:
        return np.bincount(self.term.expr.cols - self.use.start, self.term.expr.vals, self.use.outputs)


def _is_hinge(use: Applied) -> bool:
    return len(use.atom.pieces) == 2 and use.width == 1 and not use.argument.atoms and not use.argument.const.any()


def _sort_penalties(found: _Found, terms: list[Term]) -> list[_Hinge]:
    """Linear parts become slopes. What may do so too is returned, and the rest is general."""
    hinges = []
    for term in terms:
        expr = term.expr
        if (linear := expr.cols < UNKNOWN).any():
            found.add_slopes(expr.cols[linear], expr.vals[linear], expr.vals[linear])
        general, uses = ~linear, []
        for use in expr.atoms:
            if _is_hinge(use):
                mine = expr.cols // ATOM == use.start // ATOM
                hinges.append(_Hinge(use, Term(ex.part(expr, mine, (use,)), PENALTY, term.span)))
                general &= ~mine
            else:
                uses.append(use)
        if general.any():
            found.costs.append((ex.part(expr, general, tuple(uses)), term.span))
    return hinges


def _sort_hinges(found: _Found, hinges: list[_Hinge]) -> None:
    """A hinge becomes slopes and fused pairs if all its rows are coordinates or differences, and is general if not."""
    rows = _Rows([hinge.use.argument for hinge in hinges])
    sizes = np.diff(rows.starts)
    weights, below = np.concatenate([h.weights for h in hinges]), np.repeat([h.below for h in hinges], sizes)
    for h in np.unique(rows.source(np.flatnonzero(~(rows.single | rows.difference | rows.empty) & (weights != 0)))):
        found.costs.append((hinges[h].term.expr, hinges[h].term.span))
        weights[rows.starts[h] : rows.starts[h + 1]] = 0.0

    positions, slopes = rows.leading(rows.single)
    one_way = weights[rows.single] * slopes
    other_way = below[rows.single] * one_way
    found.add_slopes(positions, np.minimum(one_way, other_way), np.maximum(one_way, other_way))

    if (fused := rows.difference & (weights != 0)).any():  # max(u, b u) = (1 + b) u / 2 + (1 - b) |u| / 2
        pairs, slopes = rows.pairs(fused), weights[fused] * rows.leading(fused)[1]
        linear = np.outer([1, -1], slopes * (1 + below[fused]) / 2)
        found.add_slopes(pairs, linear, linear)
        span = hinges[int(rows.source(fused.argmax()))].term.span
        found.fused = _Fused(pairs, np.abs(slopes) * (1 - below[fused]) / 2, span)


def _merge(found: _Found) -> Classes | None:
    """The classes of tied coordinates. Fused pairs that overlap go to the general form."""
    size = len(found.lower)
    labels = components(size, np.hstack(found.ties)) if found.ties else np.arange(size)
    count = labels.max() + 1
    floor, ceiling = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(floor, labels, found.floor)
    np.minimum.at(ceiling, labels, found.ceiling)
    fused: Array = np.empty((2, 0), dtype=np.int64)
    fusion: Array = np.empty(0)
    if found.fused:
        pairs, weights, span = found.fused.pairs, found.fused.weights, found.fused.span
        apart = labels[pairs[0]] != labels[pairs[1]]
        a, b = labels[pairs[:, apart]].astype(np.int64)
        keys, which = np.unique(np.minimum(a, b) * count + np.maximum(a, b), return_inverse=True)
        joined = np.array(np.divmod(keys, count))
        if np.bincount(joined.ravel(), minlength=1).max() > 1:
            differences = ex.subtract(*(ex.coordinates(side, CANONICAL) for side in pairs))
            found.costs.append((ex.total(ex.scale(ex.apply(Abs(), differences, weights.shape), weights)), span))
        elif joined.size:
            fused, fusion = joined, np.bincount(which.ravel(), weights[apart])
            found.features["fused"] = span
    if not found.ties and not fused.size:
        return None
    lower, upper = np.bincount(labels, found.lower), np.bincount(labels, found.upper)
    return Classes(labels, lower, upper, floor, ceiling, fused, fusion)


def _check_bounds(space: Space, side: str, terms: Terms) -> None:
    crossed = np.flatnonzero(terms.floor > terms.ceiling)
    crossed = crossed[~np.isclose(terms.floor[crossed], terms.ceiling[crossed], rtol=1e-14, atol=0)]
    if len(crossed):
        k, labels = int(crossed[0]), terms.merged.labels
        spans = terms.spans_at(*np.flatnonzero(labels == labels[k]))[-6:]
        cause = f"{space.entry(side, k)} must be at least {terms.floor[k]:g} and at most {terms.ceiling[k]:g}"
        last = spans[-1] if spans else terms.sources[-1].span
        error = InfeasibleError(f"the constraints are infeasible: {cause}", last, "Relax one of them.", related=spans)
        bounds = {"entry": space.entry(side, k), "floor": terms.floor[k], "ceiling": terms.ceiling[k]}
        raise proved(error, FARKAS, "The floor of the entry is above its ceiling.", **bounds)
