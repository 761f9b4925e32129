"""A point near an estimate that meets every constraint, to rounding.

Bounds and ties are met by projection. The general constraints are met by Newton's method: each round takes the
shortest step that satisfies the linearised equations, and the inequalities that have been found broken. After the
first round it aims a little inside these, so that curvature does not carry it out again.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Curvature
from posdsl.compiler.certificate.estimate import FURTHEST_SNAP
from posdsl.compiler.certificate.rounding import ROUNDING, least_change
from posdsl.compiler.forms.general import Block, General, row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.passes.snapping import snap

_MOST_ROUNDS = 40
_PATIENCE = 6  # rounds without halving the violation, after which the repair gives up
_AT_KINK = 1e-2  # how readily a coordinate leaves zero or a bound, which widens the gap more than other moves do
_REACH = 30.0  # pieces of an atom within so many violations of the largest are lowered with it
_LEAST_REACH = 1e-10  # since a normal loses digits as its reach shrinks


class Point(NamedTuple):
    x: Array
    unknowns: Array


def feasible_point(terms: Terms, x: Array, unknowns: Array, sizes: Array) -> Point | None:
    """It holds the very arrays that were given if they are feasible. None if no feasible point was found near them."""
    classes = terms.classes
    tied = classes.mean(x, 1 / sizes)[classes.labels] if classes else x
    floor, ceiling = (classes.floor[classes.labels], classes.ceiling[classes.labels]) if classes else terms.box[2:]
    if (tied < floor).any() or (tied > ceiling).any() or (classes and (tied != x).any()):
        x = np.clip(tied, floor, ceiling)
    if (general := terms.general) is None or not (len(general.b) or _cones(general)):
        return Point(x, unknowns)
    if len(unknowns) != len(general.unknowns):
        unknowns = np.zeros(len(general.unknowns))
    return _Newton(terms, general, general.extend_sizes(sizes)).run(Point(x, unknowns))


def feasible_points(terms: Terms, x: Array, unknowns: Array, sizes: Array) -> Iterator[Point]:
    """The nearest; and then one without the noise on zeros and ties, which the penalties would add up."""
    if point := feasible_point(terms, x, unknowns, sizes):
        yield point
    tidied = snap(terms, x, sizes, FURTHEST_SNAP)
    if not np.array_equal(tidied, x) and (point := feasible_point(terms, tidied, unknowns, sizes)):
        yield point


def _cones(general: General) -> list[Block]:
    return [block for block in general.blocks if block.atom.curvature is Curvature.CONE]


def _along(block: Block, Y: Array) -> sparse.csr_array:
    """A row for each argument: y'M."""
    weights = sparse.csr_array((Y.ravel(), np.arange(Y.size), np.arange(0, Y.size + 1, block.width)))
    return weights @ block.matrix


class _Newton:
    """The conditions are the rows, and then the violation of each argument of a cone, all in natural units."""

    def __init__(self, terms: Terms, general: General, natural: Array) -> None:
        self.terms, self.general, self.natural = terms, general, natural
        self.cones, self.scale = _cones(general), row_sizes(general.A, natural)
        self.equal = np.append(general.equal, np.zeros(sum(block.count for block in self.cones), dtype=bool))

    def run(self, point: Point) -> Point | None:
        watched, pinned = self.equal.copy(), None
        best, best_round = np.inf, 0
        for count in range(_MOST_ROUNDS):
            v = self.general.extend(*point)
            values, allowed = self._conditions(v)
            excess = np.where(self.equal, np.abs(values), values)
            if not (broken := ~(excess <= allowed)).any():
                return point
            if (worst := float(excess[broken].max())) < best / 2:
                best, best_round = worst, count
            if not np.isfinite(worst) or count > best_round + _PATIENCE:
                break
            watched = self.equal | broken | (watched & (values > -_REACH * worst))
            wanted = np.where(self.equal, values, np.maximum(values + min(count, 2) * worst / 2, 0.0))
            rows = self._linearised(v, watched, max(_REACH * worst, _LEAST_REACH))
            point, pinned = self._step(point, rows, -wanted[watched], pinned)
        return None

    def _conditions(self, v: Array) -> tuple[Array, Array]:
        """The value of each, and how much of that rounding may account for."""
        general, natural = self.general, self.natural
        noise = np.abs(v)
        for block in general.blocks:
            summands = (abs(block.matrix) @ noise + np.abs(block.const)).reshape(block.count, -1)
            noise[block.outputs] += summands.max(axis=1) ** block.atom.curvature.value
        values = [(general.A @ v + general.b) / self.scale]
        sizes = [(abs(general.A) @ noise + np.abs(general.b)) / self.scale + ROUNDING]
        for block in self.cones:
            units = block.units(natural)
            summands = (abs(block.matrix) @ noise + np.abs(block.const)).reshape(units.shape) / units
            values.append(block.atom.violation(block.argument(v) / units))
            sizes.append(np.linalg.norm(summands, axis=1) + ROUNDING)
        return np.concatenate(values), ROUNDING * np.concatenate(sizes)

    def _linearised(self, v: Array, watched: Array, reach: float) -> sparse.csr_array:
        """The gradients of the watched conditions, in x and the unknowns alone."""
        general, natural = self.general, self.natural

        def normals(block: Block) -> sparse.csr_array:
            units = block.units(natural)
            return _along(block, block.atom.normal(block.argument(v) / units, reach) / units)

        rows = sparse.vstack([sparse.diags_array(1 / self.scale) @ general.A, *map(normals, self.cones)], format="csr")
        rows = rows[watched]
        for block in general.blocks[::-1]:
            if block.atom.curvature is not Curvature.CONE and (reads := rows[:, block.outputs]).nnz:
                rows = rows + reads @ sparse.diags_array(natural[block.outputs]) @ normals(block)
        return rows[:, : general.in_unknowns.stop]

    def _step(self, point: Point, rows: sparse.csr_array, change: Array, pinned: Array | None) -> tuple[Point, Array]:
        """The shortest step that changes the rows so. A class that it would take past a bound stays there for good."""
        classes, size = self.terms.merged, self.general.size
        pinned = classes.floor >= classes.ceiling if pinned is None else pinned
        z, lengths = point.x[classes.first], self._lengths()
        steps = np.where(pinned, 0.0, classes.mean(lengths[:size], np.ones(size)))
        steps[(z == classes.floor) | (z == classes.ceiling) | ((z == 0) & (classes.lower < classes.upper))] *= _AT_KINK
        spread = sparse.csr_array((steps[classes.labels], (np.arange(size), classes.labels)))
        lift = sparse.block_diag([spread, sparse.diags_array(lengths[size:])], format="csr")
        move = least_change(rows @ lift)(change)
        free = z + steps * move[: len(z)]
        z = np.clip(free, classes.floor, classes.ceiling)
        return Point(z[classes.labels], point.unknowns + lengths[size:] * move[len(z) :]), pinned | (z != free)

    def _lengths(self) -> Array:
        """The unit of a step. It is shorter in an entry that a cone reads often, so that the step is a projection."""
        readings = np.ones(len(self.natural))
        for block in self.cones:
            readings = np.maximum(readings, np.bincount(block.matrix.indices, minlength=len(readings)))
        return (self.natural / np.sqrt(readings))[: self.general.in_unknowns.stop]
