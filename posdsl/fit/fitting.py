"""From a spec and its data to a certified estimate: lower, solve step 1, solve step 2, and on request step 3."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from posdsl.compiler.builtins.estimators import MAXIMUM_LIKELIHOOD, REFIT
from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.certificate.verdicts import FARKAS, open_question, proved
from posdsl.compiler.families.base import SURROGATE, Family
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices, Plan, Step, Supermodular, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.language.program import Outline
from posdsl.compiler.likelihood.dimension import dimension
from posdsl.compiler.likelihood.graph import mean_graph
from posdsl.compiler.likelihood.problem import JointCandidate, JointStep
from posdsl.compiler.passes.lowering import lower
from posdsl.compiler.passes.patterns import recognise
from posdsl.compiler.passes.routing import verdicts
from posdsl.data.dataset import Dataset
from posdsl.fit.estimators import check_refittable, refitted, stated, with_lasting_structure
from posdsl.fit.solving import HARD, Settings, solve_step
from posdsl.grammar.diagnostics import CertificateError, InfeasibleError, NoEstimateError, PosdslError, SpecError
from posdsl.likelihood.maximising import for_dual, maximise
from posdsl.likelihood.shortfall import is_idle, shortfall

_NOTHING_CHOSEN = Choices()
_SMOOTHINGS = (1.0, 0.2)  # how far towards independence a sample is moved, for another start
_PENALISED = (
    "What is maximised is the likelihood less the penalties. The likelihood alone is below the dual estimate's."
)
_ELSEWHERE = (
    "There is no dual estimate, so the search started from a smoothed sample. "
    "The likelihood may be higher, or have no bound, far from this local maximum."
)
_CACHED_ENTRIES = 3_000_000  # coordinates, over all the plans that are kept


@dataclass(frozen=True, eq=False)
class Job:
    """A spec with its data, its params and the caller's settings. `plans` is shared with the model."""

    outline: Outline
    dataset: Dataset
    params: Mapping[str, float] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    plans: dict[Hashable, Plan] = field(default_factory=dict)
    is_selecting: bool = False  # so the arguments of `refit` wait: they restrict the model that is selected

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
    """The certificate is that of the `steps`. `earlier` ones only led to them: a penalised fit, or the dual estimate.

    `extras` are keys of the result that only some specs have.
    """

    job: Job
    plan: Plan
    steps: tuple[Estimate, ...]
    notes: tuple[str, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)
    choices: Choices = _NOTHING_CHOSEN
    earlier: tuple[Estimate, ...] = ()

    @property
    def family(self) -> Family:
        return self.plan.space.family

    @property
    def estimate(self) -> Estimate:
        return self.steps[-1]

    @property
    def history(self) -> tuple[Estimate, ...]:
        return (*self.earlier, *self.steps)

    @property
    def passed(self) -> bool:
        return all(estimate.passed for estimate in self.steps)

    @property
    def optimum(self) -> str:
        step = self.estimate.step
        return "local" if isinstance(step, JointStep) and not step.is_convex else "global"

    @property
    def likelihood(self) -> str:
        """What was maximised. A family's own likelihood is exact only at the moments of complete rows."""
        dataset = self.job.dataset
        is_moment = dataset.statistic.is_moment and not dataset.statistic.repair
        is_complete = dataset.rows is None or not np.isnan(dataset.rows.values).any()
        return self.family.likelihood if is_moment and is_complete else SURROGATE

    @cached_property
    def loglik(self) -> float:
        return self.family.loglik(self.estimate, self.job.dataset.sample)

    @cached_property
    def dimension(self) -> int:
        return dimension(self.estimate, self.plan.mean)

    @property
    def unknowns(self) -> list[tuple[Terms, Array]]:
        """The terms of each side, with the values of their unknowns."""
        last = self.estimate
        if isinstance(last.step, JointStep) and isinstance(last.candidate, JointCandidate):
            return [(last.terms, last.unknowns), (last.step.mean, last.candidate.mean.unknowns)]
        return [(estimate.step.terms, estimate.candidate.unknowns) for estimate in self.steps]

    @property
    def mean_edges(self) -> Array | None:
        """The graph of the mean side, as two rows of variables, if the spec restricts that side and it has one."""
        return mean_graph(self.plan, self.estimate) if self.plan.mean and self.family.mean_measure else None


