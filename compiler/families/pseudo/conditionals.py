"""Each item's distribution given the rest of its row, and the derivatives of the pseudo-likelihood.

Level k of item v has the energy  h[v, k] + score(k) sum_w J[v, w] score(x_w).  For spins, h[v, k] = h[v] score(k).
The loss is the weighted sum, over rows and items, of log sum_k exp(energy) less the energy of the answer. Each
derivative is a sum over the levels that were not chosen, so it keeps its digits where those are very unlikely.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from posdsl.compiler.families.pseudo.sample import Answers
from posdsl.compiler.families.pseudo.space import FieldSpace, SpinSpace
from posdsl.compiler.forms.packing import Array

_MOST_ENERGY = 700.0  # whose exponential is a double
_RUN = 50  # items whose probabilities are multiplied. Many more would underflow
_LEAST_QUICK = 0.05  # the mean loss of an answer, below which a product of probabilities has lost digits of it


class Conditionals(ABC):
    """Of one group, for parameters by slot. Arrays over items and rows carry the weights of the rows."""

    residuals: Array  # the expected score less the answer's
    threshold_slopes: Array

    def __init__(self, answers: Answers, parameters: Array) -> None:
        self.answers = answers

    @staticmethod
    @abstractmethod
    def energies(answers: Answers, parameters: Array, items: Array | slice = slice(None)) -> Array:
        """By rank, item and row, for the parameters of these items. A level that an item lacks copies its lowest."""

    @abstractmethod
    def loss(self) -> float: ...

    @cached_property
    @abstractmethod
    def variances(self) -> Array:
        """Of the score."""

    @cached_property
    @abstractmethod
    def covariances(self) -> Array:
        """Of the score with what each threshold multiplies, by threshold, item and row."""

    @abstractmethod
    def threshold_curvature(self) -> Array:
        """By item, the Hessian in its thresholds."""


class Spins(Conditionals):
    def __init__(self, answers: Answers, parameters: Array) -> None:
        super().__init__(answers, parameters)
        spins = answers.scores
        against = (-2 * parameters[:, 1:]) @ spins
        against -= 2 * parameters[:, :1]
        against *= spins
        self.overflows = against.max() > _MOST_ENERGY
        self.odds = np.exp(np.minimum(against, _MOST_ENERGY, out=against), out=against)  # against the answer
        self.inverse = 1 + self.odds  # of the answer's probability
        self.residuals = self.odds / self.inverse
        self.residuals *= spins
        self.residuals *= -2 * answers.weights
        self.threshold_slopes = self.residuals.sum(axis=1, keepdims=True)

    @staticmethod
    def energies(answers: Answers, parameters: Array, items: Array | slice = slice(None)) -> Array:
        return answers.scale[:, None, None] * (parameters[:, :1] + parameters[:, 1:] @ answers.scores)

    def loss(self) -> float:
        if self.overflows:
            return np.inf
        weights, items = self.answers.weights, len(self.odds)
        with np.errstate(over="ignore"):  # one logarithm serves many items, where that loses nothing
            quick = sum(np.log(self.inverse[v : v + _RUN].prod(axis=0)) @ weights for v in range(0, items, _RUN))
        is_accurate = _LEAST_QUICK * items * weights.sum() < quick < np.inf
        return float(quick if is_accurate else np.log1p(self.odds).sum(axis=0) @ weights)

    @cached_property
    def variances(self) -> Array:
        return 2 * np.abs(self.residuals) / self.inverse

    @cached_property
    def covariances(self) -> Array:
        return self.variances[None]

    def threshold_curvature(self) -> Array:
        return self.variances.sum(axis=1)[:, None, None]


class Levels(Conditionals):
    def __init__(self, answers: Answers, parameters: Array) -> None:
        super().__init__(answers, parameters)
        p = self.energies(answers, parameters)
        p[np.arange(len(p))[:, None] >= answers.shape] = -np.inf
        p -= p.max(axis=0)
        self.own = np.take_along_axis(p, answers.ranks[None], axis=0)[0]
        self.total = np.exp(p, out=p).sum(axis=0)
        self.p = np.divide(p, self.total, out=p)
        errors = np.where(answers.chosen, 0.0, p)
        np.put_along_axis(errors, answers.ranks[None], -errors.sum(axis=0, keepdims=True), axis=0)
        self.shifts = np.tensordot(answers.scale, errors, 1)
        self.residuals = self.shifts * answers.weights
        self.threshold_slopes = (errors[1:] @ answers.weights).T

    @staticmethod
    def energies(answers: Answers, parameters: Array, items: Array | slice = slice(None)) -> Array:
        depth = len(answers.scale) - 1
        scores = answers.scale[:, None] * (np.arange(depth + 1)[:, None] < answers.shape[items])
        energies = scores[:, :, None] * (parameters[:, depth:] @ answers.scores)
        energies[1:] += parameters[:, :depth].T[:, :, None]
        return energies

    def loss(self) -> float:
        return float((np.log(self.total) - self.own).sum(axis=0) @ self.answers.weights)

    def _deviations(self) -> Array:
        return self.answers.scale[:, None, None] - self.answers.scores - self.shifts

    @cached_property
    def variances(self) -> Array:
        deviations = self._deviations()
        return np.einsum("kvi,kvi,kvi->vi", self.p, deviations, deviations) * self.answers.weights

    @cached_property
    def covariances(self) -> Array:
        return self._deviations()[1:] * self.p[1:] * self.answers.weights

    def threshold_curvature(self) -> Array:
        by_item = self.p.transpose(1, 0, 2)
        curvature, each = -(by_item * self.answers.weights) @ by_item.mT, np.arange(len(self.p))
        curvature[:, each, each] = 0.0
        curvature[:, each, each] = -curvature.sum(axis=2)
        return curvature[:, 1:, 1:]


def conditionals_of(space: FieldSpace) -> type[Conditionals]:
    return Spins if isinstance(space, SpinSpace) else Levels


class Loss:
    """Minus the log pseudo-likelihood over n, at x. It is a sum over the nodes, each a function of its own slots."""

    def __init__(self, space: FieldSpace, parts: tuple[Answers, ...], x: Array) -> None:
        self.space, self.parts, self.x, self.kind = space, parts, x, conditionals_of(space)
        self.groups = [self.kind(*each) for each in zip(parts, space.by_group(space.spread(x)), strict=True)]

    def at(self, x: Array) -> Loss:
        return self if x is self.x else Loss(self.space, self.parts, x)

    @cached_property
    def value(self) -> float:
        return sum(group.loss() for group in self.groups)

    @cached_property
    def slopes(self) -> Array:
        """By slot."""
        return np.vstack([np.hstack([g.threshold_slopes, g.residuals @ g.answers.scores.T]) for g in self.groups])

    @cached_property
    def gradient(self) -> Array:
        return self.space.collect(self.slopes)

    @cached_property
    def threshold_rows(self) -> Array:
        """Of each node's Hessian."""
        return np.vstack(
            [
                np.concatenate([g.threshold_curvature(), (g.covariances @ g.answers.scores.T).transpose(1, 0, 2)], 2)
                for g in self.groups
            ]
        )

    @cached_property
    def diagonal(self) -> Array:
        """Of each node's Hessian."""
        couplings = np.vstack([group.variances @ np.square(group.answers.scores).T for group in self.groups])
        return np.hstack([self.threshold_rows.diagonal(axis1=1, axis2=2), couplings])

    def hessian(self, node: int, slots: Array) -> Array:
        """One node's, on these slots, which are in order."""
        depth, (group, item) = self.space.depth, divmod(node, self.space.d)
        first, H = int(np.searchsorted(slots, depth)), np.empty((len(slots), len(slots)))
        design = self.parts[group].scores[slots[first:] - depth]
        design *= np.sqrt(self.groups[group].variances[item])
        H[first:, first:] = design @ design.T
        H[:first] = self.threshold_rows[node, slots[:first, None], slots]
        H[first:, :first] = H[:first, first:].T
        return H

    def product(self, change: Array) -> Array:
        """Each node's Hessian times its row of the change, by slot."""
        depth, rows = self.space.depth, self.threshold_rows
        couplings = np.vstack(
            [
                (own[:, depth:] @ group.answers.scores * group.variances) @ group.answers.scores.T
                for group, own in zip(self.groups, self.space.by_group(change), strict=True)
            ]
        )
        couplings += np.einsum("vt,vtw->vw", change[:, :depth], rows[:, :, depth:])
        return np.hstack([np.einsum("vts,vs->vt", rows, change), couplings])

    def swings(self, change: Array) -> Array:
        """For each node, the most that its row of the change does to the log-odds of two levels in any row."""
        each = zip(self.parts, self.space.by_group(change), strict=True)
        return np.concatenate([np.ptp(self.kind.energies(*own), axis=0).max(axis=1) for own in each])
