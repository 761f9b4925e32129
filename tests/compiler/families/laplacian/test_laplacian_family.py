"""What a user does with a Laplacian model: its data, estimators, tests, draws and files."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from laplacian_specs import (
    laplacian,
    log_det,
    model,
    pairs,
    partial_correlations,
    resistances,
    sample,
    variogram,
    variogram_of_rows,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats

import posdsl
from posdsl import DataError, Result, SpecError

ROOT = Path(__file__).parents[4]
RIVER = pd.read_csv(ROOT / "specs" / "data" / "simulated_river.csv")


def from_variogram(folder, Gamma, lines=""):
    pd.DataFrame(Gamma, columns=[f"v{k}" for k in range(len(Gamma))]).to_csv(folder / "gamma.csv", index=False)
    (folder / "model.pos").write_text(f'family laplacian\ndata variogram("gamma.csv", n = 40)\n{lines}')
    return posdsl.Model.load(folder / "model.pos")


def test_the_likelihood_is_that_of_the_contrasts():
    data, contrasts = sample(), np.linalg.svd(np.ones((1, 5)))[2][1:]
    result = model("mtp2").fit(data)
    normal = stats.multivariate_normal(cov=np.linalg.inv(contrasts @ result.K.to_numpy() @ contrasts.T))
    assert result.loglik == pytest.approx(normal.logpdf((data - data.mean()).to_numpy() @ contrasts.T).sum())
    assert (result.dimension, result.likelihood) == (len(result.edges), "exact")
    assert_allclose(result.Gamma, resistances(result.K))


def test_rows_a_covariance_and_a_variogram_give_one_estimate(tmp_path):
    data = sample()
    expected = model("mtp2").fit(data)
    for result in (
        model("mtp2").fit(data.add(10 * data.v0, axis=0)),
        model("mtp2").fit(covariance=data.cov(ddof=0), n=40),
        from_variogram(tmp_path, variogram_of_rows(data), "mtp2").fit(),
    ):
        assert_allclose(result.K, expected.K, atol=1e-7)
        assert (result.loglik, result.notes) == (pytest.approx(expected.loglik), [])


@pytest.mark.parametrize(
    ("Gamma", "cause"),
    [
        (np.eye(3), r"\[v0, v0\] is 1, and not zero"),
        (np.eye(3) - 1, r"\[v0, v1\] is -1"),
        ([[0, 1, 5], [1, 0, 1], [5, 1, 0]], "not conditionally negative definite: a contrast, mostly of v0, v1 and v2"),
    ],
)
def test_a_matrix_that_is_no_variogram_gets_its_cause(tmp_path, Gamma, cause):
    with pytest.raises(DataError, match=f"not a variogram.*{cause}"):
        from_variogram(tmp_path, Gamma).fit()


def test_a_variogram_that_is_lost_in_rounding_gets_a_warning():
    data = sample()
    assert "few digits or none" in model("mtp2").fit(data.add(1e5 * sample(seed=1).v0, axis=0)).notes[0]


def test_the_extremal_statistic_is_the_mean_variogram_over_each_variables_exceedances():
    data = RIVER.round(1)[:300]  # with ties
    Y = (1 - 0.8) / (1 - data.rank(method="first") / (len(data) + 1))
    expected = np.mean([variogram(np.log(Y[Y[name] > 1]).cov()) for name in Y], axis=0)
    result = model("statistic extremal(p = 0.8)").fit(data)
    assert_allclose(result.Gamma, expected)
    assert (result.n, result.likelihood) == ((Y > 1).any(axis=1).sum(), "surrogate")
    assert "Surrogate log-likelihood" in str(result)


def test_the_danube_has_the_variogram_and_the_graph_that_r_finds(real_data):
    result = model("statistic extremal(p = 0.9); mtp2").fit(real_data("danube.csv"))
    assert (result.n, len(result.edges), result.Gamma.s1.s2) == (117, 67, pytest.approx(0.53099141))


@pytest.mark.parametrize(
    ("lines", "data", "cause"),
    [
        ("statistic extremal(p = 0.99)", RIVER[:150], "too few exceedances: in 150 rows, each variable has 1"),
        ("statistic extremal(p = 1)", RIVER, "less than 1"),
        ("statistic extremal", RIVER.assign(c=1.0), "a constant has no extremes: c"),
        ("statistic extremal", RIVER.assign(c=RIVER.a**2), "the variogram of a and c is zero"),
        ("variables [a]", RIVER, "at least two variables"),
        ("Sigma[a, b] >= 0", RIVER, "Sigma has no meaning in family laplacian"),
        ("diag(K) <= 1; Gamma[a, b] <= 1", RIVER, "not mixed convex"),
    ],
)
def test_bad_input_gets_its_cause(lines, data, cause):
    with pytest.raises(posdsl.PosdslError, match=cause):
        model(lines).fit(data)


@pytest.mark.parametrize(
    ("lines", "is_warned"),
    [
        ("mtp2; penalty lasso(0.1)", True),
        ("K[pairs] <= 0; penalty 0.1 * sum(abs(K[pairs]))", True),
        ("mtp2", False),
        ("penalty lasso(0.1)", False),
    ],
)
def test_a_lasso_under_mtp2_gets_a_warning(lines, is_warned):
    assert any("denser graph" in note for note in model(lines).fit(sample()).notes) == is_warned


def test_that_warning_is_true():
    small, large = (len(model(f"mtp2; penalty lasso({rho})").fit(sample(8)).edges) for rho in (0.01, 1000))
    assert small < large == 28


def slacks(result):
    """Of the triangle inequalities on the graph."""
    K, G = result.K.to_numpy(), result.Gamma.to_numpy()
    sides = [G[[a, a, b], [b, c, c]] for a, b, c in combinations(range(len(K)), 3) if K[a, b] * K[a, c] * K[b, c]]
    return np.sum(sides, axis=1) - 2 * np.max(sides, axis=1)


def test_metric_on_the_learned_graph_keeps_its_zeros_and_mends_its_triangles():
    data = sample(7, 1, "unequal")
    first, both = (model(f"penalty lasso(0.01); {mean}").fit(data) for mean in ("", "metric(learned)"))
    assert set(map(tuple, both.edges)) <= set(map(tuple, first.edges))
    assert len(first.edges) < 21
    assert slacks(first).min() < -1e-3
    assert slacks(both).min() > -1e-8 * both.Gamma.max(axis=None)


def test_mtp2_needs_no_step_for_metric():
    result = model("mtp2; metric").fit(sample(7, 1, "unequal"))
    assert len(result.steps) == 1
    G = result.Gamma.to_numpy()
    assert (G[:, None] <= (G[:, :, None] + G[None]) * (1 + 1e-12)).all()


def test_refit_matches_the_data_on_the_graph_that_the_penalty_chose():
    data = sample(7, 2)
    chosen, result = (model(f"penalty lasso(0.1); {line}").fit(data) for line in ("", "refit"))
    edges = result.K.to_numpy() != 0
    assert result.edges == chosen.edges
    assert not edges.all()
    assert_allclose(result.Gamma.to_numpy()[edges], variogram_of_rows(data)[edges], rtol=1e-7)


def test_select_takes_the_value_with_the_least_criterion():
    data, grid = sample(6, 3), [0.001, 0.03, 0.1, 1]
    spec = "param rho = 0; penalty lasso(rho)"
    fits = [model(spec).fit(data, params={"rho": rho}) for rho in grid]
    scores = [fit.dimension * np.log(len(data)) - 2 * fit.loglik for fit in fits]
    assert model(f"{spec}; select rho in {grid} by bic").fit(data).parameters == {"rho": grid[np.argmin(scores)]}


def test_a_hidden_variable_loads_on_the_contrasts():
    result = model("latent(0.3); mtp2").fit(sample(6, 4))
    assert result.rank == np.linalg.matrix_rank(result.L, 1e-6) > 0
    assert_allclose(result.L.sum(), 0, atol=1e-12)
    assert_allclose(result.Gamma, resistances(result.K - result.L))
    assert result.dimension == len(result.edges) + 5 * result.rank - result.rank * (result.rank - 1) // 2


def test_groups_are_fitted_apart_or_pooled():
    x, y = sample(seed=1, n=30), sample(seed=2, n=60)
    data = pd.concat([x.assign(site="x"), y.assign(site="y")])
    apart, pooled = (model(f"groups site; mtp2; {line}").fit(data) for line in ("", 'K("x")[pairs] == K("y")[pairs]'))
    assert_allclose(apart.K["y"], model("mtp2").fit(y).K, atol=1e-7)
    assert_allclose(pooled.K["x"], model("mtp2").fit(pd.concat([x - x.mean(), y - y.mean()])).K, atol=1e-7)


def test_maximum_likelihood_is_the_maximum_that_scipy_finds():
    data, lines = sample(4, 5), "Gamma[v0, v1] == Gamma[v2, v3]"
    dual, result = model(lines).fit(data), model(f"{lines}; maximum_likelihood").fit(data)
    Gamma, P = variogram_of_rows(data), np.eye(4) - 1 / 4

    def loss(free):
        G = np.zeros((4, 4))
        G[np.triu_indices(4, 1)] = [*free, free[0]]
        K = np.linalg.pinv(-P @ (G + G.T) @ P / 2, 1e-10)
        return -log_det(K) - (Gamma * K).sum() / 2

    best = optimize.minimize(loss, pairs(dual.Gamma.to_numpy())[:5], tol=1e-10)
    assert_allclose(pairs(result.Gamma.to_numpy())[:5], best.x, rtol=1e-4)
    assert result.loglik > dual.loglik


def test_standard_errors_on_a_tree_are_those_of_the_delta_method():
    """The weights are independent there, and the logarithm of each has the variance 2 / n."""
    result = model("markov(chain(all))").fit(sample(), standard_errors=True)
    logs = np.log(-np.diag(result.K, 1))

    def strengths(logs):
        return np.diag(partial_correlations(laplacian(np.diag(np.exp(logs), 1) + np.diag(np.exp(logs), -1))), 1)

    slopes = optimize.approx_fprime(logs, strengths)
    assert_allclose(result.intervals.se, np.sqrt((slopes**2).sum(axis=1) * 2 / 40), rtol=1e-5)


def test_compare_takes_chi_squared_only_on_the_covariance():
    """A Laplacian model changes with the units of a variable, and correlations estimate those."""
    data = sample()
    test = posdsl.compare(model("markov(chain(all))"), model(), data)
    small, large = model("markov(chain(all))").fit(data), model().fit(data)
    assert (test.df, test.p_value) == (6, pytest.approx(stats.chi2.sf(2 * (large.loglik - small.loglik), 6)))
    for statistic in ("statistic correlation", "statistic extremal(p = 0.5)"):
        chain = model(f"{statistic}; markov(chain(all))")
        assert posdsl.compare(chain, model(statistic), data, resamples=3).method == "bootstrap"
        assert chain.fit(data, standard_errors=True).intervals is None
    with pytest.raises(SpecError, match="cannot be compared"):
        posdsl.compare(model(), posdsl.Model("family gaussian"), data)


def test_the_bootstrap_of_a_variogram_has_the_width_of_the_standard_errors(tmp_path):
    places = np.array([0, 1, 3, 3.5])  # of a random walk, for which the chain is the true graph
    spec = from_variogram(tmp_path, np.abs(places - places[:, None]), "markov(chain(all))")
    drawn, normal = spec.bootstrap(resamples=100).edges, spec.fit(standard_errors=True).intervals
    both = drawn.merge(normal, on=["source", "target"])
    assert_allclose(both.upper_x - both.lower_x, both.upper_y - both.lower_y, rtol=0.3)


def test_gaussian_draws_add_up_to_zero_and_have_the_variogram():
    result = model("mtp2").fit(sample())
    rows = result.simulate(20_000, seed=0)
    assert_allclose(rows.sum(axis=1), 0, atol=1e-12)
    assert_allclose(variogram_of_rows(rows), result.Gamma, rtol=0.04)


def test_extremal_draws_are_huesler_reiss_pareto():
    result = model("statistic extremal; mtp2").fit(RIVER)
    logs, Gamma = np.log(result.simulate(40_000, seed=0).to_numpy()), result.Gamma.to_numpy()
    assert (logs.max(axis=1) > 0).all()
    for k in range(6):
        above = logs[logs[:, k] > 0]
        assert stats.kstest(above[:, k], "expon").pvalue > 1e-3
        assert_allclose(variogram_of_rows(above), Gamma, rtol=0.04)
        assert_allclose((above - above[:, [k]]).mean(axis=0), -Gamma[k] / 2, atol=0.03)
        assert_allclose((above > 0).mean(axis=0), 2 * stats.norm.sf(np.sqrt(Gamma[k]) / 2), atol=0.015)


def test_the_command_line_writes_what_it_can_read_back(cli, tmp_path):
    spec, out, edges = ROOT / "specs" / "extremes_tree.pos", tmp_path / "result.json", tmp_path / "edges.csv"
    assert cli("fit", spec, "--out", out, "--edges", edges, "--plot", tmp_path / "graph.svg").status == 0
    result = Result.load(out)
    assert_allclose(pd.read_csv(edges).weight, pairs(partial_correlations(result.K))[pairs(result.K.to_numpy()) != 0])
    assert "partial correlation" in (tmp_path / "graph.svg").read_text()
    assert cli("verify", spec, out).status == 0
    assert cli("verify", ROOT / "specs" / "extremes_mtp2.pos", out).status == 1
    assert "-log Det K" in cli("explain", spec).out
    assert result.simulate(5, seed=0).equals(posdsl.Model.load(spec).fit().simulate(5, seed=0))


def test_the_stored_result_still_opens():
    """Every release must open this file as it is: never write it anew."""
    path = ROOT / "tests" / "stored" / "laplacian.json"
    raw, result = json.loads(path.read_text()), Result.load(path)
    assert {key: result.to_dict()[key] for key in raw} == raw
    assert result.Gamma.to_numpy().tolist() == raw["estimate"]["Gamma"]
    assert str(result).startswith("Hüsler-Reiss model")
    assert (result.simulate(20, seed=0).max(axis=1) > 1).all()


def test_twins_with_the_same_degree_count_as_tied_vertices():
    rows, head = np.random.default_rng(0).normal(size=(50, 4)), "family laplacian\npaired([x1, x2], [x3, x4])\n"
    fits = [posdsl.Model(head + line).fit(rows) for line in ("symmetric", "K[x1, x1] == K[x3, x3]", "")]
    assert [result.symmetries["vertices"] for result in fits] == [2, 1, 0]
