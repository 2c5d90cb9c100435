"""The proximal rules on objectives of a user's own."""

import numpy as np
import pytest
from scipy.optimize import nnls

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


def test_the_working_set_must_be_a_count():
    with pytest.raises(ValueError, match="working_set"):
        optkit.directions.ProximalNewton(working_set=0)
