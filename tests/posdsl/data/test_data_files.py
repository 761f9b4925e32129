"""Files as people save them give the clean file's result through the command line, or a located error."""

import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest
from spec_tools import correlated

NAMES = ["höhe", "b", "c d"]
DATA = correlated(NAMES, 30).round(2)
ANSWERS = 1 * (correlated("abc", 200) > 0)
COUNTS = ANSWERS.value_counts().reset_index()
HEAD = 'family gaussian\ndata "clean.csv"\n'

# The spec that reads each kind of file, the file's content, and whether its rows have labels.
KINDS = {
    "samples": ('family gaussian\ndata "file"', DATA, False),
    "matrix": ('family gaussian\ndata covariance("file", n = 30)', DATA.cov().round(4), True),
    "weights": (HEAD + 'penalty lasso(matrix("file"))', (DATA.corr() / 3).round(4), True),
    "edges": (HEAD + 'markov(dag("file"))', pd.DataFrame({"from": ["c d", "höhe"], "to": ["höhe", "b"]}), False),
    "counts": ('family binary\ndata counts("file")', COUNTS, False),
}
FORMS = {
    "semicolons": lambda write: write(sep=";", decimal=",").encode(),
    "tabs": lambda write: write(sep="\t").encode(),
    "spaces": lambda write: write(sep=" ").encode(),
    "byte-order mark": lambda write: write().encode("utf-8-sig"),
    "UTF-16": lambda write: write(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "Windows code page": lambda write: write(lineterminator="\r\n").encode("cp1252"),
    "bare CR": lambda write: write(lineterminator="\r").encode(),
    "title": lambda write: ("Table 1\n\n" + write()).encode(),
    "empty rows": lambda write: write(lineterminator="\n\n").encode() + b",,\n",
    "padding": lambda write: write().replace(",", " , ").encode(),
    "gzip": lambda write: gzip.compress(write().encode()),
}


@pytest.fixture
def run(tmp_path, cli):
    """Fit a spec beside a file called `file`."""
    DATA.to_csv(tmp_path / "clean.csv", index=False)

    def fit(spec, content=None):
        if content is not None:
            (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        (tmp_path / "s.pos").write_bytes(spec if isinstance(spec, bytes) else spec.encode())
        return cli("fit", tmp_path / "s.pos", "--json")

    return fit


def essence(outcome):
    assert outcome.status == 0, outcome.err
    content = json.loads(outcome.out)
    return content["variables"], content["n"], content["edges"], round(content["loglik"], 7)


def csv(frame):
    return frame.to_csv(index=False)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_file_in_every_form(run, kind, form):
    spec, frame, index = KINDS[kind]
    saved = FORMS[form](lambda **options: frame.to_csv(index=index, **options))
    assert essence(run(spec, saved)) == essence(run(spec, frame.to_csv(index=index)))


@pytest.mark.parametrize("kind", KINDS)
def test_workbooks(run, tmp_path, kind):
    spec, frame, index = KINDS[kind]
    frame.to_excel(tmp_path / "book.xlsx", index=index)
    assert essence(run(spec, (tmp_path / "book.xlsx").read_bytes())) == essence(run(spec, frame.to_csv(index=index)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spec_from_a_word_processor(run, encoding):
    pasted = "family gaussian\r\ndata “clean.csv”\r\nK[höhe, “c d”]\xa0<= –0.5\r\n".encode(encoding)
    assert essence(run(pasted)) == essence(run(HEAD + 'K[höhe, "c d"] <= -0.5'))


LABELLED = DATA.set_axis([f"P{i}" for i in range(30)])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (DATA.to_parquet(), ""),
        (DATA.set_axis(range(1, 31)).to_csv(), "row names"),
        (LABELLED.to_csv(index_label=False), "row names"),
        (LABELLED.assign(day="2024-01-05").to_csv(index_label="id"), "Skipped for holding no numbers: id and day."),
        (pd.concat([LABELLED, DATA.sum().round(2).to_frame("Total").T]).to_csv(), "sums up the rows above it"),
        (pd.concat([LABELLED, DATA.mean().round(3).to_frame("Mean").T]).to_csv(), "sums up the rows above it"),
        (csv(DATA) + "1,,2\nNA,1,2\n1,NaN,2\n1,.,2\n", "4 of 34 rows were dropped"),
    ],
    ids=range(7),
)
def test_samples_give_the_likelihood_of_their_numbers(run, content, note):
    outcome = run(KINDS["samples"][0], content)
    loglik = -15 * (np.linalg.slogdet(DATA.cov(ddof=0))[1] + 3 + 3 * np.log(2 * np.pi))
    assert essence(outcome)[:2] == (NAMES, 30)
    assert essence(outcome)[3] == pytest.approx(loglik)
    assert note in outcome.err


def test_a_list_of_variables_names_columns_that_have_no_header(run):
    spec = 'family gaussian\ndata "file"\nvariables [höhe, b, "c d"]'
    assert essence(run(spec, DATA.to_csv(index=False, header=False))) == essence(run(HEAD))


@pytest.mark.parametrize(
    "content", ["2,.5\n.5,1", "2\n.5,1", ",a,b\na,2,.5\nb,,1", ",A,B\nb,.5,1\na,2,.5", "a,b\n2,.5\n.5,1"]
)
def test_a_matrix_with_or_without_labels_or_as_a_triangle(run, content):
    outcome = run('family gaussian\ndata covariance("file", n = 9)\nvariables [a, b]', content)
    assert np.allclose(json.loads(outcome.out)["estimate"]["Sigma"], [[2, 0.5], [0.5, 1]])


@pytest.mark.parametrize("coding", [(-1, 1), (1, 2), (3, 7), ("no", "yes"), ("N", "Y"), ("FALSE", "TRUE"), ("F", "T")])
def test_binary_codings(run, coding):
    spec, coded = 'family ising\ndata "file"', ANSWERS.map(coding.__getitem__)
    outcome = run(spec, csv(coded.assign(id=range(200))[["id", "a", "b", "c"]]))
    assert np.allclose(json.loads(outcome.out)["estimate"]["mu"], 2 * ANSWERS.mean() - 1)
    assert "id only counts the rows" in outcome.err


def test_an_event_names_a_level_as_the_data_spell_it(run):
    content = csv(ANSWERS[["a"]].map(["No", "Yes"].__getitem__))
    outcome = run('family binary\ndata "file"\nprob(a == "Yes") == 0.25', content)
    assert json.loads(outcome.out)["estimate"]["p"] == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("declaration", "levels"),
    [
        ("", [2, 9, 10]),
        ("levels([a], [10, 9, 2, 0])", [10, 9, 2, 0]),
        ('levels(all, ["02", "9", "10"])', ["02", "9", "10"]),
    ],
)
def test_levels_are_ordered_by_number_unless_declared(run, declaration, levels):
    outcome = run(f'family ordinal\ndata counts("file")\n{declaration}', "a,Freq\n10,5\n2,2\n9,1\n9,2")
    estimate = json.loads(outcome.out)["estimate"]
    assert estimate["levels"] == [levels]
    assert estimate["p"] == pytest.approx([{2: 0.2, 9: 0.3, 10: 0.5, 0: 0}[int(level)] for level in levels])


@pytest.mark.parametrize(
    ("spec", "content", "status", "words"),
    [
        ('family gaussian\ndata "file"', csv(DATA.assign(rare=[1] + [None] * 29)), 3, "most often in rare"),
        ('family gaussian\ndata "file"\ngroups g', csv(DATA.assign(g=[1] + [2] * 29)), 3, "Group 1 has only one row"),
        ('family gaussian\ndata "file"', csv(DATA.reset_index()), 0, "variables all - [index]"),
        ('family ordinal\ndata "file"', csv(COUNTS), 0, "data counts(...)"),
        ('family ising\ndata "file"', csv(ANSWERS.assign(age=np.arange(200) % 40)), 2, "age has 40 different values"),
        (HEAD + 'markov(graph("file"))', "from,to", 0, "file lists no edges"),
    ],
    ids=range(6),
)
def test_a_likely_slip_is_pointed_out(run, spec, content, status, words):
    outcome = run(spec, content)
    assert (outcome.status, outcome.err.count(words)) == (status, 1)


SAMPLES = 'family gaussian\ndata "file"'


@pytest.mark.parametrize(
    ("spec", "content", "words"),
    [
        (SAMPLES, "a,b\n1,2\n3,4o\n5,7", 'file:3:2: "4o" in column b is not a number'),
        (SAMPLES, "a,b,a\n1,2,3\n3,4,5", 'file:1:3: two columns are called "a"'),
        (SAMPLES + "\nvariables [a, id]", "a,id\n1,x\n3,y", "This column holds text"),
        (SAMPLES, DATA.corr().to_csv(), "data covariance("),
        (SAMPLES, csv(DATA.cov()), "square symmetric matrix"),
        (SAMPLES, "a,b\n1,\n,2\n3,", "every row has a missing value"),
        (
            'family gaussian\ndata samples("file", missing = error)',
            "a,b\n1,2\n3,NA",
            "file:3:2: a value of b is missing",
        ),
        ('family gaussian\ndata "clen.csv"', None, 's.pos:2:1: .*no such file.*Did you mean "clean.csv"'),
        ('family ising\ndata "file"', "a,b\n0,1\n1,0\n0,1\n1,2\n0,0", "file:5:2: 2 is a third value of b"),
        ('family ordinal\ndata "file"\nvariables [a]', "a,b\nlow,1\nhigh,2", "Declare them from lowest to highest"),
        ('family binary\ndata counts("file")', "a,count\n0,5\n1,-2", "file:3:2: this count is missing or negative"),
        ('family binary\ndata counts("file")', "a;count\n0;950\n1;1.204", 'file:3:2: "1.204" in column count is ambig'),
        (HEAD + 'markov(graph("file"))', "from,to\nb,hohe", "file:2:2: .*Did you mean höhe"),
        (HEAD + 'penalty lasso(matrix("file"))', "0,1\n1,0", "this is for 2 variables, but the model has 3"),
    ],
    ids=range(14),
)
def test_a_faulty_file_is_located(run, spec, content, words):
    outcome = run(spec, content)
    assert (outcome.status, outcome.out) == (2, "")
    assert re.search(words.replace("(", r"\("), outcome.err, re.DOTALL), outcome.err
