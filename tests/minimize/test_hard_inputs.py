"""Inputs on which other optimizers have failed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optkit import minimize
from tests.smooth_problems import START, Recorder, each_method, rosen, rosen_der

pytestmark = each_method


@pytest.mark.parametrize("jac", [lambda x: 10 - 1 / x, None])
@pytest.mark.parametrize("outside", [np.inf, np.nan])
@pytest.mark.parametrize("start", [0.9, 5, 50])
def test_a_trial_that_is_not_finite_is_a_step_too_long(method, start, outside, jac):
    result = minimize(lambda x: 10 * x[0] - np.log(x[0]) if x[0] > 0 else outside, start, (), method, jac)
    assert result.success
    assert_allclose(result.x, 0.1, rtol=1e-6)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_nan_at_the_start_stops_after_one_evaluation(method, jac):
    result = minimize(lambda x: np.nan, START, method=method, jac=jac)
    assert (result.status, result.nfev) == (3, 1)
    assert "NaN" in result.message
    assert "x0" in result.message


def test_a_wrong_gradient_reaches_the_minimum_or_is_suspected(method):
    def wrong(x):
        return np.array([-20 * x[0] * (x[1] - x[0] ** 2) - 2 * (1 - x[0]), 20 * (x[1] - x[0] ** 2)])

    result = minimize(lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1, 1], (), method, wrong)
    assert np.allclose(result.x, 1, atol=1e-4) if result.success else "check_gradient" in result.message


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e-8, 0), (1e-100, 0), (1e100, 0)])
def test_the_units_and_origin_of_the_value_do_not_matter(method, scale, offset):
    result = minimize(lambda x: scale * rosen(x) + offset, START, (), method, lambda x: scale * rosen_der(x))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_an_explicit_gtol_is_absolute(method):
    result = minimize(lambda x: 1e-8 * rosen(x), START, method=method, options={"gtol": 1e-5})
    assert (result.success, result.nit) == (True, 0)


@pytest.mark.parametrize("options", [{}, {"maxiter": 1}, {"maxfun": 3}])
def test_a_kink_returns_the_best_point_seen(method, options):
    fun = Recorder(lambda x: abs(x[0]))
    result = minimize(fun, 1.1, method=method, jac=np.sign, options=options)
    assert result.fun == abs(result.x[0]) == np.abs(fun.points).min()
    assert options or result.fun < 1e-8


@pytest.mark.parametrize("returned", [np.float32, float])
def test_differences_suit_a_function_computed_in_float32(method, returned):
    result = minimize(lambda x: returned(np.float32(x[0]) ** 2), 1.0, method=method)
    assert result.success
    assert abs(result.x[0]) < 1e-4


def test_a_float32_start_ends_at_a_float32_minimizer(method):
    def jac(x):
        return np.cos(x) - 1 + x / 500

    result = minimize(lambda x: np.sin(x) - x + x**2 / 1000, np.float32(0.12), method=method, jac=jac)
    x = float(result.x[0])
    assert result.success
    assert result.x.dtype == np.float32
    assert jac(x * (1 - 1e-4)) < 0 < jac(x * (1 + 1e-4))


def test_functions_may_reuse_their_buffer_and_spoil_their_argument(method):
    buffer = np.empty(2)

    def fun(x):
        value, x[:] = rosen(x), np.nan
        return value

    def jac(x):
        buffer[:], x[:] = rosen_der(x), np.nan
        return buffer

    plain, careless = (minimize(f, START, (), method, g) for f, g in ((rosen, rosen_der), (fun, jac)))
    assert_array_equal(careless.history.fun, plain.history.fun)


def test_a_callback_may_keep_its_points(method):
    kept = []
    result = minimize(
        rosen,
        START,
        (),
        method,
        rosen_der,
        callback=lambda intermediate_result: kept.append(intermediate_result.x),
    )
    assert len({tuple(x) for x in kept}) == result.nit


@pytest.mark.parametrize("maxfun", [1, 10, 150, 400])
def test_maxfun_is_hard_under_differences(method, maxfun):
    fun = Recorder(rosen)
    result = minimize(fun, np.zeros(50), method=method, options={"maxfun": maxfun})
    assert len(fun.points) == result.nfev <= maxfun
    assert (result.status, result.fun) == (1, rosen(result.x))


@pytest.mark.parametrize("shape", [(3, 1), (2, 3)])
@pytest.mark.parametrize("jac", [lambda x: 2 * (x - 0.5), None])
def test_an_integer_start_keeps_its_shape(method, jac, shape):
    fun = Recorder(lambda x: ((x - 0.5) ** 2).sum())
    result = minimize(fun, np.ones(shape, int), method=method, jac=jac)
    assert {x.shape for x in fun.points} == {result.x.shape} == {result.jac.shape} == {shape}
    assert_allclose(result.x, 0.5)


def test_a_complex_value_at_a_complex_start_is_refused_with_a_hint(method):
    with pytest.raises(TypeError, match="real part or its modulus"):
        minimize(rosen, [1j, 0], method=method)


def test_a_gradient_of_the_wrong_size_is_refused_with_both_shapes(method):
    with pytest.raises(ValueError, match=r"\(2,\).*\(3,\)"):
        minimize(rosen, np.zeros(3), method=method, jac=lambda x: x[:2])
