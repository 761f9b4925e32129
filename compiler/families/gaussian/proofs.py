"""Turn a solver's suspicion that no Gaussian estimate exists into a witness. Each function raises if it succeeds.

A solver's answer is right to nine digits or so, and a witness must hold to rounding. So each is polished first, and
only the check of the polished one counts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from posdsl.compiler.certificate.farkas import Inequality, implied
from posdsl.compiler.certificate.repair import Point, feasible_point
from posdsl.compiler.certificate.rounding import EPSILON, NEGLIGIBLE, Extrapolation
from posdsl.compiler.certificate.verdicts import infeasible
from posdsl.compiler.families.gaussian.existence import SINGULAR, data_sizes, is_ray, unattained
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.passes.recession import far_terms
from posdsl.compiler.passes.snapping import snap

_NOISE = (1e-7, 1e-4)  # shares of the largest, below which a solver's entries and eigenvalues are tried as zeros
_MOST_ROUNDS = 150  # of alternating projections, each with an eigendecomposition
_MOST_SLOPES = 12


def _spectral_part(M: Array, least: float, basis: Array | None = None) -> Array:
    """What is left of M within the span of the basis, without its eigenvalues up to `least`."""
    values, vectors = np.linalg.eigh(M if basis is None else basis.T @ M @ basis)
    vectors = (vectors if basis is None else basis @ vectors)[:, values > least]
    return vectors * values[values > least] @ vectors.T


def _null_space(M: Array, most: float) -> Array:
    values, vectors = np.linalg.eigh(M)
    return vectors[:, values <= most]


def refute_constraints(step: Step, guess: Candidate, V: Array, sizes: Array, slopes: int = _MOST_SLOPES) -> None:
    """The guess is the feasible matrix with the largest least eigenvalue, and V the multiplier of that eigenvalue.

    Each form of V is polished in at most so many `slopes`.
    """
    space = step.space
    x = snap(step.terms, guess.x, sizes, _NOISE[0])
    for target in _targets(step, step.terms.observed(x, guess.unknowns) / sizes, V * sizes):
        slope, multipliers, extrapolate = space.weights * target / sizes, guess.multipliers, Extrapolation()
        for _ in range(slopes):
            inequalities = list(implied(step.terms, x, slope, sizes, multipliers))
            for inequality in inequalities:
                _refute_by(step, inequality, x)
            if not inequalities or not inequalities[0].offset < _NOISE[1] * inequalities[0].size:
                break
            reached, multipliers = inequalities[0].slope * sizes / space.weights, inequalities[0].multipliers
            cone = packing.by_block(lambda M: packing.pack(_spectral_part(M, 0.0)), space.matrices(reached))
            target = extrapolate(target, cone)
            slope = space.weights * target / sizes


def _targets(step: Step, x: Array, V: Array) -> Iterator[Array]:
    """V on the variables that matter: made definite there; cut to its rank; and then also made orthogonal to x."""
    space = step.space
    if not np.isfinite(V).all():
        return
    for noise in _NOISE:
        least, kinds = noise * np.abs(V).max(), []
        for M, X in zip(space.matrices(V), space.matrices(x), strict=True):
            kind, kept = np.zeros((3, *M.shape)), np.flatnonzero(M.diagonal() > least)
            if len(kept):
                within = np.ix_(kept, kept)
                kind[0][within] = M[within] + least * np.eye(len(kept))
                kind[1][within] = _spectral_part(M[within], least)
                kind[2][within] = _spectral_part(M[within], least, _null_space(X[within], noise * np.abs(X).max()))
            kinds.append([packing.pack(each) for each in kind])
        yield from np.concatenate(kinds, axis=1)
    yield np.zeros(space.size)


def _refute_by(step: Step, inequality: Inequality, x: Array) -> None:
    """tr(VX) is positive for a positive definite X, if V is positive semidefinite and not zero."""
    space, offset = step.space, inequality.offset + EPSILON * inequality.size
    matrices = space.matrices(inequality.slope / space.weights)
    on_diagonal = packing.diagonal_positions(space.d)
    scale = float(np.abs(space.blocks(inequality.slope * x)[:, on_diagonal]).sum())
    is_met = (
        offset > NEGLIGIBLE * min(scale, inequality.size)
        if inequality.slope.any()
        else not offset < -NEGLIGIBLE * inequality.size
    )
    if is_met or not all(map(_is_semidefinite, matrices)):
        return
    symbol = space.symbols[step.side]
    raise infeasible(
        step,
        f"The constraints imply that tr(V {symbol}), averaged over any groups, is at most the bound. "
        f"V is positive semidefinite, so no positive definite {symbol} meets that.",
        V=np.squeeze(matrices, 0) if len(matrices) == 1 else np.array(matrices),
        bound=inequality.offset,
        multipliers=inequality.multipliers,
    )


def _is_semidefinite(V: Array) -> bool:
    """On the scale of its own diagonal."""
    kept = V.diagonal() > 0
    if V[~kept].any():
        return False
    roots = np.sqrt(V.diagonal()[kept])
    return bool(np.linalg.eigvalsh(V[np.ix_(kept, kept)] / roots / roots[:, None]).min(initial=0.0) >= -NEGLIGIBLE)


def refute_existence(step: Step, direction: Array, unknowns: Array) -> None:
    """Alternate between the directions that the constraints allow and the semidefinite ones of the same rank."""
    space, sizes, terms = step.space, data_sizes(step), far_terms(step.terms)
    top = np.abs(terms.observed(direction, unknowns) / sizes).max()
    if not 0 < top < np.inf:
        return
    statistics = space.matrices(packing.by_block(packing.pack, step.matrices) * sizes)
    nulls = [_null_space(R, SINGULAR) for R in statistics]
    choices: list[Sequence[Array | None]] = [[None] * len(nulls)]
    if any(null.size for null in nulls):
        choices.append(nulls)
    for noise in _NOISE:
        for bases in choices:
            point, extrapolate, mark = Point(direction / top, unknowns / top), Extrapolation(), np.inf
            for count in range(_MOST_ROUNDS):
                allowed = feasible_point(terms, snap(terms, point.x, sizes, noise), point.unknowns, sizes)
                if allowed is None:
                    break
                if is_ray(step, *allowed):
                    raise unattained(step, *allowed)
                seen = terms.observed(*allowed) / sizes
                parts = zip(space.matrices(seen), bases, strict=True)
                move = np.concatenate([packing.pack(_spectral_part(D, noise, basis)) for D, basis in parts]) - seen
                if count % 20 == 0 and not EPSILON < np.abs(move).max() < mark / 2:
                    break
                mark = np.abs(move).max() if count % 20 == 0 else mark
                point = Point(sizes * extrapolate(point.x / sizes, allowed.x / sizes + move), allowed.unknowns)
