"""Kernels: plain loops that Python runs while the work is small, and that numba compiles once it is not.

So a small model never waits for the compiler, nor for numba to load. Both ways give the same bits, so a result does
not depend on what is cached or on what ran before. For that the compiler may not reorder or fuse arithmetic, and a
kernel must keep to what NumPy and numba round alike: `x * x` and not `x ** 2`, a loop or `dot` and not a long `.sum()`,
and 64-bit integers in arithmetic. `Kernel.interpreted` and `Kernel.compiled` let a test compare the two.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import FunctionType, SimpleNamespace
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from posdsl.compiler.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _Allowance(NamedTuple):
    """Python runs a call whose arrays have so many entries at most, until the process has spent so long on that."""

    entries: int
    seconds: float


# Loading numba and a cached kernel takes about half a second, and compiling a solver about ten.
_BEFORE_LOADING, _BEFORE_COMPILING = _Allowance(2_000, 0.1), _Allowance(50_000, 2.0)


class Kernel:
    """A function that is called like any other, from Python or from another kernel."""

    seconds_interpreted: ClassVar[float] = 0.0
    numba_is_loaded: ClassVar[bool] = False

    def __init__(self, function: Callable[..., Any], large: bool = False) -> None:
        update_wrapper(self, function)
        self.function, self.large = cast(FunctionType, function), large
        self._always_compiled = large

    def __call__(self, *arguments: Any) -> Any:
        if self._always_compiled or not self._is_quicker_in_python(arguments):
            self._always_compiled = Kernel.numba_is_loaded = True
            return self.compiled(*arguments)
        start = time.thread_time()
        with np.errstate(all="ignore"):  # NumPy's floats divide by zero as compiled ones do, and Python's do not
            value = self.interpreted(*(np.float64(a) if isinstance(a, float) else a for a in arguments))
        Kernel.seconds_interpreted += time.thread_time() - start
        return value.item() if isinstance(value, np.generic) else value

    def _is_quicker_in_python(self, arguments: tuple[Any, ...]) -> bool:
        if self.cache.exists and Kernel.numba_is_loaded:
            return False
        allowed = _BEFORE_LOADING if self.cache.exists else _BEFORE_COMPILING
        return Kernel.seconds_interpreted < allowed.seconds and _entries(arguments) <= allowed.entries

    @cached_property
    def cache(self) -> KernelCache:
        return KernelCache(self, on_miss=_announce)

    @cached_property
    def interpreted(self) -> Callable[..., Any]:
        """A copy of the function, in which the kernels that it calls are interpreted too."""
        function, names = self.function, dict(self.function.__globals__)
        for name, value in function.__globals__.items():
            if value is np:
                names[name] = _NUMPY_AS_COMPILED
            elif name in function.__code__.co_names and value is not self and hasattr(value, "interpreted"):
                names[name] = value.interpreted
        return FunctionType(function.__code__, names, function.__name__, function.__defaults__, function.__closure__)

    @cached_property
    def compiled(self) -> Any:
        import numba

        # Infinities keep their meaning even where sums may be reordered.
        fastmath = {"reassoc", "contract", "nsz"} if self.large else False
        options = {"fastmath": fastmath, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
        dispatcher = numba.njit(**options)(self.function)
        dispatcher._cache = self.cache
        return dispatcher

    @property
    def stats(self) -> Any:
        """numba's counts of what was loaded and what was compiled, and the folder that was used."""
        return self.compiled.stats

    @property
    def _numba_type_(self) -> Any:
        """What numba sees where one kernel calls another."""
        return self.compiled._numba_type_

    def __reduce__(self) -> str:
        return self.function.__qualname__


def kernel(function: Function) -> Function:
    return cast(Function, Kernel(function))


def large_kernel(function: Function) -> Function:
    """A kernel that only large problems reach. It is always compiled, and its sums may be reordered to vectorise."""
    return cast(Function, Kernel(function, large=True))


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Four running sums in a fixed order, which the processor can advance at once."""
    s0 = s1 = s2 = s3 = 0.0
    whole = len(a) // 4
    for k in range(whole):
        s0 += a[4 * k] * b[4 * k]
        s1 += a[4 * k + 1] * b[4 * k + 1]
        s2 += a[4 * k + 2] * b[4 * k + 2]
        s3 += a[4 * k + 3] * b[4 * k + 3]
    for k in range(4 * whole, len(a)):
        s0 += a[k] * b[k]
    return (s0 + s1) + (s2 + s3)


def _entries(value: Any) -> int:
    return sum(map(_entries, value)) if isinstance(value, tuple) else getattr(value, "size", 0)


def _announce() -> None:
    logging.getLogger("posdsl.progress").info("Compiling the solver's kernels, which is done once")


def _from_c_library(ours: Callable[[float], float], numpys: np.ufunc) -> Callable[[Any], Any]:
    """Compiled code calls the C library, as `math` does. NumPy's own versions can differ in the last bit."""

    def function(x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return np.array([function(entry) for entry in x.flat]).reshape(x.shape)
        try:
            return np.float64(ours(x))
        except (OverflowError, ValueError):
            return numpys(x)

    return function


_NUMPY_AS_COMPILED = SimpleNamespace(**vars(np))
for _name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh", "arcsin", "arccos", "arctan", "arctanh"):
    setattr(_NUMPY_AS_COMPILED, _name, _from_c_library(getattr(math, _name.replace("arc", "a")), getattr(np, _name)))
