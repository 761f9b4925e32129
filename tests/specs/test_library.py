"""The library that ships in the package. Each family is held to its defining property or to a closed form."""

import numpy as np
import pytest
from spec_tools import correlated, meaning, model

import posdsl

DATA = correlated("abcdef", 150) * np.linspace(1, 1.5, 6)
GROUPED = DATA.assign(wave=np.arange(150) % 3)
S = np.cov(DATA.T, ddof=0)
INCLUDE = 'include "posdsl/library.pos"; '


def fit(lines, data=DATA):
    return model(INCLUDE + lines).fit(data)


def test_ridge_has_its_closed_form():
    shifted = S - 0.5 * 2 * np.eye(6)
    values, vectors = np.linalg.eigh(shifted)
    expected = vectors / (np.sqrt(0.5 + values**2 / 4) + values / 2) @ vectors.T
    assert fit("ridge(0.5, 2 * identity)").K.to_numpy() == pytest.approx(expected, abs=1e-5)


def test_the_elastic_net_meets_its_stationarity_condition():
    result = fit("elastic_net(0.4, 0.75)")
    K, gradient = result.K.to_numpy(), result.Sigma.to_numpy() - S
    edges = (K != 0) & ~np.eye(6, dtype=bool)
    assert edges.any() and gradient[edges] == pytest.approx(0.3 * np.sign(K[edges]) + 0.1 * K[edges], abs=1e-5)


def test_the_condition_number_is_bounded():
    assert np.linalg.cond(S) > 5
    assert np.linalg.cond(fit("condition_number(3)").K) == pytest.approx(3, abs=1e-4)


def test_diagonal_dominance():
    K = fit("diagonally_dominant(0.2)").K.to_numpy()
    assert (2 * K.diagonal() - np.abs(K).sum(axis=1)).min() == pytest.approx(0.2, abs=1e-5)


@pytest.mark.parametrize("name", ["K", "Sigma"])
def test_toeplitz_and_banded(name):
    X = getattr(fit(f"toeplitz({name}); banded(2, {name})"), name).to_numpy()
    assert X[0, 2] != 0 and not X[0, 3:].any()
    assert (X[0][np.abs(np.subtract.outer(range(6), range(6)))] == X).all()


def test_the_kronecker_sum():
    K = fit("kronecker_sum([[a, b, c], [d, e, f]])").K.to_numpy()
    within, between = K[:3, :3] - K[0, 0] * np.eye(3), K[::3, ::3]
    assert pytest.approx(np.kron(np.eye(2), within) + np.kron(between, np.eye(3)), abs=1e-6) == K
    for lift in (lambda A: np.kron(np.eye(2), A[:3, :3]), lambda A: np.kron(A[:2, :2], np.eye(3))):
        assert (lift(S) * (np.linalg.inv(K) - S)).sum() == pytest.approx(0, abs=1e-4)  # the likelihood equations


def test_slope_with_equal_weights_and_hubs_at_a_high_price_are_the_lasso():
    assert meaning(INCLUDE + "graphical_slope(0.1, 0.1)") == meaning("penalty lasso(0.1)")
    lasso = fit("penalty lasso(0.3)").K.to_numpy()
    assert fit("hub_lasso(0.3, 5, 5)").K.to_numpy() == pytest.approx(lasso, abs=1e-5)


@pytest.mark.parametrize("line", ["joint_fused(0.2, 1)", "time_varying(0.2, 1)", "time_varying(0.2, 5, p = 2)"])
def test_heavy_fusion_pools_the_groups(line):
    within = DATA - DATA.groupby(GROUPED.wave).transform("mean")
    pooled = fit("penalty lasso(0.2)", within).K.to_numpy()
    for K in fit(f"groups wave; {line}", GROUPED).K.values():
        assert K.to_numpy() == pytest.approx(pooled, abs=1e-5)


def test_the_group_lasso_shares_its_edges():
    zeros = [K.to_numpy() == 0 for K in fit("groups wave; joint_group(0, 0.6)", GROUPED).K.values()]
    assert 0 < zeros[0].sum() < 30 and (zeros[0] == zeros[1]).all() and (zeros[0] == zeros[2]).all()


def test_the_spec_s_own_names_and_columns_leave_the_library_alone():
    own = "let identity = 3; " + INCLUDE + "define banded { K[a, a] <= identity }; banded"
    assert meaning(own) == meaning("K[a, a] <= 3")
    renamed = DATA.rename(columns={"a": "identity", "b": "pairs"})
    assert fit("ridge(0.5)", renamed).K.to_numpy() == pytest.approx(fit("ridge(0.5)").K.to_numpy())


def test_a_file_of_the_same_name_beside_the_spec_comes_first(tmp_path):
    (tmp_path / "posdsl").mkdir()
    (tmp_path / "posdsl" / "library.pos").write_text("define ridge { K[pairs] == 0 }")
    (tmp_path / "own.pos").write_text('family gaussian\ninclude "posdsl/library.pos"\nridge')
    assert posdsl.Model.load(tmp_path / "own.pos").fit(DATA).edges == []


def test_the_weight_of_slope_gets_a_grid_from_the_data():
    path = fit("param rho = 1; graphical_slope(rho); select rho by bic").selection[0]["path"]
    assert path[-1]["edges"] == 0 < path[-3]["edges"]


def test_a_name_from_the_library_asks_for_the_include():
    with pytest.raises(posdsl.SpecError, match=r'Add the line: include "posdsl/library\.pos"'):
        posdsl.Model("family gaussian\nvariables [a, b]\nhub_lasso(1, 1, 1)").check()


def test_constraints_that_prove_infeasible_show_the_call():
    model = posdsl.Model('family gaussian\ninclude "posdsl/library.pos"\ncondition_number(0.5)')
    with pytest.raises(posdsl.NoEstimateError, match="<spec>:3:1: called from here"):
        model.fit(covariance=np.eye(2), n=10)
