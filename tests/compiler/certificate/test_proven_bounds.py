"""The gap is at least the true excess, and the error at least the true distance, wherever an estimate stands."""

from dataclasses import replace

import numpy as np
import pytest
from edge_specs import edge_case
from random_specs import correlated, random_case

import posdsl
from posdsl.compiler.certificate.duality import minorant
from posdsl.compiler.certificate.repair import feasible_point
from posdsl.compiler.forms.general import Multipliers
from posdsl.fit.selection import fit_job

HARDSHIPS = ("plain", "units", "collinear", "few")


def last_step(case):
    try:
        return fit_job(posdsl.Model(case.text)._job(case.data, None, None, None)).steps[-1]
    except (posdsl.NoEstimateError, posdsl.SpecError):
        return None


def objective(step, point):
    """In plain NumPy, but for the penalties."""
    space, penalty = step.space, step.terms.penalty(point.x, point.unknowns)
    if step.family.directed:
        errors = np.eye(space.d) - space.matrix(point.x)
        return np.trace(errors @ step.matrices[0] @ errors.T) + penalty
    parts = zip(space.matrices(step.terms.observed(point.x, point.unknowns)), step.matrices, space.shares, strict=True)
    return sum(share * ((S * X).sum() - np.linalg.slogdet(X)[1]) for X, S, share in parts) + penalty


def distance(step, found, one, other):
    space = step.space
    if step.family.directed:
        change, S = space.matrix(one.x - other.x), step.matrices[0]
        deviations = np.sqrt(S.diagonal())
        if found.error_of:
            return np.sqrt(np.abs(np.diag(change @ S @ change.T)) / S.diagonal()).max()
        return np.abs(change * deviations / deviations[:, None]).max()

    def both_correlations(point):
        matrices = np.array(space.matrices(step.terms.observed(point.x, point.unknowns)))
        return np.array(
            [M / np.sqrt(np.outer(M.diagonal(), M.diagonal())) for M in [*matrices, *np.linalg.inv(matrices)]]
        )

    return np.abs(both_correlations(one) - both_correlations(other)).max()


def shaken(rng, best, size):
    """The estimate and its witness with noise, which half the time spares the zeros."""
    step, given = best.step, best.candidate

    def noisy(values):
        return values * (1 + size * rng.normal(size=values.shape))

    x = noisy(given.x) + rng.integers(2) * size * step.family.sizes(step, given.x) * rng.normal(size=len(given.x))
    if step.family.directed:
        x = x * step.space.is_arc
    offered = given.multipliers
    offered = offered and Multipliers(noisy(offered.rows), tuple(map(noisy, offered.blocks)))
    return replace(given, x=x, unknowns=noisy(given.unknowns), multipliers=offered)


def finite_bounds(best, rng):
    """Check the bounds at some points, and count those that were finite."""
    step, count = best.step, 0
    given = best.candidate
    least = objective(step, feasible_point(step.terms, given.x, given.unknowns, step.family.sizes(step, given.x)))
    for size in (1e-7, 1e-5, 1e-3, 3e-2):
        point = shaken(rng, best, size)
        near = feasible_point(step.terms, point.x, point.unknowns, step.family.sizes(step, point.x))
        for each in (point, *([replace(point, x=near.x, unknowns=near.unknowns)] if near else [])):
            with np.errstate(all="ignore"):
                found = step.family.check(step, each, 1e-6)
            if np.isfinite(found.gap) and (each is not point or not step.terms.classes):
                assert found.gap >= objective(step, each) - least - 1e-12 * (1 + abs(least))
            if np.isfinite(found.error):
                apart = distance(step, found, each, best.candidate)
                assert found.error >= apart - min(best.found.error, 1e-6)
                assert found.worst > 1e-6 or apart < 1e-2
                count += 1
    return count


@pytest.mark.parametrize("hardship", HARDSHIPS)
@pytest.mark.parametrize("directed", [False, True])
def test_the_bounds_hold_with_unknowns_and_cones(directed, hardship):
    rng = np.random.default_rng(0)
    fits = [best for seed in (0, 2, 3, 5, 7) if (best := last_step(edge_case(directed, hardship, seed)))]
    assert sum(finite_bounds(best, rng) for best in fits) >= 2 * len(fits) > 0


@pytest.mark.parametrize("kind", ["gaussian", "groups", "directed"])
def test_the_bounds_hold_with_ties_groups_and_two_steps(kind):
    rng = np.random.default_rng(1)
    fits = [best for seed in range(8) if (best := last_step(random_case(kind, seed)))]
    assert sum(finite_bounds(best, rng) for best in fits) >= 4 * len(fits) > 0


@pytest.mark.parametrize("seed", range(5, 11))
def test_a_plane_from_any_multipliers_lies_below_the_terms(seed):
    rng, best = np.random.default_rng(seed), last_step(edge_case(False, "plain", seed))
    terms, given = best.step.terms, shaken(rng, best, 0.3)
    ones = np.ones(len(given.x))
    plane = minorant(terms, given.x, rng.normal(size=len(ones)) / 100, ones, ones, given.multipliers)
    points = [feasible_point(terms, each.x, each.unknowns, ones) for each in (shaken(rng, best, 0.1) for _ in range(4))]
    assert any(points)
    for point in filter(None, points):
        above = terms.penalty(*point) - (plane.slope @ terms.observed(*point) - plane.offset)
        assert above >= -1e-12 and above == pytest.approx(plane.slack(*point), abs=1e-9)


def test_the_gap_of_a_ridge_with_a_wrong_multiplier_is_not_too_small():
    case = replace(edge_case(False, "plain", 0), lines=["penalty 5 * sum_squares(K)"])
    best, other = last_step(case), last_step(replace(case, lines=["penalty 3 * sum_squares(K)"]))
    excess = objective(best.step, other.candidate) - objective(best.step, best.candidate)
    assert 0.01 < excess <= best.step.family.check(best.step, other.candidate, 1e-6).gap < 3 * excess


def test_the_error_of_two_steps_covers_the_error_of_the_first():
    data = correlated(np.random.default_rng(3), 60, 8)
    model = posdsl.Model("family gaussian\npenalty lasso(0.05)\nSigma[learned] >= 0")
    rough, fine = model.fit(data, tol=1e-3), model.fit(data, tol=1e-11)
    partial = [K / np.sqrt(np.outer(K.diagonal(), K.diagonal())) for K in (rough.K.to_numpy(), fine.K.to_numpy())]
    assert fine.certificate.error < np.abs(partial[0] - partial[1]).max() <= rough.certificate.error < 0.5
