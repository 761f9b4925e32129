"""Where a Laplacian estimate does not exist, and why.

No K is a member unless its edges of positive weight connect the variables. And no member is optimal if some Laplacian
D >= 0, other than zero, that the constraints let K follow for ever has -tr(Gamma_hat D) / 2 + penalty(D) <= 0.
The checks here propose such a D, and believe only what `is_ray` confirms.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from posdsl.compiler.certificate.rounding import EPSILON, NEGLIGIBLE
from posdsl.compiler.certificate.verdicts import FARKAS, RAY, proved
from posdsl.compiler.families.gaussian.existence import SINGULAR, is_regular
from posdsl.compiler.families.laplacian.increments import Increments
from posdsl.compiler.families.laplacian.members import positive
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.families.laplacian.variograms import centred
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.passes.recession import far_cost
from posdsl.grammar.diagnostics import InfeasibleError, NoEstimateError, listing, spell

_MOST_CANDIDATES = 200
_MOST_PARTS = 6  # that a message names
_NONE = np.empty(0)


def check_existence(step: Step) -> None:
    """Raises where a graph, a bound, a pair or a clique shows that there is no estimate."""
    if step.side == MEAN:
        return _check_ceilings(step)
    for group in range(len(step.space.shares)):
        _check_connected(step, group)
    for direction in islice(_candidates(step), _MOST_CANDIDATES):
        if is_ray(step, direction, _NONE):
            raise unattained(step, direction, _NONE)
    return None


def _in_group(step: Step, group: int) -> str:
    return f" in group {step.space.groups[group]}" if step.space.groups else ""


def _check_ceilings(step: Step) -> None:
    space, terms = step.space, step.terms
    if len(low := np.setdiff1d(np.flatnonzero(terms.ceiling <= 0), space.structural_zeros())):
        entry, labels = space.entry(MEAN, low[0]), terms.merged.labels
        spans = terms.spans_at(*np.flatnonzero(labels == labels[low[0]]))[-6:]
        cause = f"the constraints are infeasible: {entry} is a variance, so it must be positive"
        error = InfeasibleError(cause, spans[-1] if spans else None, "Relax the bound.", related=spans)
        raise proved(error, FARKAS, "The ceiling is not positive.", entry=entry, ceiling=terms.ceiling[low[0]])


def _check_connected(step: Step, group: int) -> None:
    space, terms = step.space, step.terms
    may_join = packing.unpack(space.blocks(terms.floor)[group] < 0, space.d)
    if may_join[0, 1:].all() or not (labels := packing.components(space.d, np.array(np.nonzero(may_join)))).any():
        return
    parts = [[space.variables[v] for v in np.flatnonzero(labels == label)] for label in range(labels.max() + 1)]
    shown = [f"[{', '.join(map(spell, part[:8]))}{', ...' if len(part) > 8 else ''}]" for part in parts]
    cause = (
        f"the estimate does not exist{_in_group(step, group)}: the graph is not connected. "
        f"Its {len(parts)} parts are {listing(shown, _MOST_PARTS)}"
    )
    advice = (
        "Only differences are modelled, so edges with a negative entry of K must connect all the variables.\n"
        "Add edges between the parts, or fit each by itself with a `variables` line."
    )
    across = np.flatnonzero(packing.pack(labels != labels[:, None])) + group * packing.packed_size(space.d)
    spans = terms.spans_at(*across[:_MOST_CANDIDATES])[-6:]
    statement = "No entry of K between two parts can be negative, so u'Ku <= 0 for the indicator u of a part."
    error = InfeasibleError(cause, spans[-1] if spans else None, advice, related=spans)
    raise proved(error, FARKAS, statement, parts=parts)


def _candidates(step: Step) -> Iterator[Array]:
    """The edge of a pair whose weight costs nothing; and uu' for a contrast u on free entries that has no variance."""
    space, classes = step.space, step.terms.merged
    costs = classes.total(space.weights * step.statistic) - classes.lower
    for k in np.flatnonzero((costs <= 0) & (classes.floor == -np.inf))[: _MOST_CANDIDATES // 2]:
        yield np.where(classes.labels == k, -1.0, 0.0)
    below, above = step.terms.slopes()
    for group, is_free in enumerate(space.blocks((below == 0) & (above == 0))):
        block = space.blocks(step.statistic)[group]
        if not is_free.any() or is_regular(Increments.of(MEAN, block, space.d).matrix(MEAN, block)):
            continue
        Gamma = packing.unpack(block, space.d)
        for clique in _cliques(packing.unpack(is_free, space.d)):
            for contrast in _constant_contrasts(Gamma[np.ix_(clique, clique)]):
                u, direction = np.zeros(space.d), np.zeros(space.size)
                u[clique[: len(contrast)]] = contrast
                space.blocks(direction)[group] = off_diagonal(np.outer(u, u))
                yield direction


def _cliques(graph: Array) -> Iterator[Array]:
    """Maximal ones of three or more variables, until every edge has been in one."""
    left = graph.copy()
    for v in np.argsort(-graph.sum(axis=1), kind="stable"):
        while left[v].any():
            inside, common = np.arange(len(graph)) == v, graph[v].copy()
            while common.any():
                chosen = int((common * (1 + left[v])).argmax())
                inside[chosen], common = True, common & graph[chosen]
            left[np.ix_(inside, inside)] = False
            if inside.sum() > 2:
                yield np.flatnonzero(inside)


def _constant_contrasts(Gamma: Array) -> Iterator[Array]:
    """Of ever fewer of the first variables, since rounding spoils a contrast of many that lie close together."""
    count = len(Gamma)
    while count > 2 and (contrast := _constant_contrast(Gamma[:count, :count])) is not None:
        yield contrast
        count = (count + 2) // 2


def _constant_contrast(Gamma: Array) -> Array | None:
    """The one with the least variance, if that is next to nothing."""
    block = packing.pack(Gamma)
    basis = Increments.of(MEAN, block, len(Gamma))
    C = basis.matrix(MEAN, block)
    scale = np.sqrt(positive(C.diagonal()))
    values, vectors = np.linalg.eigh(C / scale / scale[:, None])
    if values[0] > SINGULAR:
        return None
    later, earlier = (np.bincount(ends, vectors[:, 0] / scale, len(Gamma)) for ends in basis.ends)
    return later - earlier


def on_data_scale(step: Step, seen: Array) -> list[Array]:
    """A direction's precision matrices of the increments that suit the data, each of which has the variance 1."""
    space, matrices = step.space, []
    for data, block in zip(space.blocks(step.statistic), space.blocks(seen), strict=True):
        basis = Increments.of(MEAN, data, space.d)
        scale = np.sqrt(positive(data)[basis.positions])
        matrices.append(basis.matrix(CANONICAL, block) * scale * scale[:, None])
    return matrices


def is_ray(step: Step, direction: Array, unknowns: Array) -> bool:
    """A rise that is only rounding in Gamma_hat counts as none."""
    space, seen = step.space, step.terms.observed(direction, unknowns)
    matrices = on_data_scale(step, seen)
    if not 0 < (trace := sum(D.trace() for D in matrices)) < np.inf:
        return False
    summands = -space.weights * step.statistic * seen / trace
    is_flat = abs(summands.sum()) <= NEGLIGIBLE * min(space.shares) + EPSILON * np.abs(summands).sum()
    slope = 0.0 if is_flat else float(summands.sum())
    cost = far_cost(step.terms, direction / trace, 1 / positive(step.statistic), NEGLIGIBLE, unknowns / trace)
    if not slope + cost <= NEGLIGIBLE * abs(slope):
        return False
    return all(np.linalg.eigvalsh(D)[0] >= -NEGLIGIBLE * trace for D in matrices)


def diagnose(step: Step, attempt: Candidate) -> None:
    """After a failure: see whether the attempt, or its last move, is on its way to infinity."""
    moves = [(attempt.x, attempt.unknowns)] + ([] if attempt.drift is None else [(attempt.drift, _NONE)])
    for direction, unknowns in moves if step.side == CANONICAL else ():
        if is_ray(step, direction, unknowns):
            raise unattained(step, direction, unknowns)


def unattained(step: Step, direction: Array, unknowns: Array) -> NoEstimateError:
    """For a direction that `is_ray` has confirmed."""
    space = step.space
    growth = np.array([D.diagonal() for D in space.matrices(step.terms.observed(direction, unknowns))])
    group = int(growth.max(axis=1).argmax())
    reason, advice = _why_unbounded(step, group, np.flatnonzero(growth[group] > 1e-8 * growth.max()))
    error = NoEstimateError(f"the estimate does not exist{_in_group(step, group)}: {reason}", advice=advice)
    statement = (
        "K can move along the Laplacian D for ever within the constraints. The likelihood reads a positive "
        "semidefinite change, and the trace term and the penalties together do not rise, so there is no minimum."
    )
    matrices, others = space.matrices(direction), {"unknowns": unknowns} if len(unknowns) else {}
    return proved(error, RAY, statement, D=np.array(matrices) if space.groups else matrices[0], **others)


def _why_unbounded(step: Step, group: int, used: Array) -> tuple[str, str]:
    """The cause and the advice, where these variables take part in a ray."""
    space, rows = step.space, step.sample.n * step.space.shares[group]
    Gamma = packing.unpack(space.blocks(step.statistic)[group], space.d)[np.ix_(used, used)]
    names = [spell(space.variables[v]) for v in used]
    leave_out = "Leave one of them out, or add a penalty such as lasso(0.1)."
    if len(zeros := np.argwhere(np.triu(Gamma == 0, 1))):
        a, b = (names[v] for v in zeros[0])
        if step.sample.matrices[group].diagonal().any():
            leave_out += (
                "\nTheir difference is constant, or so small that it is lost in the rounding of their variances."
            )
        return f"the variogram of {a} and {b} is zero, so the weight of their edge grows for ever", leave_out
    values = np.linalg.eigvalsh(centred(Gamma))
    if values[0] < -1e-9 * values[-1]:
        reason = f"the statistic gives a contrast of {listing(names)} a negative variance"
        return reason, "Add mtp2 or a larger penalty, or (repair = true) to a `statistic` line of correlations."
    if values[1] > 1e3 * SINGULAR * values[-1]:
        return f"the penalty falls faster than the likelihood along {listing(names)}", "Give it a smaller weight."
    if len(used) > round(rows):
        reason = f"{rows:.0f} rows are too few for {len(used)} variables that the model leaves free ({listing(names)})"
        return reason, "Add mtp2, a penalty such as lasso(0.1), or markov(G) on a sparser graph. For extremes, lower p."
    return f"the variogram is singular: a contrast of {listing(names)} has no variance", leave_out
