"""Lauritzen and Zwiernik (2022), Locally associated graphical models and mixed convex exponential families."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import kendalltau

from posdsl import Model, NoEstimateError

SPECS = Path(__file__).resolve().parents[2] / "specs"
NAMES = list("abcdefg")
OFF = ~np.eye(len(NAMES), dtype=bool)


def sample(seed, n=25):
    random = np.random.default_rng(seed)
    return pd.DataFrame(random.normal(size=(n, 7)) @ (np.eye(7) + 0.4 * random.normal(size=(7, 7))), columns=NAMES)


def random_graph(seed):
    upper = np.triu(np.random.default_rng(seed).uniform(size=(7, 7)) < 0.55, 1)
    return upper | upper.T


def written(G):
    return f"graph({', '.join(f'{NAMES[i]} -- {NAMES[j]}' for i, j in np.argwhere(np.triu(G)))})"


def fit(lines, frame, **options):
    return Model(f"family gaussian\n{lines}").fit(frame, **options)


def edge_scaling(S, G):
    """The precision matrix of the graphical model on G, by iterative proportional scaling."""
    K = np.diag(1 / np.diag(S))
    while np.abs(np.linalg.inv(K) - S)[G | np.eye(len(S), dtype=bool)].max() > 1e-11:
        for edge in np.argwhere(np.triu(G)):
            block = np.ix_(edge, edge)
            K[block] += np.linalg.inv(S[block]) - np.linalg.inv(np.linalg.inv(K)[block])
    return K


@pytest.mark.parametrize(("seed", "backend"), [(0, None), (1, None), (2, None), (3, "admm"), (4, "cvxpy")])
def test_theorem_5_1(seed, backend):
    frame, G = sample(seed), random_graph(seed)
    S, close = frame.corr().to_numpy(), 1e-5 if backend == "cvxpy" else 1e-6
    markov = f"statistic correlation\nmarkov({written(G)})"
    first = fit(markov, frame, backend=backend).K.to_numpy()
    result = fit(f"{markov}\nassociated({written(G)})", frame, backend=backend)
    K, Sigma = result.K.to_numpy(), result.Sigma.to_numpy()
    assert_allclose(K @ Sigma, np.eye(7), atol=close)
    assert (np.linalg.inv(first)[G] < -0.01).any(), "step 2 should have work to do"

    assert (Sigma[G] >= 0).all()  # (i)
    assert_allclose(np.linalg.inv(first)[G], S[G], atol=close)  # (ii)
    assert_allclose(np.diag(np.linalg.inv(first)), np.diag(S), atol=close)  # (iii)
    assert not K[OFF & ~G].any() and not first[OFF & ~G].any()  # (iv)
    assert (K[G] <= first[G] + close).all()  # (v)
    assert_allclose(np.diag(K), np.diag(first), rtol=close)  # (vi)
    assert_allclose((Sigma * (first - K))[G], 0, atol=close)  # (vii)


def test_corollary_5_2_the_zeros_of_the_estimate_define_an_equivalent_linear_model():
    frame, G = sample(0), random_graph(0)
    result = fit(f"markov({written(G)})\nassociated({written(G)})", frame)
    zeros = G & (result.Sigma.to_numpy() == 0)
    assert zeros.any()
    assert_allclose(fit(f"markov({written(G)})\nSigma[{written(zeros)}] == 0", frame).Sigma, result.Sigma, atol=1e-6)


def test_example_3_3_step_2_keeps_the_canonical_part_of_step_1():
    frame, G = sample(1), random_graph(1)
    first = fit(f"K[{written(G)}] <= 0", frame)
    assert_allclose(first.Sigma.to_numpy()[OFF & ~G], frame.cov(ddof=0).to_numpy()[OFF & ~G], atol=1e-7)  # Theorem 4.5
    result = fit(f"K[{written(G)}] <= 0\nSigma[~{written(G)}] >= 0", frame)
    assert_allclose(result.K.to_numpy()[G | ~OFF], first.K.to_numpy()[G | ~OFF], atol=1e-6)
    assert first.Sigma.to_numpy()[~G].min() < 0 and result.Sigma.to_numpy()[~G].min() == 0


def test_example_3_4_a_covariance_graph_is_a_graphical_model_for_the_inverse():
    frame, G = sample(2), random_graph(2)
    expected = edge_scaling(np.linalg.inv(frame.cov(ddof=0)), G)
    assert_allclose(fit(f"Sigma[~{written(G)}] == 0", frame).Sigma, expected, atol=1e-7)


def test_example_3_5_two_samples_share_the_weighted_mean_of_their_precision_matrices():
    """The weighted sum of tr(K_g Sigma) - log det Sigma is least where the inverse of Sigma is that mean."""
    frame = pd.read_csv(SPECS / "data" / "simulated_groups.csv")
    ring = np.roll(np.eye(4, dtype=bool), 1, axis=0) | np.roll(np.eye(4, dtype=bool), -1, axis=0)
    pooled = sum(
        len(rows) / len(frame) * edge_scaling(rows.drop(columns="arm").cov(ddof=0).to_numpy(), ring)
        for _, rows in frame.groupby("arm")
    )
    result = Model.load(SPECS / "two_samples.pos").fit()
    for group in ("control", "treated"):
        assert_allclose(result.K[group], pooled, atol=1e-7)
        assert_array_equal(result.K[group] == 0, pooled == 0)


def local_log_odds(p):
    return np.diff(np.diff(np.log(p), axis=0), axis=1)


def margin_gaps(p):
    """P(row <= k) - P(column <= k)."""
    return np.cumsum(p.sum(axis=1) - p.sum(axis=0))[:-1]


def solve_table(loss, start, kind, constraint):
    def table(x):
        return softmax(np.append(x, 0)).reshape(start.shape)

    rule = {"type": kind, "fun": lambda x: constraint(table(x)).ravel()}
    x = np.log(start.ravel()[:-1] / start[-1, -1])
    options = {"ftol": 1e-15, "maxiter": 1000}
    return table(
        minimize(lambda x: loss(table(x)), x, jac="3-point", constraints=rule, method="SLSQP", options=options).x
    )


@pytest.mark.parametrize(
    ("line", "kind", "sign"),
    [
        ("homogeneous(right_eye, left_eye)", "eq", 1),
        ("dominates(right_eye, left_eye)", "ineq", -1),
        ("dominates(left_eye, right_eye)", "ineq", 1),
    ],
)
def test_example_3_6_against_a_general_optimiser(line, kind, sign):
    path = SPECS / "data" / "vision_counts.csv"
    counts = pd.read_csv(path)["count"].to_numpy().reshape(4, 4)
    observed = counts / counts.sum()
    assert local_log_odds(observed).min() < 0 < margin_gaps(observed).min()
    first = solve_table(lambda p: -(observed * np.log(p)).sum(), observed, "ineq", local_log_odds)
    second = solve_table(lambda p: (p * np.log(p / first)).sum(), first, kind, lambda p: sign * margin_gaps(p))

    p = Model(f'family ordinal\ndata counts("{path.as_posix()}")\nmtp2\n{line}').fit().p.unstack().to_numpy()
    assert_allclose(p, second, atol=1e-6)
    assert local_log_odds(p).min() > -1e-8 and (sign * margin_gaps(p)).min() > -1e-8


@pytest.mark.parametrize(
    ("penalty", "lower", "upper"),
    [("lasso(0.1)", -0.1, 0.1), ("positive(0.1)", 0, 0.1), ("golazo(-0.03, 0.2)", -0.03, 0.2)],
)
@pytest.mark.parametrize("n", [25, 4])  # with 4 rows the statistic is singular: Theorems 8.7 and 8.8
def test_proposition_8_2(penalty, lower, upper, n):
    frame = sample(3, n)
    K = fit(f"statistic correlation\npenalty {penalty}", frame).K.to_numpy()
    excess = np.linalg.inv(K) - frame.corr().to_numpy()
    assert set(np.sign(K[OFF])) == {-1, 0, 1}
    assert_allclose(excess[~OFF], 0, atol=1e-7)
    assert_allclose(excess[OFF & (K < 0)], lower, atol=1e-7)
    assert_allclose(excess[OFF & (K > 0)], upper, atol=1e-7)
    assert lower - 1e-7 <= excess.min() and excess.max() <= upper + 1e-7


def test_corollary_7_1_the_positive_lasso_is_a_graphical_model_for_a_shifted_statistic():
    frame = sample(4)
    K = fit("statistic correlation\npenalty positive(0.1)", frame).K.to_numpy()
    assert_allclose(K, edge_scaling(frame.corr().to_numpy() + 0.1 * (OFF & (K > 0)), OFF & (K != 0)), atol=1e-6)


@pytest.mark.parametrize("rho", ["2", "inf"])  # by Remark 8.3, 2 is as good as infinity for correlations
def test_theorem_8_9_a_heavy_positive_lasso_is_mtp2(rho):
    frame = sample(5)
    expected = fit("statistic correlation\nmtp2", frame).K
    assert_allclose(fit(f"statistic correlation\npenalty positive({rho})", frame).K, expected, atol=1e-7)


def test_lemma_8_5_a_variable_with_small_correlations_is_isolated():
    frame = sample(6)
    largest = frame.corr()["a"].drop("a").abs().max()
    model = Model("family gaussian\nstatistic correlation\nparam rho = 0\npenalty lasso(rho)")
    assert model.fit(frame, params={"rho": 1.001 * largest}).graph.degree["a"] == 0
    assert model.fit(frame, params={"rho": 0.999 * largest}).graph.degree["a"] > 0


def test_theorem_8_8_the_positive_lasso_needs_correlations_below_one():
    frame = sample(7).assign(g=lambda frame: 3 * frame["b"])
    assert fit("penalty lasso(0.1)", frame).K.loc["b", "g"] < 0
    with pytest.raises(NoEstimateError, match=r"does not exist.*\bb and g\b"):
        fit("penalty positive(0.1)", frame)


def test_remark_8_1_the_copula_statistic_ignores_the_margins():
    frame, R = sample(8, 60), np.eye(7)
    for i, j in combinations(range(7), 2):
        R[i, j] = R[j, i] = np.sin(np.pi / 2 * kendalltau(frame[NAMES[i]], frame[NAMES[j]]).statistic)
    expected = fit("penalty positive(0.1)", None, covariance=R, n=60).K
    assert_allclose(fit("statistic kendall\npenalty positive(0.1)", np.exp(frame)).K, expected, atol=1e-7)


def test_section_8_3_select_minimises_the_ebic():
    model = Model.load(SPECS / "positive_lasso.pos")
    R = pd.read_csv(SPECS / "data" / "simulated_network.csv").corr().to_numpy()

    def ebic(rho):
        K = model.fit(params={"rho": rho}).K.to_numpy()
        price = np.log(200) + 4 * 0.5 * np.log(6)
        return 200 * (np.trace(R @ K) - np.linalg.slogdet(K)[1]) + np.count_nonzero(np.triu(K, 1)) * price

    assert model.fit().parameters["rho"] == pytest.approx(min(np.linspace(0.02, 0.3, 15), key=ebic))


def test_section_9_1_body_fat_needs_no_second_step(real_data):
    """The paper drops 11 records that it does not name, so its finding is checked here and its figures are not."""
    lines = "variables all - [Density, Age]\nstatistic correlation\npenalty positive(0.11)"
    first = fit(lines, real_data("bodyfat.csv"))
    assert (np.triu(first.K, 1) > 0).any()
    second = fit(f"{lines}\nassociated(learned)", real_data("bodyfat.csv"))
    assert_allclose(second.Sigma, first.Sigma, atol=1e-7)
