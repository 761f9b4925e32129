"""Systems in G = rows' diag(weights) rows, which is positive definite even without its long rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from posdsl.compiler.forms.packing import Array

Solve = Callable[[Array], Array]

_LONG = 24  # entries. A longer row would fill the factors, so it goes through Woodbury's identity
_MOST_LONG = 6_000  # rows, for each of which that identity has a row of a dense matrix
_SMALL_BLOCK = 12  # variables. Blocks up to this size are inverted, since a product is quicker than sparse factors
_DENSE = 150  # variables, up to which nothing is gained from sparsity
AT_ONCE = 4_000_000  # entries of a dense right-hand side


def scale_rows(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def gram(rows: sparse.csr_array, weights: Array) -> sparse.csr_array:
    return sparse.csr_array(rows.T @ scale_rows(rows, weights))


def dense_gram(rows: sparse.csr_array, weights: Array) -> Array:
    long = np.diff(rows.indptr) > _LONG
    if rows.shape[0] * rows.shape[1] < 50_000:
        full = rows.toarray()
        return full.T * weights @ full
    full = rows[long].toarray()
    return gram(rows[~long], weights[~long]).toarray() + full.T * weights[long] @ full


def dense_solver(G: Array, summands: Array | float = 0.0) -> Solve:
    """Where rounding has left G indefinite, its diagonal is raised until it is not.

    `summands` has the size of any terms that have cancelled there.
    """
    diagonal = G.diagonal().copy()
    for shift in (0.0, 1e-15, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3):
        np.fill_diagonal(G, diagonal + shift * np.maximum(diagonal, summands))
        factor, failed = linalg.lapack.dpotrf(G.T, lower=True, clean=False)
        if not failed:
            return lambda b: linalg.lapack.dpotrs(factor, b, lower=True)[0]
    raise np.linalg.LinAlgError("the system is not positive definite")


def solver(rows: sparse.csr_array, weights: Array) -> Solve:
    count, lengths = rows.shape[1], np.diff(rows.indptr)
    if lengths.max(initial=0) <= 1:
        diagonal = np.bincount(rows.indices, rows.data**2 * weights[lengths > 0], count)
        return lambda b: b / diagonal
    long = (lengths > _LONG) & (weights != 0)
    if count <= max(_DENSE, min(2 * long.sum(), _MOST_LONG)):
        return dense_solver(dense_gram(rows, weights))
    if long.sum() > _MOST_LONG:
        return _iterative(rows, weights)
    short = gram(rows, weights * ~long) if not long.any() else gram(rows[~long], weights[~long])
    inverse = _block_inverse(short)
    inner = _factored(short) if inverse is None else inverse.__matmul__
    if not long.any():
        return inner
    D = scale_rows(rows[long], np.sqrt(np.abs(weights[long])))
    if inverse is None:
        step = max(1, AT_ONCE // count)
        capacitance = np.hstack([D @ inner(D[k : k + step].toarray().T) for k in range(0, D.shape[0], step)])
    else:
        capacitance = (D @ (inverse @ D.T)).toarray()
    factors, transposed = linalg.lu_factor(capacitance + np.diag(np.sign(weights[long])), check_finite=False), D.T

    def solve(b: Array) -> Array:
        x = inner(b)
        return x - inner(transposed @ linalg.lu_solve(factors, D @ x, check_finite=False))

    return solve


def _block_inverse(G: sparse.csr_array) -> sparse.csr_array | None:
    """The inverse, if G falls into small blocks."""
    labels = connected_components(G, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    if sizes.max() > _SMALL_BLOCK:
        return None
    entries, scale = G.tocoo(), 1 / np.sqrt(G.diagonal())
    order, place, parts = np.argsort(labels, kind="stable"), np.empty(len(labels), dtype=np.int64), []
    for size in np.flatnonzero(np.bincount(sizes)):
        members, mine = order[sizes[order] == size], sizes[entries.row] == size
        place[members] = np.arange(len(members))
        i, j, blocks = entries.row[mine], entries.col[mine], np.zeros((len(members), size))
        blocks[place[i], place[j] % size] = entries.data[mine] * scale[i] * scale[j]
        i, j = np.repeat(members, size), np.repeat(members.reshape(-1, size), size, axis=0).ravel()
        parts.append((_inverses(blocks.reshape(-1, size, size)).ravel() * scale[i] * scale[j], i, j))
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (i, j)), shape=G.shape)


def _inverses(blocks: Array) -> Array:
    """Gauss-Jordan elimination on all at once. They are definite, so no rows need change places."""
    B = np.ascontiguousarray(blocks.transpose(1, 2, 0))
    for k in range(len(B)):
        pivot, column = 1 / B[k, k], B[:, k].copy()
        column[k], B[:, k], B[k, k] = 0.0, 0.0, 1.0
        B[k] *= pivot
        B -= column[:, None] * B[k]
    return B.transpose(2, 0, 1)


def _factored(G: sparse.csr_array) -> Solve:
    from scipy.sparse.linalg import splu

    try:
        return splu(G.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(error) from None


def _iterative(rows: sparse.csr_array, weights: Array) -> Solve:
    """For so many long rows that no factors would fit. Each solve starts from the last."""
    diagonal, last = rows.power(2).T @ weights, np.zeros(rows.shape[1])

    def product(x: Array) -> Array:
        return rows.T @ (weights * (rows @ x))

    def solve(b: Array) -> Array:
        last[:] += conjugate_gradients(product, lambda r: r / diagonal, b - product(last), 1e-5, 500)[0]
        return last.copy()

    return solve


def conjugate_gradients(product: Solve, conditioner: Solve, b: Array, share: float, most: int) -> tuple[Array, int]:
    """An x whose residual is this share of b, in the conditioner's norm; and the number of steps."""
    x, r, direction, first, square = np.zeros(len(b)), b.copy(), np.zeros(len(b)), 0.0, 1.0
    for steps in range(most):
        conditioned = conditioner(r)
        square, earlier = float(r @ conditioned), square
        first = first or square
        if not square > share**2 * first:
            return x, steps
        direction = conditioned + square / earlier * direction
        bent = product(direction)
        if not (curvature := direction @ bent) > 0:
            return x, steps
        x += square / curvature * direction
        r -= square / curvature * bent
    return x, most
