"""An Ising distribution as a chain of conditionals, with its exact moments and exact draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from posdsl.compiler.families.discrete.contrasts import to_moments
from posdsl.compiler.families.ising.elimination import Elimination, eliminate
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.grammar.diagnostics import DataError

SPINS = np.array([-1.0, 1.0])
LEVEL = 1e-9  # energies of a ray that are this close are equal


def fields(weights: Array) -> Array:
    """weights[0] + sum_k weights[k] x_k, on the cells of the variables k = 1, 2, ..."""
    values = weights[:1]
    for weight in weights[:0:-1]:
        values = np.concatenate([values - weight, values + weight])
    return values


def single_terms(count: int) -> Array:
    """The log-linear terms 1, x_1, x_2, ... of a binary table."""
    return np.append(0, 1 << np.arange(count)[::-1])


@dataclass(frozen=True, eq=False)
class Chain:
    """An Ising distribution as a product of conditionals.

    For each clique, `logits` is half the log-odds of its first variable, on the cells of the others. On the boundary it
    may be infinite.
    """

    elimination: Elimination
    logits: Sequence[Array]
    log_partition: float

    @property
    def d(self) -> int:
        return len(self.logits)

    def own(self, c: int) -> Array:
        """The coordinates that clique c answers for: its first variable alone, and with each of the others."""
        clique = self.elimination.cliques[c]
        return packing.position(clique[0], np.array(clique), self.d)

    def descend(self, logits: Sequence[Array] | None = None) -> Iterator[tuple[int, Array]]:
        """From the roots down: each clique, with the distribution of all but its first variable.

        `logits` replaces the chain's own, and the caller may change a clique's entry when it is given that clique.
        """
        cliques, parents = self.elimination.cliques, self.elimination.parents
        waiting = np.bincount(np.array(parents) + 1, minlength=self.d + 1)[1:]
        tables: dict[int, Array] = {}
        for c in reversed(range(self.d)):
            given = np.ones(1)
            if (parent := parents[c]) >= 0:
                others = tuple(k for k, v in enumerate(cliques[parent]) if v not in cliques[c])
                given = tables[parent].reshape((2,) * len(cliques[parent])).sum(axis=others).ravel()
                waiting[parent] -= 1
                if not waiting[parent]:
                    del tables[parent]
            yield c, given
            if waiting[c]:
                tables[c] = given * np.exp(-np.logaddexp(0.0, -2 * SPINS[:, None] * (logits or self.logits)[c]))

    def moments(self) -> Array:
        """mu and Xi, packed, on the pairs that share a clique; zero elsewhere."""
        moments = np.zeros(packing.packed_size(self.d))
        for c, given in self.descend():
            count = len(self.elimination.cliques[c]) - 1
            moments[self.own(c)] = to_moments(given * np.tanh(self.logits[c]), (2,) * count)[single_terms(count)]
        return moments

    def all_moments(self) -> Array:
        """The whole of Xi, with mu on its diagonal. Pairs that share no clique are found a few columns at a time."""
        cliques, parents = self.elimination.cliques, self.elimination.parents
        moments = packing.unpack(self.moments(), self.d)
        givens = dict(self.descend())
        known = np.eye(self.d, dtype=bool)
        for clique in cliques:
            known[clique[0], clique] = known[clique, clique[0]] = True
        run = max(1, 2**23 // self.elimination.cells)
        for start in range(0, self.d, run):
            sources = [c for c in range(start, min(start + run, self.d)) if not known[cliques[c][0]].all()]
            if sources:
                columns = [cliques[c][0] for c in sources]
                moments[:, columns] = np.where(
                    known[:, columns], moments[:, columns], self._against(sources, givens, parents)
                )
        return (moments + moments.T) / 2

    def _against(self, sources: list[int], givens: dict[int, Array], parents: list[int]) -> Array:
        """E x_v x_s for every v, and for s the first variable of each of these cliques."""
        cliques = self.elimination.cliques
        conditionals = [np.exp(-np.logaddexp(0.0, -2 * SPINS[:, None] * logits))[:, :, None] for logits in self.logits]
        # Upwards: the mean of x_s on each cell of a clique, for s in the clique's subtree.
        below = [np.zeros((2, len(logits), len(sources))) for logits in self.logits]
        inside = np.zeros((self.d, len(sources)), dtype=bool)
        of_roots = np.zeros(len(sources))
        for column, c in enumerate(sources):
            below[c][:, :, column], inside[c, column] = SPINS[:, None], True
        for c, parent in enumerate(parents):
            mean = (conditionals[c] * below[c]).sum(axis=0)
            if parent < 0:
                of_roots += mean[0]
                continue
            whole = below[parent].reshape(*(2,) * len(cliques[parent]), -1)
            whole += mean.reshape(*(2 if v in cliques[c] else 1 for v in cliques[parent]), -1)
            inside[parent] |= inside[c]
        # Downwards: probability times that mean, for every s.
        result = np.empty((self.d, len(sources)))
        for c in reversed(range(self.d)):
            outside = of_roots[None, :]
            if (parent := parents[c]) >= 0:
                others = tuple(k for k, v in enumerate(cliques[parent]) if v not in cliques[c])
                outside = (
                    below[parent].reshape(*(2,) * len(cliques[parent]), -1).sum(axis=others).reshape(-1, len(sources))
                )
            below[c] = conditionals[c] * np.where(inside[c], givens[c][:, None] * below[c], outside)
            result[cliques[c][0]] = SPINS @ below[c].sum(axis=1)
        return result

    def draw(self, n: int, generator: np.random.Generator) -> Array:
        """n exact draws, coded 0 and 1."""
        rows = np.zeros((self.d, n), dtype=np.int8)
        for clique, logits in zip(self.elimination.cliques[::-1], self.logits[::-1], strict=True):
            cell = single_terms(len(clique) - 1)[1:] @ rows[list(clique[1:])]
            rows[clique[0]] = 2 * generator.random(n) - 1 < np.tanh(logits[cell])
        return rows.T


def _eliminated(
    theta: Array, elimination: Elimination, combine: Callable[[Array, Array], Array], allowed: list[Array] | None = None
) -> Iterator[tuple[Array, float]]:
    """Each clique's energy, with its messages received, and the constant taken off the message that it sends."""
    cliques, d = elimination.cliques, len(elimination.cliques)
    received: dict[int, Array] = {}
    for c, (clique, parent) in enumerate(zip(cliques, elimination.parents, strict=True)):
        energy = SPINS[:, None] * fields(theta[packing.position(clique[0], np.array(clique), d)])
        if c in received:
            energy += np.broadcast_to(received.pop(c), (2,) * len(clique)).reshape(2, -1)
        if allowed:
            energy[~allowed[c]] = -np.inf
        message = combine(energy[0], energy[1])
        yield energy, (top := message.max())
        if parent >= 0:
            spread = (message - top).reshape([2 if v in clique else 1 for v in cliques[parent]])
            received[parent] = received[parent] + spread if parent in received else spread


