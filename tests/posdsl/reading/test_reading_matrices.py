"""Matrices, vectors and edge lists."""

import contextlib
import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from posdsl.grammar.diagnostics import DataError
from posdsl.reading import read_edges, read_matrix, read_table, read_vector

S = [[4, 0.5, -1], [0.5, 5, 2], [-1, 2, 6]]
ABC = ("a", "b", "c")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file whose lines are given with a slash between them."""
    monkeypatch.chdir(tmp_path)

    def write(text):
        (tmp_path / "f.csv").write_text(text.replace("/", "\n") + "\n", encoding="utf-8")
        return "f.csv"

    return write


MATRICES = [
    (",a,b,c/a,4,.5,-1/b,.5,5,2/c,-1,2,6", ABC),
    ("name,a,b,c/a,4,.5,-1/b,.5,5,2/c,-1,2,6", ABC),
    ("Covariances/;a;b;c/a;4;0,5;-1/b;0,5;5;2/c;-1;2;6", ABC),
    ("a b c/a 4 .5 -1/b .5 5 2/c -1 2 6", ABC),
    ("a,b,c/4,.5,-1/.5,5,2/-1,2,6", ABC),
    ("a,4,.5,-1/b,.5,5,2/c,-1,2,6", ABC),
    (",a,b,c/c,-1,2,6/a,4,.5,-1/b,.5,5,2", ABC),
    (",a,b,c/1,4,.5,-1/2,.5,5,2/3,-1,2,6", ABC),
    (",V1,V2,V3/a,4,.5,-1/b,.5,5,2/c,-1,2,6", ABC),
    (",a,b,c/a,4,,/b,.5,5,/c,-1,2,6", ABC),
    (",a,b,c/a,4,.5,-1/b,NA,5,2/c,NA,NA,6", ABC),
    ("a 4/b .5 5/c -1 2 6", ABC),
    ("a,b,c/4/.5,5/-1,2,6", ABC),
    (",X1a,b.c,d/1a,4,.5,-1/b-c,.5,5,2/d,-1,2,6", ("1a", "b-c", "d")),
    (",10,20,30/10,4,.5,-1/20,.5,5,2/30,-1,2,6", ("10", "20", "30")),
    ("4,.5,-1/.5,5,2/-1,2,6", None),
    (",0,1,2/0,4,.5,-1/1,.5,5,2/2,-1,2,6", None),
    ("0,1,2/4,.5,-1/.5,5,2/-1,2,6", None),
    ("4/.5 5/-1 2 6", None),
    ("4 .5 -1/  5 2/    6", None),
    ("4,.5,-1/,5,2/,,6", None),
]


@pytest.mark.parametrize(("text", "names"), MATRICES)
def test_matrix_layouts(write, text, names):
    matrix = read_matrix(write(text))
    assert matrix.names == names
    assert_array_equal(matrix.values, S)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b/a,1,.5/b,.4,1", r"f.csv:2:3: .* \[a, b\] is 0.5, but \[b, a\] is 0.4 \(f.csv:3:2\)"),
        (",a,b/a,1,.5/z,.5,1", 'only the rows have "z"'),
        (",a,a/a,1,.5/a,.5,1", "two rows"),
        (",a,b,c/a/b,.5/c,.1,.2", "no diagonal"),
        (",a,b,c/a,,.5,.1/b,,,.2/c", "no diagonal"),
        ("a,b,c/.5/.1,.2", "no diagonal"),
        ("1,0,0/0,1,NaN/0,0,1", "f.csv:2:3: .* missing"),
        ("1/0,1/0,,1", "f.csv:3:2: .* missing"),
        ("1,0/0,inf", "f.csv:2:2: .* infinite"),
        ("1,0,0/0,1,x/0,0,1", 'f.csv:2:3: "x" is not a number'),
        ("1,0,0/0,1,0,7/0,0,1", "f.csv:2: this row has 4 entries"),
        ("a,b/1,2/3,4/5,6", "3 rows and 2 columns"),
        (",a,b", "no matrix"),
    ],
)
def test_matrix_faults(write, text, message):
    with pytest.raises(DataError, match=message):
        read_matrix(write(text))


def test_matrix_options_and_frames(write):
    assert read_matrix(write("0,inf/Inf,0"), allow_infinite=True).values[0, 1] == np.inf
    with pytest.raises(DataError, match="not symmetric"):
        read_matrix([[0, np.inf], [1, 0]], allow_infinite=True)
    assert_array_equal(read_matrix([[1, 2], [3, 4]], symmetric=False).values, [[1, 2], [3, 4]])
    rounded = read_matrix([[1e9, 1], [3, 1e9]]).values
    assert rounded[0, 1] == rounded[1, 0] == 2
    with pytest.raises(DataError, match="not symmetric"):
        read_matrix([[1e-9, 1e-10], [2e-10, 1e-9]])
    frame = pd.DataFrame(S, ABC, ABC).iloc[::-1]
    for source in (frame, frame.reset_index()):
        matrix = read_matrix(source)
        assert (matrix.names, matrix.values.tolist()) == (ABC, S)


VECTORS = [
    ("1.5,-2,3", None),
    ("1.5/-2/3", None),
    ("h/1.5/-2/3", None),
    ("h,1.5,-2,3", None),
    (",0/0,1.5/1,-2/2,3", None),
    ('"x"/"1" 1.5/"2" -2/"3" 3', None),
    ("a;b;c/1,5;-2;3", ABC),
    (",a,b,c/0,1.5,-2,3", ABC),
    ("a,1.5/b,-2/c,3", ABC),
    ("name,h/a,1.5/b,-2/c,3", ABC),
    (",0/a,1.5/b,-2/c,3", ABC),
]


@pytest.mark.parametrize(("text", "names"), VECTORS)
def test_vector_layouts(write, text, names):
    vector = read_vector(write(text))
    assert (vector.names, vector.values.tolist()) == (names, [1.5, -2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [("1,2/3,4", "f.csv:1:2: there are several"), ("1/x/3", 'f.csv:2:1: "x"'), ("1,,3", "f.csv:1:2: .* missing")],
)
def test_vector_faults(write, text, message):
    with pytest.raises(DataError, match=message):
        read_vector(write(text))


def test_vectors_from_arrays(tmp_path):
    np.save(tmp_path / "p.npy", np.asfortranarray(np.arange(8).reshape(2, 2, 2)))
    assert_array_equal(read_vector(tmp_path / "p.npy").values, np.arange(8))
    assert read_vector(pd.Series([1, 2, 3], ABC)).names == ABC


EDGES = [
    "a,b/b,c",
    "a b/b c",
    "a -> b/b -> c",
    "from;to;weight/a;b;0,5/b;c;1",
    "child,parent/b,a/c,b",
    "To,From/b,a/c,b",
    "node1,node2/a,b/b,c",
    '"","from","to"/"1","a","b"/"2","b","c"',
    "from to/1 a b/2 b c",
    "My graph/source,target/a,b/b,c",
    "a,b,0.5/b,c",
]


@pytest.mark.parametrize("text", EDGES)
def test_edge_layouts(write, text):
    assert read_edges(write(text), ABC) == [("a", "b"), ("b", "c")]


def test_edge_faults(write):
    assert read_edges(write("from,to"), ABC) == []
    with pytest.raises(DataError, match=r'f.csv:3:2: "Thihg" .*\nDid you mean Thigh'):
        read_edges(write("from,to/Hip,Thigh/Hip,Thihg"), ["Hip", "Thigh"])
    with pytest.raises(DataError, match=r"f\.csv:1:1"):
        read_edges(write("X1,X2/x2,x3"), ["x1", "x2", "x3"])
    with pytest.raises(DataError, match=r"f\.csv:2:2: this edge lacks"):
        read_edges(write("a,b/c/b,c"), ABC)


def test_an_edge_list_may_mark_a_name_as_text(write):
    assert read_edges(write("from,to/'-x,b"), ["-x", "b"]) == [("-x", "b")]


def use_table(path):
    table = read_table(path)
    for name in table.names:
        table.categories(name)
    table.numbers([name for name in table.names if name not in table.textual])


def test_damaged_files_give_results_or_data_errors(write):
    rng = random.Random(0)
    texts = [text for text, _ in MATRICES + VECTORS] + EDGES
    pieces = [*',,;;//  \t"#.-01a', "NA", "inf", "", "", "\xa0", "\ufeff"]
    for _ in range(400):
        text = rng.choice(texts)
        for _ in range(rng.randint(1, 4)):
            i = rng.randrange(len(text) + 1)
            text = text[:i] + rng.choice(pieces) + text[i + rng.choice([0, 1, 2, 30]) :]
        path = write(text)
        for reader in (use_table, read_matrix, read_vector, lambda path: read_edges(path, ABC)):
            with contextlib.suppress(DataError):
                reader(path)
