"""Constraints and penalties that fit no fast pattern, in epigraph form.

The variable is v = (x, u, z): the coordinates, the spec's unknowns, and an auxiliary for each use of an atom.
The program adds cost'v to its objective, and requires

    A v + b == 0 on the rows marked equal,  A v + b <= 0 on the others,  and  f(M v + c) <= z for each use.

Uses of one atom f on arguments of one length are gathered in a block. A block reads only the auxiliaries of those
before it. By the DCP rules no auxiliary gains from being larger than its atom, so `extend` sets it to that.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Atom, Curvature
from posdsl.compiler.forms.expressions import ATOM, UNKNOWN, Applied, Expr, atoms_under
from posdsl.compiler.forms.packing import Array, components
from posdsl.grammar.diagnostics import Span

_MOST_ROUNDS = 20  # along which a natural size passes from one unknown to the next


@dataclass(frozen=True, eq=False)
class Block:
    """v[outputs] >= atom(matrix v + const), where each output reads the next `width` rows."""

    atom: Atom
    matrix: sparse.csr_array
    const: Array
    outputs: slice
    owners: Array  # for each output, its index in the form's spans

    @property
    def count(self) -> int:
        return len(self.owners)

    @property
    def width(self) -> int:
        return len(self.const) // self.count

    def argument(self, v: Array) -> Array:
        return (self.matrix @ v + self.const).reshape(self.count, -1)

    def units(self, natural: Array) -> Array:
        """What to divide each argument by, where the entries of v have these natural sizes."""
        return self.atom.units(row_sizes(self.matrix, natural).reshape(self.count, -1))


@dataclass(frozen=True, eq=False)
class Multipliers:
    """One for each row; and for each block, one for each element of each argument, in the shape of `argument`.

    The Lagrangian is the objective + cost'v + rows'(A v + b) + the sum over blocks of y'(M v + c) - t'z - (t f)*(y).
    The weights t are whatever makes it constant in z: see `General.pull`.
    """

    rows: Array
    blocks: tuple[Array, ...] = ()


@dataclass(frozen=True, eq=False)
class General:
    """`unknowns` holds the spec's number for each entry of u.

    Under `latent`, the likelihood is that of x - u[hidden], and every other term still reads x.
    """

    size: int  # of x
    unknowns: Array
    A: sparse.csr_array
    b: Array
    equal: Array
    cost: Array
    blocks: tuple[Block, ...]
    spans: tuple[Span, ...]
    owners: Array  # for each row, its index in spans
    hidden: Array | None = None

    @property
    def in_unknowns(self) -> slice:
        """Where u stands in v."""
        return slice(self.size, self.size + len(self.unknowns))

    @property
    def linear(self) -> bool:
        return bool(self.equal.all()) and not self.blocks

    @property
    def matrices(self) -> list[sparse.csr_array]:
        return [self.A, *(block.matrix for block in self.blocks)]

    def columns(self) -> Array:
        """The columns that some row or argument reads."""
        return np.unique(np.concatenate([matrix.indices for matrix in self.matrices]))

    @cached_property
    def differences(self) -> Array:
        """The pairs of coordinates whose difference a row bounds by zero or an atom reads, as two rows."""
        pairs = []
        for matrix, const in zip(self.matrices, [self.b, *(block.const for block in self.blocks)], strict=True):
            at = matrix.indptr[:-1][(np.diff(matrix.indptr) == 2) & (const == 0)]
            at = at[(matrix.data[at] == -matrix.data[at + 1]) & (matrix.indices[at + 1] < self.size)]
            pairs.append(matrix.indices[at + np.arange(2)[:, None]])
        return np.hstack(pairs)

    def parts(self) -> Array:
        """A label for each entry of v, the same for those that rows and atoms join. A ridge penalty joins none."""
        links, read = [_within_rows(self.A)], self.columns()
        for block in self.blocks:
            entries = block.matrix.tocoo()
            outputs = block.outputs.start + entries.row // block.width
            joins = np.isin(outputs, read) | (block.atom.curvature is not Curvature.QUADRATIC)
            links += [_within_rows(block.matrix), np.array([entries.col, outputs])[:, joins]]
        return components(len(self.cost), np.hstack(links))

    def extend(self, x: Array, unknowns: Array | None = None) -> Array:
        """v, with each auxiliary at the value of its atom. Unknowns that are not given are zero."""
        v = np.concatenate([x, np.zeros(len(self.cost) - len(x))])
        if unknowns is not None and len(unknowns):
            v[self.in_unknowns] = unknowns
        for block in self.blocks:
            v[block.outputs] = block.atom.value(block.argument(v))
        return v

    def holds(self, x: Array) -> bool:
        """Whether x meets the constraints exactly, with the unknowns at zero."""
        rows = self.A @ (v := self.extend(x)) + self.b
        is_outside = any(block.atom.violation(block.argument(v)).any() for block in self.blocks)
        return not is_outside and not np.where(self.equal, rows != 0, rows > 0).any()

    def pull(self, multipliers: Multipliers) -> Array:
        """The gradient of the terms' part of the Lagrangian, without -t. So on the auxiliaries it is t itself."""
        pull = self.cost + self.A.T @ multipliers.rows
        for block, Y in zip(self.blocks, multipliers.blocks, strict=True):
            pull += block.matrix.T @ Y.ravel()
        return pull

    def extend_sizes(self, sizes: Array) -> Array:
        """The natural size of each entry of v, given those of the coordinates."""
        natural = np.concatenate([sizes, np.zeros(len(self.cost) - len(sizes))])
        if len(self.unknowns):
            self._size_unknowns(natural)
        for block in self.blocks:
            natural[block.outputs] = block.units(natural).max(axis=1) ** block.atom.curvature.value
        return natural

    def _size_unknowns(self, natural: Array) -> None:
        """An unknown takes the geometric mean of the sizes at which it would match what it is added to.

        Failing that it matches the constants beside it, or the rest of an atom's argument. Zero marks a size not known.
        """
        own, whole = natural[self.in_unknowns], sparse.vstack(self.matrices, format="csr")
        if self.hidden is not None:
            own[self.hidden] = natural[: self.size]
        entries = whole[:, self.in_unknowns].tocoo()
        constants = np.abs(np.concatenate([self.b, *(block.const for block in self.blocks)]))
        for _ in range(_MOST_ROUNDS):
            if own.all():
                return
            neighbours = [np.zeros(len(self.b))]
            for block in self.blocks:
                largest = _largest_summands(block.matrix, natural).reshape(block.count, -1).max(axis=1)
                natural[block.outputs] = largest**block.atom.curvature.value
                neighbours.append(np.repeat(largest, block.width))
            for beside in (_largest_summands(whole, natural), constants, np.concatenate(neighbours)):
                if (fresh := (beside[entries.row] > 0) & (own[entries.col] == 0)).any():
                    which, logs = entries.col[fresh], np.log(beside[entries.row[fresh]] / np.abs(entries.data[fresh]))
                    own[which] = np.exp(np.bincount(which, logs)[which] / np.bincount(which)[which])
                    break
            else:
                break
        own[own == 0] = np.median(natural[: self.size])


