"""Zeros, signs and lasso-type penalties for many variables, from the rows of the data:

    minimise  -log det K + tr(SK) + sum_ij max(L_ij K_ij, U_ij K_ij).

Each round surveys all the pairs for those that break their conditions, lets the worst of them into a working set, and
minimises over that set. As in SQUIC (Bollhöfer, Eftekhari, Scheidegger and Schenk 2019), nothing of size d^2 is held.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np

from posdsl.backends.sparse.descent import Descent, Outcome
from posdsl.backends.sparse.regressions import by_regressions
from posdsl.compiler.families.sparse.cholesky import FillsIn, Pattern, parts
from posdsl.compiler.families.sparse.limits import most_work, too_dense
from posdsl.compiler.families.sparse.precision import Precision, SparseCandidate, precision_of
from posdsl.compiler.families.sparse.products import cross_products
from posdsl.compiler.families.sparse.space import limits_of_dual, sparse_space
from posdsl.compiler.families.sparse.survey import NEAR, survey
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step

_MOST_ROUNDS = 40
_MOST_FACTORISATIONS = 200  # of the largest allowed size, or as much work in smaller ones, in a round
_ENTERING = 4  # new pairs for each variable in a round, besides as many as it has; more would fill in for nothing
_SETTLED = 0.01  # once no new pair breaks its condition by more, a round aims at the final accuracy
_ROUGHLY = 0.02  # and until then, at this share of the worst breach
_FINEST = 1e-14


class _Round:
    """The pairs in doubt at K, on the scale where the optimal W has a unit diagonal."""

    def __init__(self, step: Step, K: Precision, variances: Array) -> None:
        if (inverse := K.inverse()) is None:
            inverse = (K := _independence(variances)).inverse()
        assert inverse is not None
        space, found = sparse_space(step.space), survey(step, K, inverse)
        is_pair, self.deviations = found.K.is_pair, np.sqrt(variances)
        self.positions, self.ends = found.K.positions[is_pair], np.array(found.K.ends)[:, is_pair]
        self.units = self.deviations[self.ends].prod(axis=0)
        L, U = (limit[space.coordinates(self.positions)] / self.units for limit in limits_of_dual(space, step.terms))
        S, W = found.S[is_pair] / self.units, found.W[is_pair] / self.units
        self.diagonal, self.x = K.diagonal * variances, found.K.values[is_pair] * self.units
        self.lo, self.hi = S + L, S + U
        self.breaches = np.where(self.x == 0, np.maximum(self.lo - W, W - self.hi), 0.0)
        self.is_free = L == U
        self.products = cross_products(step.sample.matrices)
        self.is_near = (self.x == 0) & ((W - S <= NEAR * L) | (W - S >= NEAR * U))

    def working_set(self) -> Array:
        """The edges, the pairs without a kink, and each variable's worst other pairs."""
        chosen = (self.x != 0) | self.is_free
        room = _ENTERING + np.bincount(self.ends[:, chosen].ravel(), minlength=len(self.diagonal))
        waiting = np.flatnonzero(self.is_near & ~chosen)
        waiting = waiting[np.argsort(-self.breaches[waiting], kind="stable")]
        variables = self.ends[:, waiting].T.ravel()
        order = np.argsort(variables, kind="stable")
        places = np.arange(len(order)) - np.searchsorted(variables[order], variables[order])
        chosen[waiting[order[places < room[variables[order]]] // 2]] = True
        return np.flatnonzero(chosen)

    def _statistic(self, members: Array, i: Array, j: Array) -> Array:
        first, second = members[i], members[j]
        S = self.products.at(packing.position(first, second, len(self.diagonal)))
        return np.where(i == j, 1.0, S / self.deviations[first] / self.deviations[second])

    def minimise(self, working: Array, accuracy: float) -> tuple[Precision, list[Outcome]]:
        d, problems = len(self.diagonal), []
        allowed = most_work(d)
        for members, edges, ends in parts(d, *self.ends[:, working]):
            try:
                pattern = Pattern(len(members), ends, allowed)
            except FillsIn:
                raise too_dense(d, "the graph has so many edges that its Cholesky factor fills in") from None
            problems.append((members, working[edges], ends, pattern))
            allowed -= pattern.work
        outcomes = []
        for members, pairs, ends, pattern in problems:
            start = np.append(self.diagonal[members], self.x[pairs])
            guess = None
            if len(pairs) and self.is_free[pairs].all():
                guess = by_regressions(len(members), ends, partial(self._statistic, members))
            descent = Descent(pattern, ends, self.lo[pairs], self.hi[pairs], guess)
            outcomes.append(descent.minimise(start, accuracy, _MOST_FACTORISATIONS * most_work(d)))
            self.diagonal[members], self.x[pairs] = np.split(outcomes[-1].x, [len(members)])
        edges = np.flatnonzero(np.abs(self.x) > _FINEST)
        positions = np.append(packing.diagonal_positions(d), self.positions[edges])
        values = np.append(self.diagonal / self.deviations**2, self.x[edges] / self.units[edges])
        order = np.argsort(positions)
        return Precision(d, positions[order], values[order]), outcomes


def _independence(variances: Array) -> Precision:
    return Precision(len(variances), packing.diagonal_positions(len(variances)), 1 / variances)


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    space = sparse_space(step.space)
    L, U = limits_of_dual(space, step.terms)
    variances = cross_products(step.sample.matrices).variances + U[space.weights == 1]
    K = _independence(variances)
    if start is not None:
        K = precision_of(start, space.d)
        at = space.coordinates(K.positions)
        K = Precision(space.d, K.positions, np.where(np.isinf(np.where(K.values > 0, U[at], L[at])), 0.0, K.values))
    accuracy, iterations, has_yielded = tolerance / 20, 0, False
    for count in range(1, _MOST_ROUNDS + 1):
        current = _Round(step, K, variances)
        working, breach = current.working_set(), current.breaches.max(initial=0.0)
        if has_yielded and breach <= accuracy:
            accuracy /= 100
        waiting = np.delete(current.breaches, working).max(initial=0.0) > accuracy
        is_last = not waiting and (breach <= _SETTLED or current.is_free[working].all())
        logging.getLogger("posdsl.progress").info("Solving for %s pairs, in round %d", f"{len(working):,}", count)
        K, outcomes = current.minimise(working, accuracy if is_last else max(accuracy, _ROUGHLY * breach))
        iterations += max(outcome.iterations for outcome in outcomes)
        is_stuck = accuracy < _FINEST or not all(outcome.converged for outcome in outcomes)
        if is_last or is_stuck or count == _MOST_ROUNDS:
            has_yielded = True
            yield SparseCandidate(K.values, iterations, positions=K.positions)
        if is_stuck:
            return
