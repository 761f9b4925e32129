"""Keep compiled kernels on disk, under a digest of everything that went into them.

numba's own cache looks only at a kernel's file, so it goes on running old code when a kernel in another file changes.
It also trusts what it reads. Here a file that is damaged, or a folder that cannot be written, means compiling again.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from posdsl.compiler.compiled import Kernel

_KEPT_SECONDS = 30 * 24 * 3600  # how long other versions of a kernel stay, since another environment may use them
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folders() -> list[Path]:
    """Where to keep kernels, the best first. The package's own folder is last, since pip leaves such files behind."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "posdsl"]
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    beside = Path(__file__).parent / "__pycache__"
    return [Path(user) / "posdsl", beside] if os.path.isabs(user) else [beside]


def ingredients(value: Any, seen: set[int]) -> Iterator[Any]:
    """What the compiler takes from a value: for a function its code, and in turn all that the code names."""
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from ingredients(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield len(value)
        for part in value:
            yield from ingredients(part, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, type):
        yield value.__module__, value.__qualname__, getattr(value, "_fields", ())
    elif isinstance(function := getattr(value, "__wrapped__", value), FunctionType):
        yield function.__module__, function.__qualname__, getattr(value, "large", None)
        if id(function) not in seen and not function.__module__.startswith("numpy"):
            seen.add(id(function))
            enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
            named = tuple(_named(function.__globals__, sorted(_names(function.__code__)), set()))
            parts = function.__code__, function.__defaults__, enclosed, named, getattr(value, "compiled_from", None)
            yield from ingredients(parts, seen)
    else:
        yield sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _named(namespace: dict[str, Any], names: list[str], entered: set[str]) -> Iterator[Any]:
    """The values of these names. Any of them may also be an attribute of a module that another one names."""
    for value in (namespace[name] for name in names if name in namespace):
        if not isinstance(value, ModuleType):
            yield value
            continue
        yield value.__name__
        if value.__name__ not in entered and value.__name__.partition(".")[0] not in ("numpy", "math", "numba"):
            yield from _named(vars(value), names, entered | {value.__name__})


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


class KernelCache:
    """The files of one kernel, one for each signature and processor. numba calls the two methods on overloads."""

    cache_path: Path | None = None  # the folder last read or written

    def __init__(self, kernel: Kernel, on_miss: Callable[[], None]) -> None:
        self.name, self.on_miss = f"{kernel.function.__module__}.{kernel.function.__name__}", on_miss
        options = vars(type(kernel))["compiled"].func
        recipe = list(ingredients((kernel, options.__code__), set()))
        self.stem = f"{self.name}-{_digest((recipe, np.__version__, sys.version))}"

    @cached_property
    def exists(self) -> bool:
        """Whether there is probably something to load. This does not need numba."""
        for folder in folders():
            with suppress(OSError):
                if any(name.startswith(self.stem) for name in os.listdir(folder)):
                    return True
        return False

    def _file_name(self, signature: Any, codegen: Any) -> str:
        import numba

        settings = numba.__version__, numba.config.BOUNDSCHECK, codegen.magic_tuple()
        return f"{self.stem}-{_digest((signature, settings))}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        for folder in folders():
            with suppress(Exception):  # whatever is wrong with a file, compiling mends it
                content = (folder / self._file_name(signature, context.codegen())).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(payload).digest():
                    self.cache_path = folder
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        self.on_miss()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        payload = dumps(compiled._reduce())
        for folder in folders():
            path = folder / self._file_name(signature, compiled.codegen)
            partial = folder / f"partial-{os.urandom(8).hex()}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(path)
            except OSError:
                continue
            finally:
                with suppress(OSError):
                    partial.unlink()
            self.cache_path = folder
            self._remove_old_versions(folder)
            return

    def _remove_old_versions(self, folder: Path) -> None:
        with suppress(OSError):
            for path in folder.glob(f"{self.name}-*.nbc"):
                if not path.name.startswith(self.stem) and path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    path.unlink()
