"""A regression on uncentred columns has a valley that short probes cannot see along."""

import numpy as np
import pytest

from optkit import Optimizer, minimize


def regression(mean, size, shifted, dtype=float):
    """The mean squared error with its gradient, and its least value."""
    rng = np.random.default_rng(size)
    centred = np.column_stack([rng.standard_normal((100, size - 1)), np.ones(100)])
    y = centred @ rng.standard_normal(size) + 3 + rng.standard_normal(100)
    X, targets = (centred + mean * (np.arange(size) < shifted)).astype(dtype), y.astype(dtype)

    def pair(w):
        return np.mean((X @ w - targets) ** 2), (X @ w - targets) @ X / 50

    return pair, np.linalg.lstsq(centred, y)[1][0] / 100


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
@pytest.mark.parametrize("mean", [1e5, 1e7, 1e9])
@pytest.mark.parametrize(("size", "shifted"), [(4, 3), (9, 1), (20, 19)])
def test_a_regression_on_far_columns_is_solved(method, mean, size, shifted):
    pair, least = regression(mean, size, shifted)
    result = minimize(pair, np.zeros(size), jac=True, method=method)
    assert result.fun == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
@pytest.mark.parametrize(("mean", "size", "shifted"), [(1e6, 4, 3), (1e7, 4, 3), (1e9, 2, 1)])
def test_with_no_gradient_it_is_solved_or_fails_openly(method, mean, size, shifted):
    pair, least = regression(mean, size, shifted)
    result = minimize(lambda w: pair(w)[0], np.zeros(size), method=method)
    assert result.fun == pytest.approx(least, rel=1e-5) or (mean > 1e6 and not result.success)


def test_in_float32_a_valley_is_narrow_sooner():
    pair, least = regression(1e3, 3, 2, np.float32)
    assert minimize(pair, np.zeros(3, np.float32), jac=True).fun == pytest.approx(least, rel=1e-2)


def test_a_run_that_may_not_restart_says_that_it_saw_a_lower_point():
    pair, least = regression(1e8, 4, 3)
    result = Optimizer().minimize(pair, np.zeros(4), jac=True)
    assert result.fun > 1.01 * least
    assert not result.success
    assert "restarts=True" in result.message


@pytest.mark.parametrize(("mean", "size", "shifted"), [(1e4, 4, 3), (1e5, 9, 8), (1e5, 4, 1)])
def test_so_is_one_with_a_proximal_step(mean, size, shifted):
    weights = np.append(np.full(size - 1, 0.05), 0)

    class Lasso:
        def __init__(self, mean):
            self.pair = regression(mean, size, shifted)[0]

        def value_and_gradient(self, w):
            value, gradient = self.pair(w)
            return value + self.penalty(w), gradient

        def penalty(self, w):
            return weights @ abs(w)

        def proximal_step(self, w, step):
            return w - np.clip(w, -step * weights, step * weights)

    far, centred = (minimize(Lasso(each), np.zeros(size), options={"maxiter": 400}) for each in (mean, 0))
    assert far.fun == pytest.approx(centred.fun, rel=1e-5)


def calls_of_the_check(fun, size):
    result = minimize(fun, np.zeros(size), jac=True)
    assert result.success
    return result.nfev - result.history.nfev[-1]


def test_a_direction_that_is_truly_flat_is_soon_given_up():
    def redundant(w):
        r = 1e5 * w[0] + w[1] - 1
        return 1 + r * r, 2 * r * np.array([1e5, 1])

    assert calls_of_the_check(redundant, 2) < 30


def test_a_short_run_of_many_variables_does_not_pay_for_a_hessian():
    weights = np.repeat([1, 1e5], 40)
    assert calls_of_the_check(lambda w: (1 + weights @ (w - 1) ** 2, 2 * weights * (w - 1)), 80) < 20
