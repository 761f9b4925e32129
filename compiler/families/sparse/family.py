"""The Gaussian family for many variables and few edges. A candidate holds only the entries of K that are not zero."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from posdsl.compiler import limits
from posdsl.compiler.certificate import verdicts
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.base import Arrays, Family
from posdsl.compiler.families.gaussian.family import Gaussian
from posdsl.compiler.families.gaussian.normal import uneven_variances
from posdsl.compiler.families.sparse.certificate import check_sparse
from posdsl.compiler.families.sparse.limits import MOST_SPARSE_VARIABLES
from posdsl.compiler.families.sparse.precision import Precision, precision_of
from posdsl.compiler.families.sparse.products import CrossProducts, cross_products
from posdsl.compiler.families.sparse.space import SparseSpace, limits_of_dual, merged, sparse_space
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array, NeedsEveryPair
from posdsl.compiler.forms.plan import Candidate, Plan, Sample, Step, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, Level, Space
from posdsl.compiler.passes.patterns import FEATURES, recognise
from posdsl.grammar.diagnostics import NoEstimateError, listing, spell

if TYPE_CHECKING:
    from posdsl.compiler.language.context import Context

MOST_WHOLE = 2_000  # variables, up to which a result holds K and Sigma whole, as a dense fit's does


def _precision(estimate: Estimate) -> Precision:
    return precision_of(estimate.candidate, estimate.step.space.d)


class SparseGaussian(Gaussian):
    kind = "sparse"

    def __init__(self, may_hand_over: bool = False) -> None:
        self.may_hand_over = may_hand_over

    def variants(self) -> Sequence[Family]:
        return ()

    def check_size(self, d: int, groups: int, levels: Sequence[Sequence[Level]]) -> None:
        limits.check_variables(d, MOST_SPARSE_VARIABLES)

    # The language

    def space(self, sample: Sample) -> Space:
        diagonal = packing.diagonal_positions(len(sample.variables))
        return SparseSpace(sample.variables, diagonal, self.may_hand_over, family=self)

    def second_space(self, context: Context) -> tuple[Space, list[str]] | None:
        if context.directed:
            raise NeedsEveryPair("the model is a directed one")
        if context.twins is not None or context.flips is not None or context.unknowns or context.hidden:
            raise NeedsEveryPair
        return sparse_space(context.space).after_first_run(), []

    def check_terms(self, space: Space, canonical: Terms) -> None:
        for feature, span in canonical.features.items():
            raise NeedsEveryPair(f"{span.where} {FEATURES[feature]}")
        L, U = limits_of_dual(sparse_space(space), canonical)
        others = slice(len(sparse_space(space).listed), None)
        if any(len(set(limit[others])) > 1 for limit in (L, U)):
            raise NeedsEveryPair
        if np.isinf(U[space.weights == 1]).any():
            raise NeedsEveryPair("the diagonal of K is constrained")
        if not min(-L[-1], U[-1]) > 0:
            raise NeedsEveryPair("most pairs can become edges without a penalty")

    # Solving, and the certificate

    def is_large(self, step: Step) -> bool:
        """The passes over all pairs bring their own threads, whose number changes no result."""
        return False

    def prepare(self, step: Step) -> Step:
        space = sparse_space(step.space)
        slopes = limits_of_dual(space, step.terms)[1][space.weights == 1]
        variances = cross_products(step.sample.matrices).variances
        if not (free := variances + slopes <= 0).any():
            return step
        names = [spell(space.variables[v]) for v in np.flatnonzero(free)]
        if variances[free].any():
            raise NeedsEveryPair(f"the penalty falls faster than the likelihood along {listing(names)}")
        cause = f"the estimate does not exist: {listing(names)} {'is' if len(names) == 1 else 'are'} constant"
        advice = f"Leave {'it' if len(names) == 1 else 'them'} out: variables all - [{', '.join(names)}]"
        statement = "K can grow for ever on the diagonal at `variables`, where neither S nor a penalty holds it back"
        error = NoEstimateError(cause, advice=advice)
        raise verdicts.proved(error, verdicts.RAY, statement, variables=np.flatnonzero(free))

    def check(self, step: Step, candidate: Candidate, tolerance: float) -> Findings:
        return check_sparse(step, precision_of(candidate, step.space.d))

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        if self.may_hand_over:
            raise NeedsEveryPair("it reached no certified estimate")

    def hopeless(self, attempt: Estimate) -> str:
        return ""

    def tidy(self, step: Step, x: Array, within: float) -> Array:
        """The backend's zeros are exact."""
        return x

    # Selection

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        K = _precision(estimate)
        S = sample.matrices
        trace = ((1.0 + K.is_pair) * K.values) @ (S.at(K.positions) if isinstance(S, CrossProducts) else S[0][K.ends])
        return float(sample.n / 2 * (sum(estimate.found.log_dets) - trace - K.d * np.log(2 * np.pi)))

    def edges(self, estimate: Estimate) -> Array:
        K = _precision(estimate)
        return np.array(K.ends)[:, K.is_pair]

    def dimension(self, estimate: Estimate) -> int:
        return len(estimate.candidate.x)

    def null_gradient(self, step: Step) -> Array:
        """A stand-in has the largest of the pairs that it stands for."""
        space, products = sparse_space(step.space), cross_products(step.sample.matrices)
        others = np.setdiff1d(products.strongest(len(space.listed) - space.d + 1), space.listed)
        largest = np.abs(products.at(others)).max(initial=0.0)
        return space.weights * np.append(products.at(space.listed), np.full(space.stand_ins, largest))

    def shrinkable(self, space: Space) -> Array:
        return space.weights == 2

    def for_refit(self, plan: Plan, estimate: Estimate) -> tuple[Plan, Estimate]:
        if plan.submodel:
            raise NeedsEveryPair("refit has constraints of its own")
        old, K = sparse_space(plan.space), _precision(estimate)
        space = replace(old, listed=merged(old.listed, K.positions))
        before = np.append(old.coordinates(space.listed), np.arange(len(old.listed), old.size))
        signs, span = [], plan.canonical.sources[0].span
        for limit, sign in ((plan.canonical.ceiling, 1.0), (plan.canonical.floor, -1.0)):
            signs.append(
                Term(ex.scale(ex.coordinates(np.flatnonzero(limit[before] == 0), CANONICAL), sign), "<=", span)
            )
        terms, theta = recognise(space, CANONICAL, signs), np.zeros(space.size)
        theta[space.coordinates(K.positions)] = K.values
        step = replace(estimate.step, space=space, terms=terms)
        return replace(plan, space=space, canonical=terms), replace(estimate, step=step, canonical=theta)

    # Results

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        K = _precision(estimate)
        return K.whole() if K.d <= MOST_WHOLE else {"K": K.matrix()}

    def notes(self, estimates: Sequence[Estimate]) -> Iterator[str]:
        step = estimates[0].step
        return uneven_variances(step, cross_products(step.sample.matrices).variances)

    def strengths(self, arrays: Arrays, ends: Callable[[], Array]) -> Array:
        scale = sparse.diags_array(1 / np.sqrt(np.abs(arrays["K"].diagonal())))
        upper = -sparse.triu(scale @ arrays["K"] @ scale, 1)
        return sparse.csr_array(upper + upper.T)

    def draw(self, arrays: Arrays, n: int, generator: np.random.Generator) -> Array:
        if (inverse := Precision.of(arrays["K"]).inverse()) is None:
            raise ValueError("K is not positive definite")
        return inverse.draw(n, generator)
