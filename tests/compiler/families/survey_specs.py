"""Seeded questionnaires with specs for them, and the pseudo-likelihood as a plain formula."""

import numpy as np
import pandas as pd
from random_specs import Case, Dice, _pairwise, correlated, discretised
from scipy.special import logsumexp

HEADS = {"ising": "family ising\npseudolikelihood\n", "ordinal_field": "family ordinal_field\n"}
HARDSHIPS = ("none", "rare", "copy", "few")


def answers(family, seed=0, n=300, d=5):
    """An ordinal field's items have two to four levels."""
    rng = np.random.default_rng(seed)
    scores = correlated(rng, n, d)
    if family == "ising":
        return discretised(scores)
    return pd.concat([discretised(scores[[name]], 2 + (k + 1) % 3) for k, name in enumerate(scores)], axis=1)


def log_pseudolikelihood(family, h, J, data):
    """Row by row and item by item, from the energy of the whole row."""
    ranks, h, J = np.asarray(data.rank(method="dense") - 1, dtype=int), np.asarray(h), np.asarray(J)
    scale = np.array([-1.0, 1.0]) if family == "ising" else np.arange(h.shape[1])
    thresholds = np.outer(h, scale) if family == "ising" else h

    def energy(ranks):
        x = scale[ranks]
        return thresholds[np.arange(len(J)), ranks].sum(axis=1) + ((x @ J) * x).sum(axis=1) / 2

    total = 0.0
    for v, own in enumerate(np.eye(len(J), dtype=bool)):
        rivals = [energy(np.where(own, k, ranks)) for k in range(ranks[:, v].max() + 1)]
        total += (energy(ranks) - logsumexp(rivals, axis=0)).sum()
    return total


def _general(dice):
    n, (a, b) = dice.number, dice.some(2)
    return [
        f"for v in all {{ penalty {n(0.02, 0.2)} * norm(J[v, all - [v]]) }}",
        f"for v in all {{ sum(abs(J[v, all - [v]])) <= {n(0.1, 0.6)} }}",
        f"spectral(J) <= {n(0.1, 0.5)}",
        f"penalty {n(0.02, 0.2)} * nuclear(J)",
        f"penalty slope(J[pairs], linspace({n(0.1, 0.3)}, 0.02, len(pairs)))",
        f"let u = unknown()\nabs(J[pairs] - u) <= {n(0.02, 0.2)}",
        f"let w = unknown()\nJ[pairs] <= w\npenalty {n(0.05, 0.3)} * w",
        f"penalty {n(0.01, 0.2)} * sum_squares(h)",
        f"sum(h[{a}]) <= sum(h[{b}])",
        f"abs(h[{a}]) <= {n(0.05, 0.5)}",
    ]


def _grouped(dice):
    n, G = dice.number, dice.graph(0.5)
    return [
        "mtp2",
        f"penalty lasso({n(0.01, 0.1)})",
        f"markov({dice.graph(0.6)})",
        'J("a")[pairs] == J("b")[pairs]',
        f'J("a")[{G}] <= J("b")[{G}]',
        'h("a") == h("b")',
        f'penalty {n(0.01, 0.1)} * sum(abs(J("a")[pairs] - J("b")[pairs]))',
        f'penalty {n(0.01, 0.1)} * sum(norms(J("a")[pairs], J("b")[pairs]))',
    ]


def hardened(data, hardship):
    """With an answer that two rows give, an item that repeats another, or few rows."""
    if hardship == "rare":
        return data.assign(x1=1 * (np.arange(len(data)) % (len(data) // 2 + 1) == 7))
    if hardship == "copy":
        return data.assign(x1=data.x0)
    return data.head(12) if hardship == "few" else data


def survey_case(family, seed, hardship="none"):
    """Every third has groups."""
    rng = np.random.default_rng([len(family), seed])
    data = hardened(answers(family, seed, rng.choice([60, 150, 400]), rng.integers(4, 7)), hardship)
    dice, head = Dice(rng, data.columns), HEADS[family].splitlines()
    if seed % 3 == 2:
        groups = np.where(np.arange(len(data)) % 5 < 2, "a", "b")
        return Case([*head, 'groups "g"'], dice.lines(_grouped(dice)), data.assign(g=groups))
    lines = [line for line in _pairwise(dice, "J") if family == "ising" or "diagonal" not in line]
    return Case(head, dice.lines(lines + _general(dice)), data)
