import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from tests.smooth_problems import START, Recorder, rosen


@pytest.mark.parametrize(("scheme", "rtol"), [("2-point", 1e-5), ("3-point", 1e-7), ("cs", 1e-14)])
def test_steps_follow_each_variables_scale(scheme, rtol):
    units = np.array([1e-9, 1.0, 1e9])
    result = optkit.minimize(lambda x: np.exp(x / units).sum(), units, jac=scheme, options={"maxiter": 0})
    assert_allclose(result.jac, np.e / units, rtol=rtol)


def test_a_step_that_the_value_cannot_feel_is_lengthened():
    assert_allclose(optkit.Function(lambda x: 1e9 + x[0]).value_and_gradient(np.ones(1))[1], 1, rtol=1e-2)


def test_the_edge_of_a_domain_is_differenced_from_inside():
    function = optkit.Function(lambda x: 3 * x[0] if x[0] >= 1 else np.nan)
    assert_allclose(function.value_and_gradient(np.ones(1))[1], 3, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "offsets"),
    [
        ({"eps": [0.25, 0.5]}, [[0.25, 0], [0, 0.5]]),
        ({"finite_diff_rel_step": 0.25}, [[0.5, 0], [0, 1], [-0.5, 0], [0, -1]]),
    ],
)
def test_chosen_steps_are_taken_as_given(options, offsets):
    fun = Recorder(rosen)
    optkit.minimize(fun, [2.0, 4.0], options={"maxiter": 0, **options})
    assert_array_equal(fun.points[1:] - fun.points[0], offsets)


def test_a_trial_costs_a_slope_and_not_a_gradient():
    result = optkit.minimize(rosen, np.zeros(30), method="CG", options={"maxiter": 10})
    assert result.njev == 11


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(("fun", "workers"), [(rosen, 2), (lambda x: rosen(x), 2), (rosen, map)])
def test_workers_leave_the_run_unchanged(fun, workers):
    serial, parallel = (
        optkit.minimize(fun, START, options={"workers": w, "maxiter": 5}) for w in (None, workers)
    )
    assert_array_equal(parallel.x, serial.x)
    assert parallel.nfev == serial.nfev
