"""With a free intercept, shifting a column changes no weight."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from optkit import LinearObjective, minimize, regularization_path
from optkit.sklearn import Lasso, Ridge

SHIFTS = np.array([2.0**30, 0, -(2.0**20)])


def data(n, loss="logistic", d=3):
    """The entries have so few digits that shifting them is exact."""
    rng = np.random.default_rng(0)
    X = np.round(256 * rng.standard_normal((n, d))) / 256
    return X, np.digitize(X[:, 0] - X[:, 2] + rng.standard_normal(n), [0, 1] if loss == "softmax" else [0])


@pytest.mark.parametrize(("n", "form"), [(60, scipy.sparse.csr_array), (18_000, np.asarray)])
@pytest.mark.parametrize(
    ("loss", "l1"), [("hinge", 0), ("softmax", 0), ("softmax", 0.01), ("poisson", 0), ("logistic", 0.01)]
)
def test_a_shift_changes_only_the_intercept(n, form, loss, l1):
    X, y = data(n, loss)
    plain, shifted = (minimize(LinearObjective(form(X + by), y, loss, 0.01, l1=l1)) for by in (0, SHIFTS))
    assert shifted.success
    weights = shifted.x[..., :-1]
    found = np.append(weights, (shifted.x[..., -1] + weights @ SHIFTS)[..., None], axis=-1)
    if loss == "softmax":  # Only the differences between the intercepts matter.
        found[:, -1] -= found[:, -1].mean()
    assert_allclose(found, plain.x, atol=2e-2 if loss == "hinge" else 3e-3)


@pytest.mark.parametrize("shift", [1e8, 1e12])
def test_the_lasso_on_a_far_column_needs_no_warning(shift, recwarn):
    assert_allclose(Lasso(0.1).fit(shift + np.arange(3.0)[:, None], [0, 1, 2]).coef_, 0.85, rtol=1e-7)
    assert not recwarn


def test_a_constant_column_gets_no_weight():
    model = Ridge(2).fit([[0, 1.7e12], [1, 1.7e12], [2, 1.7e12]], [1, 3, 5])
    assert model.coef_[1] == 0
    assert_allclose(model.predict([[1, 1.7e12 + 8.64e7]]), 3)


def test_centring_takes_no_copy_of_the_data():
    X, y = data(100_000, d=30)
    X += 2.0**30
    minimize(LinearObjective(X[:10_000], y[:10_000]))  # Loads the kernels.
    tracemalloc.start()
    try:
        assert minimize(LinearObjective(X, y)).success
        assert tracemalloc.get_traced_memory()[1] < X.nbytes / 2
    finally:
        tracemalloc.stop()


def test_derivatives_are_with_respect_to_the_callers_parameters():
    X, y = data(60)
    rows, x = np.column_stack([X + SHIFTS, np.ones(60)]), np.array([1.0, 2, 0, -(2.0**30)])
    objective, hessian = LinearObjective(rows[:, :3], y, "squared", 0), rows.T @ rows / 30
    assert_allclose(objective.value_and_gradient(x)[1], rows.T @ (rows @ x - y) / 30, rtol=1e-6)
    assert_allclose(objective.hessian_product(x, [0, 1, 0, 0]), hessian[1], rtol=1e-6)
    assert_allclose(objective.hessian_block(x, np.arange(4)).matrix(), hessian, rtol=1e-6)


def test_a_path_is_the_same_after_a_shift():
    X, y = data(60)
    plain, shifted = (regularization_path(X + by, y, l1=np.geomspace(0.2, 0.02, 6)) for by in (0, SHIFTS))
    assert shifted.success
    assert_allclose(shifted.x[:, :-1], plain.x[:, :-1], atol=1e-5)
