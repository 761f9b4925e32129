"""The bounds are true wherever an estimate stands, and each refusal has a witness that plain NumPy confirms."""

from dataclasses import replace

import numpy as np
import pytest
from laplacian_specs import (
    HARDSHIPS,
    laplacian,
    log_det,
    model,
    pairs,
    partial_correlations,
    resistances,
    sample,
    variogram_of_rows,
)
from numpy.testing import assert_allclose

from posdsl import NoEstimateError
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.forms.plan import Candidate
from posdsl.fit.selection import fit_job

ROUNDING = 1e-13  # in the objective as it is computed here. Where every pair is an edge, the gap is the very excess
PENALTIES = {
    "mtp2": lambda K: 0.0,
    "penalty lasso(0.05 * u)": lambda K: 0.1 * np.abs(pairs(K)).sum(),
    "mtp2; penalty 0.1 * u * u * sum_squares(K[pairs])": lambda K: 0.1 * np.square(pairs(K)).sum(),
}


def last_step(lines, data):
    return fit_job(model(lines)._job(data, None, None, None)).steps[-1]


def jittered(X, size, rng):
    noise = np.triu(rng.uniform(-size, size, X.shape), 1)
    return X * (1 + noise + noise.T) * (1 - np.eye(len(X)))


@pytest.mark.parametrize("hardship", HARDSHIPS)
@pytest.mark.parametrize("lines", list(PENALTIES)[:2])
def test_step_1_bounds_its_excess_and_its_error_at_perturbed_points(lines, hardship):
    check_perturbed(lines, hardship)


def test_so_it_does_under_a_general_term():
    check_perturbed(list(PENALTIES)[2], "plain")


def check_perturbed(lines, hardship):
    data, rng, unit = sample(6, 1, hardship), np.random.default_rng(0), {"large": 1e18, "small": 1e-18}.get(hardship, 1)
    estimate, Gamma, proved = last_step(f"let u = {unit}; {lines}", data), variogram_of_rows(data), 0
    step = estimate.step
    best = step.space.matrices(estimate.theta)[0]

    def objective(K):
        return -log_det(K) - (Gamma * K).sum() / 2 + PENALTIES[lines](K * unit)

    for size in np.repeat([1e-1, 1e-2, 1e-3, 1e-5, 1e-6], 3):
        K = laplacian(-jittered(best, size, rng))
        found = step.family.check(step, Candidate(off_diagonal(K), 0, estimate.candidate.multipliers), 1e-8)
        assert found.worst > 1e-8
        if np.linalg.eigvalsh(K[1:, 1:])[0] <= 0:
            continue
        assert found.gap >= objective(K) - objective(best) - ROUNDING
        assert found.error >= np.abs(partial_correlations(K) - partial_correlations(best)).max()
        proved += found.error < 1
    assert proved >= 3


@pytest.mark.parametrize("lines", ["groups site; mtp2", "mtp2; latent(0.3)"])
def test_so_it_does_with_unequal_groups_and_with_a_hidden_part(lines):
    data, rng, proved = sample(6, 4, n=60), np.random.default_rng(0), 0
    estimate = last_step(lines, data.assign(site=["x"] * 10 + ["y"] * 50) if "site" in lines else data)
    step, best = estimate.step, estimate.candidate
    parts = [data[:10], data[10:]] if "site" in lines else [data]

    def seen(point):
        return step.space.matrices(step.terms.observed(point.x, point.unknowns))

    def objective(point):
        both = zip(seen(point), parts, strict=True)
        loss = sum(len(rows) / 60 * (-log_det(K) - (variogram_of_rows(rows) * K).sum() / 2) for K, rows in both)
        return loss - 0.3 * 2 * point.unknowns.sum()

    for size in np.repeat([1e-2, 1e-3, 1e-4], 2):
        x, unknowns = best.x * (1 + rng.uniform(-size, size, len(best.x))), best.unknowns * (1 + size)
        found = step.family.check(step, point := replace(best, x=x, unknowns=unknowns), 1e-8)
        moves = [
            partial_correlations(K) - partial_correlations(B) for K, B in zip(seen(point), seen(best), strict=True)
        ]
        assert found.gap >= objective(point) - objective(best) > 0
        assert found.error >= np.abs(moves).max()
        proved += found.error < 1
    assert proved >= 3


def test_step_2_bounds_its_excess_and_its_error_at_perturbed_points():
    data, rng = sample(5, 2), np.random.default_rng(0)
    spec = model("Gamma[v0, v1] <= 0.3; metric")
    first, result, proved = model().fit(data).K.to_numpy(), spec.fit(data), 0

    def laplacian_of(G):
        P = np.eye(5) - 1 / 5
        return np.linalg.pinv(-P @ G @ P / 2, 1e-10)

    def objective(G):
        return log_det(laplacian_of(G)) - (G * first).sum() / 2

    for size in np.repeat([1e-2, 1e-3, 1e-4], 3):
        G = jittered(result.Gamma.to_numpy(), size, rng)
        verdict = spec.verify(G, data, kind="Gamma", tol=1e-7)
        assert not verdict
        assert verdict.gap >= objective(G) - objective(result.Gamma.to_numpy())
        assert verdict.error >= np.abs(partial_correlations(laplacian_of(G)) - partial_correlations(result.K)).max()
        proved += verdict.error < 0.1
    assert proved >= 6


