"""The sparse factor and the screening of S, which the backend and the certificate share, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse

from posdsl.compiler.builtins.directives import Statistic
from posdsl.compiler.families.sparse import blocks, products
from posdsl.compiler.families.sparse.cholesky import FillsIn, Pattern
from posdsl.compiler.families.sparse.precision import Precision
from posdsl.compiler.forms import packing
from posdsl.data.streamed import streamed


def random_precision(d, degree, seed):
    """In units that differ by many orders of magnitude."""
    rng = np.random.default_rng(seed)
    A = np.triu(rng.normal(size=(d, d)) * (rng.random((d, d)) < degree / d), 1)
    K, units = A + A.T, 10.0 ** rng.uniform(-6, 6, d)
    return (K + (0.1 - np.linalg.eigvalsh(K)[0]) * np.eye(d)) * np.outer(units, units)


@pytest.mark.parametrize(("d", "degree"), [(1, 0), (5, 0), (150, 1), (150, 3), (200, 12), (70, 70)])
def test_the_determinant_and_every_form_of_the_inverse_are_those_of_lapack(d, degree):
    K = random_precision(d, degree, seed=d + degree)
    scale = np.outer(*[np.sqrt(K.diagonal())] * 2)
    unit, inverse = K / scale, Precision.of(sparse.csr_array(K)).inverse()
    W = np.linalg.inv(unit)
    assert inverse.log_det == pytest.approx(np.linalg.slogdet(unit)[1] + np.log(K.diagonal()).sum(), abs=1e-9)
    assert inverse.whole() * scale == pytest.approx(W, abs=1e-11)

    ends = np.array(np.nonzero(np.triu(K, 1)))
    diagonal, on_edges = Pattern(d, ends).factor(np.ones(d), unit[tuple(ends)]).inverse_on_edges()
    assert np.append(diagonal, on_edges) == pytest.approx(np.append(W.diagonal(), W[tuple(ends)]), abs=1e-11)

    packed, pairs = packing.pack(W / scale), packing.pair_positions(d)
    watched, threshold = np.arange(len(packed))[::-3], 1.001 * np.quantile(np.abs(packed), 0.99)
    seen, large, values = inverse.scan(watched, threshold)
    assert seen * packing.pack(scale)[watched] == pytest.approx(packing.pack(W)[watched], abs=1e-11)
    assert sorted(large) == pairs[np.abs(packed[pairs]) > threshold].tolist()
    assert values == pytest.approx(packed[large], rel=1e-6)


def test_a_factor_has_a_sparse_head_and_a_dense_tail_and_draws_with_the_right_covariance():
    K = random_precision(200, 12, seed=0)
    K /= np.outer(*[np.sqrt(K.diagonal())] * 2)
    ends = np.array(np.nonzero(np.triu(K, 1)))
    pattern = Pattern(200, ends)
    assert 0 < pattern.head < 200
    root = pattern.factor(np.ones(200), K[tuple(ends)]).coloured(np.eye(200))
    assert root @ root.T == pytest.approx(np.linalg.inv(K), abs=1e-11)
    with pytest.raises(FillsIn):
        Pattern(200, ends, pattern.work / 2)


@pytest.mark.parametrize("degree", [2, 60])
def test_a_matrix_just_outside_the_cone_has_no_inverse(degree):
    K = random_precision(100, degree, seed=1)
    K /= np.outer(*[np.sqrt(K.diagonal())] * 2)
    for margin in (1e-9, -1e-9):
        shifted = K + (margin - np.linalg.eigvalsh(K)[0]) * np.eye(100)
        assert (Precision.of(sparse.csr_array(shifted)).inverse() is None) == (margin < 0)


@pytest.mark.parametrize(("spread", "room"), [(0, 10**6), (0, 300), (8, 10**6), (8, 300)])
def test_screening_in_single_precision_misses_no_pair_on_any_number_of_threads(monkeypatch, spread, room):
    monkeypatch.setattr(products, "_TILE", 16)
    monkeypatch.setattr(products, "MOST_PAIRS", room)
    rng = np.random.default_rng(2)
    rows = (1e3 + rng.normal(size=(40, 90))) * 10.0 ** rng.uniform(-spread, spread, 90)
    S, pairs, found = packing.pack(np.cov(rows.T, ddof=0)), packing.pair_positions(90), []
    wanted = np.sort(np.abs(S[pairs]))[-1000] * (1 - 1e-10)  # one pair is above it by less than single precision sees
    for threads in (1, 3):
        monkeypatch.setattr(blocks, "thread_count", lambda threads=threads: threads)
        held = streamed(rows, Statistic("covariance"), True, [f"x{k}" for k in range(90)])
        found.append(strong := held.strong(wanted, wanted))
    assert np.array_equal(found[0].positions, found[1].positions)
    assert len(strong.positions) <= room and (strong.bound == wanted) == (room > 1000)
    assert set(pairs[np.abs(S[pairs]) >= strong.bound]) <= set(strong.positions)
    sizes = packing.pack_outer(rows.std(axis=0))[strong.positions]
    assert (np.abs(strong.values - S[strong.positions]) <= strong.rounding * sizes).all()
    assert held.at(strong.positions) / sizes == pytest.approx(S[strong.positions] / sizes, abs=1e-10)
