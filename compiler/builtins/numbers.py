"""Numbers and other constants."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.expressions import Expr
from posdsl.compiler.forms.matrices import shape_of
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.indexing import members_of
from posdsl.compiler.language.operators import plain
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Choice, Dag, Numeric, Text
from posdsl.grammar.diagnostics import Span, SpecError

_SINGULAR = 1e13  # a condition number at which an inverse has hardly a correct digit


@builtin("true", "True", "TRUE")
def true(context: Context) -> bool:
    """An option that is on."""
    return True


@builtin("false", "False", "FALSE")
def false(context: Context) -> bool:
    """An option that is off."""
    return False


@builtin("inf", "Inf", "∞")
def inf(context: Context) -> float:
    """Infinity, for a bound or a weight."""
    return math.inf


@builtin()
def matrix(context: Context, path: Text) -> Array:
    """The matrix in a file, with a row and a column for each variable. It is indexed as `K` is."""
    context.needs_every_pair()
    return context.files.matrix(context.path(path), context.space.variables, not context.may_be_directed)


def _check_grid(context: Context, a: float, b: float, n: int) -> None:
    """A longer list than a grid may hold weights, one for each entry of the model."""
    if not math.isfinite(a - b):
        raise SpecError("the ends of a grid must be finite", advice="To try inf too, write [linspace(a, b, n), inf].")
    if not 1 <= n <= len(context.variables) ** 2:
        check_grid_size(n)


def check_grid_size(n: int, span: Span | None = None) -> None:
    if not 1 <= n <= limits.MOST_GRID:
        cause = f"a grid has from 1 to {limits.MOST_GRID:,} points, which is the limit"
        raise SpecError(cause, span, "Twenty points are usually enough.")


@builtin()
def linspace(context: Context, a: float, b: float, n: int) -> Array:
    """n numbers from a to b, with equal differences."""
    _check_grid(context, a, b, n)
    return np.linspace(a, b, n)


@builtin()
def geomspace(context: Context, a: float, b: float, n: int) -> Array:
    """n numbers from a to b, with equal ratios."""
    _check_grid(context, a, b, n)
    if np.sign(a) * np.sign(b) <= 0:
        advice = "To try zero too, write [0, geomspace(a, b, n)]."
        raise SpecError("the ends of geomspace must have the same sign, and neither can be zero", advice=advice)
    return np.geomspace(a, b, n)


@builtin("len")
def length(context: Context, X: Choice) -> float:
    """The number of members of a list, of entries of a set, or of elements of a vector."""
    if isinstance(X, Dag):
        return float(X.arcs(context.d).sum())
    if isinstance(X, Expr) and len(X.shape) == 1:
        context.needs_every_pair()
        return float(X.size)
    return float(len(members_of(X)))


def _constant(x: Expr, name: str) -> Array:
    if x.side:
        raise SpecError(f"{name} takes constants only", advice="Apply it to the other side of the comparison.")
    return x.const.reshape(x.shape)


def _not_negative(x: Expr, name: str) -> Array:
    if ((values := _constant(x, name)) < 0).any():
        raise SpecError(f"{name} is not defined at {values.min():g}", advice="Give it no negative number.")
    return values


@builtin()
def sqrt(context: Context, x: Numeric) -> Any:
    """The square root of each element of a constant."""
    return plain(ex.constant(np.sqrt(_not_negative(x, "sqrt"))))


@builtin()
def log(context: Context, x: Numeric) -> Any:
    """The natural logarithm of each element of a constant."""
    with np.errstate(divide="ignore"):
        return plain(ex.constant(np.log(_not_negative(x, "log"))))


@builtin()
def exp(context: Context, x: Numeric) -> Any:
    """The exponential of each element of a constant."""
    with np.errstate(over="ignore"):
        return plain(ex.constant(np.exp(_constant(x, "exp"))))


@builtin()
def inv(context: Context, X: Numeric) -> Any:
    """The inverse of a constant square matrix."""
    matrix = _constant(X, "inv") if X.shape else _constant(X, "inv")[None, None]
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise SpecError(f"inv takes a square matrix, but this is {shape_of(X)}", advice="For reciprocals, write 1 / x.")
    context.spend(10 * matrix.size)
    scale = np.sqrt(np.where(matrix.diagonal() != 0, np.abs(matrix.diagonal()), 1.0))  # so that units do not count
    scaled = matrix / scale / scale[:, None]
    if not np.isfinite(scaled).all() or not np.linalg.cond(scaled) < _SINGULAR:
        raise SpecError("this matrix has no inverse", advice="Add a multiple of identity to it.")
    inverse = np.linalg.inv(scaled) / scale / scale[:, None]
    return plain(ex.constant(((inverse + inverse.T) / 2 if (matrix == matrix.T).all() else inverse).reshape(X.shape)))
