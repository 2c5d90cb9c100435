"""Linear models with the l1 penalty."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from sklearn import datasets, linear_model

import optkit
from optkit import LinearObjective, minimize
from optkit._linear.l1 import hessian
from optkit.directions import _proximal_newton
from tests.linear_problems import classification


class Huber:
    """A user's loss. It has no curvature far from the targets, and so none at the start."""

    def value(self, z, y):
        return np.where(abs(z - y) < 1, (z - y) ** 2 / 2, abs(z - y) - 0.5)

    def derivative(self, z, y):
        return np.clip(z - y, -1, 1)


def unscaled(name):
    options = {"scaled": False} if name == "diabetes" else {}
    return getattr(datasets, f"load_{name}")(return_X_y=True, **options)


def text(n=400, d=1500, seed=0):
    """Counts of words that follow Zipf's law, with two classes."""
    rng = np.random.default_rng(seed)
    words = rng.choice(d, (n, 30), p=(frequencies := 1 / np.arange(1, d + 1)) / frequencies.sum())
    X = scipy.sparse.csr_array((np.ones(words.size), words.ravel(), np.arange(0, words.size + 1, 30)), (n, d))
    scores = X @ rng.standard_normal(d) + rng.standard_normal(n)
    return X, np.where(scores > np.quantile(scores, 0.3), 1.0, -1.0)


def assert_optimal(objective, result, tolerance=1e-4):
    """The optimality conditions, relative to l1."""
    assert result.success
    value, gradient = objective.value_and_gradient(result.x)
    weights = objective.l1_weights
    errors = np.where(result.x == 0, abs(gradient) - weights, abs(gradient + weights * np.sign(result.x)))
    assert errors.max() <= tolerance * weights.max()
    assert result.fun == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("penalize_intercept", [False, True])
def test_the_value_has_the_penalty_and_the_gradient_has_not(penalize_intercept):
    X, y = classification(50, 3)
    x, settings = np.array([1.0, -2.0, 0.0, 4.0]), {"penalize_intercept": penalize_intercept}
    value, gradient = LinearObjective(X, y, l1=0.5, **settings).value_and_gradient(x)
    smooth = LinearObjective(X, y, **settings)
    assert value == pytest.approx(smooth.value_and_gradient(x)[0] + (3.5 if penalize_intercept else 1.5))
    np.testing.assert_array_equal(gradient, smooth.value_and_gradient(x)[1])
    assert smooth.penalty is smooth.proximal_step is smooth.l1_weights is None
    stepped = LinearObjective(X, y, l1=0.5, **settings).proximal_step(x, 3.0)
    assert stepped.tolist() == [0.0, -0.5, 0.0, 2.5 if penalize_intercept else 4.0]


@pytest.mark.parametrize(("alpha", "l1_ratio"), [(10.0, 1.0), (0.3, 1.0), (30.0, 0.5)])
def test_the_elastic_net_has_scikit_learns_coefficients_and_zeros(alpha, l1_ratio):
    X, y = unscaled("diabetes")
    weights = np.arange(len(y)) % 3
    peer = linear_model.ElasticNet(alpha, l1_ratio=l1_ratio, tol=1e-14, max_iter=10**6).fit(X, y, weights)
    x = minimize(LinearObjective(X, y, "squared", alpha * (1 - l1_ratio), weights, l1=2 * alpha * l1_ratio)).x
    np.testing.assert_allclose(x, [*peer.coef_, peer.intercept_], rtol=1e-6)


@pytest.mark.parametrize(("l1", "l2", "penalize_intercept"), [(0.1, 0, False), (1e-3, 1e-3, True)])
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("breast_cancer", "logistic"),
        ("breast_cancer", "squared_hinge"),
        ("breast_cancer", optkit.losses.Hinge(0.5)),
        ("diabetes", "poisson"),
        ("diabetes", Huber()),
        ("wine", "softmax"),
    ],
)
def test_every_smooth_loss_converges_on_unscaled_data(name, loss, l1, l2, penalize_intercept):
    objective = LinearObjective(*unscaled(name), loss, l2, penalize_intercept=penalize_intercept, l1=l1)
    assert_optimal(objective, minimize(objective, options={"maxiter": 60}))


