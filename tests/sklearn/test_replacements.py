"""The replacements for scikit-learn's estimators, against the originals run to the last digits."""

import inspect
import pickle
from functools import cache
from itertools import product

import numpy as np
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model, svm
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from optkit.sklearn import (
    ElasticNet,
    Lasso,
    LinearClassifier,
    LinearRegressor,
    LinearSVC,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from tests.sklearn.checks import with_each_check

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.* was deprecated:FutureWarning"),
]
ALL = [LogisticRegression, LinearSVC, Ridge, Lasso, ElasticNet, PoissonRegressor]
TIGHT = {"tol": 1e-12, "max_iter": 10**6}
# Version 1.6 balances classes by counts and not by weights, and its GLMs turn float32 into float64.
OLD = sklearn.__version__.startswith("1.6")
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}


@cache
def data(name):
    if name.startswith("scaled "):
        X, y = data(name.removeprefix("scaled "))
        return scale(X), y
    if name == "some digits":
        return tuple(part[:300] for part in data("digits"))
    return getattr(datasets, f"load_{name}")(
        return_X_y=True, **{"scaled": False} if name == "diabetes" else {}
    )


def weights_for(y):
    return np.random.default_rng(0).uniform(0.2, 3, len(y))


def original(estimator, **settings):
    name = type(estimator).__name__
    return getattr(svm if name == "LinearSVC" else linear_model, name)(**estimator.get_params() | settings)


def assert_agrees(ours, name, weighted=False, tolerance=1e-6, **settings):
    X, y = data(name)
    alike = not (OLD and getattr(ours, "class_weight", None) == "balanced")
    weights = weights_for(y) if weighted and alike else None
    theirs = original(ours, **settings).fit(X, y, weights)
    for form in (np.asarray, scipy.sparse.csc_array):
        ours = clone(ours).fit(form(X), y, weights)
        for mine, right in ((ours.coef_, theirs.coef_), (ours.intercept_, theirs.intercept_)):
            assert np.shape(mine) == np.shape(right)
            assert_allclose(mine, right, rtol=0, atol=tolerance * max(np.abs(right).max(), 1))
        assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    return ours, theirs


@with_each_check([kind() for kind in ALL])
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_arguments_and_attributes_have_scikit_learns_names_shapes_and_types(kind, fit_intercept, dtype):
    X, y = data("scaled iris")
    several = [y[:, None], np.column_stack([y, -y])] if kind in (Ridge, Lasso, ElasticNet) else [y > 0]
    for target in (y, *several):
        ours = kind(fit_intercept=fit_intercept).fit(X.astype(dtype), target)
        theirs = original(ours).fit(X.astype(dtype), target)
        assert inspect.signature(kind) == inspect.signature(type(theirs))
        assert ours.predict(X).shape == theirs.predict(X).shape
        assert ours.coef_.dtype == theirs.coef_.dtype or (OLD and ours.coef_.dtype == dtype)
        for name, value in vars(theirs).items():
            if name.endswith("_") and not name.startswith("_") and value is not None:
                assert np.shape(getattr(ours, name)) == np.shape(value), name


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "some digits"])
def test_logistic_regression_agrees_on_unscaled_data(name):
    ours, theirs = assert_agrees(LogisticRegression(), name, tolerance=1e-5, **NEWTON)
    assert_allclose(ours.predict_proba(data(name)[0]), theirs.predict_proba(data(name)[0]), atol=1e-5)


@pytest.mark.parametrize("name", ["wine", "breast_cancer"])
@pytest.mark.parametrize(
    "settings",
    [{"C": 100, "class_weight": "balanced"}, {"C": 0.01, "class_weight": {1: 5}, "fit_intercept": False}],
    ids=str,
)
def test_logistic_regression_weighs_rows_and_classes_alike(name, settings):
    assert_agrees(LogisticRegression(**settings), name, weighted=True, tolerance=1e-5, **NEWTON)


