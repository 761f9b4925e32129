"""Stored results with hidden variables, unknowns, intervals or a sparse K. Never write these files anew."""

import gzip
import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from posdsl import Result

STORED = Path(__file__).parents[2] / "stored"


def opened(name, folder=STORED):
    raw, result = json.loads((folder / f"{name}.json").read_text()), Result.load(folder / f"{name}.json")
    assert f"{raw['loglik']:.3f}" in str(result) and result.graph.number_of_edges() == len(raw["edges"]) > 0
    assert result.simulate(2, seed=0).shape == (2, len(raw["variables"]))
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


def test_format_2(tmp_path):
    (tmp_path / "sparse.json").write_bytes(gzip.decompress((STORED / "sparse.json.gz").read_bytes()))
    raw, result = opened("sparse", tmp_path)
    assert raw["format"] == 2 and result.to_dict() == raw
    entries, K = raw["estimate"]["K"], result.K.sparse.to_coo().tocsr()
    assert np.ravel(K[entries["columns"], entries["rows"]]).tolist() == entries["values"]
