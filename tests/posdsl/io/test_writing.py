"""Outputs: streams, permissions, and the CSV of `simulate`."""

import csv
import gzip
import io
import os
import stat
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from posdsl import DataError, Model
from posdsl.cli import main
from posdsl.io.writing import replacing

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs descriptors and permissions")
full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")


@pytest.fixture
def saved(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((60, 3)), columns=["=1+1", "höhe", "高"])
    result = Model('family gaussian\ngroups "@g"\n').fit(frame.assign(**{"@g": ["=A1", "-1"] * 30}))
    result.save(tmp_path / "r.json")
    return tmp_path / "r.json"


@posix
@pytest.mark.parametrize("linked", [False, True])
def test_a_descriptor_is_written_through(saved, tmp_path, cli, linked):
    (log := tmp_path / "log").write_text("earlier\n")
    with open(log, "a") as appended:
        out = Path(f"/dev/fd/{appended.fileno()}")
        if linked:  # as /dev/stdout is
            (tmp_path / "stdout").symlink_to(out)
        assert cli("simulate", saved, "--out", tmp_path / "stdout" if linked else out).status == 0
        appended.write("later\n")
    assert log.read_text("utf-8") == f"earlier\n{cli('simulate', saved).out}later\n"


def test_a_read_only_file_is_refused(saved, tmp_path, cli):
    (out := tmp_path / "kept.csv").write_text("before")
    out.chmod(0o444)
    run = cli("simulate", saved, "--out", out)
    assert (run.status, out.read_text()) == (2, "before") and "read-only" in run.err


@posix
def test_a_private_file_is_private_throughout_and_a_new_one_is_as_usual(tmp_path):
    (out := tmp_path / "private").touch(0o600)
    with replacing(out) as temporary:
        temporary.write_text("secret")
        assert not (temporary.stat().st_mode | temporary.parent.stat().st_mode) & 0o077
    assert (stat.S_IMODE(out.stat().st_mode), out.read_text()) == (0o600, "secret")
    (tmp_path / "usual").touch()
    with replacing(tmp_path / "new") as temporary:
        temporary.write_text("open")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_name_that_is_too_long_is_a_plain_error(tmp_path):
    with pytest.raises(DataError, match="cannot be written"), replacing(tmp_path / ("n" * 300)):
        pass


def test_draws_hold_no_formula_and_ignore_the_console(saved, tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="\r\n")
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(os, "linesep", "\r\n")
    assert main(["simulate", str(saved)]) == main(["simulate", str(saved), "--out", str(tmp_path / "d.csv")]) == 0
    written = console.buffer.getvalue()
    assert written == (tmp_path / "d.csv").read_bytes() and b"\r" not in written
    header, *rows = csv.reader(written.decode().splitlines())
    assert header == ["'@g", "'=1+1", "höhe", "高"] and {row[0] for row in rows} == {"'=A1", "-1"}
    assert min(float(row[1]) for row in rows) < 0


def test_archives_hold_the_files_own_name(saved, tmp_path, cli):
    for name in ("d.csv", "d.csv.zip", "d.csv.gz"):
        assert cli("simulate", saved, "--out", tmp_path / name).status == 0
    plain, packed = (tmp_path / "d.csv").read_bytes(), (tmp_path / "d.csv.gz").read_bytes()
    with zipfile.ZipFile(tmp_path / "d.csv.zip") as archive:
        assert archive.namelist() == ["d.csv"] and archive.read("d.csv") == plain
    assert gzip.decompress(packed) == plain and packed[10:16] == b"d.csv\0"


def test_zst_without_its_package_is_refused(saved, tmp_path, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "zstandard", None)
    run = cli("simulate", saved, "--out", tmp_path / "d.csv.zst")
    assert run.status == 2 and "needs the package zstandard" in run.err
    assert list(tmp_path.iterdir()) == [saved]


@full_disk
@pytest.mark.parametrize("options", [[], ["--out", "/dev/full"]])
def test_a_full_disk_is_a_plain_error(saved, cli, monkeypatch, options):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        run = cli("simulate", saved, *options)
    assert run.status == 2 and "cannot be written: No space left" in run.err
