"""Ising models and ordinal fields by pseudo-likelihood, against a plain formula, scipy and each other's backends."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import chisquare
from survey_specs import HARDSHIPS, HEADS, answers, log_pseudolikelihood, survey_case

import posdsl
from posdsl.backends.pseudo import general
from posdsl.compiler.families.pseudo import gibbs

each_family = pytest.mark.parametrize("family", HEADS)


def model(family, lines=""):
    return posdsl.Model(HEADS[family] + lines.replace("; ", "\n"))


def couplings(result):
    return np.array(list(result.J.values()) if isinstance(result.J, dict) else result.J)


@each_family
def test_the_estimate_is_scipys_minimum_of_the_plain_formula(family):
    data, upper = answers(family, n=120, d=4), np.triu_indices(4, 1)
    data["x3"] = data.x3.max() - data.x3
    result = model(family, "mtp2; penalty lasso(0.02) + 0.1 * sum_squares(J[pairs])").fit(data)
    is_free = result.h.notna().to_numpy() & (result.h.to_numpy() != 0)

    def unpacked(x):
        h, J = np.zeros(is_free.shape), np.zeros((4, 4))
        J[upper], h[is_free] = x[:6], x[6:]
        return h, J + J.T

    def objective(x):
        return -log_pseudolikelihood(family, *unpacked(x), data) / 120 + 0.02 * x[:6].sum() + 0.1 * x[:6] @ x[:6]

    bounds = [(0, None)] * 6 + [(None, None)] * is_free.sum()
    h, J = unpacked(minimize(objective, np.zeros(len(bounds)), bounds=bounds, tol=1e-13).x)
    assert result.J.to_numpy() == pytest.approx(J, abs=1e-4) and 0 < len(result.edges) < 6
    assert result.h.fillna(0).to_numpy() == pytest.approx(h, abs=1e-4)
    assert result.loglik == pytest.approx(log_pseudolikelihood(family, result.h, result.J, data), abs=1e-8)
    assert result.to_dict()["likelihood"] == "pseudo" and "Log pseudo-likelihood" in str(result)


@pytest.mark.parametrize(("family", "scale"), [("ising", 4), ("ordinal_field", 1)])
def test_two_items_have_their_log_odds_ratio_however_rare_the_cells(family, scale, tmp_path):
    (path := tmp_path / "counts.csv").write_text("a,b,count\n0,0,100000000\n0,1,40\n1,0,30\n1,1,5\n")
    result = model(family, f'data counts("{path.as_posix()}")').fit()
    assert scale * result.J.a.b == pytest.approx(np.log(1e8 * 5 / 1200), abs=1e-4)


@each_family
def test_every_backend_that_accepts_a_random_spec_agrees(family):
    used = []
    for seed in range(1, 12):
        case = survey_case(family, seed)
        with suppress(posdsl.NoEstimateError):
            result = posdsl.Model(case.text).fit(case.data)
            used.append(result.steps[0]["backend"])
            assert not any("handed over" in note for note in result.notes), case.text
            for name in {"proximal", "cvxpy"} - {used[-1]}:
                other = posdsl.Model(case.text).fit(case.data, backend=name)
                assert couplings(other) == pytest.approx(couplings(result), abs=1e-4), (name, case.text)
    assert len(used) >= 9 and set(used) == {"newton", "proximal"}


@each_family
@pytest.mark.parametrize("hardship", HARDSHIPS[1:])
def test_hard_data_get_an_estimate_or_a_proof_that_there_is_none(family, hardship):
    fitted = 0
    for seed in range(20, 30):
        case = survey_case(family, seed, hardship)
        try:
            fitted += posdsl.Model(case.text).fit(case.data).certificate.passed
        except posdsl.NoEstimateError as error:
            assert error.witness, case.text
    assert fitted >= 3


@each_family
@pytest.mark.parametrize("lines", ["mtp2", "penalty lasso(0.05)"])
def test_the_error_is_at_least_the_true_excess_at_perturbed_points(family, lines):
    data, spec, rho = answers(family), model(family, lines), 0.05 * ("lasso" in lines)
    result, rng = spec.fit(data), np.random.default_rng(0)

    def objective(J):
        return -log_pseudolikelihood(family, result.h, J, data) + len(data) * rho * np.abs(J.to_numpy()).sum() / 2

    assert spec.verify(result.J, data, h=result.h)
    for size in (1e-3, 1e-2):
        noise = rng.uniform(0, size, (5, 5))
        J = result.J * (1 + noise + noise.T)
        verdict, excess = spec.verify(J, data, h=result.h), objective(J) - objective(result.J)
        assert not verdict and 0 < excess <= verdict.error + 1e-9
        assert excess <= len(data) * verdict.gap < 100 * excess


@each_family
def test_groups_that_share_nothing_are_separate_fits_and_that_share_all_are_one(family):
    data, labels = answers(family), np.array(["a", "b", "b"] * 100)
    apart = model(family, "groups g; penalty lasso(0.05)").fit(data.assign(g=labels))
    for label in "ab":
        alone = model(family, "penalty lasso(0.05)").fit(data[labels == label])
        assert apart.J[label].to_numpy() == pytest.approx(alone.J.to_numpy(), abs=1e-6)
    tied = model(family, 'groups g; J("a")[pairs] == J("b")[pairs]; h("a") == h("b")').fit(data.assign(g=labels))
    assert tied.J["a"].to_numpy() == pytest.approx(model(family).fit(data).J.to_numpy(), abs=1e-6)


@each_family
def test_narrow_systems_reach_the_estimate_of_whole_ones_or_say_that_it_is_too_dense(family, monkeypatch):
    data, spec = answers(family, d=14), model(family, "for v in all { sum(abs(J[v, all - [v]])) <= 0.3 }")
    whole = spec.fit(data)
    monkeypatch.setattr(general, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(general, "_FIRST_WIDTH", 2)
    assert couplings(spec.fit(data, backend="proximal")) == pytest.approx(couplings(whole), abs=1e-6)
    monkeypatch.setattr(general, "_MOST_ENTRIES", 14 * 3**2)
    with pytest.raises(posdsl.CertificateError, match="may have 3 neighbours"):
        model(family, "norm(J[pairs]) <= 1").fit(data)


@pytest.mark.parametrize(("line", "tied"), [("", 0), ("h[left] == h[right]", 2)])
def test_twins_of_an_ordinal_field_are_tied_vertices_if_their_thresholds_are_equal(line, tied):
    result = model("ordinal_field", f"paired([x0, x1], [x3, x4]); symmetric; {line}").fit(answers("ordinal_field"))
    assert result.J.x0.x1 == result.J.x3.x4 != 0 and result.to_dict()["symmetries"]["vertices"] == tied


def test_a_ridge_goes_to_newton_and_needs_no_more_rows_than_items():
    data, spec = answers("ising", n=15, d=20), model("ising", "penalty sum_squares(J[pairs]) + sum_squares(h) / 10")
    result = spec.fit(data)
    assert result.steps[0]["backend"] == "newton"
    assert couplings(result) == pytest.approx(couplings(spec.fit(data, backend="cvxpy")), abs=1e-5)


@pytest.mark.parametrize(
    ("family", "lines", "change", "message"),
    [
        ("ising", "penalty lasso(0.1)", lambda data: data.assign(x2=1), "no row has x2 = 0"),
        ("ordinal_field", "", lambda data: data.assign(x2=7), "same answer to x2"),
        ("ordinal_field", "levels([x0], [0, 1, 2, 3])", lambda data: data, "no row has x0 = 3"),
        ("ising", "mtp2", lambda data: data.assign(x1=data.x0 & data.x1), "no row has x0 = 0 with x1 = 1"),
        ("ordinal_field", "", lambda data: data.assign(x3=data.x0), "answers to x0 and x3 follow"),
        ("ising", "groups g", lambda data: data.assign(g=np.where(data.x4, "a", "b")), "group a has x4 = 0"),
    ],
)
def test_where_no_estimate_exists_the_items_are_named(family, lines, change, message):
    with pytest.raises(posdsl.NoEstimateError, match=message):
        model(family, lines).fit(change(answers(family)))


def test_the_witness_of_separation_raises_the_plain_formula_for_ever():
    data = answers("ising")
    data["x3"] = 1 * (data.x0 + data.x1 + data.x2 >= 2)
    with pytest.raises(posdsl.NoEstimateError, match="x0, x1, x2 and x3 follow") as caught:
        model("ising").fit(data)
    ray = np.array(caught.value.witness.values["direction"])
    assert (np.diff([log_pseudolikelihood("ising", t * ray[:, 0], t * ray[:, 1:], data) for t in range(6)]) > 0).all()


@pytest.mark.parametrize(
    ("family", "line", "message"),
    [
        ("ising", "mu[x0] >= 0", "no constraint on the mean side"),
        ("ordinal_field", "homogeneous(x0, x3)", "no constraint on the mean side"),
        ("ordinal_field", "maximum_likelihood", "fitted by pseudo-likelihood"),
        ("ising", "closure", "needs the exact likelihood"),
    ],
)
def test_what_needs_the_likelihood_is_refused_at_its_line(family, line, message):
    with pytest.raises(posdsl.SpecError, match=message) as caught:
        model(family, line).fit(answers(family))
    assert f"| {line}" in str(caught.value)


@pytest.mark.parametrize(("spec", "d"), [("ising", 25), ("binary", 25), ("ordinal", 25), ("binary\nmtp2", 17)])
def test_the_refusal_of_a_large_exact_model_names_the_way_out(spec, d):
    with pytest.raises(posdsl.SpecError, match="`pseudolikelihood`"):
        posdsl.Model(f"family {spec}").fit(answers("ising", d=d))


def test_a_comparison_is_never_by_chi_squared():
    test = posdsl.compare(model("ising", "markov(chain(all))"), model("ising"), answers("ising", d=3), resamples=3)
    assert test.method != "chi-squared" and "fitted by pseudo-likelihood" in str(test)


@each_family
def test_draws_follow_the_enumerated_distribution(family, caplog):
    result = model(family).fit(answers(family, d=3))
    drawn, h, J = result.simulate(4000, seed=0), result.h.to_numpy(), result.J.to_numpy()
    cells = np.array(list(product(*(range(levels + 1) for levels in drawn.max()))))
    x = 2 * cells - 1 if family == "ising" else cells
    weights = np.exp((x @ h if family == "ising" else h[range(3), cells].sum(axis=1)) + ((x @ J) * x).sum(axis=1) / 2)
    counts = drawn.value_counts().reindex(pd.MultiIndex.from_arrays(cells.T), fill_value=0)
    assert chisquare(counts, 4000 * weights / weights.sum()).pvalue > 0.01
    assert f"burn-in of {gibbs.BURN_IN} sweeps" in drawn.attrs["method"] and "Warning" not in caplog.text


def test_chains_that_have_not_mixed_are_reported(caplog):
    J = np.kron(np.eye(2), 6 * (1 - np.eye(4)))  # two cliques that are each frozen, one way or the other
    field = gibbs.Field(np.outer(np.repeat([1.0, -1.0], 4) - J.sum(axis=1) / 2, [0, 1]), J)
    gibbs.draw(field, 10, np.random.default_rng(0))
    assert "still depend on where they started" in caplog.text


def test_ebic_and_the_bootstrap_find_a_known_chain():
    flips = np.random.default_rng(0).random((800, 8)) < [0.5, *[0.25] * 7]
    data, chain = pd.DataFrame(flips.cumsum(axis=1) % 2).add_prefix("x"), {(f"x{k}", f"x{k + 1}") for k in range(7)}
    spec = model("ising", "param rho = 0; penalty lasso(rho); select rho by ebic(refit = true)")
    result = spec.fit(data)
    assert set(map(tuple, result.edges)) == chain
    edges = spec.bootstrap(data, params={"rho": result.parameters["rho"] / 2}, resamples=10).edges
    assert {(edge.source, edge.target) for edge in edges.itertuples() if edge.lower > 0} == chain
