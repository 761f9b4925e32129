"""`crosscheck`: every backend that accepts a step solves it, and their estimates are compared."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from posdsl.backends.likelihood.catalogue import joint_backends
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.passes.routing import Backend, is_fallback, verdicts
from posdsl.fit.fitting import Job, fit_plan
from posdsl.fit.selection import settle
from posdsl.fit.solving import Settings, attempt
from posdsl.grammar.diagnostics import NoEstimateError
from posdsl.inference.nesting import is_refitted
from posdsl.likelihood.checking import rival
from posdsl.results import storage
from posdsl.runtime.progress import activity
from posdsl.views.summary import columns

AGREEMENT = 1e-4  # the largest distance, without units, between two estimates that agree
_QUICK = 3.0  # seconds, up to which even a slow backend is timed again once it has loaded


@dataclass(frozen=True)
class Crosscheck:
    """For each step and backend, `runs` has its seconds, its residual and its distance from each other backend."""

    agreed: bool
    runs: tuple[dict[str, Any], ...]
    declined: tuple[dict[str, Any], ...]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return storage.plain(vars(self) | {"tolerance": AGREEMENT})

    def __str__(self) -> str:
        lines = []
        for number in sorted({run["step"] for run in self.runs}):
            runs = [run for run in self.runs if run["step"] == number]
            names = [run["backend"] for run in runs]
            header = ["backend", "certificate", "seconds", "residual", *(f"from {name}" for name in names)]
            lines += [f"Step {number}", *columns([header, *(_row(run, names) for run in runs)], 2)]
            lines += [f"  {no['backend']} declines: {no['reason']}" for no in self.declined if no["step"] == number]
            lines.append("")
        if not self.agreed:
            return "\n".join(
                [*lines, f"The backends DISAGREE: one is not certified, or two differ by over {AGREEMENT:g}."]
            )
        if not any(run["distances"] for run in self.runs):
            return "\n".join([*lines, "Only one backend accepts each step, and its estimate is certified."])
        return "\n".join([*lines, f"The backends agree to within {AGREEMENT:g}."])

    def __bool__(self) -> bool:
        return self.agreed


def _row(run: dict[str, Any], names: list[str]) -> list[str]:
    if run["residual"] is None:
        return [run["backend"], "no estimate", *[""] * (2 + len(names))]
    distances = [f"{run['distances'][name]:.0e}" if name in run["distances"] else "" for name in names]
    verdict = "passed" if run["passed"] else "FAILED"
    return [run["backend"], verdict, f"{run['seconds']:.3f}", f"{run['residual']:.0e}", *distances]


def crosscheck(job: Job) -> Crosscheck:
    """Every backend's step 2 starts from the same step 1, so that a difference belongs to the step that shows it."""
    built_in, choices, notes = settle(replace(job, settings=Settings()))
    fit, runs, declined = fit_plan(built_in, choices), [], []
    if is_refitted(fit):
        notes.append("Step 1 here is the refit. To crosscheck the penalised fit, leave out `refit`.")
    if fit.optimum == "local":
        notes.append("Step 3 finds a local maximum, so backends that agree there do not show that it is the highest.")
    for solved in {estimate.step.number: estimate for estimate in fit.history}.values():
        step, answers = solved.step, {}
        is_joint = step.number == 3
        for solver, refusal in verdicts(
            step, joint_backends(step.space.kind) if is_joint else job.settings.backends(step)
        ):
            if refusal:
                declined.append({"step": step.number, "backend": solver.name, "reason": str(refusal)})
            else:
                answers[solver.name] = rival(solved, solver, AGREEMENT, notes) if is_joint else _timed(step, solver)
        runs += [_run(step, name, answers) for name in answers]
    agreed = all(run["passed"] and all(far <= AGREEMENT for far in run["distances"].values()) for run in runs)
    return Crosscheck(agreed, tuple(runs), tuple(declined), (*job.dataset.notes, *fit.plan.notes, *notes))


def _timed(step: Step, solver: Backend) -> Estimate | None:
    activity.info("Solving step %d with %s", step.number, solver.name)
    try:
        solved = attempt(step, solver, solver.tolerance)
        if solved and solved.passed and (not is_fallback(solver) or solved.seconds < _QUICK):
            return attempt(step, solver, solver.tolerance)
    except NoEstimateError:  # which contradicts the certified fit
        return None
    return solved


def _run(step: Step, name: str, answers: dict[str, Estimate | None]) -> dict[str, Any]:
    run = {"step": step.number, "backend": name, "passed": False, "seconds": None, "residual": None, "distances": {}}
    if not (ours := answers[name]):
        return run
    family = step.family
    distances = {
        other: max(
            family.distance(step, *pair) for pair in ((ours.candidate, it.candidate), (it.candidate, ours.candidate))
        )
        for other, it in answers.items()
        if it and other != name
    }
    return run | {"passed": ours.passed, "seconds": ours.seconds, "residual": ours.found.worst, "distances": distances}
