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
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms, far_slopes
from posdsl.compiler.forms.spaces import TableSpace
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
        signed = elementary(space, terms)
        complete = sets is not None and len(sets) == 1 and _is_total_order(space, signed.pairs, signed.signs)
    flat = escape.ravel()
    if not complete and space.cells <= limits.MOST_DENSE_CELLS and ((flat == 0) & (table == 0)).any():
        flat = flat + _by_linear_program(space, terms, np.flatnonzero(table == 0), flat == 0)
    return flat if flat.any() else None


def _is_total_order(space: TableSpace, pairs: Array, signs: Array) -> bool:
    """Whether every pair is supermodular once some variables are flipped."""
    matrix, (i, j) = np.eye(space.d), packing.ends(pairs, space.d)
    matrix[i, j] = matrix[j, i] = signs
    return bool((matrix == np.outer(matrix[0], matrix[0])).all() and matrix.all())


def _implications(space: TableSpace, terms: Terms, counts: Array) -> Iterator[Array]:
    """The levels that never occur, and the corners of each pair's margin that hold no observation."""
    for v in range(space.d):
        if (unseen := margin(counts, (v,)) == 0).any():
            yield unseen.astype(float)
    signed = {(int(k), s) for rule in terms.supermodular for k, s in zip(rule.pairs, rule.signs, strict=True)}
    for k, sign in sorted(signed):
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
    """An escape that is positive on as many of the undecided cells as can be."""
    from scipy.optimize import linprog

    classes = terms.merged
    below, above = far_slopes(*classes.box)
    read = np.flatnonzero((below != 0)[classes.labels] | (above != 0)[classes.labels])[1:]
    rows = [sparse.csr_array((0, space.size))]
    if terms.general:  # whatever a general term reads is held still, unless it is a plain inequality
        rows = [part[:, : space.size] for part in (terms.general.A, *(cone.matrix for cone in terms.general.cones))]
    plain = np.zeros(sum(part.shape[0] for part in rows), dtype=bool)
    if terms.general:
        plain[: len(terms.general.b)] = ~terms.general.equal & (np.diff(terms.general.A[:, space.size :].indptr) == 0)
    unit, general = sparse.eye_array(space.size, format="csr"), sparse.vstack(rows).tocsr()
    tied = np.flatnonzero(classes.first[classes.labels] != np.arange(space.size))
    fused = classes.first[classes.fused]
    no_fall, no_rise = (below != 0)[classes.labels[read]], (above != 0)[classes.labels[read]]
    still = [unit[read[no_fall & no_rise]], unit[tied] - unit[classes.first[classes.labels[tied]]]]
    still += [unit[fused[0]] - unit[fused[1]], general[~plain]]
    one_sided = sparse.vstack([unit[read[~no_rise]], -unit[read[~no_fall]], -general[plain]]).tocsr()

    def on_empty(matrix: sparse.csr_array) -> Array:
        used = np.unique(matrix.indices)
        return matrix[:, used] @ design(used, space.shape)[empty].T

    basis = sparse.eye_array(len(empty), format="csr")
    if len(equalities := on_empty(sparse.vstack(still).tocsr())):
        values, vectors = np.linalg.eigh(equalities.T @ equalities)
        basis = sparse.csr_array(_sparser(vectors[:, values <= 1e-10 * max(values[-1], 1.0)]))
    escape, wanted = np.zeros(space.cells), np.flatnonzero(undecided[empty])
    if not basis.shape[1]:
        return escape
    cone = sparse.vstack([sparse.csr_array(on_empty(one_sided)), elementary(space, terms).matrix[:, empty]]) @ basis
    picks = sparse.eye_array(len(empty), format="csr")[:, wanted]
    answer = linprog(  # maximise the sum of t, with 0 <= t <= 1 and t <= escape
        np.append(np.zeros(basis.shape[1]), -np.ones(len(wanted))),
        A_ub=sparse.block_array([[cone, None], [-basis, picks]]),
        b_ub=np.zeros(cone.shape[0] + len(empty)),
        bounds=[(None, None)] * basis.shape[1] + [(0, 1)] * len(wanted),
        options={"time_limit": 60},
    )
    if answer.success and answer.fun < -0.5:
        escape[empty] = basis @ answer.x[: basis.shape[1]]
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
