"""Step 3 under linear equations on both sides, where each model has its minimum in closed form."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from posdsl.backends.likelihood.climbing import Proposal, climb
from posdsl.backends.likelihood.model import Model
from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Terms
from posdsl.compiler.likelihood.problem import JointCandidate, JointStep, tie_rows


def solve(step: JointStep, tolerance: float, start: JointCandidate) -> Iterator[JointCandidate]:
    return climb(step, tolerance, start, partial(_propose, step))


def _equations(terms: Terms, among: Array) -> tuple[sparse.csr_array, Array]:
    """A and b in A x + b = 0, with the general rows last. Fixed coordinates count only among those given."""
    fixed, ties = among[terms.floor[among] >= terms.ceiling[among]], tie_rows(terms)
    parts = [(sparse.eye_array(len(terms.floor), format="csr")[fixed], -terms.floor[fixed])]
    parts.append((ties, np.zeros(ties.shape[0])))
    if terms.general:
        parts.append((terms.general.A, terms.general.b))
    return sparse.vstack([A for A, _ in parts], format="csr"), np.concatenate([b for _, b in parts])


def _of_general(terms: Terms, multipliers: Array) -> Multipliers | None:
    return Multipliers(multipliers[len(multipliers) - len(terms.general.b) :]) if terms.general else None


def _propose(
    step: JointStep, point: JointCandidate, at: Information, last: Proposal | None, push: Array | float
) -> Proposal:
    (A, a), (B, b), model = _equations(step.terms, step.moving), _equations(step.mean, step.read), Model(step, at)
    model.hold(A, B)
    own, of_mean = np.split(model.multipliers(), [len(a)])
    normal = B.T @ of_mean
    values, vectors = model.curvatures(normal)
    whitened = model.mending(np.append(A @ point.x + a, B @ at.mean + b))
    whitened -= vectors @ (vectors.T @ (model.gradient + push) / values)
    move, x = solve_triangular(model.L, whitened, lower=True, trans="T"), point.x.copy()
    x[step.moving] += move * model.sizes
    witness = Candidate(np.empty(0), multipliers=_of_general(step.mean, of_mean))
    candidate = JointCandidate(x, multipliers=_of_general(step.terms, own), normal=normal, mean=witness)
    return Proposal(candidate, model.mean_after(move), float(np.linalg.norm(whitened)))
