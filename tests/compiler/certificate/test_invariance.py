"""A slack constraint changes nothing, and a change of units changes no verdict."""

import numpy as np
import pytest
from edge_specs import edge_case, hardened
from random_specs import correlated

import posdsl


def correlations(result):
    Sigma = result.Sigma.to_numpy()
    return Sigma / np.sqrt(np.outer(Sigma.diagonal(), Sigma.diagonal()))


@pytest.mark.parametrize("hardship", ["plain", "units", "collinear"])
@pytest.mark.parametrize("directed", [False, True])
def test_a_slack_constraint_changes_nothing(directed, hardship):
    case = edge_case(directed, hardship, 2)
    free = posdsl.Model(case.text).fit(case.data)
    X, name = (free.Lambda, "Lambda") if directed else (free.K, "K")
    room = 10 * np.abs(X.to_numpy()).sum()
    for line in (f"norm({name}[x3, all]) <= {room}", f"{name}[x3, x0] + {name}[x3, x1] >= {-1e6 * room}"):
        bound = posdsl.Model(f"{case.text}\n{line}").fit(case.data)
        assert correlations(bound) == pytest.approx(correlations(free), abs=1e-5)
        assert bound.loglik == pytest.approx(free.loglik, abs=1e-3)


def verdict(lines, data):
    try:
        return posdsl.Model(f"family gaussian\n{lines}").fit(data, backend="cvxpy" if "*" in lines else None)
    except posdsl.NoEstimateError as error:
        return error.witness.kind


@pytest.mark.parametrize("hardship", ["plain", "collinear", "few"])
@pytest.mark.parametrize(
    "lines",
    [
        "mtp2",
        "markov(cycle(all))\nSigma[cycle(all)] >= 0",
        "markov(graph(x0 -- x1 -- x2 -- x0, x2 -- x3))",
        "cis(all)",
        "K[x0, x1] * {x0} * {x1} + K[x1, x2] * {x1} * {x2} >= 0.5\nmarkov(chain(all))",
        "K[x0, x0] * {x0} * {x0} + K[x1, x1] * {x1} * {x1} <= -1\nmarkov(chain(all))",
        "markov(dag(x0 -> x3, x2 -> x3, x2 -> x4))\nnorm([Lambda[x3, x0] * {x0}, Lambda[x3, x2] * {x2}]) <= 0.1 * {x3}",
    ],
)
def test_a_change_of_units_changes_no_verdict(lines, hardship):
    rng = np.random.default_rng(len(lines))
    data, units = hardened(rng, correlated(rng, 50, 5), hardship), 10.0 ** rng.integers(-8, 9, 5)
    written = lines.format(**dict(zip(data.columns, units, strict=True)))
    plain, scaled = verdict(lines.format(**dict.fromkeys(data.columns, 1)), data), verdict(written, data * units)
    if isinstance(plain, str):
        assert scaled == plain
        return
    assert correlations(scaled) == pytest.approx(correlations(plain), abs=1e-5)
    model, K = posdsl.Model(f"family gaussian\n{written}"), plain.K / np.outer(units, units)
    assert model.verify(K, data * units).passed and not model.verify(1.001 * K, data * units).passed
