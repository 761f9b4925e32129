"""Convex expressions in the coordinates of one side, and the DCP rules.

An expression is a vector of affine functions of the coordinates, the unknowns and the outputs of atoms.
Every atom is convex, so an expression is convex where its atoms have non-negative coefficients. The
coefficients are held as arrays of (row, column, value), however many entries there are.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Atom, Monotonicity, Sign
from posdsl.compiler.atoms.compositions import composed
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.limits import MOST_COEFFICIENTS, MOST_DEPTH
from posdsl.grammar.diagnostics import SpecError

# Columns below UNKNOWN are coordinates, and those from there to ATOM are unknowns.
UNKNOWN = 3 << 30
ATOM = 1 << 32  # the columns of each use of an atom start at a multiple of this
FREE = "free"  # the side of an expression that reads unknowns, and no parameter
_numbers = itertools.count(1)
_NONE = np.empty(0, dtype=np.int64)
_FIRST, _ZERO, _ONE = (np.broadcast_to(value, 1) for value in (0, 0.0, 1.0))  # read-only, and shared by single entries


@dataclass(frozen=True, eq=False)
class Axis:
    """What stands along one axis of an expression: variables by their indices, or entries by their packed positions."""

    members: Array
    of_entries: bool = False

    @cached_property
    def order(self) -> Array:
        return np.argsort(self.members, kind="stable")

    def matches(self, other: Axis | None) -> bool:
        return other is not None and self.of_entries == other.of_entries and np.array_equal(self.members, other.members)


Axes = tuple[Axis | None, ...]  # None for an axis with every variable in the model's order


@dataclass(eq=False)
class Expr:
    """It is never changed once made. It is not frozen only because a long loop makes so many."""

    shape: tuple[int, ...]
    rows: Array
    cols: Array
    vals: Array
    const: Array
    side: str = ""
    atoms: tuple[Applied, ...] = ()  # those whose outputs appear in cols
    axes: Axes = ()  # if they are known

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
        return bool(signs) and all(use.nonnegative for use in self.atoms)

    @cached_property
    def by_rows(self) -> sparse.csr_array:
        """`matrix`, kept for an expression that a loop indexes again and again."""
        return self.matrix()

    def matrix(self, width: int = 1 << 62) -> sparse.csr_array:
        """The coefficients, with repeated entries added up and zeros left out."""
        matrix = sparse.csr_array((np.array(self.vals), (self.rows, self.cols)), shape=(self.size, width))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True, slots=True, eq=False)
class Applied:
    """An atom at work on an expression. Output k reads the rows k, k + outputs, k + 2 outputs, ... of the argument."""

    atom: Atom
    argument: Expr
    outputs: int
    nonnegative: bool
    depth: int  # of atoms inside one another
    start: int = field(default_factory=lambda: next(_numbers) * ATOM)

    @property
    def width(self) -> int:
        """The number of elements that each output reads."""
        return self.argument.size // self.outputs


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
        return expr if expr.shape == shape else replace(expr, shape=shape, axes=())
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


def _merge(parts: Sequence[Expr], shape: tuple[int, ...], rows: list[Array], const: Array, axes: Axes = ()) -> Expr:
    sides = {part.side for part in parts} - {""}
    if len(sides) > 1:
        sides.discard(FREE)
    if len(sides) > 1:
        raise SpecError(
            "this model is not mixed convex: one expression holds both canonical and mean parameters",
            advice="Such a constraint is convex on neither side. Constrain each side in a statement of its own.",
        )
    cols, vals = np.concatenate([part.cols for part in parts]), np.concatenate([part.vals for part in parts])
    atoms = tuple(dict.fromkeys(atom for part in parts for atom in part.atoms))
    return Expr(shape, np.concatenate(rows), cols, vals, const, "".join(sides), atoms, axes)


def _common_axes(parts: Sequence[Expr]) -> Axes:
    """Elements are matched by place, so a sum keeps its labels only where its parts agree on them."""
    if not parts or not all(part.axes for part in parts):
        return ()
    pairs = zip(parts[0].axes, parts[-1].axes, strict=True)
    return parts[0].axes if all(ours is theirs or (ours and ours.matches(theirs)) for ours, theirs in pairs) else ()


def add(first: Expr, second: Expr) -> Expr:
    shape = common_shape(first.shape, second.shape)
    if not second.side and second.size == 1 and first.shape == shape and not second.const[0]:
        return first
    axes = _common_axes([part for part in (first, second) if part.side and part.shape == shape])
    first, second = spread(first, shape), spread(second, shape)
    _check_room((first, second))
    return _merge((first, second), shape, [first.rows, second.rows], first.const + second.const, axes)


def stack(parts: Sequence[Expr]) -> Expr:
    if len(parts) == 1:
        return spread(parts[0], (parts[0].size,))
    _check_room(parts)
    starts = np.cumsum([0, *(part.size for part in parts)])
    rows = [part.rows + start for part, start in zip(parts, starts, strict=False)]
    return _merge(parts, (int(starts[-1]),), rows, np.concatenate([part.const for part in parts]))


def times(first: Array | float, second: Array | float) -> Array:
    """A product in which zero times infinity is zero, as the papers have it for weights."""
    product = np.multiply(first, second)
    return np.where(np.isnan(product), 0.0, product) if np.isnan(product).any() else product


def scale(expr: Expr, factor: float | Array) -> Expr:
    if isinstance(factor, float) and 0 < abs(factor) < math.inf:
        return Expr(
            expr.shape, expr.rows, expr.cols, expr.vals * factor, expr.const * factor, expr.side, expr.atoms, expr.axes
        )
    if np.ndim(factor) == 0:
        return replace(expr, vals=times(expr.vals, factor), const=times(expr.const, factor))
    shape = common_shape(expr.shape, np.shape(factor))
    expr, factors = spread(expr, shape), np.broadcast_to(factor, shape).ravel()
    return replace(expr, vals=times(expr.vals, factors[expr.rows]), const=times(expr.const, factors))


def negate(expr: Expr) -> Expr:
    return Expr(expr.shape, expr.rows, expr.cols, -expr.vals, -expr.const, expr.side, expr.atoms, expr.axes)


def shift(expr: Expr, by: float) -> Expr:
    if not by:
        return expr
    return Expr(expr.shape, expr.rows, expr.cols, expr.vals, expr.const + by, expr.side, expr.atoms, expr.axes)


def subtract(first: Expr, second: Expr) -> Expr:
    return add(first, negate(second))


def total(expr: Expr) -> Expr:
    rows = np.zeros(len(expr.cols), np.int64)
    return Expr((), rows, expr.cols, expr.vals, expr.const.sum(keepdims=True), expr.side, expr.atoms)


def take(expr: Expr, picks: Array) -> Expr:
    """The entries at these flat indices."""
    matrix, flat = expr.by_rows, picks.ravel()
    starts = matrix.indptr[flat].astype(np.int64)
    lengths = matrix.indptr[flat + 1] - starts
    rows = np.repeat(np.arange(len(flat)), lengths)
    at = np.arange(len(rows)) + (starts - lengths.cumsum() + lengths)[rows]
    cols = matrix.indices[at].astype(np.int64)
    return Expr(picks.shape, rows, cols, matrix.data[at], expr.const[flat], expr.side, expr.atoms)


def part(expr: Expr, marks: Array, atoms: tuple[Applied, ...]) -> Expr:
    """The expression with only the marked coefficients, which read these atoms."""
    if marks.all() and len(atoms) == len(expr.atoms):
        return expr
    return Expr(expr.shape, expr.rows[marks], expr.cols[marks], expr.vals[marks], expr.const, expr.side, atoms)


def apply(atom: Atom, argument: Expr, shape: tuple[int, ...]) -> Expr:
    """An atom of the argument, where the DCP rules show it to be convex. Its outputs fill the shape."""
    if argument.side and not (np.isfinite(argument.vals).all() and np.isfinite(argument.const).all()):
        raise SpecError("inf cannot stand inside this function", advice="Multiply outside it.")
    if not (outputs := math.prod(shape)):
        return Expr(shape, _NONE, _NONE, np.empty(0), np.empty(0), argument.side)
    if not argument.side:
        return constant(atom.value(argument.const.reshape(-1, outputs).T).reshape(shape))
    if argument.atoms:
        atom, argument = _flattened(atom, _as_argument(atom, argument), outputs)
    depth = 1 + max((use.depth for use in argument.atoms), default=0)
    if depth > MOST_DEPTH:
        cause = f"functions are nested more than {MOST_DEPTH} deep, which is the limit"
        raise SpecError(cause, advice="Give max and min all their arguments at once.")
    nonnegative = atom.sign is Sign.NONNEGATIVE or (atom.sign is Sign.OF_ARGUMENT and argument.nonnegative)
    use = Applied(atom, argument, outputs, nonnegative, depth)
    if outputs == 1:
        return Expr(shape, _FIRST, np.array([use.start]), _ONE, _ZERO, argument.side, (use,))
    each, axes = np.arange(outputs), argument.axes if shape == argument.shape else ()
    return Expr(
        shape, each, use.start + each, _filled(1.0, outputs), _filled(0.0, outputs), argument.side, (use,), axes
    )


def _as_argument(atom: Atom, argument: Expr) -> Expr:
    """The rule of composition: an argument is affine, or it is convex and the atom increases along it."""
    reads_size = atom.monotonicity is Monotonicity.IN_SIZE
    if reads_size and not argument.convex and negate(argument).nonnegative:
        argument = negate(argument)
    increases = atom.monotonicity is Monotonicity.INCREASING or (reads_size and argument.nonnegative)
    if not argument.convex or not (increases or argument.concave):
        advice = (
            "max and pos take convex arguments, min and neg concave ones, functions of a matrix affine ones, "
            "and the rest affine or non-negative ones."
        )
        raise SpecError("the DCP rules cannot show that this is convex or concave", advice=advice)
    return argument


def _flattened(atom: Atom, argument: Expr, outputs: int) -> tuple[Atom, Expr]:
    """Where each element is a multiple of one output of an inner atom, the two atoms may be one."""
    inner = sorted(argument.atoms, key=lambda use: use.start)
    is_plain = all(use.atom == inner[0].atom and use.width == use.depth == 1 for use in inner)
    if not is_plain or argument.const.any() or (argument.cols < ATOM).any():
        return atom, argument
    whole = composed(atom, inner[0].atom, argument.size // outputs)
    if not whole or not np.array_equal(argument.rows, np.arange(argument.size)):
        return atom, argument
    which = np.searchsorted([use.start for use in inner], argument.cols, side="right") - 1
    picks = np.cumsum([0, *(use.outputs for use in inner)])[which] + argument.cols % ATOM
    return whole, scale(take(stack([use.argument for use in inner]), picks), argument.vals)


def atoms_under(*exprs: Expr) -> list[Applied]:
    """Every use of an atom in the expressions, each after those in its argument."""
    found: set[Applied] = set()
    waiting = [use for expr in exprs for use in expr.atoms]
    while waiting:
        use = waiting.pop()
        if use not in found:
            found.add(use)
            waiting += use.argument.atoms
    return sorted(found, key=lambda use: use.start)


def linear_parts(expr: Expr) -> list[Expr]:
    """The linear functions of the coordinates through which the expression depends on them."""
    wholes = [expr, *(use.argument for use in atoms_under(expr))]
    return [replace(part(whole, whole.cols < UNKNOWN, ()), shape=(whole.size,), axes=()) for whole in wholes]
