"""posdsl.structure against the papers' examples, against brute force and against fits."""

from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from posdsl import Model, PosdslError, structure

# Lauritzen, Uhler and Zwiernik (2019), Example 3.2.
EXAMPLE = np.array([[1, -0.5, 0.5, 0.6], [-0.5, 1, 0.4, -0.1], [0.5, 0.4, 1, 0.2], [0.6, -0.1, 0.2, 1]])


def covariance(seed, names):
    generator, d = np.random.default_rng(seed), len(names)
    rows = generator.standard_normal((60, d)) @ (np.eye(d) + generator.uniform(-0.3, 0.5, (d, d)))
    return pd.DataFrame(rows * generator.uniform(0.7, 1.5, d), columns=list(names)).cov()


def pairs(edges):
    return set(map(frozenset, edges))


def test_the_example_of_single_linkage():
    assert pairs(structure.spanning_forest(EXAMPLE).edges) == pairs([("x2", "x3"), ("x3", "x1"), ("x1", "x4")])
    Z = [[1, 0.4, 0.5, 0.6], [0.4, 1, 0.4, 0.4], [0.5, 0.4, 1, 0.5], [0.6, 0.4, 0.5, 1]]
    assert structure.single_linkage(EXAMPLE).to_numpy() == pytest.approx(np.array(Z))
    assert structure.path_product(EXAMPLE).loc["x2", "x4"] == pytest.approx(0.4 * 0.5 * 0.6)


@pytest.mark.parametrize("seed", range(4))
def test_matrices_against_all_paths(seed):
    S = covariance(seed, "abcdef")
    R = S / np.sqrt(np.outer(np.diag(S), np.diag(S)))
    positive = nx.from_pandas_adjacency(R.where((R > 0) & ~np.eye(6, dtype=bool), 0))
    tree = nx.maximum_spanning_tree(positive)
    assert pairs(structure.spanning_forest(S).edges) == pairs(tree.edges)
    for found, graph, combine in [
        (structure.single_linkage(S), positive, min),
        (structure.path_product(S), tree, np.prod),
        (structure.path_product(S, forest=False), positive, np.prod),
    ]:
        for a, b in permutations(S, 2):
            paths = ([graph[u][v]["weight"] for u, v in pairwise(path)] for path in nx.all_simple_paths(graph, a, b))
            assert found.loc[a, b] == pytest.approx(max(map(combine, paths), default=0))


@pytest.mark.parametrize("seed", range(6))
def test_the_excess_correlation_graph_bounds_the_ml_graph(seed):
    S = covariance(seed, "abcdefghij")
    edges = Model("family gaussian\nmtp2\n").fit(covariance=S, n=60).edges
    assert pairs(edges) <= pairs(structure.excess_correlation(S).edges) < pairs(permutations(S, 2))


def test_on_the_carcass_data_the_path_product_is_the_mle(real_data):
    frame = pd.read_csv(real_data("carcass.csv")).drop(columns="LeanMeat")
    Sigma = Model("family gaussian\nstatistic correlation\nmtp2\n").fit(frame).Sigma
    assert structure.path_product(frame.cov(), forest=False).to_numpy() == pytest.approx(Sigma.to_numpy(), abs=1e-7)


def digits(orderings):
    return ["".join(name[1:] for name in ordering) for ordering in orderings]


def test_the_examples_of_cis_orderings():
    """Lodhia, Hütter, Uhler and Zwiernik, Examples 3.1, 3.2 and 6.3. The last is printed to two decimals."""
    U = np.array([[1, 0, -0.5], [0, 1, -2], [0, 0, 1]])
    assert digits(structure.cis_orderings(np.linalg.inv(U @ U.T))) == ["123", "213"]
    assert structure.cis_orderings(np.array([[5, 4, 7, 8], [4, 9, 8, 7], [7, 8, 11, 11], [8, 7, 11, 14]])) == []
    Sigma = np.array([[1, 0.75, 0.5, 0.14], [0.75, 1, 0.81, 0.5], [0.5, 0.81, 1, 0.75], [0.14, 0.5, 0.75, 1]])
    assert digits(structure.cis_orderings(Sigma, epsilon=0.02)) == ["1423", "1432", "4123", "4132"]
    assert structure.cis_orderings(np.eye(1)) == [("x1",)]


@pytest.mark.parametrize("seed", range(4))
def test_cis_orderings_against_every_permutation(seed):
    generator = np.random.default_rng(seed)
    U = np.eye(5) - np.triu(generator.uniform(0, 1, (5, 5)) * (generator.random((5, 5)) < 0.6), 1)
    S = np.linalg.inv(U @ U.T)
    expected = [
        tuple(f"x{v + 1}" for v in order)
        for order in map(list, permutations(range(5)))
        if all((np.linalg.solve(S[order[:k]][:, order[:k]], S[order[k], order[:k]]) > -1e-9).all() for k in range(1, 5))
    ]
    assert structure.cis_orderings(S) == expected != []


