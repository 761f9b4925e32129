"""Lauritzen, Uhler and Zwiernik (2019), Maximum likelihood estimation in Gaussian models under total positivity."""

from itertools import combinations, product
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from posdsl import Model, NoEstimateError

SPECS = Path(__file__).resolve().parents[2] / "specs"
MTP2 = "family gaussian\nmtp2"

CARCASS_ESTIMATE = [
    [1.00, 0.10, 0.84, 0.09, 0.82, 0.09],
    [0.10, 1.00, 0.11, 0.87, 0.13, 0.86],
    [0.84, 0.11, 1.00, 0.09, 0.83, 0.09],
    [0.09, 0.87, 0.09, 1.00, 0.11, 0.90],
    [0.82, 0.13, 0.83, 0.11, 1.00, 0.11],
    [0.09, 0.86, 0.09, 0.90, 0.11, 1.00],
]
NEGATIVE_TRAITS = (
    "anxious carelss contrar criticl disorgn distant givinup harsh lax lazy opposng quiet shy tense withdrw worryin"
)


def printed(name):
    return pd.read_csv(SPECS / "data" / name, index_col=0).to_numpy()


def labelled(S):
    names = [f"x{k + 1}" for k in range(len(S))]
    return pd.DataFrame(S, names, names)


def random_correlation(seed, d=7, n=15):
    random = np.random.default_rng(seed)
    return np.corrcoef((random.normal(size=(n, d)) + 0.6 * random.normal(size=(n, 1))).T)


def coordinate_descent(S):
    """Algorithm 2, with the update of equation (12)."""
    Sigma, before = S.copy(), np.inf
    while np.abs(Sigma - before).max() > 1e-13:
        before = Sigma.copy()
        for u, v in combinations(range(len(S)), 2):
            rest = np.delete(np.arange(len(S)), [u, v])
            explained = Sigma[u, rest] @ np.linalg.solve(Sigma[np.ix_(rest, rest)], Sigma[rest, v])
            Sigma[u, v] = Sigma[v, u] = max(S[u, v], explained)
    return Sigma


def best_path_products(R):
    """The matrix W of equation (14)."""
    W = np.maximum(R, 0)
    for k in range(len(R)):
        W = np.maximum(W, np.outer(W[:, k], W[k]))
    return W


def without_constant(result):
    """The paper's log-likelihood leaves out the term in 2 pi."""
    return result.loglik + result.n * len(result.variables) / 2 * np.log(2 * np.pi)


def test_example_1_1_from_the_measurements(real_data):
    result = Model(f"{MTP2}\nvariables all - [LeanMeat]\nstatistic correlation").fit(real_data("carcass.csv"))
    assert_array_equal(result.Sigma.round(2), CARCASS_ESTIMATE)


def test_example_1_1_from_the_printed_correlations():
    result = Model.load(SPECS / "carcass_mtp2.pos").fit()
    assert_allclose(result.Sigma, CARCASS_ESTIMATE, atol=0.01)  # input and output are each rounded to 0.005
    layers = [combinations([f"{kind}{site}" for site in (11, 12, 13)], 2) for kind in ("Fat", "Meat")]
    assert set(map(frozenset, result.edges)) == set(map(frozenset, [*layers[0], *layers[1], ("Meat11", "Fat13")]))


def test_proposition_4_5_the_carcass_estimate_is_the_path_product_matrix():
    result = Model.load(SPECS / "carcass_mtp2.pos").fit()
    assert_allclose(result.Sigma, best_path_products(printed("carcass_correlation.csv")), atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_proposition_2_2_and_algorithm_2(seed):
    R = random_correlation(seed)
    K = Model(MTP2).fit(covariance=R, n=15).K.to_numpy()
    excess, off = np.linalg.inv(K) - R, ~np.eye(len(R), dtype=bool)
    assert (K[off] <= 0).all() and (K[off] == 0).any()
    assert excess.min() > -1e-7
    assert_allclose(excess[K != 0], 0, atol=1e-7)
    assert_allclose(excess + R, coordinate_descent(R), atol=1e-7)


def test_corollary_2_4_the_ml_graph_alone_gives_the_same_estimate():
    R = labelled(random_correlation(4))
    result = Model(MTP2).fit(covariance=R, n=15)
    edges = ", ".join(map(" -- ".join, result.edges))
    assert_allclose(Model(f"family gaussian\nmarkov(graph({edges}))").fit(covariance=R, n=15).K, result.K, atol=1e-6)


def test_lemma_2_5_the_estimate_follows_a_change_of_units():
    R, units = random_correlation(5), np.outer(*2 * [np.geomspace(1e-4, 1e4, 7)])
    assert_allclose(Model(MTP2).fit(covariance=R * units, n=15).Sigma / units, coordinate_descent(R), atol=1e-7)


@pytest.mark.parametrize(("n", "centre"), [(2, False), (3, True)])
def test_theorem_3_5_rank_two_is_enough_and_remark_3_6_bounds_the_cliques(n, centre):
    rows = np.random.default_rng(1).normal(size=(n, 8))
    rows -= centre * rows.mean(axis=0)
    S = rows.T @ rows / n
    result = Model(MTP2).fit(rows) if centre else Model(MTP2).fit(covariance=S, n=n)
    assert np.linalg.eigvalsh(result.K).min() > 0
    assert_allclose(np.diag(np.linalg.inv(result.K)), np.diag(S), rtol=1e-6)
    assert max(map(len, nx.find_cliques(result.graph))) <= n


def test_theorem_3_5_a_correlation_of_one_leaves_no_estimate():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["first", "second", "third"])
    assert Model(MTP2).fit(frame.assign(copy=-2 * frame["second"])).K.loc["second", "copy"] == 0
    with pytest.raises(NoEstimateError, match=r"does not exist.*second.*copy"):
        Model(MTP2).fit(frame.assign(copy=2 * frame["second"]))


