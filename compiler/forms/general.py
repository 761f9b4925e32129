"""Constraints and penalties that fit no fast pattern, in epigraph form.

The variable is v = (x, z): the coordinates, then one auxiliary for each output of an atom. The
program adds cost'v to its objective, and requires

    A v + b == 0 on the rows marked equal,  A v + b <= 0 on the others,  and  f(M v + c) <= z for each cone.

abs, pos and max become rows. Only norms and sums of squares remain as cones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.compiler.forms.expressions import ATOM, Expr, atoms_under, constant, stack
from posdsl.compiler.forms.packing import Array, components
from posdsl.grammar.diagnostics import Span


@dataclass(frozen=True, eq=False)
class Epigraph:
    """v[outputs] >= f(matrix v + const), for the atom f of this kind."""

    kind: str
    p: float
    matrix: sparse.csr_array
    const: Array
    outputs: slice
    span: Span

    def value(self, v: Array) -> Array | float:
        u = self.matrix @ v + self.const
        if self.kind == "max":
            return self.largest(u)
        if self.kind in ("abs", "pos"):
            return np.abs(u) if self.kind == "abs" else np.maximum(u, 0.0)
        top = np.abs(u).max() or 1.0
        return float(u @ u if self.kind == "sum_squares" else top * np.linalg.norm(u / top, self.p))

    def largest(self, per_row: Array) -> Array:
        """The largest value among the rows that feed each output."""
        return per_row.reshape(-1, self.outputs.stop - self.outputs.start).max(axis=0)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """One for each row; and for each cone, one for its bound and a vector for its argument."""

    rows: Array
    cones: tuple[tuple[float, Array], ...] = ()


@dataclass(frozen=True, eq=False)
class General:
    A: sparse.csr_array
    b: Array
    equal: Array
    cost: Array
    epigraphs: tuple[Epigraph, ...]
    spans: tuple[Span, ...]
    owners: Array  # for each row, its index in spans

    @property
    def cones(self) -> list[Epigraph]:
        return [epigraph for epigraph in self.epigraphs if epigraph.kind in ("norm", "sum_squares")]

    @property
    def linear(self) -> bool:
        return bool(self.equal.all()) and not self.epigraphs

    def columns(self) -> Array:
        """The columns that appear anywhere."""
        return np.unique(np.concatenate([self.A.indices, *(cone.matrix.indices for cone in self.cones)]))

    def differences(self, size: int) -> Array:
        """The pairs of coordinates whose difference a row bounds by zero or an atom penalises, as two rows."""
        A = self.A[:, :size]
        at = A.indptr[:-1][(np.diff(A.indptr) == 2) & (self.b == 0)]
        return A.indices[at[A.data[at] == -A.data[at + 1]] + np.arange(2)[:, None]]

    def parts(self) -> Array:
        """A label for each entry of v, the same for those that rows and cones join. A ridge penalty joins none."""
        rows, read = self.A.tocoo(), self.columns()
        cones = [cone for cone in self.cones if cone.kind == "norm" or cone.outputs.start in read]
        links = [np.array([rows.col, self.A.indices[self.A.indptr[rows.row]]])]
        links += [np.array([c.matrix.indices, np.full(c.matrix.nnz, c.outputs.start)]) for c in cones]
        for ridge in set(self.cones) - set(cones):
            each = ridge.matrix.tocoo()
            links.append(np.array([each.col, ridge.matrix.indices[ridge.matrix.indptr[each.row]]]))
        return components(len(self.cost), np.hstack(links))

    def links(self, size: int) -> Array:
        """Each coordinate with the first one that it is joined to, as two rows."""
        _, first, which = np.unique(self.parts()[:size], return_index=True, return_inverse=True)
        return np.array([np.arange(size), first[which]])

    def extend(self, x: Array) -> Array:
        """v, with each auxiliary at the value of its atom."""
        v = np.concatenate([x, np.zeros(len(self.cost) - len(x))])
        for epigraph in self.epigraphs:
            v[epigraph.outputs] = epigraph.value(v)
        return v

    def extend_sizes(self, sizes: Array) -> Array:
        """The natural size of each entry of v, given those of the coordinates."""
        sizes = np.concatenate([sizes, np.ones(len(self.cost) - len(sizes))])
        for epigraph in self.epigraphs:
            size = epigraph.largest(row_sizes(epigraph.matrix, sizes))
            sizes[epigraph.outputs] = size**2 if epigraph.kind == "sum_squares" else size
        return sizes


def row_sizes(matrix: sparse.csr_array, sizes: Array) -> Array:
    """The largest summand of each row, where the columns have these sizes. An empty row takes the least of the rest."""
    filled = np.diff(matrix.indptr) > 0
    if not filled.any():
        return np.ones(len(filled))
    largest = np.maximum.reduceat(np.abs(matrix.data) * sizes[matrix.indices], matrix.indptr[:-1][filled])
    result = np.full(len(filled), largest.min())
    result[filled] = largest
    return result


def to_epigraph_form(size: int, rows: Sequence[tuple[Expr, bool, Span]], costs: Sequence[tuple[Expr, Span]]) -> General:
    """The form of constraints (each with whether it is an equality) and of penalties on atoms."""
    located = [*costs, *((expr, span) for expr, _, span in rows)]
    owner = {atom: span for expr, span in located for atom in atoms_under(expr)}
    atoms = sorted(owner, key=lambda atom: atom.start)
    starts = np.array([0, *(atom.start for atom in atoms)])
    offsets = np.cumsum([0, size, *(atom.outputs for atom in atoms)])
    width = int(offsets[-1])

    def renumber(expr: Expr) -> Expr:
        cols = offsets[np.searchsorted(starts, expr.cols, side="right") - 1] + expr.cols % ATOM
        return Expr((expr.size,), expr.rows, cols, expr.vals, expr.const)

    parts = [(renumber(expr), equal, span) for expr, equal, span in rows]
    epigraphs = []
    for atom, start in zip(atoms, offsets[1:], strict=False):
        u, each = renumber(atom.argument), np.arange(atom.argument.size)
        outputs = slice(int(start), int(start) + atom.outputs)
        epigraphs.append(Epigraph(atom.kind, atom.p, u.matrix(width), u.const, outputs, owner[atom]))
        for slope in {"abs": (1, -1), "pos": (1, 0), "max": (1,)}.get(atom.kind, ()):  # slope u - z <= 0
            cols, vals = np.append(u.cols, start + each % atom.outputs), np.append(slope * u.vals, -np.ones(u.size))
            parts.append((Expr(u.shape, np.append(u.rows, each), cols, vals, slope * u.const), False, owner[atom]))
    cost = np.zeros(width)
    for expr, _ in costs:
        np.add.at(cost, renumber(expr).cols, expr.vals)
    whole = stack([part[0] for part in parts] or [constant(np.empty(0))])
    owners = np.repeat(np.arange(len(parts)), [part[0].size for part in parts])
    equal = np.array([part[1] for part in parts], dtype=bool)[owners]
    spans = tuple(part[2] for part in parts)
    return General(whole.matrix(width), np.array(whole.const), equal, cost, tuple(epigraphs), spans, owners)
