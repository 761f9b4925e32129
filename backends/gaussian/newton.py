"""Newton's method over the classes of a Gaussian step, to finish what a first-order method has begun.

Where few classes are in play and none is fused, each step solves its quadratic program exactly. Otherwise it
moves on the face that a proximal gradient step picks out.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from posdsl.backends.active_set import quadratic_program
from posdsl.backends.gaussian.classes import ClassObjective
from posdsl.backends.gaussian.prox import Prox
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Classes, Step

MOST_DIRECT = 3_000  # entries for which the Hessian is formed


def finish(step: Step, x: Array, tolerance: float, iterations: int) -> Iterator[Candidate]:
    problem = ClassObjective(step)
    classes, space = problem.classes, problem.space
    floor, ceiling, diagonal = classes.floor, classes.ceiling, problem.diagonal_start()
    z = np.clip(classes.mean(x, space.weights), floor, ceiling)
    on_diagonal = np.isin(classes.first % packing.packed_size(space.d), packing.diagonal_positions(space.d))
    # A stalled estimate may be just outside the cone, and bounds may ask for a far larger diagonal than the data do.
    starts = (z + share * on_diagonal * z for share in (0.0, 1e-9, 1e-7, 1e-5, 1e-3, 0.1))
    inflated = (np.clip(diagonal * np.where(on_diagonal, 10.0**k, 1.0), floor, ceiling) for k in range(16))
    for start in chain(starts, inflated):
        if np.isfinite(start).all() and problem.log_det(start := np.clip(start, floor, ceiling)) > -np.inf:
            yield from descend(problem, _approach(problem, start), tolerance, iterations, 150)
            return


def _approach(problem: ClassObjective, z: Array) -> Array:
    """Follow the optimum while the bounds move out from near zero to their places.

    Bounds far beyond the data press it against the edge of the cone, where Newton's method alone only creeps.
    """
    strain = (problem.linear @ z + problem.classes.penalty(z)) / problem.space.d  # 1 at an optimum without bounds
    if "bounds" not in problem.step.terms.features or not 10 < strain < 1e16:
        return z
    for reach in 4.0 ** np.arange(-np.ceil(np.log(strain) / np.log(4)), 0):
        *_, last = descend(ClassObjective(problem.step, reach), reach * z, 0.0, 0, 8)
        z = last.x[problem.classes.first] / reach
    return z


def descend(
    problem: ClassObjective, z: Array, tolerance: float, iterations: int, most: int, direct: int = MOST_DIRECT
) -> Iterator[Candidate]:
    """At most so many steps from a feasible z. Yields whenever the proximal gradient is small, and at the end."""
    classes, space = problem.classes, problem.space
    value, move, best, idle = problem.value(z), np.zeros(len(z)), np.inf, 0
    for _ in range(most):
        inverses = problem.inverses(z)
        gradient = problem.linear - problem.gather(inverses)
        forces = packing.by_block(lambda W: packing.pack_outer(np.sqrt(W.diagonal())), inverses)
        metric = classes.total(space.weights * forces**2)
        nearby = Prox(classes, metric)(z - gradient / metric)
        residual = (np.abs(nearby - z) * metric / classes.total(space.weights * forces)).max()
        condition = max((X.diagonal() * W.diagonal()).max() for X, W in zip(problem.matrices(z), inverses, strict=True))
        if residual <= tolerance:
            yield Candidate(z[classes.labels], iterations, drift=move[classes.labels])
        idle = idle + 1 if residual > best / 2 and np.abs(move) @ np.sqrt(metric) < 1e-3 else 0
        best = min(best, residual)
        if idle > 3 or condition > 1e13:
            break
        target = _by_quadratic_program(problem, z, gradient, inverses, np.abs(nearby - z) * np.sqrt(metric), direct)
        if target is None:
            target = _on_face(problem, z, nearby, gradient, inverses, metric, residual)
        slope = gradient @ (target - z) + classes.penalty(target) - classes.penalty(z)
        rounding = 1e-15 * condition * space.d
        for length in 0.5 ** np.arange(30):
            trial = np.clip(target if length == 1 else z + length * (target - z), classes.floor, classes.ceiling)
            if (reached := problem.value(trial)) <= value + 1e-4 * length * min(slope, 0.0) + rounding:
                break
        else:
            break
        z, value, move, iterations = trial, reached, trial - z, iterations + 1
    yield Candidate(z[classes.labels], iterations, drift=move[classes.labels])


def _nearest_kinks(classes: Classes, z: Array) -> tuple[Array, Array, Array]:
    """For each class the nearest bound or kink, or else zero; and the slopes below and above it."""
    has_kink = (classes.lower < classes.upper) | (np.isinf(classes.floor) & np.isinf(classes.ceiling))
    kinks = np.array([classes.floor, classes.ceiling, np.where(has_kink, 0.0, np.inf)])
    origin = np.choose(np.abs(kinks - z).argmin(axis=0), kinks)
    below = np.where(origin <= classes.floor, -np.inf, np.where(origin > 0, classes.upper, classes.lower))
    above = np.where(origin >= classes.ceiling, np.inf, np.where(origin < 0, classes.lower, classes.upper))
    return origin, below, above


def _by_quadratic_program(
    problem: ClassObjective, z: Array, gradient: Array, inverses: list[Array], urge: Array, most: int
) -> Array | None:
    """The classes that are off their kinks, and as many again of those with the strongest urge to be.

    Each class sees only its nearest kink. The line search keeps it within any others.
    """
    classes = problem.classes
    if len(classes.fusion):
        return None
    origin, below, above = _nearest_kinks(classes, z)
    working = z != origin
    waiting = np.flatnonzero(~working & (urge > 0))
    working[waiting[np.argsort(-urge[waiting])[: max(300, working.sum())]]] = True
    if working[classes.labels].sum() > most:
        return None
    chosen = np.flatnonzero(working)
    columns = np.where(working, np.cumsum(working) - 1, -1)[classes.labels]
    H = problem.hessian(inverses, columns, len(chosen))
    H.flat[:: len(H) + 1] *= 1 + 1e-15 * np.sqrt(len(H))
    offset = (z - origin)[chosen]
    linear = H @ offset - gradient[chosen]
    found = quadratic_program(H, linear - above[chosen], linear - below[chosen], offset)
    if found is None:
        return None
    origin[chosen] += found
    return origin


def _on_face(
    problem: ClassObjective,
    z: Array,
    nearby: Array,
    gradient: Array,
    inverses: list[Array],
    metric: Array,
    residual: float,
) -> Array:
    """The minimum of the quadratic model where the zeros, bounds, ties and signs are those of `nearby`."""
    classes, (a, b) = problem.classes, problem.classes.fused
    held = (nearby <= classes.floor) | (nearby >= classes.ceiling) | ((nearby == 0) & (classes.lower < classes.upper))
    slope = gradient + np.where(nearby > 0, classes.upper, classes.lower)
    pull, met = classes.fusion * np.sign(nearby[a] - nearby[b]), nearby[a] == nearby[b]
    slope[a] += pull
    slope[b] -= pull
    held[a[met]] = held[b[met]] = held[a[met]] | held[b[met]]
    leader = np.arange(len(z))
    leader[b[met]] = a[met]
    free = np.flatnonzero(~held)
    unknowns = np.unique(leader[free], return_inverse=True)[1]

    def spread(u: Array) -> Array:
        change = np.zeros(len(z))
        change[free] = u[unknowns]
        return change

    def sandwich(outer: list[Array] | tuple[Array, ...], change: Array) -> Array:
        return problem.gather([M @ D @ M for M, D in zip(outer, problem.matrices(change), strict=True)])

    def collect(values: Array) -> Array:
        return np.bincount(unknowns, values[free])

    # Conjugate gradients. With no entry held or tied, X D X would be the exact inverse of the Hessian.
    estimates, mass = problem.matrices(z), collect(classes.total(problem.space.weights))
    r = -collect(slope + sandwich(inverses, nearby - z))
    u, direction, product, first = np.zeros(len(r)), np.zeros(len(r)), 1.0, 0.0
    units = collect(
        classes.total(problem.space.weights * packing.by_block(lambda X: packing.pack_outer(X.diagonal()), estimates))
    )
    rescale = np.sqrt(units * collect(metric)) / mass  # so that ties across different units do no harm
    for _ in range(250):
        conditioned = collect(sandwich(estimates, spread(r / mass / np.sqrt(rescale)))) / mass / np.sqrt(rescale)
        product, earlier = r @ conditioned, product
        first = first or product
        if product <= first * min(1e-2, max(residual, 1e-4)) ** 2:
            break
        direction = conditioned + product / earlier * direction
        bent = collect(sandwich(inverses, spread(direction)))
        u += product / (direction @ bent) * direction
        r -= product / (direction @ bent) * bent
    # Past a kink the model is wrong, so what would cross one stops on it.
    target = nearby + spread(u)
    crossed = pull * (target[a] - target[b]) < 0
    meeting = np.where(held[a], target[a], np.where(held[b], target[b], (target[a] + target[b]) / 2))
    target[a[crossed]] = target[b[crossed]] = meeting[crossed]
    target[(target * nearby < 0) & (classes.lower < classes.upper)] = 0.0
    return np.clip(target, classes.floor, classes.ceiling)