def highest(direction: Array, elimination: Elimination) -> tuple[float, list[Array]]:
    """The highest energy of any cell; and for each clique, the states of its first variable that lead there."""
    total, allowed = 0.0, []
    for energy, top in _eliminated(direction, elimination, np.maximum):
        total += top
        allowed.append(energy >= energy.max(axis=0) - LEVEL)
    return float(total), allowed


def factorise(theta: Array, elimination: Elimination, ray: Array | None = None) -> Chain:
    """Sum out each variable in turn, over the cells where the ray is highest.

    theta and the ray must be zero on the pairs that share no clique.
    """
    logits, log_partition, allowed = [], 0.0, None if ray is None else highest(ray, elimination)[1]
    for energy, top in _eliminated(theta, elimination, np.logaddexp, allowed):
        logits.append((energy[1] - energy[0]) / 2)
        log_partition += top
    return Chain(elimination, logits, float(log_partition))


def chain_of(theta: Array, d: int, ray: Array | None = None) -> Chain:
    """On the graph of the parameters themselves."""
    if not (elimination := eliminate(d, np.flatnonzero(theta if ray is None else np.abs(theta) + np.abs(ray)))):
        raise DataError("the graph of this estimate is too wide to be summed over exactly")
    return factorise(theta, elimination, ray)
