"""From a spec and its data to a certified estimate: lower, solve step 1, solve step 2."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from posdsl.compiler.families.base import Estimate
from posdsl.compiler.families.catalogue import FAMILIES, Family
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.plan import Choices, Plan, Step, Supermodular, Term
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, TableSpace
from posdsl.compiler.language.program import Outline
from posdsl.compiler.passes.lowering import lower
from posdsl.compiler.passes.patterns import recognise
from posdsl.compiler.passes.routing import named
from posdsl.data.dataset import Dataset
from posdsl.fit.solving import HARD, Settings, Solved, solve_step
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
    steps: tuple[Solved, ...]
    estimate: Estimate
    notes: tuple[str, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)
    choices: Choices = _NOTHING_CHOSEN

    @property
    def family(self) -> Family:
        return FAMILIES[self.plan.space.kind]

    @property
    def passed(self) -> bool:
        return all(solved.passed for solved in self.steps)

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
    earlier = start.steps[0].solution if start and start.plan.space.kind == plan.space.kind else None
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


def _solve_second(first: Solved, second: Step, settings: Settings) -> Solved:
    """A solver only approaches the zeros that step 2 forces. They become exact if that certifies and moves little."""
    solved, family = solve_step(second, settings), FAMILIES[second.space.kind]
    if solved.passed and (narrower := family.narrowed(first.found, second, solved.found)):
        with suppress(NoEstimateError, CertificateError):
            exact = solve_step(narrower, settings)
            if exact.passed and np.abs(exact.found.dual - solved.found.dual).max() <= 10 * solved.tolerance:
                return replace(exact, seconds=solved.seconds + exact.seconds)
    return solved


def second_step(job: Job, plan: Plan, choices: Choices, first: Solved) -> tuple[Plan, Step | None]:
    """The step that follows a solved step 1, and the plan once `learned` is known."""
    space, theta = plan.space, first.solution.x
    if "learned" in plan.reads:
        if isinstance(space, TableSpace):
            edges = FAMILIES[space.kind].edges(Estimate(theta, plan.canonical, first.step, first.solution, first.found))
            learned: tuple[Any, ...] = (packing.position(edges[0], edges[1], space.d),)
        else:
            pairs = packing.pair_positions(space.d)
            learned = tuple(pairs[block[pairs] != 0] for block in theta.reshape(-1, packing.packed_size(space.d)))
        plan = job.plan(replace(choices, learned=learned))
    return plan, Step(MEAN, space, plan.mean, job.dataset.sample, theta, first.step.escape) if plan.mean else None


def settings_for(settings: Settings, step: Step, other: Step | None) -> Settings:
    """A backend that was asked for by name may leave a step to the others, provided that it takes the other one."""
    if not settings.backend or not other:
        return settings
    solver = named(settings.backend, settings.solvers(step))
    if step.space.kind in solver.kinds and solver.declines(step) and not solver.declines(other):
        return replace(settings, backend=None)
    return settings


def conclude(job: Job, plan: Plan, steps: list[Solved]) -> Fit:
    last = steps[-1]
    with np.errstate(all="ignore"):
        estimate = FAMILIES[plan.space.kind].conclude(plan.canonical, last.step, last.solution, last.found, last.within)
    if len(steps) == 2 and steps[0].tolerance > last.tolerance:  # step 2 keeps what step 1 met, and no better
        steps[1] = replace(last, tolerance=steps[0].tolerance)
    fit = Fit(job, plan, tuple(steps), estimate)
    for solved in steps:
        if not solved.passed:
            name, finding = max(solved.found.conditions.items(), key=lambda item: item[1].residual)
            where = f" ({place})" if (place := finding.place(plan.space)) else ""
            error = Uncertified(
                f"no certified estimate: in step {solved.step.number} the best attempt, by {solved.backend}, fails "
                f"{name} with a residual of {finding.residual:.1e}{where}; the tolerance is {solved.tolerance:g}",
                advice=fit.family.hopeless(solved.step, solved.solution, solved.found) or HARD,
            )
            error.fit = fit
            raise error
    return fit
