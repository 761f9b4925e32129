"""Saving and loading results, and how a failed attempt is kept from passing for an estimate."""

import json
import pickle
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import posdsl
from posdsl import CertificateError, DataError, Model, Result

STORED = Path(__file__).parents[2] / "stored"
SPECS = {
    "gaussian": "family gaussian\nmtp2\n",
    "groups": 'family gaussian\ngroups "site"\npenalty lasso(0.1)\n',
    "directed": "family gaussian\ncis([d, c, b, a])\n",
    "paired": "family gaussian\npaired([a, b], [d, c])\nsymmetric\n",
    "signed": "family gaussian\nmtp2(flip = search)\n",
    "selection": "family gaussian\nparam rho = 0\npenalty lasso(rho)\nselect rho in [0.01, 0.05, 0.5] by ebic\n",
    "ising": "family ising\nmtp2\n",
    "binary": "family binary\nmtp2\n",
    "ordinal": "family ordinal\nvariables [a, b]\nmtp2\n",
    "pseudo": "family ising\npseudolikelihood\npenalty lasso(0.1)\n",
    "ordinal_field": "family ordinal_field\nmtp2\n",
    "closure": "family ising\nmtp2\nclosure\n",
}
OPTIONAL = {"groups": "group_column", "paired": "ties", "signed": "flipped", "selection": "selection"}


def sample(name):
    values = np.random.default_rng(1).standard_normal((300, 4)).cumsum(axis=1)
    frame = pd.DataFrame(values, columns=list("abcd"))
    if name in ("ising", "binary", "pseudo"):
        return frame.map(lambda value: "yes" if value > 0 else "no")
    if name == "ordinal":
        return frame.round().clip(-1, 1)
    if name == "ordinal_field":
        return frame.round().clip(-1, 1).assign(d=1 * (frame.d > 0))
    if name == "closure":
        return 1 * (frame > 0).assign(b=(frame.a > 0) & (frame.b > 0))
    if name == "groups":
        return frame.assign(site=["north", "south", "south"] * 100)
    return frame.assign(b=-frame.b) if name == "signed" else frame


@cache
def fitted(name):
    return Model(SPECS[name]).fit(sample(name))


@pytest.mark.parametrize("name", SPECS)
def test_out_and_load_round_trip_whole(name, cli, tmp_path):
    spec, data, out = tmp_path / "model.pos", tmp_path / "data.csv", tmp_path / "result.json"
    spec.write_text(SPECS[name])
    sample(name).to_csv(data, index=False)
    run = cli("fit", spec, "--data", data, "--out", out, "--json")
    loaded, direct = Result.load(out), Model.load(spec).fit(data)
    assert run.status == 0
    assert loaded.to_dict() == json.loads(run.out)
    assert OPTIONAL.get(name, "spec") in loaded.to_dict()
    assert (loaded.spec, loaded.version) == (SPECS[name], posdsl.__version__)
    assert loaded.to_dict() | {"steps": None} == direct.to_dict() | {"steps": None}
    assert (str(loaded), loaded._repr_html_()) == (str(direct), direct._repr_html_())
    assert list(loaded.graph.edges(data=True)) == list(direct.graph.edges(data=True))
    assert loaded.simulate(5, seed=0).equals(direct.simulate(5, seed=0))
    assert pickle.loads(pickle.dumps(direct)).to_dict() == direct.to_dict()
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == out.read_bytes()


@pytest.mark.parametrize("name", SPECS)
def test_stored_results_of_format_1_still_open(name):
    """Every release must open these files as they are: never write them anew."""
    raw, result = json.loads((STORED / f"{name}.json").read_text()), Result.load(STORED / f"{name}.json")
    assert {key: result.to_dict()[key] for key in raw} == raw
    assert result.certificate.passed
    assert result.graph.number_of_edges() == len(raw["edges"]) > 0
    assert f"{raw['loglik']:.3f}" in str(result)
    for key in raw["estimate"].keys() - {"levels", "order", "base", "ray"}:
        values, written = getattr(result, key), raw["estimate"][key]
        if name == "groups":
            values, written = values["north"], written["north"]
        np.testing.assert_array_equal(values, np.array(written, dtype=float))


def test_infinities_and_unknown_keys_survive(tmp_path):
    result = Model("family gaussian\nparam rho = inf\npenalty positive(rho)\n").fit(sample("gaussian"))
    result.save(path := tmp_path / "result.json")
    content = json.loads(path.read_text())
    assert content["parameters"] == {"rho": "inf"}
    path.write_text(json.dumps(content | {"added_later": [1]}))
    assert Result.load(path).parameters == {"rho": np.inf}
    assert Result.load(path).to_dict()["added_later"] == [1]


