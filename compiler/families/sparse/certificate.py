"""The certificate of a sparse estimate: the conditions and the proof of a dense one, over every pair.

A survey shows that all but a list of pairs lie strictly within their limits, where K is zero. Those have no residual,
and the dual point V equals the inverse W there. So V - W is sparse, and its norm bounds the gap and the error.
"""

from __future__ import annotations

import math

import numpy as np

from posdsl.compiler.certificate.findings import EXISTENCE, Finding, Findings, outside_domain
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.certificate.rounding import EPSILON
from posdsl.compiler.families.gaussian.bounds import Proof, rise
from posdsl.compiler.families.sparse.precision import Precision
from posdsl.compiler.families.sparse.space import limits_of_dual, sparse_space
from posdsl.compiler.families.sparse.survey import Survey, survey
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms


def check_sparse(step: Step, K: Precision) -> Findings:
    if (inverse := K.inverse()) is None:
        return outside_domain("not positive definite")
    space, seen = sparse_space(step.space), survey(step, K, inverse)
    x, (i, j), at = seen.K.values, seen.K.ends, space.coordinates(seen.K.positions)
    spreads, deviations = np.sqrt(K.diagonal), np.sqrt(seen.W[~seen.K.is_pair])
    lower, upper, floor, ceiling = (limit[at] for limit in step.terms.box)
    terms, weights = Terms((), lower, upper, floor, ceiling), space.weights[at]
    sizes, forces = spreads[i] * spreads[j], weights * deviations[i] * deviations[j]
    found = first_order(terms, x, weights * (seen.S - seen.W), sizes, forces, Candidate(x))
    for name, (residual, k) in found.conditions.items():
        if not isinstance(k, str):
            ends = dict.fromkeys(space.variables[end[k]] for end in (i, j))
            found.conditions[name] = Finding(residual, " -- ".join(ends) if residual else "")
    found.log_dets, found.errors, found.error_of = (inverse.log_det,), np.empty(0), "every partial correlation"
    L, U = (limit[at] for limit in limits_of_dual(space, step.terms))
    dual = np.where(x > 0, seen.S + U, np.where(x < 0, seen.S + L, np.clip(seen.W, seen.S + L, seen.S + U)))
    if not np.isfinite(dual).all():
        found.unproved("an entry has a sign that the constraints forbid")
    elif (divergence := rise(_norm(seen, dual - seen.W, deviations))) == math.inf:
        found.gap = math.inf
        found.record(EXISTENCE, math.inf, "no positive definite dual point was found")
    else:  # K is feasible, and V is at the limit that each entry's sign calls for, so there is no slack
        found.record(EXISTENCE, 0.0)
        Proof(0.0, divergence, 0.0, 1.0, space.d).enter(found)
    return found


def _norm(seen: Survey, difference: Array, deviations: Array) -> float:
    """At least |K^(1/2) (V - W) K^(1/2)|_F, with room for the rounding of W.

    On the scale where W has a unit diagonal, no eigenvalue of K is above its largest absolute row sum. Each diagonal
    entry of K W must be 1, and how far the computed ones are from that is added to the room.
    """
    K, (i, j) = seen.K, seen.K.ends
    units = deviations[i] * deviations[j]

    def row_sums(values: Array) -> Array:
        return np.bincount(i, values, K.d) + np.bincount(j, values * K.is_pair, K.d)

    size = math.sqrt((1.0 + K.is_pair) @ (difference / units) ** 2)
    rounding = EPSILON * math.sqrt(K.d) * (K.diagonal @ deviations**2) + np.linalg.norm(row_sums(K.values * seen.W) - 1)
    return float(size * row_sums(np.abs(K.values) * units).max() + rounding)
