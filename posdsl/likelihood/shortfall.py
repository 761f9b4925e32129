"""What step 2 has cost in likelihood, and whether chance explains it."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.families.information import Information

# If the constraints are true, twice the cost is about chi-squared, with a degree of freedom for each that binds.
# These keep the note for costs that are both large beside that number and far out in its tail.
_TIMES_THE_MEAN, _DEVIATIONS, _LEAST = 2.0, 6.0, 15.0


def _moved(first: Estimate, second: Estimate) -> int:
    """The number of coordinates that step 2 has changed."""
    sizes = first.step.family.sizes(first.step, first.theta)
    return int((np.abs(second.observed - first.observed) > 10 * second.within * sizes).sum())


def is_idle(first: Estimate, second: Estimate) -> bool:
    """Whether the estimate of step 1 already met the constraints of step 2."""
    before, after = first.step.support, second.step.support
    is_same = before is after if before is None or after is None else np.array_equal(before, after)
    return is_same and not _moved(first, second)


def shortfall(first: Estimate, second: Estimate) -> str:
    """A note, if step 2 has cost far more likelihood than its constraints explain."""
    family, sample = first.step.family, first.step.sample
    cost = family.loglik(first, sample) - family.loglik(second, sample)
    if not 2 * cost > _LEAST:
        return ""
    count = max(1, min(_moved(first, second), sum(term.expr.size for term in second.step.terms.sources)))
    if 2 * cost <= max(_TIMES_THE_MEAN * count, count + _DEVIATIONS * np.sqrt(2 * count) + _LEAST):
        return ""
    lost = (
        f"has lowered the log-likelihood by {cost:,.1f}" if np.isfinite(cost) else "has left the sample no probability"
    )
    return (
        f"Step 2 {lost}, where constraints that were true would cost about {count / 2:,.1f}. Either they fit badly, "
        "or the dual estimate is a poor one. Add the line `maximum_likelihood` for the best fit that they allow."
    )


def divergence(first: Information, second: Information) -> float:
    """What step 2 minimises: `loss_scale` times the Kullback-Leibler divergence of its estimate from that of step 1."""
    return (
        first.log_partition
        - second.log_partition
        - float((first.theta - second.theta) @ (second.orientation * second.mean))
    )