def takes(kind, name):
    return name in inspect.signature(kind).parameters


@pytest.mark.parametrize("ratio", [1.0, 0.5])
def test_logistic_regression_finds_the_same_zeros(ratio):
    strength = {"alpha": 10} if takes(LogisticRegression, "alpha") else {"C": 0.1, "penalty": "elasticnet"}
    ours = LogisticRegression(l1_ratio=ratio, **strength)
    assert 0 in assert_agrees(ours, "scaled wine", solver="saga", random_state=0, **TIGHT)[0].coef_


def test_either_way_of_asking_for_no_penalty_gives_the_maximum_likelihood():
    X, y = data("wine")
    other = {"alpha": 0} if takes(LogisticRegression, "alpha") else {"penalty": None}
    theirs = linear_model.LogisticRegression(C=np.inf, **NEWTON).fit(X[:, :3], y)
    for ours in (LogisticRegression(C=np.inf), LogisticRegression(**other)):
        assert_allclose(
            ours.fit(X[:, :3], y).predict_proba(X[:, :3]), theirs.predict_proba(X[:, :3]), atol=1e-6
        )


SVC_SETTINGS = [
    {},
    {"intercept_scaling": 7, "class_weight": {0: 0.3, 1: 4}},
    {"fit_intercept": False, "class_weight": "balanced", "C": 0.05},
    {"penalty": "l1", "C": 0.02, "intercept_scaling": 3},
    {"loss": "hinge", "C": 0.1},
]


# On unscaled data, LIBLINEAR takes seconds for the last digits under the other settings.
@pytest.mark.parametrize(
    ("name", "settings"),
    [("iris", {}), *product(["scaled iris", "scaled breast_cancer"], SVC_SETTINGS)],
    ids=str,
)
def test_linear_svc_agrees(name, settings):
    # The dual solver goes on where the primal one stops for lack of progress.
    dual = settings.get("penalty") != "l1"
    tight = {"tol": 1e-9, "max_iter": 10**6, "dual": dual, "random_state": 0}
    assert_agrees(LinearSVC(**settings), name, weighted=True, tolerance=1e-5, **tight)


