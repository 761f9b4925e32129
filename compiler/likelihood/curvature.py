"""The second-order conditions of step 3: the point is no saddle, and is not on its way to infinity.

On the directions that keep to the constraints in force, let Q be the Hessian of the Lagrangian and M the Fisher
information. With e the square root of the tolerance:

    curvature    Q + e M is positive definite. The residual is the square of the least eigenvalue of Q against M,
                 where that is negative.
    existence    Newton's step (Q + e M)^-1 r, for the residual r of the first order, is short: its largest entry,
                 squared. Where the likelihood only approaches its bound, r is small and yet the step is not.
                 Further out, r is lost in rounding. So the steps for errors of that size must be short too.
                 A loose tolerance does not loosen this: a point on its way to infinity is near no maximum.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, eigh

from posdsl.compiler import lapack
from posdsl.compiler.certificate.findings import EXISTENCE, Findings
from posdsl.compiler.certificate.rounding import EPSILON
from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.likelihood.problem import JointStep
from posdsl.compiler.likelihood.tangent import Tangent

CURVATURE = "curvature"
_SADDLE = "a saddle of the likelihood"
_MOST_DENSE = 3_000  # directions, for which Q is factorised; beyond that it is probed
_ROUNDING = 1e-13  # added to M, which is singular where unknowns are not unique
_PROBED_TO = 1e-8  # the share of a random vector that the probe may leave unexplained
_MOST_PROBES = 5_000
_JITTERS = 8  # random vectors that stand for rounding in the residual
_JITTER_SIZE = 16 * EPSILON  # the size of their entries, against the forces
_LONGEST_STEP = 1e-2  # against the sizes, whatever the tolerance


def check(
    found: Findings,
    step: JointStep,
    at: Information,
    directions: Callable[[bool], Tangent],
    along: Array | None,
    forces: Array,
    tolerance: float,
) -> None:
    """`directions(with_atoms)` gives the tangent space, and H is differentiated `along` the multipliers.

    `found` has the errors of the first order, as shares of the `forces`.
    """
    has_atoms = any(terms.general and terms.general.blocks for terms in (step.terms, step.mean))
    for with_atoms in (False, True) if has_atoms else (False,):
        tangent = directions(with_atoms)
        rounding = _JITTER_SIZE * np.random.default_rng(0).standard_normal((len(tangent.at), _JITTERS))
        pulls = tangent.moves.T @ (np.column_stack([found.errors[tangent.at], rounding]) * forces[tangent.at, None])
        if tangent.in_mean and tangent.count > _MOST_DENSE and tangent.bend is None:
            least, newton = _probe(at, tangent, pulls[:, 0])
        else:
            least, newton = _factorise(at, tangent, along, pulls, np.sqrt(tolerance))
        if newton is not None:
            break
    if newton is None:
        found.record(CURVATURE, max(least**2, np.nextafter(tolerance, np.inf)), _SADDLE)
        return
    found.record(CURVATURE, 0.0)
    if not step.family.has_boundary:
        sizes = at.mean_sizes if tangent.in_mean else at.sizes
        lengths = np.abs([tangent.spread(y, step.space.size) for y in newton.T]).max(axis=0) / sizes
        failing = np.where(lengths > _LONGEST_STEP, np.nextafter(tolerance, np.inf), 0.0)
        found.record_largest(EXISTENCE, np.maximum(lengths**2, failing))


def _factorise(
    at: Information, tangent: Tangent, along: Array | None, pulls: Array, slack: float
) -> tuple[float, Array | None]:
    """Newton's step for each column of `pulls`; or, at a saddle, the least eigenvalue and None."""
    if not tangent.count:
        return 0.0, pulls
    Q = tangent.restrict(at.mean_matrix(tangent.at, True) if tangent.in_mean else at.matrix(tangent.at, along))
    if tangent.bend is not None:
        Q += tangent.bend
    factor, failed = lapack.dpotrf(Q, lower=True)
    if failed:
        M = tangent.metric(at)
        noise = _ROUNDING * max(M.diagonal().max(), Q.diagonal().max(), 1.0) * np.eye(len(M))
        factor, failed = lapack.dpotrf(Q + slack * M + noise, lower=True)
        if failed:
            return float(eigh(Q, M + noise / slack, eigvals_only=True, subset_by_index=(0, 0))[0]), None
    return 0.0, cho_solve((factor, True), pulls)


def _probe(at: Information, tangent: Tangent, pull: Array) -> tuple[float, Array | None]:
    """The same by conjugate gradients, first on a random vector.

    While they meet only positive curvature, they cannot shrink its part along an eigenvector of negative curvature.
    So if they explain nearly all of it, then either there is none, or the vector was all but orthogonal to it.
    Rounding is left out: only a Gaussian mean comes here, and its information does not vanish against its sizes.
    """
    size, weights = at.space.size, np.abs(at.orientation)
    totals = tangent.moves.power(2).T @ weights[tangent.at] if hasattr(tangent.moves, "power") else None

    def times(y: Array, observed: bool) -> Array:
        return tangent.moves.T @ at.mean_product(tangent.spread(y, size), observed)[tangent.at]

    def precondition(r: Array) -> Array:
        if totals is None:
            return r
        return tangent.moves.T @ at.product(tangent.spread(r / totals, size))[tangent.at] / totals

    y = np.zeros(tangent.count)
    for r, accuracy in ((np.random.default_rng(0).standard_normal(tangent.count), _PROBED_TO), (pull, 1e-2)):
        y, p = np.zeros(len(r)), precondition(r)
        left = first = r @ p
        for _ in range(_MOST_PROBES):
            if left <= accuracy**2 * first:
                break
            bent = times(p, True)
            if p @ bent <= 0:
                return float(p @ bent / (p @ times(p, False))), None
            length = left / (p @ bent)
            y, r = y + length * p, r - length * bent
            z, before = precondition(r), left
            left = r @ z
            p = z + left / before * p
        else:
            return np.inf, None
    return 0.0, y[:, None]
