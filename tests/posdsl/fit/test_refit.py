"""`refit`, against the same model written out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from spec_tools import correlated, model, refusal

import posdsl

SPECS = Path(__file__).resolve().parents[3] / "specs"
ROWS = correlated("abcde") * [1, 1, -1, 1, 1]
LASSO = "statistic correlation; penalty lasso(0.56)"


def graph(result):
    return f"graph({', '.join(map(' -- '.join, result.edges))})"


@pytest.mark.parametrize("mean", ["", "Sigma[G] >= 0", "Sigma[G] >= 0; maximum_likelihood"])
def test_it_is_the_graphical_model_of_the_selected_graph(mean):
    selected = model(LASSO).fit(ROWS)
    assert 0 < len(selected.edges) < 10
    spec = model(f"{LASSO}; refit; {mean.replace('G', 'learned')}")
    expected = model(f"statistic correlation; let G = {graph(selected)}; markov(G); {mean}").fit(ROWS)
    result = spec.fit(ROWS)
    assert_allclose(result.K, expected.K, atol=1e-7)
    assert result.dimension == expected.dimension and "fits again" in spec.explain(ROWS)
    assert spec.verify(expected, ROWS) and not spec.verify(selected, ROWS)


def test_it_keeps_the_constraints_and_what_a_penalty_made_vanish():
    lines = "K[a, a] == 1; penalty 5 * abs(K[a, b] + K[a, c] - K[d, e]); refit"
    expected = model("K[a, a] == 1; K[a, b] + K[a, c] == K[d, e]").fit(ROWS)
    result = model(lines).fit(ROWS)
    assert_allclose(result.K, expected.K, atol=1e-5)
    assert result.dimension == 13


def test_step_2_may_move_a_zero_that_was_found_and_says_so():
    zero = next(pair for pair in zip("aaaa", "bcde", strict=True) if list(pair) not in model(LASSO).fit(ROWS).edges)
    result = model(f"{LASSO}; refit; Sigma[{zero[0]}, {zero[1]}] == 0.1").fit(ROWS)
    assert result.K.loc[zero] != 0 and any("moved 1 of the zeros" in note for note in result.notes)


def test_a_submodel_does_not_change_what_is_selected():
    lines = "param r = 0; penalty lasso(r); select r in [0.05, 0.9, 5] by aic"
    whole, part = (model(f"{lines}; {refit}").fit(ROWS) for refit in ("refit", "refit(K[pairs] == 0)"))
    assert part.parameters == whole.parameters != {"r": 5} and whole.edges and not part.edges


def test_what_cannot_be_refitted_is_refused():
    assert "mean side" in str(refusal("refit(Sigma[a, b] == 0)"))
    assert "a constraint" in str(refusal("refit(3)"))
    for lines in ("latent(0.1); refit", "param r = 1; latent(r); select r in [1] by bic(refit = true)"):
        with pytest.raises(posdsl.SpecError, match="cannot be refitted"):
            model(lines).fit(ROWS)


@pytest.mark.parametrize(
    ("name", "df", "ratio"), [("independent", 8, 47.88), ("mirrored", 81, 2194.5), ("tied", 11, 144.78)]
)
def test_table_2_of_the_paired_paper(real_data, name, df, ratio):
    """Each printed deviance is off by up to 0.3."""
    small, large = (posdsl.Model.load(SPECS / f"paired_refit{end}.pos") for end in (f"_{name}", ""))
    rows = pd.read_csv(real_data("breast_cancer_paired.csv"))
    test = posdsl.compare(small, large, rows, params={"sparsity": 0.8111, "fusion": 0.1556})
    assert (test.method, test.df, test.statistic) == ("chi-squared", df, pytest.approx(ratio, abs=0.6))
    assert any("selected on the same data" in note for note in test.notes)


def test_an_automatic_grid_goes_on_while_its_lowest_value_is_best():
    K = np.eye(4) - 0.45 * (np.eye(4, k=1) + np.eye(4, k=-1))
    K[0, 3] = K[3, 0] = 0.001
    result = model("param r = 0; penalty lasso(r); select r by bic(refit = true)").fit(
        covariance=np.linalg.inv(K), n=1e9
    )
    values = [point["value"] for point in result.selection[0]["path"]]
    assert len(values) > 20 and np.ptp(np.diff(np.log(values))) < 1e-9
    assert values[0] < result.parameters["r"] < values[-20] and ["x1", "x4"] in result.edges


def test_the_grid_of_latent_starts_where_the_hidden_part_vanishes():
    spec = model("param mu = 0; latent(mu); K[pairs] == 0; select mu by bic")
    from posdsl.fit.grids import automatic_grid

    job = spec._job(ROWS, None, None, None)
    top = automatic_grid(job, job.plan().selections[0])[-1]
    assert [spec.fit(ROWS, params={"mu": factor * top}).rank for factor in (1.02, 0.98)] == [0, 1]
