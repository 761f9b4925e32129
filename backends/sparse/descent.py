"""Minimise over a fixed set of pairs, by a quasi-Newton method that keeps to an orthant in each step:

    -log det K + tr(SK) + sum_ij max(L_ij K_ij, U_ij K_ij).

The gradient needs the inverse W only on those pairs, which costs about two sparse factorisations. If every pair were
free, the inverse of the Hessian would map G to K G K. That map, cut down to the free pairs, is the first guess that
limited-memory BFGS improves on.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from posdsl.backends.compiled import kernel
from posdsl.compiler.families.sparse.cholesky import Factor, Pattern
from posdsl.compiler.families.sparse.kernels import Lists
from posdsl.compiler.forms.packing import Array

_MEMORY = 12  # steps; more save few iterations, and each costs four passes over the pairs
_PATIENCE = 1_000  # iterations in which the residual must at least halve
_OVERHEAD = 1_000  # the work of an iteration for each entry, besides the factorisation's
_SUFFICIENT = 1e-4  # share of the predicted fall that a step must achieve
_SHORTEST = 1e-10  # share of a step, below which its direction is given up
_MOST_DETOURS = 3  # times that a direction is found anew, without the zeros that it would move the wrong way


@kernel
def _sandwich(neighbours: Lists, entries: Array, K: Array, G: Array) -> Array:
    """K G K on the pattern. Each matrix is a vector of entries, and `entries` has the place in it of each neighbour."""
    starts, members = neighbours.starts, neighbours.members
    product, column = np.zeros(len(K)), np.zeros(len(starts) - 1)
    for j in range(len(column)):
        for p in range(starts[j], starts[j + 1]):
            weight = K[entries[p]]
            if weight != 0:
                for q in range(np.uint64(starts[members[p]]), np.uint64(starts[members[p] + 1])):
                    column[members[q]] += weight * G[entries[q]]
        for p in range(starts[j], starts[j + 1]):
            if members[p] >= j:
                total = 0.0
                for q in range(np.uint64(starts[members[p]]), np.uint64(starts[members[p] + 1])):
                    total += K[entries[q]] * column[members[q]]
                product[entries[p]] = total
        for p in range(starts[j], starts[j + 1]):
            if K[entries[p]] != 0:
                for q in range(np.uint64(starts[members[p]]), np.uint64(starts[members[p] + 1])):
                    column[members[q]] = 0.0
    return product


def least_subgradient(x: Array, W: Array, lo: Array, hi: Array) -> Array:
    return np.where(x > 0, hi, np.where(x < 0, lo, np.clip(W, lo, hi))) - W


@dataclass(frozen=True, eq=False)
class Outcome:
    x: Array
    iterations: int
    converged: bool


class Descent:
    """Vectors hold the diagonal and then the pairs. W must end between lo = S + L and hi = S + U, with a unit diagonal.

    In these terms the objective is -log det K + sum_ij max(lo_ij K_ij, hi_ij K_ij). `guess` may replace K G K.
    """

    def __init__(
        self, pattern: Pattern, ends: Array, lo: Array, hi: Array, guess: Callable[[Array], Array] | None
    ) -> None:
        self.pattern, self.d, self.guess = pattern, (d := pattern.d), guess
        self.lo, self.hi = np.append(np.ones(d), lo), np.append(np.ones(d), hi)
        self.weights, self.has_kink = np.append(np.ones(d), np.full(len(lo), 2.0)), self.lo < self.hi
        each, pairs = np.arange(d), d + np.arange(len(lo))
        rows, columns = np.concatenate([each, *ends]), np.concatenate([each, *ends[::-1]])
        order = np.argsort(rows, kind="stable")
        self.neighbours = Lists(np.append(0, np.cumsum(np.bincount(rows))), columns[order].astype(np.uint32))
        self.entries = np.concatenate([each, pairs, pairs])[order].astype(np.uint32)
        self.history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)

    def _factor(self, x: Array) -> Factor | None:
        return self.pattern.factor(x[: self.d], x[self.d :])

    def _linear(self, x: Array) -> Array:
        return self.weights * x * np.where(x > 0, self.hi, np.where(x < 0, self.lo, 0.0))

    def minimise(self, x: Array, accuracy: float, most_work: float) -> Outcome:
        """From x, or from the identity if x is not positive definite, until no slope is larger than this."""
        if (factor := self._factor(x)) is None:
            factor = self._factor(x := 2 - self.weights)
        assert factor is not None
        W, log_det = np.concatenate(factor.inverse_on_edges()), factor.log_det
        iteration, mark, marked = 0, np.inf, 0
        while (residual := np.abs(slope := least_subgradient(x, W, self.lo, self.hi)).max()) > accuracy:
            if residual < mark / 2:
                mark, marked = residual, iteration
            if iteration > marked + _PATIENCE or iteration * (self.pattern.work + _OVERHEAD * len(x)) > most_work:
                break
            found = self._search(x, log_det, slope, self._direction(x, slope))
            if found is None:  # a short enough step against the slope itself always gains
                self.history.clear()
                if (found := self._search(x, log_det, slope, -slope)) is None:
                    break
            later, factor = found
            inverse = np.concatenate(factor.inverse_on_edges())
            self.history.append((later - x, W - inverse))
            x, W, log_det, iteration = later, inverse, factor.log_det, iteration + 1
        return Outcome(x, iteration, residual <= accuracy)

    def _direction(self, x: Array, slope: Array) -> Array:
        at_kink = (x == 0) & self.has_kink
        free = ~at_kink | (slope != 0)
        for _ in range(_MOST_DETOURS):
            direction = -self._inverse_hessian(x, slope, free)
            if not (uphill := at_kink & (direction * slope > 0)).any():
                break
            free &= ~uphill
        return direction

    def _first_guess(self, x: Array, G: Array) -> Array:
        return self.guess(G) if self.guess else _sandwich(self.neighbours, self.entries, x, G)

    def _inverse_hessian(self, x: Array, slope: Array, free: Array) -> Array:
        """The two loops of BFGS, in the inner product of symmetric matrices on the free entries."""
        weights, q, used = self.weights * free, slope * free, []
        for step, bend in reversed(self.history):
            weighted = weights * step
            if (curvature := weighted @ bend) > 0:
                used.append((step, bend, curvature, share := weighted @ q / curvature))
                q -= share * bend
        r = self._first_guess(x, q * free)
        if used:
            _, bend, curvature, _ = used[0]
            r *= curvature / ((weights * bend) @ self._first_guess(x, bend * free))
        for step, bend, curvature, share in reversed(used):
            r += (share - (weights * bend) @ r / curvature) * step
        return r * free

    def _search(self, x: Array, log_det: float, slope: Array, direction: Array) -> tuple[Array, Factor] | None:
        """Halve the step until it gains enough. An entry that would leave its orthant stops at zero."""
        side, linear, length = np.sign(np.where(x == 0, -slope, x)), self._linear(x), 1.0
        rounding = 1e-15 * (np.abs(linear).sum() + abs(log_det)) * x[: self.d].max()
        while length > _SHORTEST:
            trial = x + length * direction
            trial[self.has_kink & (trial * side <= 0)] = 0.0
            predicted = (self.weights * slope) @ (trial - x)
            if predicted < 0 and (factor := self._factor(trial)) is not None:
                change = (self._linear(trial) - linear).sum() - (factor.log_det - log_det)
                if change <= _SUFFICIENT * predicted + rounding:
                    return trial, factor
            length /= 2
        return None
