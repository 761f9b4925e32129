"""Tables as people save them give the clean file's result, or a located error."""

import gzip
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from posdsl.grammar.diagnostics import DataError
from posdsl.reading import read_table, read_text

CLEAN = "a,größe,c\n1.5,-2,3\n4,5.25,6\n7,8,9.125\n"
NAMES = ("a", "größe", "c")
VALUES = [[1.5, -2, 3], [4, 5.25, 6], [7, 8, 9.125]]
BODY = CLEAN.split("\n", 1)[1]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(content):
        (tmp_path / "f.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return "f.csv"

    return write


def each_line(before="", after=""):
    return "".join(f"{before}{line}{after}\n" for line in CLEAN.splitlines())


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "aligned": each_line("  ", " ").replace(",", "    "),
    "quoted decimal commas": 'a,größe,c\n"1,5",-2,3\n4,"5,25",6\n7,8,"9,125"\n',
    "padded": each_line(" ", " ").replace(",", " , "),
    "padded quotes": each_line('"', '" ').replace(",", '" , "'),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "My survey of 2024\n\n" + CLEAN,
    "padded title": "Survey,,\nExported:,2024,\n,,\n" + CLEAN,
    "title with a comma": "Survey, wave 2\n" + GERMAN,
    "title above spaces": "The survey of the year\n" + CLEAN.replace(",", " "),
    "group row": "Values,,\n" + CLEAN,
    "comments": "# made today, by me, here\n" + CLEAN + "# end\n",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "sep": "sep=;\n" + GERMAN,
    "fence": "```csv\n" + CLEAN + "```\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": each_line(after=",,"),
    "trailing separator in rows": "a,größe,c\n" + BODY.replace("\n", ",\n"),
    "write.csv": '"","a","größe","c"\n"1",1.5,-2,3\n"2",4,5.25,6\n"3",7,8,9.125\n',
    "write.table": '"a" "größe" "c"\n"r 1" 1.5 -2 3\n"r 2" 4 5.25 6\n"r 3" 7 8 9.125\n',
    "pandas twice": ",Unnamed: 0,a,größe,c\n0,0,1.5,-2,3\n1,1,4,5.25,6\n2,2,7,8,9.125\n",
    "minus": CLEAN.replace("-", "−"),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_result(write, form):
    table = read_table(write(SAME[form]))
    assert (table.names, table.named, table.rows, table.textual) == (NAMES, True, 3, frozenset())
    assert_array_equal(table.numbers(NAMES), VALUES)


@pytest.mark.parametrize(
    ("form", "note"),
    [("cp1252", "cp1252"), ("title", "line 3"), ("write.csv", "row names"), ("write.table", "row names")],
)
def test_assumptions_are_noted(write, form, note):
    (only,) = read_table(write(SAME[form])).notes
    assert note in only


def test_a_cyrillic_code_page(write):
    table = read_table(write("возраст;давление;температура\n1;2;3\n".encode("cp1251")))
    assert table.names == ("возраст", "давление", "температура")


FAULTS = [
    ("", "f.csv: this file is empty"),
    ("a,b\n", "f.csv:1: there is a header but no rows"),
    ("a,b,a\n1,2,3\n", 'f.csv:1:3: two columns are called "a"'),
    ("a,b,c\n1,2,3\n\n4,5\n", "f.csv:4:3: this row has 2 cells"),
    ("a,b\n1,2\n3,4,5\n6,7\n", "f.csv:3:3: this row has 3 cells"),
    ("a,b\n1.5,2,3\n4.5,5,6\n", "f.csv:2:3: this row has 3 cells"),
    ('a,b\n1,2\n"3,4\n5,6\n', "f.csv:3: a quote opens"),
    ('a,b\n"p,2\n"q,4\nr,6\n', "f.csv:2: a quote opens"),
    ("Title\n\na,b\n1,2\n\n3,oops\n", 'f.csv:6:2: "oops" in column b is not a number'),
    ("a,b\n1,2\n#DIV/0!,4\n", 'f.csv:3:1: "#DIV/0!" in column a'),
    ("a,b\n1,2\n1_0,4\n", 'f.csv:3:1: "1_0" in column a'),
    ("a,b\n1,2\n3,-Inf\n", 'f.csv:3:2: "-Inf" in column b is infinite'),
    ("a,b\n1,2\n3,1e999\n", 'f.csv:3:2: "1e999" in column b is infinite'),
    ("a,b\nkg,cm\n1,2\n3,4\n", "If this row holds units"),
    ("a,b\nTRUE,2\nFALSE,4\n", "This column holds text"),
    ('a,b\n"1,234",2\n987,4\n', 'f.csv:2:1: "1,234" in column a is ambiguous'),
    ("a\tb\n1,234\t2.5\n987\t4\n", 'f.csv:2:1: "1,234" in column a is ambiguous'),
    ("a;b\n1.234;2,5\n987;4\n", 'f.csv:2:1: "1.234" in column a is ambiguous'),
    ("a;b\n1.5;2\n1,234;4\n", 'f.csv:3:1: "1,234" in column a has a comma'),
    ("a;b\n1.234,5;2\n2.345,5;4\n", "has a thousands separator"),
    ("a\n1,5\n2,5\n", "could be two cells"),
    ("a,,c\n1,2,3\n", "f.csv:2:2: this column has numbers but no name"),
    ("1.5,oops,3\n4,5,6\n7,8,9\n", 'f.csv:1:2: "oops"'),
    (np.random.default_rng(0).bytes(3000), "f.csv: this is not a text file"),
    (gzip.compress(CLEAN.encode())[:-12], "f.csv: this gzip file is damaged"),
    (b"\xef\xbb\xbfa,b\n1,\xff\n", "f.csv:2: this line is not valid UTF-8"),
    (b"PK\x03\x04junk", "f.csv: this file is damaged|needs openpyxl"),
    (b"PAR1\x15junk", "f.csv: this Parquet file is damaged|needs pyarrow"),
    (b"\x93NUMPYjunk", "f.csv: this .npy file is damaged"),
    (b"\xd0\xcf\x11\xe0junk", "old or password-protected"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_faults_are_located(write, content, message):
    with pytest.raises(DataError, match=message) as caught:
        table = read_table(write(content))
        table.numbers(table.names)
    assert caught.value.advice


def test_paths_that_are_not_files(write):
    write(CLEAN)
    with pytest.raises(DataError, match=r'no such file\nDid you mean "f.csv"'):
        read_table("ff.csv")
    with pytest.raises(DataError, match="a folder"):
        read_table(".")


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        (BODY, None, 3),
        ("1,2,3\n3,1,2\n2,3,1\n1,3,2\n", None, 4),
        ("NA,2,\n3,1,2\n", None, 2),
        ("yes,no,no\nno,no,yes\nno,yes,yes\n", None, 3),
        ("s1,low,high\ns2,low,low\ns3,high,high\n", None, 3),
        ("0,1,2\n" + "0.5,0.25,0.1\n" * 3, None, 3),
        (",0,1,2\n0,1,0,1\n1,0,0,1\n", None, 2),
        ("2001,2005,2010\n" + "0.5,0.25,0.1\n" * 3, ("2001", "2005", "2010"), 3),
        ("id,2001,2002\np,1.5,2.5\nq,3.5,4.5\nr,5.5,6.5\n", ("id", "2001", "2002"), 3),
        ("x,y,n\nyes,no,no\nno,no,yes\n", ("x", "y", "n"), 2),
        ("smoke,drink,run\nyes,no,no\nno,no,yes\n", ("smoke", "drink", "run"), 2),
        ("Na,K,Cl\n1,2,3\n", ("Na", "K", "Cl"), 1),
    ],
)
def test_header_or_data(write, text, names, rows):
    table = read_table(write(text))
    assert (table.names, table.named, table.rows) == (names or ("x1", "x2", "x3"), bool(names), rows)
    assert table.named or table.notes


def test_given_names_serve_only_where_there_are_none(write):
    assert read_table(write(BODY), ["p", "q", "r"]).names == ("p", "q", "r")
    assert read_table(write(BODY), ["p", "q"]).names == ("x1", "x2", "x3")
    assert read_table(write(CLEAN), ["p", "q", "r"]).names == NAMES


def test_missing_values_and_text_columns(write):
    cells = ["", "NA", "NaN", "n/a", ".", "#N/A", "1"]
    rows = [f"{cell},{'s' * (i > 0)}{i},2024-01-0{i + 1},,{i if i else 'bad'}" for i, cell in enumerate(cells)]
    table = read_table(write("\n".join(["x,id,day,void,y", *rows])))
    assert table.textual == {"id", "day", "void"}
    assert_array_equal(table.numbers(["x"])[:, 0], [np.nan] * 6 + [1])


def test_categories_and_places(write):
    table = read_table(write('g,t,note\n b ,TRUE,"two\nlines"\n2,False,x\nNA,true,x\n2.0,,x\nb,FALSE,x\n'))
    table = pickle.loads(pickle.dumps(table))
    codes, values = table.categories("g")
    assert (codes.tolist(), values) == ([0, 1, -1, 1, 0], ("b", 2.0))
    assert table.categories("t")[1] == ("true", "false")
    assert table.place(1, "t") == "f.csv:4:2"


def test_a_file_of_many_stretches(write, monkeypatch):
    monkeypatch.setattr("posdsl.reading.samples._CELLS", 1)
    rows = [f"{i};{'uv'[i >= 120]};{'bad' if i == 170 else i}" for i in range(200)]
    table = read_table(write("\n".join(["x;g;y", *rows])))
    assert_array_equal(table.numbers(["x"])[:, 0], np.arange(200))
    assert_array_equal(table.categories("g")[0], np.arange(200) >= 120)
    with pytest.raises(DataError, match=r"f\.csv:172:3"):
        table.numbers(["y"])


def test_spec_text(write, tmp_path):
    path = tmp_path / write("mtp2 # größe\r\nK\r".encode("utf-16"))
    assert read_text(path, most_bytes=100) == "mtp2 # größe\nK\n"
    with pytest.raises(DataError, match="limit of 10 bytes"):
        read_text(path, most_bytes=10)
    with pytest.raises(DataError, match="limit of 100 bytes"):
        read_text(tmp_path / write(gzip.compress(b"a" * 1000)), most_bytes=100)


def test_text_files_need_no_pandas(write):
    code = f"import sys, posdsl.reading as r; r.read_table({write(CLEAN)!r}); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
