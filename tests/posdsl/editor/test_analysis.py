"""What the language server reads and runs, tested in this process."""

import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import posdsl
from posdsl.editor import glimpses
from posdsl.editor.analysis import analyse, open_draft
from posdsl.editor.cursor import Cursor

SPECS = Path(__file__).resolve().parents[3] / "specs"


def analysed(path, text):
    return analyse(str(path), {os.path.realpath(path): text})


def cursor_at_end(path, text):
    draft, source = open_draft(str(path), {os.path.realpath(path): text})
    return Cursor(draft, source, len(source.lines), len(source.lines[-1]) + 1)


def test_the_examples_get_the_backends_that_check_names_and_nothing_is_solved(monkeypatch):
    monkeypatch.setattr("posdsl.fit.fitting.solve_step", lambda *arguments: pytest.fail("a step was solved"))
    hinted = 0
    for path in sorted(SPECS.rglob("*.pos")):
        found = analysed(path, path.read_text(encoding="utf-8"))
        assert found.errors == [], path
        for label in {label for labels in found.steps.values() for label in labels.split(", ")}:
            assert f"by {label.partition(': ')[2]}" in posdsl.Model.load(path).check()
            hinted += 1
    assert hinted > 10


def test_every_prefix_of_a_spec_is_served(tmp_path):
    text = 'family ising\nvariables [a, "b c"]\ndefine f(x = 1) {\n for v in all { h[v] <= x } # é\n}\nf(x = (2))'
    for end in range(len(text) + 1):
        found, cursor = analysed(tmp_path / "a.pos", text[:end]), cursor_at_end(tmp_path / "a.pos", text[:end])
        assert len(found.errors) <= 3, text[:end]
        assert isinstance(cursor.hover(), str)
        assert cursor.completions()[1].end_column == cursor.column
    assert found.errors == []


ROWS = "site,x,y,z\n" + "north,1,0,1\nnorth,0,1,1\n" * 20_000 + "south,1,2,0\n"


@pytest.mark.parametrize(
    "content",
    [
        ROWS.encode(),
        ROWS.encode("utf-16"),
        ROWS.encode("utf-16-be").join([b"\xfe\xff", b""]),
        gzip.compress(ROWS.encode()),
    ],
    ids=["utf-8", "utf-16", "utf-16-be", "gzip"],
)
def test_of_a_huge_file_only_the_top_is_read(tmp_path, content):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.write(content)
        file.truncate(2**31)  # more than any reader would accept, and all zeros
    head = 'family gaussian\ndata "huge.csv"\n'
    found = analysed(tmp_path / "a.pos", head + 'groups "site"\nK("south")[x, y] <= 0\nK[x, w] <= 0')
    assert [(error.span.line, error.span.text) for error in found.errors] == [(5, "w")]
    assert list(found.steps) == [4]
    assert cursor_at_end(tmp_path / "a.pos", head + "K[").columns == ("site", "x", "y", "z")
    (tmp_path / "huge.csv").unlink()


def test_a_column_that_is_empty_at_the_top_is_a_variable(tmp_path):
    (tmp_path / "long.csv").write_text("x,y,late\n" + "1,2,NA\n3,1,NA\n" * 20_000 + "2,2,5\n")
    assert analysed(tmp_path / "a.pos", 'family gaussian\ndata "long.csv"\nK[x, late] <= 0').errors == []


def test_a_level_below_the_top_is_no_error(tmp_path):
    (tmp_path / "long.csv").write_text(ROWS)
    found = analysed(tmp_path / "a.pos", 'family ordinal\ndata "long.csv"\nprob(y == 2) <= 0.5')
    assert (found.errors, list(found.steps)) == ([], [3])


@pytest.mark.parametrize("name", ["long.parquet", "long.npy"])
def test_of_a_binary_file_only_the_first_rows_are_read(tmp_path, name):
    values = np.random.default_rng(0).normal(size=(150_000, 2))
    pd.DataFrame(values, columns=["x1", "x2"]).to_parquet(tmp_path / "long.parquet")
    np.save(tmp_path / "long.npy", values)
    found = analysed(tmp_path / "a.pos", f'family gaussian\ndata "{name}"\nK[x1, x2] <= 0\nK[x1, x3] <= 0')
    assert ([error.span.text for error in found.errors], list(found.steps)) == (["x3"], [3])


def test_a_very_wide_model_is_not_compiled_and_the_editor_says_so(tmp_path):
    d = glimpses.MOST_VARIABLES + 1
    pd.DataFrame(np.eye(3, d), columns=[f"g{j}" for j in range(d)]).to_csv(tmp_path / "wide.csv", index=False)
    found = analysed(tmp_path / "a.pos", 'family gaussian\ndata "wide.csv"\nmtp2\nmtp3')
    assert ([error.span.line for error in found.errors], found.steps) == ([4], {})
    assert "1,001 variables" in found.unchecked[0].message


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes here")
@pytest.mark.parametrize("line", ['data "pipe"', 'include "pipe"', 'markov(graph("pipe"))'])
def test_a_pipe_is_left_unread(tmp_path, line):
    os.mkfifo(tmp_path / "pipe")
    found = analysed(tmp_path / "a.pos", f"family gaussian\nvariables [a, b]\n{line}")
    assert (found.errors, [each.span.line for each in found.unchecked]) == ([], [3])


def test_a_data_file_is_read_again_once_it_has_changed(tmp_path):
    text = 'family gaussian\ndata "rows.csv"\nK[a, b] <= 0'
    (tmp_path / "rows.csv").write_text("a,c\n1,2\n3,1\n2,2\n")
    assert len(analysed(tmp_path / "a.pos", text).errors) == 1
    (tmp_path / "rows.csv").write_text("a,b\n1,2\n3,1\n2,2\n0,5\n")
    assert analysed(tmp_path / "a.pos", text).errors == []
    assert cursor_at_end(tmp_path / "a.pos", text).columns == ("a", "b")


@pytest.mark.parametrize(
    ("options", "content"),
    [
        ("skip = 1", "p,q,r,s\n" + ROWS),
        ("transpose = true", "".join(f"{name}{',1,2,4' * 10_000}\n" for name in "xyz")),
    ],
    ids=["skip", "transpose"],
)
def test_the_columns_of_a_long_file_follow_the_options(tmp_path, options, content):
    (tmp_path / "long.csv").write_text(content)
    text = f'family gaussian\ndata samples("long.csv", {options})\nK['
    assert cursor_at_end(tmp_path / "a.pos", text).columns[-3:] == ("x", "y", "z")
