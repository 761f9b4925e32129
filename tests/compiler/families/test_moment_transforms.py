"""The sums that the discrete backends share with the certificate, against plain enumeration of the cells."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
from random_specs import correlated, discretised
from scipy.special import logsumexp, softmax
from survey_specs import HEADS, answers, log_pseudolikelihood

import posdsl
from posdsl.compiler.families.discrete import contrasts
from posdsl.compiler.families.discrete.sums import OverCells, OverCliques
from posdsl.compiler.families.ising.elimination import eliminate, step_graph
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.table.imsets import elementary
from posdsl.fit.selection import fit_job


def plain_design(shape):
    """Orthonormal polynomials of each variable's levels by QR, multiplied out."""

    def polynomials(levels):
        Q, R = np.linalg.qr(np.vander(np.arange(levels), increasing=True))
        return Q * np.sign(R.diagonal()) * np.sqrt(levels)

    return reduce(np.kron, map(polynomials, shape))


def step_of(text, data):
    return fit_job(posdsl.Model(text)._job(data, None, None, None)).steps[0].step


@pytest.mark.parametrize("shape", [(2,), (2,) * 7, (3, 2, 4), (5, 1, 3, 2, 2), (7, 6)])
def test_the_transforms_are_products_with_the_design(shape):
    T, rng = plain_design(shape), np.random.default_rng(0)
    theta, p, terms = rng.normal(size=len(T)), rng.dirichlet(np.ones(len(T))), rng.permutation(len(T))[:9]
    support = np.arange(len(T)) % 3 != 1
    assert contrasts.to_cells(theta, shape) == pytest.approx(T @ theta)
    assert contrasts.to_moments(p, shape) == pytest.approx(p @ T)
    assert contrasts.design(terms, shape) == pytest.approx(T[:, terms])
    assert contrasts.products(p, terms, shape) == pytest.approx(T[:, terms].T * p @ T[:, terms])
    found, log_partition = contrasts.distribution(theta, shape, support)
    assert found == pytest.approx(softmax(np.where(support, T @ theta, -np.inf)))
    assert log_partition == pytest.approx(logsumexp(T[support] @ theta))


@pytest.mark.parametrize(("family", "levels"), [("ising", 2), ("binary", 2), ("ordinal", 3)])
@pytest.mark.parametrize("graph", ["cycle(all)", "band(all, 2)", "graph(x0 -- x3, x1 -- x2)"])
def test_sums_over_cliques_and_over_cells_are_the_enumerated_ones(family, levels, graph):
    rng = np.random.default_rng(0)
    step = step_of(f"family {family}\nmarkov({graph})", discretised(correlated(rng, 3000, 5), levels))
    space, used = step.space, step_graph(step)
    theta, T = np.zeros(space.size), plain_design(space.shape)[:, space.terms[used]]
    theta[used] = rng.normal(size=len(used))
    p = softmax(T @ theta[used])
    for sums in (OverCells(step, used), OverCliques(step, used, eliminate(5, space.pairs_within(used)))):
        assert sums.move_to(theta) == pytest.approx(logsumexp(T @ theta[used]))
        mean, covariance = sums.derivatives()
        assert mean == pytest.approx(p @ T) and covariance == pytest.approx(np.cov(T.T, aweights=p, ddof=0), abs=1e-10)


def test_the_imsets_are_the_local_log_odds_ratios():
    step = step_of("family ordinal\nmtp2", answers("ordinal_field", d=3))
    theta, imsets = np.random.default_rng(0).normal(size=24), elementary(step.space, step.terms)
    logs = (plain_design(step.space.shape) @ theta).reshape(step.space.shape)
    ratios = [np.diff(np.diff(logs, axis=i), axis=j).ravel() for i, j in product(range(3), repeat=2) if i < j]
    assert np.sort(imsets.values(theta)) == pytest.approx(np.sort(np.concatenate(ratios)))
    assert imsets.in_terms(np.arange(24)) @ theta == pytest.approx(imsets.values(theta))


@pytest.mark.parametrize("family", HEADS)
def test_the_pseudo_likelihood_and_its_derivatives_are_those_of_the_plain_formula(family):
    step, rng = step_of(HEADS[family], data := answers(family)), np.random.default_rng(0)
    space, parts = step.space, step.sample.parts
    x, change = rng.normal(size=(2, space.size)) * ~step.terms.zeros

    def plain(t):
        h, J = np.split(space.spread(x + t * change), [space.depth], axis=1)
        return -log_pseudolikelihood(family, step.family.shown(space, h), J, data) / len(data)

    loss, by_slot, t = Loss(space, parts, x), space.spread(change), 1e-4
    assert loss.value == pytest.approx(plain(0))
    assert loss.gradient @ change == pytest.approx((plain(t) - plain(-t)) / (2 * t))
    assert np.vdot(by_slot, loss.product(by_slot)) == pytest.approx((plain(t) - 2 * plain(0) + plain(-t)) / t**2, 1e-5)
    for node, own in enumerate(space.slots):
        slots = np.flatnonzero(own >= 0)
        assert loss.hessian(node, slots) @ by_slot[node, slots] == pytest.approx(loss.product(by_slot)[node, slots])
