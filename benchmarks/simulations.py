"""Statistical behaviour: the level of `compare`, the coverage of intervals, and the success of `cis(search)`."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import posdsl
from benchmarks.measure import Data
from posdsl.structure import cis_orderings


def levels(data: Data) -> Iterator[str]:
    """Samples of 200 from a chain of five variables, which lies in both null models."""
    Sigma, saturated = 0.5 ** np.abs(np.subtract.outer(range(5), range(5))), posdsl.Model("family gaussian")
    yield "\n| null model | p-value | samples | rejected at 1% | at 5% | at 10% |\n|" + " --- |" * 6
    for line, samples in (("markov(chain(all))", 4000), ("mtp2", 1000)):
        small, rng = posdsl.Model(f"family gaussian\n{line}"), np.random.default_rng(0)
        tests = [
            posdsl.compare(small, saturated, rng.multivariate_normal(np.zeros(5), Sigma, 200), resamples=99, seed=seed)
            for seed in range(samples)
        ]
        shares = " | ".join(f"{np.mean([test.p_value <= level for test in tests]):.1%}" for level in (0.01, 0.05, 0.1))
        yield f"| `{line}` | {tests[0].method} | {samples:,} | {shares} |"


_NEAR = np.abs(np.subtract.outer(range(5), range(5)))
_BANDED, _MARKOV = np.eye(5) + 0.4 * (_NEAR == 1), 0.5**_NEAR  # with zeros in Sigma, and in K, off the chain
_HOMOGENEOUS = np.array([[6, 3, 1], [1, 6, 3], [3, 1, 6]]) / 30  # equal margins, without symmetry
_COVARIANCE_GRAPH, _CHAIN = "family gaussian\nSigma[~chain(all)] == 0", "family gaussian\nmarkov(chain(all))"
_SAMPLES = 500


def _normal(Sigma: np.ndarray, n: int) -> Callable[[np.random.Generator], pd.DataFrame]:
    return lambda rng: pd.DataFrame(rng.multivariate_normal(np.zeros(5), Sigma, n), columns=list("abcde"))


def _table(rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(np.transpose(np.divmod(rng.choice(9, 500, p=_HOMOGENEOUS.ravel()), 3)), columns=["a", "b"])


def mixed_levels(data: Data) -> Iterator[str]:
    """Linear mixed models that are true, each against the model of its step 1, by both ratios on the same samples."""
    grouped, rows = f"{_CHAIN}\ngroups g", _normal(_MARKOV, 400)
    equal = f'{grouped}\nlet G = chain(all) | diagonal\nSigma("u")[G] == Sigma("v")[G]'
    nulls = {
        "covariance chain, n = 200": (_COVARIANCE_GRAPH, "family gaussian", _normal(_BANDED, 200)),
        "two samples of 200 on a chain": (equal, grouped, lambda rng: rows(rng).assign(g=["u", "v"] * 200)),
        "homogeneous 3 x 3 table, n = 500": ("family ordinal\nhomogeneous(a, b)", "family ordinal", _table),
    }
    yield "\n| null model | ratio | samples | rejected at 1% | at 5% | at 10% |\n|" + " --- |" * 6
    for name, (small, large, draw) in nulls.items():
        for line in ("", "maximum_likelihood"):
            models, rng = (posdsl.Model(f"{small}\n{line}"), posdsl.Model(large)), np.random.default_rng(0)
            tests = [posdsl.compare(*models, draw(rng)) for _ in range(_SAMPLES)]
            assert all(test.method == "chi-squared" for test in tests)
            shares = (np.mean([test.p_value <= level for test in tests]) for level in (0.01, 0.05, 0.1))
            yield f"| {name} | {tests[0].ratio} | {_SAMPLES:,} | {' | '.join(f'{share:.1%}' for share in shares)} |"


def coverage(data: Data) -> Iterator[str]:
    """Of 95% intervals from samples of 200. The truth is the fit to the model's own covariance."""
    spins = "family ising\nmarkov(chain(all))"
    ising = posdsl.Model(spins).fit(_normal(_MARKOV, 2_000)(np.random.default_rng(1)) > 0)
    models = {
        "graphical chain": (_CHAIN, _MARKOV),
        "covariance chain, dual estimate": (_COVARIANCE_GRAPH, _BANDED),
        "covariance chain, maximum": (f"{_COVARIANCE_GRAPH}\nmaximum_likelihood", _BANDED),
        "directed chain": ("family gaussian\nmarkov(dag(a -> b -> c -> d -> e))", _MARKOV),
        "Ising chain": (spins, None),
    }
    yield "\n| model | strength | samples | covered | by the worst edge |\n|" + " --- |" * 5
    for name, (spec, Sigma) in models.items():
        model, rng = posdsl.Model(spec), np.random.default_rng(0)
        if Sigma is None:
            truth, samples = ising.J.to_numpy().diagonal(1), (ising.simulate(200, seed=k) for k in range(_SAMPLES))
        else:
            exact = model.fit(covariance=pd.DataFrame(Sigma, list("abcde"), list("abcde")), n=200, standard_errors=True)
            truth, samples = _intervals(exact).estimate, (_normal(Sigma, 200)(rng) for _ in range(_SAMPLES))
        tables = [_intervals(model.fit(sample, standard_errors=True)) for sample in samples]
        covered = np.mean([(table.lower <= truth) & (truth <= table.upper) for table in tables], axis=0)
        for measure in tables[0].measure.unique():
            own = covered[tables[0].measure == measure]
            yield f"| {name} | {measure} | {_SAMPLES:,} | {own.mean():.1%} | {own.min():.1%} |"


def _intervals(result: posdsl.Result) -> pd.DataFrame:
    assert result.intervals is not None
    return result.intervals


def recovery(data: Data) -> Iterator[str]:
    """Random positive DAGs on six shuffled variables. Success is an ordering that is CIS for the true covariance."""
    model, sizes, shares = posdsl.Model("family gaussian\ncis(search)"), (30, 100, 300, 1000, 10_000), []
    for n in sizes:
        rng, found = np.random.default_rng(0), 0
        for _ in range(300):
            Lambda = np.tril(rng.uniform(0.3, 1.0, (6, 6)) * (rng.random((6, 6)) < 0.5), -1)
            effects = np.linalg.inv(np.eye(6) - Lambda)[rng.permutation(6)]
            try:
                order = model.fit(np.random.default_rng(rng.integers(2**32)).normal(size=(n, 6)) @ effects.T).order
            except posdsl.NoEstimateError:
                continue
            found += tuple(order) in map(tuple, cis_orderings(effects @ effects.T))
        shares.append(f"{found / 300:.0%}")
    yield f"\n| n | {' | '.join(f'{n:,}' for n in sizes)} |\n|{' --- |' * (1 + len(sizes))}"
    yield f"| a true CIS ordering found | {' | '.join(shares)} |"
