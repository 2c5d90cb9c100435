import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import optkit
from optkit import LinearObjective
from optkit.protocols import Point
from tests.linear_problems import SMOOTH_LOSSES, Reference, classification

INTERCEPTS = [{}, {"penalize_intercept": True}, {"fit_intercept": False}]


@pytest.mark.parametrize("intercept", INTERCEPTS)
@pytest.mark.parametrize("loss", [*SMOOTH_LOSSES, "hinge"])
def test_value_gradient_hessian_and_line_follow_the_formula(loss, intercept):
    X, y = classification()
    rng = np.random.default_rng(1)
    arguments = {"loss": loss, "l2": 0.03, "sample_weight": rng.random(len(y)), **intercept}
    objective, reference = LinearObjective(X, y, **arguments), Reference(X, y, **arguments)
    x, p = rng.standard_normal((2, objective.size))

    value, gradient = objective.value_and_gradient(x)
    assert value == pytest.approx(reference.value(x), rel=1e-13)
    np.testing.assert_allclose(gradient, reference.gradient(x), atol=1e-13)
    np.testing.assert_allclose(objective.hessian_product(x, p), reference.hessian(x) @ p, atol=1e-13)
    line, end = objective.line(Point(x, value, gradient), p), x + 0.3 * p
    assert line(0.3) == pytest.approx((reference.value(end), reference.gradient(end) @ p), rel=1e-12)
    np.testing.assert_allclose(line.point(0.3).gradient, reference.gradient(end), atol=1e-13)


def test_subsets_that_cover_the_rows_average_to_the_whole():
    X, y = classification()
    objective = LinearObjective(X, y, sample_weight=np.arange(len(y)))
    x = np.ones(objective.size)
    parts = [objective.subset(rows).value_and_gradient(x)[1] for rows in np.arange(len(y)).reshape(8, -1)]
    np.testing.assert_allclose(np.mean(parts, axis=0), objective.value_and_gradient(x)[1])


@pytest.mark.parametrize("labels", [(0, 1), (1, 2), (False, True), (-3.5, 7.0)])
def test_the_larger_of_two_labels_is_positive(labels):
    X, y = classification()
    x = np.ones(X.shape[1] + 1)
    relabelled = LinearObjective(X, np.where(y > 0, labels[1], labels[0]))
    assert relabelled.value_and_gradient(x)[0] == LinearObjective(X, y).value_and_gradient(x)[0]


@pytest.mark.parametrize(
    "form", [np.asarray, np.asfortranarray, lambda X: X.astype(np.float32), scipy.sparse.csr_array]
)
def test_a_fit_does_not_copy_x(form):
    X, y = classification(50_000, 50)
    X = form(X)
    optkit.minimize(LinearObjective(X, y))  # Loads the kernels.
    tracemalloc.start()
    optkit.minimize(LinearObjective(X, y))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * (X.data.nbytes if scipy.sparse.issparse(X) else X.nbytes)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "hinge"])
@pytest.mark.parametrize("rows", [50, 60_000])
@pytest.mark.parametrize(("bad", "name"), [(np.nan, "NaN"), (np.inf, "infinity"), (-np.inf, "infinity")])
def test_a_non_finite_feature_is_named_with_its_place(bad, name, rows, loss, form):
    X, y = classification(rows)
    X[37, 2] = bad
    with pytest.raises(ValueError, match=f"X contains {name} at row 37, column 2"):
        optkit.minimize(LinearObjective(form(X), y, loss))


X4, Y4 = np.arange(8.0).reshape(4, 2), np.array([1, -1, 1, -1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [1, 2, 3, 1]}, "two classes, but y has 3: 1, 2, 3"),
        ({"y": [1, 1, 1, 1]}, "two classes, but y has 1"),
        ({"y": list("abab")}, "y must hold real numbers"),
        ({"y": [1, np.nan, 1, -1]}, "y contains NaN at row 1"),
        ({"y": [1, 2, np.inf, 3], "loss": "squared"}, "y contains infinity at row 2"),
        ({"y": [1, -1, 1]}, r"4 rows, so y must have shape \(4,\), not \(3,\)"),
        ({"X": np.empty((0, 2)), "y": []}, "no rows"),
        ({"X": np.arange(4.0)}, "two-dimensional"),
        ({"X": X4 * 1j}, "X must hold real numbers"),
        ({"X": np.ma.masked_equal(X4, 3)}, "masked"),
        (
            {"X": scipy.sparse.csr_array(([1.0], [9], [0, 1, 1, 1, 1]), shape=(4, 2))},
            "column indices outside",
        ),
        ({"sample_weight": [1, 1, -2, 1]}, "must not be negative, but is -2 at row 2"),
        ({"sample_weight": [0, 0, 0, 0]}, "positive, finite sum"),
        ({"sample_weight": [1, 1, np.nan, 1]}, "sample_weight contains NaN"),
        ({"sample_weight": [1, 1]}, "sample_weight must have shape"),
        ({"l2": -1}, "l2 must be a finite, non-negative number"),
        ({"l2": np.nan}, "l2 must be"),
        ({"loss": "logistc"}, "Did you mean 'logistic'"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        LinearObjective(**{"X": X4, "y": Y4, **changes})


def test_a_start_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3,\), for 2 weights and the intercept, not \(2,\)"):
        optkit.minimize(LinearObjective(X4, Y4), np.zeros(2))
