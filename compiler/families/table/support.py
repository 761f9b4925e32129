"""The cells to which a table's estimate gives probability zero.

They are those where some function `escape` is positive that is zero on the sample, nowhere negative, and
whose multiples can be taken from log p at no cost. Under MTP2 the other cells are the lattice that the
sample generates (Lauritzen, Uhler and Zwiernik 2021, Theorem 4.1).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from posdsl.compiler import limits
from posdsl.compiler.families.discrete.contrasts import design, scopes, to_moments
from posdsl.compiler.families.discrete.directions import free_directions
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.families.table.space import TableSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.passes.recession import far_cost


def escape_fault(space: TableSpace, terms: Terms, escape: Array) -> float:
    """How far the function is from one that can be taken from log p at no cost."""
    escape = escape / escape.max()
    cost = far_cost(terms, -without_constant(to_moments(escape, space.shape)) / space.cells, np.ones(space.size), 1e-9)
    rising = (elementary(space, terms).matrix @ escape).max(initial=0.0) if terms.supermodular else 0.0
    return max(cost, rising, -escape.min())


def without_constant(theta: Array) -> Array:
    theta[0] = 0.0
    return theta


def generators(space: TableSpace, terms: Terms) -> list[tuple[int, ...]] | None:
    """The largest sets of variables that interact freely, if the zeros say no more than that."""
    within, free = scopes(space.shape), ~terms.zeros
    free[0] = True
    allowed = np.zeros(1 << space.d, dtype=bool)
    allowed[within[free]] = True
    if (allowed[within] != free).any():
        return None
    largest, sets = allowed.copy(), np.flatnonzero(allowed)
    for v in range(space.d):
        smaller = sets[sets >> v & 1 == 1] ^ 1 << v
        if not allowed[smaller].all() and space.shape[v] > 1:
            return None
        largest[smaller] = False
    return [tuple(v for v in range(space.d) if bits >> v & 1) for bits in np.flatnonzero(largest).tolist()]


def margin(table: Array, members: tuple[int, ...]) -> Array:
    return table.sum(axis=tuple(v for v in range(table.ndim) if v not in members), keepdims=True)


def find_escape(space: TableSpace, terms: Terms, table: Array) -> Array | None:
    if table.all():
        return None
    counts, escape = table.reshape(space.shape), np.zeros(space.shape)
    is_plain = not terms.penalised and terms.features.keys() <= {"supermodular"}
    is_plain &= bool((terms.zeros | (np.isinf(terms.floor) & np.isinf(terms.ceiling))).all())
    sets = generators(space, terms) if is_plain else None
    if sets is not None and not terms.supermodular:
        for members in sets:
            escape += margin(counts, members) == 0
        complete = len(sets) <= 2
    else:
        for candidate in _implications(space, terms, counts):
            if escape_fault(space, terms, np.broadcast_to(candidate, space.shape).ravel()) <= 1e-9:
                escape += candidate
        complete = sets is not None and _is_lattice(space, terms)
    flat = escape.ravel()
    if not complete and space.cells <= limits.MOST_DENSE_CELLS and ((flat == 0) & (table == 0)).any():
        flat = flat + _by_linear_program(space, terms, np.flatnonzero(table == 0), flat == 0)
    return flat if flat.any() else None


def _is_lattice(space: TableSpace, terms: Terms) -> bool:
    """Whether every pair with a free term is supermodular once some variables are flipped (Theorems 4.1 and 4.8)."""
    imsets, joined = elementary(space, terms), space.pairs_within(np.flatnonzero(~terms.zeros))
    unruled = np.setdiff1d(joined, np.append(imsets.signed_pairs[0], packing.diagonal_positions(space.d)))
    return not len(unruled) and imsets.flips() is not None


def _implications(space: TableSpace, terms: Terms, counts: Array) -> Iterator[Array]:
    """The levels that never occur, and the corners of each pair's margin that hold no observation."""
    for v in range(space.d):
        if (unseen := margin(counts, (v,)) == 0).any():
            yield unseen.astype(float)
    for k, sign in zip(*elementary(space, terms).signed_pairs, strict=True):
        i, j = map(int, packing.ends(k, space.d))
        both = margin(counts, (i, j))
        both = both if sign > 0 else np.flip(both, j)
        found = np.zeros(both.shape)
        for high, low in ((i, j), (j, i)):  # the corner at a cell: this high or higher, and this low or lower
            empty = np.flip(np.flip(both, high).cumsum(high), high).cumsum(low) == 0
            found += np.flip(np.flip(empty.cumsum(high), low).cumsum(low), low)
        if found.any():
            yield found if sign > 0 else np.flip(found, j)


def _by_linear_program(space: TableSpace, terms: Terms, empty: Array, undecided: Array) -> Array:
    """An escape that is positive on as many of the undecided cells as can be.

    With f the escape on the empty cells, e its log-linear terms, and D the elementary imsets:

        maximise sum t  subject to  E e = 0,  G e <= 0,  D f <= 0,  f >= 0,  and  0 <= t <= min(1, f) where undecided.

    The constraints on f form a cone, so t is 1 wherever any f is positive. E e = 0 is solved first, as f = basis w.
    """
    from scipy.optimize import linprog

    def on_empty(matrix: sparse.csr_array) -> Array:
        used = np.unique(matrix.indices)
        return matrix[:, used] @ design(used, space.shape)[empty].T

    E, G = map(on_empty, free_directions(space, terms))
    basis = sparse.eye_array(len(empty), format="csr")
    if len(E):
        values, vectors = np.linalg.eigh(E.T @ E)
        basis = sparse.csr_array(_sparser(vectors[:, values <= 1e-10 * max(values[-1], 1.0)]))
    escape, wanted, count = np.zeros(space.cells), np.flatnonzero(undecided[empty]), basis.shape[1]
    if not count:
        return escape
    cone = sparse.vstack([sparse.csr_array(G), elementary(space, terms).matrix[:, empty]]) @ basis
    on_wanted = sparse.eye_array(len(empty), format="csr")[:, wanted]
    answer = linprog(  # in (w, t)
        np.append(np.zeros(count), -np.ones(len(wanted))),
        A_ub=sparse.block_array([[cone, None], [-basis, on_wanted]]),
        b_ub=np.zeros(cone.shape[0] + len(empty)),
        bounds=[(None, None)] * count + [(0, 1)] * len(wanted),
        options={"time_limit": 60},
    )
    if answer.success and answer.fun < -0.5:
        escape[empty] = basis @ answer.x[:count]
        escape[escape < 1e-9 * escape.max()] = 0.0
    return escape if escape.any() and escape_fault(space, terms, escape) <= 1e-9 else np.zeros(space.cells)


def _sparser(basis: Array) -> Array:
    """The same span in echelon form, whose entries are mostly zero or small whole numbers."""
    from scipy.linalg import qr

    if not basis.size:
        return basis
    pivots = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    echelon = np.linalg.solve(basis[pivots].T, basis.T).T
    return np.where(np.abs(echelon) < 1e-10, 0.0, echelon)
