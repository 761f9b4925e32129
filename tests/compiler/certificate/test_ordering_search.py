"""`cis(search)` says that no ordering exists only where there is none."""

from itertools import permutations

import numpy as np
import pytest

import posdsl


def is_ordering(R, order, epsilon):
    before = ((order[k], list(order[:k])) for k in range(1, len(order)))
    return all(np.linalg.solve(R[np.ix_(rest, rest)], R[rest, v]).min() >= -epsilon for v, rest in before)


def outcomes(epsilon):
    """Random correlation matrices, each with the result or the error."""
    rng, model = np.random.default_rng(0), posdsl.Model(f"family gaussian\ncis(search, epsilon = {epsilon})")
    for _ in range(45):
        R = np.corrcoef((rng.normal(size=(12, 5)) + 0.9 * rng.normal(size=(12, 1))).T)
        try:
            yield R, model.fit(covariance=R, n=100)
        except posdsl.PosdslError as error:
            yield R, error


@pytest.mark.parametrize("epsilon", [0, 0.25])
def test_the_search_agrees_with_trying_every_order(epsilon):
    kinds = set()
    for R, outcome in outcomes(epsilon):
        if isinstance(outcome, posdsl.Result):
            assert is_ordering(R, [outcome.variables.index(name) for name in outcome.order], epsilon)
            kinds.add("backtracked" if "backtracking" in " ".join(outcome.notes) else "greedy")
        else:
            assert outcome.exit_code == 3 and outcome.witness.kind == "exhaustion"
            assert not any(is_ordering(R, order, epsilon) for order in permutations(range(5)))
            kinds.add("none")
    assert kinds == ({"greedy", "backtracked", "none"} if epsilon else {"greedy", "none"})


def test_a_search_that_runs_out_of_time_leaves_the_question_open(monkeypatch):
    monkeypatch.setattr("posdsl.compiler.families.directed.ordering._MOST_WORK", 0)
    error = next(outcome for _, outcome in outcomes(0.25) if isinstance(outcome, posdsl.CertificateError))
    assert "none found" in str(error) and "the question is open" in str(error)
