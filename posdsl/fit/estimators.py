"""`refit`: the terms of a second fit, without the penalties and with the zeros and ties that they gave."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Curvature
from posdsl.compiler.builtins.estimators import REFIT
from posdsl.compiler.certificate.estimate import FURTHEST_SNAP, Estimate
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.plan import PENALTY, Plan, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.likelihood.problem import tie_rows, unit_rows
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
    return terms + _vanished(estimate, span)


def _vanished(estimate: Estimate, span: Span) -> list[Term]:
    """What else a penalty has brought to zero: an unknown, or a combination such as a second difference."""
    general, family = estimate.terms.general, estimate.step.family
    if not general:
        return []
    v = general.extend(estimate.theta, estimate.unknowns)
    terms: list[Term] = []
    natural = general.extend_sizes(family.sizes(estimate.step, estimate.theta))
    columns = np.append(np.arange(general.size), ex.UNKNOWN + general.unknowns)
    is_free = np.append(family.counted(estimate), np.ones(len(general.unknowns)))
    for block in general.blocks:
        if block.atom.curvature is not Curvature.SUBLINEAR:
            continue
        linear = block.matrix[:, : len(columns)]
        is_zero = np.abs(block.argument(v)) <= FURTHEST_SNAP * block.units(natural)
        is_zero = (is_zero & (general.cost[block.outputs] > 0)[:, None]).ravel()
        is_zero &= (np.diff(linear.indptr) == np.diff(block.matrix.indptr)) & (abs(linear) @ is_free > 0)
        if len(rows := np.flatnonzero(is_zero)):
            part = linear[rows].tocoo()
            expr = ex.Expr((len(rows),), part.row, columns[part.col], part.data, block.const[rows], CANONICAL)
            terms.append(Found(expr, "==", span))
    return terms


def refitted(plan: Plan, estimate: Estimate, submodel: Sequence[Term]) -> Plan:
    """The plan of the statement's second fit, which keeps the constraints. Its `learned` is settled."""
    constraints = [term for term in plan.canonical.sources if term.relation != PENALTY] + list(submodel)
    if submodel and plan.mean:
        stated = with_sources(plan.space, plan.canonical, constraints)
        check_mixed_convex(plan.space, stated, plan.mean.sources)
    canonical = with_sources(plan.space, plan.canonical, [*constraints, *structure(estimate, plan.estimators[REFIT])])
    return replace(plan, canonical=canonical, reads=plan.reads - {"learned"})


def linearised(plan: Plan, estimate: Estimate, span: Span) -> Plan:
    """The plan that a criterion's `refit = true` scores: the linear model whose parameters `dimension` counts."""
    stated = [term for term in plan.canonical.sources if term.relation == "=="]
    canonical, mean = recognise(plan.space, CANONICAL, [*stated, *structure(estimate, span)]), None
    on_mean = [term for term in plan.mean.sources if term.relation == "=="] if plan.mean else []
    if len(on_mean) > (plan.canonical.mirror is not None):  # a full symmetry is repeated there
        mean = recognise(plan.space, MEAN, on_mean)
    return replace(plan, canonical=canonical, mean=mean, reads=plan.reads - {"learned"})


def lasting(plan: Plan) -> Terms:
    """The terms of step 1, less the found zeros and ties that step 2 may move, as it may move those of a penalty."""
    terms, mean, size = plan.canonical, plan.mean, plan.space.size
    if not mean or not any(isinstance(term, Found) for term in terms.sources):
        return terms
    general = (matrix[:, :size] for matrix in (mean.general.matrices if mean.general else ()))
    bounded = unit_rows(mean, np.isfinite(mean.floor) | np.isfinite(mean.ceiling))
    B = sparse.vstack([bounded, tie_rows(mean), *general], format="csr")
    if terms.mirror is not None:
        B = B + B[:, terms.mirror]
    moves, kept, is_changed = (B @ sparse.diags_array(1 / plan.space.weights)).T, [], False
    for term in terms.sources:
        if isinstance(term, Found):
            A = term.expr.matrix()[:, :size]
            is_moved = abs(A @ moves).sum(axis=1) > 1e-10 * (abs(A) @ abs(moves)).sum(axis=1)
            term, is_changed = (
                replace(term, expr=ex.take(term.expr, np.flatnonzero(~is_moved))),
                is_changed or is_moved.any(),
            )
        kept.append(term)
    return with_sources(plan.space, terms, kept) if is_changed else terms
