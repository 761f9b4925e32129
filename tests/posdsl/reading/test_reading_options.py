"""Headers, codes, comments and variables in rows: what the reader decides, and what a spec can tell it."""

import bz2
import io
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from posdsl.grammar.diagnostics import DataError
from posdsl.reading import Codes, Options, read_table

ITEMS = np.random.default_rng(0).integers(1, 6, (30, 3))
BODY = "".join(f"{a},{b},{c}\n" for a, b, c in ITEMS)
IDS = ("7101", "204", "4630")


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, names=None, na=(), **options):
        (tmp_path / "f.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table("f.csv", names, Options(Codes.of(na), **options))

    return read


def labelled(form):
    return "".join(f"{form.format(i + 1)},{line}\n" for i, line in enumerate(BODY.split()))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('"7101","204","4630"\n' + BODY, {}),
        (",7101,204,4630\n" + labelled("p{}"), {}),
        (",7101,204,4630\n" + labelled("{}5"), {}),
        ("sample_id,7101,204,4630\n" + labelled("p{}"), {}),
        ('"7101","204","4630"\n' + labelled('"{}"'), {}),
        ("7101,204,4630\n" + labelled("p{}"), {}),
        ("7101,204,4630\n" + BODY, {"names": ["204", "7101"]}),
        ("7101,204,4630\n" + BODY, {"mentioned": frozenset(["204"])}),
        ("7101,204,4630\n" + BODY, {"header": True}),
        ('1,2\nan "open quote\n7101,204,4630\n' + BODY, {"header": True, "skip": 2}),
    ],
    ids=range(10),
)
def test_what_shows_a_header_of_numbers(read, text, options):
    assert_array_equal(read(text, **options).numbers(IDS), ITEMS)


@pytest.mark.parametrize(
    "text",
    [
        "7101,204,4630\n" + BODY,
        "31,17,2\n" + BODY,
        "412.5,380.25,977.5\n" + BODY,
        "3,1,2\n" + BODY.replace(",", ".25,").replace("\n", ".5\n") * 2,
    ],
    ids=range(4),
)
def test_a_first_line_far_from_the_rest_stops_the_reader(read, text):
    with pytest.raises(DataError, match=r"f\.csv:1: this line .* is far from all the others.*\n.*header = true"):
        read(text)
    table = read(text, header=False)
    assert (table.rows, table.notes) == (text.count("\n"), ())


def test_ordinary_files_without_a_header_are_not_stopped(read):
    rng = np.random.default_rng(1)
    for n, d in rng.integers((5, 1), (60, 8), (60, 2)):
        z = rng.normal(size=(n, d)) + rng.normal(size=(n, 1))
        for values in (z.round(1), rng.poisson(np.exp(z / 2)), 1 * (z > 1)):
            assert read(pd.DataFrame(values).to_csv(header=False, index=False)).rows == n
    assert read("-99,-98,-99\n" + BODY, na=[-99, -98]).rows == 31
    assert read('"1","2","3"\n"3","1","2"\n"2","2","1"\n"1","3","2"\n').rows == 4


def test_header_false_keeps_a_first_row_of_words(read):
    assert read("low,mid\nhigh,top\n", header=False).categories("x1")[1] == ("low", "high")


def test_codes_for_missing_values(read):
    text = "a,b,c,n\n1,Refused,yes,99\n-99.0,2,-99,1\n#NULL!,.a,no,2\n99,3,no,3\n"
    frame = pd.read_csv(io.StringIO(text))
    for table in (
        read(text, na=[-99, "99", "refused"]),
        read_table(frame, None, Options(Codes.of([-99, 99, "refused"]))),
    ):
        assert_array_equal(table.numbers(["a", "b"]).T, [[1, np.nan, np.nan, np.nan], [np.nan, 2, np.nan, 3]])
        assert (table.textual, table.categories("c")[0].tolist()) == ({"c"}, [0, -1, 1, 1])
        assert table.counts("n").tolist() == [99, 1, 2, 3]


def test_codes_leave_the_callers_array_alone():
    data = np.array([[1, -99.9], [2, 3]], dtype=np.float32)
    table = read_table(data, None, Options(Codes.of([-99.9])))
    assert_array_equal(table.numbers(table.names), [[1, np.nan], [2, 3]])
    assert not np.isnan(data).any()


@pytest.mark.parametrize(
    "head",
    [
        'a,b,c\nQ1,Q2,Q3\n"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}","{""ImportId"":""QID3""}"\n',
        'a,b,c\nHow sad are you?,"Tired, or not?",Age\n',
        "a,b,c\nResponse,Response,\n",
    ],
    ids=range(3),
)
def test_further_rows_of_header(read, head):
    for table in (read(head + BODY), read_table(pd.read_csv(io.StringIO(head + BODY)))):
        assert_array_equal(table.numbers("abc"), ITEMS)
        assert "skipped as part of the header" in table.notes[0]


