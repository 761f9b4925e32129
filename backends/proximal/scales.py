"""Where an iteration stands, and the natural sizes by which it is steered and measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posdsl.backends.proximal.program import Program
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array

_WEAK = 1e-2  # the root of the rows that only keep systems regular. More would hold their variables back
_FIRM = 10.0  # that of equations, which gain from being nearly exact in every pass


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

    def __init__(self, program: Program, deviations: Array) -> None:
        smooth, general, self.deviations, self.program = program.smooth, program.general, deviations, program
        natural = general.extend_sizes(smooth.sizes(deviations))
        weights = np.concatenate([smooth.weights, np.full(len(natural) - general.size, smooth.weights.mean())])
        if general.hidden is not None:
            weights[general.size + general.hidden] = smooth.weights
        self.curvatures = program.lift.T @ (weights / natural**2)
        self.forces = program.lift.T @ (weights / natural)
        lengths = np.sqrt(program.squared_matrix @ (1 / self.curvatures))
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
        sizes = np.sqrt(program.squared_matrix @ (self.forces / self.curvatures) ** 2)
        self.row_sizes = np.where(sizes > 0, sizes / np.sqrt(np.maximum(np.diff(program.matrix.indptr), 1)), np.inf)

    def measured_deviations(self, y: Array) -> Array:
        """The multiplier of -share log det X is -share times the inverse of X."""
        if not (logs := self.program.smooth.determinants):
            return self.deviations
        own = y[self.program.slices[1]].reshape(len(logs.shares), -1)
        variances = -own[:, packing.diagonal_positions(self.deviations.shape[1])] / logs.shares[:, None]
        return np.sqrt(np.where(variances > 0, variances, self.deviations**2))


def _lengths(shares: Array, deviations: Array) -> Array:
    return np.repeat(np.sqrt(shares), packing.packed_size(deviations.shape[1]))
