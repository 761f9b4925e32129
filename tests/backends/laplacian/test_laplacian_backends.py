"""The backends of Laplacian steps, against each other, plain cvxpy, closed forms and the conditions in plain NumPy."""

import networkx as nx
import numpy as np
import pytest
from laplacian_specs import (
    HARDSHIPS,
    laplacian,
    model,
    pairs,
    partial_correlations,
    random_case,
    resistances,
    sample,
    variogram,
    variogram_of_rows,
)
from numpy.testing import assert_allclose
from scipy import sparse

from posdsl.backends.laplacian import hessian, sweeps
from posdsl.compiler.families.laplacian.members import members
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.fit.selection import fit_job


def backends(result):
    return [step["backend"] for step in result.steps]


def assert_optimal(result, Gamma, below, above):
    """The variogram less that of the data is a subgradient of the penalty, which has these slopes for each pair."""
    K, fitted = pairs(result.K.to_numpy()), pairs(resistances(result.K))
    excess, close = pairs(Gamma) - fitted, 1e-6 * fitted
    assert (np.where(K > 0, above, below) - close <= excess).all()
    assert (excess <= np.where(K < 0, below, above) + close).all()


@pytest.mark.parametrize("seed", range(24))
def test_a_random_spec_agrees_between_the_backends_and_with_plain_cvxpy(seed):
    case, data = random_case(seed), sample(4 + seed % 3, seed)
    result, expected = case.model().fit(data), case.by_cvxpy(variogram_of_rows(data))
    assert "cvxpy" not in backends(result)
    assert_allclose(result.K - result.L if case.mu else result.K, expected, atol=1e-3 * np.abs(expected).max())
    assert case.model().crosscheck(data).agreed


