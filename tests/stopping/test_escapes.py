"""Runs find a way down from a bound, a plateau or a tiny start, or admit that there is no minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optkit import minimize
from tests.smooth_problems import START, Recorder, complex_step, each_method, rosen

each_gradient = pytest.mark.parametrize("exact", [True, False])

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
