"""Iterative proportional scaling: for an Ising model on a junction tree, and for a table on its margins."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from posdsl.backends.discrete import tree_kernels
from posdsl.backends.discrete.tilt import moment_box
from posdsl.backends.discrete.tree_kernels import Tree
from posdsl.compiler import limits
from posdsl.compiler.families.discrete.contrasts import distribution, to_moments
from posdsl.compiler.families.ising.elimination import Elimination, eliminate, step_graph
from posdsl.compiler.families.table.support import generators, margin
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL, TableSpace


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    return _table(step, tolerance) if isinstance(step.space, TableSpace) else _ising(step, tolerance, start)


def _tighten(sweep: Callable[[], float], tolerance: float) -> Iterator[int]:
    """Sweep, and yield the count at each finer accuracy, until the changes stop shrinking."""
    accuracy, mark, marked, count = tolerance / 10, np.inf, 0, 0
    while accuracy > 1e-16:
        change, count = sweep(), count + 1
        if change < mark / 2:
            mark, marked = change, count
        stalled = change == np.inf or count > marked + 500
        if change <= accuracy or stalled:
            yield count
            accuracy = 0.0 if stalled else accuracy / 10


def _ising(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    graph, (origin, lo, hi) = step_graph(step), moment_box(step)
    elimination = eliminate(step.space.d, graph)
    assert elimination is not None
    tree, b = _junction_tree(elimination, graph), np.zeros(len(lo))
    if start is not None and step.side == CANONICAL:
        b = np.where(np.where(start.x > 0, lo > -np.inf, hi < np.inf), start.x, 0.0)
    if (origin + b).any():
        tree_kernels.sweep(tree, b, lo, hi, origin + b)
    for sweeps in _tighten(lambda: tree_kernels.sweep(tree, b, lo, hi, np.empty(0)), tolerance):
        theta = origin + b
        tree_kernels.sweep(tree, b, lo, hi, np.empty(0))
        yield Candidate(origin + b, sweeps + 1, drift=origin + b - theta)


def _junction_tree(elimination: Elimination, graph: Array) -> Tree:
    """A clique that a child of it contains is merged into that child. An empty clique, the last, joins the roots."""
    cliques, d = [*elimination.cliques, ()], len(elimination.cliques)
    home = list(range(d + 1))
    for c, parent in enumerate(elimination.parents):
        if parent >= 0 and home[parent] == parent and len(cliques[parent]) == len(cliques[c]) - 1:
            home[parent] = home[c]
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


def _table(step: Step, tolerance: float) -> Iterator[Candidate]:
    space = step.space
    assert isinstance(space, TableSpace)
    sets = generators(space, step.terms) or []
    observed = [margin(step.sample.table.reshape(space.shape), members) for members in sets]
    potentials = [np.zeros(wanted.shape) for wanted in observed]
    p = distribution(np.zeros(space.size), space.shape, step.support)[0].reshape(space.shape)

    def sweep() -> float:
        largest = 0.0
        for members, wanted, potential in zip(sets, observed, potentials, strict=True):
            fitted = margin(p, members)
            ratio = np.divide(wanted, fitted, out=np.ones(fitted.shape), where=wanted > 0)
            np.multiply(p, ratio, out=p)
            potential += np.log(ratio)
            largest = max(largest, np.abs(wanted - fitted).sum())
        return largest

    for sweeps in _tighten(sweep, tolerance):
        energy = sum(potentials, np.zeros(space.shape)).ravel()
        yield Candidate(np.where(step.terms.zeros, 0.0, to_moments(energy, space.shape) / space.cells), sweeps)
