"""The backends of step 3, and what each declines."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from posdsl.compiler.forms.plan import Step, Terms
from posdsl.compiler.forms.spaces import MEAN
from posdsl.compiler.likelihood.problem import JointStep, resting
from posdsl.compiler.passes.patterns import FEATURES
from posdsl.compiler.passes.routing import BuiltIn, Refusal, first_feature, too_many

_MOST_DENSE = 3_000  # free entries, for which a few dense factorisations at each step take seconds
_MOST_FOR_CVXPY = 700  # the same, where a conic solver takes a dense quadratic program
_MOST_SUPERMODULAR = 512  # cells, whose imsets are written out as dense rows
_MOST_COEFFICIENTS = 50_000_000  # of constraints that are written out as dense rows


def _not_only_mean(step: JointStep) -> Refusal | None:
    return None if step.only_mean else Refusal("acts on the canonical side", step.terms.spans[0])


def _beyond_rows(terms: Terms) -> Refusal | None:
    if terms.general and (terms.general.blocks or len(terms.general.unknowns)):
        return Refusal(FEATURES["general"], terms.features["general"])
    return None


def _covariance(step: JointStep) -> Refusal | None:
    return _not_only_mean(step) or first_feature(Step(MEAN, step.space, step.mean, step.sample), "ties", "bounds")


def _cells(step: JointStep) -> Refusal | None:
    rows = sum(term.expr.size for term in step.mean.sources)
    too_large = too_many(rows * step.space.size, "constraints times cells", _MOST_COEFFICIENTS)
    return _not_only_mean(step) or _beyond_rows(step.mean) or too_large


def _too_large(step: JointStep, count: int, most: int) -> Refusal | None:
    reason = step.information.declines(step)
    if not reason and step.terms.supermodular:
        return too_many(step.space.size, "cells", _MOST_SUPERMODULAR)
    return Refusal(reason) if reason else too_many(count, "free entries", most)


def _newton(step: JointStep) -> Refusal | None:
    """Entries that rest at zero do not count. Until the dual estimate is known, any may."""
    count = len(step.moving) - int(resting(step, step.anchor if len(step.anchor) else np.zeros(step.space.size)).sum())
    rows = sum(len(terms.general.b) for terms in (step.terms, step.mean) if terms.general)
    too_large = _too_large(step, count, _MOST_DENSE) or too_many(rows * count, "rows times entries", _MOST_COEFFICIENTS)
    return _beyond_rows(step.terms) or _beyond_rows(step.mean) or too_large


def _entry(
    name: str, kind: str, module: str, refuses: Callable[[JointStep], Refusal | None], tolerance: float = 1e-8
) -> BuiltIn:
    def refusal(step: Step) -> Refusal | None:
        assert isinstance(step, JointStep)
        return refuses(step)

    return BuiltIn(name, kind, f"likelihood.{module}", refusal, tolerance)


def joint_backends(kind: str) -> list[BuiltIn]:
    """The fastest first. The last two serve any kind of step."""
    return [
        _entry("covariance", "gaussian", "covariance", _covariance),
        _entry("cells", "table", "cells", _cells),
        _entry("newton", kind, "newton", _newton),
        _entry("cvxpy", kind, "conic", lambda step: _too_large(step, len(step.moving), _MOST_FOR_CVXPY), 1e-6),
    ]
