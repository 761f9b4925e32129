"""Choose the sparse path where a model allows it, and go on to the dense one where that path ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from posdsl.compiler import limits
from posdsl.compiler.families.sparse.family import SparseGaussian
from posdsl.compiler.families.sparse.limits import TooDense
from posdsl.compiler.families.sparse.products import CrossProducts
from posdsl.compiler.forms.packing import NeedsEveryPair
from posdsl.data.streamed import obstacle
from posdsl.fit.fitting import Fit, Job
from posdsl.fit.selection import fit_job
from posdsl.grammar.diagnostics import PosdslError, SpecError
from posdsl.runtime.progress import notices

Answer = TypeVar("Answer")

_BACKEND = "sparse"
_WHAT_FITS = (
    "The sparse backend takes complete rows of data, with zeros, signs and lasso-type penalties that leave few edges, "
    "as in `statistic correlation` with `penalty lasso(0.3)`. A larger penalty leaves fewer."
)


def fit_at_any_size(job: Job) -> Fit:
    notes: list[str] = []
    fit = at_any_size(fit_job, job, notes)
    return replace(fit, notes=(*fit.notes, *notes)) if notes else fit


def planned(job: Job) -> Job:
    """The job as a fit would begin it, sparse or dense, with its plan made."""

    def with_plan(chosen: Job) -> Job:
        chosen.plan()
        return chosen

    return at_any_size(with_plan, job)


def at_any_size(work: Callable[[Job], Answer], job: Job, notes: list[str] | None = None) -> Answer:
    """The work on the job as a sparse model if it is one, and else as it stands. `notes` hears of a hand-over."""
    d, is_asked = len(job.dataset.sample.variables), job.settings.backend == _BACKEND
    is_only_way = is_asked or d > limits.MOST_VARIABLES
    is_routed = isinstance(job.dataset.sample.matrices, CrossProducts) and not (
        job.settings.backend or job.settings.own
    )
    if not (is_only_way or is_routed) or not job.outline.family.sparse():
        return work(job)
    has_started = False
    try:
        sparse = _as_sparse(job, may_hand_over=not is_only_way)
        sparse.plan()
        has_started = True
        return work(sparse)
    except (NeedsEveryPair, TooDense) as end:
        why = end.cause if isinstance(end, TooDense) else str(end)
        if is_only_way:
            raise _refusal(job, why) from None
    except PosdslError:  # the dense path has the last word on a faulty spec, since it counts the pairs truly
        if has_started or is_only_way:
            raise
    if has_started and notes is not None:
        notes.append(f"The sparse backend handed over to a dense one, since {why}.")
        notices.info("%s", notes[-1])
    return work(job)


def _as_sparse(job: Job, may_hand_over: bool) -> Job:
    dataset, family = job.dataset, SparseGaussian(may_hand_over)
    if not isinstance(dataset.sample.matrices, CrossProducts):
        if dataset.rows is None:
            raise NeedsEveryPair("there are no rows of data")
        if why := obstacle(dataset.rows.values, dataset.statistic, bool(dataset.sample.groups)):
            raise NeedsEveryPair(why)
        dataset = replace(dataset, is_streamed=True).with_rows(dataset.rows)
    return replace(job, outline=replace(job.outline, family=family), dataset=dataset, plans={})


def _refusal(job: Job, why: str) -> SpecError:
    d, program = len(job.dataset.sample.variables), job.outline.program
    cause = f"the backend {_BACKEND} does not accept this model: {why}"
    if d > limits.MOST_VARIABLES:
        cause = f"the model has {d:,} variables, and the limit is {limits.MOST_VARIABLES:,} unless it is sparse: {why}"
    return SpecError(cause, program.span("variables") or program.span("family"), _WHAT_FITS)
