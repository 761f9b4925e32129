"""Seeded random specs with every atom: `proximal` certifies each by itself, and cvxpy finds the same estimate.

Then the cases at the edge: collinear columns, uneven units, and constraints that nothing meets.
"""

import numpy as np
import pytest
from general_specs import KINDS, general_case
from random_specs import correlated

import posdsl
from posdsl.backends.proximal import lagrangian, linear, solver
from posdsl.compiler import limits


def fitted(case, **options):
    result = posdsl.Model(case.text).fit(case.data, **options)
    assert result.certificate.passed, case.text
    return result


def covariances(result):
    """These are unique, as unknowns and the parts of K - L need not be."""
    return np.array(list(result.Sigma.values()) if isinstance(result.Sigma, dict) else result.Sigma)


@pytest.mark.parametrize("kind", KINDS)
def test_proximal_and_cvxpy_agree(kind):
    for seed in range(7):
        case = general_case(kind, seed)
        ours, theirs = fitted(case, backend="proximal"), fitted(case, backend="cvxpy")
        assert (ours.steps[-1]["backend"], theirs.steps[-1]["backend"]) == ("proximal", "cvxpy")
        assert covariances(ours) == pytest.approx(covariances(theirs), abs=1e-4), case.text


@pytest.mark.parametrize("most", [300, 1], ids=["conjugate gradients", "and then factors"])
@pytest.mark.parametrize("kind", ["canonical", "latent"])
def test_the_finish_of_a_large_program_finds_the_same(kind, most, monkeypatch):
    case = general_case(kind, 1)
    expected = covariances(fitted(case))
    monkeypatch.setattr(solver, "_MOST_PASSES", 10)
    monkeypatch.setattr(lagrangian, "MOST_DIRECT", 0)
    monkeypatch.setattr(lagrangian, "_MOST_CONJUGATE", most)
    monkeypatch.setattr(linear, "AT_ONCE", 50)
    assert covariances(fitted(case, backend="proximal")) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("kind", "seeds"), [("canonical", (0, 2, 6)), ("mean", (7, 12, 19)), ("groups", (0, 7))])
def test_nearly_collinear_columns_need_no_other_backend(kind, seeds):
    for seed in seeds:
        case = general_case(kind, seed)
        case.data["x1"] = case.data.x0 + 1e-3 * case.data.x1
        assert fitted(case).steps[-1]["backend"] == "proximal", case.text


@pytest.mark.parametrize("kind", KINDS)
def test_uneven_units_need_no_other_backend(kind):
    for seed in (1, 15, 20, 22):  # the latent ones have further unknowns, which the certificate must balance too
        fitted(general_case(kind, seed, spread=1.0), backend="proximal")


def test_a_result_whose_unknowns_are_all_at_their_bound_is_verified():
    model = posdsl.Model("family gaussian\nlet v = unknown(all)\npsd(Sigma - diag(v))\nv >= 0.8")
    data = correlated(np.random.default_rng(3), 240, 6)
    assert model.verify(model.fit(data), data).passed


def test_a_hidden_part_is_found_where_large_units_make_the_penalties_slight():
    data = 1e3 * correlated(np.random.default_rng(4), 100, 6)
    result = posdsl.Model("family gaussian\nlatent(0.3)\npenalty lasso(0.1)").fit(data)
    assert result.certificate.passed and result.steps[0]["backend"] == "proximal"
    assert result.Sigma.to_numpy() == pytest.approx(data.cov(ddof=0).to_numpy(), abs=1.0)


@pytest.mark.parametrize(
    "lines",
    [
        "trace(K) <= 3\nK[diagonal] >= 1",
        "sum(K) <= -1",
        "lambda_max(K) <= 1\nlambda_min(K) >= 2",
        "norm(Sigma) <= 1\nfor v in all { sum(Sigma[v, all]) >= 2 }",
    ],
)
def test_infeasible_constraints_are_refuted_without_cvxpy(lines, monkeypatch):
    monkeypatch.setattr(limits, "MOST_CVXPY_VARIABLES", 0)
    with pytest.raises(posdsl.NoEstimateError, match="are infeasible"):
        posdsl.Model(f"family gaussian\n{lines}").fit(correlated(np.random.default_rng(0), 100, 6))


@pytest.mark.parametrize(
    ("folded", "plain"),
    [
        ("max(abs(K[pairs]))", "max([K[pairs], -K[pairs]])"),
        ("max([2 * abs(K[x0, x1]), abs(K[chain(all)] - 0.1)])", "max([2 * K[x0, x1], -2 * K[x0, x1], u, -u])"),
        ("sum(norms(u, K[x0, x2], p = inf)) / 4", "sum(max(u, -u, K[x0, x2], -K[x0, x2])) / 4"),
        ("sum_largest(abs(u), 2)", "sum_largest([u, -u], 2)"),
        ("norm(3 * abs(u))", "3 * norm(u)"),
    ],
)
def test_an_atom_of_absolute_values_means_what_it_says(folded, plain):
    data, head = correlated(np.random.default_rng(2), 100, 5), "family gaussian\nlet u = K[chain(all)] - 0.1\n"
    one, other = (posdsl.Model(f"{head}penalty 0.3 * {term}").fit(data).K.to_numpy() for term in (folded, plain))
    assert one == pytest.approx(other, abs=1e-6) and np.abs(one - np.linalg.inv(data.cov(ddof=0))).max() > 0.01
