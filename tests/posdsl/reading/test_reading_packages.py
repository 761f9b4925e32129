"""Files of SPSS, Stata, SAS and R, sheets and formulas, and Polars frames."""

import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from posdsl.grammar.diagnostics import DataError
from posdsl.reading import Codes, Options, read_table

SAVED = Path(__file__).parent / "saved"
FRAME = pd.DataFrame({"A": [1.0, 2.0, 9.0, 1.0], "B": [0.5, -98.0, np.nan, 2.0], "ID": ["p", "q", "r", "s"]})


@pytest.mark.parametrize("kind", ["sav", "por", "dta", "xport"])
def test_the_content_shows_the_format(tmp_path, kind):
    getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(FRAME, tmp_path / "f")
    table = read_table(tmp_path / "f")
    assert (table.names, table.textual) == (("A", "B", "ID"), {"ID"})
    assert_array_equal(table.numbers(["A", "B"]), FRAME[["A", "B"]])


def test_a_sas_file_with_a_lettered_missing_value():
    pytest.importorskip("pyreadstat")
    assert_array_equal(read_table(SAVED / "items.sas7bdat.gz").numbers(["A", "B"]), FRAME[["A", "B"]])


def test_spss_declares_missing_values_and_labels(tmp_path):
    missing, labels = {"A": [9], "B": [{"lo": -99, "hi": -90}], "ID": ["q"]}, {"A": {1: "no", 2: "yes", 9: "refused"}}
    write = pytest.importorskip("pyreadstat").write_sav
    write(FRAME, tmp_path / "f.sav", missing_ranges=missing, variable_value_labels=labels, compress=True)
    table = read_table(tmp_path / "f.sav")
    assert_array_equal(table.numbers(["A", "B"]).T, [[1, 2, np.nan, 1], [0.5, np.nan, np.nan, 2]])
    assert table.categories("ID")[0].tolist() == [0, -1, 1, 2]
    assert table.value_labels("A") == labels["A"]
    assert "3, in A, B and ID" in table.notes[0]
    table = read_table(tmp_path / "f.sav", options=Options(Codes.of(["Yes"])))
    assert_array_equal(table.numbers(["A"])[:, 0], [1, np.nan, np.nan, 1])


def test_stata_has_lettered_missing_values(tmp_path):
    frame, labels = pd.DataFrame({"a": [1, "a", 2]}), {"a": {1: "low", 2: "high", "a": "refused"}}
    write = pytest.importorskip("pyreadstat").write_dta
    write(frame, tmp_path / "f.dta", missing_user_values={"a": ["a"]}, variable_value_labels=labels)
    table = read_table(tmp_path / "f.dta")
    assert_array_equal(table.numbers(["a"])[:, 0], [1, np.nan, 2])
    assert table.value_labels("a") == {1: "low", 2: "high"}
    FRAME.to_stata(tmp_path / "old.dta", version=114, write_index=False)
    assert read_table(tmp_path / "old.dta").names == ("A", "B", "ID")


@pytest.mark.parametrize(("name", "sheet"), [("survey.rds", None), ("both.RData", "survey")])
def test_a_data_frame_that_r_saved(name, sheet):
    pytest.importorskip("rdata")
    table = read_table(SAVED / name, options=Options(sheet=sheet))
    expected = [[1.5, 1, 1, -1, 1], [np.nan, np.nan, np.nan, 0, np.nan], [3, 3, 0, 1, 2]]
    assert_array_equal(table.numbers(["x", "count", "flag", "scaled", "mood"]), expected)
    assert table.textual == {"id", "grade", "day"}
    assert table.categories("id")[1] == ("p", "größe")
    assert (table.declared_order("grade"), table.value_labels("mood")[2]) == (("low", "high"), "glad")
    with pytest.raises(DataError, match='two columns are called "twice"'):
        table.numbers(["twice"])


