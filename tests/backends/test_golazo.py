"""The parts of golazo that only larger problems reach."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import posdsl
from posdsl.backends import small_cholesky
from posdsl.backends.gaussian import dual_gradient, golazo, newton, rows


@pytest.mark.parametrize("count", [1, 3, 4, 9, 16, 22])
def test_a_tiled_factor_solves_as_lapack_does_while_variables_come_and_go(count):
    rng = np.random.default_rng(count)
    W, active = np.corrcoef(rng.normal(size=(30, 60))), rng.permutation(30).astype(np.uint32)
    U = small_cholesky.room_for(30)
    U[:] = np.nan  # what an earlier failure may have left

    def assert_solves(count):
        x = np.append(right := rng.normal(size=count), np.full(len(U) - count, np.nan))
        small_cholesky.solve(U, count, x)
        assert W[np.ix_(active[:count], active[:count])] @ x[:count] == pytest.approx(right, abs=1e-12)

    assert small_cholesky.factor(W, active, count, U)
    assert_solves(count)
    for size in range(count, count + 5):
        assert small_cholesky.append(W, active, size, U, np.zeros(len(U)))
        assert_solves(size + 1)
    for size, gone in zip(range(count + 5, count, -1), (0, count + 3, 2, 1, count // 2), strict=True):
        small_cholesky.remove(U, size, gone)
        active[gone:-1] = active[gone + 1 :]
        assert_solves(size - 1)


@pytest.fixture
def crowded(monkeypatch):
    """Fits a model with many edges. Returns K, and whether each call of the gradient method reached its accuracy."""
    rng, tighten = np.random.default_rng(0), dual_gradient.DualGradient.tighten
    data = rng.normal(size=(400, 160)) + rng.normal(size=(400, 1))

    def fit(gradient_cost, most_steps=np.inf):
        outcomes = []

        def recorded(self, accuracy, allowed):
            outcomes.append(tighten(self, accuracy, min(most_steps, 100 * allowed)))
            return outcomes[-1]

        monkeypatch.setattr(dual_gradient.DualGradient, "tighten", recorded)
        monkeypatch.setattr(rows, "_GRADIENT_IN_INVERSES", gradient_cost)
        return posdsl.Model("family gaussian\npenalty golazo(-0.02, 0.05)").fit(data).K.to_numpy(), outcomes

    return fit


def test_the_gradient_method_agrees_with_the_sweeps_and_hands_back_if_it_is_slow(crowded):
    swept, outcomes = crowded(np.inf)
    assert not outcomes
    for most_steps, expected in ((np.inf, {True}), (5, {False})):
        K, outcomes = crowded(10, most_steps)
        assert set(outcomes) == expected
        assert np.array_equal(K != 0, swept != 0) and np.abs(K - swept).max() < 1e-7


def test_the_number_of_threads_changes_no_bit(crowded):
    estimates = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            estimates.append(crowded(10)[0])
    assert np.array_equal(*estimates)


@pytest.mark.parametrize("line", ["", "groups g", 'paired("a*", "b*")\nsymmetric(pairs | diagonal)'])
def test_the_sweeps_go_on_after_an_answer_that_is_turned_down(line, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        rng.normal(size=(90, 8)) + rng.normal(size=(90, 1)), columns=[*map("".join, product("ab", "1234"))]
    )
    frame = frame.assign(g=["u", "v", "v"] * 30) if "groups" in line else frame
    model, solve = posdsl.Model(f"family gaussian\n{line}\npenalty lasso(0.1)"), golazo.solve
    first = model.fit(frame, backend="golazo")
    monkeypatch.setattr(golazo, "solve", lambda step, tolerance, start: solve(step, 0.1, start))
    monkeypatch.setattr(newton, "finish", lambda *_: iter(()))
    resumed = model.fit(frame, backend="golazo")
    assert resumed.certificate.passed and resumed.edges == first.edges
    assert resumed.loglik == pytest.approx(first.loglik, abs=1e-4)
