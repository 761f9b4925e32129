"""What a covariance matrix or a DAG implies, without any fit.

A matrix is a DataFrame, an array or the path of a file, and holds covariances or correlations. Variables without
labels are called x1, x2 and so on.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from posdsl.compiler import graphs
from posdsl.compiler.builtins.paired import paired
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.families.directed.ordering import marginalise, weakest_coefficients
from posdsl.compiler.families.gaussian.existence import is_regular
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.language.context import Context
from posdsl.grammar.diagnostics import DataError, PosdslError, Source, Span, SpecError, listing, spell
from posdsl.io.files import DiskFiles
from posdsl.reading import read_matrix

__all__ = [
    "PairedThresholds",
    "cis_equivalence_class",
    "cis_orderings",
    "excess_correlation",
    "paired_thresholds",
    "path_product",
    "single_linkage",
    "spanning_forest",
]

_MOST_ORDERED = 15  # variables, each subset of which may have to be visited
_MOST_ORDERINGS = 100_000
_MOST_DAGS = 10_000
_ROUNDING = 1e-10


def _covariance(source: Any) -> tuple[Array, tuple[str, ...], str]:
    """The values, the names, and the place for messages."""
    matrix = read_matrix(source)
    S = np.array(matrix.values, dtype=float)
    names = matrix.names or tuple(f"x{i + 1}" for i in range(len(S)))
    advice = "Give a covariance or correlation matrix, such as frame.cov()."
    if (wrong := S.diagonal() <= 0).any():
        cause = f"the variance of {spell(names[int(wrong.argmax())])} is not positive"
        raise DataError(cause, advice=advice, place=matrix.origin)
    R = graphs.to_correlation(S)
    if (beyond := np.argwhere(np.abs(R) > 1 + 1e-6)).size:
        i, j = beyond[0]
        cause = f"the correlation of {spell(names[i])} and {spell(names[j])} is {R[i, j]:.4g}, which is outside -1 to 1"
        raise DataError(cause, advice=advice, place=matrix.origin)
    return S, names, matrix.origin


def _correlation(source: Any) -> tuple[Array, tuple[str, ...]]:
    S, names, _ = _covariance(source)
    return np.clip(graphs.to_correlation(S), -1.0, 1.0), names


def _graph(R: Array, names: Sequence[str], pairs: Iterable[Any]) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_weighted_edges_from((names[i], names[j], float(R[i, j])) for i, j in pairs)
    return graph


def spanning_forest(matrix: Any) -> nx.Graph:
    """The maximum weight spanning forest of the positive correlations, with each as its edge's `weight`."""
    R, names = _correlation(matrix)
    parents = graphs.spanning_forest(R)[1]
    return _graph(R, names, ((parent, v) for v, parent in enumerate(parents) if parent >= 0))


def single_linkage(matrix: Any) -> pd.DataFrame:
    """For each pair, the smallest correlation on its path in the spanning forest, or zero where there is none.

    This is Z in Lauritzen, Uhler and Zwiernik (2019), equation (13), on the correlation scale.
    """
    R, names = _correlation(matrix)
    return pd.DataFrame(graphs.single_linkage(R), list(names), list(names))


def path_product(matrix: Any, *, forest: bool = True) -> pd.DataFrame:
    """For each pair, the product of the correlations on its path in the spanning forest, or zero where there is none.

    With `forest=False` it is the largest product over all paths of positive correlations: W in Lauritzen, Uhler and
    Zwiernik (2019), equation (14). Both are on the correlation scale.
    """
    R, names = _correlation(matrix)
    if forest:
        return pd.DataFrame(graphs.path_product(R), list(names), list(names))
    W = np.maximum(R, 0.0)
    for v in range(len(W)):  # Floyd and Warshall, with products for sums
        np.maximum(W, np.outer(W[v], W[v]), out=W)
    return pd.DataFrame(W, list(names), list(names))


def excess_correlation(matrix: Any) -> nx.Graph:
    """The pairs whose correlation, their `weight`, is positive and at least their path product along the forest.

    It contains the graph of the MLE under `mtp2` (Lauritzen, Uhler and Zwiernik 2019, Proposition 4.3).
    """
    R, names = _correlation(matrix)
    return _graph(R, names, np.argwhere(np.triu(graphs.excess_correlation(R))))


def cis_orderings(matrix: Any, *, epsilon: float = 0.0) -> list[tuple[str, ...]]:
    """Every ordering in which no regression of a variable on the earlier ones has a negative coefficient.

    Standardised coefficients down to -epsilon count as zero, as in `cis(search)`. The list is empty if there is no
    such ordering. The limits are 15 variables and 100,000 orderings. See Lodhia, Hütter, Uhler and Zwiernik,
    Theorem 6.2.
    """
    if isinstance(epsilon, bool) or not isinstance(epsilon, numbers.Real) or not 0 <= float(epsilon) < math.inf:
        raise SpecError(f"epsilon must be a number, at least 0, but it is {epsilon!r}")
    S, names, origin = _covariance(matrix)
    one_only = "To find one ordering, fit a spec with cis(search)."
    if len(S) > _MOST_ORDERED:
        cause = f"there are {len(S):,} variables, and the limit for listing all orderings is {_MOST_ORDERED}"
        raise DataError(cause, advice=one_only, place=origin)
    if not is_regular(R := graphs.to_correlation(S)):
        advice = "Leave out a variable that the others determine."
        raise DataError("this is not positive definite, so its regressions are not unique", advice=advice, place=origin)
    known: dict[tuple[int, ...], list[tuple[int, ...]]] = {(v,): [(v,)] for v in range(len(R))}

    def orderings(left: tuple[int, ...], K: Array) -> list[tuple[int, ...]]:
        found: list[tuple[int, ...]] = []
        for k in np.flatnonzero(weakest_coefficients(K)[0] >= -epsilon - _ROUNDING).tolist():
            if (rest := left[:k] + left[k + 1 :]) not in known:
                known[rest] = orderings(rest, marginalise(K, k))
            found += [(*start, left[k]) for start in known[rest]]
            if len(found) > _MOST_ORDERINGS:
                cause = f"there are more than {_MOST_ORDERINGS:,} CIS orderings, which is the limit"
                raise DataError(cause, advice=one_only, place=origin)
        return found

    everything = tuple(range(len(R)))
    found = known.get(everything) or orderings(everything, np.linalg.inv(R))
    return [tuple(names[v] for v in ordering) for ordering in sorted(found)]


