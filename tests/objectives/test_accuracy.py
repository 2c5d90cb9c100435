"""What a run learns of rounding, and when it distrusts forward differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optkit import minimize
from tests.smooth_problems import START, each_method, rosen, rosen_der

each_gradient = pytest.mark.parametrize("exact", [True, False])

NEAR_ZERO = np.random.default_rng(0).uniform(-0.2, 0.2, (4, 6))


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


@each_method
def test_forward_differences_do_not_vouch_for_a_gtol(method):
    result = minimize(rosen, START, method=method, options={"gtol": 1e-6})
    assert result.success
    assert np.abs(rosen_der(result.x)).max() <= 1.1e-6


@pytest.mark.parametrize(("jac", "slope"), [(None, np.nan), ("3-point", np.nan), (rosen_der, -1), ("cs", -1)])
def test_a_fixed_variable_has_its_true_slope_or_none(jac, slope):
    result = minimize(rosen, START, jac=jac, bounds=[(0.5, 0.5), (None, None)])
    assert_allclose(result.jac, [slope, 0], atol=1e-4)
