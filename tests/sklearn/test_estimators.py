import pickle
import sys
import warnings
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris, make_classification, make_regression
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import optkit
from optkit.directions import FletcherReeves
from optkit.sklearn import LinearClassifier, LinearRegressor
from tests.sklearn.checks import with_each_check

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

X, y = make_classification(300, 8, flip_y=0.1, weights=[0.7], random_state=0)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 3, len(y))
IRIS_X, IRIS_Y = load_iris(return_X_y=True)
L2 = 1e-2


def assert_same_model(ours, theirs, tolerance=1e-6):
    assert_allclose(np.ravel(ours.coef_), np.ravel(theirs.coef_), atol=tolerance)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=tolerance)


def logistic_regression(total_weight, **settings):
    return LogisticRegression(C=1 / (2 * L2 * total_weight), solver="newton-cholesky", tol=1e-12, **settings)


@with_each_check([LinearClassifier(), LinearRegressor()])
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
def test_the_logistic_loss_gives_the_coefficients_of_logistic_regression(storage, fit_intercept):
    ours = LinearClassifier(l2=L2, fit_intercept=fit_intercept).fit(storage(X), y, WEIGHTS)
    theirs = logistic_regression(WEIGHTS.sum(), fit_intercept=fit_intercept).fit(X, y, WEIGHTS)
    assert_same_model(ours, theirs)
    assert_allclose(ours.predict_proba(storage(X)), theirs.predict_proba(X), atol=1e-6)


def test_the_squared_loss_gives_the_coefficients_of_ridge():
    features, targets = make_regression(300, 8, noise=5, bias=10, random_state=0)
    ours = LinearRegressor(l2=L2).fit(features, targets, WEIGHTS)
    assert_same_model(ours, Ridge(alpha=L2 * WEIGHTS.sum()).fit(features, targets, WEIGHTS))
    assert_same_model(LinearClassifier("squared", l2=L2).fit(X, y), RidgeClassifier(L2 * len(y)).fit(X, y))


@pytest.mark.parametrize(("loss", "tol", "tolerance"), [("squared_hinge", None, 1e-6), ("hinge", 1e-8, 1e-4)])
def test_the_hinge_losses_give_the_coefficients_of_linear_svc(loss, tol, tolerance):
    ours = LinearClassifier(loss, l2=L2, penalize_intercept=True, tol=tol).fit(X, y)
    theirs = LinearSVC(loss=loss, C=1 / (2 * L2 * len(y)), tol=1e-10, max_iter=10**6, random_state=0)
    assert_same_model(ours, theirs.fit(X, y), tolerance)


def test_more_than_two_classes_are_fitted_one_against_the_rest():
    names = np.array(["setosa", "versicolor", "virginica"])[IRIS_Y]
    ours = LinearClassifier(l2=L2).fit(IRIS_X, names)
    theirs = OneVsRestClassifier(logistic_regression(len(names))).fit(IRIS_X, names)
    assert_allclose(ours.predict_proba(IRIS_X), theirs.predict_proba(IRIS_X), atol=1e-6)
    assert_array_equal(ours.predict(IRIS_X), theirs.predict(IRIS_X))


def test_class_weights_multiply_sample_weights():
    ours = LinearClassifier(l2=L2, class_weight={1: 4}).fit(X, y, WEIGHTS)
    assert_same_model(ours, LinearClassifier(l2=L2).fit(X, y, WEIGHTS * np.where(y == 1, 4, 1)))


def test_balanced_classes_have_equal_total_weight():
    featureless = LinearClassifier(class_weight="balanced").fit(np.zeros_like(X), y, WEIGHTS)
    assert_allclose(featureless.predict_proba(X[:1]), [[0.5, 0.5]], atol=1e-6)


def test_a_class_without_weight_is_as_good_as_absent():
    kept = IRIS_Y != 1
    weighted = LinearClassifier(l2=L2, class_weight="balanced").fit(IRIS_X, IRIS_Y, kept)
    assert weighted.classes_.tolist() == [0, 2]
    assert_same_model(weighted, LinearClassifier(l2=L2).fit(IRIS_X[kept], IRIS_Y[kept]))


def test_a_class_without_weight_stays_absent_when_class_weight_leaves_only_one():
    classifier = LinearClassifier(class_weight={2: 0}).fit(IRIS_X, IRIS_Y, IRIS_Y != 1)
    assert classifier.predict_proba(IRIS_X).shape == (150, 2)
    assert not classifier.predict(IRIS_X).any()


def test_only_the_logistic_loss_has_probabilities():
    assert hasattr(LinearClassifier(optkit.losses.Logistic()), "predict_proba")
    assert not hasattr(LinearClassifier("hinge"), "predict_proba")


