"""Objectives with a proximal step, and the caller's Hessian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls, rosen, rosen_der, rosen_hess

import optkit
from optkit import testing
from optkit.linesearch import Backtracking, FixedStep, StrongWolfe
from optkit.protocols import Curvature, Direction, HasProx, Position
from tests.linear_problems import classification

A, b = classification(40, 6)


class NonNegative:
    def __init__(self, unit=1.0):
        self.unit = unit

    def value_and_gradient(self, x):
        return self.unit * np.sum((A @ x - b) ** 2) / 2, self.unit * (A @ x - b) @ A

    def penalty(self, x):
        return 0.0

    def proximal_step(self, x, step):
        return np.maximum(x, 0)


class Projected:
    handles_prox = True

    def __init__(self, step):
        self.step = step

    def direction(self, state, position):
        x = position.x
        return Direction(
            position.problem.proximal_step(x - self.step * position.gradient, self.step) - x, step=1
        )


@pytest.mark.parametrize("search", [FixedStep(1.0), Backtracking(), StrongWolfe()])
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("start", [-np.ones(6), nnls(A, b)[0]])
def test_projected_steps_succeed_at_the_solution_in_any_units(search, unit, start):
    optimizer = optkit.Optimizer(direction=Projected(0.01 / unit), line_search=search)
    result = optimizer.minimize(NonNegative(unit), start)
    assert result.success
    assert_allclose(result.x, nnls(A, b)[0], rtol=1e-5, atol=0)


def test_steps_that_are_too_short_to_arrive_are_no_success():
    optimizer = optkit.Optimizer(direction=Projected(1e-30), line_search=FixedStep(1.0))
    assert not optimizer.minimize(NonNegative(), np.ones(6)).success


def test_a_rule_that_cannot_take_the_step_is_refused():
    with pytest.raises(ValueError, match="LBFGS cannot handle"):
        optkit.Optimizer().minimize(NonNegative(), np.ones(6))


def test_a_projection_without_its_penalty_is_refused_and_not_ignored():
    half = type("Half", (NonNegative,), {"penalty": None})()
    with pytest.raises(TypeError, match="no method penalty"):
        optkit.minimize(half, np.ones(6))


def test_a_proximal_rule_runs_on_smooth_problems_and_so_can_be_checked():
    rule = type("Needy", (Projected,), {"needs": (HasProx,)})(1.0)
    testing.check_direction_rule(rule, max_examples=5)


class Lasso(NonNegative):
    def value_and_gradient(self, x):
        value, gradient = super().value_and_gradient(x)
        return value + self.penalty(x), gradient

    def penalty(self, x):
        return np.abs(x).sum()

    def proximal_step(self, x, step):
        return x - np.clip(x, -step, step)


@pytest.mark.parametrize("objective", [NonNegative(), Lasso(), optkit.LinearObjective(A[:, 1:], b, l1=0.01)])
def test_a_sound_objective_with_a_penalty_passes_its_check(objective):
    testing.check_objective(objective, np.ones(6), max_examples=10)


@pytest.mark.parametrize(
    ("members", "text"),
    [
        ({"value_and_gradient": NonNegative.value_and_gradient}, "differences give"),
        ({"penalty": lambda self, x: np.inf}, "answer 0"),
        ({"proximal_step": lambda self, x, step: x}, "does not minimize"),
        ({"gap_bound": lambda self, point, wanted: 0.0}, "gap bound"),
        ({"curvature_model": lambda self, request: Curvature(np.negative)}, "positive definite"),
    ],
)
def test_a_fault_in_what_an_objective_offers_is_caught(members, text):
    with pytest.raises(testing.ConformanceError, match=text):
        testing.check_objective(type("Faulty", (Lasso,), members)(), np.ones(6), max_examples=20)


def test_a_bare_number_is_a_gap_bound():
    class Bounded:
        value_and_gradient, unit = NonNegative.value_and_gradient, 1.0

        def gap_bound(self, point, wanted):
            return point.gradient @ point.gradient / (2 * np.linalg.eigvalsh(A.T @ A)[0])

    assert "gap" in optkit.minimize(Bounded(), np.ones(6)).message


def test_hess_is_called_once_at_each_point():
    points = []

    class Newton:
        def direction(self, state, position):
            hessian = [position.problem.hessian_product(position.x, axis) for axis in np.eye(2)]
            return Direction(-np.linalg.solve(hessian, position.gradient), step=1.0)

    def hess(x):
        points.append(tuple(x))
        return rosen_hess(x)

    result = optkit.minimize(rosen, [-1.2, 1.0], (), optkit.Optimizer(direction=Newton()), rosen_der, hess)
    assert result.success
    assert len(points) == len(set(points)) <= result.nhev / 2


@pytest.mark.parametrize("step", [-1.0, np.nan, None, "0.1"])
def test_a_schedule_that_gives_no_step_size_is_named(step):
    with pytest.raises(ValueError, match="step size at t = 2"):
        optkit.minimize(
            rosen, [0.0, 0.0], method="gd", options={"step_size": lambda t: 1e-3 if t < 2 else step}
        )


def test_a_copy_of_a_position_keeps_what_is_not_unpacked():
    position = Position(*range(6))._replace(last_step=0.5)._replace(x=7)
    assert (tuple(position), position.last_step) == ((7, 1, 2, 3, 4, 5), 0.5)


@pytest.mark.parametrize("unit", [1e3, 1e6, 1e9])
def test_a_column_in_other_units_does_not_hide_that_the_rest_are_unsolved(unit):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 3))
    y, X = X @ [1.0, 3.0, -4.0] + 0.1 * rng.standard_normal(500), X * [unit, 1, 1]
    lasso = optkit.LinearObjective(X, y, "squared", l2=0, l1=1e-3, fit_intercept=False)
    result = optkit.minimize(lasso, method="prox-gradient", options={"maxiter": 200})
    assert not result.success or result.fun == pytest.approx(optkit.minimize(lasso).fun, rel=1e-6)


def test_a_point_that_a_rule_evaluates_outside_the_set_is_not_the_result():
    class Peeking(Projected):
        def direction(self, state, position):
            position.problem.evaluate(np.linalg.lstsq(A, b)[0])
            return super().direction(state, position)

    assert (
        optkit.Optimizer(direction=Peeking(0.01)).minimize(NonNegative(), np.ones(6), maxiter=2).x.min() >= 0
    )
