"""The conditions for an undirected Gaussian step.

It minimises -log det X + tr(SX) plus its terms, where X is K or Sigma. With W the inverse
of X, entries of X are measured against sqrt(X_ii X_jj) and the gradient S - W against sqrt(W_ii W_jj).
A plane below the terms gives the dual point V = S + slope, which must be positive definite for an optimum to exist.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from posdsl.compiler import lapack
from posdsl.compiler.certificate.duality import Minorant, minorant
from posdsl.compiler.certificate.findings import EXISTENCE, Findings, outside_domain
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.certificate.repair import Point, feasible_points
from posdsl.compiler.families.gaussian.bounds import Metric, Proof, rise
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL, Space


def natural_sizes(space: Space, x: Array) -> Array:
    """sqrt(X_ii X_jj) for each entry."""
    return packing.by_block(
        packing.pack_outer, np.sqrt(np.abs(space.blocks(x)[:, packing.diagonal_positions(space.d)]))
    )


def inverse(block: Array, d: int) -> tuple[Array, float] | int:
    """The packed inverse and the log determinant; or the first variable at which it is not positive definite."""
    factor, failed = lapack.dpotrf(packing.upper(block, d).T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return failed - 1
    log_det = 2 * float(np.log(factor.diagonal()).sum())
    return packing.pack(lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T), log_det


def check_undirected(step: Step, solution: Candidate, tolerance: float) -> Findings:
    space, x = step.space, step.terms.observed(solution.x, solution.unknowns)
    inverses, log_dets = [], []
    for block in space.blocks(x):
        if isinstance(inverted := inverse(block, space.d), int):
            return outside_domain(f"not positive definite, from {space.variables[inverted]} on")
        inverses.append(inverted[0])
        log_dets.append(inverted[1])
    w = inverses[0] if len(inverses) == 1 else np.concatenate(inverses)
    gradient = packing.by_block(packing.pack, step.matrices)
    gradient -= w
    gradient *= space.weights
    sizes, forces = natural_sizes(space, solution.x), natural_sizes(space, w)
    forces *= space.weights
    found = Bounds(step, solution, x, w, space.d).findings(gradient, sizes, forces, tolerance)
    found.dual, found.log_dets = w, tuple(log_dets)
    found.measured = partial(_partial_correlations, space, x if step.side == CANONICAL else w)
    is_hidden = (step.kept or step.terms).hidden is not None
    found.error_of = "every partial correlation of K - L" if is_hidden else "every partial correlation"
    return found


def _partial_correlations(space: Space, k: Array) -> Array:
    return k / natural_sizes(space, k)


class Bounds:
    """The proof for one estimate, whose likelihood reads x with the inverse w: packed matrices of order d.

    Groups add up by their shares. A family whose coordinates are not those matrices replaces the last three methods.
    """

    def __init__(self, step: Step, solution: Candidate, x: Array, w: Array, d: int) -> None:
        self.step, self.space, self.given, self.x, self.w, self.d = step, step.space, solution, x, w, d
        pairs = list(zip(self.space.blocks(x), self.space.blocks(w), strict=True))
        self.forces = [Metric(one, other, d) for one, other in pairs]
        self.shares = np.array(self.space.shares)

    def findings(self, gradient: Array, sizes: Array, forces: Array, tolerance: float) -> Findings:
        """The first-order conditions and the proven bounds. The gradient is used up."""
        terms, given, proved = self.step.terms, self.given, Findings()
        plane = minorant(terms, given.x, gradient, sizes, forces, given.multipliers)
        self.prove(proved, plane, gradient, sizes, tolerance)
        del plane
        found = first_order(terms, given.x, gradient, sizes, forces, given)
        found.conditions |= proved.conditions
        found.gap, found.error, found.sensitivity = proved.gap, proved.error, proved.sensitivity
        return found

    def prove(self, found: Findings, plane: Minorant | None, gradient: Array, sizes: Array, tolerance: float) -> None:
        space, given, shares = self.space, self.given, self.shares
        if plane is None:
            return found.unproved("the multipliers give no dual point")
        errors = gradient + plane.slope
        errors /= space.weights
        parts = list(zip(self.forces, space.blocks(self.dual_change(errors)), strict=True))
        norms = [metric.norm(block) for metric, block in parts]
        divergence = float(
            shares @ [metric.divergence(e, norm) for (metric, e), norm in zip(parts, norms, strict=True)]
        )
        if not math.isfinite(divergence):
            found.gap = math.inf
            return found.record(EXISTENCE, math.inf, "no positive definite dual point")
        found.record(EXISTENCE, 0.0)
        del errors, parts
        slack, best = plane.slack(given.x, given.unknowns), None
        for point in feasible_points(self.step.terms, given.x, given.unknowns, sizes):
            if point.x is given.x and point.unknowns is given.unknowns:
                proof = Proof(slack, divergence, 0.0, shares.min(), self.d)
            else:
                moves = self._moves(point)
                gained = float(shares @ [move * norm + rise(move) for move, norm in zip(moves, norms, strict=True)])
                move = math.sqrt(shares @ np.square(moves) / shares.min())
                proof = Proof(plane.slack(*point), divergence + gained, move, shares.min(), self.d)
            best = proof if best is None or proof.residual < best.residual else best
            if best.residual <= tolerance:
                break
        if best is None:
            return found.prove(slack + divergence, math.inf, math.inf, "no feasible point was found near the estimate")
        best.enter(found, slack + divergence)
        if self.step.side != CANONICAL:
            found.sensitivity = self._sensitivity() * (1 + found.error)
        return None

    def _moves(self, point: Point) -> list[float]:
        space, change = self.space, self.change_to(self.step.terms.observed(*point))
        parts = zip(space.blocks(self.w), space.blocks(self.x), space.blocks(change), strict=True)
        return [Metric(w, x, self.d).norm(block) for w, x, block in parts]

    def _sensitivity(self) -> float:
        """An error in the K of step 1 moves the optimum of step 2 by as much, times the top eigenvalue of K Sigma."""
        changes = self.space.blocks(self.anchor() - self.w)
        return 1 + max(metric.norm(change) for metric, change in zip(self.forces, changes, strict=True))

    def dual_change(self, errors: Array) -> Array:
        """The dual point less w, where the gradient of the Lagrangian over the weights is `errors`."""
        return errors

    def change_to(self, seen: Array) -> Array:
        """The matrices of these coordinates, less x."""
        return seen - self.x

    def anchor(self) -> Array:
        """The matrices of step 1."""
        return self.step.anchor
