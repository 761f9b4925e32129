"""`verify` accepts optima from elsewhere, and nothing else."""

import json

import numpy as np
import pandas as pd
import pytest
from random_specs import correlated, discretised

import posdsl

ROWS = correlated(np.random.default_rng(5), 400, 6)
BITS, GRADES = discretised(ROWS.iloc[:, :4]), discretised(ROWS.iloc[:, :3], 3)
GROUPED = ROWS.assign(g=np.repeat(["a", "b"], 200))
TWINS = "paired([x0, x1, x2], [x3, x4, x5])"

# The family, the data, a spec and a neighbouring one.
MODELS = {
    "lasso": ("gaussian", ROWS, "penalty lasso(0.2)", "penalty lasso(0.21)"),
    "mtp2": ("gaussian", ROWS, "mtp2", "mtp2(on = pairs - chain(all))\nK[x0, x1] == 0.01"),
    "signed": ("gaussian", ROWS, "mtp2(flip = search)", "mtp2(flip = [x0, x1, x2])"),
    "two steps": ("gaussian", ROWS, "penalty positive(0.1)\nSigma[learned] >= 0", "penalty positive(0.1)"),
    "general": ("gaussian", ROWS, "mtp2\ntrace(K) <= 3", "mtp2\ntrace(K) <= 3.02"),
    "paired": ("gaussian", ROWS, f"{TWINS}\npenalty lasso(0.1) + fused(0.1)", f"{TWINS}\npenalty lasso(0.1)"),
    "groups": ("gaussian", GROUPED, 'groups "g"\nmtp2', 'groups "g"\nmtp2\nK("a") == K("b")'),
    "directed": ("gaussian", ROWS, "cis(all)", "cis([x1, x4, x0, x5, x2, x3])"),
    "dag": ("gaussian", ROWS, "markov(dag(x0 -> x1 -> x2))", "markov(dag(x0 -> x1 -> x2, x0 -> x2))"),
    "ising": ("ising", BITS, "penalty lasso(0.05)", "penalty lasso(0.052)"),
    "ising, two steps": ("ising", BITS, "mtp2\nmu[x0] >= 0.1", "mtp2\nmu[x0] >= 0.102"),
    "binary": ("binary", BITS.head(9), "mtp2", "mtp2\ninteraction(x0) == 0"),
    "ordinal": ("ordinal", GRADES, "supermodular\nhomogeneous(x0, x1)", "supermodular"),
}


def own_terms(result):
    """What another solver would hand over."""
    if result.family == "ising":
        return result.J.to_numpy() + np.diag(result.h)
    if result.family != "gaussian":
        return result.p.to_numpy()
    return np.array(list(result.K.values())) if isinstance(result.K, dict) else result.K.to_numpy()


def without_an_edge(result, estimate):
    i, j = (result.variables.index(name) for name in result.edges[0])
    if result.family in ("gaussian", "ising"):
        estimate[..., i, j] = estimate[..., j, i] = 0.0
        return estimate
    p = estimate.reshape([len(levels) for levels in result.levels.values()])
    return (p.sum(i, keepdims=True) * p.sum(j, keepdims=True) / (p.sum((i, j), keepdims=True) + 1e-300)).ravel()


@pytest.mark.parametrize("name", MODELS)
def test_only_the_optimum_passes(name):
    family, data, lines, neighbour = MODELS[name]
    model = posdsl.Model(f"family {family}\n{lines}")
    result = model.fit(data)
    best = own_terms(result)
    noise = np.random.default_rng(0).normal(0, 1e-8, best.shape) * (best == 0)
    assert model.verify(result, data).passed
    assert model.verify(best + noise, data).passed
    assert not model.verify(1.002 * best, data).passed
    assert not model.verify(without_an_edge(result, best.copy()), data).passed
    assert not model.verify(posdsl.Model(f"family {family}\n{neighbour}").fit(data), data).passed


def test_scikit_learn_passes_at_a_tight_tolerance():
    covariance = pytest.importorskip("sklearn.covariance")
    Sigma, K = covariance.graphical_lasso(np.cov(ROWS.T, ddof=0), 0.2, tol=1e-10, enet_tol=1e-12)
    model = posdsl.Model("family gaussian\npenalty lasso(0.2)")
    assert model.verify(K, ROWS).passed and model.verify(Sigma, ROWS, kind="Sigma").passed


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("penalty lasso(0.2, on = pairs | diagonal)", ["diagonal penalised"]),
        ("penalty lasso(0.1)", ["half the weight"]),
        ("penalty lasso(0.4)", ["twice the weight"]),
        ("statistic covariance(ddof = 1)\npenalty lasso(0.2)", ["n - 1, not n"]),
        ("statistic correlation\npenalty lasso(0.2)", ["correlation"]),
        ("statistic covariance(ddof = 1)\npenalty lasso(0.1, on = pairs | diagonal)", ["diagonal", "half", "n - 1"]),
        ("penalty lasso(0.3)", []),
    ],
)
def test_other_conventions_are_named(lines, words):
    K = posdsl.Model(f"family gaussian\n{lines}").fit(ROWS).K
    report = posdsl.Model("family gaussian\npenalty lasso(0.2)").verify(K, ROWS)
    assert not report.passed and len(report.conventions) == len(words)
    assert all(word in convention for word, convention in zip(words, report.conventions, strict=True))


