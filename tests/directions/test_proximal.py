"""The proximal rules on objectives of a user's own."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import optkit

_rng = np.random.default_rng(0)
A, B = _rng.standard_normal((60, 30)), _rng.standard_normal(60)


class NonNegative:
    def value_and_gradient(self, x):
        residuals = A @ x - B
        return residuals @ residuals / 2 + self.penalty(x), A.T @ residuals

    def penalty(self, x):
        return 0.0

    def proximal_step(self, x, step):
        return np.maximum(x, 0)


class WeightedLasso(NonNegative):
    l1_weights = np.linspace(0, 10, 30)

    def penalty(self, x):
        return self.l1_weights @ abs(x)

    def proximal_step(self, x, step):
        return np.sign(x) * np.maximum(abs(x) - step * self.l1_weights, 0)


def test_the_default_for_any_proximal_step_finds_the_constrained_optimum():
    result = optkit.minimize(NonNegative(), -np.ones(30))
    assert result.success
    np.testing.assert_allclose(result.x, nnls(A, B)[0], rtol=1e-5)


@pytest.mark.parametrize("working_set", [1, 128])
def test_both_methods_agree_on_a_users_l1_penalty(working_set):
    newton = optkit.minimize(
        WeightedLasso(), np.ones(30), options={"working_set": working_set, "gap_tol": 1e-12}
    )
    gradient = optkit.minimize(WeightedLasso(), np.ones(30), method="prox-gradient")
    assert newton.success
    assert gradient.success
    assert 5 < np.count_nonzero(newton.x) < 25
    np.testing.assert_allclose(newton.x, gradient.x, rtol=1e-3)


def test_proximal_newton_refuses_another_penalty():
    with pytest.raises(ValueError, match='method="panoc"'):
        optkit.minimize(NonNegative(), np.ones(30), method="prox-newton")


class Composite:
    """Least squares, with a penalty or a set. It keeps the points at which it is evaluated."""

    def __init__(self, X, y, proximal_step, penalty=lambda x: 0.0):
        self.X, self.y, self.proximal_step, self.penalty, self.points = X, y, proximal_step, penalty, []

    def value_and_gradient(self, x):
        self.points.append(x.copy())
        residuals = self.X @ x - self.y
        return residuals @ residuals / 2 + self.penalty(x), residuals @ self.X


def grouped(X, y, width, weight):
    def lengths(x):
        return np.linalg.norm(x.reshape(-1, width), axis=1)

    def shrunk(x, step):
        return x * np.repeat(np.maximum(1 - step * weight / np.maximum(lengths(x), 1e-300), 0), width)

    return Composite(X, y, shrunk, lambda x: weight * lengths(x).sum())


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("scales", [np.logspace(-2, 2, 30), [1, 1e6, 1]], ids=["1e±2", "1e6"])
def test_panoc_meets_the_optimality_conditions_whatever_the_scales(scales, width):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, len(scales)))
    X, y = X * scales, X.sum(axis=1) + rng.standard_normal(500)
    result = optkit.minimize(grouped(X, y, width, 20.0), np.zeros(len(scales)))
    assert result.success
    assert result.nfev < 300
    x, slopes, units = (np.reshape(each, (-1, width)) for each in (result.x, (y - X @ result.x) @ X, scales))
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    free = lengths[:, 0] > 0
    assert np.all(abs(slopes[free] - 20 * x[free] / lengths[free]) <= 1e-3 * units[free])
    assert np.all(np.linalg.norm(slopes[~free], axis=1) <= 20)


def test_panoc_evaluates_and_reports_only_points_of_the_set():
    objective = Composite(A * np.logspace(-1, 1, 30), B, lambda x, _: np.clip(x, -0.1, 0.07))
    result = optkit.minimize(objective, np.ones(30))
    assert result.success
    assert (np.min(objective.points), np.max(objective.points)) == (-0.1, 0.07)
    np.testing.assert_allclose(result.x, lsq_linear(objective.X, B, (-0.1, 0.07), "bvls").x, atol=1e-6)


@pytest.mark.parametrize("on_file", [False, True])
def test_a_run_of_the_earlier_default_resumes_with_no_method_named(on_file, tmp_path):
    saving = {"checkpoint": tmp_path / "run"} if on_file else {}
    call = {"fun": NonNegative(), "x0": np.ones(30)}
    part = optkit.minimize(**call, method="prox-gradient", options={"maxiter": 5} | saving)
    resumed = optkit.minimize(**call, options=saving or {"state": part.state})
    np.testing.assert_array_equal(
        resumed.history.fun, optkit.minimize(**call, method="prox-gradient").history.fun
    )


def test_the_working_set_must_be_a_count():
    with pytest.raises(ValueError, match="working_set"):
        optkit.directions.ProximalNewton(working_set=0)
