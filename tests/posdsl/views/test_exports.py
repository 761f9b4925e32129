"""Edges as CSV and GraphML, and the files that `posdsl fit` writes."""

import csv

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from posdsl import DataError, Model, plots

NAMES = ["=1+1", "-x", "@home", "+y", 'a, "b" <体重>']


def sample(names):
    values = np.random.default_rng(2).standard_normal((200, len(names))).cumsum(axis=1)
    values[:, 1] *= -1
    return pd.DataFrame(values, columns=list(names))


def partial_correlations(frame):
    K = np.linalg.inv(frame.cov())
    return pd.DataFrame(-K / np.sqrt(np.outer(K.diagonal(), K.diagonal())), frame.columns, frame.columns)


def test_csv_keeps_names_as_text_and_numbers_as_numbers(tmp_path):
    Model("family gaussian\n").fit(sample(NAMES)).save_edges(tmp_path / "edges.csv")
    with open(tmp_path / "edges.csv", encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["from", "to", "weight"] and len(rows) == 10
    assert {name for row in rows for name in row[:2]} == {"'=1+1", "'-x", "'@home", "'+y", NAMES[4]}
    expected = partial_correlations(sample(NAMES))
    assert any(weight.startswith("-") for *_, weight in rows)
    for a, b, weight in rows:
        assert float(weight) == pytest.approx(expected.loc[a.removeprefix("'"), b.removeprefix("'")], abs=1e-7)


def test_graphml_keeps_names_isolated_variables_and_direction(tmp_path):
    frame, path = sample(NAMES), tmp_path / "edges.GraphML"
    Model('family gaussian\nmarkov(dag("-x" -> "=1+1"))\n').fit(frame).save_edges(path)
    graph = nx.read_graphml(path)
    assert graph.is_directed() and list(graph) == NAMES
    assert [name for _, name in graph.nodes(data="name")] == NAMES  # where igraph looks
    assert list(graph.edges(data="weight")) == [("-x", "=1+1", pytest.approx(frame.corr().iloc[0, 1]))]


def test_groups_have_a_column_each(tmp_path):
    frame = sample("abc")
    Model('family gaussian\ngroups "g"\n').fit(frame.assign(g=["u"] * 50 + ["v"] * 150)).save_edges(tmp_path / "e.csv")
    u, v = partial_correlations(frame[:50]).loc["a", "b"], partial_correlations(frame[50:]).loc["a", "b"]
    row = pd.read_csv(tmp_path / "e.csv", index_col=[0, 1]).loc["a", "b"]
    assert row.to_dict() == pytest.approx({"weight": (u + 3 * v) / 4, "weight:u": u, "weight:v": v})


def test_a_spec_reads_the_edges_back(tmp_path):
    frame = sample("abcde")
    result = Model("family gaussian\npenalty lasso(0.5)\n").fit(frame)
    result.save_edges(tmp_path / "edges.csv")
    (tmp_path / "refit.pos").write_text('family gaussian\nmarkov(graph("edges.csv"))\n')
    assert Model.load(tmp_path / "refit.pos").fit(frame).edges == result.edges


def test_an_empty_graph_has_a_header(tmp_path):
    Model("family gaussian\nK[pairs] == 0\n").fit(sample("ab")).save_edges(tmp_path / "edges.csv")
    assert (tmp_path / "edges.csv").read_text() == "from,to,weight\n"


def test_a_name_that_xml_cannot_hold_is_refused(tmp_path):
    with pytest.raises(DataError, match="control character"):
        Model("family gaussian\n").fit(sample(["a\x01b", "c"])).save_edges(tmp_path / "edges.graphml")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample("abc").to_csv("data.csv", index=False)
    plain = 'family gaussian\ndata "data.csv"\nparam rho = 0.1\npenalty lasso(rho)\n'
    (tmp_path / "plain.pos").write_text(plain)
    (tmp_path / "select.pos").write_text(plain + "select rho in [0.01, 0.1, 1] by bic\n")
    (tmp_path / "none.pos").write_text(plain + "K[a, b] >= 1\nK[a, b] <= 0\n")
    return tmp_path


OUTPUTS = ["--out", "r.json", "--edges", "e.csv", "--plot", "p.svg"]


@pytest.mark.parametrize(("kind", "sign"), [("network", "label-0"), ("matrix", "<image"), ("path", "BIC")])
def test_fit_writes_every_output(kind, sign, cli, folder):
    assert cli("fit", "select.pos", *OUTPUTS, "--plot-kind", kind).status == 0
    assert sign in (folder / "p.svg").read_text()
    assert pd.read_csv("e.csv")[["from", "to"]].to_numpy().tolist() == Model.load("select.pos").fit().edges
    assert (folder / "r.json").exists() and not list(folder.glob(".*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plain.pos --plot p.jpg", ".png, .svg or .pdf"),
        ("plain.pos --plot picture", "no suffix"),
        ("plain.pos --edges e.xlsx", ".csv or .graphml"),
        ("plain.pos --edges data.csv", "already an input"),
        ("plain.pos --plot nowhere/p.png", "no folder"),
        ("plain.pos --plot-kind matrix", "--plot FILE"),
        ("plain.pos --plot p.png --plot-kind path", "no select line"),
        ("select.pos --plot p.png --plot-kind path --set rho=1", "--set fixes"),
    ],
)
def test_a_bad_request_is_refused_before_fitting(arguments, message, cli, folder, monkeypatch):
    monkeypatch.setattr(Model, "fit", lambda *_, **__: pytest.fail("it was fitted"))
    run = cli("fit", *arguments.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err


@pytest.mark.parametrize(
    ("arguments", "status"), [("none.pos", 3), ("plain.pos --tol 1e-30 --backend golazo", 1), ("plain.pos", 2)]
)
def test_a_failure_leaves_every_output_as_it_was(arguments, status, cli, folder, monkeypatch):
    def full_disk(figure, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(plots, "write", full_disk)
    for name in OUTPUTS[1::2]:
        (folder / name).write_text("old")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    run = cli("fit", *arguments.split(), *OUTPUTS)
    assert run.status == status
    assert status != 2 or "p.svg: this file cannot be written: No space" in run.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
