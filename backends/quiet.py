"""Silence a library in one thread, while the rest of the program prints and warns as before.

`redirect_stdout` and `catch_warnings` act on every thread, and two of them that overlap never put things back.
"""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_lock = threading.Lock()
_silenced: list[int] = []  # a thread's identifier, once for each block that it is in


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return threading.get_ident() in _silenced


class _Silenced(Warning, metaclass=_ByThread):
    """The category of every warning in a silenced thread, and of none elsewhere."""


class _Output(threading.local):
    """Stands in for sys.stdout. A silenced thread gives it a `write` of its own, and the others reach the stream's."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


# `print` holds no reference to sys.stdout while it writes, so a stand-in must outlive its use.
_output = _Output(None)


@contextmanager
def quietly() -> Iterator[None]:
    """Drop what this thread prints, and its warnings."""
    global _output
    with _lock:
        _silenced.append(threading.get_ident())
        warnings.simplefilter("ignore", _Silenced)
        if sys.stdout is not None and not isinstance(sys.stdout, _Output):
            if _output._stream is not sys.stdout:
                _output = _Output(sys.stdout)
            sys.stdout = _output
        own = vars(sys.stdout) if isinstance(sys.stdout, _Output) else {}
        own["write"] = len  # no Python code, in which an interrupt would make SCS print to the terminal instead
    try:
        yield
    finally:
        with _lock:
            _silenced.remove(threading.get_ident())
            if threading.get_ident() not in _silenced:
                own.pop("write", None)
            if not _silenced:
                if isinstance(sys.stdout, _Output):
                    sys.stdout = sys.stdout._stream
                with suppress(ValueError):  # the program has reset its filters
                    warnings.filters.remove(("ignore", None, _Silenced, None, 0))  # type: ignore[attr-defined]
