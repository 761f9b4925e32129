"""The certificate of the last step of a plan, for an estimate that came from outside."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posdsl.compiler.certificate.findings import DOMAIN, PRIMAL, STATIONARITY, Findings, outside_domain
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.families.gaussian.regressions import as_regressions, inverse_if_definite
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL, DirectedSpace, TableSpace
from posdsl.verifying.claims import Claim
from posdsl.verifying.foreign import as_solution

_INDEFINITE = "not positive definite"


def judge(first: Terms, step: Step, claim: Claim, tolerance: float) -> Findings:
    """`step` is the last of the plan, and `first` holds the terms of step 1."""
    with np.errstate(all="ignore"):
        try:
            found = _by_family(first, step, claim, tolerance)
        except np.linalg.LinAlgError:
            return outside_domain("too large or too near to singular to be checked")
    found.record(DOMAIN, claim.asymmetry, "not symmetric")
    return found


def _by_family(first: Terms, step: Step, claim: Claim, tolerance: float) -> Findings:
    space = step.space
    if isinstance(space, TableSpace):
        return _table(first, step, claim.arrays[0], tolerance)
    if isinstance(space, DirectedSpace):
        return _directed(step, claim, tolerance)
    matrices = claim.arrays
    if claim.kind == ("Sigma" if step.side == CANONICAL else "K"):
        matrices = tuple(inverse for M in matrices if (inverse := inverse_if_definite(M)) is not None)
        if len(matrices) < len(claim.arrays):
            return outside_domain(_INDEFINITE)
    return _check(first, step, as_solution(step, packing.by_block(packing.pack, matrices), tolerance), tolerance)


def _check(first: Terms, step: Step, solution: Candidate, tolerance: float) -> Findings:
    """Noise on many zeros adds up in the gradient, so an estimate also passes if it does once they are made exact."""
    family = FAMILIES[step.space.kind]

    def findings(candidate: Candidate) -> Findings:
        found = family.check(step, candidate, tolerance)
        family.conclude(first, step, candidate, found, 0.0)
        return found

    found = findings(solution)
    if found.worst > tolerance and np.isfinite(found.conditions[DOMAIN].residual):
        x = family.tidy(step, solution.x, tolerance / 10)
        tidied = findings(replace(solution, x=x))
        tidied.record_largest(PRIMAL, np.abs(x - solution.x) / family.sizes(step, solution.x))
        return tidied if tidied.worst <= tolerance else found
    return found


def _directed(step: Step, claim: Claim, tolerance: float) -> Findings:
    space, Lambda, variances = step.space, claim.arrays[0], None
    assert isinstance(space, DirectedSpace)
    if claim.kind != "Lambda":
        Sigma = claim.arrays[0] if claim.kind == "Sigma" else inverse_if_definite(claim.arrays[0])
        if Sigma is None or inverse_if_definite(Sigma) is None:
            return outside_domain(_INDEFINITE)
        Lambda, variances = as_regressions(Sigma, space.order)
    found = _check(step.terms, step, as_solution(step, space.vector(Lambda), tolerance), tolerance)
    deviations = np.sqrt(step.matrices[0].diagonal())
    stray = np.where(space.arcs, 0.0, np.abs(Lambda) * deviations / deviations[:, None])
    child, parent = np.unravel_index(stray.argmax(), stray.shape)
    found.record(PRIMAL, stray.max(), f"{space.variables[parent]} -> {space.variables[child]}, which is no arc")
    if variances is not None:
        errors = np.abs(variances / found.dual - 1)
        found.record(STATIONARITY, errors.max(), f"the residual variance of {space.variables[int(errors.argmax())]}")
    return found


def _table(first: Terms, step: Step, p: Array, tolerance: float) -> Findings:
    space = step.space
    assert isinstance(space, TableSpace)
    if abs(p.sum() / step.sample.n - 1) < 0.1 < abs(p.sum() - 1):  # fitted counts
        p = p / step.sample.n
    found = _check(first, step, as_solution(step, p, tolerance), tolerance)
    found.record(DOMAIN, abs(p.sum() - 1), f"the probabilities add up to {p.sum():.8g}")
    found.record(DOMAIN, -p.min(), f"a negative probability for {space.cell(int(p.argmin()))}")
    if step.support is not None:
        outside = np.where(step.support, 0.0, p)
        found.record(STATIONARITY, outside.max(), f"{space.cell(int(outside.argmax()))}, where the optimum is zero")
    return found
