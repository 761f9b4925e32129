"""The second-order finish: the method of multipliers, with a semismooth Newton method for each minimisation.

In rows scaled by the root of the metric, and with s = M w + c + y, the augmented Lagrangian is

    linear'w + |squares w + offsets|^2 / 2 + the sum over pieces of piece(p) + |s - p|^2 / 2,

where p is the proximal point of s. It is convex, its gradient has M'(s - p), and its Hessian has M'(I - J)M, for the
Jacobians J of the maps. At its minimum y becomes s - p, and the metric grows on the rows that are slow to close.
The determinants leave that scheme for a `Barrier` as soon as w is well inside their domain.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.backends.proximal import linear
from posdsl.backends.proximal.barrier import Barrier
from posdsl.backends.proximal.pieces import Image
from posdsl.backends.proximal.program import Program
from posdsl.backends.proximal.scales import Scales, State
from posdsl.compiler.forms.packing import Array

MOST_DIRECT = 700  # variables, up to which the Hessian is formed and factored
_MOST_FACTORED = 4_000  # the same once conjugate gradients have failed, as they do on nearly collinear columns
_FIRST_GROWTH, _GROWTH = 10.0, 4.0  # of a root. More closes the rows sooner, and makes each minimisation harder
_MOST_GROWTH = 1e7  # in all. A row that is still open then cannot be closed
_LEAST_GROWTH = 0.3  # to which it falls back while the minimisations do not finish
_ENOUGH = 0.05  # the factor by which a round should shrink the residual of a row
_INNER = 0.1  # the gradient, over the residual of the rows, at which a round ends
_DAMPING = 1e-11  # of the Hessian, in natural units, for the directions in which unknowns are not determined
_FIRST_DAMPING, _MOST_DAMPING = 1e-6, 1e-4  # whole steps lower it, and short ones raise it
_SLIGHT = 1e-6  # the share of it that coordinates get under a barrier. More would hide their flattest directions
_MOST_ROUNDS, _MOST_INNER, _MOST_STEPS = 60, 30, 300
_IDLE_ROUNDS = 8  # without halving the error
_INEXACT, _MOST_CONJUGATE = 0.03, 300  # the residual at which conjugate gradients stop, and their most steps
_NEAR = 1e-6  # a gradient below which whole steps that fail to halve it have met the rounding


@dataclass(frozen=True, eq=False)
class _Point:
    w: Array
    images: tuple[Image, ...]
    p: Array
    y: Array  # the next one, scaled
    gradient: Array


class _Lagrangian:
    def __init__(self, program: Program, scales: Scales, roots: Array, state: State, is_direct: bool) -> None:
        self.program, self.scales, self.roots, self.is_direct = program, scales, roots, is_direct
        self.pieces = [part.piece.scaled(roots[at]) for part, at in zip(program.parts, program.slices, strict=True)]
        self.M, self.y = linear.scale_rows(program.matrix, roots), state.y / roots
        self.barrier, self.damped = None, scales.curvatures
        if (logs := program.smooth.determinants) and state.error < 1:
            barrier, at = Barrier(logs.shares, len(logs.const)), program.slices[1]
            if barrier.contains(((program.matrix @ state.w + program.const - state.images / 2) * roots)[at]):
                self.barrier, self.y[at] = barrier, 0.0
                self.damped = scales.curvatures * np.where(np.arange(program.count) < len(program.free), _SLIGHT, 1.0)
        self.Mt, self.c = self.M.T, program.const * roots + self.y

    def _image(self, index: int, s: Array) -> tuple[Image, Array]:
        if self.barrier and index == 1:
            return self.barrier.at(s)
        image = self.pieces[index].prox(s)
        return image, s - image.point

    def at(self, w: Array) -> _Point:
        program, s = self.program, self.M @ w + self.c
        images, ys = zip(*(self._image(index, s[at]) for index, at in enumerate(program.slices)), strict=True)
        p, y = np.concatenate([image.point for image in images]), np.concatenate(ys)
        gradient = program.linear + self.Mt @ y
        if len(program.offsets):
            gradient += program.squares.T @ (program.squares @ w + program.offsets)
        return _Point(w, images, p, y, gradient)

    def openings(self, point: _Point) -> Array:
        """The residual of each row, over its natural size."""
        openings = np.abs(point.y - self.y) / (self.roots * self.scales.row_sizes)
        if self.barrier:
            openings[self.program.slices[1]] = 0.0
        return openings

    def imbalance(self, point: _Point) -> float:
        return float(np.abs(point.gradient / self.scales.forces).max(initial=0.0))

    def state(self, point: _Point, error: float) -> State:
        held = np.concatenate([piece.held(image.point) for piece, image in zip(self.pieces, point.images, strict=True)])
        prices = [image.prices for image in point.images]
        return State(point.w, point.p / self.roots, point.y * self.roots, held, prices, error)

    def direction(self, point: _Point, damping: float) -> Array:
        program, stiffnesses = self.program, [image.stiffness() for image in point.images]
        pairs = list(zip(stiffnesses, program.slices, strict=True))
        extra = [each.rows @ self.M[at] for each, at in pairs if len(each.signs)]
        rows = sparse.vstack(
            [self.M, *extra, program.squares, sparse.eye_array(program.count, format="csr")], format="csr"
        )
        others = [
            *(each.signs for each in stiffnesses),
            np.ones(len(program.offsets)),
            damping * self.damped,
        ]
        weights = np.concatenate([*(each.diagonal for each in stiffnesses), *others])
        turning = [(each, at) for each, at in pairs if each.turning]
        if self.is_direct:
            H = linear.dense_gram(rows, weights)
            for each, at in turning:
                block = sparse.csr_array(self.M[at][: each.shape[0] * each.shape[1]].T)
                read = np.flatnonzero(np.diff(block.indptr))
                for some in np.array_split(read, 1 + len(read) * block.shape[1] // linear.AT_ONCE):
                    if len(some):
                        H[:, some] -= block @ each.turned(block[some].toarray()).T
            return -linear.dense_solver(H, rows.power(2).T @ np.abs(weights))(point.gradient)

        def product(x: Array) -> Array:
            values = rows @ x
            bent = weights * values
            for each, at in turning:
                turned = each.turned(values[None, at])[0]
                bent[at][: len(turned)] -= turned
            return rows.T @ bent

        typical = weights.copy()
        for each, at in turning:
            assert each.turning is not None
            typical[at][: each.shape[0] * each.shape[1]] = max(each.diagonal[0] - each.turning.mean, 1e-12)
        used = typical != 0
        conditioner = linear.solver(rows[used], typical[used])
        step, count = linear.conjugate_gradients(product, conditioner, point.gradient, _INEXACT, _MOST_CONJUGATE)
        self.is_direct = count == _MOST_CONJUGATE and program.count <= _MOST_FACTORED
        return -step

    def search(self, point: _Point, direction: Array) -> tuple[_Point, float]:
        """A point on the line where the slope has shrunk. Near the minimum, values would lose their digits."""
        first = float(point.gradient @ direction)
        low, high, length = (0.0, first), (1.0, np.inf), 1.0
        best = point
        for _ in range(30):
            trial = self.at(point.w + length * direction)
            slope = float(trial.gradient @ direction)
            if slope <= -0.1 * first and (length == 1 or slope >= 0.5 * first):
                return trial, length
            if slope < 0:
                low, best = (length, slope), trial
            else:
                high = (length, slope if np.isfinite(slope) else -1e3 * first)
            share = low[1] / (low[1] - high[1])
            length = low[0] + (high[0] - low[0]) * min(max(share, 0.2), 0.8)
        return best, low[0]

    def minimise(self, w: Array, damping: float, goal: float) -> tuple[_Point, int, float]:
        """Newton's method from w, for as long as a round needs. Returns the point, the steps and the last damping."""
        point, least, stuck = self.at(w), np.inf, 0
        for steps in range(_MOST_INNER):
            opening, imbalance = self.openings(point).max(initial=0.0), self.imbalance(point)
            if (steps and imbalance <= max(_INNER * min(opening, 1.0), goal)) or stuck > 2:
                return point, steps, damping
            point, length = self.search(point, self.direction(point, damping))
            if length == 1:
                damping = max(damping / 10, _DAMPING)
            else:
                damping = min(damping * 3 / max(length, 1e-3), _MOST_DAMPING)
            stuck = stuck + 1 if (length == 1 and least / 2 < imbalance < _NEAR) or not length else 0
            least = min(least, imbalance)
        return point, _MOST_INNER, damping