@pytest.mark.parametrize("seed", range(8))
def test_a_change_of_units_only_rescales_the_estimate(seed):
    case, data, scale = random_case(seed), sample(5, seed), 10.0 ** (12 * (-1) ** (seed // 2))
    plain, scaled = case.model().fit(data), case.model(scale**2).fit(data * scale)
    assert backends(scaled) == backends(plain)
    assert_allclose(scaled.Gamma / scale**2, plain.Gamma, rtol=1e-5)


@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_on_a_tree_each_weight_is_the_inverse_of_its_variogram(hardship):
    data, tree = sample(9, 1, hardship), nx.from_prufer_sequence([0, 4, 4, 2, 7, 0, 1])
    result = model(f"markov(graph({', '.join(f'v{a} -- v{b}' for a, b in tree.edges)}))").fit(data)
    Gamma = variogram_of_rows(data)
    weights = nx.to_numpy_array(tree, range(9)) / (Gamma + np.eye(9))
    assert_allclose(result.K, laplacian(weights), rtol=1e-6)
    assert_allclose(result.Gamma, nx.floyd_warshall_numpy(nx.Graph((weights > 0) * Gamma)), rtol=1e-6)
    assert (result.steps[0]["iterations"], result.dimension) == (0, 8)


def test_the_forest_is_the_minimum_spanning_tree_of_the_variogram():
    data = sample(8, 2)
    tree = nx.minimum_spanning_tree(nx.Graph(variogram_of_rows(data)))
    assert model("markov(forest)").fit(data).edges == sorted([f"v{min(e)}", f"v{max(e)}"] for e in tree.edges)


def test_a_decomposable_graph_takes_no_iteration():
    data = sample(8, 3, "collinear")
    result = model("markov(band(all, 3))").fit(data)
    band = np.abs(np.subtract.outer(range(8), range(8))) <= 3
    assert result.steps[0]["iterations"] == 0
    assert_allclose(resistances(result.K)[band], variogram_of_rows(data)[band], rtol=1e-6)
    assert not result.K.to_numpy()[~band].any()


@pytest.mark.parametrize("hardship", HARDSHIPS)
@pytest.mark.parametrize("d", [7, 50])
def test_hard_data_stay_with_the_fast_backend(d, hardship):
    data = sample(d, 4, hardship)
    Gamma, rho = variogram_of_rows(data), 0.02 * data.var().median()
    slopes = {
        "mtp2": (0, np.inf),
        f"penalty lasso({rho})": (-2 * rho, 2 * rho),
        f"penalty positive({rho})": (0, 2 * rho),
    }
    for lines, (below, above) in slopes.items():
        result = model(lines).fit(data)
        assert backends(result) == ["resistance"]
        assert_optimal(result, Gamma, below, above)


def test_newton_keeps_its_digits_on_a_cycle_through_collinear_columns():
    data = sample(6, 1)
    data["v1"] = (data.v0 + data.v2) / 2 + 1e-4 * data.v1
    result = model("markov(band(all, 2) | graph(v0 -- v5))").fit(data)
    assert backends(result) == ["resistance"]
    fitted = 2 * result.Gamma.v0.v1 + 2 * result.Gamma.v1.v2 - result.Gamma.v0.v2
    assert abs(fitted / (data.v0 - 2 * data.v1 + data.v2).var(ddof=0) - 1) <= result.certificate.error < 1e-3


def test_triangle_inequalities_on_very_unequal_scales_stay_with_the_fast_backend():
    data = sample(6, 1) * [1e-3, 10, 1e3, 1e-2, 1, 1e2]
    result = model("metric").fit(data)
    G = result.Gamma.to_numpy()
    assert backends(result) == ["resistance"] * 2
    assert result.steps[1]["iterations"] > 0
    assert (G[:, None] <= (G[:, :, None] + G[None]) * (1 + 1e-8)).all()


@pytest.mark.parametrize("lines", ["mtp2", "penalty lasso(0.05)", "penalty lasso(0.002)"])
def test_the_sweeps_alone_reach_the_optimum(lines):
    """The last is dense enough for the gradient method."""
    spec, data = model(lines), sample(50, 5)
    step = fit_job(spec._job(data, None, None, None)).steps[0].step
    K = step.space.matrices(sweeps.swept(step, 1e-10))[0]
    assert_allclose(partial_correlations(K), partial_correlations(spec.fit(data, backend="proximal").K), atol=1e-6)


@pytest.mark.parametrize("lines", ["mtp2; equal(K[chain(all)])", "mtp2; K[pairs] >= -0.05", "K[v0, v1] >= 1"])
def test_conjugate_gradients_agree_with_the_proximal_backend(lines):
    data = sample(50, 6)
    ours, theirs = (model(lines).fit(data, backend=name) for name in ("resistance", "proximal"))
    assert_allclose(partial_correlations(ours.K), partial_correlations(theirs.K), atol=1e-6)


@pytest.mark.parametrize("count", [12, 600, 1_200])
def test_the_hessian_is_the_squared_covariance_of_two_differences(count):
    """Factored, by a loop over the edges, and by whole matrices."""
    d, rng = 70, np.random.default_rng(count)
    space = model()._job(sample(d), None, None, None).plan().space
    K = laplacian(variogram(np.diag(rng.uniform(size=d))))
    at, v = np.sort(rng.choice(packing.pair_positions(d), count, replace=False)), rng.standard_normal(count)
    first, second = packing.ends(at, d)
    incidence = np.eye(d)[first] - np.eye(d)[second]
    H = (incidence @ np.linalg.pinv(K, 1e-10) @ incidence.T) ** 2
    moves = sparse.eye_array(space.size, format="csr")[at]
    ours = hessian.Hessian(space, members(space, CANONICAL, off_diagonal(K)), moves, False)
    assert_allclose(ours.product(v), H @ v, atol=1e-12)
    assert_allclose(ours.solve(np.ones(count, dtype=bool), H @ v, 1e-13), v, atol=1e-7)
    assert_allclose((B := ours.parts[0].root()).T @ B, H, atol=1e-14)


def test_more_binding_triangles_than_pairs_stay_with_the_fast_backend():
    result = model("metric").fit(sample(16, 52, "unequal"))
    assert backends(result) == ["resistance"] * 2
    assert result.steps[1]["iterations"] < 25
