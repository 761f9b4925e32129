"""Seeded Laplacian specs, each with its meaning in plain cvxpy, and the family's formulas in plain NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations

import cvxpy as cp
import numpy as np
import pandas as pd

import posdsl

HARDSHIPS = ("plain", "large", "small", "unequal", "close", "collinear", "few")


def model(lines=""):
    return posdsl.Model("family laplacian\n" + lines.replace("; ", "\n"))


def variogram(S):
    S = np.asarray(S)
    return S.diagonal() + S.diagonal()[:, None] - 2 * S


def variogram_of_rows(rows):
    rows = np.asarray(rows)
    return (rows[:, :, None] - rows[:, None]).var(axis=0)


def laplacian(weights):
    return np.diag(weights.sum(axis=1)) - weights


def resistances(K):
    """With the first variable grounded."""
    return variogram(np.pad(np.linalg.inv(np.asarray(K)[1:, 1:]), (1, 0)))


def log_det(K):
    """By the matrix tree theorem."""
    return np.linalg.slogdet(np.asarray(K)[1:, 1:])[1] + np.log(len(K))


def partial_correlations(K):
    K = np.asarray(K)
    return -K / np.sqrt(np.outer(K.diagonal(), K.diagonal()))


def sample(d=5, seed=0, hardship="plain", n=None):
    rng = np.random.default_rng(seed)
    n = n or (max(3, d // 2) if hardship == "few" else 20 + 4 * d)
    X = rng.standard_normal((n, d)) @ (np.eye(d) + rng.standard_normal((d, d)) / np.sqrt(d))
    X *= {"large": 1e9, "small": 1e-9, "unequal": np.logspace(-1.5, 1.5, d)}.get(hardship, 1)
    if hardship == "close":
        X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    if hardship == "collinear":
        X[:, 1] = (X[:, 0] + X[:, 2]) / 2 + 1e-3 * X[:, 1]
    return pd.DataFrame(X, columns=[f"v{k}" for k in range(d)])


@dataclass(frozen=True)
class Piece:
    """A line of a spec, in which u is the unit of a variance, and what it says of a matrix X where u is 1."""

    text: str
    constraints: Callable = lambda X: []
    penalty: Callable = lambda X: 0


def pairs(X, beyond=0):
    return X[np.triu_indices(X.shape[0], 1 + beyond)]


def triangles(G, width):
    return [
        G[a, b] <= G[a, c] + G[c, b]
        for a, b, c in permutations(range(G.shape[0]), 3)
        if a < b and np.ptp([a, b, c]) <= width
    ]


SHAPES = [
    Piece(""),
    Piece("mtp2", lambda K: [pairs(K) <= 0]),
    Piece("markov(band(all, 2))", lambda K: [pairs(K, 2) == 0]),
    Piece("K[v0, v2] == 0; K[v1, v3] == 0", lambda K: [K[0, 2] == 0, K[1, 3] == 0]),
    Piece("K[v0, v1] >= 0; K[v2, v3] <= -0.7 / u", lambda K: [K[0, 1] >= 0, K[2, 3] <= -0.7]),
    Piece("K[v0, v1] == K[v2, v3]", lambda K: [K[0, 1] == K[2, 3]]),
    Piece("diag(K) <= 0.6 / u", lambda K: [cp.diag(K) <= 0.6]),
    Piece("mtp2; equal(diag(K))", lambda K: [pairs(K) <= 0, cp.diff(cp.diag(K)) == 0]),
    Piece("lambda_max(K) <= 1 / u", lambda K: [cp.lambda_max(K) <= 1]),
]
PENALTIES = [
    Piece(""),
    Piece("penalty lasso(0.05 * u)", penalty=lambda K: 0.1 * cp.sum(cp.abs(pairs(K)))),
    Piece("penalty positive(0.1 * u)", penalty=lambda K: 0.2 * cp.sum(cp.pos(pairs(K)))),
    Piece("penalty 0.1 * u * u * sum_squares(K)", penalty=lambda K: 0.1 * cp.sum_squares(K)),
    Piece("penalty 0.3 * u * norm(K[v0, all])", penalty=lambda K: 0.3 * cp.norm(K[0])),
]
MEANS = [
    Piece("metric", lambda G: triangles(G, np.inf)),
    Piece("metric(band(all, 2))", lambda G: triangles(G, 2)),
    Piece("Gamma[v0, v1] == Gamma[v2, v3]", lambda G: [G[0, 1] == G[2, 3]]),
    Piece("Gamma[v0, v1] <= 0.5 * u; Gamma[v1, v2] >= 5 * u", lambda G: [G[0, 1] <= 0.5, G[1, 2] >= 5]),
    Piece("norm(Gamma[v0, all]) <= 2 * u", lambda G: [cp.norm(G[0]) <= 2]),
]


@dataclass(frozen=True)
class Case:
    shape: Piece
    cost: Piece
    mean: Piece | None = None
    mu: float | None = None

    def model(self, unit=1.0):
        lines = [f"let u = {unit}", self.shape.text, self.cost.text, self.mean.text if self.mean else ""]
        return model("; ".join([*lines, f"latent({self.mu} * u)" if self.mu else ""]))

    def by_cvxpy(self, Gamma):
        """The Laplacian that the likelihood reads, from the formulas of the manual."""
        d = len(Gamma)
        K, L = cp.Variable((d, d), symmetric=True), cp.Variable((d - 1, d - 1), PSD=True)
        contrasts = np.linalg.svd(np.ones((1, d)))[2][1:]
        seen, price = (K - contrasts.T @ L @ contrasts, self.mu * cp.trace(L)) if self.mu else (K, 0)
        loss = -cp.log_det(seen[1:, 1:]) - cp.trace(Gamma @ seen) / 2 + price + self.cost.penalty(K)
        cp.Problem(cp.Minimize(loss), [K @ np.ones(d) == 0, *self.shape.constraints(K)]).solve("CLARABEL")
        if not self.mean:
            return seen.value
        G = cp.Variable((d, d), symmetric=True)
        loss = -cp.log_det(-contrasts @ G @ contrasts.T / 2) - cp.trace(G @ K.value) / 2
        cp.Problem(cp.Minimize(loss), [cp.diag(G) == 0, *self.mean.constraints(G)]).solve("CLARABEL")
        return contrasts.T @ np.linalg.inv(-contrasts @ G.value @ contrasts.T / 2) @ contrasts


def random_case(seed):
    """One in four has a second step, and one in eight hidden variables."""
    rng = np.random.default_rng(seed)
    if seed % 4 == 3:
        return Case(SHAPES[0], PENALTIES[rng.integers(len(PENALTIES))], MEANS[seed // 4 % len(MEANS)])
    if seed % 8 == 2:
        return Case(SHAPES[rng.integers(1, 3)], PENALTIES[1], mu=0.2)
    return Case(SHAPES[seed % len(SHAPES)], PENALTIES[rng.integers(len(PENALTIES))])
