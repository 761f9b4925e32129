"""`refit`: the terms of a second fit, without the penalties and with the zeros and ties that they gave."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from posdsl.compiler.builtins.estimators import REFIT
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.plan import PENALTY, Plan, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space
from posdsl.compiler.likelihood.kinks import kink_equations
from posdsl.compiler.passes.mixing import check_mixed_convex
from posdsl.compiler.passes.patterns import recognise, with_sources
from posdsl.compiler.passes.snapping import tie_labels
from posdsl.grammar.diagnostics import Span, SpecError


class Found(Term):
    """A constraint that an estimate was found to meet, and that the spec does not state."""


def check_refittable(plan: Plan, span: Span) -> None:
    if plan.canonical.hidden is not None:
        cause = "a model with `latent` cannot be refitted: without its penalty the hidden part could explain everything"
        raise SpecError(cause, span, "Leave out refit.")


def structure(estimate: Estimate, span: Span) -> list[Term]:
    """The zeros and ties of an estimate, as constraints."""
    counted = estimate.step.family.counted(estimate)
    terms: list[Term] = [Found(ex.coordinates(np.flatnonzero(~counted), CANONICAL), "==", span)]
    if (labels := tie_labels(estimate.terms, estimate.theta)) is not None:
        leaders = np.unique(labels, return_index=True)[1][labels]
        tied = np.flatnonzero(counted & (leaders != np.arange(len(labels))))
        ties = ex.subtract(ex.coordinates(tied, CANONICAL), ex.coordinates(leaders[tied], CANONICAL))
        terms.append(Found(ties, "==", span))
    return terms + _at_kinks(estimate, span)


def _at_kinks(estimate: Estimate, span: Span) -> list[Term]:
    if not (general := estimate.terms.general):
        return []
    A, b = kink_equations(estimate)
    columns, entries = np.append(np.arange(general.size), ex.UNKNOWN + general.unknowns), A.tocoo()
    expr = ex.Expr((len(b),), entries.row, columns[entries.col], entries.data, b, CANONICAL)
    return [Found(expr, "==", span)] if len(b) else []


def refitted(plan: Plan, estimate: Estimate, submodel: Sequence[Term]) -> Plan:
    """The plan of the statement's second fit, which keeps the constraints. Its `learned` is settled."""
    plan, estimate = plan.space.family.for_refit(plan, estimate)
    constraints = [term for term in plan.canonical.sources if term.relation != PENALTY] + list(submodel)
    if submodel and plan.mean:
        declared = with_sources(plan.space, plan.canonical, constraints)
        check_mixed_convex(plan.space, declared, plan.mean.sources)
    canonical = with_sources(plan.space, plan.canonical, [*constraints, *structure(estimate, plan.estimators[REFIT])])
    return replace(plan, canonical=canonical, reads=plan.reads - {"learned"})


def linearised(plan: Plan, estimate: Estimate, span: Span) -> Plan:
    """The plan that a criterion's `refit = true` scores: the linear model whose parameters `dimension` counts."""
    plan, estimate = plan.space.family.for_refit(plan, estimate)
    declared = [term for term in plan.canonical.sources if term.relation == "=="]
    canonical, mean = recognise(plan.space, CANONICAL, [*declared, *structure(estimate, span)]), None
    on_mean = [term for term in plan.mean.sources if term.relation == "=="] if plan.mean else []
    if len(on_mean) > (plan.canonical.mirror is not None):  # a full symmetry is repeated there
        mean = recognise(plan.space, MEAN, on_mean)
    return replace(plan, canonical=canonical, mean=mean, reads=plan.reads - {"learned"})


def _is_movable(term: Term) -> bool:
    return isinstance(term, Found) and not (term.expr.cols >= ex.UNKNOWN).any()


def stated(space: Space, terms: Terms) -> Terms:
    """What step 2 must keep. It may move a zero or a tie that was found, as it may move those of a penalty."""
    if not any(map(_is_movable, terms.sources)):
        return terms
    return with_sources(space, terms, [term for term in terms.sources if not _is_movable(term)])


def with_lasting_structure(first: Estimate, second: Estimate) -> Estimate:
    """The estimate of step 2, which also keeps those of the found zeros and ties that it has not moved."""
    step, terms = second.step, first.terms
    if step.kept is terms or not second.passed:
        return second
    theta = step.family.conclude(second).theta
    reach, sources, lost = second.within * step.family.sizes(first.step, theta), [], 0
    for term in terms.sources:
        if _is_movable(term):
            A = term.expr.matrix(len(theta))
            holds = np.abs(A @ theta + term.expr.const) <= abs(A) @ reach
            term, lost = replace(term, expr=ex.take(term.expr, np.flatnonzero(holds))), lost + int((~holds).sum())
        sources.append(term)
    if not lost:
        return replace(second, step=replace(step, kept=terms))
    note = f"Step 2 has moved {lost:,} of the zeros and ties that the penalties gave."
    kept = with_sources(step.space, terms, sources)
    return replace(second, step=replace(step, kept=kept), notes=(*second.notes, note))
