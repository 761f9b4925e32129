"""Gaussian models given by a regression of each variable on its parents."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.findings import (
    PRIMAL,
    STATIONARITY,
    Findings,
    outside_domain,
)
from posdsl.compiler.families.base import CONTINUOUS, PAIRWISE, Arrays
from posdsl.compiler.families.directed import existence
from posdsl.compiler.families.directed.arcs import acyclic_order, along, check_rows
from posdsl.compiler.families.directed.certificate import add_strays, check_directed
from posdsl.compiler.families.directed.information import DirectedInformation
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.families.foreign import Check, Claim
from posdsl.compiler.families.gaussian.normal import INDEFINITE, Normal, covariance_of_member
from posdsl.compiler.families.gaussian.regressions import as_covariance, as_regressions, inverse_if_definite
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Sample, Step, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, Space
from posdsl.grammar.diagnostics import (
    Span,
    SpecError,
    counted,
)

if TYPE_CHECKING:
    from posdsl.compiler.language.context import Context


def _directed(space: Space) -> DirectedSpace:
    assert isinstance(space, DirectedSpace)
    return space


def directed_space(context: Context, declared: Span) -> tuple[DirectedSpace, list[str]]:
    """The arcs that every declaration allows, in an order that all of them agree with."""
    if len(context.sample.shares) > 1:
        raise SpecError("a directed model cannot have groups", declared, "Fit each group by itself.")
    dags, notes = context.dags, []
    if not dags:
        dags = [(along(range(context.d)).arcs(context.d), context.span)]
        notes = ["No dag or ordering is declared, so each variable is regressed on those before it."]
    try:
        order = acyclic_order(np.logical_or.reduce([arcs for arcs, _ in dags]), context.variables)
    except SpecError as error:
        error.span, error.related = dags[-1][1], tuple(span for _, span in dags[-6:])
        raise
    allowed = np.logical_and.reduce([arcs for arcs, _ in dags])
    return DirectedSpace(context.variables, order, allowed, declared, family=Directed()), notes


class Directed(Normal):
    """A spec of family gaussian becomes this once it speaks of arcs."""

    kind = "directed"
    traits = frozenset({CONTINUOUS, PAIRWISE})
    directed = True
    dependence = 1.0
    objectives: Mapping[str, str] = {CANONICAL: "tr((I - Lambda) S (I - Lambda)'), the sum of the residual variances"}
    title = "Directed Gaussian model"
    measure = "standardised coefficient"
    error_of = "every standardised coefficient"
    information = DirectedInformation
    array_ranks: Mapping[str, int] = {"K": 2, "Sigma": 2, "Lambda": 2}
    claim_kinds = ("K", "Sigma", "Lambda")
    conventions = frozenset({"statistic"})

    def space(self, sample: Sample) -> Space:
        raise NotImplementedError("the arcs come from the spec: see directed_space")

    def check_terms(self, space: Space, canonical: Terms) -> None:
        check_rows(_directed(space), canonical)

    def implies_association(self, space: Space, canonical: Terms) -> str:
        return "Non-negative regression coefficients imply" if (canonical.floor >= 0).all() else ""

    def restrictions(self, space: Space, canonical: Terms, mean: Sequence[Term]) -> list[Term]:
        raise SpecError(
            "this model is not mixed convex: a directed model is convex in Lambda, and takes no constraint on Sigma",
            mean[0].span,
            "Constrain Lambda instead. Sigma >= 0 is allowed with cis, which implies it.",
        )

    def rules(self, step: Step) -> list[str]:
        return [f"Lambda is zero outside {counted(int(_directed(step.space).arcs.sum()), 'arc')}"]

    def prepare(self, step: Step) -> Step:
        existence.check_directed(step)
        return step

    def diagnose(self, step: Step, attempt: Candidate) -> None:
        existence.diagnose_directed(step, attempt)

    def check(self, step: Step, candidate: Candidate, tolerance: float) -> Findings:
        return check_directed(step, candidate, tolerance)

    def sizes(self, step: Step, x: Array) -> Array:
        return _directed(step.space).sizes(step.matrices[0])

    def distance(self, step: Step, first: Candidate, second: Candidate) -> float:
        """Between the fitted values, which are unique even where a singular statistic leaves Lambda open."""
        S, change = step.matrices[0], _directed(step.space).matrix(first.x - second.x)
        return float(np.sqrt(np.abs(np.einsum("ij,ij->i", change @ S, change) / S.diagonal()).max()))

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        space, variances = _directed(estimate.step.space), np.abs(estimate.found.dual)
        Lambda, names = space.matrix(estimate.theta), [space.variables[v] for v in space.order]
        errors = (np.eye(space.d) - Lambda) / np.sqrt(variances)[:, None]
        Sigma = as_covariance(Lambda, variances, space.order)
        return {"K": errors.T @ errors + 0.0, "Sigma": Sigma, "Lambda": Lambda, "order": names}

    def loglik(self, estimate: Estimate, sample: Sample) -> float:
        variances = estimate.found.dual
        left = existence.residual_variances(sample.matrices[0], _directed(estimate.step.space).matrix(estimate.theta))
        return float(-sample.n / 2 * (np.log(2 * np.pi * variances) + left / variances).sum())

    def edges(self, estimate: Estimate) -> Array:
        return np.array(np.nonzero(_directed(estimate.step.space).matrix(estimate.theta).T))

    def profiled(self, space: Space) -> int:
        """The residual variances."""
        return space.d

    def null_gradient(self, step: Step) -> Array:
        return -2 * packing.pack(step.matrices[0])

    def covariance_at(self, estimate: Estimate, x: Array) -> Array | None:
        space = _directed(estimate.step.space)
        return as_covariance(space.matrix(x), estimate.found.dual, space.order)

    def adopt(
        self, space: Space, other: Estimate, member: Callable[[float], Array], order: list[int]
    ) -> tuple[Array, float]:
        space, Sigma = _directed(space), covariance_of_member(other, member, order)
        Lambda, deviations = as_regressions(Sigma, space.order)[0], np.sqrt(Sigma.diagonal())
        return space.vector(Lambda), float((~space.arcs * np.abs(Lambda) * deviations / deviations[:, None]).max())

    def strengths(self, arrays: Arrays, ends: Callable[[], Array]) -> Array:
        """By [parent, child]."""
        deviations = np.sqrt(arrays["Sigma"].diagonal())
        return (arrays["Lambda"] * deviations / deviations[:, None]).T

    def plugin_problem(self, step: Step) -> tuple[Array, Array, Array, frozenset[str]]:
        (S, L, U, features), arcs = super().plugin_problem(step), _directed(step.space).arcs
        return S, np.where(arcs, L, -np.inf), np.where(arcs, U, np.inf), features

    def from_plugin(self, space: Space, X: Array) -> Array:
        return _directed(space).vector(X)

    def judge(self, step: Step, claim: Claim, check: Check) -> Findings:
        space, Lambda, variances = _directed(step.space), claim.arrays[0], None
        if claim.kind != "Lambda":
            Sigma = claim.arrays[0] if claim.kind == "Sigma" else inverse_if_definite(claim.arrays[0])
            if Sigma is None or inverse_if_definite(Sigma) is None:
                return outside_domain(INDEFINITE)
            Lambda, variances = as_regressions(Sigma, space.order)
        found = check(space.vector(Lambda))
        deviations = np.sqrt(step.matrices[0].diagonal())
        stray = np.where(space.arcs, 0.0, np.abs(Lambda) * deviations / deviations[:, None])
        child, parent = np.unravel_index(stray.argmax(), stray.shape)
        found.record(PRIMAL, stray.max(), f"{space.variables[parent]} -> {space.variables[child]}, which is no arc")
        add_strays(found, step, Lambda, float(stray.max()))
        if variances is not None:
            errors = np.abs(variances / found.dual - 1)
            worst = space.variables[int(errors.argmax())]
            found.record(STATIONARITY, errors.max(), f"the residual variance of {worst}")
        return found

    def other_claims(self, space: Space, claim: Claim) -> Iterator[tuple[str, Claim]]:
        if claim.kind == "Lambda":
            yield "Lambda transposed, with a row for each parent", replace(claim, arrays=(claim.arrays[0].T,))
        else:
            yield from super().other_claims(space, claim)
