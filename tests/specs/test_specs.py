"""Fit every spec in specs/, and check what its comment promises."""

import runpy
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz

from posdsl import Model

SPECS = Path(__file__).resolve().parents[2] / "specs"
NAMES = sorted(path.stem for path in SPECS.glob("*.pos") if path.stem != "library")


def fit(name):
    return Model.load(SPECS / f"{name}.pos").fit()


def simulated(name):
    return pd.read_csv(SPECS / "data" / f"simulated_{name}.csv")


def edges(result):
    return {"".join(sorted(edge)) for edge in result.edges}


def off_diagonal(M):
    return np.asarray(M)[np.triu_indices(len(M), 1)]


def twins_equal(result):
    return np.roll(result.K, 4, axis=(0, 1)) == result.K.to_numpy()


def margins(result):
    table = result.p.unstack().to_numpy()
    return table.sum(axis=1).cumsum(), table.sum(axis=0).cumsum()


def log_odds(result):
    """The local log odds ratios of every pair, at every setting of the other variables."""
    logs = np.log(result.p.to_numpy()).reshape(result.p.index.levshape)
    pairs = zip(*np.triu_indices(logs.ndim, 1), strict=True)
    return np.concatenate([np.diff(np.diff(logs, axis=i), axis=j).ravel() for i, j in pairs])


def has_slopes(result, S, lower, upper, close=1e-7):
    """Whether Sigma - S is a subgradient of max(lower K, upper K)."""
    K, excess = off_diagonal(result.K), off_diagonal(result.Sigma - S)
    return (np.where(K > 0, upper, lower) - close <= excess).all() and (
        excess <= np.where(K < 0, lower, upper) + close
    ).all()


def is_elastic_net_optimum(r):
    ridge = 2 * 0.05 * r.K  # the gradient of 0.1 sum_squares(K[pairs]), shared between the two triangles
    upper = np.where(off_diagonal(np.outer(*2 * [r.K.index.isin(["e", "f"])])), 0.1, np.inf)
    return has_slopes(r, simulated("network").corr() + ridge, -0.1, upper, 1e-5)


def is_ridge_optimum(r):
    S = simulated("series").cov(ddof=0)
    return np.allclose(r.Sigma - S, 0.5 * (r.K - np.diag(1 / np.diag(S))), atol=1e-6)


def decays(Sigma):
    return all(
        (np.diff(row[k:]) <= 1e-6).all() and (np.diff(row[: k + 1]) >= -1e-6).all() for k, row in enumerate(Sigma)
    )


def detours(r):
    """For each triangle of the graph, in each order, by how much two sides of Gamma exceed the third."""
    G = r.Gamma
    return [G[a][c] + G[c][b] - G[a][b] for a, b in r.edges for c in nx.common_neighbors(r.graph, a, b)]


AUTHORS = ("Zwiernik", "Roverato", "Willsky", "Drton", "Röttger", "Palomar", "Volgushev", "Besag")
CARCASS = pd.read_csv(SPECS / "data" / "carcass_correlation.csv", index_col=0)
RING = {"ab", "bc", "cd", "ad"}
CROP = {"EV", "GV", "NV", "VW", "CN", "CW"}
SYMPTOMS = {"s1s2", "s2s3", "s3s4", "s4s5", "s1s5"}
LAGS = off_diagonal(toeplitz(range(6)))

