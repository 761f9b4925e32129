"""Ising estimates on the boundary, against closed forms, enumeration and the limit of a vanishing ridge."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import pytest
from random_specs import random_case
from survey_specs import HARDSHIPS, answers, hardened

import posdsl

CLOSED = "family ising\nclosure\n"


def nested(seed=0):
    """x1 is 1 only where x0 is."""
    data = answers("ising", seed, n=150)
    return data.assign(x1=data.x0 & data.x1)


def test_two_variables_with_an_empty_cell_have_the_observed_table():
    data = pd.DataFrame([[0, 0]] * 5 + [[1, 0]] * 3 + [[1, 1]] * 2, columns=["a", "b"])
    result = posdsl.Model(CLOSED + "mtp2").fit(data)
    assert (result.J.a.b, result.h.a, result.h.b) == (np.inf, np.inf, -np.inf)
    assert result.loglik == pytest.approx(5 * np.log(0.5) + 3 * np.log(0.3) + 2 * np.log(0.2))
    assert (*result.mu, result.Xi.a.b, result.dimension) == pytest.approx((0, -0.6, 0.4, 2))
    assert any("3 infinite parameters" in note for note in result.notes)


@pytest.mark.parametrize("lines", ["", "mtp2", "markov(cycle(all))"])
def test_the_moments_are_those_of_the_cells_that_the_ray_leaves(lines):
    result = posdsl.Model(CLOSED + lines).fit(data := nested())
    states, estimate = np.array(list(product([-1, 1], repeat=5))), result.to_dict()["estimate"]

    def energy(name):
        M = np.array(estimate[name])
        return states @ M.diagonal() + ((states @ np.triu(M, 1)) * states).sum(axis=1)

    p = np.exp(energy("base")) * np.isclose(energy("ray"), energy("ray").max())
    p /= p.sum()
    assert ((p == 0) == (states[:, 1] > states[:, 0])).all()
    assert result.Xi.to_numpy() == pytest.approx(states.T * p @ states, abs=1e-10)
    assert result.loglik == pytest.approx(np.log(p[data.to_numpy() @ 2 ** np.arange(5)[::-1]]).sum())
    drawn = result.simulate(300, seed=0)
    assert (drawn.x1 <= drawn.x0).all() and drawn.x1.any()


def test_it_is_the_limit_of_a_vanishing_penalty():
    closed = posdsl.Model(CLOSED + "mtp2").fit(data := nested())
    near = posdsl.Model("family ising\nmtp2\npenalty lasso(1e-6, on = pairs | diagonal)").fit(data)
    assert 0 < closed.loglik - near.loglik < 1e-3
    assert closed.Xi.to_numpy() == pytest.approx(near.Xi.to_numpy(), abs=1e-4)


def test_it_changes_nothing_where_the_estimate_exists_and_is_named_where_it_does_not():
    data, plain = answers("ising"), posdsl.Model("family ising\nmtp2")
    assert posdsl.Model(CLOSED + "mtp2").fit(data).J.to_numpy() == pytest.approx(plain.fit(data).J.to_numpy())
    with pytest.raises(posdsl.NoEstimateError, match="add the line closure"):
        plain.fit(nested())


def test_a_face_that_no_pair_shows_is_found():
    """Three variables that are never all alike."""
    data = pd.DataFrame(list(product([0, 1], repeat=3))[1:-1], columns=list("abc"))
    result = posdsl.Model(CLOSED).fit(data)
    assert result.J.a.b == result.J.a.c == result.J.b.c == -np.inf
    assert result.loglik == pytest.approx(-6 * np.log(6))


@pytest.mark.parametrize("lines", ["mtp2", "homogeneous(x2, x3)", "Xi[x0, x2] >= 0.5"])
def test_its_own_result_verifies_and_that_of_other_data_does_not(lines):
    model = posdsl.Model(CLOSED + lines)
    result = model.fit(nested())
    assert model.verify(result, nested()) and not model.verify(result, nested(1))
    with pytest.raises(posdsl.DataError, match=r"is infinite, so J and h do not define.*\n.*give the result"):
        model.verify(result.J, nested(), h=result.h)


@pytest.mark.parametrize("hardship", HARDSHIPS[1:])
def test_random_specs_always_have_an_estimate_and_cvxpy_agrees(hardship):
    boundaries = 0
    for seed in range(1, 9):
        case = random_case("ising", seed)
        model, data = posdsl.Model(case.text + "\nclosure"), hardened(case.data, hardship)
        with suppress(posdsl.SpecError):
            result = model.fit(data)
            assert model.fit(data, backend="cvxpy").Xi.to_numpy() == pytest.approx(result.Xi.to_numpy(), abs=1e-4)
            boundaries += "ray" in result.to_dict()["estimate"]
    assert boundaries