@pytest.mark.parametrize("name", ["diabetes", "linnerud"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "ours",
    [Ridge(), Ridge(0), Ridge(50, fit_intercept=False), Lasso(), Lasso(30), ElasticNet(20, l1_ratio=0.8)],
    ids=str,
)
def test_regressions_agree_on_unscaled_data(ours, name, weighted):
    assert_agrees(ours, name, weighted, **TIGHT)


def test_ridge_takes_an_alpha_for_each_target():
    assert_agrees(Ridge(np.array([0.1, 1e3, 1e5])), "linnerud")
    with pytest.raises(ValueError, match="alpha has 2 penalties, but y has 3 targets"):
        Ridge(np.array([1, 2])).fit(*data("linnerud"))


@pytest.mark.parametrize("kind", [Lasso, ElasticNet])
def test_the_dual_gap_bounds_the_distance_from_the_optimum(kind):
    X, y = data("scaled diabetes")

    model = kind().fit(X, y)

    def value(w, b):
        penalty = model.l1_ratio * abs(w).sum() + (1 - model.l1_ratio) * w @ w / 2
        return np.mean((X @ w + b - y) ** 2) / 2 + penalty

    least, wrong = value(model.coef_, model.intercept_), (0.9 * model.coef_, model.intercept_ + 1)
    assert model.dual_gap_ < 1e-9 * least
    assert value(*wrong) - least <= model._gap(X, None, y, *wrong) < least


@pytest.mark.parametrize("settings", [{}, {"alpha": 0}, {"alpha": 30, "fit_intercept": False}], ids=str)
def test_poisson_regression_agrees_on_unscaled_data(settings):
    ours, theirs = assert_agrees(PoissonRegressor(**settings), "diabetes", weighted=True, **NEWTON)
    X, y = data("diabetes")
    assert ours.score(X, y, weights_for(y)) == pytest.approx(theirs.score(X, y, weights_for(y)))


@pytest.mark.skipif(not takes(PoissonRegressor, "l1_ratio"), reason="scikit-learn has it from version 1.10")
def test_poisson_regression_finds_the_same_zeros():
    ours = PoissonRegressor(alpha=5, l1_ratio=0.8)
    assert 0 in assert_agrees(ours, "scaled diabetes", tol=1e-12, max_iter=1000)[0].coef_


@pytest.mark.parametrize("kind", [LogisticRegression, Lasso, PoissonRegressor])
def test_a_warm_start_goes_on_from_the_last_fit_unless_its_shape_differs(kind):
    X, y = data("wine")
    model = kind(warm_start=True).fit(X, y)
    first = np.sum(model.n_iter_)
    assert np.sum(pickle.loads(pickle.dumps(model)).fit(X, y).n_iter_) < first
    assert_array_equal(model.fit(X[:, 1:], y).coef_, kind().fit(X[:, 1:], y).coef_)


def test_the_solver_has_no_effect():
    X, y = data("iris")
    for solver in ("liblinear", "saga"):
        assert_array_equal(
            LogisticRegression(solver=solver).fit(X, y).coef_, LogisticRegression().fit(X, y).coef_
        )


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (LinearSVC(multi_class="crammer_singer"), "multi_class='crammer_singer'"),
        (LinearSVC("l1", "hinge"), "loss='hinge'"),
        (LogisticRegression(solver="liblinear", intercept_scaling=5), "intercept_scaling=5"),
        (LogisticRegression(C=-1), "'C' parameter"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(estimator, name):
    with pytest.raises(ValueError, match=name):
        estimator.fit(*data("iris"))


def test_a_fit_that_max_iter_cuts_short_warns_and_verbose_shows_its_steps(capsys):
    with pytest.warns(ConvergenceWarning, match="limit after 2 iterations"):
        assert LogisticRegression(max_iter=2, verbose=1).fit(*data("wine")).n_iter_.tolist() == [2]
    assert "iteration 2: objective" in capsys.readouterr().out


def test_a_search_over_a_pipeline_scores_as_scikit_learns_does():
    ours, grid = LogisticRegression(), {"logisticregression__C": [0.01, 1]}
    searches = [
        GridSearchCV(make_pipeline(StandardScaler(), model), grid, scoring="neg_log_loss", cv=3).fit(
            *data("wine")
        )
        for model in (ours, original(ours, **NEWTON))
    ]
    assert_allclose(*(search.cv_results_["mean_test_score"] for search in searches), rtol=1e-6)


@pytest.mark.parametrize(
    "model", [LogisticRegression(), LinearClassifier(), LinearClassifier("softmax")], ids=str
)
def test_a_class_whose_class_weight_is_zero_keeps_its_column(model):
    X, y = data("iris")
    model = clone(model).set_params(class_weight={1: 0}, warm_start=True).fit(X, y).fit(X, y)
    probabilities = model.predict_proba(X)
    assert probabilities[:, 1].max() < 1e-9
    assert_array_equal(model.predict(X[y != 1]), y[y != 1])
    assert np.isfinite(log_loss(y, probabilities))


def test_the_general_estimators_take_the_softmax_and_poisson_losses():
    X, y = data("iris")
    ours = LinearClassifier("softmax", l2=1 / (2 * len(y))).fit(X, y)
    assert_allclose(ours.predict_proba(X), LogisticRegression().fit(X, y).predict_proba(X), atol=1e-6)
    two = LinearClassifier("softmax", l2=2e-4).fit(X, y == 1)
    assert_allclose(
        two.decision_function(X), LinearClassifier().fit(X, y == 1).decision_function(X), atol=1e-5
    )
    counts = LinearRegressor("poisson", l2=0.5).fit(X, y)
    assert_allclose(counts.predict(X), PoissonRegressor().fit(X, y).predict(X), rtol=1e-6)


@pytest.mark.parametrize(
    "ours", [Lasso(0.1, positive=True), ElasticNet(0.1, positive=True), Ridge(positive=True)], ids=str
)
def test_positive_weights_agree(ours):
    ours, _ = assert_agrees(ours, "scaled diabetes", weighted=True, tolerance=1e-5, **TIGHT)
    assert ours.coef_.min() == 0
    assert getattr(ours, "dual_gap_", 0) < 1e-6


def test_the_hinge_with_a_large_c_takes_few_iterations():
    X, y = data("scaled breast_cancer")
    for rows, _ in list(StratifiedKFold().split(X, y))[1:3]:
        assert LinearSVC(loss="hinge", C=1000).fit(X[rows], y[rows]).n_iter_ < 30


def test_a_warm_start_recovers_from_a_fit_that_had_no_minimum():
    X, model = [[0], [1], [2]], PoissonRegressor(warm_start=True)
    assert_allclose(model.fit(X, [0, 0, 0]).fit(X, [2, 2, 2]).predict(X), 2)


@pytest.mark.parametrize("kind", [Lasso, LogisticRegression, LinearClassifier, LinearRegressor])
def test_a_warm_start_needs_only_the_coefficients(kind):
    X, y = data("scaled wine")
    cold, warm = kind().fit(X, y), kind(warm_start=True)
    warm.coef_ = cold.coef_
    assert_allclose(warm.fit(X, y).coef_, cold.coef_, atol=1e-5)


@pytest.mark.parametrize("model", [LogisticRegression(), LinearSVC(), LinearClassifier()], ids=str)
def test_bagging_fits_where_a_bootstrap_misses_the_rare_class(model):
    X, y = data("iris")[0][:100], np.isin(np.arange(100), [3, 70])
    bag = BaggingClassifier(model, random_state=0).fit(X, y)
    assert not all(y[rows].any() for rows in bag.estimators_samples_)
    assert not bag.predict(X).any()


try:
    from sklearn.callback import AutoPropagatedCallbackMixin, FitCallback

    CALLBACK_BASES = AutoPropagatedCallbackMixin, FitCallback
except ImportError:  # Before scikit-learn 1.10, a callback needs no base class.
    CALLBACK_BASES = ()


class Recorder(*CALLBACK_BASES):
    """A callback that searches hand down. It scores the third iteration of a fit, and then ends the fit."""

    max_propagation_depth = None

    def __init__(self):
        self.stages = []

    def __deepcopy__(self, memo):
        return self

    def setup(self, estimator, context):
        self.stages.append("setup")

    def teardown(self, estimator, context):
        self.stages.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.stages.append("begin")

    def on_fit_task_end(self, estimator, context, *, X=None, y=None, fitted_estimator=None):
        self.stages.append("end")
        if last := (context.task_name, context.task_id) == ("iteration", 2):
            self.stages.append(fitted_estimator.score(X, y))
        return last


@pytest.mark.skipif(not hasattr(LogisticRegression, "set_callbacks"), reason="new in scikit-learn 1.9")
@pytest.mark.filterwarnings("error::UserWarning")
def test_callbacks_see_each_iteration_and_may_end_the_fit():
    (X, y), own, handed = data("scaled wine"), Recorder(), Recorder()
    model = LogisticRegression(solver="saga").set_callbacks(own).fit(X, y)
    assert own.stages == ["setup", "begin", *["begin", "end"] * 3, model.score(X, y), "end", "teardown"]
    search = GridSearchCV(LogisticRegression(), {"C": [1]}, cv=2).set_callbacks(handed).fit(X, y)
    assert search.best_score_ > 0.9
    assert sum(isinstance(stage, float) for stage in handed.stages) == 3
