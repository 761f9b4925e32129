"""Sums over a junction tree, and exact draws, against plain enumeration."""

from itertools import product

import numpy as np
import pytest
from random_specs import correlated, discretised

import posdsl
from posdsl.compiler.families.ising.chain import factorise
from posdsl.compiler.families.ising.elimination import eliminate
from posdsl.compiler.forms.packing import pack


@pytest.mark.parametrize("seed", range(8))
def test_moments_agree_with_enumeration(seed):
    rng, d = np.random.default_rng(seed), 9
    J, h = np.triu(rng.normal(size=(d, d)) * (rng.random((d, d)) < 0.1 * seed), 1), rng.normal(size=d)
    states = np.array(list(product([-1, 1], repeat=d)))
    weights = np.exp(states @ h + ((states @ J) * states).sum(axis=1))
    expected = states.T @ (states * weights[:, None]) / weights.sum()
    np.fill_diagonal(expected, weights @ states / weights.sum())
    theta = pack(J + np.diag(h))
    chain = factorise(theta, eliminate(d, np.flatnonzero(theta)))
    assert chain.log_partition == pytest.approx(np.log(weights.sum()))
    assert chain.all_moments() == pytest.approx(expected, abs=1e-12)


def test_a_chain_of_hundreds_of_variables_has_its_closed_form():
    data = discretised(correlated(np.random.default_rng(0), 600, 200))
    result, bits = posdsl.Model("family ising\nmarkov(chain(all))").fit(data), data.to_numpy()
    counts = [((bits[:, :-1] == s) & (bits[:, 1:] == t)).sum(axis=0) for s, t in product([0, 1], repeat=2)]
    assert result.steps[0]["backend"] == "ips"
    assert np.diag(result.J, 1) == pytest.approx(np.log(counts[0] * counts[3] / counts[1] / counts[2]) / 4, abs=1e-7)
