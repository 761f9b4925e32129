"""Lauritzen, Uhler and Zwiernik, Total positivity in structured binary distributions."""

import re
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from posdsl import Model, NoEstimateError

SPECS = Path(__file__).resolve().parents[2] / "specs"


def fit(family, lines, rows, **options):
    names = [f"x{k + 1}" for k in range(len(rows[0]))]
    text = f"family {family}\nlevels(all, [-1, 1])\n{lines}"
    return Model(text).fit(pd.DataFrame(rows, columns=names), **options)


def states(d):
    return np.array(list(product((-1, 1), repeat=d)))


def sample(seed, n, d):
    random = np.random.default_rng(seed)
    return np.where(random.normal(size=(n, d)) + 0.5 * random.normal(size=(n, 1)) > 0.2, 1, -1)


def frequencies(rows):
    return (states(rows.shape[1])[:, None] == rows).all(axis=2).mean(axis=1)


def elementary_imsets(d):
    """A row for each pair of variables and each setting of the others. A cell's number has a bit for each variable."""
    rows = []
    for (i, j), cell in product(combinations([1 << k for k in range(d)], 2), range(2**d)):
        if not cell & (i | j):
            rows.append(np.zeros(2**d))
            rows[-1][[cell, cell | i | j, cell | i, cell | j]] = 1, 1, -1, -1
    return np.array(rows)


def generated_lattice(rows):
    points = set(map(tuple, rows.tolist()))
    while new := {tuple(map(bound, x, y)) for x in points for y in points for bound in (min, max)} - points:
        points |= new
    return points


def ising_table(result):
    x = states(len(result.variables))
    weights = np.exp(x @ result.h.to_numpy() + ((x @ result.J.to_numpy()) * x).sum(axis=1) / 2)
    return weights / weights.sum()


def test_example_4_5():
    result = Model.load(SPECS / "binary_mtp2.pos").fit()
    assert_allclose(182 * result.p, [35, 35, 16, 40, 7, 7, 12, 30], atol=1e-6)
    assert result.edges == [["x1", "x2"], ["x2", "x3"]]


def moussouris_estimate():
    """In 128ths: 27, divided by 3 for each change of sign along the chain."""
    return 27 / 3.0 ** (np.diff(states(4)) != 0).sum(axis=1) / 128


def test_example_4_6():
    result = Model.load(SPECS / "binary_moussouris.pos").fit()
    p = result.p.to_numpy()
    assert_allclose(p, moussouris_estimate(), atol=1e-8)
    assert (np.abs(elementary_imsets(4) @ np.log(p)) < 1e-7).sum() == 12
    assert result.edges == [["x1", "x2"], ["x2", "x3"], ["x3", "x4"]]