def _within_rows(matrix: sparse.csr_array) -> Array:
    """Each column that a row reads, with the first one that it reads."""
    entries = matrix.tocoo()
    return np.array([entries.col, matrix.indices[matrix.indptr[entries.row]]])


def _largest_summands(matrix: sparse.csr_array, sizes: Array) -> Array:
    filled, largest = np.diff(matrix.indptr) > 0, np.zeros(matrix.shape[0])
    if filled.any():
        largest[filled] = np.maximum.reduceat(np.abs(matrix.data) * sizes[matrix.indices], matrix.indptr[:-1][filled])
    return largest


def row_sizes(matrix: sparse.csr_array, sizes: Array) -> Array:
    """The largest summand of each row, where the columns have these sizes. An empty row takes the least of the rest."""
    largest = _largest_summands(matrix, sizes)
    if not (filled := largest > 0).all():
        largest[~filled] = largest[filled].min() if filled.any() else 1.0
    return largest


def to_general_form(
    size: int, rows: Sequence[tuple[Expr, bool, Span]], costs: Sequence[tuple[Expr, Span]], hidden: Array | None = None
) -> General:
    """The form of constraints, each with whether it is an equality, and of penalties.

    `hidden` has the spec's number of the unknown that the likelihood takes from each coordinate.
    """
    exprs = [*(expr for expr, _ in costs), *(expr for expr, _, _ in rows)]
    spans: dict[Span, int] = {}
    lines = [spans.setdefault(span, len(spans)) for span in [*(cost[1] for cost in costs), *(row[2] for row in rows)]]
    owner = {use: line for expr, line in zip(exprs, lines, strict=True) for use in atoms_under(expr)}
    alike = defaultdict(list)
    for use in sorted(owner, key=lambda use: (use.depth, use.start)):
        alike[use.atom, use.width, use.depth].append(use)
    uses = [use for group in alike.values() for use in group]
    wholes = [*exprs, *(use.argument for use in uses)]
    every = np.concatenate([e.cols for e in wholes])[np.concatenate([e.vals for e in wholes]) != 0]
    unknowns = np.unique(every[(every >= UNKNOWN) & (every < ATOM)]) - UNKNOWN
    columns = _Columns(size, unknowns, uses)

    blocks = []
    for group in alike.values():
        counts, width = np.array([use.outputs for use in group]), group[0].width
        matrix, const = columns.matrix([use.argument for use in group])
        output = np.arange(counts.sum())  # a use's argument holds the first element of each output, then the second
        before, stride = np.repeat(counts.cumsum() - counts, counts), np.repeat(counts, counts)
        order = ((before * width + output - before)[:, None] + stride[:, None] * np.arange(width)).ravel()
        first, owners = int(columns.renumber(np.array([group[0].start]))[0]), [owner[use] for use in group]
        outputs = slice(first, first + len(output))
        blocks.append(Block(group[0].atom, matrix[order], const[order], outputs, np.repeat(owners, counts)))
    cost = np.zeros(columns.count)
    if costs:
        cost += columns.matrix(exprs[: len(costs)])[0].sum(axis=0)
    A, b = columns.matrix(exprs[len(costs) :])
    lengths = [expr.size for expr, _, _ in rows]
    equal = np.repeat(np.array([is_equality for _, is_equality, _ in rows], dtype=bool), lengths)
    row_owners = np.repeat(np.array(lines[len(costs) :], dtype=np.int64), lengths)
    hidden = None if hidden is None else np.searchsorted(unknowns, hidden)
    return General(size, unknowns, A, b, equal, cost, tuple(blocks), tuple(spans), row_owners, hidden)


