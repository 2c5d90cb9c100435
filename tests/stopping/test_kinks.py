"""Success at a kink, where the gradient cannot become small."""

from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import optkit
from optkit import minimize
from tests.smooth_problems import START, complex_step, rosen, rosen_der

each_gradient = pytest.mark.parametrize("exact", [True, False])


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


@pytest.mark.parametrize("exact", [True, False])
def test_lbfgsb_succeeds_at_a_minimum_on_a_kink_so_that_basinhopping_keeps_it(exact):
    def fun(x):
        return abs(x[0]) + 2 * np.sin(2 * x[0]) ** 2

    call = {
        "method": optkit.methods.get("L-BFGS-B"),
        "jac": exact and (lambda x: np.sign(x) + 4 * np.sin(4 * x)),
    }
    assert minimize(fun, [0.3], **call).reason == "kink"
    assert scipy.optimize.basinhopping(fun, [1.7], 30, stepsize=2, minimizer_kwargs=call, rng=0).fun < 1e-6


def test_exponential_smoothing_of_housing_starts_succeeds_on_its_rough_surface(monkeypatch):
    model = pytest.importorskip("statsmodels.tsa.holtwinters.model")
    starts = np.loadtxt(
        Path(model.__file__).parent / "tests/results/housing-data.csv", delimiter=",", skiprows=1, usecols=1
    )
    monkeypatch.setattr(model, "minimize", minimize)
    fit = model.ExponentialSmoothing(starts, "mul", seasonal="add", seasonal_periods=12).fit()
    assert fit.mle_retvals.success
    assert fit.sse < 83_665  # Where SciPy stops.


@pytest.mark.parametrize("seed", range(9))
def test_a_success_among_many_kinks_is_at_the_minimum(seed):
    rng, size = np.random.default_rng(seed), 2 + seed % 3
    A, b, slacks = rng.standard_normal((12, size)), rng.standard_normal(12), -np.eye(12)
    costs, limits = np.r_[np.zeros(size), np.ones(12)], np.block([[A, slacks], [-A, slacks]])
    least = scipy.optimize.linprog(costs, limits, np.r_[b, -b], bounds=(None, None)).fun
    for jac in (None, lambda x: np.sign(A @ x - b) @ A):
        result = minimize(
            lambda x: np.abs(A @ x - b).sum(), np.zeros(size), (), "L-BFGS-B", jac, options={"maxfun": 1500}
        )
        assert not result.success or result.fun < 1.001 * least
