"""Each family's derivatives, against differences of its own loss and against its log-likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spec_tools import correlated, model

from posdsl.fit.selection import fit_job

ROWS = correlated()
SPINS = [f"x{k}" for k in range(21)]
CASES = {
    "gaussian": ("gaussian", "", ROWS),
    "groups": ("gaussian", "groups g", ROWS.assign(g=["u"] * 30 + ["v"] * 50)),
    "ising": ("ising", "", 1 * (ROWS > 0)),
    "narrow ising": ("ising", "markov(graph(x0 -- x1 -- x2 -- x0))", 1 * (correlated(SPINS) > 0)),
    "table": ("ordinal", "variables [a, b]", 1 * (ROWS > -0.5) + (ROWS > 0.5)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_derivatives_are_those_of_the_loss(case):
    family, lines, data = CASES[case]
    fit = fit_job(model(lines, family)._job(data, None, None, None))
    step, rng = fit.estimate.step, np.random.default_rng(0)
    free = np.flatnonzero(~step.terms.zeros)
    shift, a, v = rng.normal(size=(3, step.space.size)) * ~step.terms.zeros

    def at(move):
        return fit.family.information(step, fit.estimate.theta + 0.02 * shift + move)

    def slope(value, direction):
        return (value(at(1e-5 * direction)) - value(at(-1e-5 * direction))) / 2e-5

    here, optimum = at(0.0), at(-0.02 * shift)
    assert np.abs(optimum.gradient[free]).max() < 1e-7
    assert here.gradient @ v == pytest.approx(slope(lambda point: point.loss, v), abs=1e-6)
    assert_allclose(here.product(v), slope(lambda point: point.gradient, v), atol=1e-5)
    assert_allclose(here.derivative(a, v), slope(lambda point: point.product(v), a), atol=1e-3)
    some = free[::5]
    only = np.where(np.isin(np.arange(len(v)), some), v, 0.0)
    assert_allclose(here.matrix(some, a) @ v[some], (here.product(only) + here.derivative(a, only))[some], atol=1e-4)


@pytest.mark.parametrize("observed", [True, False])
def test_the_gaussian_hessian_in_sigma_is_what_the_chain_rule_gives(observed):
    from posdsl.compiler.families.information import Information

    fit = fit_job(model("groups g; penalty lasso(0.2)")._job(CASES["groups"][2], None, None, None))
    here, every = fit.family.information(fit.estimate.step, fit.estimate.theta), np.arange(20)
    by_chain_rule = np.array([Information.mean_product(here, unit, observed) for unit in np.eye(20)])
    assert_allclose(here.mean_matrix(every, observed), by_chain_rule, atol=1e-10)
    assert_allclose(here.mean_product(every * 1.0, observed), by_chain_rule @ every, atol=1e-9)
