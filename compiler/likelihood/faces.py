"""The directions in which a point may move while the constraints that hold it stay as they are, on one side."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Atom, Curvature
from posdsl.compiler.forms.general import Block, General, row_sizes
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Terms
from posdsl.compiler.passes.snapping import tie_labels

_STEP = 1e-5  # of a difference quotient, on arguments of order one
_RIGID = 1e-4  # an eigenvalue of a projection's derivative that is within so much of 1 marks a kink


@dataclass(frozen=True, eq=False)
class Face:
    """The vector v of the general form moves by basis y, where equations y = 0. The atoms add y' bend y to the Hessian.

    The columns of the basis have natural sizes, and the equations are of order one.
    """

    basis: sparse.csr_array
    equations: sparse.csr_array
    bend: Array | None = None


def class_basis(labels: Array, free: Array, sizes: Array) -> sparse.csr_array:
    """A column for each class that has the free coordinates as members, with the least of their sizes."""
    members = np.flatnonzero(free)
    kept, columns = np.unique(labels[members], return_inverse=True)
    least = np.full(len(kept), np.inf)
    np.minimum.at(least, columns, sizes[members])
    return sparse.csr_array((least[columns], (members, columns)), shape=(len(labels), len(kept)))


def _face(general: General | None, basis: sparse.csr_array, sizes: Array, rows: Array | None = None) -> Face:
    """With the unknowns, and the auxiliaries that something reads. `rows` marks those that hold, if not all."""
    if not general:
        return Face(basis, sparse.csr_array((0, basis.shape[1])))
    natural, is_kept = general.extend_sizes(sizes), np.zeros(len(general.cost), dtype=bool)
    is_kept[general.columns()] = is_kept[general.in_unknowns] = True
    further = sparse.diags_array(natural[general.size :], format="csr")[:, np.flatnonzero(is_kept[general.size :])]
    basis = sparse.block_diag([basis, further], format="csr")
    equations = sparse.diags_array(1 / row_sizes(general.A, natural)) @ general.A @ basis
    return Face(basis, equations if rows is None else equations[np.flatnonzero(rows)])


def linear_face(terms: Terms, sizes: Array, also_free: Array | None = None) -> Face:
    """The whole of a linear model."""
    free = terms.floor < terms.ceiling
    if also_free is not None:
        free[also_free] = True
    return _face(terms.general, class_basis(terms.merged.labels, free, sizes), sizes)


@dataclass(frozen=True, eq=False)
class Rest:
    """A point that meets the first-order conditions of some terms, for a smooth part with this gradient.

    `sizes` and `forces` are the natural sizes of x and of the gradient. A distance or a multiplier below `margin`, in
    those units, counts as zero. A constraint that binds with no multiplier does not hold the point.
    """

    terms: Terms
    x: Array
    gradient: Array
    sizes: Array
    forces: Array
    witness: Candidate
    margin: float

    @property
    def unit(self) -> float:
        """Of the objective."""
        return float((self.sizes * self.forces).min())

    def face(self, with_atoms: bool) -> Face:
        """Without atoms the face is larger and has no bend, so a test that it passes is passed with them too."""
        general, multipliers = self.terms.general, self.witness.multipliers
        if not general or not multipliers:
            return _face(general, self._basis(self.gradient), self.sizes, general.equal if general else None)
        pull, natural = general.pull(multipliers), general.extend_sizes(self.sizes)
        holding = general.equal | (multipliers.rows * row_sizes(general.A, natural) / self.unit > self.margin)
        face = _face(general, self._basis(self.gradient + pull[: general.size]), self.sizes, holding)
        v = general.extend(self.x, self.witness.unknowns)
        for block, Y in zip(general.blocks, multipliers.blocks, strict=True):
            units = block.units(natural)
            Y, t = Y * units / self.unit, np.maximum(pull * natural, 0.0)[block.outputs] / self.unit
            moves = sparse.diags_array(1 / units.ravel()) @ block.matrix @ face.basis
            face = _following(face, block, moves, Y, np.where(t > self.margin, t, 0.0), natural)
            if with_atoms:
                face = _bent(face, block.atom, moves, block.argument(v) / units, Y, t, self.unit)
        return face

    def _basis(self, gradient: Array) -> sparse.csr_array:
        terms, x, reach = self.terms, self.x, self.margin * self.sizes
        labels = tie_labels(terms, x, reach)
        labels = np.arange(len(x)) if labels is None else labels
        left = np.where(x - terms.floor <= reach, -np.inf, np.where(x > reach, terms.upper, terms.lower))
        right = np.where(terms.ceiling - x <= reach, np.inf, np.where(x < -reach, terms.lower, terms.upper))
        left, right, gradient, force = (np.bincount(labels, each) for each in (left, right, gradient, self.forces))
        is_held = (left < right) & (np.minimum(np.abs(gradient + left), np.abs(gradient + right)) > self.margin * force)
        return class_basis(labels, ~is_held[labels], self.sizes)


def _following(face: Face, block: Block, moves: sparse.csr_array, Y: Array, t: Array, natural: Array) -> Face:
    """An auxiliary that has a weight, and that something reads, follows its atom: t dz = y'du."""
    outputs = sparse.diags_array(1 / natural[block.outputs]) @ face.basis[block.outputs]
    which = np.flatnonzero((t > 0) & (np.diff(outputs.indptr) > 0))
    slopes = (Y / np.where(t > 0, t, 1.0)[:, None]).ravel()
    tangents = sparse.csr_array((slopes, np.arange(Y.size), np.arange(0, Y.size + 1, block.width))) @ moves
    return replace(face, equations=sparse.vstack([face.equations, (outputs - tangents)[which]], format="csr"))


