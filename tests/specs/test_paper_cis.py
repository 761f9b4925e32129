"""Lodhia, Hütter, Uhler and Zwiernik, Positivity in linear Gaussian structural equation models."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from posdsl import Model, NoEstimateError, SpecError

SPECS = Path(__file__).resolve().parents[2] / "specs"
EXACT_SEARCH = "cis(search, epsilon = 0)"


def labelled(S):
    names = [f"x{k + 1}" for k in range(len(S))]
    return pd.DataFrame(S, names, names)


def from_factor(U):
    """The covariance matrix whose inverse is U U'."""
    return labelled(np.linalg.inv(np.array(U) @ np.array(U).T))


def fit(lines, S):
    return Model(f"family gaussian\n{lines}").fit(covariance=S, n=100)


def orderings(S, close=1e-7):
    """The orderings, as digits, under which the CIS estimate is S itself."""
    return {
        "".join(name[1:] for name in order)
        for order in permutations(S.columns)
        if np.allclose(fit(f"cis([{', '.join(order)}])", S).Sigma, S, atol=close, rtol=0)
    }


def is_cis(S, order):
    """Corollary 2.3, as the signs of an inverse Cholesky factor."""
    return (np.tril(np.linalg.inv(np.linalg.cholesky(S.loc[order, order])), -1) <= 1e-9).all()


def sample(seed, n=30, d=6):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(n, d)) @ (np.eye(d) + 0.5 * random.normal(size=(d, d)))
    return pd.DataFrame(rows - rows.mean(axis=0), columns=[f"x{k + 1}" for k in range(d)])


@pytest.mark.parametrize("seed", range(4))
def test_theorem_5_4_and_corollary_5_6(seed):
    frame = sample(seed)
    order = list(np.random.default_rng(seed).permutation(frame.columns))
    Lambda, variances = 0 * labelled(np.eye(6)), frame.var(ddof=0)
    for k, child in enumerate(order[1:], 1):
        Lambda.loc[child, order[:k]], length = nnls(frame[order[:k]], frame[child])
        variances[child] = length**2 / 30

    result = Model(f"family gaussian\ncis([{', '.join(order)}])").fit(frame)
    assert_allclose(result.Lambda, Lambda, atol=1e-8)
    assert_array_equal(result.Lambda == 0, Lambda == 0)
    errors = np.eye(6) - Lambda.to_numpy()
    assert_allclose(result.K, errors.T @ np.diag(1 / variances) @ errors, atol=1e-7)  # Remark 1.1
    assert result.loglik == pytest.approx(-15 * (np.log(2 * np.pi * variances).sum() + 6))
    assert (result.Sigma >= 0).all(axis=None)  # the last inclusion of (3.1)


def test_proposition_5_7_a_dag_model_is_least_squares():
    frame = sample(4)
    result = Model("family gaussian\nmarkov(dag(x5 -> x2 -> x1, x5 -> x1, x3 -> x1))").fit(frame)
    for child, parents in {"x1": ["x2", "x3", "x5"], "x2": ["x5"]}.items():
        assert_allclose(result.Lambda.loc[child, parents], np.linalg.lstsq(frame[parents], frame[child])[0], atol=1e-8)
    assert len(result.edges) == 4


def test_theorem_2_5_a_positive_dag_is_the_dag_model_within_a_cis_ordering():
    S, G = sample(5, d=4).cov(), "dag(x1 -> [x2, x3] -> x4)"
    for order in ("x1, x2, x3, x4", "x1, x3, x2, x4"):
        assert_allclose(fit(f"markov({G})\ncis([{order}])", S).Sigma, fit(f"cis({G})", S).Sigma, atol=1e-8)


def test_section_6_a_lasso_on_one_parent_is_a_soft_threshold():
    """The objective is the residual variance, 1 - 2 r b + b^2, and the lasso counts its pair twice."""
    result = fit("cis(all)\npenalty lasso(0.2)", labelled([[1, 0.7], [0.7, 1]]))
    assert result.Lambda.loc["x2", "x1"] == pytest.approx(0.7 - 0.2)


def test_example_3_1_a_collider_is_cis_but_not_mtp2():
    S = from_factor([[1, 0, -0.8], [0, 1, -0.5], [0, 0, 1]])
    assert orderings(S) == {"123", "213"}
    assert fit(EXACT_SEARCH, S).edges == [["x1", "x3"], ["x2", "x3"]]
    assert not np.allclose(fit("mtp2", S).Sigma, S, atol=0.01)


def test_equation_3_1_an_inverse_m_matrix_is_cis_in_every_order():
    assert len(orderings(labelled(np.linalg.inv(4 * np.eye(4) - 0.9)))) == 24


def test_example_3_2_has_no_ordering_and_each_blocking_pair_is_named():
    S = pd.read_csv(SPECS / "data" / "no_cis_covariance.csv", index_col=0)
    assert orderings(S) == set()
    with pytest.raises(NoEstimateError, match="CIS ordering does not exist") as refusal:
        fit(EXACT_SEARCH, S)
    K = np.linalg.inv(S / np.sqrt(np.outer(np.diag(S), np.diag(S))))
    for one, other in [(0, 1), (1, 0), (2, 3), (3, 2)]:  # the positive entries of the printed K
        assert f"x{one + 1} has {-K[one, other] / K[one, one]:.3g} on x{other + 1}" in str(refusal.value)


