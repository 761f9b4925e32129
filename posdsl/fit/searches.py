"""Find the signs of signed MTP2, or a CIS ordering, and fit the model for that choice."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.families.gaussian.existence import is_regular
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices, SearchRequest
from posdsl.fit.fitting import Fit, Job, fit_plan
from posdsl.fit.solving import solve_step
from posdsl.grammar.diagnostics import CertificateError, NoEstimateError, spell
from posdsl.runtime.progress import track

MOST_EXHAUSTIVE = {"gaussian": 12, "ising": 8, "table": 6}  # variables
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
    return _signs(job) if request.target == "signs" else _ordering(job, request)


def _signs(job: Job) -> tuple[Choices, str, dict[str, object]]:
    """The signs under which step 1 reaches its best objective."""
    R, kind = graphs.sample_correlation(job.dataset.sample), job.plan().space.kind
    scores: dict[bytes, float] = {}

    def score(flips: Array) -> float:
        if (key := graphs.fewer_flips(flips).tobytes()) not in scores:
            try:
                scores[key] = _objective(job, flips)
            except CertificateError:
                scores[key] = -np.inf
            except NoEstimateError as error:
                if "infeasible" not in error.cause:  # the likelihood is unbounded for these signs, so no signs are best
                    raise
                scores[key] = -np.inf
        return scores[key]

    best = graphs.forest_flips(R)
    if exhaustive := len(R) <= MOST_EXHAUSTIVE[kind] and not job.plan().canonical.general:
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
    note += f" {failed} of them had no certified estimate." * bool(failed)
    return (
        Choices(flips=graphs.fewer_flips(best)),
        note,
        {"exhaustive": exhaustive and not failed, "tried": len(scores)},
    )


def _objective(job: Job, flips: Array) -> float:
    plan = job.plan(Choices(flips=flips))
    terms, family = plan.canonical, FAMILIES[plan.space.kind]
    solved = solve_step(job.first_step(plan), job.settings)
    if not solved.passed:
        return -np.inf
    estimate = family.conclude(terms, solved.step, solved.solution, solved.found, solved.within)
    fit = family.loglik(estimate, job.dataset.sample) / job.dataset.sample.n
    return (2 * fit if plan.space.kind == "gaussian" else fit) - terms.penalty(estimate.theta)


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


def default_epsilon(n: float) -> float:
    """It tends to zero, but more slowly than the standard errors, which is what consistency needs."""
    return float(n**-0.25)


def weakest_coefficients(K: Array) -> tuple[Array, Array]:
    """For each variable, its smallest coefficient in the regression on the others, and on which one."""
    coefficients = -K / K.diagonal()[:, None]
    np.fill_diagonal(coefficients, np.inf)
    return coefficients.min(axis=1), coefficients.argmin(axis=1)


def marginalise(K: Array, v: int) -> Array:
    """The precision matrix without one variable."""
    rest = np.delete(np.arange(len(K)), v)
    return K[np.ix_(rest, rest)] - np.outer(K[rest, v], K[v, rest]) / K[v, v]


def _ordering(job: Job, request: SearchRequest) -> tuple[Choices, str, dict[str, object]]:
    """Peel off, again and again, a variable whose regression on the rest has no coefficient below -epsilon."""
    sample = job.dataset.sample
    epsilon = default_epsilon(sample.n) if request.epsilon is None else request.epsilon
    if not is_regular(sample.matrices[0]):
        FAMILIES["directed"].prepare(job.first_step(job.plan()))
        cause = "the estimate does not exist: the statistic is singular, so no regression on all the rest is unique"
        advice = "Use fewer variables than rows, or give the ordering: cis([a, b, c])."
        raise NoEstimateError(cause, request.span, advice)
    K, left, order = np.linalg.inv(graphs.to_correlation(sample.matrices[0])), list(range(len(sample.variables))), []
    while len(left) > 1:
        weakest, culprits = weakest_coefficients(K)
        best = len(left) - 1 - int((weakest >= weakest.max() - _ROUNDING)[::-1].argmax())
        if weakest[best] < -epsilon - _ROUNDING:
            raise _blocked([spell(sample.variables[v]) for v in left], weakest, culprits, epsilon, request)
        K = marginalise(K, best)
        order.append(left.pop(best))
    note = f"The ordering was found greedily, with epsilon = {epsilon:.3g}; the search was not exhaustive."
    return Choices(order=(*left, *reversed(order))), note, {"exhaustive": False, "epsilon": epsilon}


def _blocked(
    names: list[str], weakest: Array, culprits: Array, epsilon: float, request: SearchRequest
) -> NoEstimateError:
    what = f"a standardised coefficient below -epsilon = {-epsilon:.3g}" if epsilon else "a negative coefficient"
    lines = [f"  {names[v]} has {weakest[v]:.3g} on {names[culprits[v]]}" for v in np.argsort(-weakest)[:10]]
    lines.append(
        f"Raise epsilon to {-weakest.max() * 1.005:.3g} or more, or leave out a variable that blocks the rest."
    )
    cause = f"a CIS ordering does not exist: each of these {len(names)} variables has {what} on another"
    return NoEstimateError(cause, request.span, "\n".join(lines))
