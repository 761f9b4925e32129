"""Each limit is documented, refuses under a memory cap, and leaves room for long specs and files."""

import cProfile
import itertools
import json
import os
import pstats
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from spec_tools import correlated

import posdsl
from posdsl.compiler import limits
from posdsl.compiler.families.laplacian import family as laplacian
from posdsl.compiler.families.pseudo import family as pseudo
from posdsl.compiler.families.sparse.limits import MOST_SPARSE_VARIABLES
from posdsl.grammar import lexer, parser
from posdsl.reading import decoding

PAGE = Path(__file__).resolve().parents[2] / "docs" / "data-and-limits.md"
LIMITS = {
    name.removeprefix("MOST_"): value
    for module in (limits, lexer, parser, decoding)
    for name, value in vars(module).items()
    if name.startswith("MOST_")
} | {
    "SPARSE_VARIABLES": MOST_SPARSE_VARIABLES,
    "LAPLACIAN_VARIABLES": laplacian.MOST_VARIABLES,
    "ITEMS": pseudo.MOST_ITEMS,
}
ROWS = (
    "CHARACTERS TOKENS NESTING DEPTH STATEMENTS GRID COEFFICIENTS WORK BYTES VARIABLES SPARSE_VARIABLES ADMM_VARIABLES "
    "LAPLACIAN_VARIABLES GROUPS ITEMS SPINS CLIQUE CELLS MTP2_CELLS DENSE_CELLS "
    "CVXPY_VARIABLES CVXPY_CELLS CVXPY_ROWS"
)


def test_the_page_gives_every_limit():
    rows = [line for line in PAGE.read_text("utf-8").partition("## Limits")[2].split("\n") if line.startswith("|")]
    figures = [int(row.split("|")[2].replace(",", "")) for row in rows[2:]]
    assert dict(zip(ROWS.split(), figures, strict=True)) == LIMITS


def spec(d, lines="", family="gaussian"):
    return f"family {family}\nvariables [{', '.join(f'v{i}' for i in range(d))}]\n{lines}"


def chained(first, link, count, last):
    return spec(2, "\n".join([first, *(link.format(i=i, j=i + 1) for i in range(count)), last.format(j=count)]))


