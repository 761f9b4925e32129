"""A step's constraints and penalties as cvxpy objects, rescaled so that every variable and row is of order one."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from posdsl.compiler.forms.general import Epigraph, Multipliers, row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms
from posdsl.compiler.passes.recession import homogeneous


class Formulation:
    """x = sizes * `scaled`, where `scaled` is affine in the variable `y`, which has an entry for each free class.

    `y` measures the distance from `centre`. With `far`, the terms are taken far out along x, without their constants.
    `only` marks the coordinates that matter; the others are held at the centre.

    Given the `multipliers` of a nearby optimum, each cone that is smooth at the centre becomes its tangent, and its
    curvature a penalty. A conic solver gets only half the digits of a point on a cone, and all those of a quadratic.
    """

    def __init__(
        self,
        terms: Terms,
        sizes: Array,
        centre: Array | None = None,
        far: bool = False,
        only: Array | None = None,
        multipliers: Multipliers | None = None,
    ) -> None:
        classes = terms.merged
        floor, ceiling = (np.where(np.isfinite(b), 0.0, b) if far else b for b in (classes.floor, classes.ceiling))
        size = 1 / classes.mean(1 / sizes, np.ones(len(sizes)))
        base = np.zeros(len(size)) if centre is None else centre[classes.first]
        base = np.where(floor >= ceiling, floor, base)
        free = np.flatnonzero((floor < ceiling) & (True if only is None else only[classes.first]))
        lift = sparse.csr_array((size[free], (free, np.arange(len(free)))), shape=(len(size), max(len(free), 1)))
        self.y, self.map, self.offset = cp.Variable(lift.shape[1]), lift[classes.labels], base[classes.labels]
        self.scaled = sparse.diags_array(1 / sizes) @ self.map @ self.y + self.offset / sizes
        self.constraints: list[Any] = [] if len(free) else [self.y == 0]

        def scaled_classes(which: Array) -> Any:
            return sparse.diags_array(1 / size[which]) @ lift[which] @ self.y + base[which] / size[which]

        for bound, sign in ((floor, 1), (ceiling, -1)):
            if len(which := free[np.isfinite(bound[free])]):
                self.constraints.append(sign * (scaled_classes(which) - bound[which] / size[which]) >= 0)
        self.penalty = (classes.lower + classes.upper) / 2 @ lift @ self.y
        if len(which := free[classes.lower[free] < classes.upper[free]]):
            self.penalty += ((classes.upper - classes.lower) / 2 * size)[which] @ cp.abs(scaled_classes(which))
        if len(classes.fusion):
            a, b = classes.fused
            scale = np.maximum(size[a], size[b])
            differences = sparse.diags_array(1 / scale) @ (lift[a] - lift[b]) @ self.y + (base[a] - base[b]) / scale
            self.penalty += (classes.fusion * scale) @ cp.abs(differences)
        self.general = terms.general and (homogeneous(terms.general) if far else terms.general)
        if self.general:
            self._add_general(sizes, far, multipliers)

    def _add_general(self, sizes: Array, far: bool, multipliers: Multipliers | None) -> None:
        general = self.general
        assert general is not None
        natural, at_centre = general.extend_sizes(sizes), general.extend(self.offset)
        v = cp.hstack([self.scaled, cp.Variable(len(natural) - len(sizes))]) if general.epigraphs else self.scaled
        self.penalty += (general.cost * natural) @ v
        self.row_scale, self.rows, self.cones = row_sizes(general.A, natural), [], []
        A = sparse.diags_array(1 / self.row_scale) @ general.A @ sparse.diags_array(natural)
        for equal in (True, False):
            if len(which := np.flatnonzero(general.equal == equal)):
                values = A[which] @ v + (general.b / self.row_scale)[which]
                self.rows.append((which, values == 0 if equal else values <= 0))
        for k, cone in enumerate(general.cones):
            size, u, bound = row_sizes(cone.matrix, natural).max(), cp.Variable(len(cone.const)), v[cone.outputs.start]
            link = (cone.matrix @ sparse.diags_array(natural / size)) @ v + cone.const / size - u == 0
            if cone.kind == "sum_squares" and far:
                self.constraints.append(u == 0)
            atom = cp.sum_squares(u) if cone.kind == "sum_squares" else cp.pnorm(u, cone.p)
            here = (cone.matrix @ at_centre + cone.const) / size
            if multipliers and (cone.kind == "sum_squares" or np.abs(here).max() > 1e-6):
                atom, curvature = _expansion(cone, u, here)
                self.penalty += max(multipliers.cones[k][0], 0.0) * natural[cone.outputs.start] * curvature
            self.cones.append((atom <= bound, natural[cone.outputs.start], link, size))
        self.constraints += [row for _, row in self.rows] + [part for cone in self.cones for part in cone[::2]]

    def x(self) -> Array:
        return self.map @ (np.zeros(self.y.size) if self.y.value is None else self.y.value) + self.offset

    def multipliers(self, unit: float = 1.0) -> Multipliers | None:
        """In the step's own units, where the objective was divided by `unit`."""
        if not self.general:
            return None
        rows = np.zeros(len(self.row_scale))
        for which, constraint in self.rows:
            rows[which] = constraint.dual_value
        cones = tuple(
            (unit * float(np.ravel(bound.dual_value)[0]) / height, unit * np.ravel(link.dual_value) / size)
            for bound, height, link, size in self.cones
        )
        return Multipliers(unit * rows / self.row_scale, cones)


def _expansion(cone: Epigraph, u: Any, here: Array) -> tuple[Any, Any]:
    """The atom's Taylor series about `here`: up to the linear term, and the quadratic term."""
    if cone.kind == "sum_squares":
        return here @ (2 * u - here), cp.sum_squares(u - here)
    length = (top := np.abs(here).max()) * np.linalg.norm(here / top, cone.p)
    unit = here / length
    weights = (cone.p - 1) / (2 * length) * np.maximum(np.abs(unit), 1e-8) ** (cone.p - 2)
    across = u - unit * cp.Variable()  # a norm is straight along its ray
    return np.sign(unit) * np.abs(unit) ** (cone.p - 1) @ u, weights @ cp.square(across)
