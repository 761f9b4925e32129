"""The scikit-learn estimator, with scores checked against densities computed directly."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.covariance import GraphicalLasso
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import check_estimator

from posdsl import DataError, Model, SpecError
from posdsl.estimator import SpecEstimator

LASSO = "family gaussian\nparam rho = 0.1\npenalty lasso(rho)\n"
FRAME = pd.DataFrame(3 + np.random.default_rng(3).standard_normal((240, 4)).cumsum(axis=1), columns=list("abcd"))
TRAIN, TEST = FRAME[:200], FRAME[200:]


def density(train, test):
    return multivariate_normal(train.mean(), train.cov(ddof=0)).logpdf(test)


def test_fit_and_grid_search_agree_with_scikit_learns_lasso():
    grid = [0.01, 0.1, 0.5]
    ours = GridSearchCV(SpecEstimator(LASSO), {"rho": grid}, cv=3, error_score="raise").fit(FRAME)
    theirs = GridSearchCV(GraphicalLasso(tol=1e-9, enet_tol=1e-12), {"alpha": grid}, cv=3).fit(FRAME)
    assert ours.cv_results_["mean_test_score"] == pytest.approx(theirs.cv_results_["mean_test_score"], abs=1e-6)
    best = ours.best_estimator_
    assert best.result_.parameters == ours.best_params_ == {"rho": theirs.best_params_["alpha"]}
    assert best.precision_ == pytest.approx(theirs.best_estimator_.precision_, abs=1e-6)
    assert best.covariance_ @ best.precision_ == pytest.approx(np.eye(4), abs=1e-8)
    assert (best.n_features_in_, list(best.feature_names_in_)) == (4, list("abcd"))


def test_in_a_pipeline_on_arrays():
    pipeline = make_pipeline(StandardScaler(), SpecEstimator(LASSO)).set_params(specestimator__rho=0.2)
    direct = SpecEstimator(LASSO + "statistic correlation\n", rho=0.2)
    assert cross_val_score(pipeline, FRAME.to_numpy()) == pytest.approx(cross_val_score(direct, FRAME))
    assert not hasattr(pipeline.fit(FRAME)[-1], "feature_names_in_")
    assert "rho" in estimator_html_repr(pipeline)


@pytest.mark.parametrize("form", [str, lambda path: path, Model.load, lambda path: path.read_text()])
def test_clone_and_pickle_with_each_form_of_spec(form, tmp_path):
    (path := tmp_path / "lasso.pos").write_text(LASSO)
    estimator = SpecEstimator(form(path))
    assert estimator.get_params().keys() == {"spec", "backend", "tol", "rho"}
    estimator.rho = 0.3
    fitted = clone(estimator).fit(TRAIN)
    assert fitted.result_.parameters == {"rho": 0.3}
    assert not hasattr(clone(fitted), "result_")
    assert pickle.loads(pickle.dumps(fitted)).score(TEST) == fitted.score(TEST)


def test_an_unset_param_is_left_to_select():
    estimator = SpecEstimator(LASSO + "select rho in [0.02, 5] by bic\n")
    assert estimator.fit(TRAIN).result_.parameters == {"rho": 0.02}
    assert estimator.set_params(rho=0.7).fit(TRAIN).result_.parameters == {"rho": 0.7}


@pytest.mark.parametrize("spec", ["", "markov(dag(a -> b -> c -> d, a -> c, a -> d, b -> d))", "Sigma[pairs] >= 0"])
def test_the_score_is_the_mean_log_density(spec):
    train = TRAIN.copy()
    estimator, expected = SpecEstimator(f"family gaussian\n{spec}\n").fit(train), density(TRAIN, TEST).mean()
    train.iloc[:] = 0.0
    for rows in (TEST, TEST[list("dcba")], TEST.to_numpy(), pd.concat([TEST, TEST[:1].assign(a=np.nan)])):
        assert estimator.score(rows) == pytest.approx(expected)
    assert estimator.score(TEST[:1]) == pytest.approx(density(TRAIN, TEST[:1]))


def test_groups_are_scored_by_their_own_estimates():
    estimator = SpecEstimator('family gaussian\ngroups "g"\n').fit(TRAIN.assign(g=["u"] * 80 + ["v"] * 120))
    assert estimator.covariance_["u"] == pytest.approx(TRAIN[:80].cov(ddof=0).to_numpy())
    assert estimator.score(TEST.assign(g="v")) == pytest.approx(density(TRAIN[80:], TEST).mean())
    with pytest.raises(DataError, match="no group w"):
        estimator.score(TEST.assign(g="w"))


@pytest.mark.parametrize("family", ["ising", "binary", "ordinal"])
def test_discrete_rows_are_coded_as_in_training(family):
    frame = FRAME[["a", "b"]].round().clip(2, 4) if family == "ordinal" else FRAME[["a", "b"]] > 3
    train, test = frame[:200], frame[200:][frame.a[200:] == frame.a.max()]  # it lacks a level
    shares = train.value_counts(normalize=True)  # with two variables each model is saturated
    expected = np.log([shares[tuple(row)] for row in test.to_numpy()]).mean()
    estimator = pickle.loads(pickle.dumps(SpecEstimator(f"family {family}\n").fit(train)))
    assert estimator.score(test) == pytest.approx(expected)
    counted = SpecEstimator(f'family {family}\ndata counts("unused.csv", column = "count")\n')
    assert counted.fit(train).score(test.value_counts().reset_index()) == pytest.approx(expected)
    assert counted.score(test.value_counts().reset_index(name="Freq")) == pytest.approx(expected)
    assert counted.score(train.value_counts().reset_index(name="Freq")) == pytest.approx(estimator.score(train))


def test_faults():
    with pytest.raises(NotFittedError):
        SpecEstimator(LASSO).score(TEST)
    with pytest.raises(ValueError, match="Did you mean rho"):
        SpecEstimator(LASSO).set_params(roh=1)
    with pytest.raises(SpecError, match="no param roh"):
        SpecEstimator(LASSO, roh=1).fit(TRAIN)
    with pytest.raises(SpecError, match="reserves the name score"):
        SpecEstimator("family gaussian\nparam score = 1\n", score=2)
    with pytest.raises(SpecError, match="both a param"):
        SpecEstimator("family gaussian\nparam tol = 1\n", tol=0.1).fit(TRAIN)
    broken = SpecEstimator("family gausian\n")
    with pytest.raises(SpecError, match="no family gausian"):
        broken.fit(TRAIN)
    fitted = SpecEstimator(LASSO).fit(TRAIN)
    with pytest.raises(DataError, match="no column d"):
        fitted.score(TEST[list("abc")])
    with pytest.raises(DataError, match="training data had 4"):
        fitted.score(np.ones((5, 3)))


def test_the_missing_extra_is_named():
    script = (
        "import sys; sys.modules['sklearn'] = None\ntry: import posdsl.estimator\nexcept ImportError as e: print(e)"
    )
    assert "posdsl[sklearn]" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks():
    outcomes = check_estimator(SpecEstimator(LASSO, rho=0.2), on_fail=None)
    assert [outcome["check_name"] for outcome in outcomes if outcome["status"] == "failed"] == []
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 30


def test_a_frame_is_scored_by_position_after_a_fit_to_an_array():
    fitted = SpecEstimator("family gaussian\n").fit(TRAIN.to_numpy())
    assert fitted.score(TEST) == pytest.approx(density(TRAIN, TEST).mean())
    with pytest.raises(ValueError, match="X has 3 features"):
        fitted.score(TEST[list("abc")])
    listed = SpecEstimator("family gaussian\nvariables [a, b, c, d]\n").fit(TRAIN.to_numpy())
    assert listed.score(TEST[list("dcba")]) == pytest.approx(density(TRAIN, TEST).mean())
