"""Silence is kept to the thread that asked for it, and ends with it."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from posdsl.backends.convex.running import run


def test_two_solves_that_overlap_silence_only_themselves(capsys, monkeypatch):
    """The first to start is the first to end, which is the order that nested redirections cannot undo."""
    inside, leave = threading.Semaphore(0), {"first": threading.Event(), "second": threading.Event()}

    def noisy(problem, solver, options):
        print("doubts")
        warnings.warn("inaccurate", stacklevel=1)
        inside.release()
        leave[problem].wait(60)
        raise ValueError

    monkeypatch.setattr("posdsl.backends.convex.running._solve", noisy)
    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(2) as pool:
        stdout, filters, solves = sys.stdout, list(warnings.filters), {}
        for name in leave:
            solves[name] = pool.submit(run, name, "SCS", 1e-6)
            assert inside.acquire(timeout=60)
        for name, solve in solves.items():
            print(name)
            with pytest.raises(UserWarning, match="heard"):
                warnings.warn("heard", stacklevel=1)
            leave[name].set()
            assert solve.result() == "failed"
        assert sys.stdout is stdout and warnings.filters == filters
    assert capsys.readouterr().out == "first\nsecond\n"
