"""The certificate rejects a spoilt estimate for the right reason, and no uncertified estimate is returned."""

from dataclasses import replace

import numpy as np
import pytest
from random_specs import correlated, discretised

import posdsl
from posdsl.compiler.families.gaussian.certificate import check_undirected
from posdsl.compiler.forms.general import Multipliers
from posdsl.compiler.forms.packing import pack
from posdsl.compiler.forms.plan import Candidate
from posdsl.fit.selection import fit_job

DATA = correlated(np.random.default_rng(5), 200, 5)
S = np.cov(DATA.T, ddof=0)


def fitted(lines, data=DATA, family="gaussian"):
    return posdsl.Model(f"family {family}\n{lines}").fit(data)


def solved(lines, data=DATA, family="gaussian"):
    return fit_job(posdsl.Model(f"family {family}\n{lines}")._job(data, None, None, None)).steps[0]


def failing(lines, estimate):
    report = posdsl.Model(f"family gaussian\n{lines}").verify(estimate, DATA, tol=1e-7)
    return {condition.name for condition in report.conditions if condition.residual > 1e-7} - {
        "existence",
        "duality gap",
    }


def broken(step, solution):
    found = step.family.check(step, solution, 1e-6)
    return {name for name, finding in found.conditions.items() if finding.residual > 1e-6}


def test_domain():
    assert failing("mtp2", -fitted("mtp2").K) == {"domain"}


def test_primal_feasibility():
    assert failing("mtp2", np.linalg.inv(S)) == {"primal feasibility"}


def test_stationarity():
    assert failing("markov(chain(all))", fitted("markov(chain(all) - graph(x0 -- x1))").K) == {"stationarity"}


def test_dual_feasibility():
    assert failing("mtp2", np.diag(1 / S.diagonal())) == {"dual feasibility"}


def test_complementary_slackness():
    too_strong = S + 0.05 * (1 - np.eye(5))
    K = posdsl.Model("family gaussian\nmtp2").fit(covariance=too_strong, n=200).K.to_numpy()
    assert failing("mtp2", K) == {"complementary slackness"}


def test_ties_must_hold():
    assert "primal feasibility" in failing("equal(K[diagonal])", np.linalg.inv(S))


def test_step_2_must_keep_the_constraints_of_step_1():
    lines = "K[x0, x1] == 0\nSigma[x2, x3] == 0"
    assert "constraints of step 1" in failing(lines, fitted("Sigma[x2, x3] == 0").K)
    assert not failing(lines, fitted(lines).K)


def test_small_residuals_do_not_pass_where_no_optimum_exists():
    step, singular = solved("").step, np.ones((5, 5))
    step = replace(step, sample=replace(step.sample, matrices=(singular,)))
    found = check_undirected(step, Candidate(pack(np.linalg.inv(singular + 1e-6 * np.eye(5)))), 1e-5)
    assert {name for name, finding in found.conditions.items() if finding.residual > 1e-5} == {"existence"}


def test_the_gap_bounds_the_distance_to_the_optimum():
    def objective(K):
        return -np.linalg.slogdet(K)[1] + (S * K).sum() + 0.1 * np.abs(K - np.diag(K.diagonal())).sum()

    model, best = posdsl.Model("family gaussian\npenalty lasso(0.1)"), fitted("penalty lasso(0.1)").K.to_numpy()
    for rho in (0.09, 0.099, 0.11, 0.15):
        K = fitted(f"penalty lasso({rho})").K.to_numpy()
        assert 0 < objective(K) - objective(best) <= model.verify(K, DATA).gap < 0.2


def test_residuals_are_continuous_and_free_of_units():
    model, K = posdsl.Model("family gaussian\nmtp2"), fitted("mtp2").K
    for noise in (1e-10, -1e-10):
        assert model.verify(K + noise, DATA).residual < 1e-7
    plain = model.verify(1.01 * K, DATA).residual
    assert model.verify(1.01e-12 * K, 1e6 * DATA).residual == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("line", ["trace(K) <= 2", "norm(K[pairs]) <= 0.1", "penalty sum_squares(K[pairs])"])
def test_multipliers_are_checked_and_not_trusted(line):
    ours = solved(line)
    rows, blocks = ours.candidate.multipliers.rows, ours.candidate.multipliers.blocks
    assert not broken(ours.step, ours.candidate)
    for factor in (-1, 0, 1.01):
        forged = Multipliers(factor * rows, tuple(factor * Y for Y in blocks))
        assert broken(ours.step, replace(ours.candidate, multipliers=forged))


def test_a_multiplier_cannot_excuse_a_slack_constraint():
    assert "complementary slackness" in broken(solved("trace(K) <= 2.5").step, solved("trace(K) <= 2").candidate)


def test_the_imset_conditions():
    data = discretised(DATA[["x0", "x1"]].assign(x2=DATA.x2 - DATA.x0))
    ours, free = solved("mtp2", data, "binary"), solved("", data, "binary")
    weights = ours.candidate.imsets
    assert not broken(ours.step, ours.candidate)
    assert broken(ours.step, replace(free.candidate, imsets=0 * weights)) == {"primal feasibility", "duality gap"}
    assert "stationarity" in broken(ours.step, replace(ours.candidate, imsets=1.1 * weights))
    assert "dual feasibility" in broken(ours.step, replace(ours.candidate, imsets=weights - 0.01))
    assert "complementary slackness" in broken(ours.step, replace(ours.candidate, imsets=weights + 0.01))


def test_a_failed_certificate_raises_with_the_attempt(cli, tmp_path):
    with pytest.raises(posdsl.CertificateError) as failure:
        posdsl.Model("family gaussian\nmtp2").fit(DATA, tol=1e-30)
    assert not failure.value.result.certificate.passed
    DATA.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "s.pos").write_text('family gaussian\ndata "d.csv"\nmtp2')
    run = cli("fit", tmp_path / "s.pos", "--tol", "1e-30", "--out", tmp_path / "r.json")
    assert (run.status, run.out) == (1, "") and "no certified estimate" in run.err
    assert not (tmp_path / "r.json").exists()
