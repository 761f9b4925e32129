"""Where an iteration stands, and the natural sizes by which it is steered and measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posdsl.backends.proximal.program import Program
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.general import General
from posdsl.compiler.forms.packing import Array

_WEAK = 1e-2  # the root of the rows that only keep systems regular. More would hold their variables back
_FIRM = 10.0  # that of equations, which gain from being nearly exact in every pass
_OFFSET = 0.3  # an argument is at least this share of its constant, or its multiplier would be lost to rounding
_ALIKE = 0.8  # in the logarithm of a deviation. Groups this near share their scales, so that chains can be folded
_OUTLIERS = 0.03  # the share of eigenvalues that count by half, since Anderson's method deals with a few
_SLIGHT = 0.1  # a penalty's force, over that of the smooth part, below which its unknowns get a looser metric
_COLLINEAR = 30.0  # the inflation of a variance past which it counts by its root, since it holds along few directions
_DRIFT, _MOST_DRIFT = 2.0, 1e3  # the factor in a deviation that is worth new scales, and the most at once


@dataclass(frozen=True, eq=False)
class State:
    """w; and for each row, the proximal point and a multiplier that is a subgradient there. All in the spec's units.

    `held` marks the rows that are at a kink or a bound, and `prices` has those of each part.
    """

    w: Array
    images: Array
    y: Array
    held: Array
    prices: list[Array]
    error: float = np.inf


class Scales:
    """`roots` make each row about as stiff as the smooth part is in the variables that it reads."""

    def __init__(self, program: Program, deviations: Array, alike: bool = False) -> None:
        """With `alike`, the groups share their deviations, unless those differ much."""
        smooth, general, self.deviations, self.program = program.smooth, program.general, deviations, program
        self.alike = alike
        if alike and np.abs(np.log(deviations / (mean := np.exp(np.log(deviations).mean(axis=0))))).max() < _ALIKE:
            deviations = np.broadcast_to(mean, deviations.shape)
        natural = general.extend_sizes(smooth.sizes(deviations))
        weights = np.concatenate([smooth.weights, np.full(len(natural) - general.size, smooth.weights.mean())])
        if general.hidden is not None:
            weights[general.size + general.hidden] = smooth.weights
        self.forces = program.lift.T @ (weights / natural)
        self.curvatures = program.lift.T @ (weights / natural**2)
        self.sizes = self.forces / self.curvatures
        if len(general.unknowns):
            shares = _looseness(general, natural, weights, deviations.shape[-1])
            self.curvatures *= program.lift.T @ shares / program.lift.sum(axis=0)
        lengths = np.sqrt(program.squared_matrix @ (1 / self.curvatures))
        for part, at in zip(program.parts, program.slices, strict=True):
            if part.block is not None:
                own = lengths[at][: len(part.elements)]
                np.maximum(own, _OFFSET * np.abs(part.const[: len(own)]) * (own > 0), out=own)
        self.roots = np.concatenate(
            [part.piece.roots(lengths[at]) for part, at in zip(program.parts, program.slices, strict=True)]
        )
        if logs := smooth.determinants:
            units = packing.by_block(packing.pack_outer, deviations)
            self.roots[program.slices[1]] = program.parts[1].piece.roots(
                1 / (units * _lengths(logs.shares, deviations))
            )
        self.roots[program.slices[-1]] *= _WEAK
        for part, at in zip(program.parts, program.slices, strict=True):
            if part.block is None and part.rows is not None:
                self.roots[at][general.equal[part.rows]] *= _FIRM
        sizes = np.sqrt(program.squared_matrix @ self.sizes**2)
        self.row_sizes = np.where(sizes > 0, sizes / np.sqrt(np.maximum(np.diff(program.matrix.indptr), 1)), np.inf)

    def curvature_between(self, one: State, other: State) -> float:
        """That of the determinants along a move. Late in an iteration, it is that of the slowest directions."""
        at = self.program.slices[1]
        moved = np.linalg.norm((one.images[at] - other.images[at]) * self.roots[at])
        return float(np.linalg.norm((one.y[at] - other.y[at]) / self.roots[at]) / moved) if moved else 1.0

    def revised(self, state: State) -> Scales:
        """These, unless the deviations have moved far. The multiplier of -share log det X is -share inv(X)."""
        if not (logs := self.program.smooth.determinants):
            return self
        at, on_diagonal = self.program.slices[1], packing.diagonal_positions(self.deviations.shape[1])
        rows = state.y, state.images, self.program.matrix @ state.w + self.program.const
        y, x, wanted = (values[at].reshape(len(logs.shares), -1)[:, on_diagonal] for values in rows)
        variances = -y / logs.shares[:, None]
        variances /= np.sqrt(np.maximum(variances * np.maximum(x, wanted) / _COLLINEAR, 1.0))
        ratios = np.sqrt(np.where(variances > 0, variances / self.deviations**2, 1.0))
        if ratios.min() > 1 / _DRIFT and ratios.max() < _DRIFT:
            return self
        return Scales(self.program, self.deviations * np.clip(ratios, 1 / _MOST_DRIFT, _MOST_DRIFT), self.alike)


def balanced_step(eigenvalues: Array) -> float:
    """The metric that suits a splitting of -log det X: a mean of its least, its largest and its usual curvature."""
    least, low, usual, most = np.quantile(eigenvalues, [0, _OUTLIERS, 0.5, 1])
    return float(1 / (np.sqrt(np.sqrt(least * low) * most) * usual))


def _looseness(general: General, natural: Array, weights: Array, d: int) -> Array:
    """The share of the usual curvature for each entry of v. An unknown that only slight penalties move gets little.

    So do the coordinates beside a cheap hidden part, since the two can move together.
    """
    paid = np.abs(general.cost) * natural
    for block in general.blocks:
        slopes = np.repeat(paid[block.outputs], block.width) / block.units(natural).ravel()
        paid += abs(block.matrix).T @ slopes * natural
    shares = np.where(paid > 0, np.clip(paid / (_SLIGHT * weights), 1e-12, 1.0), 1.0)
    shares[: general.size] = 1.0
    if general.hidden is not None:
        hidden = general.size + general.hidden
        own = shares[hidden].reshape(-1, packing.packed_size(d))[:, packing.diagonal_positions(d)]
        shares[: general.size] = shares[hidden] = packing.by_block(packing.pack_outer, np.sqrt(own))
    return shares


def _lengths(shares: Array, deviations: Array) -> Array:
    return np.repeat(np.sqrt(shares), packing.packed_size(deviations.shape[1]))