def test_proposition_3_3_only_the_first_two_may_change_places():
    S = from_factor([[1, 0, -1, -2], [0, 1, -1, -1], [0, 0, 1, -1], [0, 0, 0, 1]])
    assert orderings(S) == {"1234", "2134"}
    assert fit(EXACT_SEARCH, S).order[2:] == ["x3", "x4"]


def test_example_3_4_a_margin_need_not_be_cis():
    S = labelled(np.array([[16, 16, 48, 116], [16, 80, 112, 308], [48, 112, 272, 668], [116, 308, 668, 1737]]) / 64)
    assert "1234" in orderings(S)
    assert "134" not in orderings(S.drop(index="x2", columns="x2"))


def test_example_3_6_an_ordering_may_run_against_the_dag():
    def diamond(early, late):
        return from_factor([[1, -early, -early, 0], [0, 1, 0, -late], [0, 0, 1, -late], [0, 0, 0, 1]])

    forward = {"".join(first) + "4" for first in permutations("123")}
    assert orderings(diamond(0.2, 1)) == forward | {"2341", "3241"}
    assert orderings(diamond(1, 0.2)) == forward | {"".join(first) + "1" for first in permutations("234")}


def test_example_3_7_cis_is_not_convex_in_k_and_takes_no_constraint_on_it():
    one = from_factor([[1, -1, -1, -4], [0, 1, 0, 0], [0, 0, 1, -3], [0, 0, 0, 1]])
    two = from_factor(np.eye(4) - np.eye(4, k=1))
    between = labelled(np.linalg.inv((np.linalg.inv(one) + np.linalg.inv(two)) / 2))
    assert [np.allclose(fit("cis(all)", S).Sigma, S) for S in (one, two, between)] == [True, True, False]
    with pytest.raises(SpecError, match="convex"):
        fit("cis(all)\nK[x1, x2] <= 0", one)


def test_theorem_4_3_only_a_trivially_covered_arc_may_be_reversed():
    S = from_factor([[1, -0.2, -0.8], [0, 1, -0.9], [0, 0, 1]])
    arcs = ["x1 -> x2 -> x3, x1 -> x3", "x2 -> x1 -> x3, x2 -> x3", "x1 -> x3 -> x2, x1 -> x2"]
    assert [np.allclose(fit(f"markov(dag({each}))", S).Sigma, S) for each in arcs] == [True, True, True]
    assert [np.allclose(fit(f"cis(dag({each}))", S).Sigma, S) for each in arcs] == [True, True, False]


def test_example_6_3_has_four_orderings():
    S = pd.read_csv(SPECS / "data" / "cis_covariance.csv", index_col=0)
    expected = {"1432", "4132", "1423", "4123"}
    assert orderings(S, close=0.01) == expected  # the matrix is printed to two decimals
    assert "".join(name[1] for name in Model.load(SPECS / "cis_search_exact.pos").fit().order) in expected


def shuffled_cis(random, d):
    U = np.eye(d) - np.triu(random.uniform(0.5, 1, (d, d)) * (random.uniform(size=(d, d)) < 0.5), 1)
    return from_factor(random.permutation(U))


@pytest.mark.parametrize("seed", range(5))
def test_theorem_6_2_the_exact_search_finds_an_ordering(seed):
    S = shuffled_cis(np.random.default_rng(seed), 9)
    assert not is_cis(S, S.columns)
    result = fit(EXACT_SEARCH, S)
    assert is_cis(S, result.order)
    assert_allclose(result.Sigma, S, rtol=1e-7, atol=1e-9)


def test_theorem_6_4_recovery_improves_with_the_sample_size():
    random, model, recovered = np.random.default_rng(0), Model("family gaussian\ncis(search)"), {}
    truths = [shuffled_cis(random, 5) for _ in range(20)]
    for n in (12, 100, 10_000):
        recovered[n] = 0
        for S in truths:
            frame = pd.DataFrame(random.normal(size=(n, 5)) @ np.linalg.cholesky(S).T, columns=S.columns)
            try:
                recovered[n] += is_cis(S, model.fit(frame).order)
            except NoEstimateError:
                continue
    assert recovered[12] < recovered[100] <= recovered[10_000] == len(truths)


def test_proposition_5_5_an_exact_regression_is_named():
    frame = sample(6, d=3)
    model = Model("family gaussian\ncis(all)")
    with pytest.raises(NoEstimateError, match=r"does not exist.*\btotal\b"):
        model.fit(frame.assign(total=frame["x1"] + 2 * frame["x3"]))
    outside_the_cone = model.fit(frame.assign(contrast=frame["x1"] - 2 * frame["x3"]))
    assert outside_the_cone.Lambda.loc["contrast", "x3"] == 0


def test_a_cycle_is_shown(cli, tmp_path):
    spec = tmp_path / "cycle.pos"
    spec.write_text("family gaussian\nvariables [a, b, c, d]\ncis(dag(a -> b -> c -> d, d -> b))\n")
    run = cli("check", spec)
    assert run.status == 2
    assert any(cycle in run.err for cycle in ("b -> c -> d -> b", "c -> d -> b -> c", "d -> b -> c -> d"))
