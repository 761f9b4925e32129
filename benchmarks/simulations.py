"""Statistical behaviour: the level of `compare`, and how often `cis(search)` finds an ordering."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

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
