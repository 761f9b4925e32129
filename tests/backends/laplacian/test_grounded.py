"""Diagonally dominant M-matrices as Laplacians, against the backends that take the row sums as they stand."""

import numpy as np
import pytest
from random_specs import correlated

import posdsl

DOMINANT = "mtp2\nfor v in all { sum(K[v, all]) >= 0 }"


def stacked(result):
    return np.array(list(result.K.values()) if isinstance(result.K, dict) else result.K)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "lines",
    [
        DOMINANT,
        "K[pairs] <= 0\nfor v in all { -2 * K[v, v] + 0.6 * UNIT <= 2 * sum(K[v, all - [v]]) }",
        f"{DOMINANT}\nmarkov(cycle(all))\npenalty lasso(0.05 / UNIT, on = pairs | diagonal)",
        f'{DOMINANT}\ngroups "g"\npenalty lasso(0.05 / UNIT, on = diagonal)',
    ],
)
def test_it_agrees_with_splitting(lines, unit):
    rng = np.random.default_rng(len(lines))
    data = correlated(rng, 90, 7, signs=False) * unit * 10 ** rng.uniform(-0.4, 0.4, 7)
    data = data.assign(g=list("aab") * 30) if "groups" in lines else data
    model = posdsl.Model(f"family gaussian\n{lines.replace('UNIT', str(unit**-2.0))}")
    ours, other = model.fit(data), model.fit(data, backend="proximal")
    assert ours.steps[0]["backend"] == "resistance" and ours.edges == other.edges
    assert stacked(ours) * unit**2 == pytest.approx(stacked(other) * unit**2, abs=1e-6)
    assert ours.loglik < posdsl.Model("family gaussian\nmtp2").fit(data).loglik or "groups" in lines


@pytest.mark.parametrize(
    "lines",
    [
        DOMINANT.removeprefix("mtp2\n"),
        DOMINANT.replace(">=", "<=").replace("0", "1"),
        DOMINANT.replace("0", "-1"),
        DOMINANT.replace("v in all", "v in [x0, x1]"),
        DOMINANT.replace("sum(", "K[v, v] + sum("),
        f"{DOMINANT}\nK[x0, x0] <= 1",
    ],
)
def test_other_constraints_on_rows_go_elsewhere(lines):
    model = posdsl.Model(f"family gaussian\nvariables [x0, x1, x2]\n{lines}")
    assert model.check().endswith("by proximal") and "resistance" not in model.explain()


def test_few_rows_and_collinear_columns():
    rng, model = np.random.default_rng(0), posdsl.Model(f"family gaussian\nstatistic correlation\n{DOMINANT}")
    data = correlated(rng, 6, 40, signs=False)
    assert model.fit(data).steps[0]["backend"] == "resistance"
    assert model.fit(data.assign(x1=data.x0 + 1e-3 * data.x1)).K.sum().min() > -1e-6
    with pytest.raises(posdsl.NoEstimateError, match="x0 and x1 are perfectly correlated"):
        model.fit(data.assign(x1=data.x0))
