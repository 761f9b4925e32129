"""The normalising constant of a discrete model with its first two derivatives, over the cells or over cliques."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.families.discrete.contrasts import design, distribution, products, to_moments
from posdsl.compiler.families.discrete.space import DiscreteSpace, discrete
from posdsl.compiler.families.ising.elimination import Elimination, eliminate, step_graph
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step

_MOST_ENTRIES = 2**25  # cells of all the cliques, times coordinates
_CLIQUE_OVERHEAD = 2_000  # cells of a whole table that take as long as the bookkeeping of one clique
_PRODUCTS_PER_CELL = 500  # multiplications in a matrix product that take as long as one cell of a transform


class Sums(ABC):
    """A(theta) on the step's support. The derivatives are in the coordinates `used`."""

    def __init__(self, step: Step, used: Array) -> None:
        self.space, self.used = discrete(step.space), used

    @abstractmethod
    def move_to(self, theta: Array) -> float:
        """Returns A(theta)."""

    @abstractmethod
    def derivatives(self) -> tuple[Array, Array]:
        """The mean and the covariance of the terms, at the last theta."""


class OverCells(Sums):
    """One transform gives all the energies, and one more gives all the moments, the Hessian's among them."""

    def __init__(self, step: Step, used: Array) -> None:
        super().__init__(step, used)
        self.support = None if step.escape is None else self.space.possible(step.escape, tuple(range(self.space.d)))

    def move_to(self, theta: Array) -> float:
        terms = np.zeros(self.space.cells)
        terms[self.space.terms] = theta
        self.p, log_partition = distribution(terms, self.space.shape, self.support)
        return log_partition

    def derivatives(self) -> tuple[Array, Array]:
        shape, terms = self.space.shape, self.space.terms[self.used]
        moments = to_moments(self.p, shape)
        second = moments[terms[:, None] ^ terms] if max(shape) == 2 else products(self.p, terms, shape)
        return moments[terms], second - np.outer(moments[terms], moments[terms])


class OverCliques(Sums):
    """Each variable is summed out in turn, and the derivative of its message goes along with it.

    By the law of total variance, the covariance is the sum over cliques of the variance, given the clique's other
    variables, of the derivative of its energy.
    """

    def __init__(self, step: Step, used: Array, elimination: Elimination) -> None:
        super().__init__(step, used)
        self.cliques, self.parents, self.graph = elimination.cliques, elimination.parents, step_graph(step)
        self.shapes = [tuple(self.space.shape[v] for v in clique) for clique in self.cliques]
        degrees = self.space.degrees(self.graph)[:, [clique[0] for clique in self.cliques]]
        homes, place = (degrees > 0).argmax(axis=1), np.argsort([clique[0] for clique in self.cliques])
        self.own = [np.flatnonzero((homes == c) & (degrees[:, c] > 0)) for c in range(len(self.cliques))]
        self.designs = [
            design(np.ravel_multi_index(tuple(degrees[own][:, place[list(clique)]].T), shape), shape)
            for own, clique, shape in zip(self.own, self.cliques, self.shapes, strict=True)
        ]
        self.allowed = None if step.escape is None else self.space.allowed(step.escape, elimination)

    def _in_parent(self, c: int) -> list[int]:
        """The shape of clique c's message among the variables of its parent."""
        return [self.space.shape[v] if v in self.cliques[c] else 1 for v in self.cliques[self.parents[c]]]

    def move_to(self, theta: Array) -> float:
        theta, log_partition = theta[self.graph], 0.0
        energies = [(T @ theta[own]).reshape(s) for T, own, s in zip(self.designs, self.own, self.shapes, strict=True)]
        self.conditionals = []
        for c, energy in enumerate(energies):
            if self.allowed is not None:
                energy = np.where(self.allowed[c].reshape(energy.shape), energy, -np.inf)
            message = np.logaddexp.reduce(energy, axis=0)
            self.conditionals.append(np.exp(energy - np.where(message > -np.inf, message, 0.0)))
            log_partition += (top := np.max(message))
            if self.parents[c] >= 0:
                energies[self.parents[c]] += np.reshape(message - top, self._in_parent(c))
        return float(log_partition)

    def derivatives(self) -> tuple[Array, Array]:
        tables, count = list(self.conditionals), len(self.graph)
        for c, parent in reversed(list(enumerate(self.parents))):
            if parent >= 0:
                others = tuple(k for k, v in enumerate(self.cliques[parent]) if v not in self.cliques[c])
                tables[c] = tables[c] * tables[parent].sum(axis=others)
        mean, received, deviations = np.zeros(count), dict[int, Array](), []
        for c, (parent, shape) in enumerate(zip(self.parents, self.shapes, strict=True)):
            slopes = np.zeros((*shape, count)) + received.pop(c, 0.0)
            slopes[..., self.own[c]] = self.designs[c].reshape(*shape, -1)
            message = (self.conditionals[c][..., None] * slopes).sum(axis=0)
            deviations.append((np.sqrt(tables[c])[..., None] * (slopes - message)).reshape(-1, count))
            if parent >= 0:
                received[parent] = received.get(parent, 0.0) + message.reshape(*self._in_parent(c), count)
            else:
                mean += message
        at = np.searchsorted(self.graph, self.used)
        stacked = np.vstack(deviations)[:, at]
        return mean[at], stacked.T @ stacked


def cliques_for(step: Step) -> Elimination | None:
    """An elimination, if summing over its cliques is within the limits and is quicker than over all the cells."""
    space, graph = discrete(step.space), step_graph(step)
    if space.cells < _CLIQUE_OVERHEAD * space.d or not 0 < len(graph) <= limits.MOST_DENSE_CELLS:
        return None
    if (elimination := eliminate(space.d, space.pairs_within(graph))) is None:
        return None
    entries = len(graph) * _cells(space, elimination)
    whole = space.cells * (_PRODUCTS_PER_CELL if max(space.shape) == 2 else len(graph) ** 2)
    return elimination if entries <= _MOST_ENTRIES and entries * len(graph) < whole else None


def _cells(space: DiscreteSpace, elimination: Elimination) -> int:
    return sum(math.prod(space.shape[v] for v in clique) for clique in elimination.cliques)


def sums_for(step: Step, used: Array) -> Sums:
    elimination = cliques_for(step)
    return OverCliques(step, used, elimination) if elimination else OverCells(step, used)
