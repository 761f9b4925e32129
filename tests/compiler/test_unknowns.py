"""Unknowns, matrices, cones and hidden variables, against closed forms and other spellings."""

import numpy as np
import pytest
from random_specs import discretised
from spec_tools import correlated, meaning, model, plan, refusal

import posdsl

DATA = correlated()
S = np.cov(DATA.T, ddof=0)
VALUES, VECTORS = np.linalg.eigh(S)
GROUPED = correlated(n=120).assign(wave=np.arange(120) % 3)


def K_of(lines, data=DATA):
    return model(lines).fit(data).K.to_numpy()


def with_spectrum(values):
    return pytest.approx(VECTORS * values @ VECTORS.T, abs=2e-5)


@pytest.mark.parametrize(
    ("lines", "spectrum"),
    [
        ("lambda_max(K) <= 0.9", np.minimum(1 / VALUES, 0.9)),
        ("spectral(K) <= 0.9", np.minimum(1 / VALUES, 0.9)),
        ("lambda_min(K) >= 0.5", np.maximum(1 / VALUES, 0.5)),
        ("psd(K - 0.5 * identity)", np.maximum(1 / VALUES, 0.5)),
        ("psd(2 * identity - Sigma)", np.maximum(1 / VALUES, 0.5)),
        ("penalty 0.3 * nuclear(K)", 1 / (VALUES + 0.3)),
        ("penalty 0.3 * trace(identity @ K)", 1 / (VALUES + 0.3)),
        ("penalty sum_squares(K) / 2", (np.sqrt(VALUES**2 + 4) - VALUES) / 2),
        ("let t = unknown(); K == t * identity", np.full(4, 1 / VALUES.mean())),
        ("let t = unknown(); Sigma == t * identity", np.full(4, np.mean(1 / VALUES))),
    ],
)
def test_a_function_of_the_spectrum_keeps_the_eigenvectors(lines, spectrum):
    assert K_of(lines) == with_spectrum(spectrum)


@pytest.mark.parametrize(
    ("new", "old"),
    [
        ("let t = unknown(pairs); abs(K[pairs]) <= t; penalty 0.2 * sum(t)", "penalty lasso(0.1)"),
        ("let V = unknown(all, all, symmetric = true); K == V; V[pairs] <= 0", "mtp2"),
        ("let t = unknown([c, a]); t == K[vertices([c, a])]; t[a] <= 0.3", "K[a, a] <= 0.3"),
        ("let V = unknown([b, a], [d, c]); V == K[[b, a], [d, c]]; V[a, d] == 0", "K[a, d] == 0"),
        ("penalty sum_largest(abs(K[pairs]), 2)", "let t = unknown(); penalty 2 * t + sum(pos(abs(K[pairs]) - t))"),
        (
            "penalty slope(K[chain(all)], [0.3, 0.1, 0.1])",
            "penalty 0.2 * max(abs(K[chain(all)])) + lasso(0.05, chain(all))",
        ),
        (
            "penalty 0.3 * sum(norms(K[a, [b, c]], K[d, [b, c]]))",
            "for v in [b, c] { penalty 0.3 * norm(K[[a, d], v]) }",
        ),
        ("0 <= K[chain(all)] - unknown() <= 0", "equal(K[chain(all)])"),
    ],
)
def test_two_spellings_have_one_estimate(new, old):
    assert K_of(new) == pytest.approx(K_of(old), abs=2e-5)


