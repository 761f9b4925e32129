"""The edges of a result as a file for other programs."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Collection
from pathlib import Path

from posdsl.grammar.diagnostics import DataError, listing
from posdsl.io.tables import as_text
from posdsl.views.edges import Content, as_graph, measure, weights

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def file_format(path: str | os.PathLike[str], known: Collection[str], what: str) -> str:
    """The format that a file's suffix names."""
    advice = f"End the name with {listing(['.' + each for each in known], joiner='or')}."
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"expected the name of a file for {what}, but got {path!r}", advice=advice)
    suffix = Path(path).suffix
    if suffix[1:].lower() not in known:
        cause = f"{what} cannot be written as {suffix}" if suffix else "this name has no suffix to tell the format by"
        raise DataError(cause, advice=advice, place=str(path))
    return suffix[1:].lower()


def edges_format(path: str | os.PathLike[str]) -> str:
    return file_format(path, _WRITERS, "edges")


def write_edges(content: Content, path: Path) -> None:
    _WRITERS[edges_format(path)](content, path)


def _write_csv(content: Content, path: Path) -> None:
    columns = weights(content)
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["from", "to", *columns])
        for ends, *values in zip(content["edges"], *(column.tolist() for column in columns.values()), strict=True):
            writer.writerow([*map(as_text, ends), *values])


def _write_graphml(content: Content, path: Path) -> None:
    import networkx as nx

    for name in filter(_NOT_XML.search, [*content["variables"], *content.get("groups", ())]):
        raise DataError(f"GraphML cannot hold the control character in {name!r}", advice="Rename it, or write .csv.")
    graph = as_graph(content)
    graph.graph["measure"] = measure(content)
    nx.set_node_attributes(graph, {name: name for name in graph}, "name")  # igraph takes no name from an id
    with open(path, "wb") as file:
        nx.write_graphml_xml(graph, file)


_WRITERS = {"csv": _write_csv, "graphml": _write_graphml}
