"""Names, lists, entry sets, numbers and groups mean what the language reference says."""

import itertools

import networkx as nx
import numpy as np
import pytest
from spec_tools import correlated, meaning, model, plan, zeros

import posdsl

AWKWARD = ["family", "left", "K", "all", "inf", "in"]
TWINS = ["a_T", "b_T", "a_H", "b_H"]


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ("pairs", "ab ac ad bc bd cd"),
        ("graph(a -- b -- c, c -- d)", "ab bc cd"),
        ("graph(b -- a, a -- b, d)", "ab"),
        ("graph(a -- [c, d])", "ac ad"),
        ("graph()", ""),
        ("clique([d, a, b])", "ab ad bd"),
        ("between([a, b], [b, c])", "ab ac bc"),
        ("chain([c, a, d])", "ac ad"),
        ("cycle(all)", "ab bc cd ad"),
        ("cycle([a, b])", "ab"),
        ("~chain(all)", "ac ad bd"),
        ("chain(all) & clique(all - [a])", "bc cd"),
        ("pairs - cycle(all) | graph(a -- b)", "ac bd ab"),
        ("[a -- b, chain([c, d])]", "ab cd"),
        ("chain([d] | all)", "ad ab bc"),
        ("chain([d, c, a] & all)", "cd ac"),
        ("a, all - a", "ab ac ad"),
        ('"a", b', "ab"),
    ],
)
def test_entry_sets(entries, expected):
    assert zeros(f"K[{entries}] == 0") == {" ".join(pair) for pair in expected.split()}


def test_a_set_keeps_the_order_in_which_it_was_written():
    assert meaning("K[chain([d, c, a]) | vertices([b])] <= [1, 2, 3]") == meaning(
        "K[c, d] <= 1; K[a, c] <= 2; K[b, b] <= 3"
    )


def test_forest_is_the_maximum_spanning_forest_of_the_positive_correlations():
    data = correlated("abcdef") * [1, 1, -1, 1, -1, 1]
    R = data.corr()
    graph = nx.Graph((a, b, {"weight": R[a][b]}) for a, b in itertools.combinations(R, 2) if R[a][b] > 0)
    assert zeros("K[forest] == 0", data) == {" ".join(sorted(e)) for e in nx.maximum_spanning_tree(graph).edges}


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("K[family, left] == 0", ["family left"]),
        ("K[K, all] == 0", ["K all"]),
        ("K[graph(K -- all -- in, left)] == 0", ["K all", "all in"]),
        ("K[clique([K, all])] == 0", ["K all"]),
        ("K[chain(all - [all, K, inf, in])] == 0", ["family left"]),
        ("let x = left; K[x, K] == 0", ["left K"]),
        ("let K2 = K; K2[inf, in] == 0", ["inf in"]),
        ("for v in [K, all] { K[family, v] == 0 }", ["family K", "family all"]),
        ("define zero(x, y) { K[x, y] == 0 }; zero(all, left)", ["left all"]),
        ("paired([K, family], [all, left]); K[clique(left)] == 0; K[left, in] == 0", ["family K", "left in"]),
        ("param family = 0; K[family, K] == family; K[pairs] <= inf; select family in [0, inf] by bic", ["family K"]),
    ],
)
def test_a_column_may_have_the_name_of_a_keyword_or_a_built_in(lines, expected):
    assert zeros(lines, correlated(AWKWARD)) == set(expected)


def test_interaction_takes_a_column_called_all():
    assert zeros("interaction(all, K) == 0", 1 * (correlated(["K", "all", "c"]) > 0), "binary") == {"", "K all"}


def test_names_in_any_script():
    data = correlated(["身長", "вес", "उम्र", "NKX6-1_T", "1"])
    lines = 'let ρ = 0; K[身長, вес] == ρ; K[उम्र, "NKX6-1_T"] == 0; K["1", вес] == 0'
    assert zeros(lines, data) == {"身長 вес", "उम्र NKX6-1_T", "вес 1"}


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("", "a_T b_T a_H b_H other"),
        ("variables [b_H, a_T]", "b_H a_T"),
        ("variables all - [other, b_T]", "a_T a_H b_H"),
        ('variables match("?_H") | [other]', "a_H b_H other"),
        ('let unwanted = match("*_T"); variables all - unwanted', "a_H b_H other"),
        ('variables all - match("id*") - other', "a_T b_T a_H b_H"),
        ('paired("*_T", "*_H"); variables right | left', "a_H b_H a_T b_T"),
    ],
)
def test_variables(lines, expected):
    data = correlated([*TWINS, "other"]).assign(identity="x")
    assert plan(lines, data).space.variables == tuple(expected.split())


def test_inside_and_across():
    data = correlated(TWINS)
    assert zeros('paired("*_T", "*_H"); K[inside] == 0', data) == {"a_T b_T", "a_H b_H"}
    assert zeros("K[across] == 0; paired([a_T], [b_H])", data) == {"a_T b_H"}


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("sum(linspace(0, 1, 5))", 2.5),
        ("sum(geomspace(1, 100, 3))", 111),
        ("sum(max([1, 7], [5, 2]))", 12),
        ("min(3, 2, 4) + min([5, 6])", 7),
        ("pos(-2) + neg(-3) + abs(-4)", 7),
        ("norm([3, 4]) + norm([3, -4], p = 1) + norm([3, -4], inf)", 16),
        ("sum_squares([1, 2])", 5),
        ("min(1 / [0, 2])", 0.5),
        ("trace(S)", correlated().var(ddof=0).sum()),
        ("S[b, a] / max(S[diagonal])", correlated().cov().a.b / correlated().var().max()),
    ],
)
def test_numbers(expression, value):
    assert plan(f"K[a, a] <= {expression}").canonical.ceiling[0] == pytest.approx(value)


