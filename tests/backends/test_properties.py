"""What must hold for any spec, tried on seeded random ones."""

import numpy as np
import pytest
from random_specs import KINDS, correlated, discretised, random_case

import posdsl
from posdsl.backends.catalogue import built_in
from posdsl.compiler.passes.routing import verdicts
from posdsl.fit.selection import fit_job


def estimate(result):
    """The estimate as one vector, in an order that does not depend on that of the columns."""
    names = sorted(result.variables)
    if result.family == "ising":
        return np.append(result.J.loc[names, names], result.h[names])
    if result.family != "gaussian":
        return result.p.reorder_levels(names).sort_index().to_numpy()
    matrices = result.K.values() if isinstance(result.K, dict) else [result.K]
    return np.ravel([K.loc[names, names] for K in matrices])


def accepting(case):
    """The backends that accept some step of the fit."""
    job = posdsl.Model(case.text)._job(case.data, None, None, None)
    steps = [estimate.step for estimate in fit_job(job).steps]
    return {backend.name for step in steps for backend, refusal in verdicts(step, built_in(step)) if not refusal}


def fit_or_refusal(text, data, **options):
    try:
        return posdsl.Model(text).fit(data, **options)
    except (posdsl.SpecError, posdsl.NoEstimateError) as error:
        assert str(error).startswith("<spec>:") and (error.span or error.exit_code == 3)
        return None


@pytest.mark.parametrize("kind", KINDS)
def test_a_spec_is_refused_with_a_place_or_every_backend_that_accepts_it_agrees(kind):
    backends, compared = set(), 0
    for seed in range(1, 19):
        case = random_case(kind, seed)
        if result := fit_or_refusal(case.text, case.data):
            assert result.certificate.passed, case.text
            assert not any("handed over" in note for note in result.notes), case.text
            used = {step["backend"] for step in result.steps}
            for name in accepting(case) - (used if len(used) == 1 else set()):
                other = posdsl.Model(case.text).fit(case.data, backend=name)
                assert other.certificate.passed and name in {step["backend"] for step in other.steps}, case.text
                assert estimate(result) == pytest.approx(estimate(other), abs=1e-4), (name, case.text)
                compared += 1
            backends |= used
    assert compared >= 8
    fast = {"gaussian": "golazo", "paired": "admm", "groups": "golazo", "directed": "nnls", "ising": "newton"}
    assert fast.get(kind, "interior") in backends


@pytest.mark.parametrize("kind", KINDS)
def test_the_order_of_columns_and_of_constraints_changes_nothing(kind):
    compared = 0
    for seed in range(20, 28):
        case, rng = random_case(kind, seed), np.random.default_rng(seed)
        shuffled = case.data[rng.permutation(case.data.columns)]
        result = fit_or_refusal(case.text, case.data)
        other = fit_or_refusal("\n".join(case.head + case.lines[::-1]), shuffled)
        assert (result is None) == (other is None), case.text
        if result:
            assert estimate(other) == pytest.approx(estimate(result), abs=1e-5), case.text
            assert set(map(frozenset, other.edges)) == set(map(frozenset, result.edges)), case.text
            compared += 1
    assert compared >= 4


@pytest.mark.parametrize("scales", [1e-9, 1e9, 10 ** np.linspace(-3.5, 3.5, 8)], ids=["tiny", "huge", "mixed"])
@pytest.mark.parametrize(
    "line", ["mtp2", "markov(cycle(all))", "mtp2(flip = forest)", "associated(pairs)", "cis(all)", "K[chain(all)] >= 0"]
)
def test_units_and_offsets_change_nothing_in_a_model_of_zeros_and_signs(line, scales):
    data, model = correlated(np.random.default_rng(1), 60, 8), posdsl.Model(f"family gaussian\n{line}")
    plain, scaled = model.fit(data), model.fit((data + 1e6) * scales)
    assert scaled.edges == plain.edges
    assert scaled.K.mul(scales, axis=0).mul(scales, axis=1).to_numpy() == pytest.approx(plain.K.to_numpy(), abs=1e-7)


def test_ising_backends_agree_on_a_grid():
    data = discretised(correlated(np.random.default_rng(2), 2000, 12))
    rows = [f"chain([{', '.join(f'x{4 * i + j}' for j in range(4))}])" for i in range(3)]
    columns = [f"chain([{', '.join(f'x{4 * i + j}' for i in range(3))}])" for j in range(4)]
    model = posdsl.Model(f"family ising\nmarkov({' | '.join(rows + columns)})\nmtp2")
    by_tree, by_cells = model.fit(data, backend="ips"), model.fit(data, backend="newton")
    assert by_tree.edges == by_cells.edges and 0 < len(by_tree.edges) < 17
    assert estimate(by_tree) == pytest.approx(estimate(by_cells), abs=1e-7)
