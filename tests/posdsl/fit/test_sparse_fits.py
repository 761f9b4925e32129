"""The sparse path gives what the dense one gives, certifies every pair, and ends plainly where it must."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import posdsl
from benchmarks.sparse import chain, grid, scale_free
from posdsl.compiler.families.sparse import limits
from posdsl.compiler.families.sparse.certificate import check_sparse
from posdsl.compiler.families.sparse.precision import Precision
from posdsl.compiler.limits import MOST_VARIABLES
from posdsl.fit.sparsity import planned

ROWS = chain(150, 40)


def model(lines):
    return posdsl.Model(f"family gaussian\n{lines}")


def assert_same(first, second):
    scale = np.sqrt(np.diag(first.K))
    assert np.abs((first.K - second.K).to_numpy() / np.outer(scale, scale)).max() < 1e-6
    assert (first.edges, first.dimension) == (second.edges, second.dimension)
    assert first.loglik == pytest.approx(second.loglik, abs=1e-3)


@pytest.mark.parametrize(
    ("lines", "rows"),
    [
        ("statistic correlation\npenalty lasso(0.2)", ROWS),
        ("penalty lasso(0.15, on = pairs | diagonal)", scale_free(30, 60)),
        ("mtp2\npenalty lasso(0.1)", grid(100, 49)),
        ("statistic covariance(ddof = 1)\npenalty golazo(-0.1, 0.3)", ROWS * np.resize([1, -1, 3, 0.2], 40)),
        ("penalty lasso(2e19)", ROWS * 1e10),
        ("penalty lasso(2e-21)", ROWS * 1e-10),
        ("penalty lasso(0.2)", np.column_stack([ROWS, ROWS[:, :3]])),
        ("markov(cycle(all))", chain(150, 40, 0.97)),
        ("markov(band(all, 3))\nK[pairs] <= 0", ROWS),
        ("penalty 0.4 * sum(abs(K[~chain(all)]))\nK[x3, x4] == 0\nK[x1, all - [x1]] >= 0", ROWS),
        ("mtp2(on = pairs - graph(x1 -- x2))\npenalty lasso(0.2) + lasso(0.5, on = between([x5], all))", ROWS),
        ("define cut(v) { K[v, x1] == 0 }\nfor v in [x2, x3] { cut(v) }\npenalty lasso(0.2, on = [pairs])", ROWS),
        ("mtp2\npenalty lasso(0.25)\nrefit", ROWS),
    ],
)
@pytest.mark.parametrize("in_blocks", [False, True])
def test_a_sparse_fit_is_the_dense_one(monkeypatch, lines, rows, in_blocks):
    monkeypatch.setattr("posdsl.backends.sparse.working_set.is_crowded", lambda variables, pairs: in_blocks)
    result = model(lines).fit(rows, backend="sparse")
    assert {step["backend"] for step in result.steps} == {"sparse"}
    assert_same(model(lines).fit(rows), result)
    assert model(lines).verify(result, rows, tol=1e-7).passed


@pytest.mark.parametrize(
    "criterion", ["by ebic", "in [0.2, 0.4] by bic(refit = true)", "in [0.15, 0.3] by cv(folds = 2)"]
)
def test_a_selection_scores_as_the_dense_one_does(criterion):
    selecting = model(f"statistic correlation\nparam rho = 1\npenalty lasso(rho)\nselect rho {criterion}")
    paths = [selecting.fit(ROWS[:, :15], backend=backend).selection[0]["path"] for backend in ("golazo", "sparse")]
    for key in ("value", "score", "edges"):
        assert [point[key] for point in paths[1]] == pytest.approx([point[key] for point in paths[0]], rel=1e-6)


@pytest.mark.parametrize(
    "line",
    [
        "sum(K[pairs]) <= -1",
        "penalty norm(K[pairs])",
        "penalty lasso(1 / len(pairs))",
        "penalty lasso(1 / len(K[pairs]))",
        "K[pairs][2] == 0",
        "K[pairs[1]] == 0",
        "K[x1, neighbours(pairs, x1)] == 0",
        "for [a, b] in pairs { K[a, b] <= 0 }",
        "mtp2(flip = [x9])",
        "penalty lasso(abs(S))",
        "K[pairs] >= -0.1",
        "equal(K[diagonal])",
        "associated",
        "cis(all)",
    ],
)
def test_what_counts_the_pairs_or_tells_them_apart_is_not_taken_for_a_default(line):
    with pytest.raises(posdsl.SpecError, match="sparse does not accept"):
        model(f"penalty lasso(0.2)\n{line}").fit(ROWS, backend="sparse")


def test_a_list_of_weights_never_fits_the_stand_ins_by_chance():
    for weights in ("[0.2, 0.2]", "[0.2, 0.2, 0.2]"):
        with pytest.raises(posdsl.SpecError, match="weights for"):
            model(f"penalty lasso({weights})").fit(ROWS, backend="sparse")


def check(lines, rows, K):
    job = planned(model(lines)._job(rows, None, None, None, "sparse"))
    return check_sparse(job.first_step(job.plan()), Precision.of(sparse.csr_array(K)))


def objective(K, S, rho):
    return -np.linalg.slogdet(K)[1] + np.vdot(K, S) + rho * (np.abs(K).sum() - K.trace())


@pytest.mark.parametrize("size", [1e-7, 1e-5, 1e-3])
def test_the_gap_and_the_error_bound_the_truth_near_the_optimum(size):
    best, S = model("penalty lasso(0.2)").fit(ROWS, tol=1e-11).K.to_numpy(), np.cov(ROWS.T, ddof=0)
    noise = np.random.default_rng(0).normal(size=best.shape) * size
    K = best * (1 + noise + noise.T)
    found = check("penalty lasso(0.2)", ROWS, K)
    partial, optimal = (M / np.sqrt(np.outer(M.diagonal(), M.diagonal())) for M in (K, best))
    excess = objective(K, S, 0.2) - objective(best, S, 0.2)
    assert found.worst > 1e-8
    assert excess <= found.gap < 100 * excess
    assert np.abs(partial - optimal).max() <= found.error < 1e3 * size


def test_one_missing_edge_fails_the_certificate_wherever_it_is():
    for a, b in model("penalty lasso(0.2)").fit(ROWS).edges[::9]:
        K = model(f"penalty lasso(0.2)\nK[{a}, {b}] == 0").fit(ROWS).K.to_numpy()
        finding = check("penalty lasso(0.2)", ROWS, K).conditions["dual feasibility"]
        assert finding.residual > 1e-6 and finding.where == f"{a} -- {b}"


def test_a_pair_with_no_sample_covariance_fails_where_the_fitted_one_is_large():
    basis = np.linalg.qr(ROWS - ROWS.mean(axis=0))[0][:, :3] * np.sqrt(len(ROWS))
    rows = basis @ np.linalg.cholesky([[1, 0.7, 0], [0.7, 1, 0.7], [0, 0.7, 1]]).T
    K = model("penalty lasso(0.1)\nK[x1, x3] == 0").fit(rows).K.to_numpy()
    finding = check("penalty lasso(0.1)", rows, K).conditions["dual feasibility"]
    assert finding == (pytest.approx(0.6**2 - 0.1), "x1 -- x3")


def test_a_constant_column_is_named():
    rows = np.column_stack([ROWS, np.full(len(ROWS), 0.1)])
    for statistic in ("covariance", "correlation"):
        with pytest.raises(posdsl.NoEstimateError, match="x41 is constant"):
            model(f"statistic {statistic}\npenalty lasso(0.2)").fit(rows, backend="sparse")


def test_routing_chooses_the_sparse_path_and_hands_over_when_the_factor_fills_in(monkeypatch):
    rows, lasso = chain(200, limits.FEWEST_VARIABLES), model("statistic correlation\npenalty lasso(0.45)")
    assert lasso.check(rows).endswith("by sparse") and lasso.check(rows[:, 1:]).endswith("by golazo")
    assert model("mtp2").check(rows).endswith("by golazo")
    assert "and 500,499 more" in lasso.explain(rows)
    routed = lasso.fit(rows)
    monkeypatch.setattr("posdsl.backends.sparse.working_set.most_work", lambda step: 100.0)
    handed = lasso.fit(rows)
    assert [result.steps[0]["backend"] for result in (routed, handed)] == ["sparse", "golazo"]
    assert any("fills in" in note for note in handed.notes)
    assert_same(handed, routed)


@pytest.fixture(scope="module")
def genome():
    """More variables than a dense model may have, and the peak of NumPy's memory in their fit."""
    rows, lasso = chain(60, MOST_VARIABLES + 1, 0.8), model("statistic correlation\npenalty lasso(0.7)")
    lasso.fit(rows[:, : limits.FEWEST_VARIABLES])
    tracemalloc.start()
    result = lasso.fit(rows)
    str(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return rows, result, peak


def test_a_large_fit_holds_nothing_of_size_d_squared(genome):
    rows, result, peak = genome
    assert peak < rows.shape[1] ** 2  # bytes
    K = result.K
    assert K.dtypes.iloc[0] == pd.SparseDtype(float, 0.0)
    assert K.sparse.to_coo().nnz == len(K) + 2 * len(result.edges) > 2 * len(K)


def test_a_large_result_is_saved_in_format_2_and_exported_and_drawn(genome, tmp_path):
    result = genome[1]
    result.save(path := tmp_path / "result.json")
    loaded = posdsl.Result.load(path)
    assert loaded.to_dict() == json.loads(path.read_text()) == pickle.loads(pickle.dumps(result)).to_dict()
    assert loaded.to_dict()["format"] == 2 and str(loaded) == str(result)
    loaded.save_edges(tmp_path / "edges.csv")
    (a, b, weight), K = pd.read_csv(tmp_path / "edges.csv").iloc[-1], result.K
    assert weight == pytest.approx(-K[a][b] / np.sqrt(K[a][a] * K[b][b]))
    assert len(loaded.plot().axes[0].collections[0].get_segments()) == len(result.edges)
    assert loaded.plot_matrix().axes[0].images[0].get_array().max() == pytest.approx(
        max(weight for *_, weight in loaded.graph.edges(data="weight"))
    )
    assert loaded.simulate(50, seed=0).var().mean() == pytest.approx(1, abs=0.02)

    content = loaded.to_dict()
    content["estimate"]["K"]["columns"][1] = len(K)
    path.write_text(json.dumps(content))
    with pytest.raises(posdsl.DataError, match="outside its upper triangle"):
        posdsl.Result.load(path)


def test_a_sparse_result_that_a_dense_model_could_have_is_written_in_format_1(monkeypatch, tmp_path):
    monkeypatch.setattr("posdsl.compiler.families.sparse.family.MOST_WHOLE", 0)
    for weight in (0.2, 9):
        result, dense = (model(f"penalty lasso({weight})").fit(ROWS, backend=name) for name in ("sparse", "golazo"))
        result.save(tmp_path / "result.json")
        result.save_edges(tmp_path / "edges.csv")
        loaded = posdsl.Result.load(tmp_path / "result.json")
        assert loaded.to_dict()["format"] == 1 and loaded.K.equals(result.K) and loaded.Sigma.equals(result.Sigma)
        assert loaded.Sigma.to_numpy() == pytest.approx(dense.Sigma.to_numpy(), abs=1e-7)


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("mtp2", "without a penalty"),
        ("penalty lasso(0.7)\nassociated", "constrains Sigma"),
        ("penalty lasso(0.7, on = clique(all))", "one by one"),
        ("statistic kendall\npenalty lasso(0.7)", "not a plain covariance"),
    ],
)
def test_a_large_model_that_is_not_sparse_is_refused_with_the_reason(genome, lines, reason):
    with pytest.raises(posdsl.SpecError, match="the limit is 10,000") as refusal:
        model(lines).fit(genome[0][:20])
    assert reason in str(refusal.value)


def test_a_large_selection_skips_the_values_that_fill_in(genome, monkeypatch):
    monkeypatch.setattr("posdsl.backends.sparse.working_set.most_work", lambda step: 5e3)
    lines = "statistic correlation\nparam rho = 1\npenalty lasso(rho)\nselect rho in [0.6, 0.7, 0.99] by aic"
    path = model(lines).fit(genome[0]).selection[0]["path"]
    assert ["fills in" in (point["skipped"] or "") for point in path] == [True, True, False]