@pytest.mark.parametrize(
    ("new", "old"),
    [
        ("markov(band(all, 2))", "K[a, d] == 0"),
        ("markov(band([d, a, c, b], 1))", "markov(graph(d -- a -- c -- b))"),
        ("K[all[1], all[-1]] <= len(pairs) + len([a, b]) + [5, 6, 7][2]", "K[a, d] <= 14"),
        ("K[a, a] <= sqrt(4) + log(exp(3))", "K[a, a] <= 5"),
        ("K[a, a] <= (inv(S) @ S)[b, b] + (S @ inv(S))[a, b]", "K[a, a] <= 1"),
        ("K[b, neighbours(cycle(all) | diagonal, b)] == 0", "K[b, [a, c]] == 0"),
        ("for [u, v] in graph(c -- a) { K[u, u] <= 2 }", "K[a, a] <= 2"),
        ("for [u, v] in dag(c -> a) { K[u, u] <= 2 }", "K[c, c] <= 2"),
        ("diag(K) <= 2", "K[diagonal] <= 2"),
        ("K == diag(diag(K))", "K[pairs] == 0"),
        ("(K - transpose(K) + 2 * K)[pairs[2]] <= 1", "K[a, c] <= 0.5"),
        ("(K[[b, c], [c, d]] + 1)[c, d] == 1", "K[c, d] == 0"),
        ("transpose(K[[a, b], [c, d]])[d, [a, b]] == 0", "K[d, [a, b]] == 0"),
        ("K @ [0, 1, 0, 0] <= 3", "K[all, b] <= 3"),
        ("identity[[a], all] @ K * 2 <= 3", "K[a, all] <= 1.5"),
        ("psd(-K[a, b])", "K[a, b] <= 0"),
        ("norms(K[a, b], K[c, d]) <= 0", "K[a, b] == 0; K[c, d] == 0"),
    ],
)
def test_two_spellings_have_one_plan(new, old):
    assert meaning(new) == meaning(old)


@pytest.mark.parametrize(
    ("new", "old"),
    [
        ("for g in groups - ['1'] { K(g)[a, b] == 0 }", "K('0')[a, b] == 0; K('2')[a, b] == 0"),
        ("for [g, h] in chain(groups) { K(g)[a, b] == K(h)[a, b] }", "equal(each_group(K[a, b]))"),
        ("K(groups[-1])[a, a] <= len(groups)", "K('2')[a, a] <= 3"),
    ],
)
def test_loops_over_groups(new, old):
    assert meaning(f"groups wave; {new}", GROUPED) == meaning(f"groups wave; {old}", GROUPED)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("let t = unknown(); let s = unknown(); K[a, b] <= t; t <= s; Sigma[c, d] <= s", "both steps"),
        ("let t = unknown(); Sigma[a, b] <= t; penalty t", "mean side"),
        ("psd(K[[a, b], [c, d]])", "symmetric"),
        ("psd(K[pairs])", "square"),
        ("psd(abs(K))", "DCP"),
        ("lambda_max(K) >= 1", "not convex"),
        ("penalty abs(lambda_max(K))", "DCP"),
        ("K @ K <= 1", "product"),
        ("K @ [1, 2] <= 1", "cannot be multiplied"),
        ("penalty slope(K[pairs], linspace(0, 1, 6))", "not convex"),
        ("penalty slope(K[pairs], [2, 1])", "6 weights"),
        ("sqrt(K[a, a]) >= 1", "constants only"),
        ("K[a, a] <= log(-1)", "not defined"),
        ("K <= inv(0 * S)", "no inverse"),
        ("K[all[5], a] == 0", "no member 5"),
        ("K[all[0], a] == 0", "no member 0"),
        ("let t = unknown([a, b]); t[c] >= K[a, a]", "no place for c"),
        ("let t = unknown(chain(all)); t[a, c] >= K[a, a]", "no element for a -- c"),
        ("let V = unknown([a], [b], symmetric = true)", "same rows"),
        ("for [u, v] in all { K[u, v] == 0 }", "entry set"),
        ("for g in groups { mtp2 }", "no `groups` line"),
        ("latent(1); latent(2)", "second"),
        ("latent(-1)", "negative"),
        ("cis; latent(1)", "directed"),
        ("psd(K - identity); Sigma[a, b] >= 0", "not mixed convex"),
    ],
)
def test_a_fault_has_its_cause_and_its_line(lines, cause):
    error = refusal(lines)
    assert cause in error.cause and error.span and error.exit_code == 2


