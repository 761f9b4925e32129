"""Douglas-Rachford splitting between the pieces and the linear map that ties their rows, with Anderson acceleration.

In rows scaled by the root of the metric, a pass takes the point s to s + relaxation (M w + c - p), where p is the
proximal point of s, and w minimises |M w + c - (2p - s)|^2 / 2 plus the program's linear terms and squares, plus what
`folding` can keep there.

A map that takes a decomposition is replaced by its tangent for as long as the tangent's error is small beside the
residual. That is Newton's method in those pieces, and most passes cost four products in single precision.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from posdsl.backends.proximal import linear
from posdsl.backends.proximal.anderson import Anderson
from posdsl.backends.proximal.folding import Fold, KeptBox, Moved
from posdsl.backends.proximal.pieces import Image, Piece, Stiffness
from posdsl.backends.proximal.program import Program
from posdsl.backends.proximal.scales import Scales, State
from posdsl.compiler.forms.packing import Array

_MEMORY = 15  # moves that Anderson's method combines. Each costs two vectors
_RELAXATION = 1.7  # 1 is the plain method and 2 the limit of convergence; between them it saves passes
_HARM = 1.5  # the growth of the residual at which an extrapolation is undone. Less would undo useful ones
_MOST_HARM = 5.0  # the same over many passes
_TRUST = 0.4  # the error of a tangent, over the residual, at which it is renewed. Less costs decompositions
_FURTHEST = 1e4  # the distance, over that error, at which a tangent is renewed in any case, since it sees no kinks
_LEAST_TANGENT = 400  # rows, below which a decomposition costs no more than its tangent


class _Map:
    """A piece's proximal map, or its tangent at the last point where it was computed."""

    def __init__(self, piece: Piece) -> None:
        self.piece, self.has_tangent = piece, piece.is_costly and piece.size >= _LEAST_TANGENT
        self.at: Array | None = None
        self.bend = np.inf  # the tangent's error over the square of the distance, when it was last renewed
        self.is_exact, self.jump = True, 0.0
        self.image: Image

    @cached_property
    def stiffness(self) -> Stiffness:
        return self.image.stiffness()

    def _tangent(self, change: Array) -> Array:
        return self.image.point + self.stiffness.derivative(change, np.float32)

    def __call__(self, point: Array, allowed: float) -> Array:
        """Within about the error that is `allowed`. `jump` is then how far a renewal has moved the map."""
        expected, square, self.jump = None, 0.0, 0.0
        if self.has_tangent and self.at is not None:
            square = float((change := point - self.at) @ change)
            expected = self._tangent(change)
            if self.bend * square < allowed and square < (_FURTHEST * allowed) ** 2:
                self.is_exact = False
                return expected
        self.at, self.image = point, self.piece.prox(point)
        self.__dict__.pop("stiffness", None)
        if expected is not None and square:
            error = float(np.linalg.norm(self.image.point - expected))
            self.bend = max(error / square, self.bend / 2 if self.bend < np.inf else 0.0)
            self.jump = 0.0 if self.is_exact else error
        self.is_exact = True
        return self.image.point