def arcs(text):
    return [tuple(arc) for arc in text.split()]


@pytest.mark.parametrize(
    "members",
    [
        ["ab bc", "ba bc", "cb ba"],
        ["ac bc"],
        ["ab ac bc", "ba ac bc"],  # Proposition 3.3: only the first two may change places
        ["12 13 24 34", "21 13 24 34", "12 31 24 34"],  # Example 3.6
    ],
)
def test_equivalence_classes(members):
    for member in members:
        found = structure.cis_equivalence_class(arcs(member))
        assert set(found[0].edges) == set(arcs(member))
        assert sorted(sorted(dag.edges) for dag in found) == sorted(sorted(arcs(each)) for each in members)


def test_equivalent_dags_fit_alike():
    dag = nx.DiGraph(arcs("ab ac bd cd"))
    dag.add_node("e")
    found = structure.cis_equivalence_class(dag)
    assert len(found) == 3 and all("e" in member for member in found)
    for seed in range(3):
        specs = [f"family gaussian\ncis(dag({', '.join(map(' -> '.join, member.edges))}))\n" for member in found]
        logliks = [Model(spec).fit(covariance=covariance(seed, "abcde"), n=60).loglik for spec in specs]
        assert logliks == pytest.approx([logliks[0]] * 3, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_each_threshold_is_where_its_structure_sets_in(seed):
    S, left, right = covariance(seed, ["bR", "aL", "aR", "cL", "bL", "cR"]), ["aL", "bL", "cL"], ["aR", "bR", "cR"]
    found = structure.paired_thresholds(S, "*L", "*R")
    assert found == structure.paired_thresholds(S, left, right)
    model = Model('family gaussian\npaired("*L", "*R")\nparam a = 0\nparam b = 0\npenalty lasso(a) + fused(b)\n')

    def K(**params):
        return model.fit(covariance=S, n=60, params=params).K.loc[left + right, left + right].to_numpy()

    for factor in (1.001, 0.999):
        assert (not np.triu(K(a=factor * found.diagonal), 1).any()) == (factor > 1)
        assert (not K(a=factor * found.block_diagonal)[:3, 3:].any()) == (factor > 1)
        fused = K(b=factor * found.symmetric)
        assert (fused == np.roll(fused, 3, axis=(0, 1))).all() == (factor > 1)


def test_the_thresholds_of_the_breast_cancer_data(real_data):
    found = structure.paired_thresholds(pd.read_csv(real_data("breast_cancer_paired.csv")).cov(), "*_T", "*_H")
    # The paper's figures are these rounded up, as a sufficient weight must be.
    assert np.ceil([100 * found.diagonal, 100 * found.symmetric]).tolist() == [649, 376]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: structure.single_linkage(np.ones((5, 2))), "the matrix"),
        (lambda: structure.path_product(np.array([[1, 0.2], [0.5, 1]])), "not symmetric"),
        (lambda: structure.spanning_forest(np.diag([1, 0])), "variance of x2"),
        (lambda: structure.excess_correlation(np.array([[1, 2], [2, 1]])), "outside -1 to 1"),
        (lambda: structure.cis_orderings(np.ones((3, 3))), "not positive definite"),
        (lambda: structure.cis_orderings(np.eye(16)), "orderings is 15"),
        (lambda: structure.cis_orderings(np.eye(9)), "more than 100,000"),
        (lambda: structure.cis_orderings(np.eye(2), epsilon=-1), "epsilon must be"),
        (lambda: structure.cis_equivalence_class(arcs("ab bc ca")), "a -> b -> c -> a"),
        (lambda: structure.cis_equivalence_class(nx.path_graph(3)), "not directed"),
        (lambda: structure.cis_equivalence_class(["ab"]), "not a pair"),
        (lambda: structure.cis_equivalence_class([(k, -k) for k in range(1, 16)]), "more than 10,000"),
        (lambda: structure.paired_thresholds(np.eye(3), ["x1"], ["x2"]), "x3 has no twin"),
        (lambda: structure.paired_thresholds(np.eye(2), ["x1"], ["y"]), "no variable y"),
        (lambda: structure.paired_thresholds(np.eye(2), "*_T", "*_H"), "no variable matches"),
        (lambda: structure.paired_thresholds(np.eye(2), [], []), "the matrix: "),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(PosdslError, match=message):
        call()
