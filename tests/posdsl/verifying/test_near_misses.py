"""`verify` judges what was given, says how far off it is, and forgives only the rounding of printed digits."""

import json

import numpy as np
import pytest
from random_specs import correlated, discretised

import posdsl

ROWS = correlated(np.random.default_rng(5), 400, 6)
CLOSE = ROWS.assign(x1=ROWS.x0 + 0.1 * ROWS.x1, x3=ROWS.x2 + 0.1 * ROWS.x3)


def model(lines, family="gaussian"):
    return posdsl.Model(f"family {family}\n" + lines.replace("; ", "\n"))


def printed(values, form):
    return np.vectorize(lambda value: float(form % value))(np.asarray(values))


def partial_correlations(K):
    return K / np.sqrt(np.outer(np.diag(K), np.diag(K)))


@pytest.mark.parametrize("correlation", [0.6, 0.02])
def test_collinear_columns_hide_no_wrong_correlation(correlation):
    data = ROWS.iloc[:, :4].assign(x1=ROWS.x0 + 1e-4 * ROWS.x1, x3=ROWS.x2 + 1e-4 * ROWS.x3)
    spec, S = model("markov(graph(x0 -- x1, x2 -- x3))"), np.cov(data.T, ddof=0)
    Sigma = S * np.kron(np.eye(2), np.ones((2, 2)))
    assert spec.verify(Sigma, data, kind="Sigma").passed
    Sigma[:2, 2:] = correlation * np.outer(S[0, :2], S[2, 2:]) / np.sqrt(S[0, 0] * S[2, 2])
    Sigma[2:, :2] = Sigma[:2, 2:].T
    report = spec.verify(Sigma, data, kind="Sigma")
    assert not report.passed and {c.name for c in report.conditions if c.residual > 1e-5} <= {
        "duality gap",
        "existence",
    }


def test_a_near_miss_is_told_how_far_off_it_is():
    spec = model("penalty lasso(0.2)")
    best, near = spec.fit(ROWS).K.to_numpy(), model("penalty lasso(0.2003)").fit(ROWS).K.to_numpy()
    report, apart = spec.verify(near, ROWS), np.abs(partial_correlations(near) - partial_correlations(best)).max()
    assert not report.passed and apart <= report.error <= 1.01 * apart
    assert float(str(report).split("every partial correlation is within ")[1].split()[0]) >= report.error


@pytest.mark.parametrize("lines", ["mtp2", "penalty lasso(0.001); trace(K) <= 200", "mtp2; Sigma[diagonal] == 1"])
@pytest.mark.parametrize("form", ["%.5g", "%.3f"])
def test_the_optimum_rounded_to_its_digits_passes_with_a_note(lines, form):
    spec = model(lines)
    K = spec.fit(CLOSE).K.to_numpy()
    report = spec.verify(printed(K, form), CLOSE)
    assert report.passed and report.residual > report.tolerance and "rounded to" in report.notes[-1]
    assert report.error >= np.abs(partial_correlations(printed(K, form)) - partial_correlations(K)).max()
    assert not spec.verify(printed(1.0003 * K, form), CLOSE).passed
    assert not spec.verify(printed(K, "%.4g"), CLOSE).passed


def test_rounded_counts_of_a_table_pass():
    spec, data = model("mtp2", "binary"), discretised(ROWS.iloc[:, :3])
    counts = 400 * spec.fit(data).p.to_numpy()
    assert spec.verify(printed(counts, "%.5g"), data, tol=1e-7).passed
    assert not spec.verify(printed(counts + 0.02 * (-1) ** np.arange(8), "%.5g"), data, tol=1e-7).passed


@pytest.mark.parametrize("second", ["", "Sigma[x0, x0] == 1"])
def test_a_latent_model_from_k_from_sigma_or_with_its_l(second):
    spec = model(f"latent(0.2); penalty lasso(0.1); {second}")
    result = spec.fit(ROWS)
    assert result.rank > 0 and spec.verify(result, ROWS).passed and spec.verify(result.K, ROWS).error < 1e-2
    assert spec.verify(result.K, ROWS).passed and spec.verify(result.Sigma, ROWS, kind="Sigma").passed
    assert not spec.verify(1.002 * result.K, ROWS).passed
    assert not spec.verify({"K": result.K, "L": 1.01 * result.L}, ROWS).passed


def test_the_unknowns_that_come_with_an_estimate_are_judged_too():
    spec = model("let t = unknown(); let u = unknown(all); psd(K - t * identity); K[diagonal] <= u; u <= 1.5 * t")
    result = spec.fit(ROWS)
    t, u = result.unknowns["t"], result.unknowns["u"]
    assert spec.verify(result.K, ROWS).passed and spec.verify(result, ROWS).passed
    assert spec.verify({"K": result.K, "unknowns": {"t": t, "u": u[::-1]}}, ROWS).passed
    assert not spec.verify({"K": result.K, "unknowns": {"t": 1.01 * t, "u": u}}, ROWS).passed
    with pytest.raises(posdsl.DataError, match="unknown u"):
        spec.verify({"K": result.K, "unknowns": {"u": [1, 2]}}, ROWS)


def test_the_gap_of_a_directed_estimate_that_is_far_off():
    spec, S = model("cis(all)"), np.cov(ROWS.T, ddof=0)
    errors = np.eye(6) - spec.fit(ROWS).Lambda.to_numpy()
    report = spec.verify(np.zeros((6, 6)), ROWS, kind="Lambda")
    assert 1 < S.trace() - np.trace(errors @ S @ errors.T) <= report.gap < S.trace()


def test_the_error_is_stored_and_put_in_words_and_older_files_lack_it(tmp_path):
    result, path = model("mtp2").fit(ROWS), tmp_path / "result.json"
    assert 0 < result.certificate.error < 1e-6 and "every partial correlation is within" in str(result)
    result.save(path)
    assert posdsl.Result.load(path).certificate == result.certificate
    content = json.loads(path.read_text())
    del content["certificate"]["error"], content["certificate"]["error_of"]
    path.write_text(json.dumps(content))
    assert posdsl.Result.load(path).certificate.error is None and "within" not in str(posdsl.Result.load(path))
