"""Seeded random Gaussian specs in which every atom is paid for, bounded and nested."""

import numpy as np
from random_specs import Case, Dice, correlated

KINDS = ("canonical", "mean", "groups", "latent", "directed")


def _of_vector(dice, x, length):
    """Convex and not negative."""
    return dice.pick(
        f"sum(abs({x}))",
        f"sum(pos({x}))",
        f"max(abs({x}))",
        f"sum_squares({x})",
        f"norm({x})",
        f"norm({x}, {dice.pick(1.3, 1.5, 3, 6)})",
        f"sum_largest(abs({x}), 2)",
        f"slope({x}, linspace(1, {dice.number(0, 0.5)}, {length}))",
        f"norm([norm({x}), sum(abs({x} - 0.05))])",
        f"max([norm({x}), sum_squares({x}) + 0.1])",
    )


def _of_matrix(dice, X):
    rows, columns = (f"[{', '.join(dice.some(count))}]" for count in dice.pick((2, 3), (3, 2), (3, 3)))
    return dice.pick(
        f"nuclear({X} - identity)",
        f"spectral({X} * (1 - identity))",
        f"nuclear(({X} * (1 - identity))[{rows}, {columns}])",
        f"spectral(({X} * (1 - identity))[{rows}, {columns}])",
        f"pos(lambda_max({X}) - lambda_min({X}))",
    )


def _convex(dice, X):
    v = dice.some(1)[0]
    return dice.pick(
        _of_vector(dice, f"{X}[pairs]", "len(pairs)"),
        _of_vector(dice, f"{X}[{v}, all - [{v}]]", "len(all) - 1"),
        _of_matrix(dice, X),
    )


def _constraints(dice, X):
    return [
        f"{_convex(dice, X)} <= {dice.number(0.3, 1)}",
        f"{_convex(dice, X)} + {_convex(dice, X)} <= {X}[x0, x0]",
        f"lambda_max({X}) <= {dice.number(1, 2)}",
        f"psd({X} - {dice.number(0.3, 0.8)} * identity)",
        f"let t = unknown()\npsd({X} - t * identity)\npsd({dice.number(1.5, 4)} * t * identity - {X})",
        f"for v in all {{ sum(abs({X}[v, all - [v]])) <= {dice.number(0.3, 1)} * {X}[v, v] }}",
        f"for v in all {{ sum({X}[v, all]) >= {dice.number(0, 0.5)} }}",
        f"for [a, b] in chain(all) {{ {X}[a, a] <= {X}[b, b] }}",
        f"trace({X}) == {dice.number(2, 6)}",
        f"equal({X}[{dice.graph(0.3)}])",
        f"{X}[{dice.graph(0.2)}] == 0",
    ]


def _penalties(dice):
    return [
        f"penalty lasso({dice.number(0.01, 0.2)})",
        f"penalty {dice.number(0.02, 0.5)} * {_convex(dice, 'K')}",
        f"penalty {dice.number(0.02, 0.5)} * {_convex(dice, 'K')}",
        f"for v in all {{ penalty {dice.number(0.05, 0.6)} * norm(K[v, all - [v]]) }}",
        f"hub_lasso({dice.number(0.1, 0.3)}, {dice.number(0.02, 0.1)}, {dice.number(0.1, 0.5)})",
        "mtp2",
    ]


def _groups(dice):
    return [
        f"joint_fused({dice.number(0.01, 0.1)}, {dice.number(0.01, 0.1)})",
        f"joint_group({dice.number(0.01, 0.1)}, {dice.number(0.01, 0.1)})",
        f"time_varying({dice.number(0.01, 0.1)}, {dice.number(0.02, 0.3)}, p = {dice.pick(1, 2, 'inf')})",
        f'penalty {dice.number(0.02, 0.3)} * nuclear(K("a") - K("b"))',
        'psd(K("a") - K("c"))',
        f"latent({dice.number(0.05, 0.5)})\npenalty lasso(0.1)",
        *_penalties(dice)[:3],
    ]


def _directed(dice):
    child, other = dice.names[-1], dice.names[-2]
    row = f"Lambda[{child}, all]"
    return [
        f"penalty {dice.number(0.02, 0.5)} * {_of_vector(dice, row, 'len(all)')}",
        f"{_of_vector(dice, f'Lambda[{other}, all]', 'len(all)')} <= {dice.number(0.3, 0.6)}",
        f"for v in all {{ penalty {dice.number(0.05, 0.6)} * norm(Lambda[v, all]) }}",
        f"let t = unknown()\npenalty {dice.number(0.02, 0.3)} * sum(abs({row} - t))",
        f"penalty {dice.number(0.05, 1)} * sum_squares(Lambda[pairs])",
        f"penalty lasso({dice.number(0.01, 0.2)})",
        f"sum({row}) == {dice.number(0, 1)}",
        f"Lambda[{child}, x0] == Lambda[{child}, x1]",
    ]


def general_case(kind, seed, d=None, spread=0.0):
    """With a `spread`, the columns have units up to so many powers of ten either side of one."""
    rng = np.random.default_rng([13, KINDS.index(kind), seed])
    d = d or rng.integers(4, 8)
    data = correlated(rng, rng.choice([10, 30, 100]) * d, d)
    dice = Dice(rng, data.columns)
    data *= 10 ** (spread * rng.uniform(-1, 1, d))
    statistic = "covariance" if spread else dice.pick("covariance", "correlation")
    head = ["family gaussian", 'include "posdsl/library.pos"', f"statistic {statistic}"]
    if kind == "groups":
        data["g"] = np.array(list("aabbbcc"))[np.arange(len(data)) % 7]
        return Case([*head, 'groups "g"'], dice.lines(_groups(dice)), data)
    if kind == "directed":
        return Case([*head, f"markov(dag([{', '.join(dice.names)}]))"], dice.lines(_directed(dice)), data)
    if kind == "mean":
        return Case(head, dice.lines(_constraints(dice, "Sigma")), data)
    if kind == "latent":
        head += [f"latent({dice.number(0.05, 0.5)})", f"penalty lasso({dice.number(0.02, 0.2)})"]
    return Case(head, dice.lines(_penalties(dice) + _constraints(dice, "K")), data)
