"""The regularization path."""

import numpy as np
import pytest
from sklearn.linear_model import lars_path

from optkit import LinearObjective, minimize, regularization_path
from tests.linear.test_l1 import text, unscaled
from tests.linear_problems import classification


def test_the_lasso_path_is_that_of_least_angle_regression():
    X, y = unscaled("diabetes")
    path = regularization_path(X, y, "squared", ratio=1e-4)
    knots, _, weights = lars_path(X - X.mean(axis=0), y - y.mean(), method="lasso")
    expected = [np.interp(path.l1 / 2, knots[::-1], curve[::-1]) for curve in weights]
    assert path.success
    assert (len(path.l1), path.l1[0], path.l1[-1]) == pytest.approx((30, 2 * knots[0], 2e-4 * knots[0]))
    np.testing.assert_allclose(path.x[:, :-1], np.transpose(expected), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"penalize_intercept": True}, {"fit_intercept": False}])
@pytest.mark.parametrize(("name", "loss"), [("wine", "softmax"), ("diabetes", "poisson")])
def test_each_fit_is_the_one_made_alone_and_the_first_is_just_empty(name, loss, settings):
    X, y = unscaled(name)
    settings = settings | {"l2": 0.01, "sample_weight": 1 + np.arange(len(y)) % 2}
    path = regularization_path(X, y, loss, count=4, **settings)
    for l1, x in zip(path.l1[1:], path.x[1:], strict=True):
        np.testing.assert_allclose(x, minimize(LinearObjective(X, y, loss, l1=l1, **settings)).x, rtol=1e-4)
    weaker = LinearObjective(X, y, loss, l1=0.999 * path.l1[0], **settings)
    assert not path.x[0][weaker.l1_weights > 0].any()
    assert minimize(weaker).x[weaker.l1_weights > 0].any()


def test_a_fit_on_the_path_takes_under_half_the_passes_of_the_hardest_alone():
    X, y = text()
    path = regularization_path(X, y, ratio=0.01, options={"gap_tol": 1e-6})
    alone = minimize(LinearObjective(X, y, l2=0, l1=path.l1[-1]), options={"gap_tol": 1e-6})
    assert path.fun[-1] == pytest.approx(alone.fun, rel=1e-6)
    assert path.passes.mean() < alone.passes / 2


def test_given_strengths_keep_their_order_and_may_repeat_or_be_zero():
    X, y = classification(100, 4)
    path = regularization_path(X.astype(np.float32), y, l1=[0.01, 0.0, 0.1, 0.01])
    assert (path.l1.tolist(), path.x.dtype) == ([0.01, 0.0, 0.1, 0.01], np.float32)
    alone = [minimize(LinearObjective(X, y, l2=0, l1=l1)).fun for l1 in path.l1]
    np.testing.assert_allclose(path.fun, alone, rtol=1e-6)


def test_a_fit_that_fails_is_named():
    path = regularization_path(*classification(100, 4), l1=[0.02, 0.01], options={"maxiter": 1})
    assert (path.success, path.status.tolist()) == (False, [1, 1])
    assert path.message.startswith("At l1=0.02: Maximum number of iterations")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"l1": 30}, "give count"),
        ({"l1": []}, "sequence"),
        ({"l1": [1, -2]}, "one is -2"),
        ({"count": 0}, "count"),
        ({"ratio": 2}, "ratio"),
        ({"options": {"checkpoint": "file"}}, "checkpoint"),
        ({"X": np.zeros((20, 2))}, "no column of X helps"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    X, y = classification(20, 2)
    with pytest.raises(ValueError, match=message):
        regularization_path(**{"X": X, "y": y} | arguments)


def test_ctrl_c_keeps_the_fits_so_far(monkeypatch):
    evaluate = LinearObjective.value_and_gradient

    def interrupted_when_weak(objective, x):
        if objective.l1_weights[0] < 0.02:
            raise KeyboardInterrupt
        return evaluate(objective, x)

    monkeypatch.setattr(LinearObjective, "value_and_gradient", interrupted_when_weak)
    path = regularization_path(*classification(100, 4), l1=[0.001, 0.01, 0.1])
    assert (path.l1.tolist(), path.status.tolist(), path.success) == ([0.01, 0.1], [98, 0], False)


def test_ctrl_c_while_the_strengths_are_chosen_is_not_lost(monkeypatch):
    evaluate, calls = LinearObjective.value_and_gradient, []

    def interrupted_once(objective, x):
        calls.append(x)
        if len(calls) == 1:
            raise KeyboardInterrupt
        return evaluate(objective, x)

    monkeypatch.setattr(LinearObjective, "value_and_gradient", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        regularization_path(*classification(100, 4))