def test_the_caller_replaces_a_param_and_what_depends_on_it():
    spec = model("param x = 2; param y = 2 * x; let z = y + 1; K[a, a] == z")
    result = spec.fit(correlated(), params={"x": 3})
    assert result.to_dict()["parameters"] == {"x": 3, "y": 6}
    assert result.K.a.a == pytest.approx(7)


def test_a_param_that_sets_up_the_data_cannot_be_replaced():
    spec = model("param k = 1; statistic covariance(ddof = k)")
    assert np.allclose(spec.fit(correlated()).Sigma, correlated().cov())
    with pytest.raises(posdsl.SpecError, match=r"3:1: .* cannot be replaced"):
        spec.fit(correlated(), params={"k": 0})


def grouped():
    return correlated("abc", 90).assign(g=["x", "y", "y"] * 30)


def test_a_statement_holds_in_every_group_unless_it_names_one():
    each = 'groups "g"; K("x")[a, b] <= 1; K(y)[a, b] <= 1'
    assert meaning('groups "g"; K[a, b] <= 1', grouped()) == meaning(each, grouped())
    assert plan('groups g; K("y")[a, b] == 0', grouped()).canonical.zeros.reshape(2, -1).sum(axis=1).tolist() == [0, 1]


def test_groups_that_are_numbers():
    data = grouped().assign(g=["01", "02", "10"] * 30)
    assert meaning('groups g; K("02")[a, b] == 0', data) == meaning("groups g; K(1 + 1)[a, b] == 0", data)


@pytest.mark.parametrize(
    "bound",
    ["Sigma[learned] >= 0", "for e in learned { Sigma[e] >= 0 }", "Sigma(x)[learned] >= 0", "min(Sigma[learned]) >= 0"],
)
def test_each_group_has_its_own_learned_graph(bound):
    """a and b are opposed in both groups, but the lasso keeps their edge only in y."""
    S = [np.array([[1, r], [r, 1]]) for r in (-0.2, -0.8)]
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    rows = np.vstack([signs @ np.linalg.cholesky(each).T for each in S])
    data = correlated("ab", 8).assign(a=rows[:, 0], b=rows[:, 1], g=list("xxxxyyyy"))
    Sigma = model(f"groups g; penalty lasso(0.3); {bound}").fit(data).to_dict()["estimate"]["Sigma"]
    assert Sigma["x"][0][1] == 0
    assert Sigma["y"][0][1] == pytest.approx(-0.5 if "(x)" in bound else 0)


@pytest.mark.parametrize("bound", ["max(Sigma[learned]) <= 0.1", "norm(Sigma[learned]) <= 0.1"])
def test_a_bound_on_an_empty_learned_graph_holds(bound):
    data = correlated()
    assert np.allclose(model(f"penalty lasso(10); {bound}").fit(data).Sigma, np.diag(data.var(ddof=0)))


@pytest.mark.parametrize(
    ("family", "lines", "expected"),
    [
        ("gaussian", "variables [family, left, K, all]; K[K, all] <= 0", "4 variables; canonical side by golazo"),
        ("gaussian", "variables [a, b] | c; penalty lasso(1 / abs(S))", "3 variables; canonical side by golazo"),
        ("gaussian", "variables [a, b]; Sigma[a, a] == S[a, a]; Sigma[a, a] >= 2", "mean side by admm"),
        ("gaussian", 'variables [a, b]; groups g; K("x")[pairs] == K("y")[pairs]', "canonical side by admm"),
        ("gaussian", "variables [a]; groups g; for i in [1, 2, 3] { K(i)[a, a] == i }", "canonical side by admm"),
        ("gaussian", "variables [a, b, c]; cis(search)", "by nnls"),
        ("ordinal", "variables [a, b]; prob(a == 2) == 0.1; prob(a == 3) == 0.2; prob(b <= 4) <= 0.5", "mean side"),
        ("ising", "variables [a, b]; mtp2(flip = forest); mu[a] == 0", "mean side"),
    ],
)
def test_a_spec_is_checked_without_data(family, lines, expected):
    assert expected in model(lines, family).check()


def test_explain_shows_the_mathematics_the_lines_and_the_backends():
    text = model("penalty positive(0.1); 1 <= K[a, a] <= 2; Sigma[a, b] + Sigma[a, c] <= 1").explain(correlated())
    first, second = text.split("Step 2")
    for words in ("-log det K + tr(SK)", "max(0 x, 0.2 x)", "1 <= x <= 2 for x = K[a, a]", "line 2: penalty positive"):
        assert words in first
    assert "backend     admm\n              golazo declines: line 3 bounds an entry" in first
    assert "1 linear inequality" in second
    assert "backend     proximal" in second
