"""Write the simulated_*.csv files beside this script, or into the folder given as its argument.

None of them holds real observations. RandomState is used because NumPy keeps its stream the same in every release.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import RandomState


def gaussian(random: RandomState, K: np.ndarray, n: int, names: list[str]) -> pd.DataFrame:
    factor = np.linalg.cholesky(np.linalg.inv(K))
    return pd.DataFrame(random.standard_normal((n, len(K))) @ factor.T, columns=names)


def symmetric(names: list[str], entries: dict[str, float], diagonal: float = 1.0) -> np.ndarray:
    """The matrix with these entries, each keyed by two names with a space between."""
    matrix = diagonal * np.eye(len(names))
    for pair, value in entries.items():
        i, j = map(names.index, pair.split())
        matrix[i, j] = matrix[j, i] = value
    return matrix


def network(random: RandomState) -> pd.DataFrame:
    """A ring a, b, c, d with a tail d, e, f. The partial correlations of a with d, and of e with f, are negative."""
    names = list("abcdef")
    K = symmetric(names, {"a b": -0.45, "b c": -0.4, "c d": -0.45, "a d": 0.3, "d e": -0.35, "e f": 0.25})
    return gaussian(random, K, 200, names)


def skewed(random: RandomState) -> pd.DataFrame:
    """The network again, with log-normal margins."""
    return np.exp(network(random))


def traits(random: RandomState) -> pd.DataFrame:
    """One hidden factor, on which three of eight scores load negatively."""
    loadings = pd.Series(
        {
            "warm": 0.8,
            "chatty": 0.7,
            "bold": 0.6,
            "lively": 0.7,
            "open": 0.5,
            "aloof": -0.8,
            "timid": -0.6,
            "mute": -0.7,
        }
    )
    scores = random.standard_normal((240, 1)) * loadings.to_numpy()
    noise = random.standard_normal(scores.shape) * np.sqrt(1 - loadings.to_numpy() ** 2)
    return pd.DataFrame(scores + noise, columns=loadings.index)


def paired(random: RandomState) -> pd.DataFrame:
    """Four genes in two tissues. Only the edges g3 -- g4 break the symmetry: present in T, absent in H."""
    names = [f"g{k}_{tissue}" for tissue in "TH" for k in range(1, 5)]
    inside = {"g1_T g2_T": -0.4, "g1_H g2_H": -0.4, "g2_T g3_T": -0.3, "g2_H g3_H": -0.3, "g3_T g4_T": -0.45}
    across = {"g1_T g1_H": -0.25, "g1_T g4_H": 0.25, "g4_T g1_H": 0.25}
    return gaussian(random, symmetric(names, inside | across), 300, names)


def groups(random: RandomState) -> pd.DataFrame:
    """Two independent samples of one distribution, whose graph is the ring a, b, c, d."""
    names = list("abcd")
    K = symmetric(names, {"a b": -0.4, "b c": -0.3, "c d": -0.4, "a d": -0.2})
    frame = gaussian(random, K, 200, names)
    frame.insert(0, "arm", ["control"] * 120 + ["treated"] * 80)
    return frame


def series(random: RandomState) -> pd.DataFrame:
    """A short first-order autoregression with coefficient 0.6, seen on 40 subjects."""
    lags = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    return gaussian(random, np.linalg.inv(0.6**lags), 40, [f"t{k}" for k in range(1, 7)])


def crop(random: RandomState) -> pd.DataFrame:
    """The crop network of Scutari and Denis, with the equations of Lodhia, Hütter, Uhler and Zwiernik, Section 2.2."""

    def normal(mean: float | np.ndarray, variance: float) -> np.ndarray:
        return mean + np.sqrt(variance) * random.standard_normal(300)

    E, G = normal(50, 100), normal(50, 100)
    V = normal(-10.36 + 0.5 * G + 0.77 * E, 25)
    N, W = normal(45 + 0.1 * V, 99), normal(15 + 0.7 * V, 51)
    return pd.DataFrame({"C": normal(0.3 * N + 0.3 * W, 39.06), "E": E, "G": G, "N": N, "V": V, "W": W})


def symptoms(random: RandomState) -> pd.DataFrame:
    """An Ising model on the ring s1, ..., s5, with positive couplings and negative fields, coded 0 and 1."""
    names = [f"s{k}" for k in range(1, 6)]
    J = symmetric(names, {"s1 s2": 0.6, "s2 s3": 0.4, "s3 s4": 0.5, "s4 s5": 0.3, "s1 s5": 0.3}, diagonal=0.0)
    states = np.array(list(product((-1, 1), repeat=5)))
    weights = np.exp(-0.1 * states.sum(axis=1) + ((states @ J) * states).sum(axis=1) / 2)
    return pd.DataFrame((states[random.choice(len(states), 400, p=weights / weights.sum())] + 1) // 2, columns=names)


def stages(random: RandomState) -> pd.DataFrame:
    """Four yes/no answers, of which `severe` can be yes only where `mild` is."""
    frailty = random.uniform(size=60)
    exposed, mild, worse, treated = random.uniform(size=(4, 60)) < frailty
    frame = pd.DataFrame({"exposed": exposed, "mild": mild, "severe": mild & worse, "treated": treated})
    return frame.map(lambda answer: "yes" if answer else "no")


def periods(random: RandomState) -> pd.DataFrame:
    """The path a, b, c, d in four years. From the third year on, a is joined to d and no longer to b."""
    names, frames = list("abcd"), []
    for year in range(1, 5):
        K = symmetric(names, {"b c": -0.4, "c d": -0.4, "a b" if year < 3 else "a d": -0.45})
        frames.append(gaussian(random, K, 80, names).assign(year=year))
    return pd.concat(frames)


def hub(random: RandomState) -> pd.DataFrame:
    """A star around the variable `hub`, with one further edge, x1 -- x2."""
    names = ["hub", *(f"x{k}" for k in range(1, 8))]
    K = symmetric(names, {f"hub {name}": -0.28 for name in names[1:]} | {"x1 x2": 0.4})
    return gaussian(random, K, 300, names)


def questionnaire(random: RandomState) -> pd.DataFrame:
    """Thirty items coded 0 and 1, in three independent scales a, b and c, each an Ising chain with couplings 0.55."""
    signs = np.where(random.uniform(size=(600, 3, 10)) < [0.5, *[(1 + np.tanh(0.55)) / 2] * 9], 1, -1)
    names = [f"{scale}{k}" for scale in "abc" for k in range(1, 11)]
    return pd.DataFrame((signs.cumprod(axis=2).reshape(600, 30) + 1) // 2, columns=names)


def ratings(random: RandomState) -> pd.DataFrame:
    """An ordinal field on the path r1, ..., r5, rated 1 to 4, in two waves. The second wave adds the edge r1 -- r5."""
    names, frames = [f"r{k}" for k in range(1, 6)], []
    states = np.array(list(product(range(4), repeat=5)))
    for wave, link in (("before", 0.0), ("after", 0.5)):
        J = symmetric(names, {"r1 r2": 0.5, "r2 r3": 0.4, "r3 r4": 0.5, "r4 r5": 0.4, "r1 r5": link}, diagonal=0.0)
        weights = np.exp((((states - 1.5) @ J) * (states - 1.5) - (states - 1.5) ** 2).sum(axis=1) / 2)
        rows = states[random.choice(len(states), 400, p=weights / weights.sum())] + 1
        frames.append(pd.DataFrame(rows, columns=names).assign(wave=wave))
    return pd.concat(frames)


def sensors(random: RandomState) -> pd.DataFrame:
    """A Laplacian model on the ring a, ..., f with the chord a -- d. Each row has a level of its own added."""
    names = list("abcdef")
    weights = symmetric(names, {"a b": 2, "b c": 1, "c d": 2, "d e": 1, "e f": 2, "a f": 1, "a d": 1}, diagonal=0.0)
    frame = gaussian(random, np.diag(weights.sum(axis=1)) - weights + 1, 300, names)
    return frame.add(20 + 3 * random.standard_normal(300), axis=0)


def river(random: RandomState) -> pd.DataFrame:
    """Floods at six gauges, whose extremes are Hüsler-Reiss on the tree a -- c, b -- c, c -- e, d -- e, e -- f.

    A flood is a Pareto variable times log-normal factors of mean 1, whose logarithms take a normal step on each edge.
    """
    steps = {("e", "f"): 0.2, ("c", "e"): 0.3, ("d", "e"): 0.6, ("a", "c"): 0.4, ("b", "c"): 0.5}
    logs = {"f": np.zeros(1000)}
    for (upper, lower), variance in steps.items():
        logs[upper] = logs[lower] + np.sqrt(variance) * random.standard_normal(1000) - variance / 2
    return np.exp(pd.DataFrame(logs)[list("abcdef")]).div(random.uniform(size=1000), axis=0)


# Each is drawn with its place in this list as the seed.
DRAWS = [network, skewed, traits, paired, groups, series, crop, symptoms, stages, periods, hub]
DRAWS += [questionnaire, ratings, sensors, river]


def main(folder: Path) -> None:
    for seed, draw in enumerate(DRAWS):
        frame = draw(RandomState(seed))
        frame.to_csv(folder / f"simulated_{draw.__name__}.csv", index=False, float_format="%.3f", lineterminator="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
