"""`verify`: whether an estimate from any solver is the optimum of a spec."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.families.base import DISCRETE
from posdsl.compiler.families.foreign import Claim
from posdsl.compiler.forms.plan import Choices, Plan, Step
from posdsl.compiler.passes.routing import route
from posdsl.fit.fitting import Job, conclude, second_step, settled_plan
from posdsl.fit.selection import settle
from posdsl.fit.solving import Settings, solve_step
from posdsl.grammar.diagnostics import PosdslError, listing
from posdsl.likelihood.checking import judge_maximum
from posdsl.result import Certificate, as_certificate
from posdsl.results import content as record
from posdsl.results import storage
from posdsl.verifying.claims import read_claim
from posdsl.verifying.conventions import other_readings
from posdsl.verifying.judging import judge
from posdsl.views.summary import columns

_WORST = 5


@dataclass(frozen=True)
class Verification(Certificate):
    """The certificate of another solver's estimate.

    `worst` names the entries with the largest residuals. If the estimate fails, but is optimal under other
    conventions, `conventions` lists them.
    """

    worst: dict[str, float]
    conventions: tuple[str, ...]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return storage.plain(vars(self) | {"conditions": [vars(condition) for condition in self.conditions]})

    def __str__(self) -> str:
        rows = [
            [c.name, f"{c.residual:.1e}", "ok" if c.residual <= self.tolerance else "FAILS", c.place]
            for c in self.conditions
        ]
        lines = [f"Conditions of step {self.conditions[0].step}, with their largest residuals:", *columns(rows, 4)]
        if self.worst:
            lines += ["", "Worst entries:", *columns([[name, f"{size:.1e}"] for name, size in self.worst.items()])]
        gap = f"at most {self.gap:.1e}" if math.isfinite(self.gap) else "unknown: the estimate gives no dual point"
        is_local = self.optimum == "local"
        lines += [
            "",
            "The problem need not be convex, so it has no duality gap." if is_local else f"The duality gap is {gap}.",
        ]
        what = "a local maximum" if is_local else "optimal"
        lines.append(f"The estimate is {'' if self.passed else 'NOT '}{what}, to a tolerance of {self.tolerance:g}.")
        if self.conventions:
            lines.append(f"It would be optimal with {listing(self.conventions)}.")
        return "\n".join(lines)

    def __bool__(self) -> bool:
        return self.passed


def verify(job: Job, estimate: Any, kind: str | None, h: Any, tolerance: float) -> Verification:
    job, choices, notes = settle(replace(job, settings=Settings()))
    plan, penalised = settled_plan(job, choices)
    if penalised:
        notes.append("The penalised fit was solved and certified here, and the estimate is judged as its refit.")
    claim, first = read_claim(plan.space, estimate, kind, h), job.first_step(plan)
    step: Step
    optimum = "global"
    if maximum := judge_maximum(job, plan, choices, claim, tolerance):
        step, found, further = maximum
        optimum, notes = "global" if maximum[0].is_convex else "local", notes + further
    else:
        step = _last_step(job, plan, choices, first)
        found = judge(step, claim, tolerance)
    notes = [*job.dataset.notes, *claim.notes, *plan.notes, *notes]
    if step.number == 2:
        notes.append("Step 1 was solved and certified here, and the estimate is judged as the optimum of step 2.")
    conventions: tuple[str, ...] = ()
    if not (passed := found.worst <= tolerance):
        conventions = () if maximum else _conventions(job, plan, choices, claim, tolerance)
        notes += [
            f"The result was fitted with {name} = {value:g}, and is judged with {name} = {plan.parameters[name]:g}."
            for name, value in claim.parameters.items()
            if plan.parameters.get(name, value) != value
        ]
    conditions = record.conditions(plan.space, step.number, found)
    certificate = as_certificate(
        {"passed": passed, "optimum": optimum, "tolerance": tolerance, "conditions": conditions, "gap": _gap(found)}
    )
    return Verification(**vars(certificate), worst=_worst(step, found), conventions=conventions, notes=tuple(notes))


def _last_step(job: Job, plan: Plan, choices: Choices, first: Step) -> Step:
    if first.family.has(DISCRETE):  # what no backend can sum over, the certificate cannot either
        next(route(first, job.settings.backends(first)))
    if not plan.mean:
        return first.family.prepare(first)
    solved = solve_step(first, job.settings)
    conclude(job, plan, [solved])
    second = second_step(job, plan, choices, solved)[1]
    if second and first.family.has(DISCRETE):
        next(route(second, job.settings.backends(second)))
    return second or solved.step


def _conventions(job: Job, plan: Plan, choices: Choices, claim: Claim, tolerance: float) -> tuple[str, ...]:
    """Mixes of conventions are tried only where that takes no solving."""
    first = job.first_step(plan)
    needs_solving = plan.mean or first.family.needs_own_solve(first) or plan.space.d > 1000
    for reading in other_readings(first, claim, 1 if needs_solving else 3):
        other = replace(job, dataset=replace(job.dataset, sample=reading.step.sample))
        try:
            step = _last_step(other, plan, choices, reading.step)
            if judge(step, reading.claim, tolerance).worst <= tolerance:
                return reading.names
        except PosdslError:
            continue
    return ()


def _gap(found: Findings) -> float:
    return math.inf if math.isnan(found.gap) else abs(found.gap)


def _worst(step: Step, found: Findings) -> dict[str, float]:
    sizes = np.nan_to_num(np.abs(found.errors), nan=np.inf, posinf=np.inf)
    largest = np.argsort(-sizes, kind="stable")[:_WORST]
    return {step.space.place(int(k)): float(sizes[k]) for k in largest if sizes[k] > 0 and step.space.members(int(k))}
