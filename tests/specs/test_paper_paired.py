"""Ranciati and Roverato, On the application of Gaussian graphical models to paired data problems."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from posdsl import Model

Q = 3
HEAD = 'family gaussian\npaired("*_T", "*_H")\n'
CLASSES = Model(f"""{HEAD}
param sparsity = 0.1
param vertex = 0
param within = 0
param crossing = 0
penalty lasso(sparsity, on = pairs | diagonal)
penalty fused(vertex, on = diagonal) + fused(within, on = inside) + fused(crossing, on = across)
""")
WEIGHTS = ("vertex", "within", "crossing")


def swapped(M):
    """J M J, for columns that list one group and then the other."""
    return np.roll(M, len(M) // 2, axis=(0, 1))


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(3)
    inside, across = 0.4 * random.normal(size=(2, Q, Q))
    mixing = np.eye(2 * Q) + np.block([[inside, across], [across, inside]])
    names = [f"g{k}_{tissue}" for tissue in "TH" for k in range(Q)]
    return pd.DataFrame(random.normal(size=(40, 2 * Q)) @ mixing, columns=names)


@pytest.fixture(scope="module")
def S(frame):
    return frame.cov(ddof=0).to_numpy()


def equation_9(S, sparsity, weights):
    """The paper's objective, typed into a general solver."""
    K = cp.Variable(S.shape, symmetric=True)
    within = K[:Q, :Q] - K[Q:, Q:]
    differences = cp.diag(within), cp.multiply(1 - np.eye(Q), within), K[:Q, Q:] - K[Q:, :Q]
    cost, forced = cp.trace(S @ K) - cp.log_det(K) + sparsity * cp.sum(cp.abs(K)), []
    for weight, difference in zip(weights, differences, strict=True):
        if weight == np.inf:
            forced.append(difference == 0)
        else:
            cost += weight * cp.sum(cp.abs(difference))
    cp.Problem(cp.Minimize(cost), forced).solve(solver="SCS", eps=1e-10)
    return K.value


@pytest.mark.parametrize("weights", list(product([0, 0.1, np.inf], repeat=3)), ids=str)
def test_section_5_every_submodel_class_has_exact_zeros_and_ties(frame, S, weights):
    result = CLASSES.fit(frame, params=dict(zip(WEIGHTS, weights, strict=True)))
    K, expected = result.K.to_numpy(), equation_9(S, 0.1, weights)
    assert result.steps[0]["backend"] != "cvxpy"
    assert_allclose(K, expected, atol=1e-6)
    assert (K == 0).any()
    assert_array_equal(K == 0, np.abs(expected) < 1e-6)
    assert_array_equal(swapped(K) == K, np.abs(expected - swapped(expected)) < 1e-6)
    assert result.dimension == len(np.unique(K[K != 0]))


def test_a_penalised_class_ties_some_twins_and_not_others(frame):
    K = CLASSES.fit(frame, params=dict.fromkeys(WEIGHTS, 0.1)).K.to_numpy()
    has_twin = (K != 0) & ~np.roll(np.eye(2 * Q, dtype=bool), Q, axis=0)
    assert set((swapped(K) == K)[has_twin]) == {True, False}


def test_twins_may_stand_in_any_order(frame):
    params, order = dict.fromkeys(WEIGHTS, 0.1), frame.columns[[4, 0, 2, 3, 5, 1]]
    expected = CLASSES.fit(frame, params=params).K.loc[order, order]
    assert_allclose(CLASSES.fit(frame[order], params=params).K, expected, atol=1e-7)


def test_section_4_2_full_symmetry_averages_the_statistic(frame, S):
    assert_allclose(Model(f"{HEAD}symmetric").fit(frame).Sigma, (S + swapped(S)) / 2, atol=1e-8)


def test_theorem_4_1_enough_fusion_gives_full_symmetry(frame, S):
    threshold = np.abs(S - swapped(S)).max() / 2
    above, below = (
        CLASSES.fit(frame, params={"sparsity": 0, **dict.fromkeys(WEIGHTS, factor * threshold)}).K.to_numpy()
        for factor in (1.001, 0.99)
    )
    assert_array_equal(above, swapped(above))
    assert (below != swapped(below)).any()


