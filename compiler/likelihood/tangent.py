"""The directions that keep to a face on both sides at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, null_space

from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.likelihood.faces import Face

_DEPENDENT = 1e-10  # a singular value, relative to the largest, below which equations of order one are dependent


@dataclass(frozen=True, eq=False)
class Tangent:
    """For any y, the coordinates `at` may move by moves y: those of the mean if `in_mean`, and else of theta.

    Some y may move only unknowns. The atoms add y' bend y to the Hessian.
    """

    at: Array
    moves: Any  # sparse where there were no equations to solve
    bend: Array | None
    in_mean: bool

    @property
    def count(self) -> int:
        return int(self.moves.shape[1])

    def restrict(self, matrix: Array) -> Array:
        """A symmetric matrix on the coordinates `at`, as one on y."""
        return np.asarray(self.moves.T @ (self.moves.T @ matrix).T)

    def spread(self, y: Array, size: int) -> Array:
        move = np.zeros(size)
        move[self.at] = self.moves @ y
        return move

    def metric(self, information: Information) -> Array:
        """The expected Hessian of the loss."""
        return self.restrict(information.mean_matrix(self.at, False) if self.in_mean else information.matrix(self.at))


def _solved(moves: sparse.csr_array, equations: Array, bend: Array | None, in_mean: bool) -> Tangent:
    at = np.flatnonzero(np.diff(moves.indptr))
    lengths = np.abs(equations).max(axis=1, initial=0.0)
    if not (is_kept := lengths > _DEPENDENT).any():
        return Tangent(at, moves[at], bend, in_mean)
    free = null_space(equations[is_kept] / lengths[is_kept, None], _DEPENDENT)
    return Tangent(at, moves[at] @ free, None if bend is None else free.T @ bend @ free, in_mean)


def in_mean(face: Face, size: int) -> Tangent:
    """Where only the mean side is constrained."""
    return _solved(face.basis[:size], face.equations.toarray(), face.bend, True)


def in_theta(
    information: Information, terms: Terms, face: Face, mean: Face | None, read: Array, rows: Array | None = None
) -> Tangent:
    """`face` is one of the terms of step 1, and `rows` are further equations in theta.

    The coordinates `read` of the mean move as the information says, and must stay on their own face.
    """
    size = information.space.size
    moves, equations = face.basis[:size], face.equations.toarray()
    if rows is not None:
        equations = np.vstack([equations, rows @ moves])
    if terms.hidden is not None:
        moves = moves - face.basis[size + terms.hidden]
    if mean is None:
        return _solved(moves, equations, face.bend, False)
    is_needed = np.diff(mean.basis[np.append(read, np.arange(size, mean.basis.shape[0]))].tocsc().indptr) > 0
    own = np.flatnonzero(is_needed)
    at = np.union1d(np.flatnonzero(np.diff(moves.indptr)), read)
    driven = information.matrix(at)[np.searchsorted(at, read)] @ moves[at] / information.orientation[read, None]
    link = np.hstack([driven, -mean.basis[read][:, own].toarray()]) / information.mean_sizes[read, None]
    equations = np.vstack([block_diag(equations, mean.equations[:, own].toarray()), link])
    bend = None
    if face.bend is not None or mean.bend is not None:
        first = np.zeros((moves.shape[1],) * 2) if face.bend is None else face.bend
        bend = block_diag(first, np.zeros((len(own),) * 2) if mean.bend is None else mean.bend[np.ix_(own, own)])
    return _solved(sparse.hstack([moves, sparse.csr_array((size, len(own)))], format="csr"), equations, bend, False)
