"""A new family, made by the recipe in docs/architecture.md and by nothing else.

`family nearest` estimates a covariance matrix C by minimising |C - S|^2 / 2 plus the terms. With a lasso that is soft
thresholding, so the answer is known.
"""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from spec_tools import correlated, model

import posdsl
from posdsl.backends.catalogue import BY_KIND
from posdsl.compiler.certificate.duality import minorant
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.families.base import CONTINUOUS, PAIRWISE, SURROGATE
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.families.gaussian.normal import Normal
from posdsl.compiler.families.gaussian.space import GaussianSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.plan import Candidate
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.language.registry import BUILTINS, Builtin
from posdsl.compiler.language.values import Symbol
from posdsl.compiler.passes.routing import BuiltIn, first_feature


class NearestSpace(GaussianSpace):  # 1. The space
    symbols = {CANONICAL: "C"}  # noqa: RUF012


class Nearest(Normal):  # 2. The family
    name = kind = "nearest"
    traits = frozenset({CONTINUOUS, PAIRWISE})
    likelihood, dependence = SURROGATE, 1.0
    title, measure, error_of = "Nearest covariance", "covariance", "every covariance"
    objectives = {CANONICAL: "|C - S|^2 / 2"}  # noqa: RUF012
    array_ranks = {"Sigma": 2}  # noqa: RUF012
    claim_kinds = ("Sigma",)

    def space(self, sample):
        return NearestSpace(sample.variables, family=self)

    def check(self, step, candidate, tolerance):  # 3. The certificate
        x, ones, weights = candidate.x, np.ones(step.space.size), step.space.weights
        gradient = weights * (x - step.statistic)
        plane = minorant(step.terms, x, gradient, ones, weights, candidate.multipliers)
        gap = plane.slack(x) + ((gradient + plane.slope) ** 2 / weights).sum() / 2
        found = first_order(step.terms, x, gradient, ones, weights, candidate)
        found.prove(gap, np.sqrt(2 * gap), gap)
        return found

    def diagnose(self, step, attempt):
        """The minimum always exists."""

    def loglik(self, estimate, sample):
        return -sample.n / 2 * ((self.arrays(estimate)["Sigma"] - sample.matrices[0]) ** 2).sum()

    def null_gradient(self, step):
        return -step.space.weights * step.statistic

    def arrays(self, estimate):
        return {"Sigma": packing.unpack(estimate.theta, estimate.step.space.d)}

    def strengths(self, arrays, ends):
        return arrays["Sigma"] - np.diag(arrays["Sigma"].diagonal())

    def covariance_at(self, estimate, x):
        return packing.unpack(x, estimate.step.space.d)

    def adopt(self, space, other, member, order):
        return packing.pack(packing.unpack(member(1.0), space.d)[np.ix_(order, order)]), 0.0

    def judge(self, step, claim, check):
        return check(packing.pack(claim.arrays[0]))

    def other_claims(self, space, claim):
        return iter(())


def C(context) -> "Symbol":  # 4. Its built-ins
    """The covariance matrix."""
    return Symbol("C", CANONICAL)


def solve(step, tolerance, start):  # 5. A backend
    lower, upper, floor, ceiling = step.terms.box
    shrinkage = np.clip(step.statistic, lower / step.space.weights, upper / step.space.weights)
    yield Candidate(np.clip(step.statistic - shrinkage, floor, ceiling))


@pytest.fixture(autouse=True)
def table_rows(monkeypatch):  # 6. The rows in the tables
    monkeypatch.setitem(FAMILIES, "nearest", Nearest())
    monkeypatch.setitem(BUILTINS, "C", Builtin("C", C, ("nearest",)))
    monkeypatch.setitem(sys.modules, "posdsl.backends.shrink", SimpleNamespace(solve=solve))
    monkeypatch.setitem(BY_KIND, "nearest", lambda step: [BuiltIn("shrink", "nearest", "shrink", first_feature)])


DATA = correlated("abcd", 200) * [1, 1, -1, 0.2]
S = np.cov(DATA.T, ddof=0)


def test_it_is_fitted_certified_shown_and_stored(tmp_path):
    spec = model("penalty lasso(0.3); C[a, b] == 0", "nearest")
    expected = np.where(np.eye(4), S, np.sign(S) * np.maximum(np.abs(S) - 0.3, 0))
    expected[0, 1] = expected[1, 0] = 0
    spec.fit(DATA).save(tmp_path / "result.json")
    result = posdsl.Result.load(tmp_path / "result.json")
    assert result.Sigma.to_numpy() == pytest.approx(expected) and result.edges == [["a", "c"], ["b", "c"]]
    assert result.certificate.error < 1e-6 and "Nearest covariance: 4 variables" in str(result)
    assert "|C - S|^2 / 2" in spec.explain(DATA)
    assert result.simulate(5, seed=0).shape == (5, 4) and result.plot().axes
    assert spec.verify(expected, DATA) and not spec.verify(S, DATA)


def test_it_can_be_selected_and_resampled():
    result = model("param rho = 0; penalty lasso(rho); select rho by bic", "nearest").fit(DATA)
    assert len(result.selection[0]["path"]) >= 20
    assert len(model("mtp2", "nearest").bootstrap(DATA, resamples=5).edges) >= 3