@pytest.mark.parametrize("fusion", [0, 0.1])
def test_propositions_b_1_and_b_2_enough_sparsity_gives_diagonal_and_block_diagonal_estimates(frame, S, fusion):
    side = np.arange(2 * Q) < Q
    for entries in (~np.eye(2 * Q, dtype=bool), side[:, None] != side):
        params = {"sparsity": 1.001 * np.abs(S[entries]).max(), **dict.fromkeys(WEIGHTS, fusion)}
        assert not CLASSES.fit(frame, params=params).K.to_numpy()[entries].any()
        params = {"sparsity": 0.99 * np.abs(S[entries]).max()}
        assert CLASSES.fit(frame, params=params).K.to_numpy()[entries].any()


def test_section_4_the_automatic_grids_end_at_the_thresholds(frame, S):
    thresholds = {"lasso": np.abs(np.triu(S, 1)).max(), "fused": np.abs(S - swapped(S)).max() / 2}
    for penalty, threshold in thresholds.items():
        result = Model(f"{HEAD}param rho = 0\npenalty {penalty}(rho)\nselect rho by bic").fit(frame)
        assert result.selection[0]["path"][-1]["value"] == pytest.approx(threshold)


@pytest.fixture(scope="module")
def cancer(real_data):
    return pd.read_csv(real_data("breast_cancer_paired.csv"))


@pytest.fixture(scope="module")
def selected(cancer):
    """The model fV, at the weights that the paper's search selects."""
    penalties = "lasso(0.8111, on = pairs | diagonal) + fused(0.1556, on = inside | across)"
    return Model(f"{HEAD}statistic covariance(ddof = 1)\nsymmetric(diagonal)\npenalty {penalties}").fit(cancer)


def test_table_1_the_selected_model(selected):
    """The paper counts symmetric edges, and the result counts pairs of them."""
    assert (len(selected.edges), selected.dimension) == (133, 211)
    assert selected.symmetries == {
        "vertices": 89,
        "inside": {"edges": 125, "structural": 22 // 2, "parametric": 22 // 2},
        "across": {"edges": 8, "structural": 0, "parametric": 0},
    }
    edges = np.triu(selected.K, 1) != 0
    assert (edges[:89, :89].sum(), edges[89:, 89:].sum(), edges[:89, 89:].sum()) == (68, 57, 8)


def test_table_1_the_fully_symmetric_model(cancer):
    """The paper's solver finds 362 edges inside. The conditions below show that the optimum has four more."""
    rho = np.linspace(0.1, 3.3, 10)[1]
    lines = f"statistic covariance(ddof = 1)\nsymmetric\npenalty lasso({rho}, on = pairs | diagonal)"
    result = Model(HEAD + lines).fit(cancer)
    assert result.symmetries["across"] == {"edges": 29, "structural": 0, "parametric": 22 // 2}
    assert result.symmetries["inside"] == {"edges": 366, "structural": 0, "parametric": 366 // 2}
    K, S = result.K.to_numpy(), cancer.cov().to_numpy()
    excess = np.linalg.inv(K) - (S + swapped(S)) / 2
    assert_allclose(excess[K != 0], rho * np.sign(K[K != 0]), atol=1e-6)
    assert np.abs(excess[K == 0]).max() < rho


def coloured_mle(cancer, edges, tied):
    """The deviance and the dimension of the model with these edges, these ties and full vertex symmetry."""
    names = [f'"{name}"' for name in cancer.columns]
    G, T = (", ".join(f"{names[i]} -- {names[j]}" for i, j in np.argwhere(np.triu(M, 1))) for M in (edges, tied))
    lines = f"statistic covariance(ddof = 1)\nmarkov(graph({G}))\nsymmetric(diagonal | graph({T}))"
    result = Model(HEAD + lines).fit(cancer)
    K = result.K.to_numpy()
    return 114 * (np.trace(cancer.cov().to_numpy() @ K) - np.linalg.slogdet(K)[1]), result.dimension


def test_table_2_the_three_submodels(cancer, selected):
    K, side = selected.K.to_numpy(), np.arange(178) < 89
    edges, inside = K != 0, side[:, None] == side
    tied, mirrored = edges & (swapped(K) == K) & inside, edges & swapped(edges) & inside
    models = [(edges, tied), (edges & inside, tied), (mirrored | (edges & ~inside), tied), (edges, mirrored)]
    deviances, dimensions = zip(*(coloured_mle(cancer, *model) for model in models), strict=True)
    assert dimensions == (211, 203, 130, 200)
    assert deviances[0] == pytest.approx(11914.35, abs=0.005)  # an exact solve; the printed ones are off by up to 0.3
    assert_allclose(deviances, [11914.14, 11962.02, 14108.64, 12058.92], rtol=0, atol=0.3)
