"""The named methods, at their default options."""

import subprocess
import sys

import numpy as np
import pytest

import optkit
from tests.linear_problems import Reference, classification
from tests.pieces import METHODS


@pytest.mark.parametrize(("scale", "loss"), [(0.03, "logistic"), (1, "squared_hinge"), (30, "logistic")])
@pytest.mark.parametrize(("method", "gap"), [("svrg", 1e-5), ("slbfgs", 1e-5), ("sgd", 3e-2), ("gd", 3e-2)])
def test_fixed_step_methods_choose_a_working_step(method, gap, loss, scale):
    X, y = classification(1000)
    arguments = {"X": scale * X, "y": y, "loss": loss, "fit_intercept": False}
    result = optkit.minimize(optkit.LinearObjective(**arguments), method=method, options={"maxiter": 30})
    assert Reference(**arguments).gap(result.x) < gap


@pytest.mark.parametrize("method", METHODS)
def test_every_method_descends_on_the_hinge(method):
    X, y = classification(1000)
    result = optkit.minimize(optkit.LinearObjective(X, y, "hinge"), method=method, options={"maxiter": 12})
    assert result.fun == pytest.approx(Reference(X, y, "hinge").value(result.x))
    assert result.fun < 0.7


def test_a_step_that_is_too_long_is_reported_and_the_best_point_kept():
    objective = optkit.LinearObjective(*classification(), loss="squared")
    result = optkit.minimize(objective, method="svrg", options={"step_size": 1e3})
    assert (result.status, result.fun) == (3, 1.0)
    assert "step_size" in result.message


def curve_fit_sum(with_gradient):
    """A nonconvex sum whose variables have very different units."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 500, 20_000)
    y = 40 * np.exp(-0.01 * t) + 3 + rng.standard_normal(len(t))

    def fun(x, rows):
        return np.mean((x[0] * np.exp(-x[1] * t[rows]) + x[2] - y[rows]) ** 2)

    def jac(x, rows):
        decay = np.exp(-x[1] * t[rows])
        residuals = x[0] * decay + x[2] - y[rows]
        return 2 * np.array([decay, -x[0] * t[rows] * decay, np.ones(len(rows))]) @ residuals / len(rows)

    return optkit.FiniteSum(fun, len(t), jac if with_gradient else None), jac


@pytest.mark.parametrize("with_gradient", [True, False])
@pytest.mark.parametrize("method", ["cgvr", "qnvr"])
def test_both_defaults_for_sums_solve_a_users_nonconvex_sum(with_gradient, method):
    objective, jac = curve_fit_sum(with_gradient)
    result = optkit.minimize(objective, [10.0, 0.002, 0.0], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [40, 0.01, 3], rtol=0.02)
    assert np.abs(jac(result.x, np.arange(objective.n_terms)) * result.x).max() < 1e-4


@pytest.mark.parametrize("options", [{}, {"maxiter": 1}, {"maxfun": 3}])
def test_cgvr_keeps_a_start_that_is_already_optimal(options):
    objective = optkit.LinearObjective(*classification(20_000))
    best = optkit.minimize(objective, options={"gap_tol": 1e-14})
    assert optkit.minimize(objective, best.x, options={"seed": 1, **options}).fun <= best.fun * (1 + 1e-14)


def test_the_seed_decides_the_run():
    objective = optkit.LinearObjective(*classification(5000))
    first, again, other = (optkit.minimize(objective, options={"seed": seed}).x for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_importing_optkit_and_solving_a_small_problem_load_no_heavy_library():
    program = (
        "import optkit, sys; optkit.minimize(optkit.LinearObjective([[0], [1]], [0, 1]));"
        "print({'numba', 'sklearn', 'matplotlib', 'cupy', 'dask', 'pandas', 'hypothesis'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


@pytest.mark.parametrize("intercept", [{}, {"penalize_intercept": True}])
@pytest.mark.parametrize("method", ["L-BFGS", "CG"])
def test_methods_with_no_hessian_stop_on_a_linear_models_own_bound(method, intercept):
    X, y = classification(8000, 10)
    arguments = {"X": X + 2, "y": y, "loss": "squared_hinge", **intercept}
    result = optkit.minimize(optkit.LinearObjective(**arguments), method=method)
    assert "gap" in result.message
    assert Reference(**arguments).gap(result.x) < 1e-6


@pytest.mark.parametrize("method", ["cgvr", "qnvr", "svrg", "sgd"])
def test_a_term_that_turns_nan_leaves_the_lowest_finite_point(method):
    def mean(x, rows):
        return np.nan if x[0] > 2 and 7 in rows else (x[0] - 5) ** 2, 2 * (x - 5)

    terms = optkit.FiniteSum(mean, 5000, jac=True)
    result = optkit.minimize(terms, [0.0], method=method, options={"maxiter": 3})
    assert result.fun == (result.x[0] - 5) ** 2 <= 25
    assert result.x[0] <= 2
