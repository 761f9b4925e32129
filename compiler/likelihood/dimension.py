"""How many parameters equalities take away: those declared on either side, and those that a penalty has found."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.forms.packing import Array, components
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.likelihood.faces import class_basis
from posdsl.compiler.likelihood.kinks import kink_equations
from posdsl.compiler.likelihood.problem import tie_rows, unit_rows
from posdsl.compiler.passes.snapping import tie_labels

_CANCELLED = 1e-12  # what is left of a sum, relative to its summands
_MOST_FOR_SVD = 4_000_000  # entries; a larger matrix is squared first, which halves the digits


def dimension(estimate: Estimate, mean: Terms | None) -> int:
    """The free parameters of a fitted model. The family counts what the zeros and ties of step 1 leave."""
    family, terms = estimate.step.family, estimate.terms
    count = family.dimension(estimate)
    if mean is None and not terms.features.keys() & {"bounds", "general"}:
        return count
    labels = tie_labels(terms, estimate.theta)
    labels = np.arange(len(estimate.theta)) if labels is None else labels
    kinks = kink_equations(estimate)[0] if terms.general else None
    return max(count - _taken(terms, mean, labels, family.counted(estimate), kinks), 0)


def linear_dimension(terms: Terms, mean: Terms | None) -> int:
    """The free coordinates of a model that has only equalities, whatever its estimate."""
    classes = terms.merged
    free = classes.floor < classes.ceiling
    return int(free.sum()) - _taken(terms, mean, classes.labels, free[classes.labels])


def _taken(
    terms: Terms, mean: Terms | None, labels: Array, counted: Array, kinks: sparse.csr_array | None = None
) -> int:
    """Of the classes of these coordinates. By mixed convexity, neither side's equations follow from the other's."""
    basis = class_basis(labels, counted, np.ones(len(labels)))
    taken = _independent(terms, unit_rows(terms, counted & (terms.floor >= terms.ceiling)), basis, kinks)
    if mean is not None:
        taken += _independent(mean, sparse.vstack([unit_rows(mean, mean.floor >= mean.ceiling), tie_rows(mean)]), basis)
    return taken


def _independent(
    terms: Terms, plain: sparse.csr_array, basis: sparse.csr_array, kinks: sparse.csr_array | None = None
) -> int:
    """The rank of the plain rows and the general equations on this basis, once the unknowns are eliminated."""
    rows, unknowns = sparse.csr_array(plain), sparse.csr_array((plain.shape[0], 0))
    if general := terms.general:
        A = general.A[np.flatnonzero(general.equal)][:, : general.in_unknowns.stop]
        A = A if kinks is None else sparse.vstack([A, kinks], format="csr")
        rows = sparse.vstack([rows, A[:, : general.size]], format="csr")
        unknowns = sparse.vstack([sparse.csr_array((plain.shape[0], len(general.unknowns))), A[:, general.in_unknowns]])
    on_basis = rows @ basis
    on_basis = on_basis.multiply(abs(on_basis) > _CANCELLED * (abs(rows) @ basis))
    return rank(sparse.hstack([on_basis, unknowns])) - rank(unknowns)


def rank(matrix: sparse.sparray) -> int:
    """An entry that is alone in its row or column is a pivot. What remains is taken one connected part at a time."""
    entries, found = sparse.coo_array(matrix), 0
    is_set = entries.data != 0
    ends, values = np.array([entries.row, entries.col])[:, is_set], entries.data[is_set]
    before = -1
    while found > before and len(values):
        before = found
        for own, other in ((0, 1), (1, 0)):
            pivots = np.zeros(matrix.shape[other], dtype=bool)
            pivots[ends[other, np.bincount(ends[own])[ends[own]] == 1]] = True
            found, values, ends = found + int(pivots.sum()), values[~pivots[ends[other]]], ends[:, ~pivots[ends[other]]]
    if not len(values):
        return found
    parts = components(sum(matrix.shape), ends + np.array([[0], [matrix.shape[0]]]))[ends[0]]
    order = np.argsort(parts, kind="stable")
    cuts = np.flatnonzero(np.diff(parts[order])) + 1
    return found + sum(_dense_rank(ends[:, part], values[part]) for part in np.split(order, cuts))


def _dense_rank(ends: Array, values: Array) -> int:
    """Rows and columns are balanced first, since their units may differ by any factor."""
    rows, columns = (np.unique(each, return_inverse=True)[1] for each in ends)
    for which in (rows, columns) * 10:
        values = values / np.sqrt(np.bincount(which, values**2))[which]
    part = sparse.csr_array((values, (rows, columns)))
    if part.shape[0] * part.shape[1] <= _MOST_FOR_SVD:
        return int(np.linalg.matrix_rank(part.toarray(), 1e-10))
    gram = part @ part.T if part.shape[0] < part.shape[1] else part.T @ part
    squares = np.linalg.eigvalsh(gram.toarray())
    return int((squares > 1e-13 * squares[-1]).sum())
