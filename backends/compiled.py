"""Compile kernels with numba, and keep them on disk wherever that is possible."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise. Infinities keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written to, so compile in each process
        return cast(Function, numba.njit(**_OPTIONS)(function))


class _Announcer(event.Listener):
    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func.__module__.startswith(__package__):
            logging.getLogger("posdsl.progress").info("Compiling the solver's kernels, which is done once")

    def on_end(self, compiling: Any) -> None:
        """Nothing is announced at the end."""


event.register("numba:compile", _Announcer())
