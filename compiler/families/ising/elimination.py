"""An order in which to sum out the variables of an Ising model."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL


@dataclass(frozen=True, eq=False)
class Elimination:
    """Each clique is a variable, then its neighbours at the time that it goes, in the order in which they go.

    The cliques are in that order too, and form a forest: the parent of one is that of its second member.
    """

    cliques: tuple[tuple[int, ...], ...]

    @property
    def cells(self) -> int:
        return sum(1 << len(clique) for clique in self.cliques)

    @cached_property
    def parents(self) -> list[int]:
        place = {clique[0]: c for c, clique in enumerate(self.cliques)}
        return [place[clique[1]] if len(clique) > 1 else -1 for clique in self.cliques]

    @cached_property
    def homes(self) -> list[int]:
        """For each clique, the largest one that it is merged into: a child that contains it, or that child's home."""
        homes = list(range(len(self.cliques)))
        for c, parent in enumerate(self.parents):
            if parent >= 0 and homes[parent] == parent and len(self.cliques[parent]) == len(self.cliques[c]) - 1:
                homes[parent] = homes[c]
        return homes


def eliminate(d: int, pairs: Array) -> Elimination | None:
    """The best of a few orders for the graph of these packed positions, or None if all are past the limits."""
    if len(pairs) > d * (limits.MOST_CLIQUE + 1):
        return None
    return _eliminate(d, np.asarray(pairs, dtype=np.int64).tobytes())


@lru_cache(maxsize=8)
def _eliminate(d: int, pairs: bytes) -> Elimination | None:
    neighbours: list[set[int]] = [set() for _ in range(d)]
    for i, j in np.array(packing.ends(np.frombuffer(pairs, dtype=np.int64), d)).T.tolist():
        if i != j:
            neighbours[i].add(j)
            neighbours[j].add(i)
    found = []
    for choose in (_least_fill, _by_search, lambda graph: iter(range(d))):
        graph = [set(around) for around in neighbours]
        steps = []
        for v in choose(graph):
            if len(graph[v]) >= limits.MOST_CLIQUE:
                break
            steps.append((v, graph[v]))
            for u in graph[v]:
                graph[u] |= graph[v]
                graph[u] -= {u, v}
        else:
            rank = {v: place for place, (v, _) in enumerate(steps)}
            found.append(Elimination(tuple((v, *sorted(around, key=rank.__getitem__)) for v, around in steps)))
    return min((e for e in found if e.cells <= 4 << limits.MOST_CLIQUE), key=lambda e: e.cells, default=None)


def _least_fill(graph: list[set[int]]) -> Iterator[int]:
    """The variable whose going adds the fewest edges. The caller takes each out of the graph before asking again."""

    def score(v: int) -> tuple[float, int, int]:
        around = graph[v]
        too_wide = len(around) >= limits.MOST_CLIQUE
        return np.inf if too_wide else sum(len(around - graph[u]) - 1 for u in around), len(around), v

    current = {v: score(v) for v in range(len(graph))}
    heap = sorted(current.values())
    while current:
        entry = heapq.heappop(heap)
        if current.get(v := entry[2]) == entry:
            del current[v]
            yield v
            for u in graph[v].union(*(graph[w] for w in graph[v] if len(graph[w]) < limits.MOST_CLIQUE)):
                current[u] = score(u)
                heapq.heappush(heap, current[u])


def _by_search(graph: list[set[int]]) -> Iterator[int]:
    """Breadth first from a corner, which is the best order for a grid."""
    seen: dict[int, None] = {}
    for start in sorted(range(len(graph)), key=lambda v: len(graph[v])):
        queue = [start] if start not in seen else []
        seen.setdefault(start)
        for v in queue:
            fresh = [u for u in sorted(graph[v]) if u not in seen]
            seen.update(dict.fromkeys(fresh))
            queue += fresh
    return iter(seen)


def moving(terms: Terms, side: str) -> Array:
    """Which canonical coordinates a discrete step may change."""
    return ~terms.zeros if side == CANONICAL else terms.constrained


def step_graph(step: Step) -> Array:
    """The positions at which an Ising step's estimate can be other than zero."""
    read = moving(step.terms, step.side)
    return np.flatnonzero(read | (step.anchor != 0) if len(step.anchor) else read)