def _as_dag(dag: Any) -> nx.DiGraph:
    advice = "Give a networkx DiGraph, such as result.graph of a directed model, or a list of (parent, child) pairs."
    if isinstance(dag, nx.Graph):
        if not dag.is_directed():
            raise DataError("this graph is not directed", advice=advice, place="the DAG")
        graph = nx.DiGraph(dag)
    else:
        if isinstance(dag, str) or not isinstance(dag, Iterable):
            raise DataError(f"expected a graph or its arcs, but got {dag!r}", advice=advice, place="the DAG")
        graph = nx.DiGraph()
        for arc in dag:
            is_pair = isinstance(arc, tuple | list | np.ndarray) and len(arc) == 2
            if not is_pair or not all(isinstance(end, Hashable) and end is not None for end in arc):
                raise DataError(f"{arc!r} is not a pair of names", advice=advice, place="the DAG")
            graph.add_edge(*arc)
    if not nx.is_directed_acyclic_graph(graph):
        cycle = [str(parent) for parent, _ in nx.find_cycle(graph)]
        cause = f"there is a cycle: {' -> '.join([*cycle, cycle[0]])}"
        raise DataError(cause, advice="Remove or reverse one of these arcs.", place="the DAG")
    return graph


def cis_equivalence_class(dag: nx.DiGraph | Iterable[Sequence[Any]]) -> list[nx.DiGraph]:
    """Every DAG that gives the same model under `cis` as this one, which comes first. The limit is 10,000 DAGs.

    `dag` is a DiGraph, or (parent, child) pairs. The class is reached by reversing, again and again, an arc whose
    tail has no parent and whose head has no other (Lodhia, Hütter, Uhler and Zwiernik, Theorem 4.3).
    """
    graph = _as_dag(dag)
    nodes = list(graph)
    number = {node: v for v, node in enumerate(nodes)}
    members = [tuple(tuple(sorted(number[parent] for parent in graph.pred[node])) for node in nodes)]
    seen = set(members)
    for parents in members:  # the list grows as it is read
        for child, own in enumerate(parents):
            if len(own) == 1 and not parents[own[0]]:
                changed = list(parents)
                changed[child], changed[own[0]] = (), (child,)
                if (member := tuple(changed)) not in seen:
                    seen.add(member)
                    members.append(member)
        if len(members) > _MOST_DAGS:
            cause = f"the class has more than {_MOST_DAGS:,} DAGs, which is the limit"
            raise DataError(cause, advice="Take each connected component by itself.", place="the DAG")
    dags = [nx.empty_graph(nodes, nx.DiGraph) for _ in members]
    for each, parents in zip(dags, members, strict=True):
        each.add_edges_from((nodes[parent], nodes[child]) for child, own in enumerate(parents) for parent in own)
    return dags


class PairedThresholds(NamedTuple):
    """Weights of `lasso(l1)` and `fused(l2)` that are enough for each structure, whatever the other weight is."""

    diagonal: float  # l1, for no edges
    block_diagonal: float  # l1, for no edges across
    symmetric: float  # l2, for every entry of K to equal its twin


def paired_thresholds(matrix: Any, left: str | Sequence[str], right: str | Sequence[str]) -> PairedThresholds:
    """The thresholds of Ranciati and Roverato (Theorem 4.1, Propositions B.1 and B.2), in the units of the matrix.

    `left` and `right` are as in `paired`: two patterns such as "*_T", or two lists. Every variable needs a twin.
    """
    S, names, origin = _covariance(matrix)
    sides = []
    for side in (left, right):
        if not isinstance(side, Iterable):
            raise SpecError(f'expected a pattern such as "*_T", or a list of names, but got {side!r}')
        sides.append(side if isinstance(side, str) else tuple(map(str, side)))
    context = Context(DiskFiles(), Span(Source(origin, ""), 1, 1, 1, 1), FAMILIES["gaussian"], names, names)
    try:
        paired(context, *sides)
    except PosdslError as error:
        error.place = origin
        raise
    assert context.twins is not None
    L, R = context.twins
    if alone := [spell(name) for v, name in enumerate(names) if v not in L and v not in R]:
        cause = f"{listing(alone)} {'has' if len(alone) == 1 else 'have'} no twin"
        raise DataError(cause, advice="Give the matrix of the paired variables only.", place=origin)
    twin = np.empty(len(S), dtype=np.int64)
    twin[L], twin[R] = R, L
    return PairedThresholds(
        diagonal=float(np.abs(np.triu(S, 1)).max()),
        block_diagonal=float(np.abs(S[np.ix_(L, R)]).max()),
        symmetric=float(np.abs(S - S[np.ix_(twin, twin)]).max() / 2),
    )
