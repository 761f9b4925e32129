"""The dimension of the face of the model on which a table's estimate lies, within the cells that have probability."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.families.discrete.contrasts import to_cells, to_moments
from posdsl.compiler.families.discrete.sums import OverCells, sums_for
from posdsl.compiler.families.table.imsets import elementary, is_all_mtp2
from posdsl.compiler.families.table.lattice import Lattice
from posdsl.compiler.families.table.space import tabular
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.passes.snapping import tie_labels

FLAT = 1e-5  # a log odds ratio that counts as zero: an inequality that only just binds is met to about this


def on_lattice(estimate: Estimate) -> int | None:
    """Where MTP2 is the whole of step 1, and no second step has emptied cells."""
    step, space = estimate.step, tabular(estimate.step.space)
    if not is_all_mtp2(space, estimate.terms) or (step.side != CANONICAL and step.support is not None):
        return None
    return Lattice(elementary(space, estimate.terms), step.support).dimension(
        to_cells(estimate.theta, space.shape), FLAT
    )


def among_terms(estimate: Estimate, free: Array) -> int:
    """The free terms, less what ties and tight imsets take, and what the support cannot tell apart."""
    step, space, terms = estimate.step, tabular(estimate.step.space), estimate.terms
    labels = tie_labels(terms, estimate.theta)
    basis = np.eye(len(free)) if labels is None else 1.0 * (labels[free, None] == np.unique(labels[free]))
    if terms.supermodular:
        imsets = elementary(space, terms)
        tight = np.flatnonzero(imsets.values(estimate.theta) < FLAT)
        if len(tight) * len(free) < space.cells**2:
            rows = imsets.in_terms(free, tight).toarray()
            gram = rows.T @ rows
        else:
            in_cells = (imsets.matrix[tight].T @ imsets.matrix[tight]).toarray()
            gram = to_moments(to_moments(in_cells, space.shape).T, space.shape)[np.ix_(free, free)]
        values, vectors = np.linalg.eigh(basis.T @ gram @ basis)
        basis = basis @ vectors[:, values < 1e-11 * values.max(initial=1.0)]
    if step.support is None or not basis.size:
        return basis.shape[1]
    sums = sums_for(step, free) if step.side == CANONICAL else OverCells(step, free)
    sums.move_to(np.zeros(space.size))
    return int((np.linalg.eigvalsh(basis.T @ sums.derivatives()[1] @ basis) > 1e-9).sum())
