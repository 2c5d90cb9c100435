"""Kinds of input on which a run once ended wrongly, or far more dearly than SciPy's."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import expit

import optkit
from optkit import minimize
from tests.smooth_problems import START, Recorder, complex_step, each_method, rosen, rosen_der

each_gradient = pytest.mark.parametrize("exact", [True, False])
NEAR_ZERO = np.random.default_rng(0).uniform(-0.2, 0.2, (4, 6))

# The function, the start, the bounds and the minimizer.
BOUNDED = {
    "a maximum that is run into": (lambda x: np.log(1 + (x[0] ** 2 - 0.25) ** 2), [2], [(0, None)], [0.5]),
    "a maximum at the start": (lambda x: np.cos(x[0]), [0], [(0, 4)], [np.pi]),
    "a maximum on an upper bound": (lambda x: np.cos(x[0]), [0], [(-4, 0)], [-np.pi]),
    "an inflection": (lambda x: 1 - x[0] ** 3, [0], [(0, 1)], [1]),
    "a maximum beside a minimum": (lambda x: np.cos(x[0]) + 99 * x[1] ** 2, [0, 0], [(0, 4)] * 2, [np.pi, 0]),
    "a minimum with no slope": (lambda x: x[0] ** 2 + (x[1] - 1) ** 2 + 1, [3, 3], [(0, 4)] * 2, [0, 1]),
    "an unused variable": (lambda x: (x[0] - 2) ** 2, [0, 0], [(-1, 1)] * 2, [1, 0]),
    "a tiny bound": (lambda x: ((x - [2, 3]) ** 2).sum() + 1, [0, 0], [(1e-100, None)] * 2, [2, 3]),
    "a tiny start": (lambda x: -x[0], [1e-140], [(0, 1)], [1]),
    "a subnormal start": (lambda x: -x[0], [5e-324], [(0, 1)], [1]),
}


@each_gradient
@pytest.mark.parametrize("name", BOUNDED)
def test_a_bounded_run_ends_at_the_minimizer(name, exact):
    fun, start, bounds, minimizer = BOUNDED[name]
    result = minimize(fun, start, jac=exact and complex_step(fun), bounds=bounds)
    assert result.success
    assert_allclose(result.x, minimizer, atol=1e-6)


@each_method
@each_gradient
def test_a_tiny_start_is_not_taken_for_an_unbounded_function(method, exact):
    result = minimize(lambda x: x[0] * (x[0] - 2), [1e-100], (), method, exact and (lambda x: 2 * x - 2))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("start", [(4, 4), (0, 4)])
def test_an_infinite_slope_into_a_bound_holds_that_variable_alone(start):
    result = minimize(
        lambda x: np.sqrt(x[0]) + (x[1] - 2) ** 2 + 1,
        start,
        jac=lambda x: np.array([0.5 / np.sqrt(x[0]), 2 * (x[1] - 2)]),
        bounds=[(0, None), (None, None)],
    )
    assert result.success
    assert_allclose(result.x, [0, 2], atol=1e-6)


@each_method
@each_gradient
def test_rounding_does_not_vanish_where_the_least_value_does(method, exact):
    for start in (*NEAR_ZERO, 1e-3 * NEAR_ZERO[0]):
        result = minimize(lambda x: np.log(np.cosh(x)).sum(), start, (), method, exact and np.tanh)
        assert result.success
        assert np.abs(result.x).max() < 1e-6


@pytest.mark.parametrize("offset", [60, 120])
def test_a_clear_bowl_costs_few_calls(offset):
    for start in NEAR_ZERO:
        result = minimize(lambda x: offset + (x**2 - 10 * np.cos(2 * np.pi * x)).sum(), start, (), "L-BFGS-B")
        assert result.success
        assert np.abs(result.x).max() < 1e-7
        assert result.nfev < 120


def test_rosenbrocks_valley_fits_scipys_budget():
    result = minimize(rosen, np.zeros(10), method="L-BFGS-B", options={"maxfun": 1200})
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@each_gradient
@pytest.mark.parametrize("start", [(0.1, 0.1, 0.8), (1, 0, 0)])
def test_a_garch_fit_does_not_depend_on_the_units_of_its_returns(start, exact):
    returns, variance = np.random.default_rng(0).standard_normal(1000), 1.0
    for t in range(len(returns)):
        returns[t] *= np.sqrt(variance)
        variance = 0.05 + 0.1 * returns[t] ** 2 + 0.85 * variance

    def fit(size):
        squares, units = (size * returns) ** 2, np.array([size**2, 1, 1])

        def loss(p):
            variances = lfilter([1], [1, -p[2]], np.r_[squares.mean(), p[0] + p[1] * squares[:-1]])
            return (np.log(variances) + squares / variances).sum() / 2

        bounds = [(1e-20, None), (0, 1), (0, 1)]
        result = minimize(loss, start * units, jac=exact and complex_step(loss), bounds=bounds)
        assert result.success
        return result.x / units

    assert_allclose(fit(1e-4), fit(1), rtol=1e-4)


def test_exponential_smoothing_costs_about_what_it_does_in_scipy():
    """Its level and its seasons can trade a constant, and two of its weights end on their bounds."""
    rng, months = np.random.default_rng(0), np.arange(36)
    series = (
        20 + 0.05 * months + 2 * np.sin(months * np.pi / 6) + 0.3 * rng.standard_normal(36).cumsum()
    ).tolist()

    def loss(p):
        alpha, beta, gamma, level, trend, *seasons = p.tolist()
        total = 0.0
        for month, observed in enumerate(series):
            error = observed - level - trend - seasons[month % 12]
            level, trend = level + trend + alpha * error, trend + alpha * beta * error
            seasons[month % 12] += (1 - alpha) * gamma * error
            total += error**2
        return total

    start, bounds = np.r_[0.5, 0.1, 0.1, 20, np.zeros(13)], [(0, 1)] * 3 + [(None, None)] * 14
    ours, theirs = (library.minimize(loss, start, bounds=bounds) for library in (optkit, scipy.optimize))
    assert ours.success
    assert ours.fun <= theirs.fun
    assert ours.nfev < 2 * theirs.nfev


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
def test_unscaled_features_fit_a_small_budget(method):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(200), rng.normal([3, 22, 0.4, 50], [0.5, 4, 0.5, 15], (200, 4))])
    y = rng.random(200) < expit(X @ [-13, 2.8, 0.1, 2.4, 0.02])

    def loss(w):
        return np.mean(np.logaddexp(0, X @ w) - y * (X @ w)), (expit(X @ w) - y) @ X / 200

    assert minimize(loss, np.zeros(5), (), method, True, options={"gtol": 1e-5, "maxiter": 30}).success


def test_a_run_leaves_the_edge_of_a_plateau_that_it_stepped_onto():
    times, heights = np.array([1, 2, 3, 5, 7, 10]), np.array([109, 149, 149, 191, 213, 224])
    result = minimize(lambda b: ((b[0] * (1 - np.exp(-b[1] * times)) - heights) ** 2).sum(), [1, 1])
    assert result.success
    assert_allclose(result.x, [213.809, 0.547237], rtol=1e-5)


@each_gradient
def test_an_asymptote_is_not_a_minimum(exact):
    def fun(x):
        return 1 + (x[0] / x[1] - 2) ** 2 + 1 / x[1] ** 2

    assert not minimize(fun, [1.0, 1.0], jac=exact and complex_step(fun)).success


def network(weights, X, y):
    """One layer of three ReLUs, whose least loss lies on many kinks."""
    inner, outer = weights[:12].reshape(4, 3), weights[12:]
    hidden = np.maximum(X @ inner, 0)
    errors = (hidden @ outer - y) / len(y)
    slopes = X.T @ (np.outer(errors, outer) * (hidden > 0))
    return len(y) * (errors @ errors) / 2, np.r_[slopes.ravel(), errors @ hidden]


@pytest.mark.parametrize("seed", range(3))
def test_lbfgsb_with_a_gtol_succeeds_at_the_kinks_of_a_network(seed):
    rng = np.random.default_rng(seed)
    X, start = np.column_stack([np.ones(100), rng.standard_normal((100, 3))]), rng.standard_normal(15)
    call = {"args": (X, np.sin(X.sum(axis=1)) + rng.standard_normal(100)), "method": "L-BFGS-B", "jac": True}
    result = minimize(network, start, **call, options={"gtol": 1e-6})
    strict = minimize(network, start, **call, options={"gtol": 1e-6, "ftol": 0, "maxiter": 500})
    assert (result.reason, result.success, strict.success) == ("kink", True, False)
    assert result.fun < 1.001 * strict.fun


def test_a_kink_with_a_way_down_along_it_is_no_success():
    def ridge(x):
        return 1e3 * np.sqrt((x[0] - x[1] ** 2) ** 2) + (x[1] - 1) ** 2 + 1

    result = minimize(ridge, [-1.0, 2.0], (), "L-BFGS-B", complex_step(ridge), options={"gtol": 1e-5})
    assert result.success == (result.fun < 1 + 1e-4)


def test_lbfgsb_meets_a_tight_gtol_on_a_smooth_function():
    result = minimize(lambda x: rosen(x) + 1e3, START, (), "L-BFGS-B", rosen_der, options={"gtol": 1e-9})
    assert result.reason == "gradient"


@each_method
def test_forward_differences_do_not_vouch_for_a_gtol(method):
    result = minimize(rosen, START, method=method, options={"gtol": 1e-6})
    assert result.success
    assert np.abs(rosen_der(result.x)).max() <= 1.1e-6


@pytest.mark.parametrize(("maxiter", "nit"), [(10 / 3, 4), (np.float64(3), 3)])
def test_a_limit_need_not_be_whole(maxiter, nit):
    assert minimize(rosen, START, options={"maxiter": maxiter}).nit == nit
    assert minimize(rosen, START, options={"maxfun": maxiter}).nfev == 3


@pytest.mark.parametrize(("jac", "slope"), [(None, np.nan), ("3-point", np.nan), (rosen_der, -1), ("cs", -1)])
def test_a_fixed_variable_has_its_true_slope_or_none(jac, slope):
    result = minimize(rosen, START, jac=jac, bounds=[(0.5, 0.5), (None, None)])
    assert_allclose(result.jac, [slope, 0], atol=1e-4)


@pytest.mark.parametrize("name", ["a maximum at the start", "an unused variable", "a tiny bound"])
def test_a_run_stopped_at_any_call_resumes_to_the_same_end(name):
    fun, start, bounds, _ = BOUNDED[name]
    whole = minimize(fun, start, bounds=bounds)
    for budget in range(1, whole.nfev, 5):
        part = minimize(fun, start, bounds=bounds, options={"maxfun": budget})
        rest = minimize(fun, start, bounds=bounds, options={"state": part.state})
        assert_array_equal(rest.history.fun, whole.history.fun)


def test_every_step_that_a_check_proposes_is_an_iteration():
    fun, points = Recorder(rosen), []
    result = minimize(fun, START, callback=points.append)
    assert (len(points), len(fun.points)) == (result.nit, result.nfev)
    assert_array_equal(points[-1], result.x)
