"""Let Ctrl-C stop long work at once, whatever that work is doing.

Python answers a signal only in the main thread, and only between two of its own instructions: never inside a compiled
kernel or LAPACK. So the main thread hands the work to another, and waits. On an interrupt it raises straight away, and
the other thread unwinds when its current compiled call returns.
A call that holds the interpreter lock would delay both: see `compiler.lapack`.
"""

from __future__ import annotations

import atexit
import contextvars
import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_POLL = 0.2  # seconds between looks for an interrupt that does not end a wait by itself, as on Windows
_GRACE = 0.3  # seconds for interrupted work to unwind, before the caller goes on without it
_STACK = 16 << 20  # bytes; the default of some systems is too small for LAPACK and LLVM


def interruptible(
    function: Callable[Arguments, Answer], unless: Callable[..., object] | None = None
) -> Callable[Arguments, Answer]:
    """The function, but Ctrl-C need not wait for it. It must write no file, since it may be left behind.

    Handing over costs about half a millisecond. `unless` tells from the arguments that no compiled call will be long.
    """

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        if (
            threading.current_thread() is not threading.main_thread()
            or (unless and unless(*arguments, **options))
            or any(reason() for reason in reasons_to_stay)
        ):
            return function(*arguments, **options)
        return _Work(partial(function, *arguments, **options)).outcome()

    return call


def _is_watched() -> bool:
    """A debugger or a profiler follows only its own thread."""
    return sys.gettrace() is not None or sys.getprofile() is not None


# While one of these returns something true, work stays in the caller's thread.
reasons_to_stay: list[Callable[[], object]] = [_is_watched]


def work_left_behind() -> bool:
    """Whether interrupted work is still inside a compiled call."""
    return any(isinstance(thread, _Work) and not thread.done.is_set() for thread in threading.enumerate())


@atexit.register
def _leave_safely() -> None:
    """As a process exits, BLAS frees its buffers, and a call that is still using them crashes.

    glibc can end the process with its status just before that. Elsewhere the call is waited for.
    """
    if not work_left_behind():
        return
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "on_exit"):
        libc.fflush(None)
        libc.on_exit(libc._exit, None)
        return
    while work_left_behind() and getattr(sys, "last_type", None) is not KeyboardInterrupt:  # that ends by the signal
        time.sleep(_POLL)


class _Work(threading.Thread):
    def __init__(self, function: Callable[[], Any]) -> None:
        super().__init__(name="posdsl", daemon=True)
        self.function, self.context = function, contextvars.copy_context()
        self.done = threading.Event()
        self.answers: list[Any] = []
        self.errors: list[BaseException] = []
        # SCS puts its own handler in the place of Python's, and forgets a signal that comes while it factorises.
        # Linux lets the waiting thread take the signal before any handler sees it.
        self.takes_signal = sys.platform == "linux" and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def run(self) -> None:
        try:
            self.answers.append(self.context.run(self.function))
        except BaseException as error:
            self.errors.append(error)
        self.done.set()
        if self.takes_signal:  # end the wait, with a signal that is ignored by default
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)

    def outcome(self) -> Any:
        try:
            self._start_and_wait()
        except BaseException:
            self._cancel()
            raise
        if self.ident is not None:
            self.join()
        if self.errors:
            raise self.errors.pop()
        return self.answers.pop()

    def _start_and_wait(self) -> None:
        if not self.takes_signal:
            self._begin()
            while not self.done.wait(_POLL):
                pass
            return
        awaited, before = {signal.SIGINT, signal.SIGURG}, signal.pthread_sigmask(signal.SIG_BLOCK, ())
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
            self._begin()
            while not self.done.is_set():
                if (taken := signal.sigtimedwait(awaited - before, _POLL)) and taken.si_signo == signal.SIGINT:
                    raise KeyboardInterrupt
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def _begin(self) -> None:
        usual = threading.stack_size(_STACK)
        try:
            self.start()
        except RuntimeError:  # the system allows no further thread
            self.run()
        finally:
            threading.stack_size(usual)

    def _cancel(self) -> None:
        if self.ident is None or self.done.is_set():
            return
        if self.takes_signal:
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)  # it returns only if SCS's handler is in place, and then SCS stops
                self.done.wait(_GRACE)
        if not self.done.is_set():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self.ident), ctypes.py_object(KeyboardInterrupt))
            self.done.wait(_GRACE)
