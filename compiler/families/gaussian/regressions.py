"""Between a covariance matrix and the regressions of each variable on those before it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from posdsl.compiler import lapack
from posdsl.compiler.forms.packing import Array


def inverse_if_definite(M: Array) -> Array | None:
    factor, failed = lapack.dpotrf(M, lower=False)
    if failed:
        return None
    upper = lapack.dpotri(factor, lower=False, overwrite_c=True)[0]
    whole = np.ascontiguousarray(upper.T) + upper
    whole.flat[:: len(M) + 1] /= 2
    return whole


def as_regressions(Sigma: Array, order: Sequence[int]) -> tuple[Array, Array]:
    """Lambda[child, parent] and the residual variances."""
    both, Lambda, variances = np.ix_(order, order), np.empty(Sigma.shape), np.empty(len(Sigma))
    factor = np.linalg.cholesky(Sigma[both])
    Lambda[both] = -np.tril(lapack.solve_triangular(factor / factor.diagonal(), np.eye(len(Sigma)), lower=True), -1)
    variances[list(order)] = factor.diagonal() ** 2
    return Lambda, variances


def as_covariance(Lambda: Array, variances: Array, order: Sequence[int]) -> Array:
    both, effects = np.ix_(order, order), np.empty(Lambda.shape)
    deviations = np.diag(np.sqrt(variances[list(order)]))
    effects[both] = lapack.solve_triangular(np.eye(len(Lambda)) - Lambda[both], deviations, lower=True)
    return effects @ effects.T + 0.0
