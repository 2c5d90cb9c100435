"""Data on which the optimum is missing, not unique, or beyond the digits at hand."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import OptimizeWarning
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import optkit
from optkit.sklearn import LinearClassifier
from tests.linear_problems import classification


def fit(X, y, loss, x0=None, **arguments):
    return optkit.minimize(optkit.LinearObjective(X, y, loss, **{"l2": 0} | arguments), x0)


def quiet_fit(*arguments, **keywords):
    with warnings.catch_warnings(action="error"):
        return fit(*arguments, **keywords)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1, 1e-3, 1e5])
def test_partly_separable_classes_get_a_warning_and_the_limiting_probabilities(dtype, unit):
    X = unit * np.array([[-1], [0], [0], [1]], dtype)
    with pytest.warns(OptimizeWarning, match="separable"):
        w, b = fit(X, [0, 0, 1, 1], "logistic").x
    assert np.isfinite([w, b]).all()
    np.testing.assert_allclose(expit(w * X[:, 0] + b), [0, 0.5, 0.5, 1], atol=1e-5)


def test_the_classifier_passes_on_the_warning_of_separable_classes():
    X = np.float32([[-1], [0], [0], [1]])
    with pytest.warns(OptimizeWarning, match="separable"):
        model = LinearClassifier(l2=0).fit(X, [0, 0, 1, 1])
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], [0, 0.5, 0.5, 1], atol=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_wholly_separable_classes_get_a_warning_and_finite_coefficients(loss):
    X = np.float32(classification(200, 4)[0])
    with pytest.warns(OptimizeWarning, match="separable"):
        result = fit(X, X @ [1, -2, 0, 3] > 0.5, loss)
    assert np.isfinite(result.x).all()
    assert result.fun < 1e-10


def test_a_category_with_one_class_gets_the_warning():
    X, y = classification(500, 4)
    rare = (np.arange(500) < 30) & (y > 0)
    with pytest.warns(OptimizeWarning, match="separable"):
        fit(np.column_stack([X, rare, ~rare]), y, "logistic")


@pytest.mark.parametrize("outlier", [1, 1e6])
def test_overlapping_classes_get_no_warning(outlier):
    X, y = classification(500, 4)
    x = quiet_fit(X, y, "logistic").x
    X[np.argmax(y * (X @ x[:-1]))] *= outlier
    assert quiet_fit(np.column_stack([X, X[:, 0]]), y, "logistic").success


@pytest.mark.parametrize(("first", "span", "degree"), [(2000, 25, 4), (1900, 120, 5), (1.7e9, 3e7, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_powers_of_dates_fit_as_well_as_centred_ones(first, span, degree, seed):
    rng = np.random.default_rng(seed)
    t = first + span * rng.random(100)
    centred = (t - t.mean()) / span
    y = np.sin(7 * centred) + 0.1 * rng.standard_normal(100)
    least = np.mean((np.polyval(np.polyfit(centred, y, degree), centred) - y) ** 2)
    X = t[:, None] ** np.arange(1, degree + 1)
    result = fit(X, y, "squared")
    assert result.success
    assert result.nit < 40
    assert np.mean((X @ result.x[:-1] + result.x[-1] - y) ** 2) == pytest.approx(least, rel=1e-4)


def dependent_columns(kind, rng):
    n = 30_000 if kind == "tall" else 20 if kind == "wide" else 200
    X = rng.standard_normal((n, 50 if kind == "wide" else 3))
    extra = {
        "equal": X[:, :1],
        "tall": X[:, :1],
        "multiple": 30 * X[:, :1],
        "sum": X[:, :1] + 2 * X[:, 1:2],
        "one-hot": np.eye(4)[rng.integers(4, size=n)],
        "wide": X[:, :0],
    }[kind]
    X = np.hstack([X, extra])
    return X, X @ rng.standard_normal(X.shape[1]) + 3 + rng.standard_normal(n)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", ["equal", "tall", "multiple", "sum", "one-hot", "wide"])
def test_dependent_columns_get_the_weights_of_least_norm(kind, form):
    X, y = dependent_columns(kind, np.random.default_rng(0))
    result, expected = fit(form(X), y, "squared"), LinearRegression().fit(X, y)
    assert result.success
    tolerance = 2e-3 if kind == "tall" else 1e-6
    np.testing.assert_allclose(result.x, [*expected.coef_, expected.intercept_], atol=tolerance)


@pytest.mark.parametrize("rows", [500, 20_000])
@pytest.mark.parametrize("targets_are_offset", [False, True])
def test_coefficients_that_float32_spoils_get_a_warning_whose_remedies_work(rows, targets_are_offset):
    rng = np.random.default_rng(0)
    centred = rng.standard_normal((rows, 4))
    X = np.float32(centred + 1e5)
    y = (X if targets_are_offset else centred) @ [1.1, -2.3, 3.7, 0.6] + 0.1 * rng.standard_normal(rows)
    with pytest.warns(OptimizeWarning, match="single precision"):
        rounded = fit(X, y, "squared")
    x = quiet_fit(X, y, "squared", np.zeros(5)).x
    assert np.mean((X @ x[:-1] + x[-1] - y) ** 2) == pytest.approx(rounded.fun, rel=1e-6)
    assert quiet_fit(X - X.mean(axis=0), y - y.mean(), "squared").success


def test_an_exact_fit_in_float32_gets_no_warning():
    X = np.float32(classification(500, 4)[0])
    assert quiet_fit(X, X @ [1.1, -2.3, 3.7, 0.6] + 0.3, "squared").success


@pytest.mark.parametrize(
    "solve", [optkit.minimize, optkit.methods.get("cgvr").minimize], ids=["function", "method"]
)
def test_the_warning_of_separable_classes_points_at_the_caller(solve):
    with pytest.warns(UserWarning, match="separable") as caught:
        solve(optkit.LinearObjective([[-1.0], [1.0]], [0, 1], l2=0))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("intercept", [1e9, -1e12])
@pytest.mark.parametrize("shape", [(300, 5), (30, 800), (3000, 30)])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_start_with_a_huge_intercept_reaches_the_optimum(loss, shape, intercept):
    objective = optkit.LinearObjective(*classification(*shape), loss, l2=1e-2)
    result = optkit.minimize(objective, np.append(np.zeros(shape[1]), intercept))
    assert result.success
    assert result.fun == pytest.approx(optkit.minimize(objective).fun, rel=2e-4)


@pytest.mark.parametrize("size", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_start_with_huge_weights_and_a_strong_penalty_soon_reaches_the_optimum(loss, size):
    objective = optkit.LinearObjective(*classification(60, 3), loss, l2=1.0)
    least = optkit.minimize(objective).fun
    for start in size * np.random.default_rng(0).standard_normal((6, 4)):
        result = optkit.minimize(objective, start, options={"maxiter": 100})
        assert result.fun == pytest.approx(least, rel=2e-4)


@pytest.mark.parametrize("shape", [(50, 1000), (10, 7000)])
def test_wide_data_gets_the_weights_of_least_norm(shape):
    X, y = classification(*shape)
    X *= np.geomspace(0.1, 10, shape[1])
    np.testing.assert_allclose(
        quiet_fit(X, y, "squared").x[:-1], LinearRegression().fit(X, y).coef_, atol=1e-7
    )


@pytest.mark.parametrize("seed", range(5))
def test_least_squares_with_a_faint_penalty_stops_at_its_optimum(seed):
    result = fit(*classification(20, 100, seed), "squared", l2=5e-10)
    assert result.success
    assert result.nit <= 4


def test_ten_powers_fit_as_well_as_by_a_singular_value_decomposition():
    t = np.linspace(-9, -3, 80)
    X, y = t[:, None] ** np.arange(11), np.sin(t) + 0.05 * np.random.default_rng(0).standard_normal(80)
    scaled = X / np.linalg.norm(X, axis=0)
    result = fit(X[:, 1:], y, "squared")
    assert result.success
    assert result.nit <= 4
    least = np.mean((scaled @ np.linalg.lstsq(scaled, y)[0] - y) ** 2)
    assert np.mean((X @ np.roll(result.x, 1) - y) ** 2) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "softmax"])
def test_a_start_where_the_curvature_almost_underflows_reaches_the_optimum(loss):
    X, y = classification(100, 3)
    objective = optkit.LinearObjective(X, y > 0, loss)
    best = optkit.minimize(objective)
    x0 = np.zeros_like(best.x)
    x0.flat[-1] = -400
    result = optkit.minimize(objective, x0)
    assert result.success
    assert result.fun == pytest.approx(best.fun)


def test_wide_sparse_data_may_have_no_row_with_curvature():
    X, y = classification(20, 3000)
    objective = optkit.LinearObjective(scipy.sparse.csr_array(X), y, "squared_hinge", 0.5)
    x = np.append(1e3 * y @ X, 0.0)
    point = optkit.protocols.Point(x, *objective.value_and_gradient(x))
    step = objective.curvature_model(optkit.protocols.CurvatureRequest(point)).solve(point.gradient)
    np.testing.assert_allclose(step, x)


def test_the_hinge_stops_when_rounding_keeps_it_from_its_tolerance():
    objective = optkit.LinearObjective(*classification(100, 8, noise=0.1), "hinge", 1e-6)
    result = optkit.minimize(objective, options={"gap_tol": 1e-20, "maxiter": 60})
    assert result.success


def test_the_value_is_that_of_x_after_a_start_that_is_huge():
    objective = optkit.LinearObjective(*classification(50, 3), "squared")
    result = optkit.minimize(objective, np.full(4, 1e14))
    assert result.fun == pytest.approx(objective.value_and_gradient(result.x)[0], rel=1e-12)
