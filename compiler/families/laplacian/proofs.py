"""Turn a solver's suspicion that no Laplacian estimate exists into a witness. Each function raises if it succeeds.

A solver's answer is right to nine digits or so, and a witness must hold to rounding. So each is polished first, by
alternating between what the constraints give and the semidefinite cone, and only the check of the polished one counts.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posdsl.compiler.certificate.farkas import Inequality, implied
from posdsl.compiler.certificate.repair import Point, feasible_point
from posdsl.compiler.certificate.rounding import EPSILON, NEGLIGIBLE, Extrapolation
from posdsl.compiler.certificate.verdicts import infeasible
from posdsl.compiler.families.laplacian.existence import is_ray, unattained
from posdsl.compiler.families.laplacian.increments import Increments
from posdsl.compiler.families.laplacian.members import OTHER, positive
from posdsl.compiler.families.laplacian.space import laplacian, off_diagonal
from posdsl.compiler.families.laplacian.variograms import centred, variogram
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space
from posdsl.compiler.passes.recession import far_terms
from posdsl.compiler.passes.snapping import snap

_NOISE = (1e-7, 1e-4)  # shares of the largest, below which a solver's entries and eigenvalues are tried as zeros
_MOST_SLOPES, _MOST_ROUNDS = 12, 80  # of alternation, each with an eigendecomposition


def _semidefinite_part(space: Space, side: str, x: Array, noise: float, constant: Array | None = None) -> Array:
    """Without the eigenvalues up to this share of the largest. Given a variogram, only where that is singular."""

    def matrix(block: Array, side: str) -> Array:
        return laplacian(block, space.d) if side == CANONICAL else centred(packing.unpack(block, space.d))

    matrices = np.array([matrix(block, side) for block in space.blocks(x)])
    if constant is not None:
        values, vectors = np.linalg.eigh([matrix(block, MEAN) for block in space.blocks(constant)])
        vectors = vectors * (values <= 100 * NEGLIGIBLE * values.max())[:, None]
        matrices = (projection := vectors @ vectors.transpose(0, 2, 1)) @ matrices @ projection
    values, vectors = np.linalg.eigh(matrices)
    kept = vectors * np.where(values > noise * values.max(), values, 0.0)[:, None] @ vectors.transpose(0, 2, 1)
    return packing.by_block(lambda M: off_diagonal(M if side == CANONICAL else variogram(M)), kept)


def _targets(step: Step, V: Array) -> Iterator[Array]:
    """V without its small entries, and without its small eigenvalues; and nothing, for constraints that conflict."""
    for noise in _NOISE if np.isfinite(V).all() else ():
        yield np.where(np.abs(V) > noise * np.abs(V).max(), V, 0.0)
        yield _semidefinite_part(step.space, OTHER[step.side], V, noise)
    yield np.zeros(len(V))


def refute_constraints(step: Step, guess: Candidate, V: Array, sizes: Array) -> None:
    """The guess meets the constraints with the largest least eigenvalue. V is its multiplier, on the other side."""
    space, x = step.space, snap(step.terms, guess.x, sizes, _NOISE[0])
    for target in _targets(step, V):
        multipliers, extrapolate = guess.multipliers, Extrapolation()
        for _ in range(_MOST_SLOPES):
            inequalities = list(implied(step.terms, x, -space.weights * target, sizes, multipliers))
            for inequality in inequalities:
                _refute_by(step, inequality, x)
            if not inequalities or not inequalities[0].offset <= _NOISE[1] * inequalities[0].size:
                break
            reached, multipliers = -inequalities[0].slope / space.weights, inequalities[0].multipliers
            target = extrapolate(target, _semidefinite_part(space, OTHER[step.side], reached, 0.0))


def _refute_by(step: Step, inequality: Inequality, x: Array) -> None:
    """For a variogram and a Laplacian that are semidefinite, -tr(Gamma K) / 2 is positive if one is definite."""
    space, side, V = step.space, OTHER[step.side], -inequality.slope / step.space.weights
    V[space.structural_zeros()] = 0.0
    offset = inequality.offset + EPSILON * inequality.size
    if V.any():
        is_broken = offset <= NEGLIGIBLE * min(float(np.abs(inequality.slope * x).sum()), inequality.size)
    else:
        is_broken = offset < -NEGLIGIBLE * inequality.size
    if not is_broken or not all(_is_semidefinite(side, block, space.d) for block in space.blocks(V)):
        return
    symbol = space.symbols[step.side]
    matrices = [laplacian(b, space.d) if side == CANONICAL else packing.unpack(b, space.d) for b in space.blocks(V)]
    raise infeasible(
        step,
        f"The constraints imply that -tr(V {symbol}) / 2, averaged over any groups, is at most the bound. V is a "
        f"{'positive semidefinite Laplacian' if side == CANONICAL else 'variogram'}, so no {symbol} meets that.",
        V=np.array(matrices) if space.groups else matrices[0],
        bound=inequality.offset,
        multipliers=inequality.multipliers,
    )


def _is_semidefinite(side: str, block: Array, d: int) -> bool:
    """With each increment on its own scale. One that has none must have an empty row."""
    M = Increments.of(side, block, d).matrix(side, block)
    if M[M.diagonal() <= 0].any():
        return False
    scale = np.sqrt(positive(M.diagonal()))
    return bool(np.linalg.eigvalsh(M / scale / scale[:, None])[0] >= -NEGLIGIBLE)


def refute_existence(step: Step, direction: Array, unknowns: Array) -> None:
    """The direction costs next to nothing, and is about semidefinite."""
    sizes, terms = 1 / positive(step.statistic), far_terms(step.terms)
    if not 0 < (top := np.abs(terms.observed(direction, unknowns) / sizes).max()) < np.inf:
        return
    for noise in _NOISE:
        for constant in (None, step.statistic):
            x, free, extrapolate = direction / top, unknowns / top, Extrapolation()
            for _ in range(_MOST_ROUNDS):
                allowed: Point | None = feasible_point(terms, snap(terms, x, sizes, noise), free, sizes)
                if allowed is None:
                    break
                if is_ray(step, *allowed):
                    raise unattained(step, *allowed)
                seen = terms.observed(*allowed)
                move = _semidefinite_part(step.space, CANONICAL, seen, noise, constant) - seen
                if not EPSILON < np.abs(move / sizes).max() < 0.5:
                    break
                x, free = sizes * extrapolate(x / sizes, (allowed.x + move) / sizes), allowed.unknowns