def test_lemma_4_1_the_blocks_are_the_components_of_the_positive_correlations():
    block = np.array([0, 1, 0, 2, 1, 0])
    together = block[:, None] == block
    R = np.where(together, 0.5, -0.1) + 0.5 * np.eye(6)
    assert_array_equal(Model(MTP2).fit(covariance=R, n=50).Sigma > 0, together)


@pytest.mark.parametrize("seed", range(4))
def test_proposition_4_3_no_path_explains_more_than_an_edge(seed):
    R = random_correlation(seed, d=12, n=8)
    edges = Model(MTP2).fit(covariance=R, n=8).K.to_numpy() < 0
    assert edges.any()
    assert_allclose(best_path_products(R)[edges], R[edges], atol=1e-12)


def test_example_4_8_the_forest_need_not_lie_in_the_ml_graph():
    upper = np.zeros((5, 5))
    upper[np.triu_indices(5, 1)] = [0.116, 0, 0, 0.433, 0.097, 0.034, 0, 0.149, 0.413, 0.604]
    K = np.eye(5) - upper - upper.T
    S = labelled(np.linalg.inv(K))
    forest = Model("family gaussian\nmarkov(forest)").fit(covariance=S, n=100)
    assert forest.edges == [[f"x{k}", "x5"] for k in (1, 2, 3, 4)]
    result = Model(MTP2).fit(covariance=S, n=100)
    assert_allclose(result.K, K, atol=1e-7)
    assert ["x2", "x5"] not in result.edges


def test_proposition_5_5_the_forest_finds_the_signs_of_a_balanced_matrix():
    signs = np.array([1, -1, 1, 1, -1, 1])
    R = 0.3 + 0.7 * random_correlation(6, d=6, n=60)
    assert (R > 0).all()
    for flip in ("forest", "search"):
        result = Model(f"family gaussian\nmtp2(flip = {flip})").fit(
            covariance=labelled(R * np.outer(signs, signs)), n=60
        )
        assert result.flipped == ["x2", "x5"]
        assert_allclose(result.Sigma * np.outer(signs, signs), coordinate_descent(R), atol=1e-7)


def test_example_5_7_reversing_the_third_variable_beats_the_forest():
    R = printed("signed_correlation.csv")
    logliks = {
        signs: -50 * (np.linalg.slogdet(coordinate_descent(R * np.outer(signs, signs)))[1] + 4)
        for signs in product([1], *3 * [[1, -1]])
    }
    forest, search = (Model.load(SPECS / f"signed_{how}.pos").fit() for how in ("forest", "search"))
    assert (forest.flipped, search.flipped) == ([], ["x3"])
    assert without_constant(forest) == pytest.approx(logliks[1, 1, 1, 1], abs=1e-6)
    assert without_constant(search) == pytest.approx(max(logliks.values()), abs=1e-6)
    assert search.loglik > forest.loglik


@pytest.mark.parametrize(
    ("constraint", "loglik"),
    [
        ("", -1725.075),
        ("mtp2", -2356.639),
        ("mtp2(flip = forest)", -2071.717),
        (f"mtp2(flip = [{NEGATIVE_TRAITS.replace(' ', ', ')}])", -2046.146),
        ("mtp2(flip = search)", -2046.146),
    ],
    ids=["saturated", "mtp2", "forest", "negative traits", "search"],
)
def test_example_5_8_personality(real_data, constraint, loglik):
    result = Model(f"family gaussian\nstatistic correlation\n{constraint}").fit(real_data("personality.csv"))
    assert without_constant(result) == pytest.approx(loglik, abs=5e-4)


def test_example_5_8_opposites_are_joined_only_after_flipping(real_data):
    plain, signed = (
        Model(f"family gaussian\nstatistic correlation\nmtp2(flip = {flip})").fit(real_data("personality.csv")).graph
        for flip in ("all", f"[{NEGATIVE_TRAITS.replace(' ', ', ')}]")
    )
    for pair in [("outgoin", "shy"), ("sociabl", "withdrw"), ("disorgn", "organiz"), ("tense", "relaxed")]:
        assert signed.has_edge(*pair) and not plain.has_edge(*pair)
