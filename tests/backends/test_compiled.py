"""Kernels give the same bits in Python and compiled, and their cache is never stale and never in the way."""

import importlib
import os
import subprocess
import sys

import numpy as np
import pytest

import posdsl
from posdsl.compiler import compiled
from posdsl.compiler.compiled import Kernel

INNER = "from posdsl.backends.compiled import kernel\nFACTOR = {}\n@kernel\ndef inner(x):\n    return FACTOR * x + {}\n"
OUTER = """import tiny_inner
from posdsl.backends.compiled import kernel
@kernel
def outer(x):
    return tiny_inner.inner(x) + 1
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Loads two modules of kernels anew, as a new process would. Returns outer(10), and whether it was compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "tiny_outer.py").write_text(OUTER)

    def load(inner):
        (tmp_path / "tiny_inner.py").write_text(inner)
        importlib.invalidate_caches()
        dispatcher = importlib.import_module("tiny_outer").outer.compiled
        value = dispatcher(10)
        del sys.modules["tiny_outer"], sys.modules["tiny_inner"]
        return value, bool(dispatcher.stats.cache_misses)

    return load


def test_a_change_to_a_kernel_or_constant_in_another_file_compiles_again_and_nothing_else_does(fresh):
    assert fresh(INNER.format(2, 0)) == (21, True)
    assert fresh(f"# a comment\nUNUSED = 1\n{INNER.format(2, 0)}") == (21, False)
    assert fresh(INNER.format(3, 0)) == (31, True)
    assert fresh(INNER.format(3, 5)) == (36, True)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-99], lambda b: b[:999] + b"\xcc" * 99 + b[1098:]])
def test_a_damaged_cache_is_replaced(fresh, tmp_path, damage):
    fresh(INNER.format(2, 0))
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert fresh(INNER.format(2, 0)) == (21, True)
    assert fresh(INNER.format(2, 0)) == (21, False)


def test_a_kernel_runs_where_no_folder_can_be_written(fresh, tmp_path):
    """A file stands where the folder would go, since permissions do not bind every user."""
    (tmp_path / "cache").touch()
    assert fresh(INNER.format(2, 0)) == fresh(INNER.format(2, 0)) == (21, True)


SMALL_FITS = """
import sys, numpy as np, posdsl
rows = np.random.default_rng(0).standard_normal((200, 7)) @ np.triu(np.ones((6, 7))).T
for lines in ["mtp2", "penalty lasso(0.1)", "cis(all)"]:
    posdsl.Model(f"family gaussian\\n{lines}").fit(rows)
for family, backend in [("ising", "newton"), ("ising", "ips"), ("binary", None)]:
    posdsl.Model(f"family {family}\\nmtp2").fit(rows[:, :4] > 0, backend=backend)
print("numba" in sys.modules)
"""


def test_small_models_load_no_compiler(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", SMALL_FITS], capture_output=True, text=True, env=environment)
    assert run.stdout == "False\n", run.stderr


@pytest.mark.parametrize(
    ("family", "lines", "backend"),
    [
        ("gaussian", "mtp2", None),
        ("gaussian", "penalty lasso(0.02)", None),
        ("gaussian", "cis(all)", None),
        ("ising", "mtp2", "newton"),
        ("ising", "mtp2", "ips"),
    ],
)
def test_python_and_compiled_kernels_give_the_same_bits(monkeypatch, family, lines, backend):
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((300, 12)) + rng.standard_normal((300, 2)) @ rng.uniform(-0.3, 1, (2, 12))
    model, estimates = posdsl.Model(f"family {family}\n{lines}"), []
    for way in ("interpreted", "compiled"):
        monkeypatch.setattr(Kernel, "__call__", lambda self, *arguments, way=way: getattr(self, way)(*arguments))
        result = model.fit(rows if family == "gaussian" else rows[:, :6] > 0, backend=backend)
        estimates.append(np.asarray(result.K if family == "gaussian" else result.J))
    assert np.array_equal(*estimates)


def test_python_gives_way_to_the_compiler_when_the_work_is_large_or_has_added_up(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for length, spent, expected in [(10, 0.0, False), (100_000, 0.0, True), (10, 60.0, True)]:
        monkeypatch.setattr(Kernel, "seconds_interpreted", spent)
        monkeypatch.setattr(Kernel, "numba_is_loaded", False)
        dot = Kernel(compiled.dot.function)
        assert dot(np.ones(length), np.ones(length)) == length
        assert ("compiled" in vars(dot)) == expected
