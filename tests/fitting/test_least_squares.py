"""Levenberg-Marquardt as pieces, and `least_squares` on top of them."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import optkit
from benchmarks.minimize.nist import regressions
from optkit import Residuals, least_squares, methods, minimize
from optkit.linesearch import Backtracking
from tests.run.test_composed import Wrapper, assert_same_bits, wrapped
from tests.shared_data import FOLDER, needs_data

METHOD, START = methods.get("levenberg-marquardt"), np.array([1.0, 1.0, 0.0])
T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).standard_normal(T.size)


def decay(p, y=Y):
    return p[0] * np.exp(-p[1] * T) + p[2] - y


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)])


BEST = scipy.optimize.least_squares(decay, START, decay_jacobian, ftol=1e-15, xtol=1e-15).x


def recording(fun, points):
    return lambda x: points.append(x.copy()) or fun(x)


@needs_data
def test_every_nist_regression_is_solved_from_both_starts_in_few_calls():
    calls = []
    for problem in regressions(FOLDER):
        for start in problem.starts:
            result = minimize(Residuals(lambda b, p=problem: p.model(b, p.x) - p.y), start)
            assert result.success, problem.name
            assert problem.is_solved_by(result.x), problem.name
            calls.append(result.nfev)
    assert np.median(calls) <= 60


@pytest.mark.parametrize("jac", [None, decay_jacobian])
def test_wrappers_of_the_pieces_and_of_the_objective_give_the_same_bits(jac):
    objective = Residuals(decay, jac, loss="huber", f_scale=0.05)
    assert_same_bits(minimize(Wrapper(objective), START, method=wrapped(METHOD)), minimize(objective, START))


def test_the_damping_rule_and_the_linear_solver_can_be_replaced():
    dampings = []

    def solver(model, weights):
        J = model.jacobian * weights
        return lambda v, damping: (
            dampings.append(damping) or np.linalg.solve(J.T @ J + damping * np.eye(3), v)
        )

    for method in METHOD.replace(solver=solver), METHOD.replace(line_search=Backtracking()):
        result = method.minimize(Residuals(decay), START)
        assert result.success
        assert_allclose(result.x, BEST, rtol=1e-6)
    assert max(dampings) > 1e-6


def test_the_method_names_what_another_objective_lacks():
    with pytest.raises(TypeError, match=r"LevenbergMarquardt.*HasResiduals"):
        minimize(lambda x: x @ x, START, method=METHOD)


def test_every_call_is_counted_and_keeps_the_bounds_and_the_budget():
    points, bounds = [], [(0, 2), (1, 1), (None, None)]
    result = minimize(Residuals(recording(decay, points)), START, bounds=bounds)
    assert (result.success, result.nfev, result.x[0]) == (True, len(points), 2)
    assert np.max(points, axis=0)[:2].tolist() == [2, 1]
    points.clear()
    assert (
        minimize(Residuals(recording(decay, points)), START, options={"maxfun": 7}).nfev == len(points) == 7
    )


def test_a_sparsity_pattern_makes_differences_cheap():
    def broyden(x):
        return (3 - 2 * x) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0)

    pattern = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(2000, 2000))
    result = least_squares(recording(broyden, points := []), -np.ones(2000), jac_sparsity=pattern)
    assert result.cost < 1e-16
    assert sparse.issparse(result.jac)
    assert len(points) < 40


def test_a_maximum_with_a_jacobian_of_full_rank_is_no_success():
    result = minimize(Residuals(lambda x: [x[0], x[0] ** 2 - 2], lambda x: [[1], [2 * x[0]]]), [0.0])
    assert not result.success or result.x**2 == pytest.approx(1.5)


def test_a_wrong_jacobian_is_no_success():
    assert least_squares(decay, START, lambda p: decay_jacobian(p) * [1, -1, 1]).status == -3


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_agree_with_scipy(loss):
    call = {"args": (Y + 3 * (T[7] == T),), "loss": loss, "f_scale": 0.1}
    ours, theirs = least_squares(decay, BEST, **call), scipy.optimize.least_squares(decay, BEST, **call)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert_array_equal(ours.fun, decay(ours.x, *call["args"]))


def test_the_result_has_scipys_fields_and_pickles():
    seen, call = [], {"bounds": (0, [2, 9, 9]), "x_scale": [1, 2, 1], "kwargs": {"y": Y}}
    ours = least_squares(
        decay, START, callback=lambda intermediate_result: seen.append(intermediate_result), **call
    )
    theirs = scipy.optimize.least_squares(decay, START, **call)
    assert ours.keys() >= theirs.keys()
    for name in "x", "cost", "fun", "jac", "grad", "active_mask", "success":
        assert_allclose(pickle.loads(pickle.dumps(ours))[name], theirs[name], atol=1e-4)
    assert (seen[-1].cost, seen[-1].fun.shape) == (ours.cost, T.shape)
    assert (least_squares(decay, START, max_nfev=2).nfev, least_squares(decay, START, max_nfev=2).status) == (
        2,
        0,
    )


@pytest.mark.parametrize("jac", [None, lambda x: np.array([[1, 1j], [1j, 2]])])
def test_a_complex_residual_counts_as_two_real_ones(jac):
    result = least_squares(
        lambda x: np.array([x[0] + 1j * x[1] - 3 - 4j, 1j * x[0] + 2 * x[1] - 1j]), [0, 0], jac
    )
    assert_allclose(result.x, [2, 0.8], rtol=1e-6)


def test_fewer_residuals_than_variables_are_brought_to_zero():
    result = least_squares(lambda x: x @ x - 4, [1.0, 2.0, 3.0])
    assert result.success
    assert result.cost < 1e-16


def test_differences_suit_a_tiny_start_and_a_narrow_peak_far_from_zero():
    assert_allclose(
        least_squares(lambda p: decay(p, 1e9 * Y), [1, 1, 1e-14]).x, BEST * [1e9, 1, 1e9], rtol=1e-5
    )
    peak = np.exp(-((T - 2) ** 2))
    result = least_squares(lambda p: np.exp(-((T + 1e8 - p[0]) ** 2)) - peak - 0.01 * Y, [1e8 + 1.5])
    assert result.success
    assert result.x - 1e8 == pytest.approx(2, abs=0.02)


def test_a_subclass_that_overrides_the_evaluation_is_not_bypassed():
    class Penalized(Residuals):
        def value_and_gradient(self, x):
            value, gradient = super().value_and_gradient(x)
            return value + x @ x / 2, gradient + x

    assert_allclose(minimize(Penalized(lambda x: x - 2), [0.0]).x, 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "call", "complaint"),
    [
        (lambda p: decay(p) * np.nan, {}, "not finite in the initial point"),
        (lambda p: decay(p)[: 30 + (p[0] == 1)], {}, "changed from 31 to 30"),
        (lambda p: None, {}, "arrays of numbers, not None"),
        (lambda p: [], {}, "arrays of numbers"),
        (lambda p: decay(p).real, {"jac": "cs"}, "turn complex with x"),
        (decay, {"jac": lambda p: decay_jacobian(p).T}, r"shape \(3, 40\), but must have shape \(40, 3\)"),
        (decay, {"jac_sparsity": np.ones((40, 2))}, "jac_sparsity has shape"),
        (decay, {"bounds": (2, 3)}, "outside of provided bounds"),
        (decay, {"x_scale": -1}, "x_scale must hold positive"),
        (decay, {"loss": "hubr"}, "Did you mean 'huber'"),
    ],
)
def test_bad_input_gets_a_clear_message(fun, call, complaint):
    with pytest.raises(ValueError, match=complaint):
        optkit.least_squares(fun, START, **call)


def test_complex_parameters_are_fitted():
    A = np.random.default_rng(0).standard_normal((8, 2, 2)) @ [1, 1j]
    result = optkit.least_squares(lambda z: A @ (z - [1 + 2j, -1j]), np.zeros(2, complex))
    assert result.success
    np.testing.assert_allclose(result.x, [1 + 2j, -1j], atol=1e-7)
