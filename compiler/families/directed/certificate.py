"""The conditions for a directed model.

The step minimises the sum of the residual variances, whose gradient is 2 (Lambda S - S). A regression that is within
a gap e of its minimum has fitted values whose mean square distance from the optimum's is at most e.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from posdsl.compiler.certificate.findings import EXISTENCE, GAP, Findings
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.certificate.repair import Point, feasible_points
from posdsl.compiler.families.directed.bounds import Dual, Regressions
from posdsl.compiler.families.directed.existence import residual_variances
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.families.directed.weighting import Weighted
from posdsl.compiler.families.gaussian.bounds import Proof
from posdsl.compiler.families.gaussian.existence import SINGULAR
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step


def _residuals(step: Step, given: Candidate, fits: Regressions) -> Findings:
    """Each regression is measured against its child's variance, or its residual's if constraints make that larger."""
    variances = np.maximum(fits.S.diagonal(), fits.variances)
    weighted, sizes = Weighted(fits.space, step.terms, 1 / variances), fits.sizes
    if (variances > fits.S.diagonal()).any():
        sizes = sizes * fits.space.by_child(np.sqrt(variances / fits.S.diagonal()))
    witness = replace(given, multipliers=weighted.forward(given.multipliers))
    return first_order(weighted.terms, given.x, -2 * fits.unexplained * weighted.weights, sizes, 2 / sizes, witness)


def check_directed(step: Step, solution: Candidate, tolerance: float) -> Findings:
    regressions = Regressions(step, solution)
    space, S, sizes, variances = step.space, regressions.S, regressions.sizes, regressions.variances
    found = _residuals(step, solution, regressions)
    found.dual, found.gap = variances, np.inf
    if not (varies := variances > SINGULAR * S.diagonal()).all():
        found.record(EXISTENCE, np.inf, space.variables[int(varies.argmin())])
        return found
    found.record(EXISTENCE, 0.0)
    if (dual := regressions.dual()) is None:
        found.unproved("the multipliers give no dual point")
        return found
    best = None
    for point in feasible_points(step.terms, solution.x, solution.unknowns, sizes):
        bounds = _bounds(step, solution, regressions, dual, point)
        best = bounds if best is None or bounds[2] < best[2] else best
        if best[2] <= tolerance:
            break
    if best is None:
        found.unproved("no feasible point was found near the estimate")
        return found
    found.prove(*best)
    if dual.inflation is None:
        found.error_of = "every regression's fit, in standard deviations,"
    else:
        found.measured = partial(np.divide, solution.x, sizes)
    return found


def _bounds(step: Step, given: Candidate, fits: Regressions, dual: Dual, point: Point) -> tuple[float, float, float]:
    """The gap, the error and the residual, by way of a feasible point."""
    space, slack, spreads = fits.space, dual.plane.slack(*point), np.sqrt(fits.variances) / fits.deviations
    moves, saving = np.zeros(space.d), 0.0
    if point.x is not given.x or point.unknowns is not given.unknowns:
        change = space.matrix(point.x - given.x)
        moves = fits.lengths(change)
        saving = 2 * fits.unexplained @ (point.x - given.x)  # at least what the move takes from the variances
        saving += step.terms.penalty(given.x, given.unknowns) - step.terms.penalty(*point)
    smooth = (dual.roots + moves) ** 2
    errors = (np.sqrt(slack + smooth) + moves) * spreads
    if dual.inflation is not None:
        errors *= np.sqrt(dual.inflation)
    gap = fits.variances @ smooth + slack * fits.variances.max() + max(saving, 0.0)
    proof = Proof(slack, float(smooth.sum()), float(np.linalg.norm(moves)), 1.0, space.d)
    return float(gap), float(errors.max()), proof.residual


def add_strays(found: Findings, step: Step, Lambda: Array, largest: float) -> None:
    """Widen the bounds of a claim that was judged without its coefficients outside the arcs."""
    space, S = step.space, step.matrices[0]
    assert isinstance(space, DirectedSpace)
    stray = np.where(space.arcs, 0.0, Lambda)
    if stray.any() and GAP in found.conditions:
        moves = np.abs(np.einsum("ij,ij->i", stray @ S, stray))
        residual = Proof(0.0, 0.0, float(np.sqrt((moves / found.dual).sum())), 1.0, space.d).residual
        gap = found.gap + max(float((residual_variances(S, Lambda) - found.dual).sum()), 0.0)
        error = found.error + max(largest, float(np.sqrt((moves / S.diagonal()).max())))
        found.prove(gap, error, residual, "the coefficients that are no arcs")
        found.measured = None
