"""Directions that the likelihood does not see, and along which the penalties fall for ever. Any family can have one.

Only the unknowns move; or, under `latent`, the parameter and its hidden part move together.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posdsl.compiler.atoms import Sign
from posdsl.compiler.certificate.repair import feasible_point
from posdsl.compiler.certificate.rounding import NEGLIGIBLE
from posdsl.compiler.certificate.verdicts import RAY, proved
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.general import General
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import PENALTY, Step, Terms
from posdsl.compiler.passes.recession import far_cost, far_terms
from posdsl.grammar.diagnostics import NoEstimateError

_MOST_SINGLES = 10  # unknowns that are tried one at a time before any solver runs


def refuse_plain_rays(step: Step) -> None:
    """Try the unknowns that a penalty pays for: all against their prices, and a few alone."""
    if not (general := step.terms.general) or not len(general.unknowns):
        return
    prices = general.cost[general.in_unknowns].copy()
    if general.hidden is not None:
        prices[general.hidden] = 0.0
    for k in np.flatnonzero(prices)[:_MOST_SINGLES] if np.count_nonzero(prices) > 1 else ():
        _refuse_if_ray(step, general, -np.sign(prices) * (np.arange(len(prices)) == k))
    if prices.any():
        _refuse_if_ray(step, general, -np.sign(prices))


def can_fall(terms: Terms) -> bool:
    """Whether there are unknowns, and a penalty that may be negative."""
    if not (general := terms.general) or not len(general.unknowns):
        return False
    signed = (block for block in general.blocks if block.atom.sign is not Sign.NONNEGATIVE)
    return bool(general.cost[general.in_unknowns].any() or any(general.cost[block.outputs].any() for block in signed))


def refuse_ray_near(step: Step, unknowns: Array) -> None:
    """For a solver's direction, which meets the constraints only nearly."""
    if not (general := step.terms.general):
        return
    terms, still = far_terms(step.terms), np.zeros(general.size)
    if general.hidden is None:
        terms = replace(terms, floor=still, ceiling=still, classes=None)
    if point := feasible_point(terms, _parameter(general, unknowns), unknowns, np.ones(general.size)):
        _refuse_if_ray(step, general, point.unknowns)
    _refuse_if_ray(step, general, unknowns)


def _parameter(general: General, unknowns: Array) -> Array:
    return np.zeros(general.size) if general.hidden is None else unknowns[general.hidden]


def _reads(expr: ex.Expr, columns: Array) -> bool:
    return any(np.isin(each.cols, columns).any() for each in (expr, *(use.argument for use in ex.atoms_under(expr))))


def _refuse_if_ray(step: Step, general: General, unknowns: Array) -> None:
    if not far_cost(step.terms, _parameter(general, unknowns), np.ones(general.size), NEGLIGIBLE, unknowns) < 0:
        return
    moving = ex.UNKNOWN + general.unknowns[np.abs(unknowns) > 1e-6 * np.abs(unknowns).max()]
    readers = [t for t in step.terms.sources if _reads(t.expr, moving)]
    spans = list(dict.fromkeys(term.span for term in sorted(readers, key=lambda term: term.relation != PENALTY)))
    what = "an unknown" if general.hidden is None or not unknowns[general.hidden].any() else "the hidden part"
    error = NoEstimateError(
        f"the estimate does not exist: this penalty falls for ever as {what} runs to infinity",
        spans[0] if spans else None,
        "Bound it on that side with a constraint, or correct the sign of the penalty.",
        related=spans[:6],
    )
    statement = "The constraints allow the unknowns to move along this direction for ever, and the penalties fall."
    raise proved(error, RAY, statement, unknowns=unknowns)
