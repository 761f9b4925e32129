"""Seeded random specs with every atom: `proximal` certifies each by itself, and cvxpy finds the same estimate."""

import numpy as np
import pytest
from general_specs import KINDS, general_case
from random_specs import correlated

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
    for seed in range(8):
        case = general_case(kind, seed)
        ours, theirs = fitted(case, backend="proximal"), fitted(case, backend="cvxpy")
        assert (ours.steps[-1]["backend"], theirs.steps[-1]["backend"]) == ("proximal", "cvxpy")
        assert covariances(ours) == pytest.approx(covariances(theirs), abs=1e-4), case.text


@pytest.mark.parametrize(("kind", "seeds"), [("canonical", (0, 2, 6)), ("mean", (7, 12, 19)), ("groups", (0, 7))])
def test_nearly_collinear_columns_need_no_other_backend(kind, seeds):
    for seed in seeds:
        case = general_case(kind, seed)
        case.data["x1"] = case.data.x0 + 1e-3 * case.data.x1
        assert fitted(case).steps[-1]["backend"] == "proximal", case.text


@pytest.mark.parametrize("kind", KINDS)
def test_uneven_units_need_no_other_backend(kind):
    for seed in (1, 15, 20, 22):  # the latent ones have further unknowns, which the certificate must balance too
        fitted(general_case(kind, seed, spread=1.0), backend="proximal")


def test_a_result_whose_unknowns_are_all_at_their_bound_is_verified():
    model = posdsl.Model("family gaussian\nlet v = unknown(all)\npsd(Sigma - diag(v))\nv >= 0.8")
    data = correlated(np.random.default_rng(3), 240, 6)
    assert model.verify(model.fit(data), data).passed
