"""Zeros, signs and lasso-type penalties for many variables, from the rows of the data:

    minimise  -log det K + tr(SK) + sum_ij max(L_ij K_ij, U_ij K_ij).

Each round surveys all the pairs for those that break their conditions, lets the worst of them into a working set, and
minimises over that set. As in SQUIC (Bollhöfer, Eftekhari, Scheidegger and Schenk 2019), nothing of size d^2 is held.
A small component with many candidate edges is first solved as a dense problem of its own.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np

from posdsl.backends.gaussian.golazo import solve_block
from posdsl.backends.sparse.descent import Descent, Outcome, least_subgradient
from posdsl.backends.sparse.regressions import by_regressions
from posdsl.compiler.families.sparse.cholesky import FillsIn, Pattern, parts
from posdsl.compiler.families.sparse.limits import MOST_IN_BLOCK, is_crowded, may_hand_over, most_work, too_dense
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

_progress = logging.getLogger("posdsl.progress")


class _Round:
    """The pairs in doubt at K, on the scale where the optimal W has a unit diagonal."""

    def __init__(self, step: Step, K: Precision, variances: Array) -> None:
        if (inverse := K.inverse()) is None:
            inverse = (K := _independence(variances)).inverse()
        assert inverse is not None
        space, found = sparse_space(step.space), survey(step, K, inverse)
        self.step, self.K, self.d, self.deviations = step, K, K.d, np.sqrt(variances)
        is_pair = found.K.is_pair
        self.positions, self.ends = found.K.positions[is_pair], np.array(found.K.ends)[:, is_pair]
        self.units = self.deviations[self.ends].prod(axis=0)
        L, U = (limit[space.coordinates(self.positions)] / self.units for limit in limits_of_dual(space, step.terms))
        S, W = found.S[is_pair] / self.units, found.W[is_pair] / self.units
        self.diagonal, self.x = K.diagonal * variances, found.K.values[is_pair] * self.units
        self.lo, self.hi, self.is_free = S + L, S + U, L == U
        self.slopes = np.abs(least_subgradient(self.x, W, self.lo, self.hi))
        self.diagonal_slopes = np.abs(found.W[~is_pair] / variances - 1)
        self.breaches = np.where(self.x == 0, self.slopes, 0.0)
        self.is_near = (self.x == 0) & ((W - S <= NEAR * L) | (W - S >= NEAR * U))

    def with_crowded_blocks_solved(self, accuracy: float) -> Precision | None:
        """K with a dense solver's answer on each component that is crowded and small. None if there is no such one."""
        ends = self.ends[:, (self.x != 0) | self.is_near]
        labels = packing.components(self.d, ends)
        sizes, counts = np.bincount(labels), np.bincount(labels[ends[0]], minlength=self.d)
        crowded = [label for label in np.flatnonzero(sizes > 1) if is_crowded(int(sizes[label]), counts[label])]
        if may_hand_over(self.step) and sizes[crowded].max(initial=0) > min(MOST_IN_BLOCK, self.d / 2):
            raise too_dense(self.step, "a large part of the graph has many candidate edges")
        if not (crowded := [label for label in crowded if sizes[label] <= MOST_IN_BLOCK]):
            return None
        kept = ~np.isin(labels[self.K.ends[0]], crowded)
        solved = (self._solve_block(np.flatnonzero(labels == label), accuracy) for label in crowded)
        positions, values = zip((self.K.positions[kept], self.K.values[kept]), *solved, strict=True)
        return _sorted(self.d, np.concatenate(positions), np.concatenate(values))

    def _solve_block(self, members: Array, accuracy: float) -> tuple[Array, Array]:
        _progress.info("Solving a block of %s variables", f"{len(members):,}")
        positions = packing.pack(packing.position(members[:, None], members, self.d))
        S = packing.unpack(cross_products(self.step.sample.matrices).at(positions), len(members))
        L, U = (slopes[sparse_space(self.step.space).coordinates(positions)] for slopes in self.step.terms.slopes())
        x = solve_block(S, L, U, accuracy)
        return positions[x != 0], x[x != 0]

    def working_set(self) -> Array:
        """The edges, the pairs without a kink, and each variable's worst other pairs."""
        chosen = (self.x != 0) | self.is_free
        room = _ENTERING + np.bincount(self.ends[:, chosen].ravel(), minlength=self.d)
        waiting = np.flatnonzero(self.is_near & ~chosen)
        waiting = waiting[np.argsort(-self.breaches[waiting], kind="stable")]
        variables = self.ends[:, waiting].T.ravel()
        order = np.argsort(variables, kind="stable")
        places = np.arange(len(order)) - np.searchsorted(variables[order], variables[order])
        chosen[waiting[order[places < room[variables[order]]] // 2]] = True
        return np.flatnonzero(chosen)

    def _statistic(self, members: Array, i: Array, j: Array) -> Array:
        first, second = members[i], members[j]
        S = cross_products(self.step.sample.matrices).at(packing.position(first, second, self.d))
        return np.where(i == j, 1.0, S / self.deviations[first] / self.deviations[second])

    def minimise(self, working: Array, accuracy: float) -> tuple[Precision, list[Outcome]]:
        """Over each part of the working set that is not yet so accurate."""
        problems, allowed = [], most_work(self.step)
        for members, edges, ends in parts(self.d, *self.ends[:, working]):
            if max(self.diagonal_slopes[members].max(), self.slopes[working[edges]].max(initial=0.0)) <= accuracy:
                continue
            try:
                pattern = Pattern(len(members), ends, allowed)
            except FillsIn:
                raise too_dense(self.step, "the graph has so many edges that its Cholesky factor fills in") from None
            problems.append((members, working[edges], ends, pattern))
            allowed -= pattern.work
        outcomes = []
        for members, pairs, ends, pattern in problems:
            start, guess = np.append(self.diagonal[members], self.x[pairs]), None
            if len(pairs) and self.is_free[pairs].all():
                guess = by_regressions(len(members), ends, partial(self._statistic, members))
            descent = Descent(pattern, ends, self.lo[pairs], self.hi[pairs], guess)
            outcomes.append(descent.minimise(start, accuracy, _MOST_FACTORISATIONS * most_work(self.step)))
            self.diagonal[members], self.x[pairs] = np.split(outcomes[-1].x, [len(members)])
        edges = np.flatnonzero(np.abs(self.x) > _FINEST)
        positions = np.append(packing.diagonal_positions(self.d), self.positions[edges])
        values = np.append(self.diagonal / self.deviations**2, self.x[edges] / self.units[edges])
        return _sorted(self.d, positions, values), outcomes


def _sorted(d: int, positions: Array, values: Array) -> Precision:
    order = np.argsort(positions)
    return Precision(d, positions[order], values[order])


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
        if count == 1 and (nearer := current.with_crowded_blocks_solved(accuracy / 10)):
            current = _Round(step, nearer, variances)
        working, breach = current.working_set(), current.breaches.max(initial=0.0)
        if has_yielded and breach <= accuracy:
            accuracy /= 100
        waiting = np.delete(current.breaches, working).max(initial=0.0) > accuracy
        is_last = not waiting and (breach <= _SETTLED or current.is_free[working].all())
        _progress.info("Solving for %s pairs, in round %d", f"{len(working):,}", count)
        K, outcomes = current.minimise(working, accuracy if is_last else max(accuracy, _ROUGHLY * breach))
        iterations += max((outcome.iterations for outcome in outcomes), default=0)
        is_stuck = accuracy < _FINEST or not all(outcome.converged for outcome in outcomes)
        if is_last or is_stuck or count == _MOST_ROUNDS:
            has_yielded = True
            yield SparseCandidate(K.values, iterations, positions=K.positions)
        if is_stuck:
            return
