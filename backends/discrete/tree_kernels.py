"""Iterative proportional scaling over a junction tree (Lauritzen, Uhler and Zwiernik 2021, Algorithm 1).

A sweep walks round the tree. It carries the margin of each separator along, so the clique that it stands in
always holds its exact margin, and there it fits that clique's own edges and vertices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from posdsl.backends.compiled import kernel
from posdsl.compiler.forms.packing import Array


class Tree(NamedTuple):
    """Clique c has tables[starts[c]:starts[c + 1]], and the items from firsts[c] up to firsts[c + 1].

    An item is a coordinate, those of its two fields, and the bits of its two variables in the clique.
    A move is the clique left, the clique entered, where their separator starts in `separators`, its size,
    and whether to fit the clique entered. `weights[move, side, bit]` is that bit's value in the separator.
    """

    tables: Array
    separators: Array
    starts: Array
    firsts: Array
    items: Array
    moves: Array
    weights: Array


@kernel
def _separator_cells(weights: Array, size: int, cells: Array) -> None:
    cells[0], filled, bit = 0, 1, 0
    while filled < size:
        for cell in range(filled):
            cells[filled + cell] = cells[cell] + weights[bit]
        filled, bit = 2 * filled, bit + 1


@kernel
def _pass_message(tree: Tree, move: int, cells: Array) -> None:
    source, target, start, size = tree.moves[move, :4]
    margin, table = np.zeros(size), tree.tables[tree.starts[source] : tree.starts[source + 1]]
    _separator_cells(tree.weights[move, 0], len(table), cells)
    for cell in range(len(table)):
        margin[cells[cell]] += table[cell]
    for k in range(size):
        tree.separators[start + k], margin[k] = margin[k], margin[k] / max(tree.separators[start + k], 1e-300)
    table = tree.tables[tree.starts[target] : tree.starts[target + 1]]
    _separator_cells(tree.weights[move, 1], len(table), cells)
    for cell in range(len(table)):
        table[cell] *= margin[cells[cell]]


@kernel
def _single_step(mean: float, b: float, lo: float, hi: float) -> float:
    """The best change in one coordinate with the rest held: back to zero, unless a limit stops it."""
    here, without = np.arctanh(mean), np.tanh(np.arctanh(mean) - b)
    return np.arctanh(lo) - here if without < lo else np.arctanh(hi) - here if without > hi else -b


@kernel
def _edge_step(p: Array, u: float, v: float, b: float, lo: float, hi: float) -> tuple[float, float, float]:
    """The changes in h_i, h_j and J that give the margin p the means u and v, with the best J for them."""
    odds = p[0] * p[3] / (p[1] * p[2]) * np.exp(-4 * b)  # the odds ratio once this edge is taken out
    first, second = (1 + u) / 2, (1 + v) / 2
    linear = 1 + (odds - 1) * (first + second)
    root = np.sqrt(max(linear * linear - 4 * odds * (odds - 1) * first * second, 0.0))
    both = 2 * odds * first * second / (linear + root) if linear > 0 else (linear - root) / (2 * (odds - 1))
    without = 4 * both - u - v - 1
    if not lo <= without <= hi:
        both = (1 + u + v + min(max(without, lo), hi)) / 4
    r0, r1 = np.log((1 - first - second + both) / p[0]), np.log((second - both) / p[1])
    r2, r3 = np.log((first - both) / p[2]), np.log(both / p[3])
    coupling = -b if lo < without < hi else (r0 - r1 - r2 + r3) / 4
    return (r2 + r3 - r0 - r1) / 4, (r1 + r3 - r0 - r2) / 4, coupling


@kernel
def sweep(tree: Tree, b: Array, lo: Array, hi: Array, absorb: Array) -> float:
    """One walk. If `absorb` has entries, they are added to the parameters and nothing is fitted.

    Returns the largest change in a parameter, or infinity if a margin cannot be reached.
    """
    cells, p, factors = np.empty(np.diff(tree.starts).max(), np.int32), np.empty(4), np.empty(4)
    largest = 0.0
    for move in range(len(tree.moves)):
        _pass_message(tree, move, cells)
        c = tree.moves[move, 1]
        table = tree.tables[tree.starts[c] : tree.starts[c + 1]]
        for item in range(tree.firsts[c], tree.firsts[c + 1] if tree.moves[move, 4] else 0):
            k, ki, kj, i, j = tree.items[item]
            p[:] = 0.0
            for cell in range(len(table)):
                p[(cell >> i & 1) * 2 + (cell >> j & 1)] += table[cell]
            total = p.sum()
            p /= total
            hi_, hj, J = 0.0, 0.0, 0.0
            if len(absorb):
                hi_, J = (absorb[k], 0.0) if i == j else (0.0, absorb[k])
            elif i == j:
                hi_ = _single_step(p[3] - p[0], b[k], lo[k], hi[k])
            elif lo[ki] == hi[ki] and lo[kj] == hi[kj]:
                hi_, hj, J = _edge_step(p, lo[ki], lo[kj], b[k], lo[k], hi[k])
            else:
                J = _single_step(p[0] + p[3] - p[1] - p[2], b[k], lo[k], hi[k])
            change = abs(hi_) + abs(hj) + abs(J)
            if not change < 700:
                return np.inf
            if not len(absorb):
                b[ki], largest = b[ki] + hi_, max(largest, change)
                b[kj] += hj
                b[k] += J
            for q in range(4):
                s, t = 2 * (q >> 1) - 1, 2 * (q & 1) - 1
                factors[q] = np.exp(s * hi_ + t * hj + s * t * J)
            factors /= total * (factors * p).sum()
            for cell in range(len(table)):
                table[cell] *= factors[(cell >> i & 1) * 2 + (cell >> j & 1)]
    return largest
