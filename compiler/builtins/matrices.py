"""Matrices, their spectra, and the semidefinite cone."""

from __future__ import annotations

from typing import Any

import numpy as np

from posdsl.compiler.atoms import (
    LambdaMax,
    Nuclear,
    Semidefinite,
    Spectral,
)
from posdsl.compiler.builtins.convex import total
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import matrices, packing
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import as_expr, index
from posdsl.compiler.language.operators import plain
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import (
    Comparison,
    Constraints,
    EntrySet,
    Numeric,
    Symbol,
    Value,
)
from posdsl.grammar.diagnostics import SpecError


def _square(X: Expr, name: str) -> Expr:
    if X.size == 1:
        return ex.spread(X, (1, 1))
    if len(X.shape) != 2 or X.shape[0] != X.shape[1] or not X.size:
        advice = "K[A, A] is a square block, and K[G] only a vector."
        raise SpecError(f"{name} takes a square matrix, but this is {matrices.shape_of(X)}", advice=advice)
    return X


def _symmetric(X: Expr, name: str) -> Expr:
    X = _square(X, name)
    if not X.atoms and (place := matrices.asymmetric_at(X)):  # the DCP rules refuse one that has atoms
        cause = (
            f"{name} takes a symmetric matrix, but row {place[0] + 1}, column {place[1] + 1} differs from its mirror"
        )
        raise SpecError(cause, advice="Write (X + transpose(X)) / 2, or make an unknown with symmetric = true.")
    return X


def _matrix(X: Expr, name: str) -> tuple[int, int]:
    if len(X.shape) != 2 or not X.size:
        raise SpecError(f"{name} takes a matrix, but this is {matrices.shape_of(X)}", advice="For a vector, use norm.")
    return X.shape[0], X.shape[1]


@builtin()
def identity(context: Context) -> Array:
    """The identity matrix of the variables. `identity[A, A]` is that of a list."""
    context.spend(context.d**2)
    return np.eye(context.d)


@builtin()
def transpose(context: Context, X: Numeric) -> Any:
    """The matrix with its rows as columns."""
    return plain(matrices.transpose(X))


@builtin()
def diag(context: Context, x: Numeric) -> Any:
    """The diagonal matrix of a vector, or the diagonal of a square matrix."""
    if len(x.shape) < 2:
        return plain(matrices.diagonal_matrix(ex.stack([x])))
    return plain(matrices.diagonal(_square(x, "diag")))


@builtin()
def trace(context: Context, X: Value) -> Any:
    """The total of the diagonal of a square matrix."""
    if isinstance(X, Symbol):
        return total(context, index(context, X, [EntrySet(packing.diagonal_positions(context.d))]))
    X = as_expr(context, X)
    if len(X.shape) != 2 or X.shape[0] != X.shape[1]:
        raise SpecError("trace takes a whole matrix", advice="For some of its entries, write sum(K[vertices(A)]).")
    return total(context, matrices.diagonal(X))


@builtin()
def psd(context: Context, X: Numeric) -> Constraints:
    """The constraint that the symmetric matrix X is positive semidefinite."""
    X = _symmetric(X, "psd")
    if X.size == 1:
        return [Comparison(ex.negate(X), "<=")]
    if not X.side:
        excess = Semidefinite().violation(X.const[None])[0] - 1e-12 * np.abs(X.const).max()
        return [Comparison(ex.constant(float(excess > 0)), "<=")]
    return [Comparison(ex.shift(ex.apply(Semidefinite(), X, ()), -1.0), "<=")]


@builtin()
def lambda_max(context: Context, X: Numeric) -> Any:
    """The largest eigenvalue of a symmetric matrix. It is convex, and has no known sign."""
    X = _symmetric(X, "lambda_max")
    return plain(ex.total(X) if X.size == 1 else ex.apply(LambdaMax(), X, ()))


@builtin()
def lambda_min(context: Context, X: Numeric) -> Any:
    """The smallest eigenvalue of a symmetric matrix. It is concave, and has no known sign."""
    return plain(ex.negate(as_expr(context, lambda_max(context, ex.negate(_symmetric(X, "lambda_min"))))))


@builtin()
def nuclear(context: Context, X: Numeric) -> Any:
    """The sum of the singular values of a matrix. It is convex."""
    return plain(ex.apply(Nuclear(_matrix(X, "nuclear")), X, ()))


@builtin()
def spectral(context: Context, X: Numeric) -> Any:
    """The largest singular value of a matrix. It is convex."""
    return plain(ex.apply(Spectral(_matrix(X, "spectral")), X, ()))
