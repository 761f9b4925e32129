"""Frames, arrays, workbooks and binary files."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from posdsl.grammar.diagnostics import DataError
from posdsl.reading import read_table


def mixed_frame():
    return pd.DataFrame(
        {
            "x": [1.5, np.nan, 3.0],
            7: pd.array([1, None, 3], dtype="Int64"),
            "flag": [True, False, True],
            "maybe": [False, None, True],
            "grade": pd.Categorical(["high", "low", None], ["low", "high"], ordered=True),
            "id": ["p", "q", None],
            "day": pd.to_datetime(["2024-01-01", None, "2024-01-03"]),
        }
    )


def check_mixed(table):
    assert table.textual == {"grade", "id", "day"}
    expected = [[1.5, 1, 1, 0], [np.nan, np.nan, 0, np.nan], [3, 3, 1, 1]]
    assert_array_equal(table.numbers(["x", "7", "flag", "maybe"]), expected)
    assert table.categories("flag")[1] == ("true", "false")
    assert table.categories("grade")[0].tolist() == [0, 1, -1]
    assert table.categories("day")[0].tolist() == [0, -1, 1]
    assert (table.declared_order("grade"), table.declared_order("id")) == (("low", "high"), None)


def test_a_frame_of_every_kind():
    check_mixed(read_table(mixed_frame()))


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    mixed_frame().rename(columns=str).to_parquet(tmp_path / "f.parquet")
    check_mixed(read_table(tmp_path / "f.parquet"))


def test_arrays_are_not_copied_and_cannot_be_changed():
    data = np.random.default_rng(0).normal(size=(5, 2))
    table = read_table(data)
    values = table.numbers(table.names)
    assert np.shares_memory(values, data) and not values.flags.writeable and data.flags.writeable
    assert_array_equal(table.numbers(["x2", "x1"]), data[:, ::-1])
    table = read_table(pd.DataFrame(data), ["a", "b"])
    assert (table.names, table.named) == (("a", "b"), False)


def test_masked_cells_are_missing():
    table = read_table(np.ma.masked_equal([[1, -99], [3, 4]], -99))
    assert_array_equal(table.numbers(table.names), [[1, np.nan], [3, 4]])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([[1, 2], [3, np.inf]], 'the data, row 2, column 2: "inf" in column x2 is infinite'),
        (pd.DataFrame({"a": [1, "oops", 3]}), 'row 2, column 1: "oops" in column a'),
        (pd.DataFrame([[1, 2]], columns=["a", "a "]), "two columns"),
        ([[1, 2], [3]], "differ in length"),
        ([1, 2], "rows and columns are needed"),
        (None, "rows and columns are needed"),
        (np.empty((0, 2)), "no rows"),
        ([[1j]], "complex"),
    ],
)
def test_faults(source, message):
    with pytest.raises(DataError, match=message):
        table = read_table(source)
        table.numbers(table.names)


def test_npy(tmp_path):
    np.save(tmp_path / "f.npy", np.eye(2, dtype=int))
    assert_array_equal(read_table(tmp_path / "f.npy").numbers(["x1", "x2"]), np.eye(2))
    np.save(tmp_path / "f.npy", np.array([[{}]], dtype=object))
    with pytest.raises(DataError, match="Python objects"):
        read_table(tmp_path / "f.npy")


def test_a_workbook_with_a_title_and_a_margin(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["Survey"], [], [None, "a", "b", "c"], [None, 0.1, 2, 3], [None, 4, 5], [None, 6, "oops", 8]):
        book.active.append(row)
    book.create_sheet("Other")
    book.save(tmp_path / "f.xlsx")
    table = read_table(tmp_path / "f.xlsx")
    assert_array_equal(table.numbers(["a", "c"]), [[0.1, 3], [4, np.nan], [6, 8]])
    assert "2 sheets" in table.notes[0]
    with pytest.raises(DataError, match='Sheet!C6: "oops"'):
        table.numbers(["b"])


@pytest.mark.parametrize(
    ("module", "magic", "extra"), [("openpyxl", b"PK\x03\x04", "excel"), ("pyarrow", b"PAR1\x15", "parquet")]
)
def test_an_absent_extra_is_named(tmp_path, monkeypatch, module, magic, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "f").write_bytes(magic)
    with pytest.raises(DataError, match=rf"posdsl\[{extra}\]"):
        read_table(tmp_path / "f")
