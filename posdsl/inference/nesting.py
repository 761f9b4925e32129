"""Whether the large-sample theory of the likelihood applies to a fit, and whether one model lies within another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import PRIMAL, Findings
from posdsl.compiler.certificate.optimality import feasibility
from posdsl.compiler.families.base import PSEUDO, SURROGATE
from posdsl.compiler.families.information import OutsideDomain
from posdsl.compiler.forms.general import row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.likelihood.dimension import linear_dimension
from posdsl.compiler.likelihood.faces import linear_face
from posdsl.fit.estimators import Found
from posdsl.fit.fitting import Fit
from posdsl.fit.solving import Settings, solve_step
from posdsl.grammar.diagnostics import CertificateError, NoEstimateError

_MET = 1e-9  # a violation that is only rounding
_SOLVED = 30  # tolerances: a violation that is only what a solver leaves
_MOST_DENSE = 4_000_000  # entries of a least squares problem that is solved directly


def is_refitted(fit: Fit) -> bool:
    return any(isinstance(term, Found) for term in fit.plan.canonical.sources)


def irregularity(fit: Fit, name: str) -> str:
    """Why the estimate, of the model so named, is not normal in the limit with the Fisher information; or empty."""
    plan, dataset = fit.plan, fit.job.dataset
    sides = [plan.canonical, *([plan.mean] if plan.mean else [])]
    if plan.canonical.hidden is not None:
        return f"{name} has hidden variables"
    if plan.canonical.penalised:
        return f"{name} is penalised"
    if not all(terms.linear for terms in sides):
        return f"{name} has inequalities, so it is not linear"
    if (plan.reads & {"data", "learned"} or plan.search or "selection" in fit.extras) and not is_refitted(fit):
        return f"{name} is chosen with the help of the data"
    if fit.estimate.step.number == 2 and fit.estimate.terms is not fit.steps[0].terms:
        return f"step 2 of {name} moves zeros or ties that its refit held"
    if fit.likelihood == PSEUDO:
        return f"{name} is fitted by pseudo-likelihood"
    if not dataset.statistic.is_moment or dataset.statistic.repair:
        return "the statistic is not the sample covariance"
    if dataset.rows is not None and np.isnan(dataset.rows.values).any():
        return "the statistic is computed pair by pair"
    if fit.likelihood == SURROGATE:
        return f"the likelihood of {name} is a surrogate"
    is_scale_free = fit.family.is_scale_free and not any(terms.features for terms in sides)
    if dataset.statistic.name == "correlation" and not is_scale_free:
        return f"{name} depends on the scale, which `statistic correlation` estimates"
    return ""


def obstacle(small: Fit, large: Fit) -> str:
    """Why the chi-squared distribution does not apply; empty if it does."""
    if reason := irregularity(small, "the small model") or irregularity(large, "the large model"):
        return reason
    if small.estimate.step.support is not None:
        return "the small model's estimate has empty cells"
    try:
        return "" if is_nested(small, large) else "the models are not nested"
    except (NoEstimateError, CertificateError):
        return "the models could not be shown to be nested"


def free_parameters(fit: Fit) -> int:
    """The dimension of a linear model, whatever its estimate."""
    return linear_dimension(fit.estimate.terms, fit.plan.mean) + fit.family.profiled(fit.plan.space)


def _sizes(fit: Fit) -> Array:
    return fit.family.sizes(fit.estimate.step, fit.estimate.theta)


def _least_squares(A: sparse.csr_array, b: Array) -> Array:
    if A.shape[0] * A.shape[1] <= _MOST_DENSE:
        return np.linalg.lstsq(A.toarray(), b)[0]
    x = np.zeros(A.shape[1])
    for _ in range(3):
        x += lsmr(A, b - A @ x, atol=1e-14, btol=1e-14, conlim=0, maxiter=10_000)[0]
    return x


def _row_values(terms: Terms, x: Array, sizes: Array) -> Array:
    assert terms.general is not None
    general = terms.general
    return (general.A @ general.extend(x) + general.b) / row_sizes(general.A, general.extend_sizes(sizes))


def _perturbed(fit: Fit, reach: float) -> Array:
    """A point in general position that meets the equations of step 1, near the estimate."""
    terms, sizes = fit.estimate.terms, _sizes(fit)
    classes = terms.merged
    z = fit.estimate.theta + reach * sizes * np.random.default_rng(0).uniform(-1, 1, len(sizes))
    x = np.clip(z[classes.first], classes.floor, classes.ceiling)[classes.labels]
    if terms.general:
        face = linear_face(terms, sizes)
        used = np.unique(face.equations.indices)
        x -= face.basis[: len(x)][:, used] @ _least_squares(face.equations[:, used], _row_values(terms, x, sizes))
    return x


def _in_domain(fit: Fit, reach: float) -> Array:
    """The same, well inside the family."""
    information, reach = fit.family.information, min(reach, 0.3)
    step = Step(CANONICAL, fit.plan.space, fit.estimate.terms, fit.job.dataset.sample)
    while information and not information.declines(step) and reach > _MET:
        try:
            information(step, _perturbed(fit, 2 * reach))
            break
        except OutsideDomain:
            reach /= 2
    return _perturbed(fit, reach)


def _second_step(fit: Fit, theta: Array) -> Estimate:
    """The member of the model that step 2 reaches from theta."""
    assert fit.plan.mean is not None
    kept = replace(fit.estimate.terms, general=None)  # whose unknowns are not known here
    step = Step(MEAN, fit.plan.space, fit.plan.mean, fit.job.dataset.sample, theta, kept=kept)
    if not (estimate := solve_step(step, Settings())).passed:
        raise CertificateError("step 2 failed its certificate")
    return fit.family.conclude(estimate)


def _violation(terms: Terms, x: Array, sizes: Array) -> float:
    """With the unknowns at their best."""
    found, unknowns = Findings(), None
    if terms.general and len(terms.general.unknowns):
        face, count = linear_face(terms, sizes), len(terms.general.unknowns)
        unknowns = -face.basis[-count:, -count:] @ _least_squares(
            face.equations[:, -count:], _row_values(terms, x, sizes)
        )
    feasibility(found, PRIMAL, terms, x, sizes, unknowns)
    return found.worst


def is_nested(small: Fit, large: Fit) -> bool:
    """A smooth model lies within another if a point of it in general position does."""
    margins = [_MET]

    def member(reach: float) -> Array:
        if not small.plan.mean:
            return _in_domain(small, reach) if large.plan.mean else _perturbed(small, reach)
        estimate = _second_step(small, _in_domain(small, reach))
        margins.append(_SOLVED * estimate.tolerance)
        return estimate.theta

    order = [small.plan.space.variables.index(name) for name in large.plan.space.variables]
    x, outside = large.family.adopt(large.plan.space, small.estimate, member, order)
    if max(_violation(large.estimate.terms, x, _sizes(large)), outside) > max(margins):
        return False
    if not large.plan.mean:
        return True
    moved = _second_step(large, x)
    return bool((np.abs(moved.theta - x) / _sizes(large)).max() <= max(*margins, _SOLVED * moved.tolerance))