# What must hold of each result r, as a list of conditions.
PROMISES = {
    "carcass_mtp2": lambda r: [off_diagonal(r.K).max() == 0, len(r.edges) == 7],
    "carcass_mixed": lambda r: [r.Sigma.filter(like="Fat").filter(like="Meat", axis=0).min(axis=None) == 0],
    "carcass_saturated": lambda r: [np.allclose(r.Sigma, CARCASS), r.dimension == 21],
    "carcass_mtp2_on_graph": lambda r: [
        off_diagonal(r.K).max() == 0,
        "Fat13Meat11" in edges(fit("carcass_mtp2")) - edges(r),
    ],
    "carcass_forest": lambda r: [
        nx.is_tree(r.graph),
        np.isclose(
            r.Sigma.loc["Fat11", "Meat13"],
            np.prod([CARCASS.loc[edge] for edge in pairwise(nx.shortest_path(r.graph, "Fat11", "Meat13"))]),
        ),
    ],
    "signed_list": lambda r: [off_diagonal(r.K * np.outer(*2 * [[1] * 5 + [-1] * 3])).max() == 0, r.K.warm.aloof > 0],
    "signed_forest": lambda r: [r.flipped == [], edges(r) == {"x1x2", "x1x3", "x1x4"}],
    "signed_search": lambda r: [r.flipped == ["x3"], r.K.x2.x3 > 0],
    "graphical_model": lambda r: [edges(r) == RING | {"de", "ef"}, r.Sigma.a.d < 0, r.Sigma.e.f < 0],
    "local_association": lambda r: [edges(r) == RING | {"de"}, r.Sigma.a.d == 0, r.Sigma.e.f == 0],
    "strong_and_weak": lambda r: [r.K.a.d == 0, r.K.a.b < 0, r.Sigma.e.f == 0, r.Sigma[["e", "f"]].min(axis=None) == 0],
    "zeros_on_both_sides": lambda r: [r.K.a.c == r.K.b.d == 0, r.Sigma.a.f == r.Sigma.b.f == 0],
    "sign_constraints": lambda r: [r.K.a.d > 0, r.K.e.f > 0, (off_diagonal(r.K) > 0).sum() == 2],
    "two_samples": lambda r: [np.allclose(r.Sigma["control"], r.Sigma["treated"]), edges(r) == RING],
    "vision_homogeneous": lambda r: [np.allclose(*margins(r)), log_odds(r).min() > -1e-8],
    "vision_dominance": lambda r: [np.subtract(*margins(r)).max() < 1e-8, log_odds(r).min() > -1e-8],
    "graphical_lasso": lambda r: [has_slopes(r, simulated("network").corr(), -0.1, 0.1)],
    "asymmetric_lasso": lambda r: [has_slopes(r, simulated("network").corr(), -0.02, 0.2)],
    "weighted_lasso": lambda r: [has_slopes(r, simulated("series").corr(), -0.1 * LAGS, 0.1 * LAGS)],
    "positive_lasso": lambda r: [has_slopes(r, simulated("network").corr(), 0, r.parameters["rho"]), not r.notes],
    "positive_lasso_associated": lambda r: [r.Sigma.a.d == 0, min(r.Sigma.loc[*edge] for edge in r.edges) == 0],
    "copula": lambda r: [
        min(r.Sigma.loc[*edge] for edge in r.edges) == 0,
        np.allclose(r.K, Model.load(SPECS / "copula.pos").fit(np.log(simulated("skewed"))).K),
    ],
    "paired_lasso": lambda r: [r.K.g1_T.g2_T == r.K.g1_H.g2_H < 0, r.K.g3_T.g4_T < 0 == r.K.g3_H.g4_H],
    "paired_classes": lambda r: [twins_equal(r).diagonal().all(), twins_equal(r)[0, 1], not twins_equal(r)[0, 7]],
    "paired_selection": lambda r: [
        len(r.edges) == 8,
        np.argwhere(np.triu(~twins_equal(r))).tolist() == [[2, 3], [6, 7]],
    ],
    "paired_symmetric": lambda r: [twins_equal(r).all(), np.allclose(r.Sigma, np.roll(r.Sigma, 4, axis=(0, 1)))],
    "paired_coloured": lambda r: [len(r.edges) == 9, r.dimension == 8 + 9 - 5, not twins_equal(r)[2, 3]],
    "paired_independent": lambda r: [nx.number_connected_components(r.graph) == 2, twins_equal(r).diagonal().all()],
    "paired_refit": lambda r: [r.edges == fit("paired_selection").edges, r.loglik > fit("paired_selection").loglik],
    "paired_refit_independent": lambda r: [nx.number_connected_components(r.graph) > 1, r.dimension == 7],
    "paired_refit_mirrored": lambda r: [r.K.g3_T.g4_T == 0, r.dimension == 8],
    "paired_refit_tied": lambda r: [np.allclose(r.K, fit("paired_refit").K)],
    "covariance_graph": lambda r: [((off_diagonal(r.Sigma) != 0) == (LAGS == 1)).all(), len(r.mean_edges) == 5],
    "laplacian_mtp2": lambda r: [
        off_diagonal(r.K).max() == 0,
        np.allclose(r.K.sum(), 0),
        {"ab", "bc", "cd", "de", "ef", "af", "ad"} <= edges(r),
    ],
    "laplacian_degrees": lambda r: [off_diagonal(r.K).max() == 0, np.ptp(np.diag(r.K)) < 1e-7],
    "extremes_mtp2": lambda r: [off_diagonal(r.K).max() == 0, edges(fit("extremes_tree")) < edges(r)],
    "extremes_tree": lambda r: [edges(r) == {"ac", "bc", "ce", "de", "ef"}, r.likelihood == "surrogate"],
    "extremes_metric": lambda r: [len(r.edges) < 15, abs(min(detours(r))) < 1e-8],
    "dag_model": lambda r: [edges(r) == CROP, np.allclose(r.Lambda.loc["V", ["E", "G"]], [0.77, 0.5], atol=0.1)],
    "cis_dag": lambda r: [r.Lambda.min(axis=None) == 0, CROP <= edges(r) <= CROP | {"CE", "CG"}],
    "cis_order": lambda r: [r.order == list("EGVNWC"), r.Lambda.min(axis=None) == 0, len(r.edges) < 15],
    "cis_lasso": lambda r: [edges(r) >= CROP - {"NV"}, len(r.edges) < len(fit("cis_order").edges) / 2],
    "cis_search": lambda r: [set(r.order[:2]) == {"E", "G"}, r.order[-1] == "C"],
    "cis_search_exact": lambda r: [set(r.order[:2]) == {"x1", "x4"}, np.isclose(r.Sigma.x2.x3, 0.81, atol=0.01)],
    "cholesky_factor": lambda r: [r.Lambda.min(axis=None) == 0, np.isclose(r.Lambda.sum(axis=1).max(), 0.6)],
    "binary_mtp2": lambda r: [np.allclose(182 * r.p, (182 * r.p).round())],
    "binary_moussouris": lambda r: [np.isclose(r.p.min(), 1 / 128), nx.is_isomorphic(r.graph, nx.path_graph(4))],
    "binary_sublattice": lambda r: [(r.p[:, "no", "yes"] == 0).all(), (r.p == 0).sum() == 4],
    "binary_on_graph": lambda r: [edges(r) == SYMPTOMS | {"s1s3"}, log_odds(r).min() > -1e-8],
    "binary_palindromic": lambda r: [np.allclose(r.p, r.p[::-1]), log_odds(r).min() > -1e-8],
    "ising_mtp2": lambda r: [r.J.min(axis=None) == 0, edges(r) >= SYMPTOMS, len(r.edges) < 10],
    "ising_free": lambda r: [r.J.min(axis=None) < 0, np.allclose(r.mu, 2 * simulated("symptoms").mean() - 1)],
    "ising_on_graph": lambda r: [r.J.x1.x4 == 0, np.isclose(r.J.x1.x2, np.log(3) / 2)],
    "ising_palindromic": lambda r: [not r.h.any(), edges(r) == SYMPTOMS],
    "ising_closure": lambda r: [r.J.mild.severe == np.inf, np.isfinite(r.loglik), np.isclose(r.Xi.mild.severe, 0.6)],
    "survey_lasso": lambda r: [
        set(map(tuple, r.edges)) == {(f"{s}{k}", f"{s}{k + 1}") for s in "abc" for k in range(1, 10)}
    ],
    "survey_ordinal": lambda r: [
        r.J.min(axis=None) == 0,
        edges(r) >= {"r1r2", "r2r3", "r3r4", "r4r5"},
        len(r.edges) < 10,
    ],
    "survey_groups": lambda r: [
        r.J["before"].r1.r5 == 0 < r.J["after"].r1.r5,
        (r.J["before"] != r.J["after"]).to_numpy().sum() == 2,
    ],
    "elastic_net": lambda r: [has_slopes(r, simulated("network").corr() + 0.1 * r.K, -0.1, 0.1, 1e-6)],
    "ridge_to_target": lambda r: [is_ridge_optimum(r)],
    "joint_fused": lambda r: [edges(r) == RING, (r.K["control"] == r.K["treated"]).to_numpy().sum() > 4],
    "joint_group": lambda r: [edges(r) >= RING, all(K.b.d == 0 for K in r.K.values())],
    "time_varying": lambda r: [r.K["1"].a.b == r.K["2"].a.b < r.K["3"].a.b, r.K["2"].a.d > r.K["3"].a.d],
    "hub_lasso": lambda r: [r.graph.degree["hub"] == 7, r.unknowns["V"].any(axis=1).tolist() == [True] + [False] * 7],
    "slope": lambda r: [0 < len(r.edges) < 10, len(set(np.abs(off_diagonal(r.K)).round(8))) <= len(r.edges)],
    "condition_number": lambda r: [np.isclose(np.linalg.cond(r.Sigma), 5)],
    "diagonally_dominant": lambda r: [np.isclose((2 * np.diag(r.K) - r.K.abs().sum()).min(), 0.1)],
    "toeplitz": lambda r: [np.allclose(r.Sigma, toeplitz(r.Sigma.t1))],
    "banded": lambda r: [((off_diagonal(r.K) != 0) == (LAGS <= 2)).all()],
    "kronecker_sum": lambda r: [r.K.g1_T.g2_T == r.K.g1_H.g2_H, r.K.g1_T.g1_H == r.K.g2_T.g2_H, r.K.g1_T.g2_H == 0],
    "latent_lasso": lambda r: [r.rank == 1, r.edges == []],
    "latent_mtp2": lambda r: [r.rank == 1, off_diagonal(r.K).max() == 0, r.Sigma.warm.aloof < -0.5],
    "library_dominant": lambda r: [off_diagonal(r.K).max() == 0, np.isclose(r.K.sum().min(), 0.35, atol=1e-5)],
    "library_decaying": lambda r: [
        decays(r.Sigma.to_numpy()),
        r.Sigma.min(axis=None) >= 0,
        not decays(simulated("series").cov().to_numpy()),
    ],
    "library_stationary": lambda r: [np.allclose(r.Sigma, toeplitz(r.Sigma.t1))],
    "library_elastic_net": lambda r: [r.K.a.d == 0, r.K.e.f > 0, is_elastic_net_optimum(r)],
    "library_shared_edges": lambda r: [
        (r.K["control"] == 0).equals(r.K["treated"] == 0),
        edges(r) == RING,
        not np.allclose(r.K["control"], r.K["treated"], atol=0.01),
    ],
}


