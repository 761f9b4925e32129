"""Whether the likelihood ratio of two fits has a chi-squared limit, and with how many degrees of freedom."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from posdsl.compiler.certificate.findings import PRIMAL, Findings
from posdsl.compiler.certificate.optimality import feasibility
from posdsl.compiler.forms.general import row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms
from posdsl.fit.fitting import Fit

_MET = 1e-9  # a violation that is only rounding


def obstacle(small: Fit, large: Fit) -> str:
    """Why the chi-squared distribution does not apply; empty if it does."""
    for name, fit in (("the small model", small), ("the large model", large)):
        plan, dataset = fit.plan, fit.job.dataset
        if plan.canonical.penalised:
            return f"{name} is penalised"
        if not plan.canonical.linear:
            return f"{name} has inequalities, so it is not linear"
        if plan.mean:
            return f"{name} constrains the mean side, so it is not linear in the canonical parameter"
        if "data" in plan.reads or plan.search or "selection" in fit.extras:
            return f"{name} is chosen with the help of the data"
        if not dataset.statistic.is_moment or dataset.statistic.repair:
            return "the statistic is not the sample covariance"
        if dataset.rows is not None and np.isnan(dataset.rows.values).any():
            return "the statistic is computed pair by pair"
        if dataset.statistic.name == "correlation" and plan.canonical.features:
            return f"{name} depends on the scale, which `statistic correlation` estimates"
    if small.steps[0].step.support is not None:
        return "the small model's estimate has empty cells"
    return "" if is_nested(small, large) else "the models are not nested"


def _equations(terms: Terms, sizes: Array) -> tuple[Array, Array, Array]:
    """The free classes that the general equalities read, and their rows on those classes, scaled to order one."""
    classes, general = terms.merged, terms.general
    if not general:
        return np.empty(0, dtype=np.int64), np.empty((0, 0)), np.empty(0)
    members = sparse.csr_array((sizes[classes.first][classes.labels], (np.arange(len(sizes)), classes.labels)))
    scale = row_sizes(general.A, sizes)
    rows = sparse.diags_array(1 / scale) @ general.A @ members
    read = np.intersect1d(rows.indices, np.flatnonzero(classes.floor < classes.ceiling))
    return read, rows[:, read].toarray(), scale


def _sizes(fit: Fit) -> Array:
    return fit.family.sizes(fit.estimate.step, fit.estimate.theta)


def free_parameters(fit: Fit) -> int:
    """The dimension of a linear model, whatever its estimate."""
    terms, space = fit.plan.canonical, fit.plan.space
    rows = _equations(terms, _sizes(fit))[1]
    free = (terms.merged.floor < terms.merged.ceiling).sum() - (np.linalg.matrix_rank(rows) if rows.size else 0)
    return int(free) + fit.family.profiled(space)


def _member(fit: Fit, reach: float) -> Array:
    """A point of the linear model in general position, near its estimate."""
    terms, sizes = fit.plan.canonical, _sizes(fit)
    classes = terms.merged
    z = fit.estimate.theta + reach * sizes * np.random.default_rng(0).uniform(-1, 1, len(sizes))
    z = np.clip(z[classes.first], classes.floor, classes.ceiling)
    read, rows, scale = _equations(terms, sizes)
    if terms.general and rows.size:
        values = (terms.general.A @ z[classes.labels] + terms.general.b) / scale
        z[read] -= sizes[classes.first][read] * np.linalg.lstsq(rows, values)[0]
    return z[classes.labels]


def is_nested(small: Fit, large: Fit) -> bool:
    """A smooth model lies within another if a point of it in general position does."""
    order = [small.plan.space.variables.index(name) for name in large.plan.space.variables]
    x, outside = large.family.adopt(large.plan.space, small.estimate, lambda reach: _member(small, reach), order)
    found = Findings()
    feasibility(found, PRIMAL, large.plan.canonical, x, _sizes(large))
    return max(found.worst, outside) <= _MET
