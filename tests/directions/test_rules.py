import numpy as np
import pytest
from numpy.testing import assert_allclose

import optkit
from optkit._support.arrays import identity
from optkit.directions import (
    BFGS,
    LBFGS,
    DaiYuan,
    FletcherReeves,
    HagerZhang,
    HestenesStiefel,
    PolakRibierePlus,
)
from optkit.linesearch import StrongWolfe
from optkit.protocols import Position

RULES = [FletcherReeves(), PolakRibierePlus(), HestenesStiefel(), DaiYuan(), HagerZhang(), BFGS(), LBFGS()]


def last_direction(rule, points, gradients):
    state = None
    for x, gradient in zip(points, gradients, strict=True):
        with np.errstate(divide="ignore"):
            vector, state, *_ = rule.direction(state, Position(x, gradient, identity, None, None))
    return vector


@pytest.mark.parametrize("rule", RULES)
def test_exact_searches_solve_a_quadratic_in_n_steps(rule):
    weights = np.array([1.0, 3.0, 10.0, 30.0, 100.0])
    method = optkit.Optimizer(direction=rule, line_search=StrongWolfe(c1=1e-10, c2=1e-9))
    result = optkit.minimize(
        lambda x: (weights @ x**2, 2 * weights * x), np.ones(5), (), method, True, tol=1e-6
    )
    assert (result.success, result.nit) == (True, 5)


@pytest.mark.parametrize("seed", range(10))
def test_hager_zhang_descends_after_any_step(seed):
    points, gradients = np.random.default_rng(seed).standard_normal((2, 3, 4))
    assert (
        last_direction(HagerZhang(), points, gradients) @ gradients[-1]
        <= -7 / 8 * gradients[-1] @ gradients[-1]
    )


def test_lbfgs_is_bfgs_on_its_last_pairs():
    points = np.random.default_rng(0).standard_normal((9, 6))
    gradients = points * np.arange(1, 7) + points**3
    pairs = list(zip(np.diff(points, axis=0), np.diff(gradients, axis=0), strict=True))[-3:]
    s, y = pairs[-1]
    inverse = np.eye(6) * (s @ y) / (y @ y)
    for s, y in pairs:
        turn = np.eye(6) - np.outer(s, y) / (s @ y)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    assert_allclose(last_direction(LBFGS(3), points, gradients), -inverse @ gradients[-1])


@pytest.mark.parametrize("rule", [BFGS(), LBFGS()])
@pytest.mark.parametrize(("s", "y"), [([1e-20, 0], [1e-20, 0]), ([1, 1e-20], [0, 1e-20]), ([1, 0], [-1, 0])])
def test_a_pair_with_no_usable_curvature_is_skipped(rule, s, y):
    points, gradients = np.float32([[0, 0], s]), np.float32([[0, 0], y])
    assert_allclose(last_direction(rule, points, gradients), -gradients[1])