@pytest.mark.parametrize("name", NAMES)
def test_a_spec_is_certified_and_keeps_its_promise(name):
    result = fit(name)
    assert result.certificate.passed
    assert all(step["backend"] != "cvxpy" for step in result.steps)
    kept = PROMISES[name](result)
    assert_array_equal(kept, True)


def test_every_spec_is_indexed_and_says_where_it_comes_from():
    index = (SPECS / "README.md").read_text(encoding="utf-8")
    assert sorted(PROMISES) == NAMES
    for name in NAMES:
        text = (SPECS / f"{name}.pos").read_text(encoding="utf-8")
        assert f"({name}.pos)" in index
        assert any(source in text for source in (*AUTHORS, "library.pos")), name
        is_simulated = "simulated_" in text or 'include "paired_selection.pos"' in text
        assert is_simulated == ("data are simulated" in text), name


def test_the_script_writes_the_simulated_files_as_they_are(tmp_path):
    runpy.run_path(str(SPECS / "data" / "simulate.py"))["main"](tmp_path)
    kept = sorted((SPECS / "data").glob("simulated_*"))
    assert [path.name for path in kept] == sorted(path.name for path in tmp_path.iterdir())
    for path in kept:
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / path.name), pd.read_csv(path))


def test_a_decaying_sample_is_left_as_it_is():
    """So the definition asks for nothing more than its comment says."""
    names = [f"t{k}" for k in range(1, 7)]
    times = np.array([0, 0.1, 1, 1.2, 3, 3.5])
    S = pd.DataFrame(np.exp(-np.abs(times[:, None] - times)), names, names)
    assert_allclose(Model.load(SPECS / "library_decaying.pos").fit(covariance=S, n=40).Sigma, S, atol=1e-5)
