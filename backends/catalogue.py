"""The built-in backends, the fastest first, and what each declines. A solver's own module loads when it first runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from importlib import import_module

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.families.ising.elimination import eliminate, moving, step_graph
from posdsl.compiler.families.table.support import generators
from posdsl.compiler.forms.plan import PENALTY, Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL, DiscreteSpace, TableSpace
from posdsl.compiler.passes.patterns import FEATURES
from posdsl.compiler.passes.routing import Refusal, Solver, first_feature


def _lazily(module: str) -> Callable[[Step, float, Candidate | None], Iterator[Candidate]]:
    return lambda step, tolerance, start: import_module(f"posdsl.backends.{module}").solve(step, tolerance, start)


def _too_many(count: int, what: str, most: int) -> Refusal | None:
    return Refusal(f"the step has {count:,} {what}, and the limit is {most:,}") if count > most else None


def _golazo(step: Step) -> Refusal | None:
    classes, mirror = step.terms.classes, step.terms.mirror
    only_mirrored = classes and mirror is not None and len(classes.lower) == (mirror >= np.arange(len(mirror))).sum()
    return first_feature(step, "ties") if only_mirrored else first_feature(step)


def _admm(step: Step) -> Refusal | None:
    return first_feature(step, "ties", "fused", "bounds") or _too_many(
        step.space.d, "variables", limits.MOST_ADMM_VARIABLES
    )


def _ips(step: Step) -> Refusal | None:
    terms = step.terms
    if not isinstance(step.space, TableSpace):
        refusal = first_feature(step) if step.side == CANONICAL else first_feature(step, "bounds")
        return refusal or _too_wide(step)
    if step.side != CANONICAL:
        return Refusal("it fits a table's first step only")
    only_zeros = not terms.penalised and terms.linear
    if refusal := first_feature(step):
        return refusal
    return (
        None
        if only_zeros and generators(step.space, terms) is not None
        else Refusal("the model is not a hierarchical log-linear one")
    )


def _too_wide(step: Step) -> Refusal | None:
    if eliminate(step.space.d, step_graph(step)):
        return None
    most = limits.MOST_CLIQUE
    return Refusal(f"the graph is too wide; {most} variables would fit, or markov(G) with a treewidth below {most}")


def _newton(step: Step) -> Refusal | None:
    space, general = step.space, step.terms.general
    assert isinstance(space, DiscreteSpace)
    if step.side == CANONICAL:
        refusal = first_feature(step, "ties")
    else:
        refusal = Refusal(FEATURES["general"], general.epigraphs[0].span) if general and general.epigraphs else None
    moved = int(moving(step.terms, step.side).sum())
    if isinstance(space, TableSpace):
        entries = 0 if max(space.shape) == 2 else moved * space.cells
        refusal = refusal or _too_many(moved, "free terms", limits.MOST_DENSE_CELLS)
        return refusal or _too_many(entries, "free terms times cells", 4 * limits.MOST_DENSE_CELLS**2)
    return refusal or _too_many(space.d, "variables", limits.MOST_CLIQUE)


def _is_slow_to_enumerate(step: Step) -> bool:
    """Whether ips will beat Newton's method, as it does on a table's margins and on a narrow junction tree."""
    if isinstance(step.space, TableSpace):
        return True
    elimination = eliminate(step.space.d, step_graph(step))
    return elimination is not None and step.space.d > 12 and 100 * elimination.cells < 2**step.space.d


def _interior(step: Step) -> Refusal | None:
    if step.side != CANONICAL:
        return Refusal("it fits a table's first step only")
    if step.terms.penalised:
        return Refusal("is a penalty", next(term.span for term in step.terms.sources if term.relation == PENALTY))
    return first_feature(step, "supermodular", "ties", "bounds") or _too_many(
        step.space.size, "cells", limits.MOST_DENSE_CELLS
    )


def _cvxpy(step: Step) -> Refusal | None:
    space, general = step.space, step.terms.general
    if general and (refusal := _too_many(len(general.b), "general constraints", limits.MOST_CVXPY_ROWS)):
        return refusal
    if isinstance(space, TableSpace):
        count = space.cells if step.terms.supermodular else int(moving(step.terms, step.side).sum())
        return _too_many(count, "cells or free terms", limits.MOST_CVXPY_CELLS) or _too_many(
            count * space.cells, "free terms times cells", 4 * limits.MOST_DENSE_CELLS**2
        )
    if isinstance(space, DiscreteSpace):
        return _too_many(space.d, "variables", limits.MOST_CLIQUE)
    return _too_many(space.d, "variables", limits.MOST_CVXPY_VARIABLES)


GOLAZO = Solver("golazo", ("gaussian",), _golazo, _lazily("gaussian.golazo"))
ADMM = Solver("admm", ("gaussian",), _admm, _lazily("gaussian.admm"))
NNLS = Solver("nnls", ("directed",), first_feature, _lazily("gaussian.nnls"))
NEWTON = Solver("newton", ("ising", "table"), _newton, _lazily("discrete.newton"))
IPS = Solver("ips", ("ising", "table"), _ips, _lazily("discrete.ips"))
INTERIOR = Solver("interior", ("table",), _interior, _lazily("discrete.interior"))
CVXPY = Solver("cvxpy", ("gaussian", "directed", "ising", "table"), _cvxpy, _lazily("convex.fallback"), 1e-6)


def built_in(step: Step | None = None) -> list[Solver]:
    """In the order in which to try them on this step."""
    scale_first = step is not None and isinstance(step.space, DiscreteSpace) and _is_slow_to_enumerate(step)
    return [GOLAZO, ADMM, NNLS, *((IPS, NEWTON) if scale_first else (NEWTON, IPS)), INTERIOR, CVXPY]