def test_an_ising_model_on_zeros_and_ones_is_recognised():
    model = posdsl.Model("family ising")
    result = model.fit(BITS)
    report = model.verify(4 * result.J, BITS, h=2 * result.h - 2 * result.J.sum())
    assert not report.passed and report.conventions == ("states coded 0 and 1",)


@pytest.fixture
def spec(tmp_path):
    def write(family, data, lines):
        data.to_csv(tmp_path / "data.csv", index=False)
        (tmp_path / "spec.pos").write_text(f'family {family}\ndata "data.csv"\n{lines}')
        return tmp_path / "spec.pos", posdsl.Model.load(tmp_path / "spec.pos").fit()

    return write


def test_a_gaussian_estimate_from_each_kind_of_file(cli, spec, tmp_path):
    path, result = spec("gaussian", ROWS, "mtp2")
    result.K.iloc[::-1, ::-1].to_csv(tmp_path / "labelled.csv")
    np.savetxt(tmp_path / "bare.csv", result.K, delimiter=",", fmt="%.8f")
    pd.DataFrame(result.K.to_numpy()).rename(columns=lambda i: f"V{i + 1}").to_csv(tmp_path / "r.csv", index=False)
    np.save(tmp_path / "K.npy", result.K)
    result.save(tmp_path / "result.json")
    for name in ("labelled.csv", "bare.csv", "r.csv", "K.npy", "result.json"):
        assert cli("verify", path, tmp_path / name).status == 0, name
    result.Sigma.to_csv(tmp_path / "Sigma.csv")
    assert cli("verify", path, tmp_path / "Sigma.csv", "--sigma").status == 0
    run = cli("verify", path, tmp_path / "Sigma.csv")
    assert run.status == 1 and "--kind Sigma" in run.out


def test_the_report_names_the_worst_entry_and_the_gap(cli, spec, tmp_path):
    path, result = spec("gaussian", ROWS, "markov(cycle(all))")
    K = result.K
    K.loc["x1", "x2"] = K.loc["x2", "x1"] = K.loc["x1", "x2"] + 0.01
    K.to_csv(tmp_path / "K.csv")
    run = cli("verify", path, tmp_path / "K.csv")
    assert run.status == 1 and all(words in run.out for words in ("stationarity", "FAILS", "duality gap", "NOT"))
    assert next(iter(json.loads(cli("verify", path, tmp_path / "K.csv", "--json").out)["worst"])) == "x1 -- x2"
    assert cli("verify", path, tmp_path / "K.csv", "--tol", "0.1").status == 0


def test_discrete_and_grouped_estimates_from_files(cli, spec, tmp_path):
    path, result = spec("ising", BITS, "mtp2")
    result.J.to_csv(tmp_path / "J.csv")
    result.h.to_csv(tmp_path / "h.csv")
    assert cli("verify", path, tmp_path / "J.csv", "--h", tmp_path / "h.csv").status == 0
    run = cli("verify", path, tmp_path / "J.csv")
    assert run.status == 1 and "No fields" in run.err
    path, result = spec("ordinal", GRADES, "supermodular")
    result.p.iloc[::-1].to_csv(tmp_path / "cells.csv")
    np.savetxt(tmp_path / "counts.csv", 400 * result.p)
    np.save(tmp_path / "cube.npy", result.p.to_numpy().reshape(3, 3, 3))
    assert [cli("verify", path, tmp_path / name).status for name in ("cells.csv", "counts.csv", "cube.npy")] == [0] * 3
    path, result = spec("gaussian", GROUPED, 'groups "g"\nmtp2')
    for group, K in result.K.items():
        K.to_csv(tmp_path / f"K_{group}.csv")
    assert cli("verify", path, tmp_path / "K_{group}.csv").status == 0
    assert cli("verify", path, tmp_path / "K_a.csv").status == 2


def test_lambda_is_recognised_by_its_diagonal():
    model = posdsl.Model("family gaussian\ncis(all)")
    Lambda = model.fit(ROWS).Lambda
    assert model.verify(Lambda, ROWS).passed
    assert "transposed" in model.verify(Lambda.T, ROWS).conventions[0]


@pytest.mark.parametrize("estimate", [np.eye(5), np.ones((6, 5)), np.full((6, 6), np.nan), "no such file.csv"])
def test_an_estimate_that_cannot_be_read_is_an_error_and_no_verdict(estimate):
    with pytest.raises(posdsl.DataError):
        posdsl.Model("family gaussian\nmtp2").verify(estimate, ROWS)


def test_two_different_triangles_do_not_pass_for_their_mean():
    model, skew = posdsl.Model("family gaussian\nmtp2"), np.triu(np.full((6, 6), 1e-3), 1)
    report = model.verify(model.fit(ROWS).K + skew - skew.T, ROWS)
    assert not report.passed and report.conditions[0].place == "not symmetric"
