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


def test_an_ising_sample_on_a_face_that_no_pair_shows():
    patterns = np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]] * 3)
    with pytest.raises(posdsl.NoEstimateError, match="joint patterns"):
        fit("", patterns, "ising")
