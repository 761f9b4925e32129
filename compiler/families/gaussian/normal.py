"""What the undirected and the directed Gaussian models share: their data, and their distribution."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from posdsl.compiler import graphs, limits
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.families.base import Arrays, Family
from posdsl.compiler.families.foreign import Claim
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Sample, Step
from posdsl.compiler.forms.spaces import Level, Space

_UNEQUAL = 100  # the ratio of variances past which one penalty weight means very different things for different pairs
INDEFINITE = "not positive definite"


class Normal(Family):
    name = "gaussian"
    likelihood_of = "a Gaussian model"
    pair_weight = 2.0
    loss_scale = 2.0
    most_exhaustive = 12
    claim_layout = "matrices"

    def check_size(self, d: int, groups: int, levels: Sequence[Sequence[Level]]) -> None:
        limits.check_variables(d, int(limits.MOST_VARIABLES / math.sqrt(groups)), groups)

    def stand_in(self, sample: Sample) -> Sample:
        """No entry of S is zero, so that a spec may divide by it, and a bound drawn from it is not taken for a sign."""
        S = np.full((len(sample.variables),) * 2, 0.5)
        np.fill_diagonal(S, 1.0)
        return replace(sample, matrices=(S,) * len(sample.shares))

    def correlation(self, sample: Sample) -> Array:
        return graphs.to_correlation(np.average(sample.matrices, axis=0, weights=sample.shares))

    def member(self, step: Step) -> str:
        return "positive definite matrix"

    def is_large(self, step: Step) -> bool:
        return step.space.d >= 1_000

    @abstractmethod
    def covariance_at(self, estimate: Estimate, x: Array) -> Array | None:
        """Sigma at other coordinates than the estimate's, or None if they give none."""

    def array_fault(self, name: str, array: Array) -> str:
        is_variance = name in ("K", "Sigma")
        if not (fault := super().array_fault(name, array)) and is_variance and not (array.diagonal() > 0).all():
            return f"the diagonal of {name} must be positive"
        return fault

    def notes(self, estimates: Sequence[Estimate]) -> Iterator[str]:
        step = estimates[0].step
        return uneven_variances(step, step.sample.matrices[0].diagonal())

    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        return generator.standard_normal((n, len(arrays["Sigma"]))) @ np.linalg.cholesky(arrays["Sigma"]).T

    def other_claims(self, space: Space, claim: Claim) -> Iterator[tuple[str, Claim]]:
        other = "Sigma" if claim.kind == "K" else "K"
        yield f"the matrix read as {other}, not {claim.kind} (--kind {other})", replace(claim, kind=other)


def uneven_variances(step: Step, variances: Array) -> Iterator[str]:
    if step.terms.penalised and variances.max() > _UNEQUAL * variances.min() > 0:
        yield (
            f"The variances differ by a factor of {variances.max() / variances.min():.3g}, so the penalty falls "
            "very unevenly on the pairs. Consider `statistic correlation`."
        )


def covariance_of_member(other: Estimate, member: Callable[[float], Array], order: list[int]) -> Array:
    """Sigma for a member of a model that is near enough to its estimate to have one, in this order of variables."""
    family, reach = other.step.family, 0.3 / other.step.space.d
    assert isinstance(family, Normal)
    while (Sigma := family.covariance_at(other, member(reach))) is None:
        reach /= 4
    return Sigma[np.ix_(order, order)]
