"""The edges of a result, each with a strength that does not depend on the data's units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from posdsl.compiler.forms.packing import Array

if TYPE_CHECKING:
    import networkx

Content = Mapping[str, Any]


def is_directed(content: Content) -> bool:
    return "Lambda" in content["estimate"]


def measure(content: Content) -> str:
    """What the strength of an edge is."""
    if content["family"] == "gaussian":
        return "standardised coefficient" if is_directed(content) else "partial correlation"
    return "coupling J" if content["family"] == "ising" else "mean log odds ratio"


def strengths(content: Content) -> dict[str, Array]:
    """A matrix of strengths for each group, or for "" if there are none. In a directed model it is [parent, child]."""
    estimate = content["estimate"]
    if is_directed(content):
        deviations = np.sqrt(estimate["Sigma"].diagonal())
        return {"": (estimate["Lambda"] * deviations / deviations[:, None]).T}
    if "K" in estimate:
        return {
            group: _partial(K) for group, K in (estimate["K"] if "groups" in content else {"": estimate["K"]}).items()
        }
    if "J" in estimate:
        return {"": estimate["J"]}
    p = estimate["p"].reshape([len(levels) for levels in estimate["levels"]])
    matrix = np.zeros((p.ndim, p.ndim))
    for i, j in edge_ends(content).T:
        matrix[i, j] = matrix[j, i] = _log_odds_ratio(np.moveaxis(p, (i, j), (0, 1)))
    return {"": matrix}


def _partial(K: Array) -> Array:
    scale = np.sqrt(np.abs(K.diagonal()))
    partial = 0.0 - K / scale / scale[:, None]
    np.fill_diagonal(partial, 0.0)
    return partial


def _log_odds_ratio(p: Array) -> float:
    """Mantel and Haenszel's, over adjacent levels and given the rest; capped where zeros make it infinite."""
    total = p[:-1, :-1] + p[1:, 1:] + p[1:, :-1] + p[:-1, 1:] + 1e-300
    concordant, discordant = (p[:-1, :-1] * p[1:, 1:] / total).sum(), (p[1:, :-1] * p[:-1, 1:] / total).sum()
    least = 1e-4 * max(concordant, discordant, 1e-300)
    return float(np.log(max(concordant, least) / max(discordant, least)))


def edge_ends(content: Content) -> Array:
    """The edges as two rows of indices."""
    places = {name: i for i, name in enumerate(content["variables"])}
    return np.array([[places[a], places[b]] for a, b in content["edges"]], dtype=np.int64).reshape(-1, 2).T


def weights(content: Content) -> dict[str, Array]:
    """A strength for each edge. With groups, `weight` is the mean over them by size, and `weight:NAME` that of one."""
    ends, sizes = tuple(edge_ends(content)), content.get("groups", {"": 1})
    columns = {group: matrix[ends] for group, matrix in strengths(content).items()}
    mean = np.sum([columns[group] * size for group, size in sizes.items()], axis=0) / sum(sizes.values())
    return {"weight": mean} | {f"weight:{group}": column for group, column in columns.items() if group}


def as_graph(content: Content) -> networkx.Graph:
    import networkx as nx

    graph, columns = nx.DiGraph() if is_directed(content) else nx.Graph(), weights(content)
    graph.add_nodes_from(content["variables"])
    for k, (a, b) in enumerate(content["edges"]):
        graph.add_edge(a, b, **{key: float(column[k]) for key, column in columns.items()})
    return graph
