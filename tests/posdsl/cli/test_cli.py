"""The command line as a process: what it loads, what it says on the way, and what it leaves behind."""

import os
import subprocess
import sys

import pytest
from spec_tools import correlated

from posdsl import DataError, Model
from posdsl.io.writing import replacing


@pytest.fixture
def spec(tmp_path):
    correlated(["höhe", "b", "c"]).to_csv(tmp_path / "data.csv", index=False)

    def write(lines, name="s.pos"):
        (tmp_path / name).write_text(f'family gaussian\ndata "data.csv"\n{lines}', "utf-8")
        return tmp_path / name

    return write


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)


MODULES = """
import sys
from posdsl.cli import main
try:
    sys.exit(main(sys.argv[1:]))
finally:
    print(*sorted({"numpy", "numba", "cvxpy", "pandas", "matplotlib"} & set(sys.modules)), file=sys.stderr)
"""


def test_help_loads_nothing_heavy():
    run = python(MODULES, "--help")
    assert (run.returncode, run.stderr.strip()) == (0, "")
    assert "explain" in run.stdout


def test_a_fast_fit_loads_no_cvxpy_and_prints_on_an_ascii_console(spec):
    run = python(MODULES, "fit", spec("mtp2\npenalty lasso(0.1)"), PYTHONIOENCODING="ascii")
    assert run.returncode == 0, run.stderr
    assert set(run.stderr.split()) <= {"numpy", "numba"}
    assert r"h\xf6he" in run.stdout


def test_check_goes_on_after_a_faulty_spec(spec, cli):
    run = cli("check", spec("mtp3", "bad.pos"), spec("mtp2", "good.pos"))
    assert run.status == 2
    assert "bad.pos:3:1: unknown name mtp3" in run.err
    assert "good.pos: ok: gaussian, 3 variables; canonical side by golazo" in run.out


def test_the_note_before_a_slow_fallback_names_the_line(spec, cli, monkeypatch):
    monkeypatch.setattr("posdsl.backends.proximal.maps.TABLE", {})  # as for an atom that has no proximal map
    run = cli("fit", spec("mtp2\nnorm(K[pairs]) <= 0.2"))
    assert run.status == 0
    assert run.err.count("goes to cvxpy, which is slower: line 4 ") == 1


def interrupt(*arguments, **options):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("lines", "interrupted", "status"),
    [("mtp3", None, 2), ("K[b, b] <= -1", None, 3), ("", (Model, "fit"), 130), ("", (os, "fsync"), 130)],
)
def test_a_failed_or_interrupted_run_leaves_the_output(spec, cli, tmp_path, monkeypatch, lines, interrupted, status):
    path = spec(lines)
    (out := tmp_path / "result.json").write_text("before")
    files = set(tmp_path.iterdir())
    if interrupted:
        monkeypatch.setattr(*interrupted, interrupt)
    assert cli("fit", path, "--out", out).status == status
    assert (out.read_text(), set(tmp_path.iterdir())) == ("before", files)


def test_a_full_disk_leaves_the_output(tmp_path):
    (out := tmp_path / "result.json").write_text("before")
    with pytest.raises(DataError, match="cannot be written: No space"), replacing(out) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]


def test_a_kernel_runs_where_no_folder_can_be_written(tmp_path):
    """A file stands where each cache folder would go, since permissions do not bind every user."""
    (blocked := tmp_path / "__pycache__").touch()
    (tmp_path / "tiny.py").write_text("def twice(x):\n    return 2 * x\n")
    code = "import sys; sys.path.append(sys.argv[1]); import tiny; from posdsl.backends.compiled import kernel\n"
    code += "twice = kernel(tiny.twice); print(twice(21), twice.stats.cache_path)"
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    run = python(code, tmp_path, **folders)
    assert run.stdout == "42 None\n", run.stderr
