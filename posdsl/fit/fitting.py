"""From a spec and its data to a certified estimate: lower, solve step 1, solve step 2."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.families.base import Family
from posdsl.compiler.forms.plan import Choices, Plan, Step, Supermodular, Term
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.language.program import Outline
from posdsl.compiler.passes.lowering import lower
from posdsl.compiler.passes.patterns import recognise
from posdsl.compiler.passes.routing import verdicts
from posdsl.data.dataset import Dataset
from posdsl.fit.solving import HARD, Settings, solve_step
from posdsl.grammar.diagnostics import CertificateError, NoEstimateError

_NOTHING_CHOSEN = Choices()
_CACHED_ENTRIES = 3_000_000  # coordinates, over all the plans that are kept


@dataclass(frozen=True, eq=False)
class Job:
    """A spec with its data, its params and the caller's settings. `plans` is shared with the model."""

    outline: Outline
    dataset: Dataset
    params: Mapping[str, float] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    plans: dict[Hashable, Plan] = field(default_factory=dict)

    def plan(self, choices: Choices = _NOTHING_CHOSEN) -> Plan:
        """A plan that did not read the data serves every sample of the same shape."""
        sample, columns = self.dataset.sample, self.dataset.columns
        if choices.learned is not None or choices.flips is not None or choices.order is not None:
            return lower(self.outline, sample, columns, self.params, choices)
        key = (sample.variables, sample.levels, sample.groups, sample.shares, columns, *self.params.items())
        if not (plan := self.plans.get(key) or self.plans.get((key, sample))):
            plan = lower(self.outline, sample, columns, self.params, choices)
            if (len(self.plans) + 1) * max(plan.space.size, 30_000) > _CACHED_ENTRIES:
                self.plans.clear()
            self.plans[(key, sample) if "data" in plan.reads or not sample.n else key] = plan
        return plan

    def first_step(self, plan: Plan) -> Step:
        return Step(CANONICAL, plan.space, plan.canonical, self.dataset.sample)


@dataclass(frozen=True, eq=False)
class Fit:
    """`extras` are keys of the result that only some specs have."""

    job: Job
    plan: Plan
    steps: tuple[Estimate, ...]
    notes: tuple[str, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)
    choices: Choices = _NOTHING_CHOSEN

    @property
    def family(self) -> Family:
        return self.plan.space.family

    @property
    def estimate(self) -> Estimate:
        return self.steps[-1]

    @property
    def passed(self) -> bool:
        return all(estimate.passed for estimate in self.steps)

    @property
    def history(self) -> tuple[Estimate, ...]:
        return self.steps

    @property
    def optimum(self) -> str:
        return "global"

    @property
    def mean_edges(self) -> None:
        return None

    @property
    def likelihood(self) -> str:
        """What was maximised. A family's own likelihood is exact only at the moments of complete rows."""
        dataset = self.job.dataset
        is_moment = dataset.statistic.name in ("covariance", "correlation") and not dataset.statistic.repair
        is_complete = dataset.rows is None or not np.isnan(dataset.rows.values).any()
        return self.family.likelihood if is_moment and is_complete else "surrogate"

    @cached_property
    def loglik(self) -> float:
        return self.family.loglik(self.estimate, self.job.dataset.sample)

    @cached_property
    def dimension(self) -> int:
        return self.family.dimension(self.estimate)


class Uncertified(CertificateError):
    """Carries the fit up to the model, which attaches it as a result."""

    fit: Fit | None = None


def fit_plan(job: Job, choices: Choices = _NOTHING_CHOSEN, start: Fit | None = None) -> Fit:
    """Both steps, for given params and choices. `start` is the fit of a nearby problem."""
    plan = job.plan(choices)
    earlier = start.steps[0].candidate if start and start.plan.space.kind == plan.space.kind else None
    first = job.first_step(plan)
    second = Step(MEAN, plan.space, plan.mean, job.dataset.sample) if plan.mean else None
    settings = settings_for(job.settings, first, second)
    steps = [solve_step(first, settings, earlier)]
    if steps[0].passed:
        plan, second = second_step(job, plan, choices, steps[0])
        if second:
            steps.append(_solve_second(steps[0], second, settings_for(job.settings, second, first)))
    return conclude(job, plan, steps)


def fit_under(job: Job, plan: Plan, terms: Sequence[Term], supermodular: Sequence[Supermodular] = ()) -> Fit:
    """A fit of one step, with these terms in place of the plan's own."""
    plan = replace(plan, canonical=recognise(plan.space, CANONICAL, terms, supermodular), mean=None)
    return conclude(job, plan, [solve_step(job.first_step(plan), job.settings)])


def _solve_second(first: Estimate, second: Step, settings: Settings) -> Estimate:
    """A solver only approaches the zeros that step 2 forces. They become exact if that certifies and moves little."""
    estimate = solve_step(second, settings)
    if estimate.passed and (narrower := second.family.narrowed(first, estimate)):
        with suppress(NoEstimateError, CertificateError):
            exact = solve_step(narrower, settings)
            if exact.passed and np.abs(exact.found.dual - estimate.found.dual).max() <= 10 * estimate.tolerance:
                return replace(exact, seconds=estimate.seconds + exact.seconds)
    return estimate


def second_step(job: Job, plan: Plan, choices: Choices, first: Estimate) -> tuple[Plan, Step | None]:
    """The step that follows a solved step 1, and the plan once `learned` is known."""
    if "learned" in plan.reads:
        plan = job.plan(replace(choices, learned=plan.space.family.learned(first)))
    if not plan.mean:
        return plan, None
    step = Step(MEAN, plan.space, plan.mean, job.dataset.sample, first.observed, first.step.escape)
    return plan, replace(step, kept=first.terms, kept_unknowns=first.unknowns)


def settings_for(settings: Settings, step: Step, other: Step | None) -> Settings:
    """A backend that was asked for by name may leave a step to the others, provided that it takes the other one."""
    if not settings.backend or not other:
        return settings
    takes_this, takes_other = (any(not no for _, no in verdicts(s, settings.backends(s))) for s in (step, other))
    return replace(settings, backend=None) if takes_other and not takes_this else settings


def conclude(job: Job, plan: Plan, steps: list[Estimate]) -> Fit:
    """The fit of these steps. Raises if one has failed its certificate."""
    with np.errstate(all="ignore"):
        last = plan.space.family.conclude(steps[-1])
    last = replace(last, tolerance=max(last.tolerance, steps[0].tolerance))  # step 2 keeps what step 1 met, no better
    fit = Fit(job, plan, (*steps[:-1], last))
    for estimate in fit.steps:
        if not estimate.passed:
            name, finding = max(estimate.found.conditions.items(), key=lambda item: item[1].residual)
            where = f" ({place})" if (place := finding.place(plan.space)) else ""
            error = Uncertified(
                f"no certified estimate: in step {estimate.step.number} the best attempt, by {estimate.backend}, fails "
                f"{name} with a residual of {finding.residual:.1e}{where}; the tolerance is {estimate.tolerance:g}",
                advice=fit.family.hopeless(estimate) or HARD,
            )
            error.fit = fit
            raise error
    return fit
