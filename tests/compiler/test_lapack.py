"""The routines that let go of the interpreter lock, against SciPy's own wrappers."""

import numpy as np
import pytest
from scipy import linalg

from posdsl.compiler import lapack

ROOT = np.random.default_rng(0).standard_normal((7, 12))
A = ROOT @ ROOT.T


@pytest.fixture(autouse=True)
def every_matrix_is_large(monkeypatch):
    monkeypatch.setattr(lapack, "_LARGE", 0)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("clean", [False, True])
@pytest.mark.parametrize("overwrite", [False, True])
def test_factor_and_inverse(order, lower, clean, overwrite):
    given = A.copy(order)
    factor, status = lapack.dpotrf(given, lower=lower, clean=clean, overwrite_a=overwrite)
    assert status == 0 and np.array_equal(factor, linalg.lapack.dpotrf(A, lower=lower, clean=clean)[0])
    assert np.shares_memory(given, factor) == (overwrite and order == "F")
    expected = linalg.lapack.dpotri(factor, lower=lower)[0]
    assert np.array_equal(lapack.dpotri(factor, lower=lower, overwrite_c=overwrite)[0], expected)


def test_solving():
    assert A @ lapack.dposv(A, ROOT[:, 0])[1] == pytest.approx(ROOT[:, 0])
    assert np.tril(A) @ lapack.solve_triangular(A, ROOT, lower=True) == pytest.approx(ROOT)
    assert np.triu(A) @ lapack.solve_triangular(A, ROOT) == pytest.approx(ROOT)


def test_failures_are_reported():
    assert lapack.dpotrf(np.diag([1.0, 2.0, -1.0]))[1] == lapack.dposv(np.diag([1.0, 2.0, -1.0]), np.ones(3))[2] == 3
    with pytest.raises(np.linalg.LinAlgError):
        lapack.solve_triangular(np.zeros((2, 2)), np.eye(2))
