"""Ctrl-C during work that Python cannot break into. The work here never ends by itself, so no test needs a clock."""

import contextvars
import platform
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import posdsl
from posdsl.runtime.interrupts import interruptible

posix = pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")

ENDLESS = """
import ctypes, signal, sys
from posdsl.__main__ import run
from posdsl.fit import solving

def endless(*arguments):
    libc, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(128)
    libc.pthread_mutex_init(mutex, None)
    libc.pthread_mutex_lock(mutex)
    if SWALLOWED:
        libc.signal(signal.SIGINT, ctypes.cast(libc.abs, ctypes.c_void_p))
    print("inside", flush=True)
    libc.pthread_mutex_lock(mutex)

signal.signal(signal.SIGINT, signal.default_int_handler)
solving._answers = endless
run()
"""


@posix
@pytest.mark.parametrize("swallowed", [False, True] if sys.platform == "linux" else [False])
def test_the_command_leaves_a_compiled_call_with_status_130(tmp_path, swallowed):
    """`swallowed` puts a handler that does nothing in the place of Python's, as SCS does while it factorises."""
    np.save(tmp_path / "d.npy", np.random.default_rng(0).standard_normal((300, 160)))
    (tmp_path / "s.pos").write_text('family gaussian\ndata "d.npy"\n')
    (out := tmp_path / "r.json").write_text("before")
    code = ENDLESS.replace("SWALLOWED", str(swallowed))
    command = [sys.executable, "-c", code, "fit", tmp_path / "s.pos", "--out", out]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "inside\n"
            process.send_signal(signal.SIGINT)
            assert (process.communicate(timeout=60)[1], process.returncode) == ("Interrupted.\n", 130)
        finally:
            process.kill()
    assert out.read_text() == "before" and len(list(tmp_path.iterdir())) == 3


INSIDE_BLAS = """
import os, signal, sys, threading
import numpy as np
from posdsl.runtime.interrupts import interruptible

def multiply():
    ones = np.broadcast_to(np.ones((500, 500)), (10**6, 500, 500))
    out = np.lib.stride_tricks.as_strided(np.empty((500, 500)), ones.shape, ones.strides)
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
    np.matmul(ones, ones, out=out)

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    interruptible(multiply)()
except KeyboardInterrupt:
    print("caught")
    sys.exit(7)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="elsewhere the exit waits for the call")
def test_a_program_exits_soundly_while_blas_is_still_at_work():
    run = subprocess.run([sys.executable, "-c", INSIDE_BLAS], capture_output=True, text=True, timeout=60)
    assert (run.returncode, run.stdout, run.stderr) == (7, "caught\n", "")


@pytest.fixture
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@posix
@pytest.mark.skipif(sys.gettrace() is not None, reason="traced work stays in its thread")
def test_the_caller_is_interrupted_at_once_and_the_work_unwinds_later(usual_handler):
    release, unwound, went_on = threading.Lock(), threading.Event(), []
    release.acquire()

    @interruptible
    def work():
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            release.acquire(timeout=60)
            went_on.append(True)
        finally:
            unwound.set()

    with pytest.raises(KeyboardInterrupt):
        work()
    release.release()
    assert unwound.wait(60) and not went_on
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())


def test_answers_errors_and_context_pass_through():
    variable = contextvars.ContextVar("variable")
    variable.set(3)
    assert interruptible(variable.get)() == 3
    with pytest.raises(ZeroDivisionError):
        interruptible(divmod)(1, 0)


def test_a_users_backend_runs_in_the_callers_thread():
    threads = []

    class Inverse(posdsl.Backend):
        name = "inverse"

        def solve(self, problem):
            threads.append(threading.current_thread())
            return np.linalg.inv(problem.S)

    posdsl.register_backend(Inverse())
    try:
        posdsl.Model("family gaussian\n").fit(covariance=np.eye(160), n=500)
    finally:
        posdsl.unregister_backend("inverse")
    assert threads == [threading.current_thread()]


def test_an_interrupt_that_scs_caught_is_raised_again(usual_handler, monkeypatch):
    import cvxpy as cp
    import scs

    from posdsl.backends.convex.running import run

    def caught(*arguments, solve=scs.solve, **options):
        answer = solve(*arguments, **options)
        answer["info"]["status_val"] = scs.SIGINT
        return answer

    monkeypatch.setattr(scs, "solve", caught)
    x = cp.Variable()
    with pytest.raises(KeyboardInterrupt):
        run(cp.Problem(cp.Minimize(x), [x >= 1]), "SCS", 1e-6)
