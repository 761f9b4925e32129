"""The edges of a result, each with a strength that does not depend on the data's units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from posdsl.compiler.families.catalogue import family_of
from posdsl.compiler.forms.packing import Array
from posdsl.grammar.diagnostics import SpecError

if TYPE_CHECKING:
    import networkx
    import pandas

Content = Mapping[str, Any]
_MEAN_SIDE = "is the mean side"  # a key that only `mean_side` adds


def is_directed(content: Content) -> bool:
    return family_of(content).directed


def measure(content: Content) -> str:
    """What the strength of an edge is."""
    return family_of(content).mean_measure if is_mean_side(content) else family_of(content).measure


def is_mean_side(content: Content) -> bool:
    return _MEAN_SIDE in content


def mean_side(content: Content) -> Content:
    """The result with the graph of its mean side as its `edges`, for any view to show."""
    if "mean_edges" not in content:
        advice = "A result has one where its spec restricts entries of Sigma off the diagonal."
        raise SpecError("this result has no graph on the mean side", advice=advice)
    view = {key: value for key, value in content.items() if key not in ("mean_edges", "ties", "intervals")}
    if "mean_edges" in content.get("intervals", ()):
        view["intervals"] = {"level": content["intervals"]["level"], "edges": content["intervals"]["mean_edges"]}
    return view | {"edges": content["mean_edges"], _MEAN_SIDE: True}


def whole_mean_side(content: Content) -> dict[str, Array]:
    """The strengths on the mean side of every pair, and not only of the `mean_edges`."""
    strength, is_pair = family_of(content).mean_strengths, ~np.eye(len(content["variables"]), dtype=bool)
    return {group: np.where(is_pair, strength(own), 0.0) for group, own in by_group(content).items()}


def sides(content: Content) -> list[Content]:
    """Each graph of a result, the sparser first."""
    both = [content, mean_side(content)] if "mean_edges" in content else [content]
    return sorted(both, key=lambda side: len(side["edges"]))


def intervals(content: Content) -> dict[str, Array]:
    """For each group, a row for each edge with its standard error and the ends of its interval; if there are any."""
    by_edge = content.get("intervals", {}).get("edges", ())
    return {group: np.reshape(rows, (-1, 3)) for group, rows in zip(content.get("groups", [""]), by_edge, strict=False)}


def by_group(content: Content) -> dict[str, dict[str, Any]]:
    """The arrays of each group, or of "" if there are none."""
    arrays = content["estimate"].items()
    groups = content.get("groups", ("",))
    return {group: {name: each[group] if isinstance(each, dict) else each for name, each in arrays} for group in groups}


def strengths(content: Content) -> dict[str, Array]:
    """A matrix of strengths for each group, or for "" if there are none. In a directed model it is [parent, child]."""
    family = family_of(content)
    if is_mean_side(content):
        is_edge, ends = np.zeros((len(content["variables"]),) * 2, dtype=bool), edge_ends(content)
        is_edge[tuple(ends)] = is_edge[tuple(ends[::-1])] = True
        return {group: np.where(is_edge, family.mean_strengths(own), 0.0) for group, own in by_group(content).items()}
    return {group: family.strengths(own, lambda: edge_ends(content)) for group, own in by_group(content).items()}


def capped(matrices: dict[str, Array]) -> dict[str, Array]:
    """For a drawing: an infinite strength becomes one and a half times the largest of the others."""
    most = 1.5 * max(np.abs(each[np.isfinite(each)]).max(initial=0.0) for each in matrices.values()) or 1.0
    return {group: np.clip(each, -most, most) for group, each in matrices.items()}


def edge_ends(content: Content) -> Array:
    """The edges as two rows of indices."""
    places = {name: i for i, name in enumerate(content["variables"])}
    return np.array([[places[a], places[b]] for a, b in content["edges"]], dtype=np.int64).reshape(-1, 2).T


def weights(content: Content) -> dict[str, Array]:
    """A strength for each edge. With groups, `weight` is the mean over them by size, and `weight:NAME` that of one.

    Any standard errors and intervals follow; and then the strength on the mean side, if that side has a graph.
    """
    ends, sizes = tuple(edge_ends(content)), content.get("groups", {"": 1})
    has_edges = bool(content["edges"])  # a sparse matrix answers an empty index with another sparse one
    columns = {group: matrix[ends] if has_edges else np.empty(0) for group, matrix in strengths(content).items()}
    found = _by_size("weight", columns, sizes)
    for group, rows in intervals(content).items():
        names = (f"{name}:{group}" if group else name for name in ("se", "lower", "upper"))
        found |= dict(zip(names, rows.T, strict=True))
    if "mean_edges" in content:
        family = family_of(content)
        columns = {group: family.mean_strengths(own)[ends] for group, own in by_group(content).items()}
        found |= _by_size(family.mean_measure, columns, sizes)
    return found


def _by_size(name: str, columns: dict[str, Array], sizes: Mapping[str, int]) -> dict[str, Array]:
    mean = np.sum([columns[group] * size for group, size in sizes.items()], axis=0) / sum(sizes.values())
    return {name: mean} | {f"{name}:{group}": column for group, column in columns.items() if group}


def as_graph(content: Content) -> networkx.Graph:
    import networkx as nx

    graph, columns = nx.DiGraph() if is_directed(content) else nx.Graph(), weights(content)
    graph.add_nodes_from(content["variables"])
    for k, (a, b) in enumerate(content["edges"]):
        graph.add_edge(a, b, **{key: float(column[k]) for key, column in columns.items()})
    return graph


def interval_table(content: Content) -> pandas.DataFrame | None:
    """A row for each edge of each side and group, or None if the result has no standard errors."""
    import pandas as pd

    parts = []
    for side in sides(content):
        ends, matrices = tuple(edge_ends(side)), strengths(side)
        for group, rows in intervals(side).items():
            part = pd.DataFrame(side["edges"], columns=["source", "target"]).assign(
                **({"group": group} if group else {})
            )
            part = part.assign(measure=measure(side), estimate=matrices[group][ends])
            parts.append(part.assign(se=rows[:, 0], lower=rows[:, 1], upper=rows[:, 2]))
    return pd.concat(parts, ignore_index=True) if parts else None
