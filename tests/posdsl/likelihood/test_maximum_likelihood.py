"""`maximum_likelihood`, against other optimisers and closed forms; and its certificate, away from any maximum."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from spec_tools import correlated, model

import posdsl
from posdsl.compiler.forms import packing
from posdsl.compiler.likelihood import curvature
from posdsl.compiler.likelihood.certificate import check_joint
from posdsl.compiler.likelihood.problem import JointCandidate
from posdsl.fit import fitting

ROWS = correlated(n=40) * [1, 1, -1, 1]
S, UPPER = ROWS.cov(ddof=0).to_numpy(), np.triu_indices(4, 1)
CHAIN = "Sigma[~chain(all)] == 0"
SADDLE = {"covariance": 0.2 * np.eye(2), "n": 10}  # under unit variances, the maxima have a correlation of ±√0.6


def maximum(lines, data=ROWS, family="gaussian", **options):
    return model(f"{lines}; maximum_likelihood", family).fit(data, **options)


def conditional_fitting(S, edges):
    """Chaudhuri, Drton and Richardson (2007): regress each variable on the pseudo-variables of its neighbours."""
    Sigma = np.diag(S.diagonal())
    for v in list(range(len(S))) * 300:
        rest = np.delete(np.arange(len(S)), v)
        inverse = np.linalg.inv(Sigma[np.ix_(rest, rest)])
        Z, near = inverse[edges[v, rest]], rest[edges[v, rest]]
        slopes = np.linalg.solve(Z @ S[np.ix_(rest, rest)] @ Z.T, Z @ S[rest, v])
        Sigma[v, near] = Sigma[near, v] = slopes
        Sigma[v, v] = S[v, v] - slopes @ Z @ S[rest, v] + Sigma[v, rest] @ inverse @ Sigma[rest, v]
    return Sigma


def chain(d):
    return np.abs(np.subtract.outer(range(d), range(d))) == 1


@pytest.mark.parametrize("backend", ["covariance", "newton", "cvxpy"])
def test_a_covariance_graph_agrees_with_conditional_fitting(backend):
    result = maximum(CHAIN, backend=backend)
    assert result.steps[-1] == {**result.steps[-1], "name": "likelihood", "backend": backend}
    assert_allclose(result.Sigma, conditional_fitting(S, chain(4)), atol=1e-5)
    assert result.Sigma.loc["a", "c"] == 0 and result.loglik > model(CHAIN).fit(ROWS).loglik
    assert (result.certificate.optimum, result.certificate.gap, result.dimension) == ("local", np.inf, 7)


def test_a_sparse_graph_fits_with_fewer_rows_than_variables():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(15, 18)))
    result = maximum(CHAIN, rows)
    assert_allclose(result.Sigma, conditional_fitting(rows.cov(ddof=0).to_numpy(), chain(18)), atol=1e-6)
    assert any("no dual estimate" in note for note in result.notes)
    with pytest.raises(posdsl.CertificateError, match=r"no maximum of the likelihood was found.*question is open"):
        maximum("Sigma[a, b] == 0", ROWS.head(3))


def test_a_constant_column_refutes_a_maximum_only_where_its_variance_may_vanish():
    with pytest.raises(posdsl.NoEstimateError, match="a is constant"):
        maximum(CHAIN, ROWS.assign(a=1.0))
    with pytest.raises(posdsl.CertificateError, match=r"(?s)question is open.*a is constant"):
        maximum("Sigma[diagonal] == 1", ROWS.assign(a=1.0))


def test_the_units_do_not_matter():
    units = np.array([1e-6, 1, 1e6, 1e3])
    for lines in (CHAIN, "K[a, b] == 0; Sigma[c, d] >= 0"):
        assert_allclose(maximum(lines, ROWS * units).Sigma / units / units[:, None], maximum(lines).Sigma, atol=1e-6)


@pytest.mark.parametrize(
    ("lines", "equal", "positive", "penalty"),
    [
        ("K[a, b] == 0; Sigma[c, d] == 0", lambda K, V: [K[0, 1], V[2, 3]], None, None),
        ("Sigma[pairs] >= 0", None, lambda K, V: V[UPPER], None),
        ("K[a, c] <= 0; sum(Sigma[diagonal]) == 6", lambda K, V: [np.trace(V) - 6], lambda K, V: [-K[0, 2]], None),
        ("norm(Sigma[pairs]) <= 0.5", None, lambda K, V: [0.25 - V[UPPER] @ V[UPPER]], None),
        ("let t = unknown(); Sigma[diagonal] == t", lambda K, V: np.diff(V.diagonal()), None, None),
        ("penalty 0.3 * sum_squares(K[pairs]); Sigma[a, b] <= 0", None, lambda K, V: [-V[0, 1]], 0.3),
    ],
)
def test_other_constraints_agree_with_a_general_optimiser(lines, equal, positive, penalty):
    def both(x):
        root = np.zeros((4, 4))
        root[np.tril_indices(4)] = x
        return root @ root.T, np.linalg.inv(root @ root.T)

    def loss(x):
        K = both(x)[0]
        return np.sum(S * K) - np.linalg.slogdet(K)[1] + (penalty or 0) * K[UPPER] @ K[UPPER]

    kinds = (("eq", equal), ("ineq", positive))
    constraints = [{"type": kind, "fun": lambda x, f=f: f(*both(x))} for kind, f in kinds if f]
    best = minimize(loss, np.eye(4)[np.tril_indices(4)], method="SLSQP", constraints=constraints, tol=1e-13)
    result = maximum(lines)
    assert_allclose(result.K, both(best.x)[0], atol=2e-5)
    if "unknown" in lines:
        assert result.unknowns["t"] == pytest.approx(result.Sigma.iloc[0, 0])


@pytest.mark.parametrize(
    ("family", "lines"),
    [
        ("gaussian", "penalty lasso(0.15); Sigma[pairs] >= 0"),
        ("gaussian", "penalty positive(0.1); Sigma[learned] >= 0"),
        ("gaussian", "paired([a, b], [c, d]); penalty fused(0.05); -0.2 <= K[a, d] <= 0.2; Sigma[a, b] <= 0.1"),
        ("ising", "mtp2; mu[all] == 0.3"),
        ("binary", "variables [a, b, d]; mtp2; homogeneous(a, d)"),
    ],
)
def test_the_backends_agree_under_kinks_and_inequalities(family, lines):
    data = ROWS if family == "gaussian" else 1 * (correlated(n=300) > [0, 0.3, 0, -0.4])
    ours, theirs = (maximum(lines, data, family, backend=backend) for backend in (None, "cvxpy"))
    assert ours.steps[-1]["backend"] == "newton"
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-3) and ours.edges == theirs.edges


def test_equal_distributions_on_a_graph_are_fitted_by_pooling():
    groups = ROWS.assign(g=["u"] * 15 + ["v"] * 25)
    equal = 'groups g; markov(chain(all)); let G = chain(all) | diagonal; Sigma("u")[G] == Sigma("v")[G]'
    pooled = model('groups g; markov(chain(all)); K("u") == K("v")').fit(groups)
    result = maximum(equal, groups)
    assert_allclose(result.K["u"], pooled.K["v"], atol=1e-7)
    assert result.dimension == pooled.dimension == 7


def test_a_table_may_give_probability_to_a_cell_that_the_sample_lacks():
    """In a 2 x 2 table equal margins mean symmetry, so the maximum shares the two cells off the diagonal."""
    rows = pd.DataFrame([[0, 0]] * 5 + [[0, 1]] * 4 + [[1, 1]] * 7, columns=["a", "b"])
    result = maximum("homogeneous(a, b)", rows, "binary")
    assert_allclose(result.p, np.array([5, 2, 2, 7]) / 16, atol=1e-8)
    assert result.certificate.optimum == "global" and result.certificate.gap < 1e-8
    with pytest.raises(posdsl.NoEstimateError, match="no probability") as refusal:
        maximum("prob(a == 0, b == 1) == 0", rows, "binary")
    assert refusal.value.witness.values["support"].tolist() == [True, False, True, True]


def test_constraints_that_do_not_bind_leave_the_global_optimum_of_step_1():
    result = maximum("Sigma[a, b] >= 0")
    assert result.certificate.optimum == "global" and len(result.steps) == 2


@pytest.mark.parametrize("backend", ["covariance", "newton"])
def test_the_search_leaves_a_saddle_at_which_the_dual_estimate_lies(backend):
    assert model("Sigma[diagonal] == 1").fit(**SADDLE).Sigma.iloc[0, 1] == 0
    assert abs(maximum("Sigma[diagonal] == 1", None, backend=backend, **SADDLE).Sigma.iloc[0, 1]) == pytest.approx(
        0.6**0.5
    )


@pytest.mark.parametrize("lines", ["", "K[x1, x2] <= 5", "norm(Sigma[pairs]) <= 0.9", "probed"])
def test_verify_refuses_a_saddle_and_accepts_either_maximum(lines, monkeypatch):
    if lines == "probed":
        monkeypatch.setattr(curvature, "_MOST_DENSE", 0)
    spec = model(f"Sigma[diagonal] == 1; {lines.replace('probed', '')}; maximum_likelihood")
    failing = [c.name for c in spec.verify(np.eye(2), **SADDLE).conditions if c.residual > 1e-5]
    assert failing == ["curvature"]
    for r in (0.6**0.5, -(0.6**0.5)):
        report = spec.verify(np.array([[1, r], [r, 1]]), kind="Sigma", **SADDLE)
        assert report.passed and "a local maximum" in str(report)


def test_a_maximum_may_rest_on_the_curvature_of_a_constraint():
    """The likelihood is convex around zero correlations, and rises most along the first: only the ball holds it."""
    S = 0.2 * np.eye(4)
    S[0, 1] = S[1, 0] = 0.05
    lines = (
        "Sigma[diagonal] == 1; Sigma[~graph(x1 -- x2, x3 -- x4)] == 0; norm(Sigma[pairs]) <= 0.3; maximum_likelihood"
    )
    for r, is_maximum in ((0.3, True), (-0.3, False)):
        Sigma = np.eye(4)
        Sigma[0, 1] = Sigma[1, 0] = r
        assert model(lines).verify(Sigma, kind="Sigma", covariance=S, n=10).passed is is_maximum


def test_verify_refuses_the_dual_estimate():
    assert not model(f"{CHAIN}; maximum_likelihood").verify(model(CHAIN).fit(ROWS), ROWS)


def test_a_likelihood_that_only_approaches_its_bound_is_not_certified():
    rows = 1 * (correlated("abc") > 0)
    with pytest.raises(posdsl.CertificateError, match="question is open"):
        maximum("mu[c] == 0", rows.assign(b=rows.a | rows.b), "ising")


@pytest.mark.parametrize("tol", [1e-6, 0.01])
@pytest.mark.parametrize("far", [8.0, 10.0, 12.0, 15.0, 40.0])
def test_a_point_is_not_certified_because_its_gradient_is_lost_in_rounding(far, tol, monkeypatch):
    """The cell a = 1, b = 0 is empty, the other three are equally full, and c is independent of them."""
    rows = pd.DataFrame([(a, b, c) for a, b in ((0, 0), (0, 1), (1, 1)) for c in (0, 1)] * 5, columns=list("abc"))
    found = []

    def check_far_out(step, *_):
        theta = far * np.array([[-1.0, 1, 0], [1, 1, 0], [0, 0, 0]])
        found.append(check_joint(step, JointCandidate(packing.pack(theta)), tol))

    monkeypatch.setattr(fitting, "maximise", check_far_out)
    with pytest.raises(posdsl.CertificateError):
        maximum("mu[c] == 0", rows, "ising")
    assert [name for name, finding in found[0].conditions.items() if finding.residual > tol] == ["existence"]


@pytest.mark.parametrize("tol", [1e-5, 1e-3, 0.1])
def test_a_loose_tolerance_finds_a_maximum_only_where_there_is_one(tol):
    cells = np.array(list(itertools.product((0, 1), repeat=3)))
    rows = pd.DataFrame(np.repeat(cells, [9, 4, 5, 7, 3, 6, 8, 12], axis=0), columns=list("abc"))
    spec = model("mu[c] == 0; maximum_likelihood", "ising")
    assert spec.fit(rows, tol=tol).loglik == pytest.approx(spec.fit(rows).loglik, abs=tol * len(rows))
    with pytest.raises(posdsl.CertificateError):
        spec.fit(rows[rows.a <= rows.b], tol=tol)


@pytest.mark.parametrize("seed", range(4))
def test_a_loose_tolerance_refuses_no_maximum_that_the_default_certifies(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(20, 6)) @ rng.normal(size=(6, 6)), columns=list("abcdef"))
    spec = model("Sigma[pairs] >= 0; maximum_likelihood")
    assert spec.fit(rows, tol=1e-3).loglik == pytest.approx(spec.fit(rows).loglik, abs=0.02)


def test_crosscheck_does_not_call_two_maxima_a_disagreement():
    report = model("Sigma[diagonal] == 1; maximum_likelihood").crosscheck(**SADDLE)
    assert report.agreed and {run["backend"] for run in report.runs if run["step"] == 3} == {
        "covariance",
        "newton",
        "cvxpy",
    }
    assert any("do not show that it is the highest" in note for note in report.notes)


def test_it_goes_through_explain_select_bootstrap_and_a_file(tmp_path):
    spec = model("param top = 0; Sigma[a, b] <= top; select top in [0, 0.2] by bic; maximum_likelihood")
    assert "Step 3" in spec.explain(ROWS) and "maximum likelihood by covariance" in spec.check(ROWS)
    result = spec.fit(ROWS)
    assert result.selection[0]["path"][0]["loglik"] == pytest.approx(maximum("Sigma[a, b] <= 0").loglik)
    result.save(tmp_path / "r.json")
    assert str(posdsl.Result.load(tmp_path / "r.json")) == str(result) and "for a local maximum" in str(result)
    report = model(f"{CHAIN}; maximum_likelihood").bootstrap(ROWS, resamples=5)
    assert not report.failed and len(report.mean_edges) == 3 and "for the correlation" in str(report)


def test_a_costly_step_2_gets_a_note_and_a_cheap_one_does_not():
    far = correlated(n=400)
    near = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 4)))
    assert [any("maximum_likelihood" in note for note in model(CHAIN).fit(rows).notes) for rows in (far, near)] == [
        True,
        False,
    ]
    assert not maximum(CHAIN, far).notes