@pytest.mark.parametrize("lines", ["mtp2", "penalty lasso(0.05); metric(learned)", "latent(0.2); mtp2"])
def test_verify_takes_either_matrix_and_refuses_a_near_miss(lines):
    spec, data = model(lines), sample(5, 3)
    result = spec.fit(data)
    for kind in ("K", "Gamma"):
        matrix = getattr(result, kind)
        assert spec.verify(matrix, data, kind=kind)
        assert not spec.verify(1.01 * matrix, data, kind=kind)


def test_verify_names_the_other_matrix_and_forgives_printed_digits():
    spec, data = model("mtp2"), sample(5, 3)
    result = spec.fit(data)
    assert "read as Gamma" in spec.verify(result.Gamma, data).conventions[0]
    assert spec.verify(result.K.round(6), data)


@pytest.mark.parametrize("lines", ["mtp2", "metric"])
def test_a_wrong_diagonal_fails_and_counts_in_the_error(lines):
    spec, data = model(lines), sample(5, 3)
    result = spec.fit(data)
    K = result.K + np.diag([0, 0, 0.1, 0, 0])
    verdict, distance = spec.verify(K, data), np.abs(partial_correlations(K) - partial_correlations(result.K)).max()
    assert not verdict
    assert "the row sum at v2" in str(verdict)
    assert distance <= verdict.error < 1.01 * distance
    verdict = spec.verify(result.Gamma + 0.1 * np.eye(5), data, kind="Gamma")
    assert (verdict.passed, verdict.error) == (False, np.inf)


def test_a_slack_constraint_changes_nothing():
    data = sample(5, 4)
    plain, slack = model("mtp2").fit(data), model("mtp2; diag(K) <= 1000").fit(data)
    assert slack.edges == plain.edges
    assert_allclose(slack.K, plain.K, atol=1e-6)


def refusal(lines, data):
    with pytest.raises(NoEstimateError) as caught:
        model(lines).fit(data)
    return caught.value


@pytest.mark.parametrize("lines", ["markov(graph(v0 -- v1, v2 -- v3 -- v4))", "mtp2(flip = [v0, v1])"])
def test_a_graph_that_is_not_connected_is_refused_with_its_parts(lines):
    error = refusal(lines, sample(5))
    assert "not connected. Its 2 parts are [v0, v1] and [v2, v3, v4]" in error.cause
    assert error.witness.values["parts"] == [["v0", "v1"], ["v2", "v3", "v4"]]


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
@pytest.mark.parametrize(
    ("lines", "data", "cause"),
    [
        ("mtp2", sample(5).assign(v3=lambda x: x.v1 + 2), "the variogram of v1 and v3 is zero"),
        ("", sample(5).assign(v3=lambda x: (x.v1 + x.v2) / 2), "a contrast of v1, v2 and v3 has no variance"),
        ("", sample(6, n=4), "4 rows are too few"),
        ("", sample(60, 1, n=2), "2 rows are too few"),
        ("markov(band(all, 3))", sample(8, n=3), "3 rows are too few for 4 variables"),
    ],
)
def test_an_estimate_that_runs_away_has_a_ray(lines, data, cause, scale):
    error = refusal(lines, data * scale)
    D, Gamma = error.witness.values["D"], variogram_of_rows(data)
    D = D / D.trace()
    assert cause in error.cause
    assert np.linalg.eigvalsh(D)[0] > -1e-12
    assert_allclose(D.sum(axis=1), 0, atol=1e-12)
    assert abs((Gamma * D).sum()) < 1e-10


def test_a_pair_with_no_variogram_needs_only_a_price_or_no_edge():
    data = sample(4).assign(v3=lambda x: x.v1)
    assert model("mtp2; penalty lasso(0.1)").fit(data).Gamma.v1.v3 == pytest.approx(0.2)
    assert len(model("markov(chain(all))").fit(data).edges) == 3


@pytest.mark.parametrize("unit", [1, 1e12])
def test_distances_that_no_points_have_are_refuted_by_a_laplacian(unit):
    lines = f"let u = {unit}; Gamma[v0, v1] == u; Gamma[v1, v2] == u; Gamma[v0, v2] == {{}} * u"
    data = sample(4) * unit**0.5
    V = refusal(lines.format(4.5), data).witness.values["V"]
    V = V / V.trace()
    assert np.linalg.eigvalsh(V)[0] > -1e-12
    assert not V[3].any()
    assert -(V[0, 1] + V[1, 2] + 4.5 * V[0, 2]) <= 1e-12
    assert resistances(model(lines.format(3.9)).fit(data).K)[0, 2] == pytest.approx(3.9 * unit)


def test_a_degree_cannot_be_zero():
    assert refusal("K[v0, v0] <= 0", sample(4)).witness.kind == "farkas"
    assert "must be positive" in refusal("Gamma[v0, v1] <= 0", sample(4)).cause
