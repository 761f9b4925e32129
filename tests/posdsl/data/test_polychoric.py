"""The polychoric statistic against closed forms, plain quadrature and R lavaan 0.6-14."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize
from scipy.special import ndtr, ndtri
from spec_tools import correlated, model

from posdsl.data.polychoric import polychoric


def rows_of(table):
    return np.repeat(np.argwhere(np.ones_like(table)), np.ravel(table), axis=0).astype(float)


def of_table(table):
    R, notes = polychoric(rows_of(table), np.eye(2), "ab")
    return R[0, 1], notes


def cuts(margin):
    return np.r_[-np.inf, ndtri(np.cumsum(margin)[:-1] / np.sum(margin)), np.inf]


def given(x, low, high, rho):
    low, high = ((cut - rho * x) / np.sqrt(1 - rho**2) for cut in (low, high))
    return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


def maximiser(loglik):
    return optimize.minimize_scalar(lambda rho: -loglik(rho), bounds=(-0.9999, 0.9999), options={"xatol": 1e-9}).x


def statistic(frame, lines="statistic polychoric"):
    return model(lines)._job(frame, None, None, None).dataset


@pytest.mark.parametrize("alike", [3, 40, 51, 90, 99])
def test_two_median_splits_have_a_closed_form(alike):
    table = [[alike, 100 - alike], [100 - alike, alike]]
    assert of_table(table) == (pytest.approx(-np.cos(np.pi * alike / 100), abs=1e-10), [])


@pytest.mark.parametrize(
    "table",
    [
        [[20, 5, 0], [9, 30, 4], [0, 7, 12], [1, 0, 3]],
        [[0, 0, 2, 300], [0, 3, 200, 1], [150, 100, 4, 0]],
        [[400, 3, 0, 0], [2, 900, 4, 0], [0, 1, 700, 2], [1, 0, 3, 50]],  # one row far out, where the fit is strong
    ],
    ids=range(3),
)
def test_sparse_tables_against_quadrature(table):
    first, second = cuts(np.sum(table, axis=1)).clip(-9, 9), cuts(np.sum(table, axis=0))

    def loglik(rho):
        total = 0
        for a, b in np.argwhere(table):
            x = np.linspace(first[a], first[a + 1], 4001)
            p = integrate.simpson(np.exp(-x * x / 2) * given(x, second[b], second[b + 1], rho), x=x)
            total += table[a][b] * np.log(max(p, 1e-300))
        return total

    assert of_table(table)[0] == pytest.approx(maximiser(loglik), abs=1e-6)


def test_empty_cells_give_no_perfect_correlation():
    rho, notes = of_table([[30, 0], [10, 20]])
    assert rho == pytest.approx(0.933714288, abs=1e-7)  # lavaan's
    assert "a -- b" in notes[0]
    assert -0.2 < of_table([[97, 2], [1, 0]])[0] < 0  # half an observation would turn the sign
    assert 0.8 < of_table([[5, 3, 0], [0, 4, 9]])[0] < 0.99


def test_a_mixture_of_items_and_measurements_with_gaps():
    frame = correlated("xyab", 120)
    frame = frame.assign(a=np.digitize(frame.a, [-1, 0.5]), b=np.digitize(frame.b, [0]), x=1e6 * frame.x + 1e9)
    dataset = statistic(frame)
    S, z, edges = (
        dataset.sample.matrices[0],
        (frame.x - frame.x.mean()) / frame.x.std(ddof=0),
        cuts(np.bincount(frame.a)),
    )
    serial = maximiser(lambda rho: np.log(given(z, edges[frame.a], edges[frame.a + 1], rho) + 1e-300).sum())
    assert S[0, 1:3] == pytest.approx([frame.x.corr(frame.y), serial], abs=1e-6)
    assert "x and y" in dataset.notes[0]

    # The same answers again in a, without those in b, move neither its thresholds nor the pair's table.
    more = pd.concat([frame, frame.assign(b=np.nan)])[["a", "b"]]
    again = statistic(more, 'data samples("f", missing = pairwise); statistic polychoric')
    assert again.sample.matrices[0][0, 1] == pytest.approx(S[2, 3])


def test_an_item_cut_from_a_measurement_is_named():
    x = np.linspace(-2, 2, 40)
    assert "perfect for x -- a" in statistic(pd.DataFrame({"x": x, "a": x > 0})).notes[1]


def test_answers_in_words_count_by_their_order():
    frame = correlated("ab", 60).apply(np.digitize, bins=[-0.5, 0.5]).assign(b=lambda f: f.b // 2)
    order = ["never", "sometimes", "always"]
    worded = frame.assign(
        a=pd.Categorical.from_codes(frame.a, order, ordered=True), b=frame.b.map(["no", "yes"].__getitem__)
    )
    assert np.array_equal(statistic(worded.assign(id="p")).sample.matrices, statistic(frame).sample.matrices)


def test_personality_items_against_lavaan(real_data):
    S = statistic(pd.read_csv(real_data("bfi.csv")).dropna().iloc[:, :5]).sample.matrices[0]
    assert S[0, 1:] == pytest.approx([-0.421133551, -0.332575852, -0.186693399, -0.241223407], abs=1e-6)
