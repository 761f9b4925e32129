"""A Laplacian step under any terms, as a smooth part for the proximal solver.

For any v whose sum is not zero, det(K + vv') is a constant times Det K. With v in proportion to the degrees, that
matrix is as well conditioned as the graph allows. Step 1 takes its log determinant. Step 2 is the Gaussian step for
the data K1 + vv', in a covariance matrix whose variogram is Gamma and whose variances are free.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from posdsl.backends.laplacian.maps import to_whole
from posdsl.backends.laplacian.starts import some_member
from posdsl.backends.proximal import solver
from posdsl.backends.proximal.program import Determinants, Smooth
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.families.laplacian.variograms import variogram
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    space, x = step.space, some_member(step)[0]
    laplacians, shares = np.array(space.matrices(x)), np.array(space.shares)
    levels = np.array([np.outer(K.diagonal(), K.diagonal()) / K.trace() for K in laplacians])
    precisions = laplacians + levels
    covariances = np.linalg.inv(precisions)
    matrix = sparse.block_diag([to_whole(step.side, space.d)] * len(shares), format="csr")
    if step.side == CANONICAL:
        logs = Determinants(matrix, packing.by_block(packing.pack, levels), shares, _roots(covariances))
        smooth = Smooth(-space.weights * step.statistic, space.weights, _conductances, x, logs)
    else:
        logs = Determinants(matrix, np.zeros(space.size), shares, _roots(precisions))
        data = space.weights * packing.by_block(lambda K: packing.pack(K) + off_diagonal(K), precisions)
        x = packing.by_block(lambda S: packing.pack(variogram(S) + np.diag(S.diagonal())), covariances)
        weights = space.weights / 2
        weights[space.structural_zeros()] *= space.d  # a variance is in a whole row and column
        smooth = Smooth(matrix.T @ data, weights, _covariance_sizes, x, logs)
    return solver.solve(smooth, step.terms.merged, step.terms.general, tolerance, start)


def _roots(matrices: Array) -> Array:
    return np.sqrt(matrices.diagonal(axis1=1, axis2=2))


def _conductances(deviations: Array) -> Array:
    return 1 / packing.by_block(lambda row: packing.pack(row**2 + row[:, None] ** 2), deviations)


def _covariance_sizes(deviations: Array) -> Array:
    return 1 / packing.by_block(packing.pack_outer, deviations)
