"""Keep BLAS to one thread, except on large matrices.

NumPy and SciPy each bring a pool of threads that spin while they wait. On the many small calls of a fit the pools
fight each other, and any other busy process, and the fit can take a hundred times as long.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_holders = 0
_allowed: list[int] = []  # what each pool had before


@cache
def _pools() -> list[Any]:
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _hold(change: int) -> None:
    global _holders, _allowed
    with _lock:
        was_held, _holders = _holders > 0, _holders + change
        if was_held != (_holders > 0):
            _allowed = _allowed if was_held else [pool.get_num_threads() for pool in _pools()]
            for pool, count in zip(_pools(), _allowed, strict=True):
                pool.set_num_threads(count if was_held else 1)


@contextmanager
def one_thread() -> Iterator[None]:
    _hold(1)
    try:
        yield
    finally:
        _hold(-1)


@contextmanager
def threads_if(large: bool) -> Iterator[None]:
    """Lift the innermost `one_thread`."""
    _hold(-large)
    try:
        yield
    finally:
        _hold(large)
