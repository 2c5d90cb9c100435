"""The default stopping rule: success at every kind of smooth minimum, and nowhere else."""

import numpy as np
import pytest

import optkit
from optkit import minimize
from tests.smooth_problems import START, complex_step, each_method, rosen, rosen_der

RNG = np.random.default_rng(0)
WIDE, TARGET = RNG.standard_normal((3, 6)), RNG.standard_normal(3)

# The function, the start, and its least value.
MINIMA = {
    "at zero": (lambda x: x @ x, [1.0, 2.0, 3.0], 0),
    "at zero, above zero": (lambda x: x @ x + 1, [1.0, 2.0, 3.0], 1),
    "at the start": (rosen, [1.0, 1.0], 0),
    "quartic": (lambda x: (x**4).sum(), [1.0, 2.0], 0),
    "quartic, above zero": (lambda x: ((x - 1) ** 4).sum() + 1, [3.0, 2.0], 1),
    "far from the start": (lambda x: ((x - 1) ** 4).sum(), [1e6], 0),
    "from nearly zero": (lambda x: ((x - 1) ** 2).sum() + 1, [1e-17, 3.0], 1),
    "not isolated": (lambda x: ((WIDE @ x - TARGET) ** 2).sum(), np.zeros(6), 0),
    "with an unused variable": (lambda x: (x[0] - 1) ** 2 + 2, [3.0, 4.0], 2),
    "narrow, far from zero": (lambda x: -np.exp(-((x[0] - 1e6) ** 2)), [1e6 + 0.7], -1),
    "one of many": (lambda x: np.cos(x[0]), [1e5], -1),
    "a whole region": (lambda x: (np.where(x.real > 0, x, 0) ** 2).sum(), [1.0, 2.0], 0),
}
NO_MINIMA = {
    "ridge": (lambda x: 10 * np.sqrt((x[0] - x[1] ** 2) ** 2) + (x[1] - 1) ** 2, [-1.0, 2.0], "kink"),
    "plateau": (lambda x: -np.exp(-x @ x), [40.0, 3.0], "flat"),
    "staircase": (lambda x: (np.round(x.real) ** 2).sum() + 1, [3.2, 4.1], "flat"),
    "maximum": (lambda x: np.cos(x[0]), [0.0], "lower values nearby"),
    "unbounded": (lambda x: x.sum(), [1.0, 2.0], "without limit"),
}


@each_method
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("name", MINIMA)
def test_a_smooth_minimum_is_a_success(name, exact, method):
    fun, start, least = MINIMA[name]
    result = minimize(fun, start, method=method, jac=exact and complex_step(fun))
    assert result.success
    assert result.fun - least < 1e-10
    assert result.njev < 150


@each_method
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("name", NO_MINIMA)
def test_anything_else_is_a_failure_that_says_why(name, exact, method):
    fun, start, reason = NO_MINIMA[name]
    result = minimize(fun, start, method=method, jac=exact and complex_step(fun))
    assert result.status == 2
    assert reason in result.message
    assert result.reason == {"ridge": "stalled", "staircase": "plateau", "maximum": "saddle"}.get(name, name)


@each_method
@pytest.mark.parametrize(("factor", "offset"), [(1, [0.1, 0.1]), (1, [0.01, 0]), (-1, 0), ([1, 0], 0)])
def test_the_zero_of_a_wrong_gradient_is_not_a_success(method, factor, offset):
    result = minimize(rosen, START, method=method, jac=lambda x: rosen_der(x) * factor + offset)
    assert not result.success
    assert "check_gradient" in result.message


@each_method
def test_differences_of_noise_are_not_a_success(method):
    rng = np.random.default_rng(0)
    assert not minimize(lambda x: rosen(x) + 1e-4 * rng.standard_normal(), START, method=method).success


@each_method
def test_an_exact_gradient_leads_through_noisy_values(method):
    rng = np.random.default_rng(0)
    result = minimize(lambda x: rosen(x) + 1 + 1e-9 * rng.random(), START, method=method, jac=rosen_der)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@each_method
def test_a_stiff_variable_does_not_hide_a_soft_one(method):
    weights = np.array([1e20, 1.0])
    result = minimize(lambda x: (weights @ (x - 1) ** 2, 2 * weights * (x - 1)), [3, 3], (), method, True)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_tiny_fixed_steps_are_not_a_success():
    data = np.arange(100.0)
    objective = optkit.FiniteSum(lambda x, rows: np.mean((data[rows] - x[0]) ** 2), 100)
    assert not minimize(objective, [1.0], method="sgd", options={"step_size": 1e-14, "maxiter": 10}).success


def test_a_gtol_below_rounding_is_blamed_and_not_the_gradient():
    result = minimize(
        lambda x: np.exp(x[0]) - 3.3 * x[0] + x[0] ** 4,
        [0.0],
        jac=lambda x: np.exp(x) - 3.3 + 4 * x**3 + 1e-30,
        tol=1e-40,
    )
    assert (result.status, result.reason) == (2, "too_tight")
    assert "Raise gtol" in result.message


def test_a_method_that_does_not_converge_has_its_own_limit_on_iterations():
    method = optkit.methods.get("CG").replace(maxiter=3)
    assert minimize(rosen, START, method=method).nit == 3
    assert minimize(rosen, START, method=method, options={"maxiter": 5}).nit == 5


@each_method
def test_differences_do_not_round_a_ridge_into_a_minimum(method):
    for steepness, *start in np.random.default_rng(0).uniform([1, -2, -2], [30, 2, 2], (4, 3)):

        def ridge(x, steepness=steepness):
            return steepness * abs(x[0] - x[1] ** 2) + (x[1] - 1) ** 2

        result = minimize(ridge, start, method=method, options={"maxfun": 1000})
        assert not result.success or result.fun < 1e-6


@pytest.mark.parametrize(
    ("fun", "dtype", "error"),
    [
        (lambda z: np.cosh(z).sum() + 1e6, float, 1e-3),
        (lambda z: np.cosh(z).sum() * (1 + 1e-13 * np.sin(1e13 * z.sum())), float, 1e-5),
        (lambda z: 1 + 1e-7 * z[0] ** 2 + z[1:] @ z[1:], float, 1e-2),
        (lambda z: np.cosh(z).sum(), np.float32, 1e-2),
    ],
    ids=["large offset", "noisy", "weak variable", "float32"],
)
def test_a_minimum_that_rounding_blurs_is_still_a_success(fun, dtype, error):
    for start in np.random.default_rng(0).standard_normal((6, 4)).astype(dtype):
        result = minimize(lambda x: fun(x - 1), start)
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=error)


@pytest.mark.parametrize("method", ["L-BFGS", "prox-gradient", None])
@pytest.mark.parametrize(("shift", "unit", "lift"), [(2**27, 1, 0), (2**12, 2**20, 0), (0, 1, 2**24)])
def test_a_linear_model_in_awkward_units_is_solved_or_fails(method, shift, unit, lift):
    rng, l1 = np.random.default_rng(0), 0.01 * (method == "prox-gradient")
    X = rng.standard_normal((60, 20))
    y = X @ rng.standard_normal(20) / 20**0.5 + 0.5 + rng.standard_normal(60)
    least = minimize(optkit.LinearObjective(X, y, "squared", l2=1e-3, l1=l1)).fun
    X = (X + shift * np.resize([1, 0, -1, 0], 20)) * unit
    objective = optkit.LinearObjective(X, y + lift, "squared", l2=1e-3 * unit**2, l1=l1 * unit)
    result = minimize(objective, method=method, options={"maxiter": 200})
    assert result.fun < least * (1 + 2e-6) if result.success else method is not None
