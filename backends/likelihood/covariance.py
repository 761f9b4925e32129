"""Gaussian step 3 where only Sigma is constrained, by zeros, bounds and ties: covariance graphs above all.

It minimises log det Sigma + tr(S K) over the classes of Sigma by a projected Newton method. The gradient is K - K S K,
and the Hessian takes V to the symmetric part of K V (2 K S K - K). Conjugate gradients solve for the step, with
V -> Sigma V Sigma, the inverse of the Fisher information of the whole matrix, as the preconditioner.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.compiler import lapack
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.likelihood.problem import RUNAWAY, JointCandidate, JointStep

_MOST_STEPS = 500
_MOST_INNER = 2_000  # conjugate gradients in one step
_MOST_HOLDINGS = 5  # solves in one step, each with more classes held on their bounds
_SUFFICIENT = 1e-4  # the share of its promised gain that a step must deliver
_AT_BOUND = 1e-3  # a class this near to a bound, relative to the slope that presses it there, is put on it
_KICK = 1e-2  # the length of a random move away from a saddle, in the Fisher metric
_SPARSE_FROM, _SPARSE_BELOW = 150, 0.04  # variables and density, at which sparse products beat dense ones


@dataclass(frozen=True)
class _Point:
    """Each matrix has a first axis for the group."""

    z: Array
    Sigma: Array
    K: Array
    value: float


class _Problem:
    """z has a value for each class that can move."""

    def __init__(self, step: JointStep) -> None:
        space, classes = step.space, step.mean.merged
        self.S, self.shares, d = np.array(step.sample.matrices), np.array(space.shares), space.d
        self.entries = np.flatnonzero(step.mean.floor < step.mean.ceiling)
        free, self.labels = np.unique(classes.labels[self.entries], return_inverse=True)
        self.floor, self.ceiling, self.weights = classes.floor[free], classes.ceiling[free], space.weights[self.entries]
        self.totals = np.bincount(self.labels, self.weights, len(free))
        self.fixed = np.array(space.matrices(np.where(step.mean.floor < step.mean.ceiling, 0.0, step.mean.floor)))
        group, positions = np.divmod(self.entries, packing.packed_size(d))
        i, j = packing.ends(positions, d)
        self.upper, self.lower = (group * d + i) * d + j, (group * d + j) * d + i
        self.pattern = None
        if len(self.S) == 1 and d >= _SPARSE_FROM and 2 * len(self.entries) < _SPARSE_BELOW * d * d:
            self.pattern = sparse.csr_array(self.spread(np.arange(1, len(free) + 1))[0].astype(np.int64))

    def within_bounds(self, z: Array) -> Array:
        return np.clip(z, self.floor, self.ceiling)

    def spread(self, z: Array) -> Array:
        V = np.zeros(self.S.size)
        V[self.upper] = V[self.lower] = z[self.labels]
        return V.reshape(self.S.shape)

    def gather(self, M: Array) -> Array:
        """The inner product of M with each class."""
        M = M.ravel()
        return np.bincount(self.labels, self.weights * (M[self.upper] + M[self.lower]) / 2, len(self.totals))

    def sandwich(self, X: Array, z: Array, Y: Array) -> Array:
        if (pattern := self.pattern) is None:
            return self.gather(X @ self.spread(z) @ Y)
        return self.gather(X[0] @ (sparse.csr_array((z[pattern.data - 1], pattern.indices, pattern.indptr)) @ Y[0]))

    def at(self, z: Array) -> _Point | None:
        Sigma = self.fixed + self.spread(z)
        K, value = np.empty_like(Sigma), 0.0
        for group, share in enumerate(self.shares):
            factor, failed = lapack.dpotrf(Sigma[group], lower=True)
            if failed:
                return None
            log_det = 2 * np.log(factor.diagonal()).sum()
            half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
            K[group] = half + np.tril(half, -1).T
            value += share * (log_det + np.vdot(K[group], self.S[group]))
        return _Point(z, Sigma, K, value) if np.isfinite(value) else None


def solve(step: JointStep, tolerance: float, start: JointCandidate) -> Iterator[JointCandidate]:
    problem, generator = _Problem(step), np.random.default_rng(0)
    mean = packing.by_block(lambda K: packing.pack(np.linalg.inv(K)), step.space.matrices(start.x))
    point = problem.at(problem.within_bounds(_class_means(problem, mean[problem.entries])))
    offered, iteration, last = 0, 0, point
    while point and iteration < _MOST_STEPS:
        iteration, last = iteration + 1, point
        if (np.einsum("gii->gi", point.K) * np.einsum("gii->gi", point.Sigma)).max() > RUNAWAY:
            break
        KSK, roots = point.K @ problem.S @ point.K, np.sqrt(np.einsum("gii->gi", point.K))
        gradient, forces = problem.gather(point.K - KSK), problem.gather(roots[:, :, None] * roots[:, None, :])
        sizes, bound = problem.totals / forces, np.where(gradient > 0, problem.floor, problem.ceiling)
        slope, room = np.abs(gradient) / forces, np.abs(point.z - bound) / sizes
        free, error = room > _AT_BOUND * slope, np.minimum(slope, room).max(initial=0.0)
        if error <= tolerance / 10:
            yield _candidate(point, iteration)
            if (offered := offered + 1) > 4:
                return
            if offered % 2 == 0:  # more digits did not help, so this may be a saddle
                kick = generator.standard_normal(len(gradient)) * sizes
                kick *= _KICK / np.sqrt(max(float(kick @ problem.sandwich(point.K, kick, point.K)), 1e-300))
                point = problem.at(problem.within_bounds(point.z + kick))
                continue
        move = _inward(problem, point, 2 * KSK - point.K, gradient, free, min(0.3, np.sqrt(error)))
        point = _search(problem, point, gradient, np.where(free, move, bound - point.z))
    if last:
        yield _candidate(last, iteration)


def _class_means(problem: _Problem, values: Array) -> Array:
    return np.bincount(problem.labels, problem.weights * values, len(problem.totals)) / problem.totals


def _candidate(point: _Point, iterations: int) -> JointCandidate:
    return JointCandidate(packing.by_block(packing.pack, point.K), iterations)


def _inward(problem: _Problem, point: _Point, M: Array, gradient: Array, free: Array, accuracy: float) -> Array:
    """Newton's step, with each class held that it would take out through a bound on which it lies."""
    for _ in range(_MOST_HOLDINGS):
        move = _newton(problem, point, M, gradient * free, free, accuracy)
        is_outward = np.where(move > 0, point.z >= problem.ceiling, (move < 0) & (point.z <= problem.floor))
        if not is_outward.any():
            break
        free = free & ~is_outward
    return move


