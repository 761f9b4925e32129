"""Find the signs of signed MTP2, or a CIS ordering, and fit the model for that choice."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.families.directed.ordering import find_ordering
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices
from posdsl.fit.fitting import Fit, Job, fit_plan
from posdsl.fit.solving import solve_step
from posdsl.grammar.diagnostics import CertificateError, InfeasibleError
from posdsl.runtime.progress import track

_MOST_MOVES = 80  # tried from each point, the most promising first
_ROUNDING = 1e-10


def fit_with_search(job: Job, start: Fit | None = None) -> Fit:
    if not job.plan().search:
        return fit_plan(job, start=start)
    choices, note, summary = search(job)
    return replace(fit_plan(job, choices), notes=(note,), extras={"search": summary}, choices=choices)


def search(job: Job) -> tuple[Choices, str, dict[str, object]]:
    request = job.plan().search
    assert request is not None
    return _signs(job) if request.target == "signs" else find_ordering(job.first_step(job.plan()), request)


def _signs(job: Job) -> tuple[Choices, str, dict[str, object]]:
    """The signs under which step 1 reaches its best objective."""
    family = job.plan().space.family
    R = family.correlation(job.dataset.sample)
    scores: dict[bytes, float] = {}

    def score(flips: Array) -> float:
        if (key := graphs.fewer_flips(flips).tobytes()) not in scores:
            try:
                scores[key] = _objective(job, flips)
            except (CertificateError, InfeasibleError):  # an unbounded likelihood is passed on: no signs are best then
                scores[key] = -np.inf
        return scores[key]

    best = graphs.forest_flips(R)
    if exhaustive := len(R) <= family.most_exhaustive and not job.plan().canonical.general:
        candidates = (np.array([False, *rest]) for rest in product((False, True), repeat=len(R) - 1))
        for flips in track(candidates, 2 ** (len(R) - 1), "signs"):
            best = flips if score(flips) > score(best) + _ROUNDING else best
    else:
        best = max(best, np.zeros(len(R), dtype=bool), key=score)
        while (better := max(track(_moves(R, best), None, "signs"), key=score, default=best)) is not best:
            if score(better) <= score(best) + _ROUNDING:
                break
            best = better
    failed = sum(value == -np.inf for value in scores.values())
    how = "was exhaustive" if exhaustive else "was local, not exhaustive, so other signs may fit better"
    note = f"The search over signs {how}: {len(scores):,} choices were tried."
    if failed:
        note += f" {failed} of them had no certified estimate."
    return (
        Choices(flips=graphs.fewer_flips(best)),
        note,
        {"exhaustive": exhaustive and not failed, "tried": len(scores)},
    )


def _objective(job: Job, flips: Array) -> float:
    plan = job.plan(Choices(flips=flips))
    estimate, family = solve_step(job.first_step(plan), job.settings), plan.space.family
    if not estimate.passed:
        return -np.inf
    fit = family.loglik(estimate, job.dataset.sample) / job.dataset.sample.n
    return family.loss_scale * fit - plan.canonical.penalty(estimate.theta, estimate.unknowns)


def _moves(R: Array, flips: Array) -> Iterator[Array]:
    """Flip one variable, or a whole subtree of the spanning forest of |R|."""
    order, parents = graphs.spanning_forest(np.abs(R))
    subtrees = np.eye(len(R), dtype=bool)
    for v in order[::-1]:
        if parents[v] >= 0:
            subtrees[parents[v]] |= subtrees[v]
    moves = np.unique(np.vstack([np.eye(len(R), dtype=bool), subtrees]), axis=0)
    signs = np.where(flips, -1.0, 1.0)
    agreement = R * np.abs(R) * np.outer(signs, signs)
    across = ((moves @ agreement) * ~moves).sum(axis=1) / (((moves @ np.abs(agreement)) * ~moves).sum(axis=1) + 1e-300)
    return (flips ^ move for move in moves[np.argsort(across, kind="stable")[:_MOST_MOVES]])
