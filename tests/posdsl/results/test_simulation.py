"""Draws have the moments of the fit that they come from."""

import numpy as np
import pandas as pd
import pytest
from random_specs import correlated, discretised

import posdsl

ROWS, N = correlated(np.random.default_rng(5), 300, 4), 100_000


@pytest.mark.parametrize("lines", ["mtp2", "cis(all)"])
def test_gaussian(lines):
    result = posdsl.Model(f"family gaussian\n{lines}").fit(ROWS)
    assert result.simulate(N, seed=1).cov().to_numpy() == pytest.approx(result.Sigma.to_numpy(), abs=0.04)


def test_groups_keep_their_shares_and_their_own_covariances():
    data = pd.concat([ROWS.assign(g="a"), (2 * ROWS.head(100)).assign(g="b")])
    result = posdsl.Model('family gaussian\ngroups "g"').fit(data)
    for name, rows in result.simulate(N, seed=1).groupby("g"):
        assert len(rows) == {"a": 75_000, "b": 25_000}[name]
        assert rows.drop(columns="g").var().to_numpy() == pytest.approx(np.diag(result.Sigma[name]), rel=0.03)


def test_ising_draws_use_the_levels_of_the_data():
    result = posdsl.Model("family ising\nmarkov(cycle(all))").fit(discretised(ROWS).map(["no", "yes"].__getitem__))
    spins = 2 * (result.simulate(N, seed=1) == "yes").to_numpy() - 1
    assert spins.mean(axis=0) == pytest.approx(result.mu.to_numpy(), abs=0.012)
    assert spins.T @ spins / N == pytest.approx(result.Xi.to_numpy(), abs=0.012)


def test_a_table_never_draws_a_cell_of_probability_zero():
    result = posdsl.Model("family ordinal\nsupermodular").fit(discretised(ROWS.head(8), 3))
    shares = result.simulate(N, seed=1).value_counts(normalize=True).reindex(result.p.index, fill_value=0)
    assert (result.p == 0).any() and not shares[result.p == 0].any()
    assert shares.to_numpy() == pytest.approx(result.p.to_numpy(), abs=0.005)


def test_the_command_is_seeded_and_takes_a_spec_or_a_result(cli, tmp_path):
    ROWS.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "s.pos").write_text('family gaussian\ndata "d.csv"\nmtp2')
    cli("fit", tmp_path / "s.pos", "--out", tmp_path / "r.json")
    first, second, third = (
        cli("simulate", tmp_path / name, "-n", 7, "--seed", seed).out
        for name, seed in (("s.pos", 1), ("r.json", 1), ("r.json", 2))
    )
    assert first == second != third and len(first.splitlines()) == 8
    assert cli("simulate", tmp_path / "r.json", "-n", 0).status == 2
