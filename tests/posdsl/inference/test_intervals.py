"""Standard errors, against textbook formulas; and the graph of the mean side in each view."""

import csv

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_specs import random_case
from spec_tools import correlated, model

import posdsl

N = 200
ROWS = correlated(n=N)
BITS = 1 * (ROWS[["a", "b"]] > 0.2)


def intervals(lines, data=ROWS, family="gaussian", **options):
    return model(lines, family).fit(data, standard_errors=True, **options).intervals


@pytest.mark.parametrize(
    ("lines", "measure"),
    [
        ("", "partial correlation"),
        ("statistic correlation; markov(graph(a -- b))", "partial correlation"),
        ("Sigma[~graph(a -- b, c -- d)] == 0", "correlation"),
        ("K[a, c] == 0; K[b, c] == 0; K[c, d] == 0; Sigma[a, d] == 0; Sigma[b, d] == 0", "correlation"),
        ("let t = unknown(); let u = unknown(); K[a, b] == t + u", "partial correlation"),
        ("markov(dag(a -> b))", "standardised coefficient"),
    ],
)
def test_a_free_correlation_has_the_classical_error(lines, measure):
    table = intervals(lines).query("measure == @measure")
    assert len(table)
    assert_allclose(table.se, (1 - table.estimate**2) / np.sqrt(N), rtol=1e-5)


def test_the_interval_of_a_correlation_is_fishers():
    table = intervals("", level=0.9)
    assert_allclose(np.arctanh(table.upper) - np.arctanh(table.estimate), 1.644854 / np.sqrt(N), rtol=1e-5)


def test_tying_two_groups_pools_their_rows():
    groups = ROWS.assign(g=["u"] * 50 + ["v"] * 150)
    for lines, sizes in (("", {"u": 50, "v": 150}), ('Sigma("u") == Sigma("v")', {"u": N, "v": N})):
        table = intervals(f"groups g; {lines}", groups)
        assert_allclose(table.se, (1 - table.estimate**2) / np.sqrt(table.group.map(sizes)), rtol=1e-5)


@pytest.mark.parametrize(("family", "factor"), [("binary", 1), ("ising", 1 / 4)])
def test_a_log_odds_ratio_has_woolfs_error(family, factor):
    assert intervals("", BITS, family).se[0] == pytest.approx(factor * np.sqrt((1 / BITS.value_counts()).sum()))


@pytest.mark.parametrize(
    ("lines", "why"),
    [
        ("mtp2", "inequalities"),
        ("penalty lasso(0.1)", "penalised"),
        ("statistic kendall", "not the sample covariance"),
        ("statistic correlation; K[diagonal] == 2", "depends on the scale"),
    ],
)
def test_other_models_get_the_reason_and_the_bootstrap(lines, why):
    result = model(lines).fit(ROWS, standard_errors=True)
    said = " ".join(str(result).split())
    assert result.intervals is None and why in said and "posdsl bootstrap" in said
    assert ("Surrogate log-likelihood" in said) == (result.likelihood == "surrogate") == ("kendall" in lines)


def test_the_command_shows_and_exports_both_graphs(cli, tmp_path):
    ROWS.to_csv(tmp_path / "d.csv", index=False)
    (spec := tmp_path / "s.pos").write_text(
        'family gaussian\ndata "d.csv"\nSigma[~chain(all)] == 0\nmaximum_likelihood'
    )
    out, edges, mean = (tmp_path / name for name in ("r.json", "e.csv", "m.graphml"))
    run = cli("fit", spec, "--standard-errors", "--out", out, "--edges", edges, "--mean-edges", mean)
    assert run.out.index("3 edges on the mean side, by correlation, with 95% intervals") < run.out.index(
        "6 edges, by partial"
    )
    result = posdsl.Result.load(out)
    assert str(result) == run.out.strip() and "on the mean side" in result._repr_html_()
    assert (len(result.edges), result.mean_edges) == (6, [["a", "b"], ["b", "c"], ["c", "d"]])
    rows = list(csv.DictReader(edges.read_text().splitlines()))
    assert list(rows[0]) == ["from", "to", "weight", "se", "lower", "upper", "correlation"]
    assert [[row["from"], row["to"]] for row in rows if float(row["correlation"])] == result.mean_edges
    Sigma, graph = result.Sigma, nx.read_graphml(mean)
    assert graph["a"]["b"]["weight"] == pytest.approx(Sigma.a.b / np.sqrt(Sigma.a.a * Sigma.b.b))
    assert graph["a"]["b"] == result.mean_graph["a"]["b"]
    assert cli("fit", spec, "--level", 0.9).status == cli("fit", spec, "--standard-errors", "--level", 2).status == 2


def test_the_plots_show_both_graphs():
    result = model("Sigma[~chain(all)] == 0").fit(ROWS)
    pages = result.plot_network().axes[0].child_axes
    assert [page.get_legend().get_title().get_text() for page in pages] == ["correlation", "partial correlation"]
    assert [len(page.collections[0].get_segments()) for page in pages] == [3, 6]
    shown = result.plot_matrix().axes[0].images[0].get_array().filled(0)
    assert (np.count_nonzero(np.triu(shown)), np.count_nonzero(np.tril(shown))) == (3, 6)


def test_a_spec_that_restricts_no_pair_has_no_second_graph(tmp_path):
    result = model("Sigma[diagonal] == 2").fit(ROWS)
    assert result.mean_edges is None
    with pytest.raises(posdsl.SpecError, match="no graph on the mean side"):
        result.save_edges(tmp_path / "e.csv", mean=True)
    assert not list(tmp_path.iterdir())


def test_a_maximum_that_all_but_empties_a_cell_has_no_standard_errors():
    case = random_case("binary", 441)
    result = posdsl.Model(f"{case.text}\nmaximum_likelihood").fit(case.data, standard_errors=True)
    assert result.p.min() < 1e-12 and result.intervals is None and "nearly singular" in str(result)
