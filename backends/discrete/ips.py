"""Iterative proportional scaling of an Ising model on a junction tree."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posdsl.backends.discrete import tree_kernels
from posdsl.backends.discrete.margins import tighten
from posdsl.backends.discrete.tilt import moment_box
from posdsl.backends.discrete.tree_kernels import Tree
from posdsl.compiler import limits
from posdsl.compiler.families.ising.elimination import Elimination, eliminate, step_graph
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    if step.escape is not None:  # the scaling divides by the margins
        return
    graph, (origin, lo, hi) = step_graph(step), moment_box(step)
    elimination = eliminate(step.space.d, graph)
    assert elimination is not None
    tree, b = _junction_tree(elimination, graph), np.zeros(len(lo))
    if start is not None and step.side == CANONICAL:
        b = np.where(np.where(start.x > 0, lo > -np.inf, hi < np.inf), start.x, 0.0)
    if (origin + b).any():
        tree_kernels.sweep(tree, b, lo, hi, origin + b)
    for sweeps in tighten(lambda: tree_kernels.sweep(tree, b, lo, hi, np.empty(0)), tolerance):
        theta = origin + b
        tree_kernels.sweep(tree, b, lo, hi, np.empty(0))
        yield Candidate(origin + b, sweeps + 1, drift=origin + b - theta)


def _junction_tree(elimination: Elimination, graph: Array) -> Tree:
    """A clique that a child of it contains is merged into that child. An empty clique, the last, joins the roots."""
    cliques, d = [*elimination.cliques, ()], len(elimination.cliques)
    home = [*elimination.homes, d]
    children: dict[int, list[int]] = {c: [] for c in home}
    for c, parent in enumerate(elimination.parents):
        if home[c] != home[parent]:
            children[home[parent]].append(home[c])

    items: list[list[tuple[int, ...]]] = [[] for _ in cliques]
    on_diagonal, in_graph = packing.diagonal_positions(d), set(graph.tolist())
    for c, clique in enumerate(elimination.cliques):
        for u, k in zip(clique, packing.position(clique[0], np.array(clique), d).tolist(), strict=True):
            if k in in_graph:
                bits = cliques[home[c]].index(clique[0]), cliques[home[c]].index(u)
                items[home[c]].append((k, on_diagonal[clique[0]], on_diagonal[u], *bits))

    moves, weights, filled = [], [], 0
    walk: list[tuple[int, int, int]] = [(d, child, -1) for child in children[d]]
    while walk:
        source, target, start = walk.pop()
        shared, is_new = sorted(set(cliques[source]) & set(cliques[target])), start < 0
        if is_new:
            start, filled = filled, filled + (1 << len(shared))
            walk += [(target, source, start), *((target, child, -1) for child in children[target])]
        moves.append((source, target, start, 1 << len(shared), is_new))
        weights.append(np.zeros((2, limits.MOST_CLIQUE), dtype=np.int32))
        for side, c in enumerate((source, target)):
            weights[-1][side, [cliques[c].index(v) for v in shared]] = 1 << np.arange(len(shared))
    sizes = np.array([1 << len(clique) if home[c] == c else 0 for c, clique in enumerate(cliques)])
    widths = np.array([size for *_, size, is_new in moves if is_new])
    return Tree(
        np.repeat(1 / np.maximum(sizes, 1), sizes),
        np.repeat(1 / widths, widths),
        np.cumsum([0, *sizes]),
        np.cumsum([0, *map(len, items)]),
        np.array([item for own in items for item in own], dtype=np.int64).reshape(-1, 5),
        np.array(moves, dtype=np.int64),
        np.array(weights),
    )
