"""A step as a sum of simple functions of affine maps of one vector w:

    minimise  linear'w + |squares w + offsets|^2 / 2 + the sum over pieces of piece(its rows of matrix w + const).

w has an entry for each class of tied coordinates that can move, for each unknown, and for each auxiliary that stays.
Most go. One that is only paid for makes its atom a penalty, and those that one inequality reads make it a limit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from posdsl.backends.proximal.linear import scale_rows
from posdsl.backends.proximal.maps import LOG_DET, TABLE, Hinges, Row, Squares
from posdsl.backends.proximal.pieces import Box, Limited, Piece, Uses
from posdsl.compiler.forms.general import Block, General, Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Classes


@dataclass(frozen=True, eq=False)
class Determinants:
    """The sum of -share log det X, where matrix x + const holds each X, packed, one after another.

    `deviations` has a row for each X: a guess at the square roots of the diagonal of its inverse.
    """

    matrix: sparse.csr_array
    const: Array
    shares: Array
    deviations: Array


@dataclass(frozen=True, eq=False)
class Smooth:
    """A family's part of the objective, as a function of x less any hidden part:

    linear'x + |squares x|^2 / 2 + determinants + parts, whose matrices read x.

    `sizes` gives the natural size of each coordinate, from the deviations as they are by then.
    The curvature in a coordinate is about its weight over the square of its size. `start` need not be feasible.
    """

    linear: Array
    weights: Array
    sizes: Callable[[Array], Array]
    start: Array
    determinants: Determinants | None = None
    squares: sparse.csr_array | None = None
    parts: tuple[Part, ...] = ()


@dataclass(frozen=True, eq=False)
class Part:
    """A piece with its rows, and where its multipliers belong in the general form.

    Those of its leading rows go to the `elements` of a `block`, and its prices, or else its own, to the `rows`.
    """

    piece: Piece
    matrix: sparse.csr_array
    const: Array
    block: int | None = None
    elements: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    rows: Array | None = None
    is_term: bool = True  # of the spec


class Program:
    """The first part is the box of slopes and bounds on w itself. The second has the determinants, if there are any."""

    def __init__(self, smooth: Smooth, classes: Classes, general: General | None) -> None:
        self.smooth, self.classes, self.general = smooth, classes, general_form(general, len(classes.labels))
        general, self.parts = self.general, list[Part]()
        self.claims = _claims(general)
        self._choose_variables()
        observed, offset = self.lift[: general.size], self.base[: general.size]
        if general.hidden is not None:
            observed = observed - self.lift[general.size + general.hidden]
        self.linear = observed.T @ smooth.linear + self.lift.T @ general.cost
        self._add_box()
        if logs := smooth.determinants:
            piece = Uses(LOG_DET, len(logs.const) // len(logs.shares), logs.shares)
            self.parts.append(Part(piece, logs.matrix @ observed, logs.matrix @ offset + logs.const, is_term=False))
        for own in smooth.parts:
            self.parts.append(Part(own.piece, own.matrix @ observed, own.matrix @ offset + own.const, is_term=False))
        self.squared: list[Part] = []
        self._add_fusion()
        self._add_rows()
        for index, block in enumerate(general.blocks):
            self._add_block(index, block)
        self._gather_squares(observed, offset)
        self._cover()
        self.matrix = sparse.vstack([part.matrix for part in self.parts], format="csr")
        self.matrix.eliminate_zeros()
        self.const = np.concatenate([part.const for part in self.parts])
        ends = np.cumsum([0, *(part.piece.size for part in self.parts)])
        self.slices = [slice(int(a), int(b)) for a, b in pairwise(ends)]

    def _choose_variables(self) -> None:
        """The general form's v is lift w + base, but for the auxiliaries that go."""
        classes, general = self.classes, self.general
        self.free = np.flatnonzero(classes.floor < classes.ceiling)
        further = np.flatnonzero(self.claims[general.size :] == _STAYS) + general.size
        self.count = len(self.free) + len(further)
        of_class = np.full(len(classes.floor), -1)
        of_class[self.free] = np.arange(len(self.free))
        self.columns = np.full(len(general.cost), -1)
        self.columns[: general.size] = of_class[classes.labels]
        self.columns[further] = np.arange(len(self.free), self.count)
        self.members = np.concatenate([classes.first[self.free], further])
        self.lift = _selection(self.columns, self.count)
        self.base = np.zeros(len(general.cost))
        self.base[: general.size] = np.where(of_class < 0, classes.floor, 0.0)[classes.labels]

    def _in_w(self, matrix: sparse.csr_array, const: Array) -> tuple[sparse.csr_array, Array]:
        return matrix @ self.lift, matrix @ self.base + const

    def _add_box(self) -> None:
        box = Box(*self.classes.box).take(self.free)
        is_plain = (box.lower == box.upper) & (box.floor == -np.inf) & (box.ceiling == np.inf)
        self.linear[: len(self.free)] += box.lower * is_plain
        self.boxed = np.flatnonzero(~is_plain)
        self.box = box.take(self.boxed)
        self.parts.append(Part(self.box, _selection(self.boxed, self.count), np.zeros(len(self.boxed))))

    def _add_fusion(self) -> None:
        if len(fusion := self.classes.fusion):
            a, b = (_selection(side, len(self.base)) for side in self.classes.first[self.classes.fused])
            self.parts.append(Part(Uses(Row(Hinges(-1.0)), 1, fusion), *self._in_w(a - b, np.zeros(len(fusion)))))

    def _add_rows(self) -> None:
        general = self.general
        self.A, self.b = self._in_w(general.A, general.b)
        is_left = np.diff(self.A.indptr) > 0
        is_left[self.claims[self.claims >= 0]] = False
        if len(rows := np.flatnonzero(is_left)):
            zeros = np.zeros(len(rows))
            box = Box(zeros, zeros, np.where(general.equal[rows], 0.0, -np.inf), zeros)
            self.parts.append(Part(box, self.A[rows], self.b[rows], rows=rows))

    def _add_block(self, index: int, block: Block) -> None:
        """Up to three parts: the uses that are only paid for, those under constant limits, and the rest."""
        row, claims = TABLE[type(block.atom)](block.atom), self.claims[block.outputs]
        matrix, const = self._in_w(block.matrix, block.const)
        if (folding := _folding(row, block)) is not None:
            matrix, const = folding @ matrix, folding @ const
        width, costs = len(const) // block.count, self.general.cost[block.outputs]
        times = width if row.adds else 1
        outputs = np.arange(block.outputs.start, block.outputs.stop)
        is_constant = np.append(np.diff(self.A.indptr) == 0, [False, False])[claims]
        paid = (claims == _GOES) & ((costs > 0) | (row.map.degree == 0))
        for chosen in (paid, is_constant, (claims >= 0) & ~is_constant, claims == _STAYS):
            if not len(uses := np.flatnonzero(chosen)):
                continue
            elements = (uses[:, None] * width + np.arange(width)).ravel()
            M, c, rows = matrix if chosen.all() else matrix[elements], const[elements], None
            if chosen is paid:
                piece = Uses(row, width // times, np.repeat(costs[uses], times))
                (self.squared if isinstance(row.map, Squares) else self.parts).append(
                    Part(piece, M, c, index, elements)
                )
                continue
            labels: Array
            weights: Array
            cost: Array
            if claims[uses[0]] == _STAYS:
                labels, weights, cost = np.arange(len(uses)), np.ones(len(uses)), np.zeros(len(uses))
                limit, limits = self.lift[outputs[uses]], np.zeros(len(uses))
            else:
                rows, labels = np.unique(claims[uses], return_inverse=True)
                weights, cost = self.general.A.sum(axis=0)[outputs[uses]], costs[uses]
                limit, limits = -self.A[rows], -self.b[rows]
            cost, weights, labels = (np.repeat(values, times) for values in (cost, weights, labels))
            fixed = limits if chosen is is_constant else None
            if fixed is None:
                M, c = sparse.vstack([M, limit], format="csr"), np.concatenate([c, limits])
            piece = Limited(row, width // times, cost, weights, labels, fixed, np.ones(len(limits)))
            self.parts.append(Part(piece, M, c, index, elements, rows))

    def _gather_squares(self, observed: sparse.csr_array, offset: Array) -> None:
        """Squares that are paid for need no map: the linear algebra takes them whole."""
        matrices, offsets = [sparse.csr_array((0, self.count))], [np.empty(0)]
        for part in self.squared:
            assert isinstance(part.piece, Uses)
            matrices.append(scale_rows(part.matrix, np.sqrt(2 * part.piece.costs)))
            offsets.append(part.const * np.sqrt(2 * part.piece.costs))
        if self.smooth.squares is not None:
            matrices.append(self.smooth.squares @ observed)
            offsets.append(self.smooth.squares @ offset)
        self.squares, self.offsets = sparse.vstack(matrices, format="csr"), np.concatenate(offsets)

    def _cover(self) -> None:
        """The last part is zero. It gives a row to each variable that has none of its own, so no system is singular."""
        is_covered = np.zeros(self.count, dtype=bool)
        for part in self.parts:
            matrix = part.matrix
            is_covered[matrix.indices[matrix.indptr[:-1][np.diff(matrix.indptr) == 1]]] = True
        bare = np.flatnonzero(~is_covered)
        self.parts.append(Part(Box.empty(len(bare)), _selection(bare, self.count), np.zeros(len(bare)), is_term=False))

    @cached_property
    def squared_matrix(self) -> sparse.csr_array:
        return self.matrix.power(2)

    def variables(self, x: Array, unknowns: Array | None = None) -> Array:
        return self.general.extend(x, unknowns)[self.members]

    def point(self, w: Array) -> tuple[Array, Array]:
        """The coordinates and the unknowns."""
        v = self.lift @ w + self.base
        return v[: self.general.size], v[self.general.in_unknowns]

    def multipliers(self, w: Array, y: Array, prices: list[Array]) -> Multipliers:
        """From those of the parts' rows, and the prices of each part."""
        general = self.general
        rows, blocks = np.zeros(len(general.b)), []
        found = [(part, y[at], own) for part, at, own in zip(self.parts, self.slices, prices, strict=True)]
        for part in self.squared:
            assert isinstance(part.piece, Uses)
            found.append((part, 2 * part.piece.costs * (part.matrix @ w + part.const), np.empty(0)))
        for part, mine, own in found:
            if part.rows is not None:
                rows[part.rows] = mine if part.block is None else own
        for index, block in enumerate(general.blocks):
            folding = _folding(TABLE[type(block.atom)](block.atom), block)
            Y = np.zeros(len(block.const) if folding is None else folding.shape[0])
            for part, mine, _ in found:
                if part.block == index:
                    Y[part.elements] = mine[: len(part.elements)]
            blocks.append((Y if folding is None else folding.T @ Y).reshape(block.count, -1))
        return Multipliers(rows, tuple(blocks))


_STAYS, _GOES = -1, -2


def _claims(general: General) -> Array:
    """For each entry of v: that it stays, that it goes, or the row that becomes a limit on its atom."""
    claims, A = np.full(len(general.cost), _STAYS), general.A.tocoo()
    reads = np.bincount(np.concatenate([matrix.indices for matrix in general.matrices]), minlength=len(claims))
    is_open = ~general.equal
    for block in sorted(general.blocks, key=lambda block: -len(block.const)):
        is_cone = TABLE[type(block.atom)](block.atom).map.degree == 0
        claims[block.outputs][(reads[block.outputs] == 0) | is_cone] = _GOES
        mine = (block.outputs.start <= A.col) & (A.col < block.outputs.stop) & (claims[A.col] == _STAYS)
        mine &= (reads[A.col] == 1) & is_open[A.row] & (A.data > 0)
        claims[A.col[mine]], is_open[A.row[mine]] = A.row[mine], False
    return claims


def _folding(row: Row, block: Block) -> sparse.csr_array | None:
    one = row.frame.folding(block.width)
    return one if one is None or block.count == 1 else sparse.block_diag([one] * block.count, format="csr")


def _selection(columns: Array, count: int) -> sparse.csr_array:
    """A row for each of these columns, which is empty for -1."""
    used = columns >= 0
    starts = np.concatenate([[0], np.cumsum(used)])
    return sparse.csr_array((np.ones(starts[-1]), columns[used], starts), shape=(len(columns), count))


def general_form(general: General | None, size: int) -> General:
    """The one given, or else one without terms."""
    if general:
        return general
    none, numbers = np.empty(0), np.empty(0, dtype=np.int64)
    return General(size, numbers, sparse.csr_array((0, size)), none, none > 0, np.zeros(size), (), (), numbers)