@pytest.mark.parametrize("lines", ["mtp2", "markov(chain(all))", "markov(cycle(all))\nmtp2"])
@pytest.mark.parametrize("backend", ["ips", "newton"])
def test_example_5_2_three_models_share_one_estimate(lines, backend):
    result = Model(f"family ising\n{lines}").fit(SPECS / "data" / "moussouris.csv", backend=backend)
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    assert_allclose(result.J, np.log(3) / 2 * (lags == 1), atol=1e-7)
    assert_allclose(result.Xi, 0.5**lags, atol=1e-7)
    assert_allclose(ising_table(result), moussouris_estimate(), atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_theorem_4_1_the_support_is_the_lattice_that_the_sample_generates(seed):
    rows = sample(seed, n=6, d=5)
    result = fit("binary", "mtp2", rows)
    lattice, p = generated_lattice(rows), result.p.to_dict()
    assert len(lattice) < 32 and any("boundary" in note for note in result.notes)
    assert {cell for cell in p if p[cell] > 0} == lattice
    for x, y in combinations(lattice, 2):
        assert p[x] * p[y] <= p[tuple(map(min, x, y))] * p[tuple(map(max, x, y))] * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_section_4_2_the_imset_conditions(seed):
    rows = sample(seed, n=40, d=4)
    p, imsets = fit("binary", "mtp2", rows).p.to_numpy(), elementary_imsets(4)
    slack = imsets @ np.log(p)
    assert slack.min() > -1e-7  # (9)
    assert np.abs(p - frequencies(rows)).max() > 1e-3
    assert nnls(imsets[slack < 1e-6].T, p - frequencies(rows))[1] < 1e-7  # (10) and (11)


def test_proposition_4_2_d_observations_can_give_full_support():
    assert (fit("binary", "mtp2", 2 * np.eye(4, dtype=int) - 1).p > 0).all()
    assert (fit("binary", "mtp2", 2 * np.eye(4, dtype=int)[1:] - 1).p == 0).any()


@pytest.mark.parametrize("family", ["binary", "ising"])
def test_corollary_4_11_two_observations_suffice_on_a_bipartite_graph(family):
    """Every edge is negatively correlated in this sample, so the estimate is uniform."""
    result = fit(family, "mtp2\nmarkov(cycle(all))", np.array([[1, -1, 1, -1], [-1, 1, -1, 1]]))
    assert_allclose(result.p if family == "binary" else ising_table(result), 1 / 16, atol=1e-8)


@pytest.mark.parametrize("family", ["binary", "ising"])
def test_proposition_4_12_a_palindromic_estimate_is_that_of_the_symmetrised_sample(family):
    rows = sample(3, n=30, d=4)
    results = fit(family, "mtp2\npalindromic", rows), fit(family, "mtp2", np.vstack([rows, -rows]))
    ours, theirs = (result.p.to_numpy() if family == "binary" else ising_table(result) for result in results)
    assert_allclose(ours, theirs, atol=1e-7)
    assert_allclose(ours, ours[::-1], atol=1e-12)


@pytest.mark.parametrize(("seed", "backend"), [(0, "ips"), (1, "ips"), (2, "newton"), (3, "newton")])
def test_corollaries_3_6_and_3_7(seed, backend):
    rows, x = sample(seed, n=60, d=6), states(6)
    result = fit("ising", "mtp2", rows, backend=backend)
    p, J = ising_table(result), result.J.to_numpy()
    excess = (x.T * p) @ x - rows.T @ rows / 60
    assert (J >= 0).all() and 0 < len(result.edges) < 15
    assert_allclose(p @ x, rows.mean(axis=0), atol=1e-7)
    assert excess.min() > -1e-7
    assert_allclose(excess * J, 0, atol=1e-7)
    face = f"markov(graph({', '.join(map(' -- '.join, result.edges))}))"
    assert_allclose(fit("ising", face, rows).J, J, atol=1e-6)


def test_proposition_5_3_a_palindromic_ring_has_an_inverse_m_matrix():
    result = Model.load(SPECS / "ising_palindromic.pos").fit()
    x = states(5)
    inverse = np.linalg.inv((x.T * ising_table(result)) @ x)
    ring = result.J.to_numpy() > 0
    assert ring.sum() == 10 and (inverse[ring] < 0).all()
    assert inverse[~np.eye(5, dtype=bool)].max() < 1e-9


def test_theorem_4_8_an_edge_that_lacks_a_discordant_pattern_is_named(cli, tmp_path):
    stages = SPECS / "data" / "simulated_stages.csv"
    run = cli("fit", SPECS / "ising_mtp2.pos", "--data", stages)
    assert (run.status, run.out) == (3, "")
    assert "does not exist" in run.err
    assert re.search(r"mild = no\b.*severe = yes", run.err)
    assert re.search(r"all - \[(mild|severe)\]", run.err)
    assert Model("family ising\nmtp2\nmarkov(~graph(mild -- severe))").fit(stages).J.loc["mild", "severe"] == 0


def test_section_6_anxi_and_even_leave_no_estimate(real_data):
    with pytest.raises(NoEstimateError, match="does not exist") as refusal:
        Model("family ising\nmtp2").fit(real_data("ncsr_symptoms.csv"))
    assert "all - [anxi, even]" in str(refusal.value)


def test_section_6_the_other_sixteen_symptoms(real_data):
    frame = pd.read_csv(real_data("ncsr_symptoms.csv")).drop(columns=["anxi", "even"])
    result, free = (Model(f"family ising\n{lines}").fit(frame) for lines in ("mtp2", ""))
    assert (len(result.edges), len(free.edges)) == (72, 120)
    assert result.loglik == pytest.approx(-28767.3, abs=0.05)
    cells = frame.to_numpy() @ 2 ** np.arange(16)[::-1]
    assert np.log(ising_table(result)[cells]).sum() == pytest.approx(result.loglik)

    between = result.J.loc["depr":"suic", "ctrl":].stack().nlargest(3)
    assert set(between.index) == {("mSle", "gSle"), ("mFat", "gFat"), ("mCon", "gCon")}

    # The free model matches every moment, so it is the maximum. The paper's -28682.45 falls 0.04 short of it.
    x, rows, p = states(16), 2 * frame.to_numpy() - 1, ising_table(free)
    assert_allclose(p @ x, rows.mean(axis=0), atol=1e-7)
    assert_allclose((x.T * p) @ x, rows.T @ rows / len(rows), atol=1e-7)
    assert free.loglik == pytest.approx(np.log(p[cells]).sum())
    assert -28682.45 <= free.loglik < -28682.40
