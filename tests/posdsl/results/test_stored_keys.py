"""Stored results with hidden variables, unknowns, intervals or a sparse K. Never write these files anew."""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from posdsl import Result

STORED = Path(__file__).parents[2] / "stored"


def opened(name):
    raw, result = json.loads((STORED / f"{name}.json").read_text()), Result.load(STORED / f"{name}.json")
    assert f"{raw['loglik']:.3f}" in str(result) and result.graph.number_of_edges() == len(raw["edges"]) > 0
    assert result.simulate(2, seed=0).shape == (2, 4)
    return raw, result


def test_hidden_variables_and_unknowns():
    raw, result = opened("latent")
    assert result.to_dict() == raw
    assert result.rank == np.linalg.matrix_rank(result.L, 1e-10) > 0
    assert_allclose(result.Sigma @ (result.K - result.L), np.eye(4), atol=1e-10)
    assert_allclose(result.unknowns["most"], np.diag(result.K).max())


def test_a_local_maximum_with_intervals():
    raw, result = opened("maximum")
    assert result.to_dict() == raw
    assert (result.certificate.optimum, result.certificate.gap) == ("local", np.inf)
    assert len(result.intervals) == len(result.edges) + result.mean_graph.number_of_edges() == 9


def test_format_2():
    """A model of four variables, as one of over 10,000 is written."""
    raw, result = opened("sparse")
    entries, K = raw["estimate"]["K"], np.zeros((4, 4))
    K[entries["rows"], entries["columns"]] = K[entries["columns"], entries["rows"]] = entries["values"]
    assert raw["format"] == 2 and result.K.to_numpy().tolist() == K.tolist()
    assert_allclose(result.Sigma @ K, np.eye(4), atol=1e-10)
