"""Pseudo-likelihood at the size of a questionnaire: its speed, and how well it estimates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

import posdsl
from benchmarks.measure import Data, Row, at_its_best, shown, timed, warm_fit

_ISING, _ORDINAL = "family ising\npseudolikelihood\n", "family ordinal_field\n"
_PATH = "param rho = 0\npenalty lasso(rho)\nselect rho by "
_ISING_FIT = 6.6  # seconds that R IsingFit is reported to take on these data on two cores. It is not run here
_GRAPHS, _SAMPLES = 5, 20


def _evaluation(frame: pd.DataFrame) -> float:
    """The seconds of one gradient in plain NumPy."""
    X, J = np.where(frame > 0, 1.0, -1.0), np.full((frame.shape[1],) * 2, 0.01)
    return at_its_best(lambda: X.T @ (np.tanh(X @ J) - X), 1.0)[0]


def questionnaires(data: Data) -> Iterator[Row]:
    signs = 1 * (data.frame("stock_returns.csv").iloc[:, :200] > 0)
    (seconds, result), unit = warm_fit(_ISING + "mtp2", data=signs), _evaluation(signs)
    ours, against = shown(seconds, result.certificate.residual), f"one gradient in NumPy: {shown(unit)}"
    yield Row("signs of 200 stocks, pseudo-likelihood, mtp2", ours, against, seconds / unit, "<= 300")

    seconds, result = warm_fit(_ISING + _PATH + "ebic(0.25)", data=data.frame("bfi_binary.csv"))
    problem = f"25 binary items, EBIC path of {len(result.selection[0]['path'])} fits"
    against = f"R IsingFit: {shown(_ISING_FIT)}, quoted and not measured"
    yield Row(problem, shown(seconds, result.certificate.residual), against, _ISING_FIT / seconds, ">= 10")


def thousand_items(data: Data) -> Iterator[Row]:
    """2,000 rows, in which each item shares some noise with the next. Each is fitted once."""
    noise = np.random.default_rng(0).standard_normal((2000, 1001))
    scores = pd.DataFrame(noise[:, 1:] + noise[:, :-1])
    binary, ordinal, unit = 1 * (scores > 0.5), np.digitize(scores, [-1.5, -0.5, 0.5, 1.5]), _evaluation(scores)
    rows = "for v in all { penalty 0.1 * norm(J[v, all - [v]]) }"
    for problem, spec, frame in (
        ("binary items, lasso", _ISING + "penalty lasso(0.1)", binary),
        ("binary items, lasso and a norm on each row", f"{_ISING}penalty lasso(0.1)\n{rows}", binary),
        ("items of five levels, lasso", _ORDINAL + "penalty lasso(0.3)", ordinal),
    ):
        seconds, result = timed(lambda spec=spec, frame=frame: posdsl.Model(spec).fit(frame), 0)
        ours = f"{shown(seconds, result.certificate.residual)}, {len(result.edges):,} edges"
        yield Row(f"1,000 {problem}", ours, f"one gradient in NumPy: {shown(unit)}", seconds / unit)


def _known_field(rng: np.random.Generator, d: int, edges: int) -> np.ndarray:
    """Couplings between 0.2 and 0.4 in size on random pairs, a quarter of them negative."""
    J, pairs = np.zeros((d, d)), np.array(np.triu_indices(d, 1))
    signs = rng.choice([-1, 1], edges, p=[0.25, 0.75])
    J[tuple(rng.choice(pairs, edges, replace=False, axis=1))] = signs * rng.uniform(0.2, 0.4, edges)
    return J + J.T


def _gibbs(rng: np.random.Generator, J: np.ndarray, scores: np.ndarray, n: int) -> np.ndarray:
    """The ranks of n independent chains after 100 sweeps, with no thresholds. It shares no code with `simulate`."""
    ranks = rng.integers(len(scores), size=(len(J), n))
    for v in 100 * list(range(len(J))):
        near = np.flatnonzero(J[v])
        below = np.exp(np.outer(scores, J[v, near] @ scores[ranks[near]])).cumsum(axis=0)
        ranks[v] = (below < rng.random(n) * below[-1]).sum(axis=0)
    return ranks.T


def graph_recovery(data: Data) -> Iterator[str]:
    """Random graphs of 30 edges on 25 items, and the lasso by EBIC with refits."""
    yield "\n| model | n | graphs | true edges found | found edges that are true | exact graphs |\n|" + " --- |" * 6
    for name, head, scores in (
        ("Ising", _ISING, [-1, 1]),
        ("ordinal field, 4 levels", _ORDINAL, [-1.5, -0.5, 0.5, 1.5]),
    ):
        model = posdsl.Model(head + _PATH + "ebic(refit = true)")
        for n in (250, 1000, 4000):
            rng, counts = np.random.default_rng(0), []
            for _ in range(_GRAPHS):
                J = _known_field(rng, 25, 30)
                found = model.fit(_gibbs(rng, J, np.array(scores), n)).J.to_numpy() != 0
                counts.append([(found & (J != 0)).sum() / 2, found.sum() / 2])
            right, chosen = np.transpose(counts)
            shares = f"{right.mean() / 30:.1%} | {right.sum() / chosen.sum():.1%}"
            yield f"| {name} | {n:,} | {_GRAPHS} | {shares} | {((right == 30) & (chosen == 30)).sum()} |"


def exact_agreement(data: Data) -> Iterator[str]:
    """Exact draws from an Ising model of 20 edges on 10 variables. Distances are root mean squares over the pairs."""
    rng, states = np.random.default_rng(0), np.indices((2,) * 10).reshape(10, -1).T
    J, spins, pairs = _known_field(rng, 10, 20), 2 * states - 1, np.triu_indices(10, 1)
    weights = np.exp(spins @ rng.uniform(-0.3, 0.3, 10) + ((spins @ J) * spins).sum(axis=1) / 2)
    models = posdsl.Model(_ISING), posdsl.Model("family ising")
    yield "\n| n | samples | pseudo-likelihood from exact fit | from the truth | exact fit from the truth |"
    yield "|" + " --- |" * 5
    for n in (500, 5_000, 50_000):
        samples = [states[rng.choice(len(states), n, p=weights / weights.sum())] for _ in range(_SAMPLES)]
        pseudo, exact = (np.array([model.fit(rows).J.to_numpy()[pairs] for rows in samples]) for model in models)
        distances = (np.sqrt(np.mean(gaps**2)) for gaps in (pseudo - exact, pseudo - J[pairs], exact - J[pairs]))
        yield f"| {n:,} | {_SAMPLES} | {' | '.join(f'{distance:.2g}' for distance in distances)} |"
