"""Seeded random specs with every atom: `proximal` certifies each by itself, and cvxpy finds the same estimate."""

import numpy as np
import pytest
from general_specs import KINDS, general_case

import posdsl


def fitted(case, **options):
    result = posdsl.Model(case.text).fit(case.data, **options)
    assert result.certificate.passed, case.text
    return result


def covariances(result):
    """These are unique, as unknowns and the parts of K - L need not be."""
    return np.array(list(result.Sigma.values()) if isinstance(result.Sigma, dict) else result.Sigma)


@pytest.mark.parametrize("kind", KINDS)
def test_proximal_and_cvxpy_agree(kind):
    for seed in range(10):
        case = general_case(kind, seed)
        ours, theirs = fitted(case, backend="proximal"), fitted(case, backend="cvxpy")
        assert (ours.steps[-1]["backend"], theirs.steps[-1]["backend"]) == ("proximal", "cvxpy")
        assert covariances(ours) == pytest.approx(covariances(theirs), abs=1e-4), case.text
