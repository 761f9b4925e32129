"""`bootstrap`, and the workers that run it."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from random_specs import correlated, discretised

import posdsl

ROWS = correlated(np.random.default_rng(5), 300, 4)
MTP2 = posdsl.Model("family gaussian\nmtp2")


@pytest.mark.parametrize("given", [{"data": ROWS[["x0", "x1"]]}, {"covariance": ROWS[["x0", "x1"]].cov(), "n": 300}])
def test_the_interval_of_a_correlation_is_near_fishers(given):
    (edge,) = posdsl.Model("family gaussian").bootstrap(**given, resamples=600, level=0.9).edges.itertuples()
    r = ROWS.x0.corr(ROWS.x1)
    assert edge.estimate == pytest.approx(r) and edge.frequency == 1
    assert [edge.lower, edge.upper] == pytest.approx(
        np.tanh(np.arctanh(r) + np.array([-1, 1]) * 1.645 / 297**0.5), abs=0.02
    )


def test_an_edge_on_the_boundary_is_in_about_half_the_resamples():
    edges = MTP2.bootstrap(covariance=np.eye(2), n=100, resamples=400).edges
    assert edges.frequency[0] == pytest.approx(0.5, abs=0.08) and edges.lower[0] == 0 < edges.upper[0]


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("family gaussian\ncis(all)", ROWS),
        ('family gaussian\ngroups "g"\npenalty lasso(0.05)', ROWS.assign(g=np.repeat(["a", "b"], 150))),
        ("family ising\nmtp2", discretised(ROWS)),
        ("family ordinal\nsupermodular", discretised(ROWS.iloc[:, :3], 3)),
    ],
)
def test_every_family(text, data):
    strongest = posdsl.Model(text).bootstrap(data, resamples=30).edges.iloc[0]
    assert strongest.lower < strongest.estimate < strongest.upper and strongest.frequency > 0.9


def test_resamples_without_an_estimate_are_counted():
    report = posdsl.Model("family gaussian").bootstrap(ROWS.head(7), resamples=40)
    assert 0 < report.failed < 40 and sum(report.failures.values()) == report.failed
    assert f"{report.failed} of 40 resamples" in report.notes[-1] and f"{report.failed} had no estimate" in str(report)


def test_the_answer_depends_on_the_seed_and_not_on_the_workers():
    alone, pair, other = (MTP2.bootstrap(ROWS, resamples=12, seed=s, jobs=j).edges for s, j in ((1, 1), (1, 2), (2, 1)))
    assert alone.equals(pair) and not alone.equals(other)


def test_a_dask_cluster_on_loopback_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        remote = MTP2.bootstrap(ROWS, resamples=8, scheduler=cluster.scheduler_address)
    assert remote.edges.equals(MTP2.bootstrap(ROWS, resamples=8).edges)


@pytest.mark.parametrize("options", [{"resamples": 0}, {"level": 95}, {"jobs": 0}, {"seed": -1}])
def test_bad_settings(options):
    with pytest.raises(posdsl.SpecError, match="must"):
        MTP2.bootstrap(ROWS, **options)


@pytest.fixture
def spec(tmp_path):
    ROWS.rename(columns={"x0": "=x0"}).to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "s.pos").write_text('family gaussian\ndata "d.csv"\nmarkov(chain(all))')
    return tmp_path / "s.pos"


def test_the_command_writes_the_whole_table(cli, spec, tmp_path):
    run = cli("bootstrap", spec, "--resamples", 5, "--out", tmp_path / "b.csv")
    assert run.status == 0 and "95% intervals for the partial correlation" in run.out
    assert set(pd.read_csv(tmp_path / "b.csv").source) == {"'=x0", "x1", "x2"}


@pytest.mark.skipif(sys.platform != "linux", reason="needs a terminal and process groups")
def test_a_terminal_shows_progress_and_ctrl_c_stops_the_workers_cleanly(spec, tmp_path):
    import pty
    import select
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    (tmp_path / "b.csv").write_text("earlier")
    options = ["--resamples", "200000", "--jobs", "2", "--out", tmp_path / "b.csv"]
    process = subprocess.Popen(
        [sys.executable, "-m", "posdsl", "bootstrap", spec, *options], stderr=theirs, process_group=0
    )
    shown, deadline = b"", time.monotonic() + 200
    try:
        while b"/200000" not in shown and process.poll() is None and time.monotonic() < deadline:
            shown += os.read(ours, 4096) if select.select([ours], [], [], 0.2)[0] else b""
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
    finally:
        process.kill()
    while select.select([ours], [], [], 0.3)[0]:
        shown += os.read(ours, 4096)
    assert b"Interrupted" in shown and b"Traceback" not in shown and b"Warning" not in shown
    assert (tmp_path / "b.csv").read_text() == "earlier"
