"""The edges of a result, each with a strength that does not depend on the data's units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from posdsl.compiler.families.catalogue import family_of
from posdsl.compiler.forms.packing import Array

if TYPE_CHECKING:
    import networkx

Content = Mapping[str, Any]


def is_directed(content: Content) -> bool:
    return family_of(content).directed


def measure(content: Content) -> str:
    """What the strength of an edge is."""
    return family_of(content).measure


def by_group(content: Content) -> dict[str, dict[str, Any]]:
    """The arrays of each group, or of "" if there are none."""
    arrays = content["estimate"].items()
    groups = content.get("groups", ("",))
    return {group: {name: each[group] if isinstance(each, dict) else each for name, each in arrays} for group in groups}


def strengths(content: Content) -> dict[str, Array]:
    """A matrix of strengths for each group, or for "" if there are none. In a directed model it is [parent, child]."""
    family = family_of(content)
    return {group: family.strengths(own, lambda: edge_ends(content)) for group, own in by_group(content).items()}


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
