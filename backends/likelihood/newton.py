"""Step 3 where every term is piecewise linear: zeros, signs, bounds, ties, lassos, fused pairs and linear rows.

Each term is max(low r, high r) for a linear r: an equation has infinite slopes, and r <= 0 has 0 and infinity. On a
known face, where some r are zero and the others have a known sign, the model has its minimum in closed form. Where
that minimum leaves the face, an interior point method finds the next one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from posdsl.backends.likelihood.climbing import Proposal, climb
from posdsl.backends.likelihood.interior import QuadraticProgram, minimise
from posdsl.backends.likelihood.model import LocalModel
from posdsl.compiler.families.information import Information
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Terms, far_slopes
from posdsl.compiler.likelihood.problem import JointCandidate, JointStep, resting, tie_rows

_ROUNDING = 1e-10  # by which a row or a multiplier of order one may leave its face
_MOST_ROUNDS = 20  # of waking coordinates


def solve(step: JointStep, tolerance: float, start: JointCandidate) -> Iterator[JointCandidate]:
    """A coordinate at rest on a zero is held there, until the gradient shows that it would move."""
    terms, classes, asleep = step.terms, step.terms.merged, resting(step, start.x)
    for _ in range(_MOST_ROUNDS):
        floor, ceiling = (np.where(asleep, 0.0, bound) for bound in (terms.floor, terms.ceiling))
        narrow = replace(step, terms=replace(terms, floor=floor, ceiling=ceiling)) if asleep.any() else step
        for start in climb(narrow, tolerance, start, _Proposer(narrow)):  # noqa: B020
            if asleep.any() and start.normal is not None:
                at, (below, above) = step.at(start.x, start.unknowns), far_slopes(*classes.box)
                gradient = classes.total(at.gradient + at.product(start.normal / at.orientation))
                if (woken := asleep & ((-gradient < below) | (-gradient > above))[classes.labels]).any():
                    asleep = asleep & ~woken
                    break
            yield start
        else:
            return


@dataclass(frozen=True)
class _Rows:
    """r = A x + b, with the slopes of each row. Those of the general form come last."""

    A: sparse.csr_array
    b: Array
    low: Array
    high: Array


def _rows(terms: Terms, among: Array, inequalities: Array | None = None) -> _Rows:
    """Of the coordinates `among`. The family's `inequalities` come first."""
    classes, unit = terms.merged, sparse.eye_array(len(terms.floor), format="csr")
    parts: list[tuple[sparse.csr_array, Array | float, Array | float, Array | float]] = []
    if inequalities is not None:
        parts.append((sparse.csr_array(-inequalities), 0.0, 0.0, np.inf))
    leaders = np.intersect1d(classes.first, among)
    own = classes.labels[leaders]
    lower, upper, floor, ceiling = classes.lower[own], classes.upper[own], terms.floor[leaders], terms.ceiling[leaders]
    is_fixed = floor >= ceiling
    low, high = np.where(floor == 0, -np.inf, lower), np.where(ceiling == 0, np.inf, upper)
    for marks, *columns in (
        (is_fixed, -floor, -np.inf, np.inf),
        (~is_fixed & ((low != 0) | (high != 0)), 0.0, low, high),
        (~is_fixed & np.isfinite(floor) & (floor != 0), -floor, -np.inf, 0.0),
        (~is_fixed & np.isfinite(ceiling) & (ceiling != 0), -ceiling, 0.0, np.inf),
    ):
        b, least, most = (np.broadcast_to(np.asarray(column), len(marks))[marks] for column in columns)
        parts.append((unit[leaders[marks]], b, least, most))
    first, second = classes.first[classes.fused]
    parts += [
        (unit[first] - unit[second], 0.0, -classes.fusion, classes.fusion),
        (tie_rows(terms), 0.0, -np.inf, np.inf),
    ]
    if general := terms.general:
        parts.append((general.A, general.b, np.where(general.equal, -np.inf, 0.0), np.inf))
    b, low, high = (np.concatenate([np.broadcast_to(part[k], part[0].shape[0]) for part in parts]) for k in (1, 2, 3))
    return _Rows(sparse.vstack([part[0] for part in parts], format="csr"), b, low, high)


def _of_general(terms: Terms, multipliers: Array) -> Multipliers | None:
    return Multipliers(multipliers[len(multipliers) - len(terms.general.b) :]) if terms.general else None


