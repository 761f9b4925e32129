"""The face of the marginal polytope on which an Ising sample lies.

A ray is a direction D that the terms allow for ever at no cost, and whose energy D'T(x) is at its highest on every row
of the sample. Along it the likelihood rises towards that of the distribution on the cells of highest energy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.compiler.certificate.rounding import ROUNDING
from posdsl.compiler.families.discrete.contrasts import to_cells
from posdsl.compiler.families.discrete.directions import free_directions
from posdsl.compiler.families.ising.chain import factorise, highest
from posdsl.compiler.families.ising.elimination import Elimination, eliminate, step_graph
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.passes.recession import far_cost

CLOSURE = "closure"  # the statement that allows an estimate on a face, and the trait of the family that it chooses

_CELLS_AT_A_TIME = 256  # of a clique: more makes each program slower, and fewer takes more programs
_MOST_PROGRAMS = 100
_SECONDS = 30.0  # for one program
_ZERO = 1e-7  # in the answer of a program


class Undecided(Exception):
    """The linear programs gave neither a ray nor a proof that there is none."""


def _elimination(step: Step) -> Elimination:
    elimination = eliminate(step.space.d, step_graph(step))
    assert elimination is not None
    return elimination


def is_ray(step: Step, direction: Array) -> bool:
    if not direction.any():
        return False
    direction = direction / np.abs(direction).max()
    cost = far_cost(step.terms, direction, np.ones(len(direction)), ROUNDING)
    if not cost <= 0:
        return False
    below_top = highest(direction, _elimination(step))[0] - direction @ step.statistic
    return bool(below_top <= min(ROUNDING * np.abs(direction).sum(), 0.1 / step.sample.n))


@dataclass(eq=False)
class _Node:
    """A largest clique. `own` has its columns of D, `terms` their terms, and `cells` those that the program has."""

    members: tuple[int, ...]
    own: Array
    terms: Array
    cells: Array
    messages: list[tuple[int, float, tuple[int, ...]]]  # the first column of each, its sign, and its variables

    def _places(self, variables: tuple[int, ...], cells: Array) -> Array:
        places = np.zeros(len(cells), dtype=np.int64)
        for v in variables:
            places = 2 * places + (cells >> (len(self.members) - 1 - self.members.index(v)) & 1)
        return places

    def rows(self, width: int) -> sparse.csr_array:
        signs = 1.0 - 2.0 * (np.bitwise_count(~self.cells[:, None] & self.terms) & 1)
        columns = [np.broadcast_to(self.own, signs.shape)]
        columns += [start + self._places(variables, self.cells)[:, None] for start, _, variables in self.messages]
        values = np.hstack([signs, np.tile([sign for _, sign, _ in self.messages], (len(signs), 1))])
        starts = values.shape[1] * np.arange(len(values) + 1)
        return sparse.csr_array((values.ravel(), np.hstack(columns).ravel(), starts), shape=(len(values), width))

    def add_violated(self, answer: Array) -> bool:
        terms, cells = np.zeros(1 << len(self.members)), np.arange(1 << len(self.members))
        terms[self.terms] = answer[self.own]
        excess = to_cells(terms, (2,) * len(self.members))
        for start, sign, variables in self.messages:
            excess += sign * answer[start + self._places(variables, cells)]
        violated = np.setdiff1d(np.flatnonzero(excess > _ZERO), self.cells)
        self.cells = np.append(self.cells, violated[np.argsort(-excess[violated])[:_CELLS_AT_A_TIME]])
        return bool(len(violated))


def _nodes(elimination: Elimination, graph: Array) -> tuple[list[_Node], list[int], int]:
    """The nodes, the columns of the roots' messages, and the number of columns."""
    cliques, homes, d = elimination.cliques, elimination.homes, len(elimination.cliques)
    ends, place = np.array(packing.ends(graph, d)), np.argsort([clique[0] for clique in cliques])
    nodes, generator = {}, np.random.default_rng(0)
    for c in set(homes):
        own, bits = np.flatnonzero(np.array(homes)[place[ends].min(axis=0)] == c), np.zeros(d, dtype=np.int64)
        bits[list(cliques[c])] = 1 << np.arange(len(cliques[c]))[::-1]
        cells = generator.choice(size := 1 << len(cliques[c]), min(size, _CELLS_AT_A_TIME), replace=False)
        nodes[c] = _Node(cliques[c], own, bits[ends[0, own]] | bits[ends[1, own]], cells, [])
    roots, width = [], len(graph)
    for c, parent in enumerate(elimination.parents):
        if parent < 0 or homes[parent] != homes[c]:
            nodes[homes[c]].messages.append((width, -1.0, cliques[c][1:]))
            if parent < 0:
                roots.append(width)
            else:
                nodes[homes[parent]].messages.append((width, 1.0, cliques[c][1:]))
            width += 1 << len(cliques[c]) - 1
    return list(nodes.values()), roots, width


def further_ray(step: Step, known: Array | None) -> Array | None:
    """A checked ray that empties a cell which the known one does not, or None if there is no such ray.

    With u the moments of a distribution on the cells that are left, and a message M between each two largest cliques:

        maximise D'(m - u)  subject to  |D| <= 1,  D free of cost,  the messages of the roots <= D'm,  and
        in each cell of each clique, its own energy + the messages that it receives <= the one that it sends.

    The cells of a large clique join the program as they are found violated.
    """
    from scipy.optimize import linprog

    graph, elimination, m = step_graph(step), _elimination(step), step.statistic
    nodes, roots, width = _nodes(elimination, graph)
    E, G = (-rows[:, graph] for rows in free_directions(step.space, step.terms))
    E, G = (rows[np.flatnonzero(np.diff(rows.indptr))] for rows in (E, G))
    E.resize((E.shape[0], width))
    G.resize((G.shape[0], width))
    gain, top = np.zeros(width), np.zeros((1, width))
    gain[: len(graph)] = (m - factorise(np.zeros(len(m)), elimination, known).moments())[graph]
    top[0, : len(graph)], top[0, roots] = -m[graph], 1.0
    reach = np.where(np.arange(width) < len(graph), 1.0, len(graph))
    options = {"time_limit": _SECONDS, "primal_feasibility_tolerance": 1e-10}
    for _ in range(_MOST_PROGRAMS):
        A = sparse.vstack([G, sparse.csr_array(top), *(node.rows(width) for node in nodes)])
        bounds = np.column_stack([-reach, reach])
        answer = linprog(-gain, A, np.zeros(A.shape[0]), E, np.zeros(E.shape[0]), bounds, options=options)
        if not answer.success:
            break
        if -answer.fun < _ZERO:
            return None
        if not sum(node.add_violated(answer.x) for node in nodes):
            ray = np.zeros(len(m))
            ray[graph] = np.where(np.abs(answer.x) < _ZERO, 0.0, answer.x)[: len(graph)]
            for candidate in (np.round(ray * 5040) / 5040, ray):  # a vertex is rational, mostly with a small divisor
                if is_ray(step, candidate):
                    return candidate
            break
    raise Undecided
