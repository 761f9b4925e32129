"""Convex expressions in the coordinates of one side, and the DCP rules.

An expression is a vector of affine functions of the coordinates and of the outputs of atoms. Every
atom is convex, so an expression is convex where its atoms have non-negative coefficients. The
coefficients are held as arrays of (row, column, value), however many entries there are.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.limits import MOST_COEFFICIENTS, MOST_DEPTH
from posdsl.grammar.diagnostics import SpecError

ATOM = 1 << 32  # the columns of an atom's outputs start at a multiple of this; lower ones are coordinates
_numbers = itertools.count(1)
_NONE = np.empty(0, dtype=np.int64)
_FIRST, _ZERO, _ONE = (np.broadcast_to(value, 1) for value in (0, 0.0, 1.0))  # read-only, and shared by single entries


@dataclass(frozen=True, slots=True, eq=False)
class Expr:
    shape: tuple[int, ...]
    rows: Array
    cols: Array
    vals: Array
    const: Array
    side: str = ""
    atoms: tuple[Atom, ...] = ()  # those whose outputs appear in cols

    @property
    def size(self) -> int:
        return len(self.const)

    @property
    def convex(self) -> bool:
        return not self.atoms or not (self.vals[self.cols >= ATOM] < 0).any()

    @property
    def concave(self) -> bool:
        return not self.atoms or not (self.vals[self.cols >= ATOM] > 0).any()

    @property
    def nonnegative(self) -> bool:
        """Whether the form alone shows that no entry can be negative."""
        signs = (self.cols >= ATOM).all() and (self.vals >= 0).all() and (self.const >= 0).all()
        return bool(signs) and all(atom.nonnegative for atom in self.atoms)

    def matrix(self, width: int = 1 << 62) -> sparse.csr_array:
        """The coefficients, with repeated entries added up and zeros left out."""
        matrix = sparse.csr_array((np.array(self.vals), (self.rows, self.cols)), shape=(self.size, width))
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True, slots=True, eq=False)
class Atom:
    """A convex function of an expression.

    `abs` and `pos` act entry by entry. `max` gives the largest entry of each group of rows, where
    row r is in group r % outputs. `norm` (with 1 < p < inf) and `sum_squares` give one number.
    """

    kind: str
    argument: Expr
    outputs: int
    p: float = 2.0
    nonnegative: bool = True
    depth: int = 1  # of atoms inside one another
    start: int = field(default_factory=lambda: next(_numbers) * ATOM)


def constant(value: float | Array) -> Expr:
    array = np.asarray(value, dtype=float)
    return Expr(array.shape, _NONE, _NONE, np.empty(0), array.ravel())


def coordinates(positions: Array, side: str) -> Expr:
    """The coordinates at these positions; a negative position stands for a zero."""
    if not positions.ndim and positions.item() >= 0:
        return Expr((), _FIRST, positions.ravel(), _ONE, _ZERO, side)
    cols, rows = positions.ravel(), np.arange(positions.size)
    if cols.size and cols.min() < 0:
        rows, cols = rows[cols >= 0], cols[cols >= 0]
    return Expr(positions.shape, rows, cols, _filled(1.0, len(cols)), _filled(0.0, positions.size), side)


def _filled(value: float, size: int) -> Array:
    return np.full(size, value) if size < 1000 else np.broadcast_to(value, size)


def common_shape(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    if first == second or second == ():
        return first
    if first == () or first == (1,):
        return second
    if second == (1,):
        return first
    sizes = [f"a {s[0]} x {s[1]} matrix" if len(s) == 2 else f"{s[0]} entries" for s in (first, second)]
    raise SpecError(f"the two sides do not match: {sizes[0]} and {sizes[1]}", advice="Index both by the same set.")


def spread(expr: Expr, shape: tuple[int, ...]) -> Expr:
    """A single entry repeated to fill the shape."""
    size = math.prod(shape)
    if expr.size == size:
        return expr if expr.shape == shape else replace(expr, shape=shape)
    if len(expr.cols) > 2 and size * len(expr.cols) > MOST_COEFFICIENTS:
        raise too_many_coefficients()
    rows = np.repeat(np.arange(size), len(expr.cols)) if len(expr.cols) else _NONE
    cols, vals = np.tile(expr.cols, size), np.tile(expr.vals, size)
    return Expr(shape, rows, cols, vals, _filled(expr.const[0], size), expr.side, expr.atoms)


def too_many_coefficients() -> SpecError:
    cause = f"this takes more than {MOST_COEFFICIENTS:,} coefficients, which is the limit"
    return SpecError(cause, advice="Use smaller entry sets, and look for a loop or a `let` that repeats a large one.")


def _check_room(parts: Sequence[Expr]) -> None:
    entries = sum(max(len(part.cols), len(part.const)) for part in parts)
    if entries > MOST_COEFFICIENTS and entries > MOST_COEFFICIENTS + 4 * max(part.size for part in parts):
        raise too_many_coefficients()


def _merge(parts: Sequence[Expr], shape: tuple[int, ...], rows: list[Array], const: Array) -> Expr:
    sides = {part.side for part in parts} - {""}
    if len(sides) > 1:
        raise SpecError(
            "this model is not mixed convex: one expression holds both canonical and mean parameters",
            advice="Such a constraint is convex on neither side. Constrain each side in a statement of its own.",
        )
    cols, vals = np.concatenate([part.cols for part in parts]), np.concatenate([part.vals for part in parts])
    atoms = tuple(dict.fromkeys(atom for part in parts for atom in part.atoms))
    return Expr(shape, np.concatenate(rows), cols, vals, const, "".join(sides), atoms)


def add(first: Expr, second: Expr) -> Expr:
    shape = common_shape(first.shape, second.shape)
    if not second.side and second.size == 1 and first.shape == shape and not second.const[0]:
        return first
    first, second = spread(first, shape), spread(second, shape)
    _check_room((first, second))
    return _merge((first, second), shape, [first.rows, second.rows], first.const + second.const)


def stack(parts: Sequence[Expr]) -> Expr:
    if len(parts) == 1:
        return replace(parts[0], shape=(parts[0].size,))
    _check_room(parts)
    starts = np.cumsum([0, *(part.size for part in parts)])
    rows = [part.rows + start for part, start in zip(parts, starts, strict=False)]
    return _merge(parts, (int(starts[-1]),), rows, np.concatenate([part.const for part in parts]))


def times(first: Array | float, second: Array | float) -> Array:
    """A product in which zero times infinity is zero, as the papers have it for weights."""
    product = np.multiply(first, second)
    return np.where(np.isnan(product), 0.0, product) if np.isnan(product).any() else product


def scale(expr: Expr, factor: float | Array) -> Expr:
    if np.ndim(factor) == 0:
        return replace(expr, vals=times(expr.vals, factor), const=times(expr.const, factor))
    shape = common_shape(expr.shape, np.shape(factor))
    expr, factors = spread(expr, shape), np.broadcast_to(factor, shape).ravel()
    return replace(expr, vals=times(expr.vals, factors[expr.rows]), const=times(expr.const, factors))


def negate(expr: Expr) -> Expr:
    return Expr(expr.shape, expr.rows, expr.cols, -expr.vals, -expr.const, expr.side, expr.atoms)


def shift(expr: Expr, by: float) -> Expr:
    return Expr(expr.shape, expr.rows, expr.cols, expr.vals, expr.const + by, expr.side, expr.atoms) if by else expr


def subtract(first: Expr, second: Expr) -> Expr:
    return add(first, negate(second))


def total(expr: Expr) -> Expr:
    return replace(expr, shape=(), rows=np.zeros(len(expr.cols), np.int64), const=np.array([expr.const.sum()]))


def take(expr: Expr, picks: Array) -> Expr:
    """The entries at these flat indices."""
    part = expr.matrix()[picks.ravel()].tocoo()
    rows, cols = part.row.astype(np.int64), part.col.astype(np.int64)
    return Expr(picks.shape, rows, cols, part.data, expr.const[picks.ravel()], expr.side, expr.atoms)


def apply(kind: str, argument: Expr, shape: tuple[int, ...], p: float = 2.0) -> Expr:
    """An atom of the argument, where the DCP rules show it to be convex."""
    if not np.isfinite(argument.vals).all() or not np.isfinite(argument.const).all():
        raise SpecError("inf cannot stand inside this function", advice="Multiply outside it.")
    if kind not in ("pos", "max") and not argument.convex and negate(argument).nonnegative:
        argument = negate(argument)
    monotone = kind in ("pos", "max") or argument.nonnegative
    if not argument.convex or not (monotone or argument.concave):
        advice = (
            "max and pos take convex arguments, min and neg concave ones, and the rest affine or non-negative ones."
        )
        raise SpecError("the DCP rules cannot show that this is convex or concave", advice=advice)
    depth = 1 + max((atom.depth for atom in argument.atoms), default=0)
    if depth > MOST_DEPTH:
        cause = f"functions are nested more than {MOST_DEPTH} deep, which is the limit"
        raise SpecError(cause, advice="Give max and min all their arguments at once.")
    atom = Atom(kind, argument, math.prod(shape), p, kind != "max" or argument.nonnegative, depth)
    outputs = coordinates(atom.start + np.arange(atom.outputs).reshape(shape), argument.side)
    return replace(outputs, atoms=(atom,))


def atoms_under(*exprs: Expr) -> list[Atom]:
    """Every atom in the expressions, each after those in its argument."""
    found: set[Atom] = set()
    waiting = [atom for expr in exprs for atom in expr.atoms]
    while waiting:
        atom = waiting.pop()
        if atom not in found:
            found.add(atom)
            waiting += atom.argument.atoms
    return sorted(found, key=lambda atom: atom.start)


def linear_parts(expr: Expr) -> list[Expr]:
    """The linear functions of the coordinates through which the expression depends on them."""
    parts = []
    for part in [expr, *(atom.argument for atom in atoms_under(expr))]:
        keep = part.cols < ATOM if part.atoms else slice(None)
        parts.append(Expr((part.size,), part.rows[keep], part.cols[keep], part.vals[keep], part.const, part.side))
    return parts
