"""Plots leave matplotlib's settings to the program."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import matplotlib
from matplotlib.figure import Figure

from posdsl import plots


def test_threads_neither_leak_our_settings_nor_undo_the_programs(tmp_path):
    started, seen = threading.Event(), []

    class Slow(Figure):
        def savefig(self, *arguments, **options):
            started.set()
            time.sleep(0.05)
            seen.append(matplotlib.rcParams["pdf.fonttype"])

    with matplotlib.rc_context({"pdf.fonttype": 3}), ThreadPoolExecutor(3) as pool:
        before = dict(matplotlib.rcParams.copy())
        writes = [pool.submit(plots.write, Slow(), tmp_path / "p.pdf") for _ in range(3)]
        assert started.wait(60)
        matplotlib.rcParams["lines.linewidth"] = 7
        assert [write.result() for write in writes] == [None] * 3
        assert dict(matplotlib.rcParams.copy()) == before | {"lines.linewidth": 7}
    assert seen == [42] * 3
