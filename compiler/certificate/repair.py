"""A point near an estimate that meets every constraint, to rounding.

Bounds and ties are met by projection. The general constraints are met by Newton's method: each round takes the
shortest step that satisfies the linearised equations, and the inequalities that have been found broken. It aims a
little inside these, so that curvature does not carry it out again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Curvature
from posdsl.compiler.certificate.rounding import ROUNDING, least_change
from posdsl.compiler.forms.general import Block, General, row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Terms

_MOST_ROUNDS = 40
_AT_KINK = 1e-3  # how readily a coordinate leaves zero or a bound, which costs more gap than any other move
_BLUR = 100.0  # pieces of an atom within so many violations of the largest are lowered with it


class Point(NamedTuple):
    x: Array
    unknowns: Array


def feasible_point(terms: Terms, x: Array, unknowns: Array, sizes: Array) -> Point | None:
    """x itself, the same array, if it is feasible. None if no feasible point was found near it."""
    classes = terms.classes
    tied = classes.mean(x, 1 / sizes)[classes.labels] if classes else x
    floor, ceiling = (classes.floor[classes.labels], classes.ceiling[classes.labels]) if classes else terms.box[2:]
    if (tied < floor).any() or (tied > ceiling).any() or (classes and (tied != x).any()):
        x = np.clip(tied, floor, ceiling)
    if terms.general is None:
        return Point(x, unknowns)
    return _onto_general(terms, terms.general, Point(x, unknowns), terms.general.extend_sizes(sizes))


def _onto_general(terms: Terms, general: General, point: Point, natural: Array) -> Point | None:
    if len(point.unknowns) != len(general.unknowns):
        point = Point(point.x, np.zeros(len(general.unknowns)))
    classes, scale, sizes = terms.merged, row_sizes(general.A, natural), abs(general.A)
    cones = [block for block in general.blocks if block.atom.curvature is Curvature.CONE]
    watched, stuck = general.equal.copy(), classes.floor >= classes.ceiling
    for _ in range(_MOST_ROUNDS):
        v = general.extend(*point)
        values = general.A @ v + general.b
        excess = np.where(general.equal, np.abs(values), values)
        broken = excess > ROUNDING * (sizes @ np.abs(v) + np.abs(general.b) + ROUNDING * scale)
        cuts = [cut for block in cones if (cut := _cut(block, v, natural)) is not None]
        if not broken.any() and not cuts:
            return point
        watched |= broken
        worst = max([(excess / scale)[broken].max(initial=0.0), *(depth.max() for _, depth in cuts)])
        rows = sparse.vstack([general.A[watched], *(normals for normals, _ in cuts)], format="csr")
        wanted = np.concatenate(
            [np.where(general.equal, values, np.maximum(values, 0.0))[watched], *(c[1] for c in cuts)]
        )
        z = point.x[classes.first]
        steps = np.where(stuck, 0.0, classes.mean(natural[: general.size], np.ones(general.size)))
        steps[(z == classes.floor) | (z == classes.ceiling) | ((z == 0) & (classes.lower < classes.upper))] *= _AT_KINK
        spread = sparse.csr_array((steps[classes.labels], (np.arange(general.size), classes.labels)))
        lift = sparse.block_diag([spread, sparse.diags_array(natural[general.in_unknowns])], format="csr")
        change = least_change(_linearised(general, rows, v, natural, _BLUR * worst) @ lift)(-wanted)
        moved = z + steps * change[: len(z)]
        z = np.clip(moved, classes.floor, classes.ceiling)
        stuck |= z != moved
        point = Point(z[classes.labels], point.unknowns + natural[general.in_unknowns] * change[len(z) :])
        if not np.isfinite(change).all():
            break
    return None


def _cut(block: Block, v: Array, natural: Array) -> tuple[sparse.csr_array, Array] | None:
    """For each argument outside its cone, the outward normal as a row in v, and the distance."""
    units = block.units(natural)
    U = block.argument(v) / units
    outside = np.flatnonzero(block.atom.violation(U) > ROUNDING * (np.linalg.norm(U, axis=1) + 1))
    if not len(outside):
        return None
    normals = block.atom.dual_point(U, np.zeros(len(U)))
    depth = np.linalg.norm(normals, axis=1)
    return _along(block, normals / units)[outside] / depth[outside, None], depth[outside]


def _along(block: Block, Y: Array) -> sparse.csr_array:
    """A row for each argument: y'M."""
    weights = sparse.csr_array((Y.ravel(), np.arange(Y.size), np.arange(0, Y.size + 1, block.width)))
    return weights @ block.matrix


def _linearised(general: General, rows: sparse.csr_array, v: Array, natural: Array, blur: float) -> sparse.csr_array:
    """The rows in x and the unknowns alone, with each atom replaced by a slope that it has near v."""
    for block in general.blocks[::-1]:
        reads = rows[:, block.outputs]
        if reads.nnz and block.atom.curvature is not Curvature.CONE:
            U, reach = block.argument(v), blur * block.units(natural).max(axis=1, keepdims=True)
            slopes = (
                2 * U
                if block.atom.curvature is Curvature.QUADRATIC
                else block.atom.dual_point(U / reach, np.ones(len(U)))
            )
            rows = rows + reads @ _along(block, slopes)
    return rows[:, : general.in_unknowns.stop]