def test_an_object_in_an_r_file_is_chosen_by_name():
    pytest.importorskip("rdata")
    table = read_table(SAVED / "both.RData", options=Options(sheet="genes", transpose=True))
    assert_array_equal(table.numbers(["TP53", "MYC"]), [[1, 2], [np.nan, 4], [5, 7]])
    with pytest.raises(DataError, match=r'2 tables: "survey" and "genes"\n.*sheet = "survey"'):
        read_table(SAVED / "both.RData")
    with pytest.raises(DataError, match="no data frame or matrix"):
        read_table(SAVED / "no_table.rds")


@pytest.mark.parametrize(
    ("module", "magic", "extra"),
    [
        ("pyreadstat", b"$FL2@(#) SPSS", "spss"),
        ("pyreadstat", b"<stata_dta>", "stata"),
        ("pyreadstat", bytes(12) + b"\xc2\xea\x81\x60", "sas"),
        ("rdata", b"RDX3\nX\n", "r"),
    ],
)
def test_a_file_cut_short_and_an_absent_extra(tmp_path, monkeypatch, module, magic, extra):
    pytest.importorskip(module)
    (tmp_path / "f").write_bytes(magic)
    with pytest.raises(DataError, match="damaged, cut short"):
        read_table(tmp_path / "f")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"needs {module}\n.*posdsl\[{extra}\]"):
        read_table(tmp_path / "f")


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("sheet", ["Second", "second", 2.0])
def test_another_sheet(tmp_path, sheet):
    path = workbook(tmp_path / "f.xlsx", First=[["a"], [1]], Second=[[1, 2], [], ["# b", "c"], ["# 1", 4]])
    table = read_table(path, options=Options(sheet=sheet, skip=2))
    assert (table.names, table.numbers(["c"]).tolist(), table.notes) == (("# b", "c"), [[4]], ())
    with pytest.raises(DataError, match='no sheet "Third"\nThis file has "First" and "Second"'):
        read_table(path, options=Options(sheet="Third"))


def test_a_formula_needs_its_saved_value(tmp_path):
    rows = [["a", "b", "sum"], [1, 2, "=A2+B2"], [3, "=A3", "=A3+B3"], [5, 6, "=A4+B4"], ["Total", "=SUM(B2:B4)"]]
    table = read_table(workbook(tmp_path / "f.xlsx", S=rows))
    assert (table.numbers(["a"]).tolist(), table.textual) == ([[1], [3], [5]], set())
    with pytest.raises(DataError, match=r"S!B3: .* is a formula with no saved value"):
        table.numbers(["b"])
    with pytest.raises(DataError, match=r"S!C2: .* is a formula"):
        table.categories("sum")

    with zipfile.ZipFile(tmp_path / "f.xlsx") as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            content = content.replace(b"B2</f><v>", b"B2</f><v>3").replace(b"B4</f><v>", b"B4</f><v>11")
            new.writestr(name, content.replace(b'<c r="C3"', b'<c r="C3" t="str"'))
    assert_array_equal(read_table(tmp_path / "saved.xlsx").numbers(["sum"])[:, 0], [3, np.nan, 11])


def test_polars_without_pyarrow(monkeypatch):
    pl = pytest.importorskip("polars")
    grade = pl.Series(["high", None, "low"], dtype=pl.Enum(["low", "high"]))
    frame = pl.DataFrame({"x": [1, None, 3], "flag": [True, None, False], "id": ["p", None, "r"], "grade": grade})

    def absent(self):
        raise ModuleNotFoundError("No module named 'pyarrow'", name="pyarrow")

    monkeypatch.setattr(pl.DataFrame, "to_pandas", absent)
    table = read_table(frame)
    assert_array_equal(table.numbers(["x", "flag"]), [[1, 1], [np.nan, np.nan], [3, 0]])
    assert (table.textual, table.declared_order("grade")) == ({"id", "grade"}, ("low", "high"))
