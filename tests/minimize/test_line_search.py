import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize._linesearch import LineSearchWarning

from optkit import line_search
from tests.smooth_problems import START, Recorder, rosen, rosen_der


def strong_wolfe_step(f, gradient, x, **settings):
    direction = -gradient(x)
    f, counted = Recorder(f), Recorder(gradient)
    step, fc, gc, value, old_value, new_gradient = line_search(f, counted, x, direction, **settings)
    assert (fc, gc) == (len(f.points), len(counted.points))
    assert (value, old_value) == (f(x + step * direction), f(x))
    assert_array_equal(new_gradient, gradient(x + step * direction))
    assert value <= old_value - 1e-4 * step * direction @ direction
    assert abs(new_gradient @ direction) <= 0.9 * direction @ direction
    return step


@pytest.mark.parametrize("x", [100.0, 1e3, 1e6])
def test_a_first_trial_far_up_a_quartic_is_recovered_from(x):
    assert strong_wolfe_step(lambda x: x[0] ** 4, lambda x: 4 * x**3, np.array([x])) > 0


@pytest.mark.parametrize("amax", [0.4, 0.5, 0.999])
def test_the_step_stays_within_its_cap(amax):
    assert strong_wolfe_step(lambda x: x @ x, lambda x: 2 * x, np.array([4.0, 5.0]), amax=amax) <= amax


def test_an_extra_condition_is_honoured():
    x = np.array(START)
    lower = rosen(x - strong_wolfe_step(rosen, rosen_der, x) * rosen_der(x)) - 1e-3
    step = strong_wolfe_step(rosen, rosen_der, x, extra_condition=lambda step, x, f, g: f < lower)
    assert rosen(x - step * rosen_der(x)) < lower


def test_a_failure_returns_none_and_warns_why():
    x = np.array(START)
    with pytest.warns(RuntimeWarning, match="uphill"):
        answer = line_search(rosen, rosen_der, x, rosen_der(x), rosen_der(x), rosen(x))
    assert answer == (None, 0, 0, None, rosen(x), None)


def test_a_filter_on_scipys_warning_holds():
    x = np.array(START)
    with pytest.warns(LineSearchWarning):
        line_search(rosen, rosen_der, x, rosen_der(x))


def test_no_trial_that_decreases_enough_is_lower_than_the_step_returned():
    rng = np.random.default_rng(0)
    for frequency, depth, length in rng.uniform([1, 0.05, 0.05], [30, 1, 2], (300, 3)):

        def f(x, k=frequency, depth=depth):
            return (x[0] - 3) ** 2 / 6 - depth * np.sin(k * x[0])

        def gradient(x, k=frequency, depth=depth):
            return (x - 3) / 3 - depth * k * np.cos(k * x)

        trials, start = Recorder(f), np.zeros(1)
        value = line_search(trials, gradient, start, np.array([length]), c2=0.3)[3]
        assert (
            value <= min(f(x) for x in trials.points if f(x) <= f(start) + 1e-4 * x @ gradient(start)) + 1e-12
        )
