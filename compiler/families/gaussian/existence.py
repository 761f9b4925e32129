"""Where a Gaussian estimate does not exist, and why.

It does not just where tr(SD) + penalty(D) <= 0 for some D >= 0, other than zero, that the constraints let K
follow for ever. The checks here propose such a D, and believe only what `is_ray` confirms.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posdsl.compiler import graphs, lapack
from posdsl.compiler.certificate.rounding import EPSILON, NEGLIGIBLE
from posdsl.compiler.certificate.verdicts import FARKAS, RAY, open_question, proved
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.graphs import deviations
from posdsl.compiler.passes.recession import far_cost
from posdsl.grammar.diagnostics import InfeasibleError, NoEstimateError, listing, spell

SINGULAR = 1e-11  # an eigenvalue of a correlation matrix that is too small to fit a model around
_MOST_CANDIDATES = 200
REPAIR = "To fit a positive definite matrix near it instead, add (repair = true) to the `statistic` line."


def check_bounds(step: Step) -> None:
    """Refuse bounds that no positive definite matrix meets, where one entry shows it."""
    space, terms = step.space, step.terms
    on_diagonal = packing.diagonal_positions(space.d)
    highest = space.blocks(terms.ceiling)[:, on_diagonal]
    if (highest == np.inf).all():
        return
    if (highest <= 0).any():
        group, v = np.argwhere(highest <= 0)[0]
        k = int(group * packing.packed_size(space.d) + on_diagonal[v])
        reason, spans = (
            "must be positive",
            terms.spans_at(*np.flatnonzero(terms.merged.labels == terms.merged.labels[k])),
        )
    else:
        room = packing.by_block(packing.pack_outer, np.sqrt(highest))
        room.reshape(len(highest), -1)[:, on_diagonal] = np.inf
        if not (beyond := np.maximum(terms.floor, -terms.ceiling) >= room).any():
            return
        k = int(beyond.argmax())
        reason, spans = f"must be less than {room[k]:g} in size, given the bounds on the diagonal", terms.spans_at(k)
    cause = f"the constraints are infeasible: in a positive definite matrix {space.entry(step.side, k)} {reason}"
    error = InfeasibleError(cause, spans[-1] if spans else None, "Relax the bound.", related=spans[-6:])
    statement = f"The entry must lie between the floor and the ceiling, but it {reason}."
    raise proved(
        error, FARKAS, statement, entry=space.entry(step.side, k), floor=terms.floor[k], ceiling=terms.ceiling[k]
    )


def is_regular(S: Array) -> bool:
    factor, failed = lapack.dpotrf(S.T, lower=True, clean=False)
    return not failed and bool((factor.diagonal() ** 2 > 1e3 * SINGULAR * S.diagonal()).all())


def check_gaussian(step: Step) -> None:
    check_bounds(step)
    if step.side != CANONICAL:
        return
    doubt = None
    for group, S in enumerate(step.matrices):
        if is_regular(S):
            continue
        R = graphs.to_correlation(S)
        np.fill_diagonal(R, S.diagonal() > 0)
        for _, (members, vector) in zip(range(_MOST_CANDIDATES), _candidates(step, group, R), strict=False):
            u = np.zeros(len(S))
            u[members] = vector / deviations(S)[members]
            direction = np.zeros(step.space.size)
            direction.reshape(len(step.matrices), -1)[group] = packing.pack_outer(u)
            mirror, used = step.terms.mirror, members[np.abs(vector) > 1e-6 * np.abs(vector).max()]
            for D in (direction,) if mirror is None else (direction, direction + direction[mirror]):
                slope, cost = _rates(step, D, np.empty(0))
                if _never_rises(slope, cost):
                    raise with_ray(explain_unbounded(step, group, used), step, D)
                doubt = used if cost <= 0 and slope <= SINGULAR else doubt
    if doubt is not None:
        names = listing(spell(step.space.variables[v]) for v in doubt)
        advice = (
            "Rounding hides the optimum, if there is one. Leave one of them out, or add a penalty such as lasso(0.1)."
        )
        raise open_question(f"{names} are all but linearly dependent, so the estimate may not exist", advice)


def _candidates(step: Step, group: int, R: Array) -> Iterator[tuple[Array, Array]]:
    """Null vectors of R, or worse, on constant columns, on collinear pairs, and on cliques of free entries."""
    d = len(R)
    below, above = (packing.unpack(s.reshape(len(step.matrices), -1)[group] == 0, d) for s in step.terms.slopes())
    grows = above.diagonal()
    for v in np.flatnonzero(grows & (R.diagonal() == 0)):
        yield np.array([v]), np.ones(1)
    collinear = (below & (R > 1 - SINGULAR)) | (above & (R < SINGULAR - 1))
    for i, j in np.argwhere(np.triu(collinear & grows & grows[:, None], 1)):
        yield np.array([i, j]), np.array([1.0, -np.sign(R[i, j])])
    free = below & above & grows & grows[:, None]
    np.fill_diagonal(free, False)
    covered = np.zeros((d, d), dtype=bool)
    for v in np.argsort(-free.sum(axis=1), kind="stable"):
        while (fresh := free[v] & ~covered[v]).any():  # a maximal clique through an edge that none has had yet
            clique = [v, int(fresh.argmax())]
            common = free[clique].all(axis=0)
            while common.any():
                clique.append(int(common.argmax()))
                common &= free[clique[-1]]
            members = np.sort(clique)
            covered[np.ix_(members, members)] = True
            if len(members) > 2 and (vector := _null_vector(R[np.ix_(members, members)])) is not None:
                yield members[: len(vector)], vector


def _null_vector(R: Array) -> Array | None:
    """The first variable that those before it explain in full, less its regression on them."""
    factor, failed = lapack.dpotrf(R, lower=True)
    pivots = factor.diagonal()[: failed - 1 if failed else len(R)] ** 2
    k = int(np.append(pivots < 1e3 * SINGULAR, True).argmax())
    return None if k == len(R) else np.append(-np.linalg.solve(R[:k, :k], R[:k, k]), 1.0)


def data_sizes(step: Step) -> Array:
    return 1 / packing.by_block(lambda S: packing.pack_outer(deviations(S)), step.matrices)


def _rates(step: Step, direction: Array, unknowns: Array) -> tuple[float, float]:
    """How fast tr(SK) and the penalties rise, per unit of trace. A tr(SD) that is only rounding in S is zero."""
    space, sizes, seen = step.space, data_sizes(step), step.terms.observed(direction, unknowns)
    trace = space.blocks(seen / sizes)[:, packing.diagonal_positions(space.d)].sum()
    summands = space.weights * seen / trace * packing.by_block(packing.pack, step.matrices)
    is_flat = abs(summands.sum()) <= NEGLIGIBLE * min(space.shares) + EPSILON * np.abs(summands).sum()
    cost = far_cost(step.terms, direction / trace, sizes, NEGLIGIBLE, unknowns / trace)
    return 0.0 if is_flat else float(summands.sum()), cost


def _never_rises(slope: float, cost: float) -> bool:
    return slope + cost <= NEGLIGIBLE * abs(slope)


def is_ray(step: Step, direction: Array, unknowns: Array) -> bool:
    scaled = step.terms.observed(direction, unknowns) / data_sizes(step)
    if not 0 < (top := np.abs(scaled).max()) < np.inf:
        return False
    is_semidefinite = all(np.linalg.eigvalsh(D)[0] >= -NEGLIGIBLE * top for D in step.space.matrices(scaled))
    return is_semidefinite and _never_rises(*_rates(step, direction, unknowns))


def diagnose_gaussian(step: Step, attempt: Candidate) -> None:
    """After a failure: see whether the attempt itself, or its last move, is on its way to infinity."""
    if step.side == CANONICAL:
        for direction, unknowns in ((attempt.x, attempt.unknowns), (attempt.drift, np.empty(0))):
            if direction is not None and is_ray(step, direction, unknowns):
                raise unattained(step, direction, unknowns)


def beyond_precision(step: Step, x: Array, inverse: Array) -> str:
    """Advice, if two variables that all but coincide have made an attempt too nearly singular for any solver."""
    space = step.space
    on_diagonal = packing.diagonal_positions(space.d)
    if step.side != CANONICAL or not len(inverse):
        return ""
    inflation = space.blocks(x)[:, on_diagonal] * space.blocks(inverse)[:, on_diagonal]
    group, v = divmod(int(inflation.argmax()), space.d)
    distances = 1 - np.abs(graphs.to_correlation(step.matrices[group])[v])
    distances[v] = 1.0
    if inflation.max() < 1e6 or not 0 < distances.min() < 1e-5:
        return ""
    names = listing(spell(space.variables[k]) for k in sorted((v, distances.argmin())))
    return (
        f"The correlation of {names} is within {distances.min():.0e} of perfect, and rounding hides the optimum: "
        "the question is open.\nLeave one of them out, or add a penalty such as lasso(0.01)."
    )


def with_ray(error: NoEstimateError, step: Step, direction: Array, **others: Array) -> NoEstimateError:
    matrices = step.space.matrices(direction)
    statement = (
        "K can move along D for ever within the constraints. The likelihood reads a positive semidefinite change, "
        "and the trace term and the penalties together do not rise, so the objective falls without bound."
    )
    return proved(error, RAY, statement, D=matrices[0] if len(matrices) == 1 else np.array(matrices), **others)


def unattained(step: Step, direction: Array, unknowns: Array) -> NoEstimateError:
    """For a direction that `is_ray` has confirmed."""
    on_diagonal = step.space.blocks(step.terms.observed(direction, unknowns))[
        :, packing.diagonal_positions(step.space.d)
    ]
    growth = on_diagonal * [deviations(S) ** 2 for S in step.matrices]
    group = int(growth.max(axis=1).argmax())
    error = explain_unbounded(step, group, np.flatnonzero(growth[group] > 1e-4 * growth.max()))
    return with_ray(error, step, direction, **({"unknowns": unknowns} if len(unknowns) else {}))


def explain_unbounded(step: Step, group: int, members: Array) -> NoEstimateError:
    S, sample = step.matrices[group], step.sample
    names = listing(spell(sample.variables[v]) for v in members)
    rows, where = sample.n * sample.shares[group], f" in group {sample.groups[group]}" if sample.groups else ""
    advice = "Leave one of them out, or add a penalty such as lasso(0.1)."
    if len(members) == 1 and S[members[0], members[0]] <= 0:
        constant = [spell(sample.variables[v]) for v in np.union1d(members, np.flatnonzero(S.diagonal() <= 0))]
        reason = f"{listing(constant)} {'is' if len(constant) == 1 else 'are'} constant"
        advice = f"Leave {'it' if len(constant) == 1 else 'them'} out: variables all - [{', '.join(constant)}]"
        if len(constant) == len(S):
            advice = "Nothing varies in these rows. Correct them, or leave them out of the data."
    elif np.linalg.eigvalsh(graphs.to_correlation(S))[0] < -1e-9:
        reason = (
            f"the statistic is not positive semidefinite; its smallest eigenvalue is {np.linalg.eigvalsh(S)[0]:.3g}"
        )
        advice = f"{REPAIR}\nA larger penalty may also do."
    elif len(members) >= round(rows) and len(members) > 2:
        reason = f"{rows:.0f} rows are too few for {len(members)} variables that the model leaves free ({names})"
        advice = "Add a penalty such as lasso(0.1), or a constraint such as mtp2 or markov(G) on a sparser graph."
    elif len(members) == 2:
        reason = f"{names} are perfectly correlated"
    elif np.linalg.eigvalsh(graphs.to_correlation(S))[0] < 1e3 * SINGULAR:
        reason = f"{names} are linearly dependent"
    else:
        reason = f"the penalty falls faster than the likelihood along {names}"
        advice = "Give its linear terms a smaller weight."
    return NoEstimateError(f"the estimate does not exist{where}: {reason}", advice=advice)
