"""A step's constraints and penalties as cvxpy objects, rescaled so that every variable and row is of order one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from posdsl.backends.convex.atoms import FORMS
from posdsl.compiler.forms.general import Block, General, Multipliers, row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Terms
from posdsl.compiler.passes.recession import homogeneous


@dataclass(frozen=True)
class _Link:
    """Equations or inequalities, each divided by its `scale`. Their duals are multipliers of the general form."""

    constraint: Any
    scale: Array

    def multipliers(self) -> Array:
        return np.reshape(self.constraint.dual_value, self.scale.shape) / self.scale


class Formulation:
    """The caller adds a likelihood in `y`, or in `observed`, to `penalty`, and minimises that under `constraints`.

    `y` has an entry for each class of tied coordinates that is free to move, and x = map y + offset.
    `scaled` is x / sizes, and `observed` is the same less any hidden part.

    centre   where y is zero. Solvers are accurate relative to y, so a centre near the optimum gains digits.
    far      take the terms far out along x, without their constants: the program is then one for a direction.
    only     marks the coordinates that matter. The others are held at the centre.
    near     a candidate close to the optimum. Each atom that is smooth there is replaced by its tangent, and its
             curvature becomes a penalty: a conic solver gets half the digits of a point on a cone, and all those
             of the minimum of a quadratic.
    """

    def __init__(
        self,
        terms: Terms,
        sizes: Array,
        centre: Array | None = None,
        far: bool = False,
        only: Array | None = None,
        near: Candidate | None = None,
    ) -> None:
        self._classes = classes = terms.merged
        floor, ceiling = (np.where(np.isfinite(b), 0.0, b) if far else b for b in (classes.floor, classes.ceiling))
        self._size = 1 / classes.mean(1 / sizes, np.ones(len(sizes)))
        base = np.zeros(len(floor)) if centre is None else centre[classes.first]
        self._base = np.where(floor >= ceiling, floor, base)
        free = np.flatnonzero((floor < ceiling) & (True if only is None else only[classes.first]))
        shape = len(floor), max(len(free), 1)  # cvxpy has no empty variable
        self._lift = sparse.csr_array((self._size[free], (free, np.arange(len(free)))), shape=shape)

        self.y, self.map, self.offset = cp.Variable(shape[1]), self._lift[classes.labels], self._base[classes.labels]
        self.scaled = self.observed = sparse.diags_array(1 / sizes) @ self.map @ self.y + self.offset / sizes
        self.constraints: list[Any] = [] if len(free) else [self.y == 0]
        for bound, sign in ((floor, 1), (ceiling, -1)):
            if len(which := free[np.isfinite(bound[free])]):
                self.constraints.append(sign * (self._scaled_classes(which) - bound[which] / self._size[which]) >= 0)
        self.penalty = self._slopes(free) + self._fusion()
        self.general = terms.general and (homogeneous(terms.general) if far else terms.general)
        if self.general:
            self._add_general(self.general, sizes, far, near)

    def _scaled_classes(self, which: Array) -> Any:
        size = self._size[which]
        return sparse.diags_array(1 / size) @ self._lift[which] @ self.y + self._base[which] / size

    def _slopes(self, free: Array) -> Any:
        """max(L x, U x) = (L + U) x / 2 + (U - L) |x| / 2."""
        lower, upper = self._classes.lower, self._classes.upper
        penalty = (lower + upper) / 2 @ self._lift @ self.y
        if len(kinked := free[lower[free] < upper[free]]):
            penalty += ((upper - lower) / 2 * self._size)[kinked] @ cp.abs(self._scaled_classes(kinked))
        return penalty

    def _fusion(self) -> Any:
        if not len(self._classes.fusion):
            return 0.0
        a, b = self._classes.fused
        scale = np.maximum(self._size[a], self._size[b])
        moves = sparse.diags_array(1 / scale) @ (self._lift[a] - self._lift[b]) @ self.y
        return (self._classes.fusion * scale) @ cp.abs(moves + (self._base[a] - self._base[b]) / scale)

    def _add_general(self, general: General, sizes: Array, far: bool, near: Candidate | None) -> None:
        self._natural = natural = general.extend_sizes(sizes)
        further = len(natural) - len(sizes)
        self._v = v = cp.hstack([self.scaled, cp.Variable(further)]) if further else self.scaled
        if general.hidden is not None:
            self.observed = self.scaled - v[general.size + general.hidden]
        self.penalty += (general.cost * natural) @ v
        scale = row_sizes(general.A, natural)
        A, self._rows = sparse.diags_array(1 / scale) @ general.A @ sparse.diags_array(natural), []
        for equal in (True, False):
            if len(which := np.flatnonzero(general.equal == equal)):
                values = A[which] @ v + (general.b / scale)[which]
                self._rows.append((which, _Link(values == 0 if equal else values <= 0, scale[which])))
        point = weights = None
        if near and near.multipliers:
            point, weights = general.extend(self.offset, near.unknowns), general.pull(near.multipliers)
        self._arguments = [self._add_block(block, far, point, weights) for block in general.blocks]
        self.constraints += [link.constraint for link in (*(link for _, link in self._rows), *self._arguments)]

    def _add_block(self, block: Block, far: bool, point: Array | None, weights: Array | None) -> _Link:
        """The arguments get a variable of their own, since the dual of its definition is the block's multiplier."""
        form, units = FORMS[type(block.atom)], np.array(block.units(self._natural))
        U, z, plain = cp.Variable(units.shape), self._v[block.outputs], np.arange(block.count)
        if point is not None and weights is not None and form.expansion:
            series = form.expansion(block.atom, U, block.argument(point) / units)
            if len(series.rows):
                self.constraints.append(series.tangent <= z[series.rows])
                self.penalty += (np.maximum(weights, 0.0) * self._natural)[block.outputs][series.rows] @ series.bend
                plain = np.setdiff1d(plain, series.rows)
        if len(plain):
            self.constraints += (form.recession if far else form.epigraph)(block.atom, U[plain], z[plain])
        matrix = sparse.diags_array(1 / units.ravel()) @ block.matrix @ sparse.diags_array(self._natural)
        return _Link(matrix @ self._v + block.const / units.ravel() - cp.vec(U, order="C") == 0, units)

    def x(self) -> Array:
        return self.map @ (np.zeros(self.y.size) if self.y.value is None else self.y.value) + self.offset

    def unknowns(self) -> Array:
        if not self.general or not len(self.general.unknowns):
            return np.empty(0)
        return (self._v.value * self._natural)[self.general.in_unknowns]

    def multipliers(self, unit: float = 1.0) -> Multipliers | None:
        """In the step's own units, where the objective was divided by `unit`."""
        if not self.general:
            return None
        rows = np.zeros(len(self.general.b))
        for which, link in self._rows:
            rows[which] = link.multipliers()
        return Multipliers(unit * rows, tuple(unit * link.multipliers() for link in self._arguments))

    def candidate(self, x: Array, iterations: int, unit: float = 1.0) -> Candidate:
        """x, with the unknowns and the multipliers of the last solve."""
        return Candidate(x, iterations, self.multipliers(unit), unknowns=self.unknowns())
