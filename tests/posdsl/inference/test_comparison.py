"""`compare`: the statistic, and which p-value it gets."""

import json
from pathlib import Path

import numpy as np
import pytest
from random_specs import correlated, discretised
from scipy import stats

import posdsl

ROWS = correlated(np.random.default_rng(5), 400, 4)
BITS = discretised(ROWS)
VISION = (Path(__file__).resolve().parents[3] / "specs" / "data" / "vision_counts.csv").as_posix()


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
        ("Sigma[~chain(all)] == 0", "Sigma[x0, x3] == 0", 2),
        ("markov(graph(x0 -- x1))", "Sigma[~chain(all)] == 0", 2),
        ("markov(dag(x0 -> x1, x2 -> x1))", "Sigma[x0, x2] == 0", 3),
        ("Sigma[~graph(x0 -- x1)] == 0", "markov(chain(all))", 2),
        ("equal(K[diagonal])\nK[pairs] == 0", "let t = unknown()\nlet u = unknown()\nK[diagonal] == t - u", 6),
        ("let t = unknown()\nK[diagonal] == 1 + t\nK[pairs] == t", "equal(K[diagonal])", 6),
        ("family ising\nhomogeneous(all)", "family binary", 8),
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
        ("Sigma[x0, x1] <= 0", "", "inequalities"),
        ("Sigma[x0, x1] == 0", "K[x0, x1] == 0", "not nested"),
        ("K[x0, x1] == 0", "Sigma[x0, x1] == 0", "not nested"),
        ("statistic kendall\nK[x0, x1] == 0", "statistic kendall", "not the sample covariance"),
        ("family binary\nmarkov(clique([x0, x1, x2]))", "family ising", "not nested"),
    ],
)
def test_all_others_get_a_bootstrap_and_the_reason(small, large, why):
    report = compare(small, large, BITS if small.startswith("family") else ROWS)
    assert (report.method, report.df) == ("bootstrap", None) and why in report.reason and why in str(report)


def test_marginal_homogeneity_of_the_vision_table():
    """The dual ratio is 2n times the divergence of the fitted table from the observed one."""
    head = f'family ordinal\ndata counts("{VISION}")\n'
    small = f"{head}homogeneous(right_eye, left_eye)\n"
    dual, true = (compare(small + line, head, None) for line in ("", "maximum_likelihood"))
    assert (true.method, true.df, true.ratio, round(true.statistic, 2)) == ("chi-squared", 3, "likelihood", 11.99)
    assert (dual.method, dual.df, dual.ratio) == ("chi-squared", 3, "dual likelihood")
    assert dual.statistic == pytest.approx(2 * 7477 * stats.entropy(*(posdsl.Model(s).fit().p for s in (small, head))))


def test_example_3_5_two_samples_on_one_graph():
    """The true ratio is that of the model that pools the groups, and the dual one is near it."""
    groups, large = ROWS.assign(g=["u", "v"] * 200), "groups g\nmarkov(chain(all))\n"
    small = f'{large}let G = chain(all) | diagonal\nSigma("u")[G] == Sigma("v")[G]\n'
    pooled, dual = compare(f'{large}K("u") == K("v")', large, groups), compare(small, large, groups)
    assert compare(f"{small}maximum_likelihood", large, groups).statistic == pytest.approx(pooled.statistic)
    assert (dual.df, dual.statistic) == (7, pytest.approx(pooled.statistic, rel=0.05))


def test_a_poor_dual_estimate_does_not_make_the_ratio_negative():
    S = np.full((4, 4), 0.9) + 0.1 * np.eye(4)
    models, given = ("markov(graph())", "Sigma[~chain(all)] == 0\n"), {"covariance": S, "n": 100}
    small, large = (posdsl.Model(f"family gaussian\n{lines}").fit(**given).loglik for lines in models)
    report = compare(*models, None, **given)
    assert large < small and report.statistic > 0 and not any("wrong way" in note for note in report.notes)
    report = compare(models[0], f"{models[1]}Sigma[x1, x2] >= 0", None, **given)
    assert any("does not maximise its likelihood" in note for note in report.notes)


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
