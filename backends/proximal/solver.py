"""Solve a smooth part under any terms.

`program` writes the step as a sum of `pieces`, each with its proximal map from the table in `maps`. `splitting` runs
while it gains quickly, `lagrangian` finishes by Newton's method, and `exact` makes the structure exact.
A family supplies only a `Smooth`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from posdsl.backends.proximal import lagrangian
from posdsl.backends.proximal.exact import exact_variables
from posdsl.backends.proximal.folding import Chains, find_fold, lone_boxes
from posdsl.backends.proximal.program import Program, Smooth
from posdsl.backends.proximal.scales import Scales, State, balanced_step
from posdsl.backends.proximal.splitting import Splitting
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.general import General
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Classes

_FIRST_STEP = 1.0  # the metric, over the curvature at a diagonal matrix
_BALANCE = 0.9  # the step, over the one that would suit the determinants alone
_EARLY_REVIEWS, _REVIEW_EVERY = (5, 12, 24), 40  # the passes at which the metric is looked at
_LATE = 80  # passes, after which the step also follows the curvature along the slowest directions
_POWER = 0.4  # the share of that change that is made, in the logarithm. More makes the step swing
_MOST_CHANGE = 30.0  # the factor by which the step may change at once, since early spectra are poor guides
_WORTH = 1.6  # a smaller change in the step is not worth the loss of Anderson's memory
_HELD, _LOOSE = 30.0, 6.0  # the metric is so many times larger on a row that is held, and smaller on one that is free
_QUICK = 0.85  # the factor in the residual for each pass, below which the metric is left alone
_CHECK_EVERY = 4  # passes
_SMALL_PASSES = 80  # after which a program that is small enough for factors goes to Newton's method
_PATIENCE, _PROGRESS = 120, 3.0  # a larger one goes there after so many passes without this factor of progress
_MOST_PASSES = 3_000
_MARGIN = 0.04  # the error, over the tolerance, at which to answer first. The certificate sees several times as much
_RETRY = 6.0  # the fall in the error between answers
_ROUNDING = 1e-13  # an error that no more work would reduce
FAR = 1e-4  # an error above which a state is no guide to the optimum
_RUNAWAY = 1e4  # the growth in the variables or the multipliers at which to look for a witness, and to look again
_ESCAPE = 1e-7  # the fall in a deviation at which the iteration is taken to be on its way to infinity


@dataclass(frozen=True, eq=False)
class _Memory:
    """What a nearby problem starts from."""

    state: State
    deviations: Array
    step: float
    firmness: Array


def solve(
    smooth: Smooth,
    classes: Classes,
    general: General | None,
    tolerance: float,
    start: Candidate | None,
    refute: Callable[[Candidate, Array], None] | None = None,
) -> Iterator[Candidate]:
    """Ever more accurate answers. The last one may be far from any optimum, with a drift that shows why.

    Where no estimate exists, the variables or the multipliers run away along a witness of that. `refute` is then
    given the state and the multipliers of the determinants, and raises if it can check one.
    """
    run, answered = _Run(Program(smooth, classes, general), start, _MARGIN * tolerance), None
    suspect = _RUNAWAY
    for state in run.states():
        if refute and state.error > FAR and (extent := run.extent(state)) > suspect:
            with suppress(np.linalg.LinAlgError):
                refute(run.candidate(state), state.y[run.program.slices[1]])
            suspect = extent * _RUNAWAY
        if state.error <= run.goal:
            yield run.candidate(answered := state)
            run.goal = state.error / _RETRY
            if state.error < _ROUNDING:
                return
    last = run.best if run.best.error < FAR else run.state
    if last is not answered:
        yield run.candidate(last)


def has_converged(answer: Candidate) -> bool:
    return bool(answer.state.state.error < 1e-6)


class _Run:
    def __init__(self, program: Program, start: Candidate | None, goal: float) -> None:
        self.program, self.goal, self.iterations = program, goal, 0
        self.fold, self.lone = find_fold(program), lone_boxes(program)
        memory = start.state if start and isinstance(start.state, _Memory) else None
        self.is_warm = memory is not None and self._fits(memory)
        if memory is None or not self.is_warm:
            memory = self._fresh(start)
        self.state = self.best = State(memory.state.w, memory.state.images, memory.state.y, memory.state.held, [])
        self.step, self.firmness, self.earlier = memory.step, memory.firmness, memory.state.w
        self.scales = Scales(program, memory.deviations, alike=isinstance(self.fold, Chains))
        self.first_sizes = self.scales.sizes

    def _fits(self, memory: _Memory) -> bool:
        state, program = memory.state, self.program
        return state.error < FAR and (len(state.w), len(state.y)) == (program.count, len(program.const))

    def _fresh(self, start: Candidate | None) -> _Memory:
        """The multiplier of -share log det X is -share inv(X), of which the diagonal is guessed."""
        program, logs = self.program, self.program.smooth.determinants
        w, y, deviations = program.variables(program.smooth.start), np.zeros(len(program.const)), np.empty(0)
        if logs:
            deviations, own = logs.deviations, y[program.slices[1]].reshape(len(logs.shares), -1)
            own[:, packing.diagonal_positions(logs.deviations.shape[1])] = -logs.shares[:, None] * deviations**2
        state = State(w, program.matrix @ w + program.const, y, np.zeros(len(y), dtype=bool), [])
        return _Memory(state, deviations, _FIRST_STEP, np.zeros(len(y)))

    def candidate(self, state: State) -> Candidate:
        program = self.program
        w = exact_variables(program, self.scales, state)
        x, unknowns = program.point(w)
        multipliers = program.multipliers(w, state.y, state.prices)
        memory = _Memory(state, self.scales.deviations, self.step, self.firmness)
        drift = (program.lift @ (state.w - self.earlier))[: len(x)]
        return Candidate(x, self.iterations, multipliers, state=memory, drift=drift, unknowns=unknowns)

    def extent(self, state: State) -> float:
        """The largest variable over its natural size at the start, or multiplier over its present one."""
        return float(np.abs(np.append(state.w / self.first_sizes, state.y / self.scales.roots)).max(initial=0.0))

    def _reach(self, state: State) -> State:
        self.earlier, self.state = self.state.w, state
        self.best = state if state.error <= self.best.error else self.best
        return state

    def _has_escaped(self) -> bool:
        logs = self.program.smooth.determinants
        return logs is not None and bool((self.scales.deviations < _ESCAPE * logs.deviations).any())

    def states(self) -> Iterator[State]:
        yield from self._split()
        passes = self.iterations
        if self.state.error > FAR:
            yield self.state
        for state, scales, steps in lagrangian.finish(self.program, self.scales, self.step, self.state, self.goal):
            self.scales, self.iterations = scales, passes + steps
            yield self._reach(state)
            if self._has_escaped():
                return

    def _splitting(self, earlier: Splitting | None) -> Splitting:
        factors = self.step * np.where(self.firmness > 0, _HELD, _LOOSE) ** self.firmness
        splitting = Splitting(self.program, self.scales, self.scales.roots * np.sqrt(factors), self.lone, self.fold)
        splitting.start(self.state, earlier)
        return splitting

    def _split(self) -> Iterator[State]:
        splitting, most = self._splitting(None), _MOST_PASSES
        if self.program.count <= lagrangian.MOST_DIRECT:
            most = _SMALL_PASSES
        error, mark, marked, lengths = np.inf, np.inf, 0, list[float]()
        while True:
            self.iterations += 1
            splitting.iterate(exact=error <= self.goal)
            lengths.append(splitting.length)
            if error <= 20 * self.goal or not self.iterations % _CHECK_EVERY:
                error = splitting.error()
                if error < mark / _PROGRESS:
                    mark, marked = error, self.iterations
                if error <= self.goal and splitting.is_exact:
                    yield self._reach(splitting.state())
            if self.iterations >= min(most, marked + _PATIENCE) or np.isnan(error) or self._has_escaped():
                self._reach(splitting.state())
                return
            is_due = (self.iterations in _EARLY_REVIEWS) or not self.iterations % _REVIEW_EVERY
            recent = lengths[-12:]
            is_quick = len(recent) == 12 and recent[-1] < recent[0] * _QUICK**11 < np.inf
            if is_due and self._review(splitting, is_quick):
                splitting, lengths = self._splitting(splitting), []

    def _review(self, splitting: Splitting, is_quick: bool) -> bool:
        """Fit the metric to where the iteration stands, and say whether it has changed."""
        old = self.state
        scales, step, firmness = self.scales, self.step, self.firmness
        self.scales = scales.revised(self._reach(splitting.state()))
        if self.scales is not scales:
            return True
        if is_quick:
            return False
        if logs := self.program.smooth.determinants:
            change = _BALANCE * balanced_step(splitting.spectrum() / np.sqrt(logs.shares)[:, None])
            if self.iterations >= _LATE:
                change = (change * scales.curvature_between(old, self.state) / step) ** _POWER
            if not 1 / _WORTH < change < _WORTH:
                self.step = step * float(np.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE))
        if self.iterations > _EARLY_REVIEWS[0]:
            self.firmness = splitting.firmness()
        return self.step != step or np.abs(self.firmness - firmness).max() > 0.5