def test_probabilities_sum_to_one_where_every_class_underflows():
    classifier = LinearClassifier().fit(IRIS_X, IRIS_Y)
    classifier.intercept_ -= 1e4
    assert_allclose(classifier.predict_proba(IRIS_X).sum(axis=1), 1)


def test_a_grid_search_tunes_a_pipeline_on_a_data_frame():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    custom = optkit.methods.get("cgvr").replace(direction=FletcherReeves())
    grid = {"linearclassifier__l2": [1e-3, 1e3], "linearclassifier__method": ["L-BFGS", custom]}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), LinearClassifier()), grid, cv=3, error_score="raise"
    )
    search.fit(frame, pd.Categorical(np.where(y, "yes", "no")))
    assert search.best_params_["linearclassifier__l2"] == 1e-3
    assert search.best_score_ > 0.8


@pytest.mark.parametrize("estimator", [LinearClassifier, LinearRegressor])
def test_a_warm_start_goes_on_from_the_previous_fit(estimator):
    warm = estimator(l2=L2, warm_start=True).fit(IRIS_X, IRIS_Y)
    warm.set_params(method="L-BFGS", tol=1e-5).fit(IRIS_X, IRIS_Y)
    assert np.sum(warm.n_iter_) == 0
    warm.set_params(l2=2 * L2, method="cgvr", tol=None).fit(IRIS_X, IRIS_Y)
    assert_same_model(warm, estimator(l2=2 * L2).fit(IRIS_X, IRIS_Y), 1e-5)


def test_a_warm_start_on_other_classes_or_features_starts_afresh():
    classifier = LinearClassifier(warm_start=True).fit(IRIS_X, IRIS_Y)
    for features, labels in (X, y), (X[:, :3], y):
        assert_array_equal(
            classifier.fit(features, labels).coef_, LinearClassifier().fit(features, labels).coef_
        )


def test_a_fit_that_is_cut_short_warns_once_at_the_callers_line():
    with pytest.warns(ConvergenceWarning, match="for 3 of 3 classes.*limit after 1 iterations") as caught:
        LinearClassifier(max_iter=1).fit(IRIS_X, IRIS_Y)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared_hinge"])
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_fit_that_converges_on_its_last_allowed_iteration_does_not_warn(loss, tol):
    with warnings.catch_warnings(action="error"):
        free = LinearClassifier(loss, tol=tol).fit(X, y)
        limited = LinearClassifier(loss, tol=tol, max_iter=free.n_iter_[0]).fit(X, y)
    assert_array_equal(limited.coef_, free.coef_)


@pytest.mark.parametrize("seed", range(8))
def test_an_exact_fit_ends_promptly_and_does_not_warn(seed):
    features = np.random.default_rng(seed).random((50, 120)) < 0.1
    regressor = LinearRegressor(max_iter=50).fit(features, np.ones(50))
    assert regressor.intercept_ == pytest.approx(1)


def test_ctrl_c_ends_the_fit_rather_than_one_class():
    class Interrupting(optkit.losses.Logistic):
        calls = iter(range(5))

        def value(self, z, y):
            if next(self.calls, None) is None:
                raise KeyboardInterrupt
            return super().value(z, y)

    with pytest.raises(KeyboardInterrupt):
        LinearClassifier(Interrupting()).fit(IRIS_X, IRIS_Y)


def test_a_fitted_estimator_holds_only_plain_arrays_and_not_the_data():
    classifier = LinearClassifier().fit(X, y)
    fitted = [value for name, value in vars(classifier).items() if name not in classifier.get_params()]
    assert all(np.asarray(value).dtype != object for value in fitted)
    assert len(pickle.dumps(classifier)) < X.nbytes / 10


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (LinearClassifier("log"), "unknown loss 'log'"),
        (LinearClassifier(l2=-1), "l2 must be"),
        (LinearClassifier(method="cgrv"), "Did you mean 'cgvr'"),
        (LinearClassifier(backend="abacus"), "unknown backend"),
        (LinearClassifier(max_iter=0), "max_iter must be"),
        (LinearClassifier(class_weight={0: -1}), "class_weight must be"),
        (LinearClassifier(class_weight=dict.fromkeys(y, 0)), "leaves none to fit"),
        (LinearRegressor("hinge"), "is for classes"),
    ],
)
def test_a_bad_setting_is_named(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, y)


def test_without_scikit_learn_the_import_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("optkit.sklearn")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match=r"pip install .*\[sklearn\]"):
        import_module("optkit.sklearn")
