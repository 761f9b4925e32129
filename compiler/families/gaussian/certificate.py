"""The conditions for an undirected Gaussian step.

It minimises -log det X + tr(SX) plus its terms, where X is K or Sigma. With W the inverse
of X, entries of X are measured against sqrt(X_ii X_jj) and the gradient S - W against sqrt(W_ii W_jj).
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler import lapack
from posdsl.compiler.certificate.findings import EXISTENCE, Findings, outside_domain
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.families.gaussian.existence import SINGULAR
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import Space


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
    forces = natural_sizes(space, w)
    forces *= space.weights
    found = first_order(step.terms, solution.x, gradient, natural_sizes(space, solution.x), forces, solution)
    del forces
    found.dual, found.log_dets = w, tuple(log_dets)
    for parts in zip(space.blocks(x), space.blocks(w), space.blocks(found.errors), space.shares, strict=True):
        divergence = _divergence(*parts[:3], space.d, tolerance)
        found.record(EXISTENCE, divergence / space.d, "" if divergence < np.inf else "no positive definite dual point")
        found.gap += parts[3] * divergence
    return found


def _divergence(x: Array, w: Array, errors: Array, d: int, tolerance: float) -> float:
    """tr(XV) - log det XV - d for the dual feasible point V = W + errors, or a bound on it that is small enough.

    V must be positive definite for an optimum to exist. The eigenvalues of XV - I have a root sum of squares
    of at most |errors| times the largest of X, on the scale where W has a unit diagonal. The trace bounds that
    eigenvalue at no cost, and the absolute row sums bound it more closely.
    """
    on_diagonal = packing.diagonal_positions(d)
    size = np.sqrt(2 * errors @ errors) + 1e-16 * np.sqrt(d)  # W is known to rounding only
    enough = min(0.25, tolerance * d)
    if (bound := (size * (x[on_diagonal] @ w[on_diagonal])) ** 2) < enough:
        return float(bound)
    scale, X = np.sqrt(w[on_diagonal]), packing.unpack(x, d)
    if (bound := (size * (np.abs(X, out=X) @ scale * scale).max()) ** 2) < enough:
        return float(bound)
    X = packing.unpack(x, d) * scale * scale[:, None]
    if X.diagonal().max() * SINGULAR > 1:
        return np.inf
    factor = np.linalg.cholesky(X)
    shifts = np.linalg.eigvalsh(factor.T @ packing.unpack(errors, d) @ factor)
    return float((shifts - np.log1p(shifts)).sum()) if shifts[0] > -1 else np.inf
