"""`dimension`, against counts by hand."""

import numpy as np
import pytest
from scipy import sparse
from spec_tools import correlated, model

import posdsl
from posdsl.compiler.likelihood.dimension import rank

ROWS = correlated()


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("K[diagonal] == 2", 6),
        ("K[a, b] + K[c, d] == 0.1; 3 * K[a, b] + 3 * K[c, d] == 0.3", 9),
        ("equal(K[pairs]); K[a, b] + K[c, d] == 2 * K[a, c]", 5),
        ("Sigma[~graph(a -- b)] == 0", 5),
        ("equal(Sigma[diagonal]); Sigma[a, b] == 0.3; K[c, d] == 0", 5),
        ("Sigma[pairs] <= 0.5", 10),
        ("paired([a, b], [c, d]); symmetric; Sigma[a, b] == 0", 5),
        ("let s = unknown(); let t = unknown(); K[diagonal] == s + t; K[pairs] == 0", 1),
        ("markov(dag(a -> b -> c)); Lambda[b, a] == 0.2", 5),
    ],
)
def test_every_declared_equality_counts_once(lines, expected):
    assert model(lines).fit(ROWS).dimension == expected


def test_the_criteria_use_it():
    result = model("param r = 0; penalty lasso(r); K[diagonal] == 1; select r in [0.01] by aic(refit = true)").fit(ROWS)
    assert result.selection[0]["path"][0]["score"] == pytest.approx(
        -2 * model("K[diagonal] == 1").fit(ROWS).loglik + 12
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_sparse_rank_is_the_dense_one_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A = (rng.integers(-2, 3, (14, 9)) * (rng.random((14, 9)) < 0.2)) @ (rng.random((9, 12)) < 0.25)
    units = 10.0 ** rng.uniform(-6, 6, (14, 1)) * 10.0 ** rng.uniform(-6, 6, 12)
    assert rank(sparse.csr_array(A * units)) == np.linalg.matrix_rank(A)


@pytest.mark.parametrize(
    ("penalty", "dimension"),
    [
        ("let t = unknown()\npenalty 10 * sum(abs(K[pairs] - t))", 4 + 1),
        ("penalty 10 * abs(K[a, b] - 2 * K[b, c] + K[c, d])", 4 + 5),
        ("penalty 0.01 * norm(K[pairs])", 4 + 6),
        ("penalty 0.01 * nuclear(K - identity)", 4 + 6),
    ],
)
def test_the_equations_that_a_penalty_brings_about_are_counted_and_refitted(penalty, dimension):
    S = np.array([[1, 0.5, 0.4, 0.45], [0.5, 1, 0.55, 0.35], [0.4, 0.55, 1, 0.6], [0.45, 0.35, 0.6, 1]])
    text = f"family gaussian\nvariables [a, b, c, d]\n{penalty}"
    fitted, refitted = (posdsl.Model(text + line).fit(covariance=S, n=100) for line in ("", "\nrefit"))
    assert fitted.dimension == refitted.dimension == dimension
    assert refitted.loglik >= fitted.loglik - 1e-6


def test_a_smooth_penalty_ties_nothing_even_where_the_data_make_entries_equal():
    model = posdsl.Model("family gaussian\npenalty 0.1 * norm(K[pairs])")
    assert model.fit(covariance=0.5 + 0.5 * np.eye(4), n=100).dimension == 10


def test_slope_has_a_parameter_for_each_size_of_entry():
    fitted, refitted = (
        model(f"penalty slope(K[pairs], linspace(0.6, 0, 6)){line}").fit(ROWS) for line in ("", "; refit")
    )
    for result in (fitted, refitted):
        sizes = {*np.abs(result.K.to_numpy()[np.triu_indices(4, 1)]).round(7)} - {0}
        assert result.dimension == 4 + len(sizes) < 4 + len(result.edges)