class Uncertified(CertificateError):
    """Carries the fit up to the model, which attaches it as a result."""

    fit: Fit | None = None


def fit_plan(job: Job, choices: Choices = _NOTHING_CHOSEN, start: Fit | None = None) -> Fit:
    """Every step, for given params and choices. `start` is the fit of a nearby problem."""
    plan, earlier = settled_plan(job, choices, start)
    fit = fit_steps(job, plan, choices, None if earlier else start)
    return replace(fit, earlier=(*earlier, *fit.earlier))


def settled_plan(job: Job, choices: Choices, start: Fit | None = None) -> tuple[Plan, tuple[Estimate, ...]]:
    """The plan whose estimate is the result. Under `refit` it rests on a penalised fit, which comes with it."""
    plan = job.plan(choices)
    if REFIT not in plan.estimators or not (plan.canonical.penalised or plan.submodel):
        return plan, ()
    check_refittable(plan, plan.estimators[REFIT])
    first = conclude(job, plan, [_solve_first(job, plan, start)]).estimate
    plan = _with_learned(job, plan, choices, first)
    return refitted(plan, first, () if job.is_selecting else plan.submodel), (first,)


def fit_steps(job: Job, plan: Plan, choices: Choices = _NOTHING_CHOSEN, start: Fit | None = None) -> Fit:
    """The dual estimate of a plan, or under `maximum_likelihood` the maximum that is reached from it."""
    try:
        if MAXIMUM_LIKELIHOOD in plan.estimators and plan.mean:
            return _maximum(job, plan, choices, start)
        fit = _dual(job, plan, choices, start)
    except PosdslError as error:
        error.trace(plan.calls)
        raise
    if len(fit.steps) == 2 and fit.family.information and (note := shortfall(*fit.steps)):
        return replace(fit, steps=(fit.steps[0], replace(fit.estimate, notes=(*fit.estimate.notes, note))))
    return fit


def fit_under(job: Job, plan: Plan, terms: Sequence[Term], supermodular: Sequence[Supermodular] = ()) -> Fit:
    """A fit of one step, with these terms in place of the plan's own."""
    plan = replace(plan, canonical=recognise(plan.space, CANONICAL, terms, supermodular), mean=None)
    return conclude(job, plan, [solve_step(job.first_step(plan), job.settings)])


def _solve_first(job: Job, plan: Plan, start: Fit | None) -> Estimate:
    near = start.history[0] if start and start.plan.space.kind == plan.space.kind else None
    first = job.first_step(plan)
    second = Step(MEAN, plan.space, plan.mean, job.dataset.sample) if plan.mean else None
    settings = settings_for(job.settings, first, second)
    return solve_step(first, settings, near.candidate if near and near.step.number == 1 else None)


def _dual(job: Job, plan: Plan, choices: Choices, start: Fit | None = None) -> Fit:
    steps = [_solve_first(job, plan, start)]
    if steps[0].passed:
        plan, second = second_step(job, plan, choices, steps[0])
        if second:
            solved = solve_step(second, settings_for(job.settings, second, steps[0].step))
            steps.append(with_lasting_structure(steps[0], solved))
    return conclude(job, plan, steps)


def joint_step(job: Job, plan: Plan, dual: Fit | None = None) -> JointStep:
    assert plan.mean is not None
    if not plan.space.family.information:
        cause = f"family {plan.space.family} has no maximum likelihood under constraints on the mean side"
        raise SpecError(cause, plan.estimators.get(MAXIMUM_LIKELIHOOD), "Remove this line.")
    step = JointStep(CANONICAL, plan.space, plan.canonical, job.dataset.sample, mean=plan.mean)
    return replace(step, terms=dual.estimate.terms, anchor=dual.estimate.theta) if dual else step


def _no_maximum(failure: PosdslError) -> CertificateError:
    """That the dual estimate does not exist proves nothing of the maximum, which heeds the mean side from the start."""
    suspicion = "no maximum of the likelihood was found from any start, and there may be none"
    return open_question(suspicion, f"In the dual fit {failure.cause}.\n{failure.advice}".rstrip())


