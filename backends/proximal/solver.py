"""Solve a smooth part under any terms.

`program` writes the step as a sum of `pieces`, each with its proximal map from the table in `maps`. `splitting` runs
while it gains quickly, `lagrangian` finishes by Newton's method, and `exact` makes the structure exact.
A family supplies only a `Smooth`.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from posdsl.backends.proximal import lagrangian
from posdsl.backends.proximal.exact import exact_variables
from posdsl.backends.proximal.program import Program, Smooth
from posdsl.backends.proximal.scales import Scales, State
from posdsl.backends.proximal.splitting import Splitting, lone_boxes, T
from posdsl.compiler.forms.general import General
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Classes

_FIRST_STEP = T("RHO", 0.5)
_EARLY_REVIEWS, _REVIEW_EVERY = (4, 10, 20, 40), 80  # the passes at which the metric is looked at
_MOST_CHANGE = 30.0  # the factor by which it may change at once, since early spectra are poor guides
_CHECK_EVERY = 4
_PATIENCE = int(T("PAT", 100))
_MOST_PASSES = 3_000
_MARGIN, _RETRY = T("MARGIN", 0.2), 5.0


@dataclass(frozen=True, eq=False)
class _Memory:
    """What a nearby problem starts from."""

    state: State
    deviations: Array
    step: float


def solve(
    smooth: Smooth, classes: Classes, general: General | None, tolerance: float, start: Candidate | None
) -> Iterator[Candidate]:
    """Ever more accurate answers. The last one may be far from any optimum, with a drift that shows why."""
    run = _Run(Program(smooth, classes, general), start)
    run.goal = _MARGIN * tolerance
    for state in run.states():
        if state.error <= run.goal:
            yield run.candidate(state)
            run.goal = state.error / _RETRY
            if state.error < 1e-15:
                return
    yield run.candidate(run.state)


def has_converged(answer: Candidate) -> bool:
    return bool(answer.state.state.error < 1e-6)


class _Run:
    def __init__(self, program: Program, start: Candidate | None) -> None:
        self.program, self.iterations, self.goal, self.step = program, 0, 0.0, _FIRST_STEP
        smooth = program.smooth
        deviations = smooth.determinants.deviations if smooth.determinants else np.empty(0)
        memory = start.state if start and isinstance(start.state, _Memory) else None
        if memory and (len(memory.state.w), len(memory.state.y)) == (program.count, len(program.const)):
            self.state, deviations, self.step = memory.state, memory.deviations, memory.step
        else:
            w = program.variables(smooth.start)
            y = np.zeros(len(program.const))
            if logs := smooth.determinants:
                diagonal = np.cumsum([0, *range(deviations.shape[1], 1, -1)])
                y[program.slices[1]].reshape(len(deviations), -1)[:, diagonal] = -logs.shares[:, None] * deviations**2
            self.state = State(w, program.matrix @ w + program.const, y, y != y, [])
        self.scales, self.earlier = Scales(program, deviations), self.state.w
        self.firmness = np.zeros(len(program.const))

    def candidate(self, state: State) -> Candidate:
        program = self.program
        w = exact_variables(program, self.scales, state)
        x, unknowns = program.point(w)
        multipliers = program.multipliers(w, state.y, state.prices)
        memory = _Memory(state, self.scales.deviations, self.step)
        drift = (program.lift @ (state.w - self.earlier))[: len(x)]
        return Candidate(x, self.iterations, multipliers, state=memory, drift=drift, unknowns=unknowns)

    def states(self) -> Iterator[State]:
        yield from self._split()
        passes = self.iterations
        for state, steps in lagrangian.finish(self.program, self.scales, self._roots(), self.state, self.goal):
            self.earlier, self.state, self.iterations = self.state.w, state, passes + steps
            yield state

    def _roots(self) -> Array:
        roots = self.scales.roots * np.sqrt(self.step) * np.where(self.firmness > 0, T("UP", 16), T("DN", 4)) ** (self.firmness / 2)
        for k, at in enumerate(self.program.slices):
            roots[at] *= np.sqrt(T(f"P{k}", 1))
        return roots

    def _split(self) -> Iterator[State]:
        program, lone = self.program, lone_boxes(self.program)
        splitting = Splitting(program, self.scales, self._roots(), lone, self.state)
        most = 60 if program.count <= lagrangian.MOST_DIRECT else _MOST_PASSES
        mark, marked, error = np.inf, 0, np.inf
        while self.iterations < min(most, marked + _PATIENCE):
            self.iterations += 1
            is_review = self.iterations in _EARLY_REVIEWS or not self.iterations % _REVIEW_EVERY
            splitting.iterate(exact=error <= self.goal)
            if splitting.length == np.inf:
                continue
            if error <= 30 * self.goal or not self.iterations % _CHECK_EVERY:
                error = splitting.error()
                if os.environ.get("DBG") and not self.iterations % (int(os.environ["DBG"])):
                    print(
                        self.iterations,
                        f"{error:.1e} {splitting.length:.1e} step {self.step:.2g} dec {splitting.decompositions}",
                    )
                if not np.isfinite(error):
                    break
                if error < mark / 3:
                    mark, marked = error, self.iterations
                if error <= self.goal and splitting.is_exact:
                    self.state = splitting.state()
                    yield self.state
            if is_review and self._review(splitting):
                splitting = Splitting(program, self.scales, self._roots(), lone, self.state)
        self.state = splitting.state()

    def _review(self, splitting: Splitting) -> bool:
        """Whether the metric has changed."""
        if not self.program.smooth.determinants:
            return False
        self.earlier, self.state = self.state.w, splitting.state()
        deviations = self.scales.measured_deviations(self.state.y)
        ratios = deviations / self.scales.deviations
        if max(ratios.max(), 1 / ratios.min()) > 2:
            self.scales = Scales(self.program, deviations)
            return True
        spectrum = splitting.images[1].spectrum / np.sqrt(self.step * self.program.smooth.determinants.shares)[:, None]
        balanced = T("BAL", 0.7) / (np.sqrt(spectrum.min() * spectrum.max()) * np.median(spectrum))
        firmness = splitting.firmness() if self.iterations >= T("FROM", 10) else self.firmness
        changed = np.abs(firmness - self.firmness).max() > 0.5
        if 0.5 < balanced / self.step < 2 and not changed:
            return False
        self.firmness = firmness
        self.step = float(np.clip(balanced, self.step / _MOST_CHANGE, self.step * _MOST_CHANGE))
        return True
