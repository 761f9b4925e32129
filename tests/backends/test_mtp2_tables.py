"""Tables under MTP2: dual ascent against the interior point method, and cliques against the whole table."""

import numpy as np
import pytest
from random_specs import correlated, discretised
from scipy.special import kl_div

import posdsl
from posdsl.backends.discrete import interior


def table(seed, n, d, levels=2):
    return discretised(correlated(np.random.default_rng(seed), n, d), levels)


@pytest.mark.parametrize(("n", "d", "levels"), [(8, 5, 2), (30, 7, 2), (500, 6, 2), (15, 3, 4), (300, 4, 3)])
@pytest.mark.parametrize("line", ["mtp2", "mtp2(flip = [x1])"])
def test_ascent_agrees_with_the_interior_point_method(n, d, levels, line):
    model, data = posdsl.Model(f"family ordinal\n{line}"), table(n, n, d, levels)
    for rows in (data, data.assign(x2=data.x0)):  # a repeated column makes the lattice step in two variables at once
        ascent, other = (model.fit(rows, backend=name).p.to_numpy() for name in ("ascent", "interior"))
        assert ascent == pytest.approx(other, abs=1e-6) and ((ascent == 0) == (other == 0)).all()


@pytest.mark.parametrize("seed", range(4))
def test_ascent_fits_single_observations_beside_a_hundred_million(seed, tmp_path):
    counts = table(seed, 40, 4).value_counts().reset_index()
    counts.loc[0, "count"] = 10**8
    counts.to_csv(path := tmp_path / "counts.csv", index=False)
    result = posdsl.Model(f'family binary\ndata counts("{path.as_posix()}")\nmtp2').fit(backend="ascent")
    for name in result.variables:  # the optimum has the sample's margins, so the error bounds their divergence
        observed = counts.groupby(name)["count"].sum().to_numpy()
        fitted = observed.sum() * result.p.groupby(name).sum().to_numpy()
        assert kl_div(observed, fitted).sum() <= result.certificate.error < 2e-4


@pytest.mark.parametrize("graph", ["chain(all)", "cycle(all)", "band(all, 2)"])
@pytest.mark.parametrize("n", [25, 400])
def test_the_free_terms_of_the_cliques_give_the_estimate_of_the_whole_table(graph, n, monkeypatch):
    model, data = posdsl.Model(f"family binary\nmtp2\nmarkov({graph})"), table(1, n, 7)
    in_terms = model.fit(data)
    monkeypatch.setattr(interior, "has_few_terms", lambda step: False)
    assert in_terms.p.to_numpy() == pytest.approx(model.fit(data).p.to_numpy(), abs=1e-7)


def test_a_chain_of_sixteen_has_its_closed_form():
    """Each pair keeps its own table, or is independent if its covariance is negative."""
    result, bits = posdsl.Model("family binary\nmtp2\nmarkov(chain(all))").fit(data := table(0, 500, 16)), data.values

    def loglik(*columns):
        counts = np.unique(bits[:, columns], axis=0, return_counts=True)[1]
        return counts @ np.log(counts / 500)

    joined = [k for k in range(15) if np.cov(bits[:, k], bits[:, k + 1])[0, 1] > 0]
    gains = sum(loglik(k, k + 1) - loglik(k) - loglik(k + 1) for k in joined)
    assert result.loglik == pytest.approx(sum(map(loglik, range(16))) + gains, abs=1e-5)
    assert len(result.edges) == len(joined) < 15