def _starts(job: Job, step: JointStep, plan: Plan, dual: Fit | None) -> list[Estimate]:
    """Points that meet the constraints: the dual estimate, and where that will not do, those of smoother samples."""
    starts = [dual.estimate] if dual and dual.estimate.step.support is None else []
    if dual and starts and not shortfall(*dual.steps):
        return starts
    plan = replace(plan, reads=plan.reads - {"learned"})
    for weight in _SMOOTHINGS[: 1 if starts else None]:
        dataset = replace(job.dataset, sample=step.information.smoothed(step.sample, weight))
        try:
            starts.append(_dual(replace(job, dataset=dataset), plan, _NOTHING_CHOSEN).estimate)
        except (NoEstimateError, CertificateError) as error:
            if starts or weight != _SMOOTHINGS[-1]:
                continue
            # What smoothing leaves is a constant variable. Zeros and signs let its variance vanish; others may not.
            if isinstance(error, InfeasibleError | CertificateError) or not (step.terms.features or step.mean.features):
                raise
            raise _no_maximum(error) from None
    return starts


def _refuse_excluded_rows(step: JointStep, starts: Sequence[Estimate]) -> None:
    """The last start is that of a sample with no empty cell, so only cells that step 2 has proved empty are lacking."""
    support = starts[-1].step.support
    if support is not None and all(step.family.loglik(start, step.sample) == -np.inf for start in starts):
        cause = "the estimate does not exist: the constraints leave no probability for a cell that the sample has"
        error = NoEstimateError(cause, step.mean.spans[-1], "Relax them, or leave out those rows.")
        statement = "The constraints imply that no cell outside this support has any probability, and one was observed."
        raise proved(error, FARKAS, statement, support=support)


def _maximum(job: Job, plan: Plan, choices: Choices, start: Fit | None) -> Fit:
    dual, failure, before = None, None, replace(job, settings=for_dual(job.first_step(plan), job.settings))
    try:
        dual = _dual(before, plan, choices, start)
        plan = dual.plan
        if not plan.mean or is_idle(*dual.steps):
            return replace(dual, job=job)
    except (NoEstimateError, CertificateError) as error:
        failure = error
        if "learned" in plan.reads:
            plan = _with_learned(job, plan, choices, conclude(job, plan, [_solve_first(before, plan, start)]).estimate)
    step = joint_step(job, plan, dual)
    starts = _starts(before, step, plan, dual)
    _refuse_excluded_rows(step, starts)
    estimate = maximise(step, job.settings, starts, dual.estimate if dual else None)
    if failure and not (estimate and estimate.passed):
        raise _no_maximum(failure)
    if not estimate:
        raise CertificateError("no backend found an estimate for step 3", advice=HARD)
    if failure and not step.is_convex:
        estimate = replace(estimate, notes=(_ELSEWHERE,))
    elif dual and step.terms.penalised and step.family.loglik(estimate, step.sample) < dual.loglik:
        estimate = replace(estimate, notes=(_PENALISED,))
    return _certified(Fit(job, plan, (estimate,), earlier=dual.steps if dual else ()))


def _with_learned(job: Job, plan: Plan, choices: Choices, first: Estimate) -> Plan:
    if "learned" not in plan.reads:
        return plan
    return job.plan(replace(choices, learned=plan.space.family.learned(first)))


def second_step(job: Job, plan: Plan, choices: Choices, first: Estimate) -> tuple[Plan, Step | None]:
    """The step that follows a solved step 1, and the plan once `learned` is known."""
    plan = _with_learned(job, plan, choices, first)
    if not plan.mean:
        return plan, None
    step = Step(MEAN, plan.space, plan.mean, job.dataset.sample, first.observed, first.step.escape)
    return plan, replace(step, kept=stated(plan.space, first.terms), kept_unknowns=first.unknowns)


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
    return _certified(Fit(job, plan, (*steps[:-1], last)))


def _certified(fit: Fit) -> Fit:
    for estimate in fit.steps:
        if not estimate.passed:
            name, finding = max(estimate.found.conditions.items(), key=lambda item: item[1].residual)
            where = f" ({place})" if (place := finding.place(fit.plan.space)) else ""
            error = Uncertified(
                f"no certified estimate: in step {estimate.step.number} the best attempt, by {estimate.backend}, fails "
                f"{name} with a residual of {finding.residual:.1e}{where}; the tolerance is {estimate.tolerance:g}",
                advice=HARD if estimate.step.number == 3 else fit.family.hopeless(estimate) or HARD,
            )
            error.fit = fit
            raise error
    return fit
