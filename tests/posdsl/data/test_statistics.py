"""The statistic S against pandas and scipy, and what is said where it is unfit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from spec_tools import correlated, model

import posdsl

EXPECTED = {
    "covariance(ddof = 1)": lambda data: data.cov(),
    "correlation": lambda data: data.corr(),
    "kendall": lambda data: np.sin(np.pi / 2 * data.corr(lambda x, y: stats.kendalltau(x, y, variant="b")[0])),
    "spearman": lambda data: 2 * np.sin(np.pi / 6 * data.corr("spearman")),
}


def fitted(tmp_path, data, statistic="covariance", options=""):
    """Without constraints, the estimate of Sigma is S."""
    data.to_csv(path := tmp_path / "data.csv", index=False)
    return model(f'data samples("{path}"{options}); statistic {statistic}').fit()


@pytest.mark.parametrize("statistic", EXPECTED)
@pytest.mark.parametrize("rows", [40, 1500])
def test_statistics_with_ties(tmp_path, statistic, rows):
    data = correlated(n=rows).round(1)
    assert np.allclose(fitted(tmp_path, data, statistic).Sigma, EXPECTED[statistic](data), rtol=0, atol=1e-10)


def with_gaps():
    data = correlated().round(1)
    return data.mask(np.random.default_rng(1).random(data.shape) < 0.08)


@pytest.mark.parametrize("statistic", EXPECTED)
@pytest.mark.parametrize("rule", ["drop", "pairwise"])
def test_statistics_with_missing_values(tmp_path, statistic, rule):
    data = with_gaps()
    used = data.dropna() if rule == "drop" else data
    result = fitted(tmp_path, data, statistic, f", missing = {rule}")
    assert np.allclose(result.Sigma, EXPECTED[statistic](used), rtol=0, atol=1e-10)
    assert result.to_dict()["n"] == len(used)
    assert str(len(data) - len(data.dropna())) in result.notes[0]


def test_the_default_divides_by_n_and_survives_a_large_offset(tmp_path):
    data = correlated().round(2)
    assert np.allclose(fitted(tmp_path, data + 1e9).Sigma, np.cov(data.T, bias=True), rtol=0, atol=1e-6)


def test_without_centring(tmp_path):
    data = correlated() + 1
    assert np.allclose(fitted(tmp_path, data, options=", centre = false").Sigma, data.T @ data / len(data))


def test_each_group_has_its_own_statistic():
    data = correlated(n=90).assign(g=["y", "x", "y"] * 30)
    Sigma = model("groups g").fit(data).to_dict()["estimate"]["Sigma"]
    for name, rows in data.groupby("g"):
        assert np.allclose(Sigma[name], rows.drop(columns="g").cov(ddof=0))


def test_a_penalty_on_unequal_variances_gets_a_note():
    data = correlated() * [1, 1, 1, 1000]
    assert any("statistic correlation" in note for note in model("penalty lasso(0.1)").fit(data).notes)
    assert not model("mtp2").fit(data).notes


INDEFINITE = pd.DataFrame([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], index=list("abc"), columns=list("abc"))


def test_an_indefinite_statistic_is_used_where_an_optimum_exists():
    result = model("markov(chain(all))").fit(covariance=INDEFINITE, n=50)
    assert result.Sigma.a.c == pytest.approx(0.81)
    assert "not positive semidefinite (its smallest eigenvalue is -0.8)" in result.notes[0]


def test_an_indefinite_statistic_is_repaired_only_on_request():
    with pytest.raises(posdsl.NoEstimateError, match=r"(?s)does not exist.*-0\.8.*repair = true"):
        model("").fit(covariance=INDEFINITE, n=50)
    result = model("statistic correlation(repair = true)").fit(covariance=INDEFINITE, n=50)
    assert np.allclose(result.Sigma, np.sign(INDEFINITE) * (0.5 + 0.5 * np.eye(3)), atol=1e-3)
    assert "repaired" in result.notes[0]


@pytest.mark.parametrize(
    ("lines", "extra", "named"),
    [
        ("mtp2", lambda data: 0.1, "extra"),
        ("statistic correlation; penalty lasso(0.1)", lambda data: 0.1, "extra"),
        ("statistic kendall", lambda data: 3, "extra"),
        ("mtp2", lambda data: 2.54 * data.b, "b and extra"),
        ("", lambda data: data.a + data.c, "a, c and extra"),
    ],
)
def test_columns_that_prevent_an_estimate_are_named(lines, extra, named):
    with pytest.raises(posdsl.NoEstimateError, match=f"(?s)does not exist.*{named}"):
        model(lines).fit(correlated().assign(extra=extra))
