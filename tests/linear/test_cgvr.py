"""The default method reaches the optimum of linear models, and knows when it has."""

import csv
from functools import lru_cache

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import make_classification

import optkit
from optkit import LinearObjective
from tests.linear_problems import HARDSHIPS, SMOOTH_LOSSES, Reference, classification
from tests.shared_data import FOLDER, needs_data


def fit(X, y, seed=0, **arguments):
    return optkit.minimize(LinearObjective(X, y, **arguments), options={"seed": seed})


def assert_solves(X, y, seed=0, **arguments):
    result = fit(X, y, seed, **arguments)
    reference = Reference(X, y, **arguments)
    assert result.success, result.message
    assert reference.gap(result.x) < 1e-6
    assert result.fun == pytest.approx(reference.value(result.x), rel=1e-7)
    return result


@lru_cache(1)
def read(name):
    from optkit.io import read_libsvm

    X, y = read_libsvm(FOLDER / f"{name}.bz2")
    return X, np.where(y == y.max(), 1.0, -1.0) if len(np.unique(y)) == 2 else y


@lru_cache(1)
def scaled(name, scaling):
    X, y = read(name)
    if scaling == "maxabs":
        X = X.multiply(1 / abs(X).max(axis=0).toarray()).tocsr()
    if scaling == "minmax":
        X = X.toarray()
        low, span = X.min(axis=0), np.ptp(X, axis=0)
        X = 2 * (X - low) / np.where(span > 0, span, 1) - 1
    return X, y


def optima():
    if not FOLDER.is_dir():
        return [None]
    with open(FOLDER / "optima.csv") as file:
        return [pytest.param(row, id="-".join(list(row.values())[:3])) for row in csv.DictReader(file)]


@needs_data
@pytest.mark.parametrize("row", optima())
def test_real_data_reaches_the_reference_optimum(row):
    X, y = scaled(row["data"], row["scaling"])
    hinge, seed = row["loss"] == "hinge", int(row["loss"] == "squared_hinge")
    result = fit(X, y, seed, loss=row["loss"], l2=float(row["l2"]), penalize_intercept=True)
    assert result.success
    assert result.fun == pytest.approx(float(row["optimum"]), rel=1e-4 if hinge else 1e-6, abs=0)
    if (row["data"], row["loss"]) == ("covtype.binary", "logistic"):
        assert result.passes <= 8


@pytest.mark.parametrize("l2", [1e-7, 10])
@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_hard_data_reaches_the_optimum(hardship, loss, l2):
    X, y, weights = HARDSHIPS[hardship](*classification(7000, 8), np.random.default_rng(1))
    assert_solves(X, y, loss=loss, l2=l2, sample_weight=weights)


@pytest.mark.parametrize("intercept", [{}, {"penalize_intercept": True}, {"fit_intercept": False}])
@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
@pytest.mark.parametrize("route", ["rows", "diagonal"])
def test_wide_data_reaches_the_optimum(route, loss, intercept, monkeypatch):
    monkeypatch.setattr("optkit._linear.curvature.models.LARGEST_FACTOR", 100 if route == "rows" else 0)
    X, y = classification(60, 300)
    assert_solves(X + 1, y, loss=loss, l2=1e-2, **intercept)


@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_the_hinge_reaches_the_optimum(hardship):
    X, y, weights = HARDSHIPS[hardship](*classification(1500, 5), np.random.default_rng(2))
    objective = LinearObjective(X, y, "hinge", sample_weight=weights)
    result = optkit.minimize(objective)
    tight = optkit.minimize(objective, options={"gap_tol": 1e-8, "seed": 1})
    reference = Reference(X, y, "hinge", sample_weight=weights)
    assert result.success
    assert result.fun == pytest.approx(reference.value(result.x))
    assert result.fun <= reference.value(tight.x) * (1 + 1e-4)


def test_one_huge_and_one_offset_column():
    X, y = make_classification(100, 60, random_state=0)
    X[:, 0] *= 1e4
    X[:, 1] += 1e4
    assert 100 * assert_solves(X, 2 * y - 1, l2=1 / 200).fun == pytest.approx(12.3543, abs=1e-4)


