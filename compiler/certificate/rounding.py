"""What the repairs share: when an equation holds as well as floating point allows, and how to make it so."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from posdsl.compiler.forms.packing import Array

EPSILON = float(np.finfo(float).eps)
ROUNDING = 64 * EPSILON  # a sum this small, against the sizes of its summands, is zero
NEGLIGIBLE = 1024 * EPSILON  # the same for an eigenvalue, or for a moment that was summed over many rows
_RIDGE = 1e-13  # lets equations repeat each other; a larger one is slower to solve those that nearly do
_CROWDED = 200  # rows that read one column, above which their products with each other are not formed
_SHARED = 20  # the same, where there are few such columns and they can go through Woodbury's identity
_LEAST_PIVOT = 1e-6  # without those columns, for that identity to keep its digits
_MEMORY = 6  # iterates that an extrapolation draws on


def least_change(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """The map from b to the shortest x with matrix x = b, or nearly."""
    from scipy.sparse.linalg import splu

    matrix = sparse.csr_array(matrix)
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    filled = np.flatnonzero(lengths)
    lengths = lengths[filled]
    rows = sparse.csc_array(sparse.diags_array(1 / lengths) @ matrix[filled])
    readers = np.diff(rows.indptr)
    if readers.max(initial=0) <= 1:
        return lambda b: rows.T @ (b[filled] / lengths)
    if solve := _by_woodbury(rows, readers):
        return lambda b: rows.T @ solve(b[filled] / lengths)
    thin, crowded = rows[:, readers <= _CROWDED], rows[:, readers > _CROWDED]
    gram, extra = thin @ thin.T + _RIDGE * sparse.eye_array(len(filled)), crowded.shape[1]
    system = sparse.block_array([[gram, crowded], [crowded.T, -sparse.eye_array(extra)]]) if extra else gram
    try:
        factor = splu(sparse.csc_array(system), permc_spec="COLAMD" if extra else "MMD_AT_PLUS_A")
    except RuntimeError as singular:
        raise np.linalg.LinAlgError(*singular.args) from None
    return lambda b: rows.T @ factor.solve(np.append(b[filled] / lengths, np.zeros(extra)))[: len(filled)]


def _by_woodbury(rows: sparse.csc_array, readers: Array) -> Callable[[Array], Array] | None:
    """Solves systems in rows rows', if only a few columns join many rows. Those would fill in sparse factors."""
    from scipy.linalg import cho_factor, cho_solve
    from scipy.sparse.linalg import splu

    thin, shared = rows[:, readers <= _SHARED], rows[:, readers > _SHARED]
    if not 1 < shared.shape[1] < rows.shape[0] / 10:
        return None
    gram = sparse.csc_array(thin @ thin.T + _RIDGE * sparse.eye_array(rows.shape[0]))
    try:
        factor = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    if not factor.U.diagonal().min() > _LEAST_PIVOT:
        return None
    small = np.array([shared.T @ factor.solve(shared[:, [k]].toarray().ravel()) for k in range(shared.shape[1])])
    capacitance = cho_factor(small + np.eye(len(small)))

    def once(b: Array) -> Array:
        return factor.solve(b - shared @ cho_solve(capacitance, shared.T @ factor.solve(b), check_finite=False))

    return lambda b: (y := once(b)) + once(b - rows @ (rows.T @ y))


class Extrapolation:
    """Anderson's method, for alternating projections that close in slowly."""

    def __init__(self) -> None:
        self._images: list[Array] = []
        self._moves: list[Array] = []

    def __call__(self, point: Array, image: Array) -> Array:
        """The next point to try, given the last one and where the iteration took it."""
        move = image - point
        if self._moves and not move @ move < 4 * self._moves[-1] @ self._moves[-1]:
            self._images, self._moves = [], []
        self._images, self._moves = [*self._images[-_MEMORY:], image], [*self._moves[-_MEMORY:], move]
        if len(self._moves) == 1 or not np.isfinite(move).all():
            return image
        weights = np.linalg.lstsq(np.diff(self._moves, axis=0).T, move, rcond=1e-6)[0]
        return image - weights @ np.diff(self._images, axis=0)
