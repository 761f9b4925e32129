"""Seeded random specs with their data, over every family and in any combination, sensible or not."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

KINDS = ("gaussian", "paired", "groups", "directed", "ising", "binary", "ordinal")


@dataclass
class Case:
    head: list
    lines: list
    data: pd.DataFrame

    @property
    def text(self):
        return "\n".join(self.head + self.lines)


def correlated(rng, n, d, signs=True):
    """Rows from a two-factor model, with columns x0, x1, ..."""
    loadings = rng.uniform(0.2, 1.0, (2, d)) * (rng.choice([-1, 1], (2, d), p=[0.25, 0.75]) if signs else 1)
    rows = rng.standard_normal((n, 2)) @ loadings + rng.standard_normal((n, d))
    return pd.DataFrame(rows, columns=[f"x{i}" for i in range(d)])


def discretised(frame, levels=2):
    return frame.apply(lambda column: np.digitize(column, np.linspace(-1.2, 1.6, levels + 1)[1:-1]))


class Dice:
    def __init__(self, rng, names):
        self.rng, self.names = rng, list(names)

    def some(self, count):
        return [self.names[i] for i in self.rng.permutation(len(self.names))[:count]]

    def pair(self):
        return ", ".join(self.some(2))

    def number(self, low, high):
        return round(self.rng.uniform(low, high), 3)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def graph(self, share=0.4, link="--"):
        pairs = list(combinations(self.names, 2))
        kept = [pair for pair in pairs if self.rng.random() < share] or pairs[:1]
        return f"{'graph' if link == '--' else 'dag'}({', '.join(f'{a} {link} {b}' for a, b in kept)})"

    def lines(self, options, most=3):
        return [options[i] for i in self.rng.permutation(len(options))[: self.rng.integers(1, most + 1)]]


def _penalties(dice):
    return [
        f"penalty lasso({dice.number(0.01, 0.2)})",
        f"penalty lasso({dice.number(0.01, 0.2)}, on = {dice.graph()} | diagonal)",
        f"penalty positive({dice.number(0.01, 0.3)})",
        f"penalty golazo(-{dice.number(0, 0.1)}, {dice.number(0, 0.3)}, on = {dice.graph(0.7)})",
    ]


def _pairwise(dice, X):
    """Terms on K or on J."""
    return [
        *_penalties(dice),
        "mtp2",
        f"mtp2(on = {dice.graph()})",
        f"mtp2(flip = [{dice.pair()}])",
        "mtp2(flip = forest)",
        f"markov({dice.graph(0.6)})",
        f"{X}[{dice.graph(0.2)}] >= 0",
        f"equal({X}[{dice.graph(0.3)}])",
        f"abs({X}[{dice.graph()}]) <= {dice.number(0.02, 0.2)}",
        f"{X}[{dice.pair()}] == {dice.number(-0.2, 0.2)}",
        f"{X}[{dice.pair()}] + 2 * {X}[{dice.pair()}] >= {dice.number(-0.1, 0.2)}",
        f"norm({X}[{dice.graph()}], p = {dice.pick(1, 2, 2, 3, 'inf')}) <= {dice.number(0.05, 0.4)}",
        f"penalty {dice.number(0.05, 1)} * sum_squares({X}[pairs])",
        f"penalty {dice.number(0.05, 0.4)} * norm({X}[{dice.graph()}])",
        f"penalty {dice.number(0.05, 0.3)} * max({X}[pairs])",
    ]


def _gaussian(dice):
    return [
        *_pairwise(dice, "K"),
        f"trace(K) <= {dice.number(1, 5)}",
        "equal(K[diagonal])",
        f"associated({dice.graph()})",
        "Sigma[learned] >= 0",
        f"Sigma[{dice.graph(0.15)}] == 0",
        f"Sigma[{dice.pair()}] >= {dice.number(0, 0.6)}",
        f"Sigma[{dice.pair()}] <= Sigma[{dice.pair()}]",
        "Sigma[diagonal] == 1",
        f"sum_squares(Sigma[{dice.graph(0.2)}]) <= {dice.number(0.05, 0.5)}",
    ]


def _paired(dice, X="K"):
    parts = ("diagonal", "inside", "across")
    return [
        *_penalties(dice),
        "symmetric",
        "mtp2",
        f"markov({dice.graph(0.7)})",
        f"penalty fused({dice.number(0.01, 0.3)})",
        *(f"symmetric({part})" for part in parts),
        *(f"penalty fused({dice.number(0.01, 0.3)}, on = {part})" for part in parts),
        "associated(inside)" if X == "K" else f"Xi[{dice.pair()}] >= 0.3",
    ]


def _groups(dice):
    G = dice.graph(0.5)
    return [
        *_penalties(dice),
        "mtp2",
        f'markov({G})\nSigma("a")[{G}] == Sigma("b")[{G}]',
        'K("a") == K("b")',
        f'K("a")[{G}] == K("b")[{G}]',
        f'penalty {dice.number(0.01, 0.2)} * sum(abs(K("a")[pairs] - K("b")[pairs]))',
        f'K("a")[{dice.pair()}] <= K("b")[{dice.pair()}]',
        f'Sigma("b")[{dice.graph(0.2)}] >= 0',
        'Sigma("a")[diagonal] == Sigma("b")[diagonal]',
    ]


def _directed(dice):
    last = dice.names[-1]
    return [
        f"cis([{', '.join(dice.names)}])",
        f"cis({dice.graph(0.6, '->')})",
        f"markov({dice.graph(0.6, '->')})",
        f"penalty lasso({dice.number(0.01, 0.2)})",
        f"sum(Lambda[{last}, all]) <= {dice.number(0, 0.5)}",
        f"norm(Lambda[{last}, all]) <= {dice.number(0.05, 0.3)}",
        f"Lambda[{last}, x0] == Lambda[{last}, x1]",
        f"abs(Lambda[pairs]) <= {dice.number(0.05, 0.3)}",
        "penalty 0.3 * sum_squares(Lambda[pairs])",
    ]


def _ising(dice):
    return [
        *_pairwise(dice, "J"),
        "palindromic",
        "h[all] >= 0",
        f"mu[{dice.some(1)[0]}] >= {dice.number(-0.3, 0.4)}",
        f"Xi[{dice.graph(0.2)}] >= {dice.number(0, 0.4)}",
        f"homogeneous({dice.pair()})",
        f"norm(mu[all]) <= {dice.number(0.02, 0.2)}",
    ]


def _table(dice):
    a, b = dice.some(2)
    return [
        "mtp2",
        "supermodular",
        f"mtp2(on = {dice.graph(0.5)})",
        f"mtp2(flip = [{a}])",
        f"markov({dice.graph(0.6)})",
        "palindromic",
        f"penalty lasso({dice.number(0.005, 0.05)})",
        f"homogeneous({dice.pair()})",
        f"dominates({dice.pair()})",
        f"prob({a} <= 0) <= {dice.number(0.15, 0.6)}",
        f"prob({a} == 1, {b} == 1) >= {dice.number(0.1, 0.4)}",
    ]


def _binary(dice):
    return [
        *_table(dice),
        f"interaction({', '.join(dice.some(3))}) == 0",
        f"interaction({dice.pair()}) >= {dice.number(0, 0.3)}",
        f"interaction({dice.pair()}) == interaction({dice.pair()})",
        f"interaction({dice.pair()}) + interaction({dice.pair()}) <= 0.1",
    ]


def random_case(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    d = {"paired": 6, "ordinal": rng.integers(2, 4), "binary": rng.integers(3, 6)}.get(kind, rng.integers(4, 7))
    data = correlated(rng, rng.choice([30, 100, 400]), d)
    dice, head = Dice(rng, data.columns), ["family gaussian"]
    if kind in ("ising", "binary", "ordinal") or (kind == "paired" and seed % 3 == 2):
        data, head = discretised(data, 3 if kind == "ordinal" else 2), [f"family {kind.replace('paired', 'ising')}"]
    else:
        head.append(f"statistic {dice.pick('covariance', 'covariance', 'correlation', 'spearman')}")
    if kind == "paired":
        head.append("paired([x0, x1, x2], [x4, x3, x5])")
        return Case(head, dice.lines(_paired(dice, "J" if "ising" in head[0] else "K"), 4), data)
    if kind == "groups":
        head.append('groups "g"')
        data["g"] = np.where(np.arange(len(data)) % 5 < 2, "a", "b")
    if kind == "directed":
        head.append(f"markov(dag([{', '.join(dice.names)}]))")
    options = {"gaussian": _gaussian, "groups": _groups, "directed": _directed, "ising": _ising, "binary": _binary}
    return Case(head, dice.lines(options.get(kind, _table)(dice)), data)
