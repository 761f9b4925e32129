"""Sparse models beside the cross products of their data, which any certified solver must look at."""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from benchmarks import peers
from benchmarks.measure import Data, Row, Skipped, in_new_process, shown, timed, warm_fit

_ROWS = 500
_BLOCK = 2_000  # variables on each side of a block of cross products
_SPEC = "family gaussian\nstatistic correlation\n"
_LASSO = "penalty lasso(0.3)"
_FIT = """
import time, posdsl
from benchmarks import sparse
model, rows = posdsl.Model({spec!r}), sparse.{graph}({n}, {d})
model.fit(rows[:, :1500])
start = time.perf_counter()
result = model.fit(rows)
print(time.perf_counter() - start, result.certificate.residual, len(result.edges))
"""


def chain(n: int, d: int, correlation: float = 0.6) -> np.ndarray:
    return tree(n, np.arange(-1, d - 1), correlation)


def tree(n: int, parents: np.ndarray, correlation: float) -> np.ndarray:
    """Each variable after the first has this correlation with its parent, which comes before it."""
    columns = np.random.default_rng(0).standard_normal((len(parents), n))
    for child in range(1, len(parents)):
        columns[child] = correlation * columns[parents[child]] + np.sqrt(1 - correlation**2) * columns[child]
    return columns.T


def scale_free(n: int, d: int) -> np.ndarray:
    """A tree by preferential attachment: each new variable joins an end of a random earlier edge."""
    rng, ends = np.random.default_rng(1), [0]
    for child in range(1, d):
        ends += [ends[rng.integers(len(ends))], child]
    return tree(n, np.array([-1, *ends[1::2]]), 0.5)


def grid(n: int, d: int) -> np.ndarray:
    """About d variables on a square lattice, with a correlation of 0.5 for each step along a row or a column."""
    side = round(d**0.5)
    field = np.random.default_rng(0).standard_normal((side, side, n))
    for lines in (field, field.transpose(1, 0, 2)):
        for k in range(1, side):
            lines[k] = 0.5 * lines[k - 1] + np.sqrt(0.75) * lines[k]
    return field.reshape(-1, n).T


def cross_products_time(rows: np.ndarray) -> float:
    """Each pair once, in double precision, by BLAS's dsyrk and dgemm on blocks."""
    blocks = [np.asfortranarray(rows[:, start : start + _BLOCK]) for start in range(0, rows.shape[1], _BLOCK)]

    def multiply() -> None:
        for k, block in enumerate(blocks):
            blas.dsyrk(1.0, block, trans=True)
            for other in blocks[:k]:
                blas.dgemm(1.0, block, other, trans_a=True)

    return timed(multiply)[0]


def _beside_products(graph: str, d: int, lines: str = _LASSO, target: str = "") -> Row:
    printed, peak = in_new_process(_FIT.format(spec=_SPEC + lines, graph=graph, n=_ROWS, d=d))
    (seconds, residual, edges), unit = map(float, printed.split()), cross_products_time(chain(_ROWS, d))
    terms = lines.replace("penalty ", "").replace("\n", " with ")
    problem = f"{graph.replace('_', '-')} of {d:,}, {terms}: {edges:,.0f} edges"
    ours = f"{shown(seconds, residual)}, peak of {peak / 1e6:,.0f} MB"
    return Row(problem, ours, f"all cross products: {shown(unit)}", seconds / unit, target)


def sparse_growth(data: Data) -> Iterator[Row]:
    for d in (5_000, 10_000, 20_000, 50_000):
        yield _beside_products("chain", d, target="<= 8" if d == 20_000 else "")


def sparse_graphs(data: Data) -> Iterator[Row]:
    yield _beside_products("grid", 141**2)
    yield _beside_products("scale_free", 20_000)
    yield _beside_products("chain", 20_000, f"mtp2\n{_LASSO}")


def sparse_peers(data: Data) -> Iterator[Row]:
    """The peer is given the correlation matrix, and we the rows."""
    rows = chain(_ROWS, 4_000)
    seconds, result = warm_fit(_SPEC + _LASSO, data=rows)
    problem, ours = "chain of 4,000, lasso(0.3)", shown(seconds, result.certificate.residual)
    dense = warm_fit(_SPEC + _LASSO, 0, data=rows, backend="golazo")[0]
    yield Row(problem, ours, f"its dense backend: {shown(dense)}", dense / seconds)
    try:
        theirs, K = peers.quic(np.corrcoef(rows.T), 0.3)
    except Skipped as reason:
        print(f"skipped: {reason}", file=sys.stderr)
        return
    difference = np.abs(K - result.K.to_numpy()).max()
    yield Row(problem, ours, f"QUIC: {shown(theirs)}, within {difference:.0e} of ours", theirs / seconds)