class _Proposer:
    """`signs` is the face: for each row of either side, 0 if it is held, and else the sign of r."""

    def __init__(self, step: JointStep) -> None:
        inequalities = step.information.inequalities(step)
        self.step, self.imsets = step, len(inequalities)
        self.own, self.other = _rows(step.terms, step.moving, inequalities), _rows(step.mean, step.read)
        self.low, self.high = np.append(self.own.low, self.other.low), np.append(self.own.high, self.other.high)
        self.signs: Array | None = None

    def __call__(self, point: JointCandidate, at: Information, last: Proposal | None, push: Array | float) -> Proposal:
        model = LocalModel(self.step, at)
        rows = model.rows(self.own.A, self.other.A)
        lengths = np.abs(rows).max(axis=1, initial=0.0)
        lengths[lengths == 0] = 1.0
        rows, low, high = rows / lengths[:, None], self.low * lengths, self.high * lengths
        values = np.append(self.own.A @ point.x + self.own.b, self.other.A @ at.mean + self.other.b) / lengths
        if self.signs is None:
            is_held = (np.abs(values) < 1e-6) | ~np.isfinite(np.where(values > 0, high, low))
            self.signs = np.where(is_held & (low < high), 0, np.where(values > 0, 1, -1))
        held, y = self.signs == 0, np.where(self.signs > 0, high, np.where(self.signs < 0, low, 0.0))
        gradient = model.gradient + model.whiten(y @ rows)
        model.hold(rows[held])
        y[held] = model.multipliers(gradient)
        curvatures, vectors = model.curvatures(self._normal(y / lengths))
        move = model.unwhiten(model.mending(values[held]) - vectors @ (vectors.T @ (gradient + push) / curvatures))
        is_outside = (self.signs * (values + rows @ move) < -_ROUNDING) & (low < high)
        if (is_outside | (y < low - _ROUNDING) | (y > high + _ROUNDING)).any():
            if last:  # whose multipliers have the right signs
                curvatures, vectors = model.curvatures(last.candidate.normal)
            hessian, gradient = model.hessian(curvatures, vectors), model.L @ (model.gradient + push)
            move, y = self._across_faces(model, hessian, gradient, _Rows(rows, values, low, high))
        x = point.x.copy()
        x[self.step.moving] += move * model.sizes
        return Proposal(self._candidate(x, y / lengths), model.mean_after(move), model.length(move))

    def _across_faces(self, model: LocalModel, hessian: Array, gradient: Array, rows: _Rows) -> tuple[Array, Array]:
        """The model's minimum under all the rows, with its multipliers. It sets the face."""
        is_equation = np.isinf(rows.low) & np.isinf(rows.high)
        turns = np.where(np.isinf(rows.low), -1.0, 1.0)  # so that each row's lower slope is finite
        y = np.where(is_equation, 0.0, np.where(turns > 0, rows.low, rows.high))
        model.hold(rows.A[is_equation])
        E, e = model.V @ model.L.T, model.V @ model.mending(rows.b[is_equation])
        kinked = np.flatnonzero(~is_equation & (rows.low < rows.high))
        C, count = rows.A[kinked] * turns[kinked, None], int((kinked < len(self.own.b)).sum())
        thin, widths = sparse.csr_array(C[:count]), (rows.high - rows.low)[kinked]
        program = QuadraticProgram(
            hessian, gradient + y @ rows.A, thin, C[count:], (turns * rows.b)[kinked], widths, E, e
        )
        move, further, signs = minimise(program)
        y[kinked] += turns[kinked] * further
        y[is_equation] = model.multipliers(model.whiten(hessian @ move + gradient + y @ rows.A))
        self.signs = np.where(is_equation, 0, 1)
        self.signs[kinked] = turns[kinked] * signs
        return move, y

    def _normal(self, y: Array) -> Array:
        return self.other.A.T @ y[len(self.own.b) :]

    def _candidate(self, x: Array, y: Array) -> JointCandidate:
        own, other = np.split(y, [len(self.own.b)])
        return JointCandidate(
            x,
            multipliers=_of_general(self.step.terms, own),
            imsets=own[: self.imsets],
            normal=self._normal(y),
            mean=Candidate(np.empty(0), multipliers=_of_general(self.step.mean, other)),
        )
