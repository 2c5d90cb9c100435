"""The softmax and Poisson objectives on every backend and store. NumPy in memory is the reference."""

import numpy as np
import pytest
import scipy.sparse

import optkit
from optkit import LinearObjective, minimize
from optkit._linear.curvature import multiclass
from optkit._support.arrays import to_host
from tests.backends.problems import FORMS, assert_close, short_run
from tests.linear.test_softmax import classes

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
forms = pytest.mark.parametrize("form", FORMS)


def both(place, form, loss, X, y, **settings):
    """The objective in `place`, and in NumPy."""
    X, weights = scipy.sparse.csr_array(X) if form == "csr" else X, np.arange(len(y)) % 3 + 1
    placed = LinearObjective(place.put(X), place.put(y), loss, 1e-2, place.put(weights), **settings)
    return placed, LinearObjective(X, y, loss, 1e-2, weights, **settings)


@forms
@pytest.mark.parametrize(("loss", "dtype"), [("softmax", np.float32), ("poisson", np.float64)])
def test_the_default_method_reaches_the_same_optimum(place, form, loss, dtype):
    X, y = classes(n=300, count=3)
    order = np.argsort(y)  # No block holds every class.
    placed, local = both(place, form, loss, X[order].astype(dtype), 2 * y[order])
    result = minimize(placed)
    assert result.success
    assert place.holds(result.x)
    assert to_host(result.x).dtype == dtype
    assert_close(result.x, minimize(local).x, 1e-6)


@forms
@pytest.mark.parametrize(("n", "d", "largest"), [(300, 4, 6000), (300, 4, 0), (20, 900, 6000)])
def test_the_models_for_each_class_take_the_same_steps(place, form, n, d, largest, monkeypatch):
    monkeypatch.setattr(multiclass, "_whole_cost", lambda model: np.inf)
    monkeypatch.setattr("optkit._linear.curvature.models.LARGEST_FACTOR", largest)
    placed, local = both(place, form, "softmax", *classes(n, d, 3), fit_intercept=bool(largest))
    assert_close(minimize(placed, options={"maxiter": 2}).x, minimize(local, options={"maxiter": 2}).x, 1e-7)


@pytest.mark.parametrize("method", ["L-BFGS", "slbfgs", "cgvr-paper"])
def test_other_methods_take_the_same_steps_on_softmax(place, method):
    method, options = optkit.methods.get(method), short_run(method)
    placed, local = both(place, "dense", "softmax", *classes(n=300, count=3))
    assert_close(method.minimize(placed, **options).x, method.minimize(local, **options).x, 1e-5)


def test_more_classes_than_an_error_would_show_are_all_kept(place):
    X, _ = classes(n=300)
    assert LinearObjective(place.put(X), place.put(np.arange(300) // 10), "softmax").classes == (*range(30),)


def test_a_negative_count_is_named(place):
    X, y = classes(n=300)
    y[250] = -4
    with pytest.raises(ValueError, match="must not be negative for the Poisson loss, but is -4 at row 250"):
        LinearObjective(place.put(X), place.put(y), "poisson")