@pytest.mark.parametrize("intercept", [{}, {"fit_intercept": False}, {"penalize_intercept": True}])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_coordinate_descent_products_and_the_matrix_agree(loss, intercept, monkeypatch):
    X, y = text()
    y[::3] += loss == "softmax" and (y[::3] > 0)
    settings = {"l2": 1e-4, "l1": 0.01, "sample_weight": 1 + np.arange(len(y)) % 2, **intercept}
    monkeypatch.setattr(_proximal_newton, "USUAL_DESCENT", np.inf)
    exact = minimize(LinearObjective(X, y, loss, **settings))
    monkeypatch.undo()
    monkeypatch.setattr(hessian, "MATRIX_ENTRIES", 0)
    monkeypatch.setattr(hessian, "MATRIX_SHARE", 0)
    for matrix in (X, X[:, :100].toarray()):
        objective = LinearObjective(matrix, y, loss, **settings)
        assert_optimal(objective, minimize(objective, options={"gap_tol": 1e-12}))
    swept = minimize(LinearObjective(X, y, loss, **settings))
    np.testing.assert_array_equal(swept.x == 0, exact.x == 0)
    np.testing.assert_allclose(swept.x, exact.x, atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_block_is_the_hessian_on_its_variables(form, loss):
    X, y = unscaled("iris")
    objective = LinearObjective(form(X), y if loss == "softmax" else y > 0, loss, 0.1, 1 + y, l1=0.1)
    variables, x = np.array([1, 2, 4, 5, 13] if loss == "softmax" else [1, 2, 4]), np.zeros(objective.size)
    x[variables] = np.linspace(-0.3, 0.2, len(variables))
    shape, units = objective.l1_weights.shape, np.eye(objective.size)[variables]
    whole = np.array([objective.hessian_product(x.reshape(shape), u.reshape(shape)).ravel() for u in units])
    expected, block = whole[:, variables], objective.hessian_block(x, variables)
    held = expected.copy()
    held[2, 2] *= 2 if loss == "softmax" else 1  # This curvature holds the sum of the intercepts.
    np.testing.assert_allclose(block.matrix(), held, rtol=1e-10)
    expected = expected if block.descend else held
    np.testing.assert_allclose(block.diagonal(), np.diag(expected), rtol=1e-10)
    np.testing.assert_allclose(block.product(x[variables]), expected @ x[variables], rtol=1e-10)


def test_the_softmax_intercepts_sum_to_zero():
    intercepts = minimize(LinearObjective(*unscaled("wine"), "softmax", 0, l1=0.01)).x[:, -1]
    assert abs(intercepts.sum()) < 1e-6 < abs(intercepts).min()


def test_more_columns_than_rows_keep_no_more_weights_than_rows():
    rng = np.random.default_rng(0)
    objective = LinearObjective(
        rng.standard_normal((20, 600)), rng.standard_normal(20), "squared", 0, l1=1e-4
    )
    assert_optimal(objective, result := minimize(objective))
    assert np.count_nonzero(result.x) == 20


def test_a_hard_margin_on_wide_data_takes_few_steps():
    rng = np.random.default_rng(0)
    objective = LinearObjective(
        rng.standard_normal((30, 900)), np.arange(30) % 2, "squared_hinge", 0, l1=1e-5
    )
    assert_optimal(objective, best := minimize(objective, options={"maxiter": 50}))
    for gap in (1e-3, 1e-4, 1e-6):
        assert minimize(objective, options={"gap_tol": gap}).fun <= (1 + gap) * best.fun


@pytest.mark.parametrize("rare", [False, True])
def test_a_sampled_hessian_reaches_the_optimum_even_if_it_misses_columns(rare, monkeypatch):
    monkeypatch.setattr(_proximal_newton, "WORTH_SAMPLING", 0)
    X, y = classification(3000, 10)
    if rare:
        X[3:, :3] = 0
    objective = LinearObjective(X, y, "squared", 0, l1=1e-5)
    sampled, whole = minimize(objective), minimize(objective, options={"sample": 3000})
    assert_optimal(objective, sampled)
    assert sampled.nit > whole.nit == 1


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_repeated_constant_and_empty_columns_change_nothing(form):
    X, y = classification(100, 4)
    padded = np.column_stack([np.tile(X, 50), np.ones(100), np.zeros(100)])
    result = minimize(LinearObjective(form(padded), y, l2=0, l1=0.01))
    assert result.success
    assert result.fun == pytest.approx(minimize(LinearObjective(X, y, l2=0, l1=0.01)).fun, rel=1e-10)
    assert not result.x[-3:-1].any()


def test_a_column_of_timestamps_is_no_obstacle():
    X, y = unscaled("diabetes")
    centred = minimize(LinearObjective(np.column_stack([X, 1e3 * y[::-1]]), y, "squared", 0, l1=1e-3))
    result = minimize(LinearObjective(np.column_stack([X, 1.7e9 + 1e3 * y[::-1]]), y, "squared", 0, l1=1e-3))
    assert result.success
    np.testing.assert_allclose(result.x[:-1], centred.x[:-1], rtol=1e-4)


def test_the_curvature_of_an_outlying_row_does_not_end_the_run():
    X, y = classification(200, 3)
    rest = minimize(LinearObjective(X, y, l2=0, fit_intercept=False, l1=0.01))
    X[0] = 1e12 * y[0] * rest.x
    objective = LinearObjective(X, y, l2=0, fit_intercept=False, l1=0.01)
    assert minimize(objective, options={"gap_tol": 1e-2}).fun < 1.02 * rest.fun


def test_a_strong_penalty_leaves_the_intercept_alone():
    X, y = unscaled("diabetes")
    result = minimize(LinearObjective(X, y, "poisson", l1=1e6), np.full(11, 1e-3))
    assert result.success
    assert result.x.tolist() == [0.0] * 10 + [pytest.approx(np.log(y.mean()))]


def test_a_start_that_is_all_but_optimal_gets_its_zeros():
    objective = LinearObjective(*unscaled("diabetes"), "squared", 0, l1=20.0)
    best = minimize(objective).x
    again = minimize(objective, best + 1e-9, options={"gap_tol": 1e-6})
    assert np.count_nonzero(again.x) == np.count_nonzero(best) < len(best)


@pytest.mark.parametrize("l1", [0.05, 0.002])
def test_a_pickled_run_resumes_to_the_same_bits(l1):
    objective = LinearObjective(*text(), l2=0, l1=l1)
    size, whole = len(pickle.dumps(objective)), minimize(objective)
    assert len(pickle.dumps(objective)) <= size
    objective, state = pickle.loads(
        pickle.dumps((objective, minimize(objective, options={"maxiter": 2}).state))
    )
    np.testing.assert_array_equal(minimize(objective, options={"state": state}).x, whole.x)


@pytest.mark.parametrize("sparse", [False, True])
def test_memory_beyond_X_is_one_copy_and_the_working_set(sparse, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # Whether two threads' blocks are alive at once is chance.
    X, y = text(n=4000, d=400)
    X = X if sparse else X.toarray()
    objective = LinearObjective(X, y, l2=0, l1=0.03)
    minimize(LinearObjective(X, y, l2=0, l1=0.03))  # Loads the kernels.
    tracemalloc.start()
    result = minimize(objective)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < (2.5 * (X.data.nbytes + X.indices.nbytes) if sparse else 0.6 * X.nbytes)


@pytest.mark.parametrize(
    "method", [name for name in optkit.methods.names() if not name.startswith(("prox", "panoc"))]
)
def test_a_method_that_cannot_handle_l1_names_one_that_can(method):
    with pytest.raises(ValueError, match=r'has an l1 penalty.*method="prox-newton"'):
        minimize(LinearObjective(*classification(20), l1=0.1), method=method)


def test_bounds_are_refused():
    with pytest.raises(ValueError, match="bounds together with a penalty"):
        minimize(LinearObjective(*classification(20, 2), l1=0.1), bounds=[(0, 1)] * 3)


@pytest.mark.parametrize("l1", [-1.0, np.nan, np.inf, None])
def test_l1_must_be_a_finite_number_that_is_not_negative(l1):
    with pytest.raises(ValueError, match="l1"):
        LinearObjective(*classification(20), l1=l1)


def test_the_hinge_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"l1 needs a smooth loss.*squared_hinge"):
        LinearObjective(*classification(20), "hinge", l1=0.1)
