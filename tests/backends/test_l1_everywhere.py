"""The l1 penalty on every backend and store. NumPy in memory is the reference."""

import numpy as np
import pytest
import scipy.sparse

import optkit
from optkit import LinearObjective, minimize, regularization_path
from optkit._support.arrays import to_host
from tests.backends.problems import FORMS, assert_close, data
from tests.linear.test_softmax import classes

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("loss", "dtype", "by_products"),
    [("logistic", np.float32, False), ("softmax", np.float64, False), ("poisson", np.float64, True)],
)
def test_a_working_set_finds_the_same_zeros(place, form, loss, dtype, by_products, monkeypatch):
    X, y = classes(n=200, d=20, count=2 if loss == "logistic" else 3)
    X, weights = X.astype(dtype), np.arange(len(y)) % 3
    X = scipy.sparse.csr_array(X) if form == "csr" else X
    local = minimize(LinearObjective(X, y, loss, 1e-3, weights, l1=0.08), method="prox-newton")
    if by_products:
        monkeypatch.setattr("optkit._linear.l1.hessian.MATRIX_ENTRIES", 0)
        monkeypatch.setattr("optkit._linear.l1.hessian.MATRIX_SHARE", 0)
    placed = LinearObjective(place.put(X), place.put(y), loss, 1e-3, place.put(weights), l1=0.08)
    result = minimize(placed, method="prox-newton", options={"working_set": 2, "gap_tol": 1e-10})
    assert result.success
    assert place.holds(result.x)
    assert to_host(result.x).dtype == dtype
    assert 0.25 < np.mean(local.x == 0) < 0.9
    np.testing.assert_array_equal(to_host(result.x) == 0, local.x == 0)
    assert_close(result.x, local.x, 1e-4)


def test_a_path_is_fitted_where_the_data_is(device):
    X, y = data()
    path = optkit.regularization_path(device.put(X), device.put(y), "logistic", count=5)
    assert device.holds(path.x)
    assert_close(path.x, optkit.regularization_path(X, y, "logistic", count=5).x, 1e-5)


def test_a_path_is_the_same_and_stays_in_place(place):
    X, y = classes(n=200, d=5, count=3)
    path = regularization_path(place.put(X), place.put(y), "softmax", count=4, ratio=0.2)
    assert path.success
    assert place.holds(path.x)
    assert_close(path.x, regularization_path(X, y, "softmax", count=4, ratio=0.2).x, 1e-6)


@pytest.mark.parametrize("l1", [0, 0.01])
def test_far_columns_in_blocks_are_centred(store, l1):
    X, y = data(n=200)
    X = np.round(256 * X) / 256
    result = minimize(LinearObjective(store.put(X + 2.0**30), store.put(y), l1=l1))
    assert result.success
    assert_close(result.x[:-1], minimize(LinearObjective(X, y, l1=l1)).x[:-1], 1e-4)
