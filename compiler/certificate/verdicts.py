"""The two ways to end without an estimate: with a checked proof that there is none, or with the question open."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from posdsl.compiler.forms.plan import PENALTY, Step
from posdsl.grammar.diagnostics import CertificateError, InfeasibleError, NoEstimateError

FARKAS, RAY, EXHAUSTION = "farkas", "ray", "exhaustion"

_Error = TypeVar("_Error", bound=NoEstimateError)


@dataclass(frozen=True, eq=False)
class Witness:
    """Why no estimate exists. `statement` says what was checked of `values`, which it calls by their keys.

    farkas       an inequality that the constraints imply, and that no member of the family meets
    ray          a direction that the constraints allow for ever, and along which the objective does not rise
    exhaustion   a finite list of possibilities, each of which fails
    """

    kind: str
    statement: str
    values: Mapping[str, Any] = field(default_factory=dict)


def proved(error: _Error, kind: str, statement: str, **values: Any) -> _Error:
    """The error with its witness. Only code that has just checked the statement may call this."""
    error.witness = Witness(kind, statement, values)
    return error


def infeasible(step: Step, statement: str, **values: Any) -> InfeasibleError:
    """The error for constraints that a checked inequality has refuted."""
    spans = list(dict.fromkeys(term.span for term in step.terms.sources if term.relation != PENALTY))
    what = step.family.member(step)
    cause = f"the constraints of step {step.number} are infeasible: no {what} of the family meets them all"
    error = InfeasibleError(cause, spans[-1] if spans else None, "Relax or remove one of them.", related=spans[-8:])
    return proved(error, FARKAS, statement, **values)


def open_question(suspicion: str, advice: str = "") -> CertificateError:
    """The error for a suspicion, such as `the constraints may be infeasible`, that no witness bears out."""
    return CertificateError(f"{suspicion}, but no proof of that was found: the question is open", advice=advice)