def test_weights_act_as_repeated_or_absent_rows():
    X, y = classification(200, 5)
    counts = np.ones(200, dtype=int)
    counts[:5], counts[5:50] = 1000, 0
    weighted, repeated = fit(X, y, sample_weight=counts), fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert weighted.fun == pytest.approx(repeated.fun, rel=1e-6)
    np.testing.assert_allclose(weighted.x, repeated.x, atol=1e-2)


def test_a_huge_penalty_leaves_the_log_odds_as_intercept():
    X, _ = classification(10, 3)
    assert fit(X, [1] * 7 + [-1] * 3, l2=5e5).x[-1] == pytest.approx(np.log(7 / 3), abs=1e-4)


@pytest.mark.parametrize("loss", [*SMOOTH_LOSSES, "hinge"])
def test_classes_far_from_the_origin_are_separated(loss):
    x, y = np.r_[np.linspace(98, 99, 20), np.linspace(101, 102, 20)], np.repeat([-1, 1], 20)
    w, b = fit(x[:, None], y, loss=loss).x
    np.testing.assert_array_equal(np.sign(w * x + b), y)


@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_extreme_features_give_a_model_or_a_clear_error(loss):
    X, y = classification(50, 3)
    assert fit(1e100 * X, y, loss=loss).fun == pytest.approx(fit(X, y, loss=loss, l2=0).fun, rel=1e-5)
    assert_solves(4e-208 * (X > 1), y, loss=loss)
    with pytest.raises(ValueError, match="too large"):
        fit(1e200 * X, y, loss=loss)


def test_an_exact_fit_is_a_success():
    X, _ = classification(5000)
    result = fit(X, X @ np.arange(6) + 2, loss="squared", l2=0)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 1, 2, 3, 4, 5, 2], atol=1e-10)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def with_duplicates(X):
    A = scipy.sparse.csr_array(np.column_stack([X, X]) / 2)
    return scipy.sparse.csr_array((A.data, A.indices % X.shape[1], A.indptr), shape=X.shape)


@pytest.mark.parametrize("rows", [300, 12_000])
@pytest.mark.parametrize(
    "form",
    [
        with_duplicates,
        scipy.sparse.csc_matrix,
        scipy.sparse.coo_array,
        np.asfortranarray,
        np.float32,
        read_only,
    ],
)
def test_every_storage_form_gives_the_optimum_and_is_left_unchanged(form, rows):
    X, y = classification(rows)
    X = form(X)
    parts = [X] if isinstance(X, np.ndarray) else [v for v in vars(X).values() if isinstance(v, np.ndarray)]
    before = [part.copy() for part in parts]
    assert_solves(X, y)
    for part, copy in zip(parts, before, strict=True):
        np.testing.assert_array_equal(part, copy)


@pytest.mark.parametrize("method", ["svrg", "cgvr"])
def test_sparse_and_dense_forms_take_the_same_steps(method):
    X, y = classification(20_000)
    X[np.abs(X) < 0.5] = 0
    dense, sparse = (
        [step.x for step in optkit.methods.get(method).iterate(LinearObjective(A, y), seed=3, maxiter=2)]
        for A in (X, scipy.sparse.csr_array(X))
    )
    np.testing.assert_allclose(dense, sparse, atol=1e-9)


def test_passes_count_minibatch_rows():
    X, y = classification(400)
    options = {"maxiter": 2, "batch_size": 40, "inner_steps": 5, "step_size": 0.1}
    result = optkit.minimize(LinearObjective(X, y), method="sgd", options=options)
    assert result.passes == pytest.approx(3 + 11 * 40 / 400)


def test_a_minibatch_that_is_fitted_exactly_does_not_end_the_run():
    X, y = np.ones((1000, 1)), np.r_[np.zeros(999), 1.0]
    method = optkit.Optimizer(
        gradient=optkit.gradients.Minibatch(2), preconditioner=optkit.preconditioners.SampledHessian()
    )
    assert not method.minimize(LinearObjective(X, y, "squared", fit_intercept=False), maxiter=1).success
