"""Matrix algebra on expressions. A matrix is held row by row."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.limits import MOST_COEFFICIENTS
from posdsl.grammar.diagnostics import SpecError

_ROUNDING = 1e-10  # the relative difference between two triangles that products of constants may leave


def shape_of(expr: Expr) -> str:
    """For a message."""
    if len(expr.shape) == 2:
        return f"a {expr.shape[0]} x {expr.shape[1]} matrix"
    return f"a vector of {expr.size}" if expr.shape else "a number"


def transpose(expr: Expr) -> Expr:
    if len(expr.shape) < 2:
        return expr
    height, width = expr.shape
    rows, const = expr.rows % width * height + expr.rows // width, expr.const.reshape(expr.shape).T.ravel()
    return replace(expr, shape=(width, height), rows=rows, const=const, axes=expr.axes[::-1])


def diagonal(square: Expr) -> Expr:
    order = square.shape[0]
    return replace(ex.take(square, np.arange(order) * (order + 1)), axes=square.axes[:1])


def diagonal_matrix(vector: Expr) -> Expr:
    order = vector.size
    if order**2 > 10 * MOST_COEFFICIENTS:
        raise ex.too_many_coefficients()
    const = np.diag(vector.const).ravel()
    return replace(vector, shape=(order, order), rows=vector.rows * (order + 1), const=const, axes=vector.axes * 2)


def asymmetric_at(square: Expr) -> tuple[int, int] | None:
    """A row and a column at which the matrix differs from its transpose."""
    other = transpose(square)
    matrix, mirrored = _compact(square, other)
    differs = np.abs(square.const - other.const) > _ROUNDING * np.abs(square.const).max()
    excess = (abs(matrix - mirrored) - _ROUNDING * (abs(matrix) + abs(mirrored))).tocoo()
    largest = np.abs(square.vals).max(initial=0.0)
    differs[excess.row[excess.data > 1e-15 * largest]] = True
    return divmod(int(differs.argmax()), square.shape[0]) if differs.any() else None


def _compact(*exprs: Expr) -> list[sparse.csr_array]:
    """The coefficients, on only those columns that the first expression reads."""
    used = np.unique(exprs[0].cols)
    return [replace(expr, cols=np.searchsorted(used, expr.cols)).matrix(max(len(used), 1)) for expr in exprs]


def product(left: Expr, right: Expr) -> Expr:
    """left @ right, of which one is constant. A vector is a row on the left, and a column on the right."""
    if left.side and right.side:
        raise SpecError("a product of parameters is not convex", advice="One side of @ must be constant.")
    if not left.shape or not right.shape or left.shape[-1] != right.shape[0]:
        advice = "The columns on the left must be as many as the rows on the right. To scale, write *."
        raise SpecError(f"{shape_of(left)} cannot be multiplied by {shape_of(right)}", advice=advice)
    if not (np.isfinite(left.const).all() and np.isfinite(right.const).all()):
        raise SpecError("inf cannot stand in a matrix product", advice="Multiply by it afterwards, with *.")
    if left.side:
        return transpose(product(transpose(right), transpose(left)))
    factor = left.const.reshape(left.shape)
    result = ex.constant(factor @ right.const.reshape(right.shape))
    return _times_constant(np.atleast_2d(factor), right, result) if right.side else result


def _times_constant(factor: Array, expr: Expr, constant: Expr) -> Expr:
    width = expr.size // max(expr.shape[0], 1)
    if np.count_nonzero(factor, axis=0)[expr.rows // max(width, 1)].sum() > MOST_COEFFICIENTS:
        error = ex.too_many_coefficients()
        error.advice = "A dense product has a coefficient for every term. For trace(A @ K), write sum(A * K)."
        raise error
    entries = (sparse.kron(sparse.csr_array(factor), sparse.eye_array(width), "csr") @ _compact(expr)[0]).tocoo()
    rows, cols = entries.row.astype(np.int64), np.unique(expr.cols)[entries.col]
    return Expr(constant.shape, rows, cols, entries.data, constant.const, expr.side, expr.atoms)
