"""Exit status 3 comes with a witness that plain NumPy confirms. Without one, the question is open."""

import numpy as np
import pytest
from random_specs import correlated, discretised

import posdsl
from posdsl.compiler.passes.routing import Infeasible, Unattained

ROWS = correlated(np.random.default_rng(5), 100, 5)
DEPENDENT = ROWS.assign(x4=ROWS.x0 + ROWS.x1)
UNEQUAL = 10.0 ** np.array([3, -3, 0, 2, -1])


def fit(lines, data=ROWS, family="gaussian", **options):
    return posdsl.Model(f"family {family}\n" + lines.replace("; ", "\n")).fit(data, **options)


def refusal(*given, **options):
    with pytest.raises(posdsl.NoEstimateError) as caught:
        fit(*given, **options)
    return caught.value


def status(*given, **options):
    try:
        return 0 if fit(*given, **options).certificate.passed else None
    except posdsl.PosdslError as error:
        assert error.witness if error.exit_code == 3 else "the question is open" in str(error)
        return error.exit_code


@pytest.mark.parametrize("value", [-0.25, -0.3])
def test_a_farkas_witness_refutes_the_only_matrix_that_is_allowed(value):
    witness = refusal(f"K[diagonal] == 1; K[pairs] == {value}").witness
    V, only = witness.values["V"], value + (1 - value) * np.eye(5)
    assert witness.kind == "farkas" and np.linalg.eigvalsh(V)[0] >= -1e-12 * V.trace() and V.trace() > 0
    assert (V * only).sum() == pytest.approx(witness.values["bound"], abs=1e-12) and (V * only).sum() < 1e-12


@pytest.mark.parametrize("units", [1e4, UNEQUAL])
@pytest.mark.parametrize(
    "lines",
    [
        "trace(Sigma) <= 5; Sigma[x0, x0] >= 6",
        "sum(K) == 0",
        "Sigma[diagonal] == 1; Sigma[clique([x0, x1, x2])] <= -0.5",
        "lambda_max(K) <= 1; K[x0, x1] >= 0.6",
        "sum_squares(K[pairs]) <= 1; K[x0, x1] >= 2",
        "let t = unknown(); psd(K - t * identity); psd(2 * t * identity - K); K[x0, x0] >= 3 * K[x1, x1]",
        "latent(0.1); trace(K) <= -1",
        "cis(all); norm(Lambda[x4, all]) <= 1; Lambda[x4, x0] + Lambda[x4, x1] >= 2",
    ],
)
def test_infeasible_constraints_are_refuted_in_any_units(lines, units):
    assert refusal(lines, ROWS * units, backend="cvxpy").witness.kind == "farkas"


@pytest.mark.parametrize(
    ("lines", "data"),
    [
        ("trace(Sigma) <= 5", ROWS * 1e4),
        ("K[diagonal] == 1; K[pairs] == -0.2499", ROWS),
        ("K[x0, x1] + K[x1, x2] >= 1e7", ROWS),
        ("cis(all); sum(Lambda[x4, all]) >= 1e9", ROWS),
        ("markov(dag(all)); for v in all { sum(abs(Lambda[v, all])) <= 0.2 }", ROWS * UNEQUAL),
    ],
)
def test_feasible_constraints_far_from_the_data_are_met(lines, data):
    assert status(lines, data, backend="cvxpy") == 0


@pytest.mark.parametrize("lines", ["penalty lasso(0.1)", "cis(all); penalty lasso(0.1)"])
def test_a_lasso_in_large_units_is_not_said_to_have_no_estimate(lines):
    assert status(lines, ROWS.iloc[:, :3].assign(x2=ROWS.x0) * 1e7) in (0, 1)


@pytest.mark.parametrize(
    ("lines", "data", "zeros"),
    [
        ("", DEPENDENT * UNEQUAL, []),
        ("markov(cycle(all))", ROWS.head(2), [(0, 2), (0, 3), (1, 3), (1, 4), (2, 4)]),
        ("penalty norm(K[x2, all])", DEPENDENT, [(2, v) for v in range(5)]),
    ],
)
def test_a_ray_is_semidefinite_and_costs_nothing(lines, data, zeros):
    witness, deviations = refusal(lines, data, backend="cvxpy").witness, data.std().to_numpy()
    D = witness.values["D"] * np.outer(deviations, deviations)
    D /= D.trace()
    assert witness.kind == "ray" and np.linalg.eigvalsh(D)[0] > -1e-12 and (D * data.corr().to_numpy()).sum() < 1e-12
    assert all(abs(D[at]) < 1e-12 for at in zeros)


def test_columns_that_are_only_nearly_dependent_prove_nothing():
    assert status("", ROWS.assign(x4=ROWS.x0 + 2e-6 * ROWS.x4)) == 1


@pytest.mark.parametrize(
    ("family", "lines"),
    [
        ("gaussian", "let t = unknown(); penalty t"),
        ("gaussian", "let t = unknown(); K[x0, x1] >= t; penalty t"),
        ("gaussian", "let t = unknown(); let s = unknown(); s == 2 * t; penalty t"),
        ("ising", "let t = unknown(); J[x0, x1] >= t; penalty t"),
    ],
)
def test_an_unknown_that_runs_away_is_a_ray(family, lines):
    data = ROWS if family == "gaussian" else discretised(ROWS)
    error = refusal(lines, data.iloc[:, :2], family, backend="cvxpy")
    assert error.witness.values["unknowns"][0] < 0 and error.span.line == lines.count(";") + 2


@pytest.mark.parametrize("suspicion", [Infeasible, Unattained])
def test_a_solver_s_word_is_no_proof(monkeypatch, suspicion):
    def solve(*_):
        raise suspicion

    monkeypatch.setattr("posdsl.backends.convex.gaussian.solve", solve)
    assert status("trace(K) <= 2", backend="cvxpy") == 1


def test_a_false_status_of_the_conic_solver_is_not_believed(monkeypatch):
    monkeypatch.setattr("posdsl.backends.convex.witnesses._SUSPECT", 10.0)
    assert status("K[x0, x1] + K[x1, x2] == 1; trace(K) <= 3", backend="cvxpy") == 0