def _newton(problem: _Problem, point: _Point, M: Array, gradient: Array, free: Array, accuracy: float) -> Array:
    """A direction of negative curvature ends the search. It is followed as far as Fisher scoring would follow it."""

    def precondition(r: Array) -> Array:
        return free * problem.sandwich(point.Sigma, r / problem.totals, point.Sigma) / problem.totals

    move, r = np.zeros(len(gradient)), -gradient
    p = precondition(r)
    left = first = r @ p
    for _ in range(_MOST_INNER):
        if left <= accuracy**2 * first:
            break
        bent = free * problem.sandwich(point.K, p, M)
        if (curvature := p @ bent) <= 0:
            return move + p * left / max(-curvature, p @ problem.sandwich(point.K, p, point.K) / 4)
        move, r = move + left / curvature * p, r - left / curvature * bent
        z, before = precondition(r), left
        left = r @ z
        p = z + left / before * p
    return move


def _search(problem: _Problem, point: _Point, gradient: Array, move: Array) -> _Point | None:
    """Halving alone would creep up to a bound, so the length that just reaches the first one is tried too."""
    rounding, lengths = 1e-14 * np.vdot(np.abs(point.K), np.abs(problem.S)), 0.5 ** np.arange(40)
    reaches = (np.where(move > 0, problem.ceiling, problem.floor) - point.z)[move != 0] / move[move != 0]
    if (first := reaches[reaches > 0].min(initial=1.0)) < 1:
        lengths = np.sort(np.append(lengths, first * (1 + 1e-9)))[::-1]
    for length in lengths:
        z = problem.within_bounds(point.z + length * move)
        trial = problem.at(z)
        if trial and trial.value <= point.value + _SUFFICIENT * min(gradient @ (z - point.z), 0.0) + rounding:
            return trial
    return None
