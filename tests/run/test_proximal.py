"""Objectives with a proximal step, and the caller's Hessian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls, rosen, rosen_der, rosen_hess

import optkit
from optkit.linesearch import Backtracking, FixedStep, StrongWolfe
from optkit.protocols import Direction, Position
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
