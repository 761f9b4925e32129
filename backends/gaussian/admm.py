"""Ties, fused twins and bounds, with zeros, signs and slopes (Ranciati and Roverato, equation 9):

    minimise  -log det X + tr(SX) + terms(Z)  subject to  X = Z.

ADMM is run as a fixed-point iteration on Z + U, with Anderson acceleration. Each pass costs one eigendecomposition.
Once the face of the optimum shows, Newton's method finishes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posdsl.backends.gaussian import newton
from posdsl.backends.gaussian.classes import ClassObjective
from posdsl.backends.gaussian.prox import Prox
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step

_MEMORY = 10  # moves that Anderson's method combines: more gain little, and each costs two vectors
_RELAXATION = 1.7  # of each move. 1 is plain ADMM and 2 the limit of convergence; between them it saves passes
_HARM = 1.5  # the growth of the residual at which an extrapolation is undone. Less would undo useful ones
_BALANCED = (0.6, 1.7)  # the best step over the present one. Within this a new step is not worth losing the memory
_MOST_CHANGE = 30  # the factor by which the step may change at once, since early spectra are poor guides
_EARLY_REVIEWS, _REVIEW_EVERY = (4, 10, 20, 40), 80  # the passes at which the step is looked at
_FIRST_GOAL, _NEXT_GOAL = 1e-3, 30  # the residual at which Newton's method is first tried, and its fall before a retry
_NEWTON_STEPS = 6  # on each try. On the right face that is ample, and on a wrong one more are wasted
_PATIENCE = 400  # passes without halving the residual, after which Newton's method takes over
_MOST_ITERATIONS = 3_000
_MOST_DIRECT = 800  # entries; this near the optimum, conjugate gradients beat the factors of a larger Hessian


class _Anderson:
    """Extrapolates a fixed-point iteration from its last few moves."""

    def __init__(self, size: int) -> None:
        self.images, self.residuals = np.zeros((_MEMORY, size)), np.zeros((_MEMORY, size))
        self.gram = np.zeros((_MEMORY, _MEMORY))
        self.count = 0

    def next(self, image: Array, residual: Array) -> Array:
        slot, self.count = self.count % _MEMORY, self.count + 1
        used = min(self.count, _MEMORY)
        self.images[slot], self.residuals[slot] = image, residual
        self.gram[slot, :used] = self.gram[:used, slot] = self.residuals[:used] @ residual
        gram = self.gram[:used, :used]
        weights = np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-300), np.ones(used))
        return weights / weights.sum() @ self.images[:used]


class _Splitting:
    """The iteration, on the scale where S has about a unit diagonal."""

    def __init__(self, problem: ClassObjective, start: Candidate | None) -> None:
        self.problem, space = problem, problem.space
        self.units = packing.by_block(packing.pack_outer, problem.deviations)
        self.data, self.root = problem.data / self.units, np.sqrt(space.weights)
        self.mass = problem.classes.total(space.weights * self.units**2)
        self.z, self.iterations, self.error = problem.diagonal_start(), 0, np.inf
        multiplier, rho = np.zeros(space.size), 0.5
        if start is not None and start.other is not None:
            self.z, multiplier, rho = (
                start.x[problem.classes.first],
                start.other / self.units - self.data,
                start.state or rho,
            )
        self._restart(rho, multiplier)

    def _restart(self, rho: float, multiplier: Array) -> None:
        self.rho, self.prox = rho, Prox(self.problem.classes, rho * self.mass)
        self.point = self.z[self.problem.classes.labels] * self.units + multiplier / rho
        self.anderson, self.safe, self.length = _Anderson(len(self.point)), self.point, np.inf

    def _log_det_prox(self, M: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(M)
        root = np.sqrt(values**2 + 4 * self.rho)
        values = np.where(values > 0, (values + root) / (2 * self.rho), 2 / (root + np.abs(values)))
        vectors *= np.sqrt(values)
        return packing.pack(vectors @ vectors.T), values

    def iterate(self) -> None:
        classes, space = self.problem.classes, self.problem.space
        self.z = self.prox(classes.total(space.weights * self.units * self.point) / self.mass)
        Z = self.z[classes.labels] * self.units
        parts = [self._log_det_prox(M) for M in space.matrices(self.rho * (2 * Z - self.point) - self.data)]
        residual = np.concatenate([X for X, _ in parts]) - Z
        self.iterations += 1
        length = float(np.linalg.norm(residual * self.root))
        if length > _HARM * self.length:  # the extrapolation did harm
            self.point, self.length, self.anderson.count = self.safe, np.inf, 0
            return
        self.error = float(np.abs(residual).max()) * max(1.0, self.rho)
        if self.iterations in _EARLY_REVIEWS or not self.iterations % _REVIEW_EVERY:
            spectrum = np.concatenate([values for _, values in parts])
            balanced = 1 / (np.sqrt(spectrum.min() * spectrum.max()) * np.median(spectrum))
            if not _BALANCED[0] < balanced / self.rho < _BALANCED[1]:
                rho = float(np.clip(balanced, self.rho / _MOST_CHANGE, self.rho * _MOST_CHANGE))
                self._restart(rho, self.rho * (self.point - Z))
                return
        self.safe, self.length = self.point + _RELAXATION * residual, length
        self.point = self.anderson.next(self.safe, residual * self.root)


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    problem = ClassObjective(step)
    classes = problem.classes
    is_coloured_graph = step.terms.linear and (~step.terms.zeros).sum() <= newton.MOST_DIRECT
    if is_coloured_graph and problem.log_det(z := problem.diagonal_start()) > -np.inf:
        yield from newton.descend(problem, z, tolerance, 0, 100)
        return
    splitting, goal, mark, marked = _Splitting(problem, start), _FIRST_GOAL, np.inf, 0
    while splitting.iterations < min(_MOST_ITERATIONS, marked + _PATIENCE) and 1e-12 < splitting.rho < 1e12:
        splitting.iterate()
        if splitting.error < mark / 2:
            mark, marked = splitting.error, splitting.iterations
        if splitting.error <= goal:
            goal = splitting.error / _NEXT_GOAL
            if problem.log_det(splitting.z) > -np.inf:
                z, passes = splitting.z, splitting.iterations
                for solution in newton.descend(problem, z, tolerance, passes, _NEWTON_STEPS, _MOST_DIRECT):
                    yield Candidate(solution.x, solution.iterations, state=splitting.rho)
            if goal < 1e-16:
                break
    yield from newton.finish(step, splitting.z[classes.labels], tolerance, splitting.iterations)