def test_a_first_row_of_refusals_is_no_header(read):
    with pytest.raises(DataError, match=r'f\.csv:2:1: .*\n.*na = \["no answer"\]'):
        read("a,b,c\nno answer,no answer,no answer\n" + BODY).numbers("abc")


def test_a_shared_name_matters_only_where_it_is_used(read):
    table = read("a,sex,b,sex\n1,f,2,1\n3,m,4,2\n")
    assert (table.numbers("ab").tolist(), table.textual) == ([[1, 2], [3, 4]], set())
    with pytest.raises(DataError, match=r'f\.csv:1:4: two columns are called "sex"'):
        table.categories("sex")


def test_rows_that_start_with_a_number_sign(read):
    table = read('id,a,b\n"# 1",1,2\n"#",3,4\n"# only a remark",,\n# 4,5,6\nx,7,8\n')
    assert table.numbers("ab").tolist() == [[1, 2], [3, 4], [7, 8]]
    assert "skipped as comments (line 5)" in table.notes[0]


@pytest.mark.parametrize(
    ("header", "names", "first"),
    [
        ("# of visits,b,c", None, "# of visits"),
        ("# a remark\n# of visits,b,c", None, "# of visits"),
        ('"# visits",b,c', None, "# visits"),
        ("# visits,# calls,c", None, "# visits"),
        ("# visits,b,c", ["# visits", "b"], "# visits"),
        ("# visits,b,c", None, "visits"),
    ],
)
def test_a_number_sign_in_the_header(read, header, names, first):
    table = read(f"{header}\n{BODY}", names)
    assert (table.names[0], table.rows, bool(table.notes)) == (first, 30, first == "visits")


def test_quoted_names_keep_their_spaces(read):
    table = read('"say ""no"" , twice" ," , b","two\n""lines"" , here" ,d\n1,2,3,4\n')
    assert table.names == ('say "no" , twice', ", b", 'two\n"lines" , here', "d")


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_other_compressions(read, pack):
    assert_array_equal(read(pack(f"a,b,c\n{BODY}".encode())).numbers("abc"), ITEMS)


GENES = pd.DataFrame(ITEMS.T, pd.Index(IDS, name="#OTU ID"), [f"S{i}" for i in range(30)])
ANNOTATED = GENES.assign(taxonomy=["k__A", "k__B", "k__A"], Chr=[1, 2, 3], Start=[100, 50, 70])


@pytest.mark.parametrize(
    "text",
    [
        "# Constructed from a table\n" + GENES.to_csv(sep="\t"),
        GENES.to_csv(index_label=False),
        GENES.to_csv(header=False),
        GENES.set_axis(range(130, 100, -1), axis="columns").to_csv(),
        ANNOTATED.to_csv(),
        pd.concat([GENES, GENES.sum().to_frame("Total").T]).assign(Total=lambda f: f.sum(axis=1)).to_csv(),
    ],
    ids=range(6),
)
def test_variables_in_the_rows_of_a_file(read, text):
    table = read(text, transpose=True)
    assert table.names == IDS
    assert_array_equal(table.numbers(IDS), ITEMS)


@pytest.mark.parametrize("source", [GENES, ANNOTATED, GENES.reset_index().astype(int), ITEMS.T], ids=range(4))
def test_variables_in_the_rows_of_a_frame(source):
    assert_array_equal(read_table(source, IDS, Options(transpose=True)).numbers(IDS), ITEMS)


def test_faults_are_located_in_the_file_as_it_stands(read):
    table = read("gene,s1,s2,s3\na,1,2,3\nb,4,5,oops\nc,-9,1,2\nd,1,2,3\nd,3,4,5\n", transpose=True, na=[-9])
    assert_array_equal(table.numbers("ac"), [[1, np.nan], [2, 1], [3, 2]])
    with pytest.raises(DataError, match=r'f\.csv:3:4: "oops" in row b'):
        table.numbers("b")
    with pytest.raises(DataError, match=r'f\.csv:6:1: two variables are called "d"'):
        table.numbers("d")
    with pytest.raises(DataError, match='the column "gene" is not the first'):
        read("s1,s2,gene\n1.5,2,a\n3,4,b\n", transpose=True)


def test_the_apostrophe_that_guards_a_formula_is_dropped(read):
    table = read("'=1+1,'tis,'-b\n1,2,'+x\n3,4,'-\n")
    assert (table.names, table.categories("-b")[1]) == (("=1+1", "'tis", "-b"), ("+x", "-"))