def finish(
    program: Program, scales: Scales, step: float, state: State, goal: float
) -> Iterator[tuple[State, Scales, int]]:
    """The state after each round, with its scales and the number of Newton steps so far."""
    ends = np.cumsum([0, *(part.piece.uses.max(initial=-1) + 1 for part in program.parts)])
    uses = np.concatenate([part.piece.uses + end for part, end in zip(program.parts, ends, strict=False)])
    growth, before = (
        np.full(ends[-1], np.clip(np.float64(state.error) ** -0.5, 1.0, _FIRST_GROWTH)),
        np.full(ends[-1], np.inf),
    )
    steps, best, idle, damping, is_direct = 0, np.inf, 0, _FIRST_DAMPING, program.count <= MOST_DIRECT
    for _ in range(_MOST_ROUNDS):
        lagrangian = _Lagrangian(program, scales, scales.roots * np.sqrt(step) * growth[uses], state, is_direct)
        point, inner, damping = lagrangian.minimise(state.w, damping, goal)
        is_direct = lagrangian.is_direct
        openings, imbalance, steps = lagrangian.openings(point), lagrangian.imbalance(point), steps + inner
        opening = float(openings.max(initial=0.0))
        if not np.isfinite(opening + imbalance):
            return
        state = lagrangian.state(point, error := max(opening, imbalance))
        yield state, scales, steps
        idle, best = (0, error) if error < best / 2 else (idle + 1, best)
        if idle > _IDLE_ROUNDS or steps > _MOST_STEPS:
            return
        now = np.zeros(len(growth))
        np.maximum.at(now, uses, openings)
        if inner == _MOST_INNER:
            growth = np.maximum(growth / _GROWTH, np.minimum(growth, _LEAST_GROWTH))
        else:
            is_slow = (now > _ENOUGH * before) & (now > max(imbalance, 1e-3 * opening, goal))
            factor = _GROWTH if inner < _MOST_INNER / 3 else _GROWTH**0.5
            growth = np.minimum(growth * np.where(is_slow, factor, 1.0), _MOST_GROWTH)
        before, goal = now, min(goal, error / 10)
        if (revised := scales.revised(state)) is not scales:
            scales, best = revised, np.inf