def past_the_limits():
    yield "CHARACTERS", "#" * (parser.MOST_CHARACTERS + 1)
    yield "TOKENS", spec(2, "K[v0, v1] <= " + "1+" * (parser.MOST_TOKENS // 2) + "1")
    yield "NESTING", spec(2, "K[v0, v1] <= " + "(" * 10_000)
    yield "DEPTH", spec(2, "K[v0, v1] <= " + "- " * 5_000 + "1")
    yield "DEPTH", chained("define f0 { mtp2 }", "define f{j} {{ f{i} }}", 1_100, "f{j}")
    yield "DEPTH", chained("let x0 = K[v0, v1]", "let x{j} = max(x{i}, {j})", 1_100, "x{j} <= 0")
    yield "STATEMENTS", chained("define f0 { mtp2 }", "define f{j} {{ f{i}\nf{i} }}", 60, "f{j}")
    yield "STATEMENTS", spec(100, "for a in all { for b in all { for c in all { K[a, b] <= 0 } } }")
    yield "GRID", spec(2, "let grid = linspace(0, 1, 1e9)")
    yield "COEFFICIENTS", spec(1_000, "for v in all { K[pairs] <= 0 }")
    yield "COEFFICIENTS", spec(1_000, "K[pairs] <= sum(K[pairs])")
    yield "COEFFICIENTS", chained("let x0 = [1, 2]", "let x{j} = [x{i}, x{i}]", 60, "")
    yield "WORK", spec(500, "for v in all { let G = pairs - pairs }")
    yield "BYTES", 'family gaussian\ndata "huge.csv"'
    yield "VARIABLES", spec(limits.MOST_VARIABLES + 1)
    yield "ADMM_VARIABLES", spec(limits.MOST_ADMM_VARIABLES + 1, "K[v0, v0] <= 1")
    yield "SPARSE_VARIABLES", 'family gaussian\ndata "wide.npy"\npenalty lasso(0.3)'
    yield "LAPLACIAN_VARIABLES", spec(laplacian.MOST_VARIABLES + 1, family="laplacian")
    yield "ITEMS", spec(pseudo.MOST_ITEMS + 1, "pseudolikelihood", "ising")
    yield "GROUPS", 'family gaussian\ndata "rows.csv"\ngroups a'
    yield "SPINS", spec(limits.MOST_SPINS + 1, family="ising")
    yield "CLIQUE", spec(40, "mtp2", "ising")
    yield "CELLS", spec(30, family="binary")
    yield "MTP2_CELLS", spec(17, "mtp2", "binary")
    yield "DENSE_CELLS", spec(13, "mtp2\npalindromic", "binary")
    yield "CVXPY_VARIABLES", spec(limits.MOST_CVXPY_VARIABLES + 1, "norm(K[pairs]) <= 1")
    yield "CVXPY_CELLS", spec(11, "mtp2\npenalty lasso(0.1)", "binary")
    yield "CVXPY_ROWS", spec(140, "for x in linspace(1, 2, 12) { K[pairs] + x * K[v0, v0] <= 100 }")


UNDER_A_CAP = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
import posdsl
for name, text in json.load(sys.stdin):
    try:
        model = posdsl.Model(text)
        if name in ("CVXPY_VARIABLES", "CVXPY_ROWS"):  # which another backend would take
            model.fit("columns.csv", backend="cvxpy")
        print(json.dumps(model.check()))
    except posdsl.PosdslError as error:
        print(json.dumps([error.exit_code, error.cause, error.advice]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_each_limit_refuses_under_a_memory_cap(tmp_path):
    correlated(n=limits.MOST_GROUPS + 1).to_csv(tmp_path / "rows.csv", index=False)
    columns = pd.DataFrame(np.random.default_rng(0).standard_normal((200, limits.MOST_CVXPY_VARIABLES + 1)))
    columns.add_prefix("v").to_csv(tmp_path / "columns.csv", index=False)
    np.save(tmp_path / "wide.npy", np.random.default_rng(0).standard_normal((3, MOST_SPARSE_VARIABLES + 1)))
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(decoding.MOST_BYTES + 1)
    cases = list(past_the_limits())
    names = [name for name, _ in cases]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    options = {"capture_output": True, "text": True, "check": True, "cwd": tmp_path, "env": environment}
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], input=json.dumps(cases), **options)
    assert set(names) == set(LIMITS)
    for name, line in zip(names, run.stdout.splitlines(), strict=True):
        assert line.startswith("[2, "), (name, line)
        assert f" {LIMITS[name]:,}" in line, (name, line)


def test_the_advice_says_how_many_variables_would_fit():
    levels = "levels(all, [1, 2, 3, 4])"
    with pytest.raises(posdsl.SpecError, match="10 of these variables would fit"):
        posdsl.Model(spec(12, levels, "ordinal")).check()


def cost(work):
    """Calls and peak bytes, which unlike seconds are the same on every run."""
    profile = cProfile.Profile()
    tracemalloc.start()
    try:
        profile.runcall(work)
        return np.array([pstats.Stats(profile).total_calls, tracemalloc.get_traced_memory()[1]])
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("line", ["K[v{}, v{}] <= 0", "penalty 0.1 * abs(K[v{}, v{}])"])
def test_the_cost_of_a_spec_is_linear_in_its_lines(line):
    def check(count):
        pairs = itertools.islice(itertools.combinations(range(50), 2), count)
        return lambda: posdsl.Model(spec(50, "\n".join(itertools.starmap(line.format, pairs)))).check()

    check(1)()
    assert (cost(check(800)) < 4.4 * cost(check(200))).all()


def test_the_cost_of_a_file_is_linear_in_its_rows(tmp_path):
    def check(count):
        rows = correlated("ab", count).round(3)
        rows.set_axis([f"P{i}" for i in range(count)]).to_csv(path := tmp_path / f"{count}.csv", index_label="id")
        return lambda: posdsl.Model("family gaussian").check(path)

    check(9)()
    assert (cost(check(12_000)) < 4.4 * cost(check(3_000))).all()


def test_fifty_thousand_lines_reach_the_fast_backend():
    pairs = itertools.islice(itertools.combinations(range(320), 2), 50_000)
    model = posdsl.Model(spec(320, "\n".join(f"K[v{i}, v{j}] <= 0" for i, j in pairs)))
    assert "x <= 0 for x = K[v0, v1] and 49,999 more" in (text := model.explain())
    assert "backend     golazo" in text
