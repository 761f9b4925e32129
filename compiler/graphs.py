"""Spanning forests of a correlation matrix, and the matrices that they define.

Lauritzen, Uhler and Zwiernik (2019), Sections 3 to 5.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from posdsl.compiler.forms.packing import Array


def deviations(S: Array) -> Array:
    """The standard deviations, with 1 for a constant."""
    return np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), 1.0))


def to_correlation(S: Array) -> Array:
    scale = deviations(S)
    R = S / scale / scale[:, None]
    np.fill_diagonal(R, 1.0)
    return R


def spanning_forest(weights: Array) -> tuple[Array, Array]:
    """Prim's maximum weight forest of the positive weights: the order of discovery, and each parent or -1."""
    d = len(weights)
    order, parents = np.empty(d, dtype=np.int64), np.full(d, -1)
    best, waiting = np.zeros(d), np.ones(d, dtype=bool)
    for step in range(d):
        v = order[step] = np.where(waiting, best, -1.0).argmax()
        waiting[v] = False
        closer = waiting & (weights[v] > best)
        best[closer], parents[closer] = weights[v, closer], v
    return order, parents


def along_forest(R: Array, combine: Callable[[Array, float], Array]) -> Array:
    """For each pair, the correlations on its path in the forest, combined; zero where there is no path."""
    order, parents = spanning_forest(R)
    result = np.eye(len(R))
    for step, v in enumerate(order):
        if (parent := parents[v]) >= 0:
            earlier = order[:step]
            result[v, earlier] = result[earlier, v] = combine(result[parent, earlier], R[parent, v])
    return result


def single_linkage(R: Array) -> Array:
    return along_forest(R, np.minimum)


def path_product(R: Array) -> Array:
    return along_forest(R, np.multiply)


def excess_correlation(R: Array) -> Array:
    """Which pairs are positively correlated, and at least as much as the forest explains."""
    return (R > 0) & (path_product(R) * (1 - 1e-12) <= R) & ~np.eye(len(R), dtype=bool)


def forest_flips(R: Array) -> Array:
    """The variables to flip so that the spanning forest of |R| has positive edges only."""
    order, parents = spanning_forest(np.abs(R))
    flips = np.zeros(len(R), dtype=bool)
    for v in order[parents[order] >= 0]:
        flips[v] = flips[parents[v]] ^ (R[v, parents[v]] < 0)
    return fewer_flips(flips)


def fewer_flips(flips: Array) -> Array:
    """Flipping every variable changes nothing, so name the smaller half."""
    count = 2 * int(flips.sum())
    return ~flips if count > len(flips) or (count == len(flips) and flips[0]) else flips


def topological_order(arcs: Array) -> tuple[list[int], list[int]]:
    """For arcs[child, parent]: an order with parents first, earlier variables preferred; or else a cycle."""
    missing = arcs.sum(axis=1)
    order: list[int] = []
    while len(order) < len(arcs):
        v = int((missing == 0).argmax())
        if missing[v]:
            path = [int((missing > 0).argmax())]
            while (parent := int((arcs[path[-1]] & (missing > 0)).argmax())) not in path:
                path.append(parent)
            return [], [parent, *reversed(path[path.index(parent) :])]
        order.append(v)
        missing -= arcs[:, v]
        missing[v] = -1
    return order, []
