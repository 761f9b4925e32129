"""Each atom in cvxpy. U has a row for each argument, and z an entry for each; all are of order one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from posdsl.compiler import atoms
from posdsl.compiler.forms.packing import Array

_SMOOTH = 1e-6  # the length above which a norm is taken to be away from its kink
_FLATTEST = 1e-8  # an element's share of a norm, below which its curvature is not followed to zero or infinity


@dataclass(frozen=True)
class Expansion:
    """The Taylor series of some of a block's uses: up to the linear term, and the quadratic term."""

    rows: Array
    tangent: Any
    bend: Any


@dataclass(frozen=True)
class Form:
    """`epigraph(atom, U, z)` gives the constraints f(U) <= z, and `recession` the same far out along U.

    `expansion(atom, U, here)` is for a curved atom, near an optimum: see `Formulation`.
    """

    epigraph: Callable[[Any, Any, Any], list[Any]]
    recession: Callable[[Any, Any, Any], list[Any]]
    expansion: Callable[[Any, Any, Array], Expansion] | None


def _conic(epigraph: Callable[[Any, Any, Any], list[Any]], expansion: Any = None) -> Form:
    """The epigraph is a cone, and so its own recession cone."""
    return Form(epigraph, epigraph, expansion)


def _each(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any, Any], list[Any]]:
    return lambda atom, U, z: [function(atom, U[k]) <= z[k] for k in range(U.shape[0])]


def _pieces(atom: atoms.Atom, U: Any, z: Any) -> list[Any]:
    bounds = cp.reshape(z, (U.shape[0], 1), order="C") @ np.ones((1, U.shape[1]))
    return [slope * U <= bounds if slope else z >= 0 for slope in atom.pieces]


def _norm(atom: atoms.Norm, U: Any, z: Any) -> list[Any]:
    return [cp.SOC(z, U, axis=1)] if atom.p == 2 else _each(lambda _, u: cp.pnorm(u, atom.p))(atom, U, z)


def _norm_expansion(atom: atoms.Norm, U: Any, here: Array) -> Expansion:
    rows = np.flatnonzero(np.abs(here).max(axis=1) > _SMOOTH)
    if not len(rows):
        return Expansion(rows, None, None)
    lengths = atom.value(here[rows])[:, None]
    unit, U = here[rows] / lengths, U[rows]
    weights = (atom.p - 1) / (2 * lengths) * np.maximum(np.abs(unit), _FLATTEST) ** (atom.p - 2)
    along = cp.Variable((len(rows), 1)) @ np.ones((1, here.shape[1]))
    across = U - cp.multiply(unit, along)  # a norm is straight along its ray
    tangent = cp.sum(cp.multiply(np.sign(unit) * np.abs(unit) ** (atom.p - 1), U), axis=1)
    return Expansion(rows, tangent, cp.sum(cp.multiply(weights, cp.square(across)), axis=1))


def _squares_expansion(atom: atoms.SumSquares, U: Any, here: Array) -> Expansion:
    tangent = cp.sum(cp.multiply(here, 2 * U - here), axis=1)
    return Expansion(np.arange(len(here)), tangent, cp.sum(cp.square(U - here), axis=1))


def _slope(atom: atoms.Slope, u: Any) -> Any:
    """A sum of `sum_largest`, one for each fall in the weights."""
    falls = atom.array - np.append(atom.array[1:], 0.0)
    at = np.flatnonzero(falls)
    levels = cp.Variable((len(at), 1))  # sum_largest(a, k) is the least k s + sum pos(a - s)
    excess = np.ones((len(at), 1)) @ cp.abs(cp.reshape(u, (1, u.size), order="C")) - levels @ np.ones((1, u.size))
    return falls[at] @ (cp.multiply(at + 1, levels[:, 0]) + cp.sum(cp.pos(excess), axis=1))


def _square(u: Any) -> Any:
    X = cp.reshape(u, (math.isqrt(u.size),) * 2, order="C")
    return (X + X.T) / 2


def _lambda_max(atom: atoms.LambdaMax, U: Any, z: Any) -> list[Any]:
    identity = np.eye(math.isqrt(U.shape[1]))
    return [z[k] * identity - _square(U[k]) >> 0 for k in range(U.shape[0])]


def _semidefinite(atom: atoms.Semidefinite, U: Any, z: Any) -> list[Any]:
    return [z >= 0, *(_square(U[k]) >> 0 for k in range(U.shape[0]))]


FORMS: dict[type[atoms.Atom], Form] = {
    atoms.Abs: _conic(_pieces),
    atoms.Pos: _conic(_pieces),
    atoms.Max: _conic(_pieces),
    atoms.MaxAbs: _conic(_pieces),
    atoms.Norm: _conic(_norm, _norm_expansion),
    atoms.SumSquares: Form(_each(lambda _, u: cp.sum_squares(u)), lambda _, U, z: [U == 0, z >= 0], _squares_expansion),
    atoms.SumLargest: _conic(_each(lambda atom, u: cp.sum_largest(u, atom.k))),
    atoms.Slope: _conic(_each(_slope)),
    atoms.LambdaMax: _conic(_lambda_max),
    atoms.Nuclear: _conic(_each(lambda atom, u: cp.normNuc(cp.reshape(u, atom.shape, order="C")))),
    atoms.Spectral: _conic(_each(lambda atom, u: cp.sigma_max(cp.reshape(u, atom.shape, order="C")))),
    atoms.Semidefinite: _conic(_semidefinite),
}
