"""Seeded Gaussian and directed specs with unknowns, cones and hidden variables, on data that are hard to fit."""

import numpy as np
from random_specs import Case, Dice, correlated


def _undirected(dice):
    n = dice.number
    return [
        "mtp2",
        f"penalty lasso({n(0.02, 0.2)})",
        f"markov({dice.graph(0.6)})",
        f"latent({n(0.05, 0.5)})\npenalty lasso({n(0.02, 0.2)})",
        f"latent({n(0.05, 0.5)})\nmtp2",
        f"let t = unknown()\npsd(K - t * identity)\npsd({n(1.5, 4)} * t * identity - K)",
        f"lambda_max(K) <= {n(0.8, 1.5)}",
        f"lambda_min(K) >= {n(0.4, 0.75)}",
        f"psd(K - {n(0.4, 0.75)} * identity)",
        f"penalty {n(0.02, 0.2)} * nuclear(K - identity)",
        f"spectral(K - identity) <= {n(0.3, 0.6)}",
        f"penalty slope(K[pairs], linspace({n(0.1, 0.4)}, 0.02, len(pairs)))",
        f"sum_largest(abs(K[pairs]), 3) <= {n(0.1, 0.6)}",
        f"for v in all {{ sum(K[v, all]) >= {n(0, 0.5)} }}",
        f"for v in all {{ sum(abs(K[v, all - [v]])) <= {n(0.2, 0.9)} * K[v, v] }}",
        f"for v in all {{ penalty {n(0.05, 0.3)} * norm(K[v, all - [v]]) }}",
        f"penalty {n(0.1, 1)} * sum_squares(pos(K[pairs]))",
        f"norm(K[pairs], p = {dice.pick(1.5, 2, 3)}) <= {n(0.1, 0.4)}",
        f"let u = unknown()\nabs(K[pairs] - u) <= {n(0.02, 0.2)}",
        f"let w = unknown()\nK[pairs] <= w\npenalty {n(0.05, 0.3)} * w",
        "let c = unknown()\nK[chain(all)] == c",
        "let V = unknown(all, all)\nlet spokes = V * (1 - identity)\n"
        f"penalty {n(0.2, 0.5)} * sum(abs((K - V - transpose(V))[pairs])) + 0.05 * sum(abs(spokes))\n"
        f"for v in all {{ penalty {n(0.2, 0.5)} * norm(spokes[v, all]) }}",
        f"let P = unknown(all, all, symmetric = true)\npsd(P)\n(K + P)[pairs] == 0\npenalty {n(0.05, 0.3)} * trace(P)",
    ]


def _directed(dice):
    n, (second, last) = dice.number, dice.names[-2:]
    return [
        f"cis([{', '.join(dice.names)}])",
        f"markov({dice.graph(0.7, '->')})",
        f"penalty lasso({n(0.01, 0.2)})",
        f"penalty {n(0.1, 1)} * sum_squares(Lambda[pairs])",
        f"for v in all {{ sum(Lambda[v, all]) <= {n(0.05, 0.5)} }}",
        f"norm(Lambda[{last}, all]) <= {n(0.05, 0.3)}",
        f"penalty {n(0.05, 0.5)} * norm(Lambda[{second}, all])",
        f"let u = unknown()\nabs(Lambda[{last}, [x0, x1, x2]] - u) <= {n(0.01, 0.1)}",
        f"Lambda[{last}, x0] == Lambda[{last}, x1]",
    ]


def hardened(rng, data, kind):
    """The same rows in extreme units, with a column that nearly repeats another, or too few of them."""
    if kind == "units":
        return data * 10.0 ** rng.uniform(-2, 2, data.shape[1])
    if kind == "collinear":
        return data.assign(x1=data.x0 + 10.0 ** rng.uniform(-3, -1.5) * data.x1)
    return data.head(3) if kind == "few" else data


def edge_case(directed, hardship, seed, d=None):
    rng = np.random.default_rng([directed, seed])
    data = correlated(rng, 100, d or rng.integers(4, 7))
    dice, head = Dice(rng, data.columns), ["family gaussian"]
    if hardship != "units":
        head.append("statistic correlation")
    if directed:
        head.append(f"markov(dag([{', '.join(dice.names)}]))")
    lines = dice.lines((_directed if directed else _undirected)(dice), 2)
    if all(line.startswith("latent") for line in lines):
        lines = lines[:1]
    return Case(head, lines, hardened(rng, data, hardship))
