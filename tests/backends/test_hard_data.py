"""Few rows, singular statistics, and constraints that nothing meets."""

import numpy as np
import pytest
from random_specs import correlated, discretised

import posdsl

ROWS = correlated(np.random.default_rng(5), 100, 5)


def fit(lines, data=ROWS, family="gaussian", **options):
    return posdsl.Model(f"family {family}\n{lines}").fit(data, **options)


@pytest.mark.parametrize("n", [10, 5, 3])
def test_mtp2_on_a_hundred_variables_and_a_few_rows(n):
    data = correlated(np.random.default_rng(0), n, 100)
    result = fit("mtp2", data)
    K, Sigma, S = result.K.to_numpy(), result.Sigma.to_numpy(), np.cov(data.T, ddof=0)
    excess = (Sigma - S) / np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    assert (np.triu(K, 1) <= 0).all() and np.linalg.eigvalsh(K)[0] > 0
    assert excess.min() > -1e-7 and np.abs(excess[K != 0]).max() < 1e-7


def test_two_columns_that_all_but_coincide_are_named_without_a_slow_fallback(monkeypatch):
    monkeypatch.setattr("posdsl.backends.convex.gaussian.solve", lambda *_: pytest.fail("cvxpy was tried"))
    with pytest.raises(posdsl.CertificateError, match="correlation of x0 and x4 is within"):
        fit("mtp2", ROWS.assign(x4=ROWS.x0 + 2e-5 * ROWS.x4))


@pytest.mark.parametrize("backend", [None, "cvxpy"])
def test_a_bound_far_beyond_the_data_has_its_closed_form(backend):
    S = np.cov(ROWS.T, ddof=0)
    result = fit(f"Sigma[x0, x0] >= {3000 * S[0, 0]}", backend=backend)
    assert result.Sigma.to_numpy() == pytest.approx(S + 2999 * np.outer(S[0], S[0]) / S[0, 0], rel=1e-5)


def test_a_steep_ridge_on_unequal_units_has_its_closed_form(capfd):
    data = ROWS * [1e-3, 1, 100, 1, 0.01]
    values, vectors = np.linalg.eigh(np.cov(data.T, ddof=0))
    K = vectors * 2 / (values + np.sqrt(values**2 + 800)) @ vectors.T
    assert fit("penalty 100 * sum_squares(K)", data).K.to_numpy() == pytest.approx(K, abs=1e-7)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("backend", [None, "cvxpy"])
def test_cells_that_step_two_empties_are_exact_zeros(backend):
    counts = np.array([[9, 4, 2], [1, 8, 3], [0, 5, 7]])
    rows = np.repeat(np.argwhere(counts >= 0), counts.ravel(), axis=0)
    lines = "for i in [0, 1] { for j in [1, 2] { prob(x1 == i, x2 == j) == prob(x1 == j, x2 == i) } }"
    result, symmetric = fit(lines, rows, "ordinal", backend=backend), np.sqrt(counts * counts.T).ravel()
    assert result.p.to_numpy() == pytest.approx(symmetric / symmetric.sum(), rel=1e-5, abs=0)
    assert result.loglik == -np.inf and "log-likelihood is -inf" in result.notes[-1]


@pytest.mark.parametrize("lines", ["penalty lasso(0.01)", "penalty positive(0.05)", "markov(cycle(all))"])
def test_penalties_and_sparse_graphs_need_few_rows(lines):
    result = fit(lines, correlated(np.random.default_rng(0), 5, 60))
    assert result.certificate.residual <= 1e-8 and result.steps[0]["backend"] == "golazo"


@pytest.mark.parametrize(
    ("lines", "data", "words"),
    [
        ("mtp2", ROWS.head(2), "perfectly correlated"),
        ("", ROWS.head(4), "4 rows are too few"),
        ("equal(K[chain(all)])\nK[x0, x2] <= 1", ROWS.head(2), "does not exist"),
        ("trace(K) >= 1", ROWS.head(3), "too few"),
        ("cis(all)", ROWS.assign(x4=ROWS.x0 + ROWS.x1), "regression of x4 on x0 and x1"),
        ("markov(dag(all))", correlated(np.random.default_rng(0), 60, 120), "fits exactly"),
        ("mtp2", ROWS.assign(x1=0, x3=2), "x1 and x3 are constant"),
        (
            "statistic correlation\nparam r = 0\npenalty lasso(r)\nselect r by cv",
            ROWS.assign(x1=np.arange(100) // 99),
            "without the rows of fold",
        ),
        ("penalty -3 * trace(K)", ROWS, "does not exist"),
    ],
)
def test_where_no_estimate_exists(lines, data, words):
    with pytest.raises(posdsl.NoEstimateError, match=words):
        fit(lines, data)


@pytest.mark.parametrize(
    "lines",
    [
        "K[x0, x0] <= 0",
        "trace(K) <= -1",
        "K[diagonal] == 1\nK[pairs] == -0.5",
        "Sigma[diagonal] == 1\nSigma[x0, x1] >= 1.2",
        "Sigma[diagonal] == 1\nSigma[graph(x0 -- x1 -- x2)] >= 0.9\nSigma[x0, x2] <= 0",
        "cis(all)\nsum(Lambda[x4, all]) <= -1",
    ],
)
def test_infeasible_gaussian_constraints(lines):
    with pytest.raises(posdsl.NoEstimateError, match="infeasible"):
        fit(lines)


@pytest.mark.parametrize(
    ("family", "lines"),
    [
        ("ising", "mu[x0] >= 1"),
        ("ising", "Xi[clique([x0, x1, x2])] <= -0.5"),
        ("binary", "prob(x0 == 1) >= 0.7\nprob(x0 == 0, x1 == 0) >= 0.4"),
        ("binary", "mtp2\ninteraction(x0, x1) <= -0.1"),
    ],
)
def test_infeasible_discrete_constraints(family, lines):
    with pytest.raises(posdsl.NoEstimateError, match="infeasible"):
        fit(lines, discretised(ROWS), family)


@pytest.mark.parametrize(
    ("family", "lines"),
    [
        ("ising", "penalty 3 * J[x0, x1]"),
        ("binary", "penalty interaction(x0, x1)"),
        ("binary", "mtp2\npenalty -3 * interaction(x0, x1)"),
    ],
)
def test_a_linear_penalty_that_outruns_a_discrete_likelihood(family, lines):
    with pytest.raises(posdsl.NoEstimateError, match="the penalty falls faster"):
        fit(lines, discretised(ROWS.iloc[:, :3]), family)


@pytest.mark.parametrize("line", ["palindromic", "abs(interaction(x0, x1)) <= 0.2"])
def test_a_sparse_supermodular_table_with_further_constraints(line):
    data = 1 * (correlated(np.random.default_rng(2), 12, 7, signs=False) > 0.3)
    data["x6"] = data.x5
    fast, slow = (fit(f"mtp2\n{line}", data, "binary", backend=name) for name in ("interior", "cvxpy"))
    assert (fast.p == 0).any() and fast.p.to_numpy() == pytest.approx(slow.p.to_numpy(), abs=1e-6)


def test_an_ising_sample_on_a_face_that_no_pair_shows():
    patterns = np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]] * 3)
    with pytest.raises(posdsl.NoEstimateError, match="joint patterns"):
        fit("", patterns, "ising")
