"""`select`, against criteria computed from separate fits."""

import numpy as np
import pytest
from random_specs import correlated, discretised

import posdsl

ROWS = correlated(np.random.default_rng(5), 80, 6)
GRID = [0.01, 0.05, 0.1, 0.2, 0.4]


def model(select="", family="gaussian", lines="penalty lasso(rho)"):
    return posdsl.Model(f"family {family}\nparam rho = 0.1\n{lines}\n{select}")


@pytest.mark.parametrize(
    ("family", "lines"),
    [
        ("gaussian", "penalty lasso(rho)"),
        ("gaussian", "cis(all)\npenalty lasso(rho)"),
        ("gaussian", "paired([x0, x1, x2], [x3, x4, x5])\npenalty fused(rho)"),
        ("ising", "penalty lasso(rho)"),
        ("binary", "variables [x0, x1, x2]\npenalty lasso(rho)"),
    ],
)
@pytest.mark.parametrize(("criterion", "price"), [("aic", 2), ("bic", np.log(80)), ("ebic(gamma = 0.25)", None)])
def test_information_criteria(family, lines, criterion, price):
    data = ROWS if family == "gaussian" else discretised(ROWS)
    fits = [model("", family, lines).fit(data, params={"rho": rho}) for rho in GRID]
    scores = [-2 * fit.loglik + fit.dimension * (price or np.log(80 * len(fit.variables))) for fit in fits]
    result = model(f"select rho in {GRID} by {criterion}", family, lines).fit(data)
    assert [point["score"] for point in result.selection[0]["path"]] == pytest.approx(scores, abs=1e-4)
    assert scores[GRID.index(result.parameters["rho"])] == pytest.approx(min(scores), abs=1e-4)


def test_refit_scores_the_mle_of_each_graph_but_returns_the_penalised_estimate():
    result = model(f"select rho in {GRID} by bic(refit = true)").fit(ROWS)
    for point in result.selection[0]["path"]:
        edges = model().fit(ROWS, params={"rho": point["value"]}).edges
        mle = posdsl.Model(f"family gaussian\nmarkov(graph({', '.join(map(' -- '.join, edges))}))").fit(ROWS)
        assert point["loglik"] == pytest.approx(mle.loglik)
    assert result.loglik == pytest.approx(model().fit(ROWS, params=result.parameters).loglik)


def test_leaving_one_out_scores_each_row_by_the_rest():
    from scipy.stats import multivariate_normal

    data, expected = ROWS.head(12), 0.0
    for row in range(12):
        rest = data.drop(index=row)
        expected -= 2 * multivariate_normal(rest.mean(), model().fit(rest).Sigma).logpdf(data.loc[row])
    result = model("select rho in [0.1, 0.3] by cv(folds = 12)").fit(data)
    assert result.selection[0]["path"][0]["score"] == pytest.approx(expected)


@pytest.mark.parametrize("family", ["gaussian", "ising", "binary"])
@pytest.mark.parametrize("criterion", ["bic", "cv(refit = true)"])
def test_an_automatic_grid_ends_where_the_graph_empties(family, criterion):
    data = correlated(np.random.default_rng(1), 400, 3)
    path = (
        model(f"select rho by {criterion}", family).fit(data if family == "gaussian" else discretised(data)).selection
    )
    edges = [point["edges"] for point in path[0]["path"]]
    assert edges[-1] == 0 and edges[-2] > 0


def test_a_value_without_an_estimate_is_skipped_and_the_end_of_the_grid_is_flagged():
    result = model("select rho in [0, 0.001, 0.002] by aic").fit(ROWS.head(4))
    assert "does not exist" in result.selection[0]["path"][0]["skipped"]
    assert any("rho = 0 was skipped" in note for note in result.notes)
    assert any("end of the grid" in note for note in result.notes)
    with pytest.raises(posdsl.NoEstimateError, match="every value"):
        model("select rho in [0] by aic").fit(ROWS.head(4))


def test_lines_run_in_turn_and_a_param_that_is_set_is_not_selected():
    lines = f"param tau = 0\npenalty lasso(rho) + positive(tau)\nselect rho in {GRID} by bic"
    both = model(f"select tau in {GRID} by bic", lines=lines)
    rho = model(lines=lines).fit(ROWS).parameters["rho"]
    assert both.fit(ROWS).parameters == both.fit(ROWS, params={"rho": rho}).parameters
    assert both.fit(ROWS, params={"rho": 0.123}).parameters["rho"] == 0.123