class Splitting:
    """The iteration in one metric, whose root is given for every row of the program.

    `lone` marks the rows of the box that can be kept in the second step. A `fold` that is not exact is ignored.
    """

    def __init__(self, program: Program, scales: Scales, roots: Array, lone: Array, fold: Fold | None) -> None:
        self.program, self.scales, self.roots, self.fold = program, scales, roots, fold
        self.second: Callable[[Array], Moved]
        if fold:
            self._lay_out(np.ones(len(lone), dtype=bool), fold)
            self.second = fold
        if not fold or not fold.prepare(self.kept.box, 1 / self.solve(np.ones(program.count))):
            self._lay_out(lone, None)
            self.second, self.fold = self.kept, None
        self.pull = -program.linear - program.squares.T @ program.offsets - self.Mt @ self.c
        self.allowed: float = 0.0  # the error of a tangent
        self.inverse_sizes = 1 / (self.root * scales.row_sizes[self.rows])
        self.anderson, self.length, self.least = Anderson(len(self.root), _MEMORY), np.inf, np.inf

    def _lay_out(self, lone: Array, fold: Fold | None) -> None:
        program, is_used = self.program, np.ones(len(self.roots), dtype=bool)
        is_used[: len(lone)] = ~lone
        if fold:
            is_used[program.slices[fold.index]] = False
        self.rows, places = np.flatnonzero(is_used), np.append(0, is_used.cumsum())
        self.root = root = self.roots[self.rows]
        self.maps: list[tuple[int, slice, _Map]] = []
        for index, (part, whole) in enumerate(zip(program.parts, program.slices, strict=True)):
            if (at := slice(places[whole.start], places[whole.stop])).start < at.stop:
                piece = part.piece if index else program.box.take(~lone)
                self.maps.append((index, at, _Map(piece.scaled(root[at]))))
        self.M = linear.scale_rows(program.matrix if is_used.all() else program.matrix[self.rows], root)
        self.Mt, self.c = self.M.T, program.const[self.rows] * root
        stacked = sparse.vstack([self.M, program.squares], format="csr") if len(program.offsets) else self.M
        self.solve = linear.solver(stacked, np.ones(stacked.shape[0]))
        self.kept = KeptBox(program, np.flatnonzero(lone), self.solve)

    def start(self, state: State, earlier: Splitting | None) -> None:
        """From this state. An earlier iteration lends the tangents whose metric is the same."""
        self.point = self.safe = state.images[self.rows] * self.root + state.y[self.rows] / self.root
        lent = {index: each for index, _, each in earlier.maps if each.has_tangent} if earlier else {}
        self.allowed = earlier.allowed if earlier else 0.0
        for k, (index, at, _) in enumerate(self.maps):
            whole = self.program.slices[index]
            if earlier and index in lent and np.array_equal(earlier.roots[whole], self.roots[whole]):
                self.maps[k] = index, at, lent[index]

    @property
    def is_exact(self) -> bool:
        """Whether the last pass took the true map of every atom."""
        return all(each.is_exact for index, _, each in self.maps if self.program.parts[index].block is not None)

    def iterate(self, exact: bool = False) -> None:
        """One pass. `length` is then that of the residual, and infinite if the pass was undone."""
        self.s, self.p, jump = self.point, np.empty(len(self.point)), 0.0
        for index, at, each in self.maps:
            is_wanted = exact and self.program.parts[index].block is not None
            self.p[at] = each(self.s[at], 0.0 if is_wanted else self.allowed)
            jump += each.jump
        if jump:
            self.anderson.skip()
        target = self.p - self.s
        target += self.p
        w = self.solve(self.Mt @ target + self.pull)
        self.moved = self.second(w) if self.fold or len(self.kept.rows) else Moved(w, w)
        self.residual = residual = self.M @ self.moved.w
        residual += self.c
        residual -= self.p
        length = float(np.sqrt(residual @ residual))
        self.least += 2 * jump
        if self.length < np.inf and length > min(_HARM * (self.length + 2 * jump), _MOST_HARM * self.least):
            self.point, self.length = self.safe, np.inf
            self.anderson.forget()
            return
        self.least = min(self.least, length) if self.length < np.inf else length
        self.safe, self.length, self.allowed = self.s + _RELAXATION * residual, length, _TRUST * length
        self.point = self.anderson.next(self.safe, residual, length)

    def error(self) -> float:
        """The largest residual of the last pass, in a row or in the gradient, over its natural size."""
        primal = np.abs(self.residual * self.inverse_sizes).max(initial=0.0)
        return float(max(primal, np.abs(self.Mt @ self.residual / self.scales.forces).max(initial=0.0)))

    def spectrum(self) -> Array:
        """The eigenvalues of the determinants' matrices, as scaled, when they were last computed."""
        return next(each.image.spectrum for index, _, each in self.maps if index == 1)

    def firmness(self) -> Array:
        """That of each row of the program, in the last pass: see `Stiffness`."""
        firmness = np.zeros(len(self.roots))
        for index, at, each in self.maps:
            if self.program.parts[index].is_term:
                firmness[self.rows[at]] = each.stiffness.firmness(each.piece.uses)
        return firmness

    def state(self) -> State:
        """After the last pass."""
        program, kept, w = self.program, self.kept, self.moved.w
        images, y, held = np.empty(len(self.roots)), np.empty(len(self.roots)), np.empty(len(self.roots), dtype=bool)
        images[self.rows], y[self.rows] = self.p / self.root, (self.s - self.p) * self.root
        prices = [np.empty(0)] * len(program.parts)
        for index, at, each in self.maps:
            held[self.rows[at]], prices[index] = each.piece.held(self.p[at]), each.image.prices
        images[kept.rows], held[kept.rows] = w[kept.columns], kept.box.held(w)[kept.columns]
        y[kept.rows] = (self.moved.on_box * kept.metric)[kept.columns]
        if self.fold:
            at = program.slices[self.fold.index]
            images[at], y[at] = self.fold.matrix @ w, self.moved.y
            held[at] = np.abs(images[at]) <= 1e-14 * (abs(self.fold.matrix) @ np.abs(w))
            images[at][held[at]] = 0.0
        return State(w, images, y, held, prices, self.error())
