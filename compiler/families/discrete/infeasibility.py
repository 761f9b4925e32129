"""Proofs that constraints leave no distribution, or no probability for some cells.

Each is a function f on the cells that is nowhere negative, and whose mean the constraints hold at zero or below.
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate import verdicts
from posdsl.compiler.certificate.rounding import ROUNDING
from posdsl.compiler.families.discrete.rows import MomentRows, linear_rows
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step

_POSITIVE = 1e-7  # f over its summands; a smaller value may be the linear program's own error


def emptied_cells(step: Step, may_empty: bool) -> Array | None:
    """The cells of the rows' members to which step 2 can give no probability, though step 1 did.

    Raises if that is all of them, or if it is any and the family has no such distribution.
    """
    rows = linear_rows(step)
    if rows.tables is None:
        return None
    before = rows.space.possible(step.escape, rows.members)
    left, found = before.copy(), []
    while left.any() and (weights := _refutation(rows, left)) is not None:
        left &= ~_positive(rows.tables, weights)
        found.append(weights)
    if found and not (may_empty and left.any()):
        statement = (
            "Each row of `weights` combines the linear constraints `tables`, on the cells of `variables`, into a "
            "function whose mean is at most zero. None is negative on a cell that the earlier ones left, and they are "
            "positive on "
        )
        names = [step.space.variables[v] for v in rows.members]
        raise verdicts.infeasible(
            step,
            statement + ("a cell, which needs a positive probability." if left.any() else "every cell."),
            weights=np.array(found),
            tables=rows.tables,
            variables=names,
        )
    return before & ~left if found else None


def _positive(tables: Array, weights: Array) -> Array:
    return weights @ tables > _POSITIVE * (np.abs(weights) @ np.abs(tables))


def _refutation(rows: MomentRows, cells: Array) -> Array | None:
    """Checked weights of the rows, for an f that is positive on some of these cells and negative on none."""
    assert rows.tables is not None
    F = rows.tables[:, cells]
    rises, falls = F.max(axis=1) > 0, F.min(axis=1) < 0
    if (alone := 1.0 * (rises & ~falls) - (falls & ~rises & rows.equal)).any():
        return alone / np.maximum(np.abs(F).max(axis=1), 1e-300)
    for usable in (rises & falls, rises & falls & (rows.room == 1)):  # the program takes a tiny bound for zero
        if usable.sum() < 2:
            break
        weights, sizes = np.zeros(len(F)), np.abs(F[usable]).max(axis=1)
        weights[usable] = _by_linear_program(F[usable] / sizes[:, None], rows.equal[usable]) / sizes
        if not _positive(F, weights).any():
            break
        if (weights @ F >= -ROUNDING * (np.abs(weights) @ np.abs(F))).all():
            return weights
    return None


def _by_linear_program(F: Array, equal: Array) -> Array:
    """Maximise the sum of f = w'F subject to f >= 0, with |w| <= 1, and w >= 0 on the inequalities."""
    from scipy.optimize import linprog

    distinct = np.unique(F.T, axis=0)
    bounds = np.column_stack([-1.0 * equal, np.ones(len(F))])
    answer = linprog(-distinct.mean(axis=0), -distinct, np.zeros(len(distinct)), bounds=bounds)
    return np.clip(np.where(np.abs(answer.x) < 1e-12, 0.0, answer.x), *bounds.T) if answer.success else np.zeros(len(F))
