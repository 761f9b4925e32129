"""Equal meanings give equal plans, and a plan holds exactly what its spec says."""

import numpy as np
import pytest
from spec_tools import correlated, meaning, model, plan

from posdsl import NoEstimateError
from posdsl.compiler.forms.packing import pack

TWINS = "paired([a, b], [c, d]); "
SPELLINGS = {
    "golazo": [
        [
            "mtp2",
            "supermodular()",
            "mtp2(on = pairs | diagonal, flip = [])",
            "K[pairs] <= 0",
            "-K[pairs] >= 0",
            "1 >= 2 * K[pairs] + 1",
            "max(K[pairs]) <= 0",
            "min(-K[pairs]) >= 0",
            "sum(pos(K[pairs])) == 0",
            "abs(K[pairs]) <= -K[pairs]",
            "penalty positive(inf)",
            "for v in all { for w in all - v { K[v, w] <= 0 } }",
            "for e in pairs { K[e] <= 0 }",
            "define negative(M, G = pairs) { M[G] <= 0 }; negative(K)",
            "mtp2; associated(pairs)",
        ],
        [
            "markov(chain(all))",
            "K[~chain(all)] == 0",
            "0 <= K[~chain(all)] <= 0",
            "norm(K[~chain(all)]) <= 0",
            "sum_squares(K[~chain(all)]) == 0",
            "penalty lasso(inf, on = ~chain(all))",
        ],
        [
            "penalty lasso(0.1)",
            "penalty golazo(-0.1, 0.1)",
            "penalty 0.2 * sum(abs(K[pairs]))",
            "penalty norm(K[pairs], 1) / 5",
            "penalty 0.2 * norm(abs(K[pairs]), p = 1)",
            "penalty lasso(0.04); penalty 2 * lasso(0.03)",
            "penalty positive(0.1) + 0.2 * sum(neg(K[pairs]))",
            "penalty 0.2 * sum(max(K[pairs], -K[pairs]))",
        ],
        ["penalty golazo(-0.1, 0.3)", "penalty 2 * sum(max(-0.1 * K[pairs], 0.3 * K[pairs]))"],
        ["penalty lasso(0.1, on = pairs | diagonal)", "penalty 0.1 * sum(abs(K))"],
        ["mtp2(flip = [a])", "mtp2(flip = all - a)", "K[a, all - a] >= 0; mtp2(on = clique(all - a))"],
        ["associated(chain(all))", "Sigma[chain(all)] >= 0", "neg(Sigma[chain(all)]) <= 0"],
        [
            TWINS + "symmetric",
            TWINS + "penalty fused(inf)",
            "K[[a, b, c, d], [a, b, c, d]] == K[[c, d, a, b], [c, d, a, b]]",
        ],
    ],
    "admm": [
        [
            "equal(K[a, b], K[c, d])",
            "K[a, b] - K[c, d] == 0",
            "abs(K[c, d] - K[a, b]) <= 0",
            TWINS + "symmetric(inside)",
        ],
        ["equal(K[chain(all)])", "K[a, b] <= K[b, c] <= K[c, d] <= K[a, b]"],
        ["abs(K[pairs]) <= 0.3", "-0.3 <= K[pairs] <= 0.3", "norm(K[pairs], inf) <= 0.3", "max(abs(K[pairs])) <= 0.3"],
        [
            TWINS + "penalty fused(0.1, on = inside)",
            "penalty 0.2 * abs(K[a, b] - K[c, d])",
            "penalty 0.2 * max(K[a, b] - K[c, d], K[c, d] - K[a, b])",
        ],
    ],
    "nnls": [["cis(all)", "cis([a, b, c, d]); Sigma[pairs] >= 0", "markov(dag(all)); Lambda[pairs] >= 0"]],
}


@pytest.mark.parametrize(
    ("backend", "first", "other"),
    [(backend, alike[0], other) for backend, kinds in SPELLINGS.items() for alike in kinds for other in alike[1:]],
)
def test_equal_meanings_give_one_plan(backend, first, other):
    assert meaning(other) == meaning(first)
    assert model(other).check(correlated()).endswith(f"by {backend}")


