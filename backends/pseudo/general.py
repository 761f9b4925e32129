"""Newton's method under any terms: each quadratic model goes to the proximal solver.

The model is a sum over the nodes, so its proximal map is one small linear system for each. With many items that
system holds only the slots that are in use or most want to be, and the other slots get a stiff diagonal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from posdsl.backends.gaussian.prox import Prox
from posdsl.backends.proximal import solver
from posdsl.backends.proximal.frames import Turning
from posdsl.backends.proximal.pieces import Image, Piece, Stiffness
from posdsl.backends.proximal.program import Part, Smooth
from posdsl.backends.pseudo.curvature import NodeHessians
from posdsl.backends.pseudo.descent import descend
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.pseudo.existence import refute_constraints
from posdsl.compiler.families.pseudo.family import too_dense
from posdsl.compiler.families.pseudo.space import field_space
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step

_DAMPING = 0.1  # of the diagonal, times the residual. It keeps a step finite where items repeat each other
_ROUGH, _FINEST = 1e-2, 1e-13  # the accuracy of a model's minimum, at first and at best
_UNSOLVED = 1e3  # times the accuracy that was asked for
_FEW_ENTRIES = 4_000_000  # of the nodes' systems, up to which they hold every slot: about 160 items
_MOST_ENTRIES = 70_000_000  # at any time, which takes about 2 GB
_FIRST_WIDTH, _WIDENING = 32, 2  # a node's slots, at least and over those in use. More saves steps, and makes each dear
_MOST_CROWDED = 6  # steps with the widest systems full, after which the estimate is taken to be too dense


@dataclass(frozen=True, eq=False)
class _Quadratics(Piece):
    """The sum over nodes of  linear'u + u'H u / 2. Each has the leading rows of its H that are `filled`."""

    H: Array
    linear: Array
    filled: Array

    @property
    def size(self) -> int:
        return len(self.linear)

    def _padded(self, rows: Array, rest: float = 0.0) -> Array:
        """From rows along the first axis."""
        padded = np.full((*self.filled.shape, *rows.shape[1:]), rest)
        padded[self.filled] = rows
        return padded

    def scaled(self, root: Array) -> Piece:
        roots = self._padded(root, 1.0)
        return _Quadratics(self.H / roots[:, :, None] / roots[:, None, :], self.linear / root, self.filled)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.H + np.eye(self.H.shape[1]))

    def _times(self, matrices: Array, columns: Array) -> Array:
        return (matrices @ self._padded(columns))[self.filled]

    def prox(self, point: Array) -> Image:
        image = self._times(self._inverse, (point - self.linear)[:, None])[:, 0]
        return Image(image, self._stiffness)

    def _stiffness(self) -> Stiffness:
        def apply(changes: Array) -> Array:
            return self._times(self._inverse, changes[:, 0].T).T[:, None]

        turning = Turning(apply, float(self._inverse.diagonal(axis1=1, axis2=2)[self.filled].mean()))
        return Stiffness(np.ones(self.size), sparse.csr_array((0, self.size)), np.empty(0), turning, (1, self.size))

    def held(self, image: Array) -> Array:
        return np.zeros(self.size, dtype=bool)

    @property
    def uses(self) -> Array:
        return np.zeros(self.size, dtype=np.int64)


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    return descend(step, tolerance, start, _Proposer(step, tolerance))


class _Proposer:
    """The proximal solver sees the free thresholds as fixed at zero."""

    def __init__(self, step: Step, tolerance: float) -> None:
        self.step, self.tolerance, self.space = step, tolerance, field_space(step.space)
        self.is_free, classes = self.space.free_thresholds(step.terms), step.terms.merged
        floor, ceiling = (np.where(self.is_free[classes.first], 0.0, bound) for bound in classes.box[2:])
        self.classes = replace(classes, floor=floor, ceiling=ceiling)
        self.may_move = self.space.spread((floor < ceiling)[classes.labels])
        self.is_read = self.may_move
        if len(self.may_move) * int(self.may_move.sum(axis=1).max()) ** 2 > _FEW_ENTRIES:
            self.is_read = np.zeros_like(self.may_move)
        self.prox, self.crowded = Prox(self.classes, np.ones(len(floor))), 0

    def _choose(self, curvature: NodeHessians, here: Candidate) -> None:
        """The slots of each node's own system. They stay while they suffice, since the solver then starts warm."""
        space, classes, general = self.space, self.classes, self.step.terms.general
        gradient, z = space.collect(curvature.reduced(curvature.loss.slopes)), here.x[classes.first]
        if general and here.multipliers:
            gradient += general.pull(here.multipliers)[: len(gradient)]
        wishes = np.abs(self.prox(z - classes.total(gradient)) - z)[classes.labels]
        claims = space.spread(np.abs(here.x) + wishes) * self.may_move
        if not (claims[~self.is_read] > self.tolerance / 100).any():
            return
        known = self.is_read if self.is_read.any() else self.may_move  # the stiff slots are often just off zero
        in_use = int(space.spread(here.x != 0).sum(axis=1, where=known).max())
        widest = math.isqrt(_MOST_ENTRIES // len(claims))
        self.crowded += in_use >= widest
        if self.crowded > _MOST_CROWDED:
            raise too_dense(widest)
        width = min(max(_FIRST_WIDTH, _WIDENING * in_use), widest)
        self.is_read = self.may_move & (claims > 0)
        np.put_along_axis(self.is_read, np.argsort(-claims, axis=1)[:, width:], False, axis=1)

    def __call__(self, loss: Loss, here: Candidate, error: float) -> Candidate | None:
        space, curvature = self.space, NodeHessians(loss, self.is_free)
        if self.is_read is not self.may_move:
            self._choose(curvature, here)
        start, diagonal = np.where(self.is_free, 0.0, here.x), space.collect(curvature.diagonal)
        parts = (self._model(curvature, _DAMPING * min(error, 0.1)),) if self.is_read.any() else ()
        weights, is_left = np.where(diagonal > 0, diagonal, 1.0), self.may_move & ~self.is_read
        stiffness = space.collect(curvature.diagonal * is_left) * is_left.sum(axis=1).max()
        linear = space.collect(curvature.reduced(loss.slopes) * is_left) - stiffness * start
        squares = sparse.diags_array(np.sqrt(stiffness), format="csr")[np.flatnonzero(stiffness)]
        smooth = Smooth(linear, weights, lambda _: np.ones(space.size), start, squares=squares, parts=parts)
        accuracy = max(min(_ROUGH, error) * np.clip(error, _ROUGH, 0.1), min(self.tolerance, error) / 10, _FINEST)
        answer = next(solver.solve(smooth, self.classes, self.step.terms.general, accuracy, here))
        if not np.isfinite(answer.x).all():
            return None
        if not solver.has_converged(answer) and answer.state.state.error > accuracy:
            refute_constraints(self.step, answer)
            if answer.state.state.error > min(_UNSOLVED * accuracy, _ROUGH):
                return None
        x = np.where(self.is_free, here.x, answer.x)
        return replace(answer, x=x + space.collect(curvature.following(space.spread(x - here.x), loss.slopes)))

    def _model(self, curvature: NodeHessians, damping: float) -> Part:
        widths, columns = self.is_read.sum(axis=1), self.space.slots[self.is_read]
        filled = np.arange(widths.max()) < widths[:, None]
        H, loss = np.zeros((*filled.shape, filled.shape[1])), curvature.loss
        slopes, at = curvature.reduced(loss.slopes), self.space.spread(loss.x)
        for node, marks in enumerate(self.is_read):
            slots = np.flatnonzero(marks)
            own = curvature.hessian(node, slots) + np.diag(damping * curvature.diagonal[node, slots])
            H[node, : len(slots), : len(slots)] = own
            slopes[node, slots] -= own @ at[node, slots]
        layout = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
        matrix = sparse.csr_array(layout, shape=(len(columns), self.space.size))
        return Part(_Quadratics(H, slopes[self.is_read], filled), matrix, np.zeros(len(columns)))
