"""The Poisson objective."""

from decimal import Decimal

import numpy as np
import pytest
import scipy.sparse
from scipy.special import xlogy

from optkit import LinearObjective, minimize, testing
from optkit.losses import Poisson
from optkit.protocols import DualRequest
from tests.linear.test_softmax import rows  # noqa: F401

pytestmark = pytest.mark.usefixtures("rows")


def counts(n=300, level=1.0):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 4)) * (rng.random((n, 4)) < 0.7)
    return X, rng.poisson(level * np.exp(X @ [1, -0.5, 0.2, 0]))


def gap(X, y, x, l2=1e-4):
    """Newton's decrement relative to the value."""
    A, ridge = np.column_stack([X, np.ones(len(y))]), 2 * l2 * np.array([1] * X.shape[1] + [0])
    mean = np.exp(A @ x)
    gradient = A.T @ (mean - y) / len(y) + ridge * x
    decrement = gradient @ np.linalg.solve(A.T * mean @ A / len(y) + np.diag(ridge), gradient)
    return decrement / 2 / (np.mean(xlogy(y, y / mean) + mean - y) + ridge @ x**2 / 2)


@pytest.mark.parametrize("y", [0, 1e-320, 0.25, 1, 7, 1e9])
@pytest.mark.parametrize("z", [-800, -3, 0, 0.2, 1.9, 20.7232, 99])
def test_the_value_is_half_the_deviance_to_many_digits(y, z):
    objective = LinearObjective([[1.0]], [y], "poisson", 0, fit_intercept=False)
    value, slope = objective.value_and_gradient(np.array([z]))
    count, log_mean = Decimal(y), Decimal(z)
    exact = log_mean.exp() - count * log_mean + (count * count.ln() if y else 0) - count
    assert value == pytest.approx(float(exact), rel=1e-9, abs=1e-300)
    assert slope[0] == pytest.approx(float(log_mean.exp() - count), rel=1e-9, abs=1e-300)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("level", [0.02, 1, 1e4, 1e12])
def test_counts_of_any_size_are_fitted_on_unscaled_columns(form, level):
    X, y = counts(level=level)
    X = X * [1, 1e4, 1e-2, 1] + [0, 0, 0, 2000]
    result = minimize(LinearObjective(form(X), y, "poisson"))
    assert result.success
    assert gap(X, y, result.x) < 1e-9


@pytest.mark.parametrize("start", [30.0, 1e3, 1e8, -1e3])
def test_a_start_whose_mean_would_overflow_still_converges(start):
    X, y = counts()
    result = minimize(LinearObjective(X, y, "poisson"), np.full(5, start))
    assert result.success
    assert gap(X, y, result.x) < 1e-12


def test_the_continuation_is_the_same_smooth_function_everywhere():
    objective = LinearObjective([[1.0]], [3], "poisson", 0, fit_intercept=False)
    for z in (100 - 1e-4, 100 + 1e-4, 1e5):
        (below, _), (value, slope), (above, _) = (
            objective.value_and_gradient(np.array([z + offset])) for offset in (-1e-3, 0, 1e-3)
        )
        assert value == pytest.approx(Poisson().value(np.array([z]), np.array([3.0]))[0], rel=1e-13)
        assert slope[0] == pytest.approx((above - below) / 2e-3, rel=1e-6)


def test_the_loss_conforms():
    testing.check_loss(Poisson(), max_examples=40)


def test_a_negative_count_is_named():
    with pytest.raises(ValueError, match="y must not be negative for the Poisson loss, but is -2 at row 1"):
        LinearObjective(np.eye(3), [1, -2, -3], "poisson")


@pytest.mark.parametrize("level", [0.1, 30, 1e6])
@pytest.mark.parametrize("warm", [False, True])
def test_the_dual_s_bound_holds_where_the_hessian_is_dear(level, warm, monkeypatch):
    monkeypatch.setattr("optkit._linear.curvature.models.LARGEST_FACTOR", 0)
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(size)[rng.integers(size, size=2000)] for size in (5, 30, 60)])
    y = rng.poisson(level * np.exp(X @ rng.normal(0, 0.4, 95)))
    objective = LinearObjective(X, y, "poisson", 1e-3 * level)
    start = minimize(LinearObjective(X, y, "poisson", 2e-3 * level)).x if warm else np.zeros(96)
    request = DualRequest(start, None, 0.0, 60, rng, lambda passes: None)
    result = minimize(objective, start)
    assert result.success
    assert gap(X, y, result.x, 1e-3 * level) < 1e-6
    assert result.fun * (1 - 1e-3) < objective.dual_ascent(request).floor <= result.fun * (1 + 1e-9)
