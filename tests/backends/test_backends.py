"""Crosschecks, a user's own backend, and the handing over from one backend to the next."""

import json

import numpy as np
import pytest
from random_specs import correlated, discretised

import posdsl

ROWS = correlated(np.random.default_rng(5), 200, 5)


class Inverse(posdsl.Backend):
    """Right only where there is no constraint."""

    name = "inverse"

    def solve(self, problem):
        return np.linalg.inv(problem.S)


class Frequencies(posdsl.Backend):
    name, family = "inverse", "table"

    def solve(self, problem):
        return problem.S


@pytest.fixture
def inverse():
    posdsl.register_backend(Inverse())
    yield
    posdsl.unregister_backend("inverse")


def test_a_thousand_variables_in_pairs_have_their_closed_form():
    deviations = np.random.default_rng(0).uniform(1, 9, 1000)
    S = np.kron(np.eye(500), [[1, 0.5], [0.5, 1]]) * np.outer(deviations, deviations)
    K = posdsl.Model("family gaussian\nmtp2").fit(covariance=S, n=50).K.to_numpy()
    assert np.allclose(K @ S, np.eye(1000), rtol=0, atol=1e-7)


def test_crosscheck_runs_every_backend_of_every_step(cli, tmp_path):
    ROWS.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "s.pos").write_text('family gaussian\ndata "d.csv"\npenalty lasso(0.05)\nSigma[x0, x1] >= 1')
    run = cli("crosscheck", tmp_path / "s.pos", "--json")
    runs = json.loads(run.out)["runs"]
    expected = [(1, "golazo"), (1, "admm"), (1, "proximal"), (1, "cvxpy"), (2, "admm"), (2, "proximal"), (2, "cvxpy")]
    assert run.status == 0 and [(each["step"], each["backend"]) for each in runs] == expected
    assert all(each["seconds"] > 0 and max(each["distances"].values()) < 1e-5 for each in runs)
    assert "golazo declines: line 4" in cli("crosscheck", tmp_path / "s.pos").out


def test_a_users_backend_is_routed_to_certified_and_crosschecked(inverse):
    model = posdsl.Model("family gaussian")
    assert model.fit(ROWS).steps[0]["backend"] == "inverse"
    assert "backend     inverse" in model.explain(ROWS)
    report = model.crosscheck(ROWS)
    assert report.agreed and report.runs[0]["backend"] == "inverse"


def test_a_wrong_backend_hands_over_and_the_result_says_so(inverse):
    model = posdsl.Model("family gaussian\nmtp2")
    result = model.fit(ROWS)
    assert result.steps[0]["backend"] == "golazo" and "The inverse backend" in result.notes[0]
    with pytest.raises(posdsl.CertificateError):
        model.fit(ROWS, backend="inverse")


def test_crosscheck_exits_1_on_disagreement(inverse, cli, tmp_path):
    ROWS.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "s.pos").write_text('family gaussian\ndata "d.csv"\nmtp2')
    run = cli("crosscheck", tmp_path / "s.pos")
    assert run.status == 1 and "DISAGREE" in run.out


def test_a_users_backend_declines_what_is_beyond_slopes(inverse):
    assert "inverse declines: it does not handle ties" in posdsl.Model("family gaussian\nequal(K[diagonal])").explain(
        ROWS
    )


def test_a_users_backend_for_tables(inverse):
    posdsl.register_backend(Frequencies())
    data = discretised(ROWS.iloc[:, :3])
    result = posdsl.Model("family binary").fit(data, backend="inverse")
    assert result.p.to_numpy() == pytest.approx(data.value_counts(normalize=True).sort_index().to_numpy())


def test_a_backend_that_declines_says_why():
    with pytest.raises(posdsl.SpecError, match="golazo: line 2 ties entries together"):
        posdsl.Model("family gaussian\nequal(K[diagonal])").fit(ROWS, backend="golazo")


def test_the_closed_form_on_a_decomposable_graph_needs_no_sweep():
    S, expected = np.cov(ROWS.T, ddof=0), np.zeros((5, 5))
    for members, sign in (([0, 1, 2], 1), ([2, 3, 4], 1), ([2], -1)):
        expected[np.ix_(members, members)] += sign * np.linalg.inv(S[np.ix_(members, members)])
    result = posdsl.Model("family gaussian\nmarkov(clique([x0, x1, x2]) | clique([x2, x3, x4]))").fit(ROWS)
    assert result.steps[0]["iterations"] == 0 and result.K.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    "lines",
    ["K[graph(x0 -- x1 -- x2 -- x3 -- x0)] == 0", "K[chain(all)] >= 0", "associated(pairs)", "penalty lasso(0.6)"],
)
def test_golazo_agrees_with_admm_on_dense_and_on_split_problems(lines):
    report = posdsl.Model(f"family gaussian\n{lines}")
    data = correlated(np.random.default_rng(6), 300, 45)
    first, second = (report.fit(data, backend=name) for name in ("golazo", "admm"))
    assert first.edges == second.edges and first.K.to_numpy() == pytest.approx(second.K.to_numpy(), abs=1e-6)