@pytest.mark.parametrize(
    ("family", "first", "other"),
    [
        ("ising", "mtp2", "J >= 0"),
        ("ising", "palindromic", "h[all] == 0"),
        ("ising", "penalty positive(0.1)", "penalty 0.1 * sum(neg(J[pairs]))"),
        ("ising", "markov(~graph(a -- b))", "interaction(a, b) == 0"),
        ("ising", "homogeneous(a, b)", "mu[a] == mu[b]"),
        ("ising", "mu[a] >= 0.5", "prob(a == -1) <= 0.25"),
        ("binary", "prob(a == 1) >= 0.3", "prob(a < 1) <= 0.7"),
        ("binary", "variables [a, b]; markov(graph())", "variables [a, b]; interaction(b, a) == 0"),
    ],
)
def test_equal_meanings_in_the_discrete_families(family, first, other):
    data = correlated() > 0
    assert meaning(first, 1 * data, family) == meaning(other, 1 * data, family)


def test_the_order_of_constraints_and_penalties_does_not_matter():
    lines = ["paired([a], [b])", "symmetric(diagonal)", "penalty lasso(0.1)", "K[c, d] <= 0", "Sigma[a, c] >= 0"]
    assert meaning("; ".join(lines)) == meaning("; ".join(reversed(lines)))


def test_a_long_sum_is_the_sum():
    long = " ".join(f"{'-+'[i % 2]} {i} * K[a, b]" for i in range(1, 102))
    assert meaning(f"K[a, b] {long} <= 13") == meaning(f"K[a, b] <= {13 / 52!r}")


def random_convex(rng, K, depth):
    """The text of a convex expression, and its value at K by numpy."""
    if not depth:
        (i, j, k, m), (x, y) = rng.integers(4, size=4), rng.integers(-2, 3, size=2)
        shift = rng.choice([0, 0, 1])
        text = f"({x} * K[{'abcd'[i]}, {'abcd'[j]}] + {y} * K[{'abcd'[k]}, {'abcd'[m]}] + {shift})"
        return text, x * K[i, j] + y * K[k, m] + shift
    (f, u), (g, v), (line, x), (other, y) = (random_convex(rng, K, n) for n in (depth - 1, depth - 1, 0, 0))
    forms = [
        (f"({f} + 2 * {g})", u + 2 * v),
        (f"max({f}, {g})", max(u, v)),
        (f"(abs({line}) + {other})", abs(x) + y),
        (f"pos({f})", max(u, 0)),
        (f"neg(-{f})", max(u, 0)),
        (f"(-min(-{f}, {line}))", max(u, -x)),
        (f"sum(max([{line}, 1], [{other}, {line}]))", max(x, y) + max(1, x)),
        (f"norm([{line}, {other}], 3)", np.linalg.norm([x, y], 3)),
        (f"sum_squares(pos({f}))", max(u, 0) ** 2),
    ]
    return forms[rng.integers(len(forms))]


def test_a_lowered_penalty_has_the_value_of_its_text():
    """Up to a constant, so the values at two points are compared."""
    for seed in range(120):
        points = [correlated(n=3, seed=seed + shift).cov().to_numpy() - 0.5 for shift in (0, 1)]
        (text, u), (_, v) = (random_convex(np.random.default_rng(seed), K, 1 + seed % 2) for K in points)
        terms = plan(f"penalty {text}").canonical
        assert terms.penalty(pack(points[0])) - terms.penalty(pack(points[1])) == pytest.approx(u - v, abs=1e-9), text


def test_a_lowered_constraint_holds_where_its_text_does():
    for seed in range(120):
        K = correlated(n=3, seed=seed).cov().to_numpy() - 0.5
        text, value = random_convex(np.random.default_rng(seed), K, 1 + seed % 2)
        for slack in (-0.01, 0.01):
            assert holds(f"{text} <= {float(value + slack)!r}", pack(K)) == (slack > 0), text


def holds(line, x):
    try:
        terms = plan(line).canonical
    except NoEstimateError:
        return False
    general, inside = terms.general, (terms.floor <= x).all() and (x <= terms.ceiling).all()
    return inside and (general is None or (general.A @ general.extend(x) + general.b <= 1e-9).all())