GONE = object()


def changed(content, place, value):
    content = inner = json.loads(json.dumps(content))
    for key in place[:-1]:
        inner = inner[key]
    if value is GONE:
        del inner[place[-1]]
    else:
        inner[place[-1]] = value
    return json.dumps(content)


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("gaussian", ["format"], 2, "has format 2"),
        ("gaussian", ["format"], GONE, "not a result file"),
        ("gaussian", ["family"], "poisson", "no family poisson"),
        ("gaussian", ["n"], "many", "n must be a number"),
        ("gaussian", ["estimate", "Sigma"], GONE, "lacks estimate.Sigma"),
        ("gaussian", ["estimate", "K", 3], GONE, r"estimate.K has the shape \(3, 4\)"),
        ("gaussian", ["estimate", "K", 0, 1], None, "not a finite number"),
        ("gaussian", ["edges", 0, 1], "z", "edges names z"),
        ("gaussian", ["certificate", "conditions", 0, "residual"], 0.5, "marked as passed"),
        ("gaussian", ["certificate", "passed"], "yes", "certificate.passed must be true or false"),
        ("groups", ["estimate", "K", "north"], GONE, "a matrix by group"),
        ("directed", ["estimate", "order", 0], "a", "order must list the variables"),
        ("ordinal", ["estimate", "p", 0], 3, "not a distribution"),
        ("ordinal_field", ["estimate", "h", 0, 1], None, "not a finite number"),
        ("closure", ["estimate", "mu", 0], "inf", "not a finite number"),
        ("selection", ["selection", 0, "path", 1, "score"], GONE, r"lacks selection\[0\].path\[1\].score"),
    ],
)
def test_damage_is_named(name, place, value, message, tmp_path):
    (path := tmp_path / "result.json").write_text(changed(fitted(name).to_dict(), place, value))
    with pytest.raises(DataError, match=message) as caught:
        Result.load(path)
    assert str(caught.value).startswith(str(path))


@pytest.mark.parametrize("text", ["", '{"format": 1, "fam', "[1, 2]", "[" * 100_000, "9" * 5000, "a,b\n1,2"], ids=len)
def test_other_files_are_refused(text, tmp_path):
    (path := tmp_path / "result.json").write_text(text)
    with pytest.raises(DataError, match=r"result\.json"):
        Result.load(path)


def places(value, place=()):
    items = value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    for key, item in items:
        yield (*place, key)
        yield from places(item, (*place, key))


@pytest.mark.parametrize("name", SPECS)
def test_a_damaged_file_is_refused_or_else_usable(name, tmp_path):
    content, path, refused = fitted(name).to_dict(), tmp_path / "result.json", 0
    for place in places(content):
        for value in (GONE, None, "x", [], {}, -1):
            path.write_text(changed(content, place, value))
            try:
                result = Result.load(path)
            except DataError:
                refused += 1
            else:
                assert "Certificate" in str(result)
                assert "Certificate" in result._repr_html_()
                assert set(result.graph) == set(content["variables"])
    assert refused > 100


@pytest.fixture(scope="module")
def attempt():
    with pytest.raises(CertificateError) as caught:
        Model("family gaussian\npenalty lasso(0.1)\n").fit(sample("gaussian"), tol=1e-30, backend="golazo")
    return caught.value.result


def test_a_failed_attempt_never_passes_for_an_estimate(attempt, tmp_path):
    attempt.save(tmp_path / "attempt.json")
    for result in (attempt, Result.load(tmp_path / "attempt.json")):
        assert not result.certificate.passed
        assert "NOT certified" in repr(result)
        for shown in (str(result), result._repr_html_()):
            assert "NOT CERTIFIED" in shown and "FAILED" in shown
            assert "a -- b" not in shown and "Log-likelihood" not in shown
        for method, file in (("plot", "a.png"), ("plot_matrix", "a.svg"), ("save_edges", "a.csv")):
            with pytest.raises(CertificateError, match="failed its certificate"):
                getattr(result, method)(tmp_path / file)
        with pytest.raises(CertificateError, match="no graph"):
            _ = result.graph
    assert [path.name for path in tmp_path.iterdir()] == ["attempt.json"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_html_shows_names_as_text():
    names = ["<script>x</script>", "a & b", "$x$", "体重"]
    frame = sample("gaussian").set_axis(names, axis=1).assign(site=["<img>", "<b>"] * 150, **{"<i>": "words"})
    page = Page(Model(SPECS["groups"]).fit(frame)._repr_html_())
    assert not page.tags & {"script", "img", "b", "i"}
    assert all(name in "".join(page.texts) for name in [*names, "<img>", "<i>"])
    assert all(text.count("$") < 2 for text in page.texts)