def _bent(face: Face, atom: Atom, moves: sparse.csr_array, U: Array, Y: Array, t: Array, unit: float) -> Face:
    """The face with the kinks and the curvature of t f, in one block.

    Where `dual_point` is a projection P, y = P(y + u). So with D its derivative, (1 - D) dy = D du: an eigenvalue of 1
    is a kink, across which u cannot move, and any other gives the curvature D / (1 - D).
    """
    shifts = _STEP * np.eye(U.shape[1])
    columns = [atom.dual_point(Y + U + shift, t) - atom.dual_point(Y + U - shift, t) for shift in shifts]
    D = np.stack(columns, axis=1) / (2 * _STEP)
    values, vectors = np.linalg.eigh((D + D.transpose(0, 2, 1)) / 2)
    is_kink = values > 1 - _RIGID
    curvatures = np.where(is_kink, 0.0, values) / np.where(is_kink, 1.0, 1 - values)
    is_projected = np.abs(atom.dual_point(Y + U, t) - Y).max(axis=1) < _RIGID * (1 + np.abs(Y).max(axis=1))
    for k in np.flatnonzero(~is_projected | (atom.curvature is Curvature.QUADRATIC)):
        curvatures[k], vectors[k] = np.linalg.eigh(t[k] * _hessian(atom, U[k]))
        is_kink[k] = False
    turned = sparse.block_diag(list(vectors.transpose(0, 2, 1)), format="csr") @ moves
    bend = (turned.T @ sparse.diags_array(unit * np.maximum(curvatures.ravel(), 0.0)) @ turned).toarray()
    equations = sparse.vstack([face.equations, turned[np.flatnonzero(is_kink)]], format="csr")
    return Face(face.basis, equations, bend if face.bend is None else face.bend + bend)


def _hessian(atom: Atom, u: Array) -> Array:
    """Of an atom that is smooth at u, by second differences."""
    step = np.sqrt(_STEP) / 10
    shifts = step * np.eye(len(u))
    rows = [sum(a * b * atom.value(u + a * shift + b * shifts) for a in (1, -1) for b in (1, -1)) for shift in shifts]
    return np.array(rows) / (2 * step) ** 2
