"""`compare`: the statistic, and which p-value it gets."""

import json

import numpy as np
import pytest
from random_specs import correlated, discretised
from scipy import stats

import posdsl

ROWS = correlated(np.random.default_rng(5), 400, 4)
BITS = discretised(ROWS)


def compare(small, large, data=ROWS, **options):
    models = (
        posdsl.Model(text if text.startswith("family") else f"family gaussian\n{text}") for text in (small, large)
    )
    return posdsl.compare(*models, data, **{"resamples": 9} | options)


def test_one_missing_edge_has_the_textbook_deviance():
    K = np.linalg.inv(ROWS.cov())
    deviance = -400 * np.log(1 - K[0, 1] ** 2 / K[0, 0] / K[1, 1])
    report = compare("K[x0, x1] == 0", "")
    assert (report.method, report.df) == ("chi-squared", 1)
    assert (report.statistic, report.p_value) == pytest.approx((deviance, stats.chi2.sf(deviance, 1)))


def test_independence_in_a_table_is_the_g_test():
    data = discretised(ROWS[["x0", "x1"]], 3)
    expected = stats.chi2_contingency(stats.contingency.crosstab(data.x0, data.x1).count, lambda_="log-likelihood")
    report = compare("family ordinal\nmarkov(graph())", "family ordinal", data)
    assert (report.statistic, report.p_value, report.df) == pytest.approx(expected[:3])


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("markov(chain(all))", "variables [x3, x1, x0, x2]\nmarkov(graph(x0 -- x1 -- x2 -- x3 -- x0))", 1),
        ("equal(K[diagonal])\nequal(K[pairs])", "K[x0, x1] + K[x2, x3] == 2 * K[x0, x2]", 7),
        ("K[x0, x1] + K[x2, x3] == 0.1\n2 * K[x0, x1] + 2 * K[x2, x3] == 0.2", "", 1),
        ("markov(dag(x0 -> x1, x2 -> x1))", "markov(clique([x0, x1, x2]))", 1),
        ("markov(graph(x0 -- x1))", "markov(dag(x0 -> x1 -> x2))", 1),
        ("family ising\nmarkov(chain(all))", "family binary", 8),
        ("family binary\nmarkov(chain(all))", "family ising", 3),
    ],
)
def test_nested_linear_models_get_their_degrees_of_freedom(small, large, df):
    assert compare(small, large, BITS if small.startswith("family") else ROWS).df == df


@pytest.mark.parametrize(
    ("small", "large", "why"),
    [
        ("mtp2", "", "inequalities"),
        ("markov(chain(all))", "penalty lasso(0.01)", "large model is penalised"),
        ("markov(graph(x0 -- x2))", "markov(chain(all))", "not nested"),
        ("K[x0, x1] == 0.1", "K[x0, x1] == 0.2", "not nested"),
        ("markov(dag(x0 -> x1, x2 -> x1))", "markov(chain(all))", "not nested"),
        ("markov(forest)", "", "help of the data"),
        ("Sigma[x0, x1] == 0", "", "mean side"),
        ("statistic kendall\nK[x0, x1] == 0", "statistic kendall", "not the sample covariance"),
        ("family binary\nmarkov(clique([x0, x1, x2]))", "family ising", "not nested"),
    ],
)
def test_all_others_get_a_bootstrap_and_the_reason(small, large, why):
    report = compare(small, large, BITS if small.startswith("family") else ROWS)
    assert (report.method, report.df) == ("bootstrap", None) and why in report.reason and why in str(report)


def test_the_bootstrap_finds_the_half_chi_squared_of_one_inequality():
    S = np.array([[1, -0.08], [-0.08, 1]])
    report = compare("mtp2", "", None, covariance=S, n=200, resamples=600)
    assert report.p_value == pytest.approx(stats.chi2.sf(report.statistic, 1) / 2, abs=0.04)


def test_weak_edges_count_as_binding_constraints():
    S = np.array([[1, -0.1, 0.13], [-0.1, 1, 0.13], [0.13, 0.13, 1]])
    report = compare("mtp2", "", None, covariance=S, n=200, resamples=600)
    under_independence = stats.binom.pmf([1, 2, 3], 3, 0.5) @ stats.chi2.sf(report.statistic, [1, 2, 3])
    assert report.p_value == pytest.approx(under_independence, abs=0.04)


def test_the_personality_data(real_data):
    report = compare("statistic correlation\nmtp2", "statistic correlation", real_data("personality.csv"), resamples=19)
    assert report.statistic == pytest.approx(1263.128, abs=1e-3) and report.p_value == 1 / 20


def test_the_ncsr_symptoms(real_data):
    import pandas as pd

    data = pd.read_csv(real_data("ncsr_symptoms.csv")).drop(columns=["anxi", "even"])
    assert compare("family ising\nmtp2", "family ising", data, resamples=1).statistic == pytest.approx(169.8, abs=0.05)


@pytest.mark.parametrize(
    ("large", "words"),
    [("variables [x0, x1]", "only one of the models has x2"), ("statistic correlation", "not fitted to the same data")],
)
def test_models_of_different_data_are_refused(large, words):
    with pytest.raises(posdsl.PosdslError, match=words):
        compare("mtp2", large)


def test_the_command_lends_one_specs_data_to_the_other(cli, tmp_path):
    ROWS.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "small.pos").write_text('family gaussian\ndata "d.csv"\nmarkov(chain(all))')
    (tmp_path / "large.pos").write_text("family gaussian")
    assert json.loads(cli("compare", tmp_path / "small.pos", tmp_path / "large.pos", "--json").out)["df"] == 3
    assert "smaller model first" in cli("compare", tmp_path / "large.pos", tmp_path / "small.pos").err
    (tmp_path / "small.pos").write_text('family gaussian\ndata "d.csv"\nmarkov(chain(all))\nmtp2')
    assert "wrong way round" in cli("compare", tmp_path / "large.pos", tmp_path / "small.pos", "--resamples", 3).err
