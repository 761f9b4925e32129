"""`verify`: whether an estimate from any solver is the optimum of a spec."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import DOMAIN, GAP, Findings, error_in_words, rounded_up, total_error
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
from posdsl.verifying.claims import opened, read_claim
from posdsl.verifying.conventions import other_readings
from posdsl.verifying.judging import Judge
from posdsl.verifying.unknowns import given_unknowns
from posdsl.views.summary import columns

_WORST = 5


@dataclass(frozen=True)
class Verification(Certificate):
    """The certificate of another solver's estimate.

    `worst` names the entries with the largest residuals. If the estimate fails, but is optimal under other
    conventions, `conventions` lists them. An estimate that is the optimum rounded to its printed digits has
    `passed` even if that rounding puts a residual above the tolerance.
    """

    worst: dict[str, float]
    conventions: tuple[str, ...]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return storage.plain(vars(self) | {"conditions": [vars(condition) for condition in self.conditions]})

    def __str__(self) -> str:
        beyond = "rounded" if self.passed else "FAILS"
        rows = [
            [
                f"{c.name}, scaled" if c.name == GAP else c.name,
                f"{c.residual:.1e}",
                "ok" if c.residual <= self.tolerance else beyond,
                c.place,
            ]
            for c in self.conditions
        ]
        lines = [f"Conditions of step {self.conditions[0].step}, with their largest residuals:", *columns(rows, 4)]
        if self.worst:
            lines += ["", "Worst entries:", *columns([[name, f"{size:.1e}"] for name, size in self.worst.items()])]
        what = "a local maximum" if self.optimum == "local" else "optimal"
        how = (
            "as far as its digits go"
            if self.passed and self.residual > self.tolerance
            else f"to a tolerance of {self.tolerance:g}"
        )
        lines += ["", self._bounds(), f"The estimate is {'' if self.passed else 'NOT '}{what}, {how}."]
        if self.conventions:
            lines.append(f"It would be optimal with {listing(self.conventions)}.")
        return "\n".join(lines)

    def _bounds(self) -> str:
        if self.optimum == "local":
            return "The problem need not be convex, so it has no duality gap."
        gap = f"at most {rounded_up(self.gap, 2)}" if math.isfinite(self.gap) else "unknown"
        if self.error is None or not math.isfinite(self.error):
            return f"The duality gap is {gap}, and there is no bound on the distance to the optimum."
        return f"The duality gap is {gap}, and {error_in_words(self.error_of, self.error)}."

    def __bool__(self) -> bool:
        return self.passed


def verify(job: Job, estimate: Any, kind: str | None, h: Any, tolerance: float) -> Verification:
    job, choices, notes = settle(replace(job, settings=Settings()))
    plan, penalised = settled_plan(job, choices)
    if penalised:
        notes.append("The penalised fit was solved and certified here, and the estimate is judged as its refit.")
    claim = read_claim(plan.space, source := opened(estimate), kind, h)
    notes = [*job.dataset.notes, *claim.notes, *plan.notes, *notes]
    if maximum := judge_maximum(job, plan, choices, claim, tolerance):
        joint, found, further = maximum
        return _report(joint, found, tolerance, [*notes, *further], optimum="global" if joint.is_convex else "local")
    step, earlier = _last_step(job, plan, choices, job.first_step(plan))
    if earlier:
        notes.append("Step 1 was solved and certified here, and the estimate is judged as the optimum of step 2.")
    judge = Judge(step, tolerance, *(given_unknowns(plan, terms, source) for terms in (step.terms, step.kept) if terms))
    found, digits, conventions = judge.findings(claim), 0, tuple[str, ...]()
    if found.worst > tolerance:
        found.error, digits = judge.sharpened(found, claim), judge.digits_of_optimum(claim)
        if digits and math.isfinite(found.conditions[DOMAIN].residual) and claim.asymmetry <= tolerance:
            notes.append(f"The estimate is the optimum rounded to {digits} digits, which explains its residuals.")
        elif digits:
            notes.append(f"The estimate may be the optimum rounded to {digits} digits, but it needs more to be usable.")
            digits = 0
        else:
            conventions = _conventions(job, plan, choices, claim, tolerance)
            notes += [
                f"The result was fitted with {name} = {value:g}, and is judged with {name} = {plan.parameters[name]:g}."
                for name, value in claim.parameters.items()
                if plan.parameters.get(name, value) != value
            ]
    found.error = total_error([*earlier, found])
    report = _report(step, found, tolerance, notes)
    return replace(report, passed=report.passed or digits > 0, conventions=conventions)


def _report(step: Step, found: Findings, tolerance: float, notes: list[str], optimum: str = "global") -> Verification:
    content = {
        "passed": found.worst <= tolerance,
        "optimum": optimum,
        "tolerance": tolerance,
        "conditions": record.conditions(step.space, step.number, found),
        "gap": math.inf if math.isnan(found.gap) else abs(found.gap),
        "error": found.error,
        "error_of": found.error_of or step.family.error_of,
    }
    return Verification(**vars(as_certificate(content)), worst=_worst(step, found), conventions=(), notes=tuple(notes))


def _last_step(job: Job, plan: Plan, choices: Choices, first: Step) -> tuple[Step, list[Findings]]:
    """With the findings of step 1, if it is step 2."""
    if first.family.has(DISCRETE):  # what no backend can sum over, the certificate cannot either
        next(route(first, job.settings.backends(first)))
    if not plan.mean:
        return first.family.prepare(first), []
    solved = solve_step(first, job.settings)
    conclude(job, plan, [solved])
    if (second := second_step(job, plan, choices, solved)[1]) is None:
        return solved.step, []
    if first.family.has(DISCRETE):
        next(route(second, job.settings.backends(second)))
        second = second.family.prepare(second)  # which finds the cells that the constraints empty
    return second, [solved.found]


def _conventions(job: Job, plan: Plan, choices: Choices, claim: Claim, tolerance: float) -> tuple[str, ...]:
    """Mixes of conventions are tried only where that takes no solving."""
    first = job.first_step(plan)
    needs_solving = plan.mean or first.family.needs_own_solve(first) or plan.space.d > 1000
    for reading in other_readings(first, claim, 1 if needs_solving else 3):
        other = replace(job, dataset=replace(job.dataset, sample=reading.step.sample))
        try:
            step = _last_step(other, plan, choices, reading.step)[0]
            if Judge(step, tolerance).findings(reading.claim).worst <= tolerance:
                return reading.names
        except PosdslError:
            continue
    return ()


def _worst(step: Step, found: Findings) -> dict[str, float]:
    sizes = np.nan_to_num(np.abs(found.errors), nan=np.inf, posinf=np.inf)
    largest = np.argsort(-sizes, kind="stable")[:_WORST]
    return {step.space.place(int(k)): float(sizes[k]) for k in largest if sizes[k] > 0 and step.space.members(int(k))}
