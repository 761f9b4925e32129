"""The backends of Ising models and of tables, and what each declines."""

from __future__ import annotations

from posdsl.backends.convex.catalogue import cvxpy
from posdsl.compiler import limits
from posdsl.compiler.families.discrete.space import discrete
from posdsl.compiler.families.discrete.sums import cliques_for
from posdsl.compiler.families.ising.elimination import eliminate, moving, step_graph
from posdsl.compiler.families.ising.faces import CLOSURE
from posdsl.compiler.families.table.imsets import count_elementary, is_all_mtp2
from posdsl.compiler.families.table.space import tabular
from posdsl.compiler.families.table.support import generators
from posdsl.compiler.forms.plan import PENALTY, Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.passes.patterns import FEATURES
from posdsl.compiler.passes.routing import BuiltIn, Refusal, first_feature, too_many

_FIRST_ONLY = Refusal("it fits a table's first step only")
_FEW_CELLS = 1_024  # up to which the interior point method is the quicker on full MTP2
_MOST_IMSET_ENTRIES = 2**24  # imsets times free terms


def _ising_ips(step: Step) -> Refusal | None:
    if refusal := first_feature(step) if step.side == CANONICAL else first_feature(step, "bounds"):
        return refusal
    if step.escape is not None:
        return Refusal("the estimate is on the boundary")
    if eliminate(step.space.d, step_graph(step)):
        return None
    most = limits.MOST_CLIQUE
    fits = f"{most} variables would fit, or markov(G) with a treewidth below {most}"
    return Refusal(f"the graph is too wide; {fits}. The line `pseudolikelihood` fits any graph")


def _table_ips(step: Step) -> Refusal | None:
    space, terms = tabular(step.space), step.terms
    if refusal := first_feature(step) if step.side == CANONICAL else _FIRST_ONLY:
        return refusal
    is_hierarchical = not terms.penalised and terms.linear and generators(space, terms) is not None
    return None if is_hierarchical else Refusal("the model is not a hierarchical log-linear one")


def _no_tilt(step: Step) -> Refusal | None:
    general = step.terms.general
    if step.side == CANONICAL:
        return first_feature(step, "ties", "bounds")
    if general and general.blocks:
        return Refusal(FEATURES["general"], general.spans[general.blocks[0].owners[0]])
    return first_feature(step) if general and len(general.unknowns) else None


def _too_many_spins(step: Step) -> Refusal | None:
    return too_many(step.space.d, "variables", limits.MOST_CLIQUE)


def _too_many_entries(terms: int, step: Step) -> Refusal | None:
    return too_many(terms * step.space.size, "free terms times cells", 4 * limits.MOST_DENSE_CELLS**2)


def _table_newton(step: Step) -> Refusal | None:
    moved = int(moving(step.terms, step.side).sum())
    return _no_tilt(step) or _too_many_terms(moved, step)


def _too_many_terms(count: int, step: Step) -> Refusal | None:
    """For a Hessian in the free terms."""
    if refusal := too_many(count, "free terms", limits.MOST_DENSE_CELLS):
        return refusal
    return None if max(discrete(step.space).shape) == 2 or cliques_for(step) else _too_many_entries(count, step)


def _ising_newton(step: Step) -> Refusal | None:
    refusal = _too_many_spins(step)
    return _no_tilt(step) or (None if refusal and cliques_for(step) else refusal)


def has_few_terms(step: Step) -> bool:
    """Whether the interior point method should work in the free terms, and not in the cells."""
    free = int((~step.terms.zeros).sum())
    if not 0 < free <= step.space.size // 4 or _too_many_terms(free, step):
        return False
    return free * count_elementary(tabular(step.space), step.terms) <= _MOST_IMSET_ENTRIES


def _ascent(step: Step) -> Refusal | None:
    if refusal := first_feature(step, "supermodular") if step.side == CANONICAL else _FIRST_ONLY:
        return refusal
    if not is_all_mtp2(tabular(step.space), step.terms):
        return Refusal("the model is not MTP2 on every pair, with nothing else")
    if refusal := too_many(step.space.size, "cells", limits.MOST_MTP2_CELLS):
        return Refusal(f"{refusal}. Add markov(G), or fit a pairwise model by `pseudolikelihood`")
    return None


def _interior(step: Step) -> Refusal | None:
    if step.side != CANONICAL:
        return _FIRST_ONLY
    if step.terms.penalised:
        return Refusal("is a penalty", next(term.span for term in step.terms.sources if term.relation == PENALTY))
    refusal = first_feature(step, "supermodular", "ties", "bounds")
    return refusal or (None if has_few_terms(step) else too_many(step.space.size, "cells", limits.MOST_DENSE_CELLS))


def _table_cvxpy(step: Step) -> Refusal | None:
    count = step.space.size if step.terms.supermodular else int(moving(step.terms, step.side).sum())
    return too_many(count, "cells or free terms", limits.MOST_CVXPY_CELLS) or _too_many_entries(count, step)


def _is_narrow(step: Step) -> bool:
    """Whether ips on the junction tree will beat Newton's method on all the cells."""
    elimination = eliminate(step.space.d, step_graph(step))
    if step.family.has(CLOSURE):  # where ips may have to decline, once the support is known
        return False
    return elimination is not None and step.space.d > 12 and 100 * elimination.cells < 2**step.space.d


_NEWTON = BuiltIn("newton", "ising", "discrete.newton", _ising_newton)
_IPS = BuiltIn("ips", "ising", "discrete.ips", _ising_ips)
_CVXPY = cvxpy("ising", "convex.discrete", _too_many_spins)
_WITHOUT_MTP2 = [
    BuiltIn("ips", "table", "discrete.margins", _table_ips),
    BuiltIn("newton", "table", "discrete.newton", _table_newton),
]
_INTERIOR = BuiltIn("interior", "table", "discrete.interior", _interior)
_ASCENT = BuiltIn("ascent", "table", "discrete.ascent", _ascent)
_TABLE_CVXPY = cvxpy("table", "convex.discrete", _table_cvxpy)


def ising(step: Step | None) -> list[BuiltIn]:
    return [_IPS, _NEWTON, _CVXPY] if step and _is_narrow(step) else [_NEWTON, _IPS, _CVXPY]


def table(step: Step | None) -> list[BuiltIn]:
    with_mtp2 = [_ASCENT, _INTERIOR] if step and step.space.size > _FEW_CELLS else [_INTERIOR, _ASCENT]
    return [*_WITHOUT_MTP2, *with_mtp2, _TABLE_CVXPY]