def test_an_unknown_joins_the_step_that_it_meets():
    lowered = plan("let t = unknown(); let s = unknown(); t <= s; s <= 0.2; Sigma[a, b] <= t")
    assert lowered.canonical.general is None and len(lowered.mean.general.unknowns) == 2


def test_a_column_keeps_a_name_that_is_also_built_in():
    data = DATA.set_axis(["log", "identity", "groups", "band"], axis=1)
    assert meaning("let A = log | identity | groups; markov(clique(A))", data) == meaning("K[d, [a, b, c]] == 0")
    assert meaning("K[log, band] <= identity[groups, groups] * log(exp(2))", data) == meaning("K[a, d] <= 2")


def test_norm_of_a_matrix_with_an_order_points_to_spectral():
    assert "spectral" in plan("norm(K, 2) <= 3").notes[0]
    assert not plan("norm(K) <= 3; norm(K[pairs], 2) <= 1").notes


def test_the_unknowns_of_a_result_are_named_labelled_and_stored(tmp_path):
    lines = """groups wave
        define own { let t = unknown(per_group = true)
            t == K[a, a] }
        own
        let t = unknown([b, a])
        let V = 2 * unknown([a], [c, d])
        t == K("0")[vertices([b, a])]
        V == K("1")[[a], [c, d]]"""
    model(lines).fit(GROUPED).save(tmp_path / "result.json")
    result = posdsl.Result.load(tmp_path / "result.json")
    found, K = result.unknowns, result.K
    assert found["t"].to_dict() == pytest.approx({"b": K["0"].b.b, "a": K["0"].a.a}, abs=1e-5)
    assert found["V"].loc["a", "d"] == pytest.approx(K["1"].a.d, abs=1e-5)
    assert found["t#2"] == pytest.approx({group: K[group].a.a for group in K}, abs=1e-5)


@pytest.mark.parametrize("family", ["ising", "binary"])
def test_unknowns_in_a_discrete_model(family):
    data = discretised(correlated("abc", 300))
    tied = model("let t = unknown(); interaction(a, b) == t; interaction(b, c) == t", family).fit(data)
    assert tied.loglik == pytest.approx(model("interaction(a, b) == interaction(b, c)", family).fit(data).loglik)


def test_latent_finds_the_common_factor(tmp_path):
    data = correlated("abcdefgh", 2000)
    result = model("statistic correlation; latent(0.1); penalty lasso(0.05)").fit(data)
    assert (result.rank, result.edges, result.dimension) == (1, [], 8 + 8)
    observed, R = (result.K - result.L).to_numpy(), data.corr().to_numpy()
    assert result.Sigma.to_numpy() @ observed == pytest.approx(np.eye(8), abs=1e-9)
    loglik = 1000 * (np.linalg.slogdet(observed)[1] - (R * observed).sum() - 8 * np.log(2 * np.pi))
    assert result.loglik == pytest.approx(loglik)
    result.save(tmp_path / "result.json")
    assert posdsl.Result.load(tmp_path / "result.json").L.equals(result.L)


@pytest.mark.parametrize("mu", ["100", "inf"])
def test_latent_at_a_high_price_hides_nothing(mu):
    result = model(f"latent({mu}); penalty lasso(0.1)").fit(DATA)
    assert result.rank == 0 and result.K.to_numpy() == pytest.approx(K_of("penalty lasso(0.1)"), abs=2e-5)


def test_step_two_keeps_the_hidden_part():
    first = model("latent(0.2); penalty lasso(0.1)").fit(DATA)
    both = model("latent(0.2); penalty lasso(0.1); Sigma[a, b] <= 0.3").fit(DATA)
    assert both.Sigma.a.b == pytest.approx(0.3) and both.L.to_numpy() == pytest.approx(first.L.to_numpy())
    assert both.Sigma.to_numpy() @ (both.K - both.L).to_numpy() == pytest.approx(np.eye(4), abs=1e-5)
