"""Fits of the kinds that SciPy's users run succeed, at about SciPy's cost."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit

import optkit
from optkit import minimize
from tests.smooth_problems import complex_step, rosen

each_gradient = pytest.mark.parametrize("exact", [True, False])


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
