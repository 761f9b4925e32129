"""The figures: what they show, that labels stay apart, and that drawing leaves matplotlib as it was."""

import os
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from posdsl import DataError, Model, Result, SpecError
from posdsl.plots import layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # as for a missing glyph, or a layout that fails
STORED = Path(__file__).parents[2] / "stored"


def stored(name):
    return Result.load(STORED / f"{name}.json")


def fit(spec, names, seed=0):
    values = np.random.default_rng(seed).standard_normal((200, len(names))).cumsum(axis=1)
    values[:, 1::3] *= -1
    return Model(f"family gaussian\nstatistic correlation\n{spec}\n").fit(pd.DataFrame(values, columns=list(names)))


def tagged(figure, tag):
    return figure.findobj(lambda artist: (artist.get_gid() or "").startswith(tag))


def spots(figure):
    return {text.get_text(): np.array(text.get_position()) for text in tagged(figure, "label")}


def nearest(places, point):
    return min(places, key=lambda name: np.linalg.norm(places[name] - point))


def assert_legible(figure):
    figure.draw_without_rendering()
    legends = figure.findobj(Legend)
    assert legends
    boxes = [artist.get_window_extent() for artist in [*tagged(figure, "label"), *legends]]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)


@pytest.mark.parametrize("name", [path.stem for path in sorted(STORED.glob("*.json"))])
def test_every_family_draws_from_a_loaded_result(name):
    result = stored(name)
    figure, count, graphs = result.plot(), len(result.to_dict().get("groups", [""])), 2 if result.mean_edges else 1
    assert [text.get_text() for text in tagged(figure, "label")] == result.variables * count * graphs
    assert_legible(figure)
    axes = result.plot_matrix().axes
    assert [sorted(label.get_text() for label in ax.get_xticklabels()) for ax in axes] == [result.variables] * count


def test_colour_is_sign_and_width_is_strength():
    result = fit("penalty lasso(0.05)", "abcdef")
    figure, K = result.plot_network(), result.K
    (edges,), places, drawn = tagged(figure, "edges"), spots(figure), {}
    for line, colour, width in zip(edges.get_segments(), edges.get_colors(), edges.get_linewidths(), strict=True):
        a, b = nearest(places, line[0]), nearest(places, line[-1])
        assert (colour[2] > colour[0]) == (K.loc[a, b] < 0)
        drawn[a, b] = abs(K.loc[a, b]) / np.sqrt(K.loc[a, a] * K.loc[b, b]), width
    assert sorted(map(list, drawn)) == result.edges
    assert np.corrcoef(np.array(list(drawn.values())).T)[0, 1] == pytest.approx(1)


def test_arrows_point_down_at_the_child():
    figure = fit("markov(dag(c -> a -> b, d -> b))", "abcd").plot()
    places = spots(figure)
    tips = [path.vertices[0] for path in tagged(figure, "arrows")[0].get_paths()]
    tails = [line[0] for line in tagged(figure, "edges")[0].get_segments()]
    arcs = {nearest(places, tail) + nearest(places, tip) for tail, tip in zip(tails, tips, strict=True)}
    assert arcs == {"ca", "ab", "db"}
    assert all(places[parent][1] > places[child][1] for parent, child in arcs)


@pytest.mark.parametrize("pairs", [1, 4, 15])
def test_twins_are_mirrored_and_their_ties_marked(pairs):
    names = [f"{side}{k}" for k in range(pairs) for side in "LR"] + ["age"]
    result = fit('paired("L*", "R*")\nsymmetric(inside | across)\npenalty lasso(0.1)', names)
    figure = result.plot()
    places = spots(figure)
    for k in range(pairs):
        assert places[f"L{k}"][0] < 0
        assert places[f"L{k}"] * [-1, 1] == pytest.approx(places[f"R{k}"])
    tied = [edge for edge in result.edges if "age" not in edge and edge[0][1:] != edge[1][1:]]
    assert sum(len(marks.get_xdata()) for marks in tagged(figure, "ties")) == len(tied)
    assert_legible(figure)


def test_colour_classes_are_numbered_and_flips_are_filled():
    figure = fit("equal(K[graph(a -- b -- c)])\nequal(K[vertices([a, c, d])])", "abcd").plot()
    numbers = [text.get_text() for text in figure.axes[0].texts if text.get_text().isdigit()]
    assert sorted(map(numbers.count, set(numbers))) == [2, 3]
    result = stored("signed")
    fills = [patch.get_facecolor()[:3] for patch in result.plot().axes[0].patches]
    assert [n for n, fill in zip(result.variables, fills, strict=True) if fill != to_rgb("#F6F6F6")] == result.flipped