class _Columns:
    """From the columns of expressions to those of v."""

    def __init__(self, size: int, unknowns: Array, uses: Sequence[Applied]) -> None:
        self.size, self.unknowns = size, unknowns
        starts = np.array([use.start for use in uses], dtype=np.int64)
        offsets = np.cumsum([size + len(unknowns), *(use.outputs for use in uses)])
        self.starts, self.offsets, self.count = np.sort(starts), offsets[np.argsort(starts)], int(offsets[-1])

    def renumber(self, cols: Array) -> Array:
        cols, curved, free = np.array(cols, dtype=np.int64), cols >= ATOM, (cols >= UNKNOWN) & (cols < ATOM)
        cols[curved] = self.offsets[np.searchsorted(self.starts, cols[curved], side="right") - 1] + cols[curved] % ATOM
        cols[free] = self.size + np.searchsorted(self.unknowns, cols[free] - UNKNOWN)
        return cols

    def matrix(self, exprs: Sequence[Expr]) -> tuple[sparse.csr_array, Array]:
        """The coefficients and the constants of the expressions, one below another."""
        if not exprs:
            return sparse.csr_array((0, self.count)), np.empty(0)
        starts = np.cumsum([0, *(expr.size for expr in exprs)])
        rows = np.concatenate([e.rows for e in exprs]) + np.repeat(starts[:-1], [len(e.rows) for e in exprs])
        cols, vals = np.concatenate([e.cols for e in exprs]), np.concatenate([e.vals for e in exprs])
        const, read = np.concatenate([expr.const for expr in exprs]), vals != 0
        return Expr(const.shape, rows[read], self.renumber(cols[read]), vals[read], const).matrix(self.count), const
