"""Douglas-Rachford splitting between the pieces and the linear map that ties their rows, with Anderson acceleration.

In rows scaled by the root of the metric, a pass takes the point s to s + relaxation (M w + c - p), where p is the
proximal point of s, and w minimises the program's smooth terms plus |M w + c - (2p - s)|^2 / 2.

A variable that no short or long row joins to another one of the box keeps its slopes and bounds in that second step,
where they are exact. A map that takes a decomposition is replaced by its tangent for as long as the tangent's error
is small beside the residual: most passes then cost four products of matrices in single precision.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from posdsl.backends.proximal import linear
from posdsl.backends.proximal.anderson import Anderson
from posdsl.backends.proximal.pieces import Box, Image, Piece, Stiffness
from posdsl.backends.proximal.program import Program
from posdsl.backends.proximal.scales import State
from posdsl.backends.proximal.scales import Scales
from posdsl.compiler.forms.packing import Array, components

T = lambda k, v: float(os.environ.get(k, v))
_MEMORY = int(T("MEM", 10))  # moves that Anderson's method combines. Each costs two vectors
_RELAXATION = T("REL", 1.7)  # 1 is the plain method and 2 the limit of convergence; between them it saves passes
_HARM = T("HARM", 1.5)  # the growth of the residual at which an extrapolation is undone. Less would undo useful ones
_TRUST = T("TRUST", 1.0)  # the error of the tangents, over the residual, at which they are renewed
_LEAST_TANGENT = 400  # rows, below which a decomposition costs no more than its tangent


@dataclass(frozen=True, eq=False)
class _Tangent:
    at: Array
    image: Image

    @cached_property
    def stiffness(self) -> Stiffness:
        return self.image.stiffness()

    def __call__(self, point: Array) -> Array:
        return self.image.point + self.stiffness.derivative(point - self.at, np.float32)


def lone_boxes(program: Program) -> Array:
    """Which rows of the box are the only ones in their connected set of variables."""
    rows = sparse.vstack([program.matrix, program.squares], format="csr")
    lengths = np.diff(rows.indptr)
    if lengths.max(initial=0) <= 1:
        return np.ones(len(program.boxed), dtype=bool)
    first = rows.indices[np.repeat(rows.indptr[:-1], lengths)]
    labels = components(program.count, np.array([rows.indices, first])[:, rows.indices != first])[program.boxed]
    return np.bincount(labels)[labels] == 1


class Splitting:
    """The iteration in one metric, whose root is given for every row of the program."""

    def __init__(self, program: Program, scales: Scales, roots: Array, lone: Array, state: State) -> None:
        self.program, self.scales, self.roots, self.lone = program, scales, roots, np.flatnonzero(lone)
        box, kept = program.parts[0].piece, len(self.lone)
        assert isinstance(box, Box)
        self.rows = np.concatenate([np.flatnonzero(~lone), np.arange(len(lone), len(roots))])
        self.root = root = roots[self.rows]
        self.slices = [slice(max(at.start - kept, 0), at.stop - kept) for at in program.slices]
        pieces = [box.take(~lone), *(part.piece for part in program.parts[1:])]
        self.pieces: list[Piece] = [piece.scaled(root[at]) for piece, at in zip(pieces, self.slices, strict=True)]
        self.M = linear.scale_rows(program.matrix[self.rows] if kept else program.matrix, root)
        self.Mt, self.c = self.M.T, program.const[self.rows] * root
        stacked = sparse.vstack([self.M, program.squares], format="csr")
        self.solve = linear.solver(stacked, np.ones(stacked.shape[0]))
        self.pull = -program.linear - program.squares.T @ program.offsets - self.Mt @ self.c
        self._keep_box(box)
        self.tolerances = 1 / (root * scales.row_sizes[self.rows])
        self.point = state.images[self.rows] * root + state.y[self.rows] / root
        self.anderson, self.safe, self.length = Anderson(len(root), _MEMORY), self.point, np.inf
        self.costly = [k for k, piece in enumerate(self.pieces) if piece.is_costly and piece.size >= _LEAST_TANGENT]
        self.tangents: dict[int, _Tangent] = {}
        self.bend, self.is_exact, self.decompositions = np.inf, True, 0

    def _keep_box(self, box: Box) -> None:
        """Each lone variable takes its map in the metric that the rest leave it, and they follow its move.

        The box is spread over all of w, which is quicker than to pick its variables out in each pass.
        """
        count, self.box = self.program.count, None
        if not len(self.lone):
            return
        self.kept, own = self.program.boxed[self.lone], box.take(self.lone)
        marks = np.zeros(count)
        marks[self.kept] = 1.0
        response = self.solve(marks)
        self.give = response[self.kept]
        self.has_followers = np.count_nonzero(response) > len(self.kept)
        self.box = Box(np.zeros(count), np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf))
        self.box.lower[self.kept], self.box.upper[self.kept] = own.lower * self.give, own.upper * self.give
        self.box.floor[self.kept], self.box.ceiling[self.kept] = own.floor, own.ceiling
        self.hold = marks / np.where(marks > 0, response, 1.0)

    def _variables(self, target: Array) -> Array:
        self.unboxed = w = self.solve(self.Mt @ target + self.pull)
        if self.box is None:
            return w
        self.boxed = self.box.nearest(w)
        return w + self.solve((self.boxed - w) * self.hold) if self.has_followers else self.boxed

    def _images(self, exact: bool) -> Array:
        s, p = self.point, np.empty(len(self.point))
        moved = sum(_square(s[self.slices[k]] - tangent.at) for k, tangent in self.tangents.items())
        exact = exact or not self.tangents or not self.bend * moved <= _TRUST * self.length < np.inf
        error, self.images = 0.0, []
        for k, (piece, at) in enumerate(zip(self.pieces, self.slices, strict=True)):
            if k in self.tangents and not exact:
                p[at] = self.tangents[k](s[at])
                self.images.append(self.tangents[k].image)
                continue
            self.images.append(image := piece.prox(s[at]))
            p[at] = image.point
            if k in self.tangents:
                error += _square(image.point - self.tangents[k](s[at]))
            if k in self.costly:
                self.tangents[k] = _Tangent(s[at], image)
        if exact:
            self.decompositions += 1
            if moved:
                self.bend = np.sqrt(error) / moved
            if not self.is_exact:
                self.anderson.skip()
                self.length += 2 * np.sqrt(error)
        self.is_exact = exact
        return p

    def iterate(self, exact: bool = False) -> None:
        """One pass. `length` is then that of the residual, and infinite if the pass was undone."""
        self.s, self.p = self.point, self._images(exact)
        self.w = self._variables(2 * self.p - self.s)
        self.residual = residual = self.M @ self.w
        residual += self.c
        residual -= self.p
        length = np.sqrt(_square(residual))
        if length > _HARM * self.length:
            self.point, self.length = self.safe, np.inf
            self.anderson.forget()
            return
        self.safe, self.length = self.s + _RELAXATION * residual, length
        self.point = self.anderson.next(self.safe, residual)

    def firmness(self) -> Array:
        """Of each row of the program, in the last pass."""
        firmness = np.zeros(len(self.roots))
        for k, (piece, at) in enumerate(zip(self.pieces[:-1], self.slices, strict=False)):
            if piece.size:
                stiffness = self.tangents[k].stiffness if k in self.tangents else self.images[k].stiffness()
                firmness[self.rows[at]] = stiffness.firmness(piece.uses)
        return firmness

    def error(self) -> float:
        """The largest residual of the last pass, in a row or in the gradient, over its natural size."""
        primal = np.abs(self.residual * self.tolerances).max(initial=0.0)
        return float(max(primal, np.abs(self.Mt @ self.residual / self.scales.forces).max(initial=0.0)))

    def state(self) -> State:
        """After the last pass."""
        images, y, held = np.empty(len(self.roots)), np.empty(len(self.roots)), np.empty(len(self.roots), dtype=bool)
        images[self.rows], y[self.rows] = self.p / self.root, (self.s - self.p) * self.root
        held[self.rows] = np.concatenate([f.held(self.p[at]) for f, at in zip(self.pieces, self.slices, strict=True)])
        if self.box is not None:
            images[self.lone], held[self.lone] = self.boxed[self.kept], self.box.held(self.boxed)[self.kept]
            y[self.lone] = (self.unboxed - self.boxed)[self.kept] / self.give
        return State(self.w, images, y, held, [image.prices for image in self.images], self.error())


def _square(vector: Array) -> float:
    return float(vector @ vector)
