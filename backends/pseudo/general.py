"""Newton's method under any terms: each quadratic model goes to the proximal solver.

The model is a sum over the nodes, so its proximal map is one small linear system for each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from posdsl.backends.proximal import solver
from posdsl.backends.proximal.frames import Turning
from posdsl.backends.proximal.pieces import Image, Piece, Stiffness
from posdsl.backends.proximal.program import Part, Smooth
from posdsl.backends.pseudo.curvature import Curvature
from posdsl.backends.pseudo.descent import descend
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.pseudo.existence import refute_constraints
from posdsl.compiler.families.pseudo.space import field_space
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step

_DAMPING = 0.1  # of the diagonal, times the residual. It keeps a step finite where items repeat each other
_ROUGH, _FINEST = 1e-2, 1e-13  # the accuracy of a model's minimum, at first and at best
_UNSOLVED = 1e3  # times the accuracy that was asked for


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
        self.is_read = self.space.spread((floor < ceiling)[classes.labels])
        widths, columns = self.is_read.sum(axis=1), self.space.slots[self.is_read]
        self.filled = np.arange(widths.max()) < widths[:, None]
        layout = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
        self.matrix = sparse.csr_array(layout, shape=(len(columns), self.space.size))

    def __call__(self, loss: Loss, here: Candidate, error: float) -> Candidate | None:
        space, curvature = self.space, Curvature(loss, self.is_free)
        start, diagonal = np.where(self.is_free, 0.0, here.x), space.collect(curvature.diagonal)
        parts = (self._model(curvature, _DAMPING * min(error, 0.1)),) if self.is_read.any() else ()
        weights = np.where(diagonal > 0, diagonal, 1.0)
        smooth = Smooth(np.zeros(space.size), weights, lambda _: np.ones(space.size), start, parts=parts)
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

    def _model(self, curvature: Curvature, damping: float) -> Part:
        H, loss = np.zeros((*self.filled.shape, self.filled.shape[1])), curvature.loss
        slopes, at = curvature.reduced(loss.slopes), self.space.spread(loss.x)
        for node, marks in enumerate(self.is_read):
            slots = np.flatnonzero(marks)
            own = curvature.hessian(node, slots) + np.diag(damping * curvature.diagonal[node, slots])
            H[node, : len(slots), : len(slots)] = own
            slopes[node, slots] -= own @ at[node, slots]
        piece = _Quadratics(H, slopes[self.is_read], self.filled)
        return Part(piece, self.matrix, np.zeros(piece.size))
