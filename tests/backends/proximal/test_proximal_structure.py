"""Zeros, ties, whole zero groups and ranks are exact, and separable regressions are solved one by one."""

import numpy as np
import pytest
from random_specs import correlated
from scipy.optimize import isotonic_regression

import posdsl
from posdsl.backends.proximal import solver

D = 12
DATA = correlated(np.random.default_rng(5), 150, D)
PERIODS = DATA.assign(period=np.repeat(list("abc"), 50))
PAIRS = np.triu_indices(D, 1)


def fitted(lines, data=DATA, backend=None):
    spec = f'family gaussian\ninclude "posdsl/library.pos"\nstatistic correlation\n{lines}'
    result = posdsl.Model(spec).fit(data, backend=backend)
    assert result.certificate.passed and result.steps[-1]["backend"] == (backend or "proximal")
    return result


def matrices(K):
    return np.array(list(K.values()) if isinstance(K, dict) else K)


def upper(K):
    return matrices(K)[..., *PAIRS]


STRUCTURES = {
    "zeros": ("elastic_net(0.2)", DATA, lambda r: upper(r.K)),
    "zeros under a bound": ("norm(K[pairs], 1) <= 2", DATA, lambda r: upper(r.K)),
    "zeros of dominance": ("diagonally_dominant(0.3)", DATA, lambda r: upper(r.K)),
    "zeros beside a cone": ("latent(0.3)\npenalty lasso(0.05)", DATA, lambda r: upper(r.K)),
    "zeros of Sigma": ("norm(Sigma[pairs], 1) <= 2", DATA, lambda r: upper(r.Sigma)),
    "zero groups": ('groups "period"\njoint_group(0, 0.15)', PERIODS, lambda r: np.abs(upper(r.K)).sum(axis=0)),
    "zero rows": ("hub_lasso(0.2, 0.02, 0.6)", DATA, lambda r: r.unknowns["V"].abs().sum(axis=1).to_numpy()),
    "ties in a chain": ('groups "period"\ntime_varying(0.02, 0.02)', PERIODS, lambda r: np.diff(upper(r.K), axis=0)),
    "ties in a clique": ('groups "period"\njoint_fused(0.02, 0.01)', PERIODS, lambda r: np.diff(upper(r.K), axis=0)),
    "ties of SLOPE": ("graphical_slope(0.2)", DATA, lambda r: np.diff(np.sort(np.abs(upper(r.K))))),
    "ties at a maximum": ("penalty 2 * max(abs(K[pairs]))", DATA, lambda r: np.diff(np.sort(np.abs(upper(r.K))))),
    "ties of the largest": ("sum_largest(abs(K[pairs]), 5) <= 1", DATA, lambda r: np.diff(np.sort(np.abs(upper(r.K))))),
    "ties of an order": ("for [a, b] in chain(all) { K[a, a] >= K[b, b] }", DATA, lambda r: np.diff(np.diag(r.K))),
}


@pytest.mark.parametrize(("lines", "data", "read"), STRUCTURES.values(), ids=STRUCTURES)
def test_what_cvxpy_finds_near_zero_is_exactly_zero(lines, data, read):
    ours, theirs = (read(fitted(lines, data, backend)) for backend in (None, "cvxpy"))
    assert 0 < (ours == 0).sum() < ours.size
    assert np.array_equal(ours == 0, np.abs(theirs) < 1e-5)


def test_a_whole_period_is_tied_to_the_next():
    data = PERIODS.copy()
    data.loc[data.period == "c", "x0":"x5"] *= -1
    K = fitted('groups "period"\ntime_varying(0.05, 0.45, p = 2)', data).K
    assert K["a"].equals(K["b"]) and not K["b"].equals(K["c"])


def test_the_rank_of_the_hidden_part_is_exact():
    result = fitted("latent(0.3)\npenalty lasso(0.1)")
    values = np.linalg.eigvalsh(result.L)
    assert result.rank == 2 and values[-2] > 0.01 and np.abs(values[:-2]).max() < 1e-14


def test_a_nuclear_norm_gives_the_closed_form_and_its_rank():
    """K has the eigenvectors of S, and an eigenvalue s goes to 1 / (s - clip(s - 1, -weight, weight))."""
    s = np.linalg.eigvalsh(DATA.corr())
    expected = np.sort(1 / (s - np.clip(s - 1, -0.5, 0.5))) - 1
    found = np.linalg.eigvalsh(fitted("penalty 0.5 * nuclear(K - identity)").K) - 1
    assert found == pytest.approx(expected, abs=1e-7)
    assert 0 < (np.abs(found) < 1e-14).sum() == (np.abs(s - 1) < 0.5).sum() < D


def test_an_order_on_the_variances_is_an_isotonic_regression():
    spec = "family gaussian\nK[pairs] == 0\nfor [a, b] in chain(all) { K[a, a] >= K[b, b] }"
    found = np.diag(posdsl.Model(spec).fit(DATA).K)
    expected = 1 / isotonic_regression(DATA.var(ddof=0)).x
    assert found == pytest.approx(expected, rel=1e-7) and len(set(found)) == len(set(expected)) < D


def test_separable_regressions_are_solved_one_by_one(monkeypatch):
    sizes, whole = [], solver.solve

    def counted(smooth, *others):
        sizes.append(len(smooth.linear))
        return whole(smooth, *others)

    monkeypatch.setattr(solver, "solve", counted)
    Lambda = fitted("markov(dag(all))\npenalty 0.3 * sum_squares(Lambda[pairs])").Lambda.to_numpy()
    assert sorted(sizes) == list(range(1, D))
    R = DATA.corr().to_numpy()
    for c in range(1, D):
        assert Lambda[c, :c] == pytest.approx(np.linalg.solve(R[:c, :c] + 0.3 * np.eye(c), R[:c, c]), abs=1e-7)