@pytest.mark.parametrize(
    ("spec", "d"), [("", 1), ("K[pairs] == 0", 30), ("", 25), ("cis(all)", 12), ("penalty lasso(0.6)", 70)]
)
def test_labels_stay_apart(spec, d):
    figure = fit(spec, [f"v{k}" + "_long" * (k % 4) for k in range(d)]).plot()
    assert len(spots(figure)) == d
    assert_legible(figure)


def test_a_huge_star_is_laid_out_without_overlap():
    strength = np.zeros((1100, 1100))
    strength[0, 1:] = strength[1:, 0] = 0.5
    points = layout.free_layout(strength, np.full((1100, 2), 4.0))
    assert (np.abs(points[:, None] - points).max(axis=2) + 4 * np.eye(1100) >= 4).all()


@pytest.mark.parametrize(
    ("file", "spec"),
    [
        ("personality.csv", "family gaussian\nmtp2(flip = forest)\n"),
        ("fmri_parietal.csv", 'family gaussian\npaired("lh-*", "rh-*")\npenalty lasso(0.5)\npenalty fused(0.3)\n'),
    ],
    ids=["personality", "fmri"],
)
def test_real_networks_are_legible(file, spec, real_data):
    assert_legible(Model(spec).fit(real_data(file)).plot())


def test_the_matrix_holds_the_partial_correlations():
    result = fit("penalty lasso(0.1)", [f"v{k}" for k in range(22)])
    ax = result.plot_matrix().axes[0]
    order = [label.get_text() for label in ax.get_yticklabels()]
    K, shown = result.K.loc[order, order].to_numpy(), ax.images[0].get_array()
    assert shown.filled(0) == pytest.approx(np.eye(22) - K / np.sqrt(np.outer(K.diagonal(), K.diagonal())))
    assert (shown.mask == ((K == 0) | np.eye(22, dtype=bool))).all()


def test_the_path_shows_scores_the_choice_and_skipped_values():
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((4, 6)), columns=list("abcdef"))
    spec = "family gaussian\nparam rho = 1\npenalty lasso(rho)\nselect rho in [0, 0.2, 0.4, inf] by aic\n"
    result = Model(spec).fit(frame)
    figure, path = result.plot_path(), result.selection[0]["path"]
    assert tagged(figure, "score")[0].get_xydata()[1:].tolist() == [[p["value"], p["score"]] for p in path[1:3]]
    assert list(tagged(figure, "skipped")[0].get_xdata()) == [0]
    assert "at inf" in figure.axes[0].get_xlabel()
    result = stored("selection")
    assert list(tagged(result.plot_path(), "chosen")[0].get_xdata()) == [result.parameters["rho"]]


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_any_name_in_any_format_and_the_same_bytes_each_time(suffix, start, tmp_path):
    names = ["$\\frac{$", "a_b^c%", "体重", "вес", "وزن", "वज़न", "\U0010fffd", "x" * 300]
    result, files = fit("penalty lasso(0.2)", names), [tmp_path / f"{k}.{suffix}" for k in range(3)]
    assert set(names[:2]) < spots(result.plot(files[0])).keys()
    result.plot(files[1])
    result.plot_matrix(files[2])
    assert files[0].read_bytes() == files[1].read_bytes()
    assert all(file.read_bytes().startswith(start) for file in files)


@pytest.mark.parametrize(("name", "kind"), [("groups", "network"), ("groups", "matrix"), ("selection", "path")])
def test_drawing_into_the_callers_axes(name, kind):
    figure = Figure()
    ours, other = figure.subfigures(1, 2)[0].subplots(2)
    before = len(ours.get_children())
    assert stored(name).plot(kind=kind, ax=ours) is figure
    figure.draw_without_rendering()
    assert len(ours.get_children()) > before == len(other.get_children())


def test_bad_requests(tmp_path):
    result = stored("gaussian")
    with pytest.raises(SpecError, match="Did you mean matrix"):
        result.plot(kind="matrx")
    with pytest.raises(SpecError, match="one matplotlib Axes"):
        result.plot(ax=Figure())
    with pytest.raises(SpecError, match="no param was selected"):
        result.plot_path(tmp_path / "path.png")
    with pytest.raises(DataError, match=r"cannot be written as \.gif"):
        result.plot(tmp_path / "graph.gif")
    assert not list(tmp_path.iterdir())


def test_no_global_state_and_a_picture_for_jupyter(tmp_path):
    script = f"""
import sys, posdsl, posdsl.cli.commands
result = posdsl.Result.load({str(STORED / "gaussian.json")!r})
assert "matplotlib" not in sys.modules
import matplotlib
before = dict(matplotlib.rcParams)
assert result.plot({str(tmp_path / "graph.pdf")!r})._repr_png_()[1:4] == b"PNG"
assert "matplotlib.pyplot" not in sys.modules and dict(matplotlib.rcParams) == before
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, env=os.environ | {"MPLBACKEND": "TkAgg"})
    assert (run.returncode, run.stderr) == (0, b"")
