"""Newton's method on a working set, for

    minimise  -sum over groups of share log Det K  +  linear'z  +  sum of max(lower z, upper z),

where the entries of K are base + moves'z, and z lies between floor and ceiling.

A step keeps each z on one side of its kink, so its model is a quadratic on a box. The working set has the z that are
off their kinks and bounds, and those of the rest whose gradients pull hardest. An optimal graph is sparse, so that is
a few times d, and the cost of a step is about that of an inverse.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from posdsl.backends.active_set import quadratic_program
from posdsl.backends.laplacian.hessian import Hessian
from posdsl.compiler.families.laplacian.members import Member, members, other_side
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, Space

_MOST_STEPS = 200
_MARGIN, _RETRY = 0.02, 30.0  # the residual of the first answer over the tolerance, and its fall between answers
_ROUNDING = 1e-14  # a residual that no more work would reduce
_PATIENCE = 4  # full steps that do not halve the residual, after which only rounding is left
_MOST_ROUNDS = 12  # of guessing which z the step leaves at a bound, before a surer method takes over
_ROUNDS_IF_SINGULAR = 1  # the same, where several z move one entry
_RIDGE = 1e-10  # lets constraints repeat each other, as triangles do; a larger one shortens the step
_ENTERING = 3  # times d: so many may join the working set at once, or as many as it has
_FULL_STEP = 0.2  # a step this short in the local norm is safe, and its gain may be lost in the objective's rounding
_SUFFICIENT, _MOST_HALVINGS = 1e-4, 50  # Armijo's rule
_ESCAPE = 1e30  # the growth of z at which it is taken to be on its way to infinity


@dataclass(frozen=True, eq=False)
class _Iterate:
    z: Array
    x: Array
    members: list[Member]

    @cached_property
    def gamma(self) -> Array:
        return other_side(self.members)


@dataclass(frozen=True, eq=False)
class EdgeProgram:
    space: Space
    base: Array
    moves: sparse.csr_array
    linear: Array
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array

    def at(self, z: Array) -> _Iterate | None:
        """None outside the domain."""
        x = self.base + self.moves.T @ z
        fitted = members(self.space, CANONICAL, x)
        return _Iterate(z, x, fitted) if fitted else None

    def log_det(self, point: _Iterate) -> float:
        return float(np.dot(self.space.shares, [member.log_det for member in point.members]))


class Answer(NamedTuple):
    point: _Iterate
    iterations: int
    drift: Array  # the last move of K


class _Face(NamedTuple):
    """The z that a step may move, with their gradients, the slopes of their linear terms, and their intervals."""

    at: Array
    gradient: Array
    slope: Array
    low: Array
    high: Array
    residual: float


def minimise(program: EdgeProgram, point: _Iterate, tolerance: float) -> Iterator[Answer]:
    """Ever more accurate answers. The last one may be far from any optimum."""
    goal, best, idle, is_direct = _MARGIN * tolerance, np.inf, 0, False
    drift, sizes, largest = np.zeros(len(point.x)), abs(program.moves), _ESCAPE * np.abs(point.x).max()
    for count in range(_MOST_STEPS + 1):
        face = _face(program, point, sizes)
        is_over = face.residual < _ROUNDING or idle >= _PATIENCE or count == _MOST_STEPS
        if is_over or not np.abs(point.x).max() < largest:
            break
        if face.residual <= goal:
            yield Answer(point, count, drift)
            goal = face.residual / _RETRY
        hessian = Hessian(program.space, point.members, program.moves[face.at], is_direct)
        accuracy = min(0.1, max(face.residual**0.5 / 3, goal / face.residual / 3))
        target, bend = _model_step(hessian, face, point.z[face.at], accuracy)
        is_short, is_direct = bend < _FULL_STEP**2 * min(program.space.shares), hessian.needs_factors
        if not (moved := _line_search(program, point, face, target, is_short)):
            break
        idle, best = idle + 1 if is_short and face.residual > best / 2 else 0, min(best, face.residual)
        point, drift = moved, moved.x - point.x
    yield Answer(point, count, drift)


def _face(program: EdgeProgram, point: _Iterate, sizes: sparse.csr_array) -> _Face:
    z, forces = point.z, program.space.weights * point.gamma
    gradient, scale = program.moves @ forces + program.linear, sizes @ forces
    rising = gradient + np.where(z < 0, program.lower, program.upper)  # the slopes to the right and to the left
    falling = gradient + np.where(z > 0, program.upper, program.lower)
    up, down = np.where(z < program.ceiling, -rising, 0.0), np.where(z > program.floor, falling, 0.0)
    pull = np.maximum(np.maximum(up, down), 0.0) / np.where(scale > 0, scale, np.inf)
    has_kink = program.lower < program.upper
    is_working = (program.floor < z) & (z < program.ceiling) & ~(has_kink & (z == 0))
    entering = np.flatnonzero(~is_working & (pull > _ROUNDING))
    room = max(_ENTERING * program.space.d * len(point.members), int(is_working.sum()))
    if len(entering) > room:
        entering = entering[np.argpartition(-pull[entering], room)[:room]]
    is_working[entering] = True
    at = np.flatnonzero(is_working)
    is_above = (z[at] > 0) | ((z[at] == 0) & (up[at] > 0))
    low = np.where(has_kink[at] & is_above, np.maximum(program.floor[at], 0.0), program.floor[at])
    high = np.where(has_kink[at] & ~is_above, np.minimum(program.ceiling[at], 0.0), program.ceiling[at])
    slope = np.where(is_above, program.upper[at], program.lower[at])
    return _Face(at, gradient[at] + slope, program.linear[at] + slope, low, high, float(pull.max(initial=0.0)))


def _model_step(hessian: Hessian, face: _Face, z: Array, accuracy: float) -> tuple[Array, float]:
    """About the minimum of the quadratic model on the box, and the squared length of the step to it.

    Each round solves for the z that are free, then holds those that have left the box and frees those that pull
    inwards. The rounds need not settle, so the best point of all is taken, of which a gradient step is the first.
    """
    g = face.gradient
    move = np.clip(z - g / hessian.diagonal, face.low, face.high) - z
    bend = float(move @ hessian.product(move))
    length = min(1.0, -float(g @ move) / bend) if bend > 0 else 1.0
    best = length * float(g @ move) + length**2 * bend / 2, z + length * move, length**2 * bend
    target, is_free = z.copy(), np.ones(len(z), dtype=bool)
    enough, residual = accuracy * hessian.dual_norm(g), g
    for _ in range(_MOST_ROUNDS if hessian.is_independent or hessian.matrix is None else _ROUNDS_IF_SINGULAR):
        target[is_free] -= hessian.solve(is_free, residual[is_free], enough)
        is_outside = (target < face.low) | (target > face.high)
        target = np.clip(target, face.low, face.high)
        bent = hessian.product(move := target - z)
        residual, bend = g + bent, float(move @ bent)
        if (value := float(g @ move) + bend / 2) <= best[0]:
            best = value, target.copy(), bend
        is_freed = ~is_free & np.where(target == face.low, residual < 0, residual > 0)
        if not (is_outside.any() or is_freed.any()):
            break
        is_free = (is_free & ~is_outside) | is_freed
    else:
        hessian.needs_factors = True
        if hessian.matrix is not None and (exact := _one_at_a_time(hessian.matrix, face, z)) is not None:
            bend = float((move := exact - z) @ hessian.product(move))
            if (value := float(g @ move) + bend / 2) <= best[0]:
                best = value, exact, bend
    return np.clip(best[1], face.low, face.high), best[2]


def _one_at_a_time(H: Array, face: _Face, z: Array) -> Array | None:
    """The minimum of the model under the nearer bound of each z, by a slower method that cannot cycle.

    The step to it ends where it would break a further bound.
    """
    is_free, is_low = np.isinf(face.low) & np.isinf(face.high), z - face.low < face.high - z
    origin = np.where(is_free, z, np.where(is_low, face.low, face.high))
    H = H + _RIDGE * np.diag(H.diagonal())
    pull = H @ (z - origin) - face.gradient
    lo, hi = np.where(is_free | is_low, pull, -np.inf), np.where(is_low, np.inf, pull)
    if (found := quadratic_program(H, lo, hi, z - origin)) is None:
        return None
    target = origin + found
    inside = np.clip(target, face.low, face.high)
    if not (is_broken := inside != target).any():
        return target
    return z + ((inside - z)[is_broken] / (target - z)[is_broken]).min() * (target - z)


def _line_search(program: EdgeProgram, point: _Iterate, face: _Face, target: Array, is_short: bool) -> _Iterate | None:
    z, move, before = point.z.copy(), target - point.z[face.at], program.log_det(point)
    for halvings in range(_MOST_HALVINGS if move.any() else 0):
        length = 0.5**halvings
        z[face.at] = point.z[face.at] + length * move if halvings else target
        if moved := program.at(z):
            change = length * float(face.slope @ move) - (program.log_det(moved) - before)
            if is_short or change <= _SUFFICIENT * length * float(face.gradient @ move):
                return moved
    return None
