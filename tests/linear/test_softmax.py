"""The softmax objective, against formulas and a Newton's method that share no code with it."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import logsumexp, softmax

import optkit
from optkit import LinearObjective, minimize, testing
from optkit._linear.curvature import multiclass
from optkit._support.arrays import namespace


def classes(n=200, d=4, count=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.7)
    scores = X @ rng.standard_normal((d, count)) * 3 / np.sqrt(d) + rng.gumbel(size=(n, count))
    return X, scores.argmax(axis=1)


class Reference:
    def __init__(self, X, y, l2=1e-4, sample_weight=None, fit_intercept=True, penalize_intercept=False):
        X = X.toarray() if scipy.sparse.issparse(X) else np.asarray(X, float)
        self.A = np.column_stack([X, np.ones(len(y))]) if fit_intercept else X
        self.own = y == np.unique(y)[:, None]
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        self.weights = weights / weights.sum()
        self.l2 = np.full(self.A.shape[1], float(l2))
        self.l2[-1] *= penalize_intercept or not fit_intercept

    def value(self, x):
        z = x @ self.A.T
        return self.weights @ (logsumexp(z, axis=0) - (z * self.own).sum(axis=0)) + (self.l2 * x * x).sum()

    def gradient(self, x):
        return (softmax(x @ self.A.T, axis=0) - self.own) * self.weights @ self.A + 2 * self.l2 * x

    def hessian(self, x):
        p = softmax(x @ self.A.T, axis=0)
        rows = (np.eye(len(p))[:, :, None] * p - p[:, None] * p) * self.weights
        blocks = np.block([[self.A.T * weights @ self.A for weights in row] for row in rows])
        return blocks + np.diag(np.tile(2 * self.l2, len(p)))

    def gap(self, x):
        """Newton's decrement relative to the value, which near the optimum is the relative gap."""
        gradient, hessian = self.gradient(np.asarray(x, float)).ravel(), self.hessian(x)
        scale = np.diag(hessian) ** -0.5
        step = np.linalg.lstsq(hessian * scale * scale[:, None], gradient * scale, rcond=1e-14)[0]
        return (gradient * scale) @ step / 2 / self.value(x)


@pytest.fixture(params=["arrays", "compiled"])
def rows(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr("optkit._linear.rows.resident.COMPILED_ENTRIES", 0)
        monkeypatch.setattr("optkit._linear.rows.stacked.PIECE_ENTRIES", 300)
        monkeypatch.setattr("optkit._linear.rows.compiled.GRAM_SLAB_ENTRIES", 500)


@pytest.fixture(params=["whole", "by class", "diagonal"])
def hessian(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(multiclass, "_whole_cost", lambda model: np.inf)
    if request.param == "diagonal":
        monkeypatch.setattr("optkit._linear.curvature.models.LARGEST_FACTOR", 0)


FORMS = {
    "rows": np.array,
    "columns": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "float32": np.float32,
    "integers": lambda X: (4 * X).astype(np.int8),
    "csr": scipy.sparse.csr_array,
}


@pytest.mark.parametrize("form", FORMS)
def test_values_gradients_products_and_lines_follow_the_formula(rows, form):
    (X, y), rng = classes(), np.random.default_rng(0)
    X, weights, picks = FORMS[form](X), rng.random(len(y)), rng.integers(len(y), size=150)
    x, v = rng.standard_normal((2, 4, 5))
    whole, mean = LinearObjective(X, 10 * y - 7, "softmax", 0.1, weights), LinearObjective(X, y, "softmax")
    pairs = (whole, Reference(X, y, 0.1, weights)), (mean.subset(picks), Reference(X[picks], y[picks]))
    for objective, reference in pairs:
        value, gradient = objective.value_and_gradient(x)
        assert value == pytest.approx(reference.value(x), rel=1e-14)
        np.testing.assert_allclose(gradient, reference.gradient(x), atol=1e-14)
        product = objective.hessian_product(x, v)
        np.testing.assert_allclose(product.ravel(), reference.hessian(x) @ v.ravel(), atol=1e-14)
        line, end = objective.line(optkit.protocols.Point(x, value, gradient), v), x + 0.3 * v
        assert line(0.3) == pytest.approx((reference.value(end), np.vdot(reference.gradient(end), v)))
        np.testing.assert_allclose(line.point(0.3).gradient, reference.gradient(end), atol=1e-14)


@pytest.mark.parametrize("form", ["rows", "csr"])
@pytest.mark.parametrize(
    "settings", [{}, {"fit_intercept": False}, {"penalize_intercept": True}, {"l2": 0}], ids=str
)
def test_every_model_of_the_hessian_leads_to_the_optimum(rows, hessian, form, settings):
    X, y = classes()
    X, weights = FORMS[form](X * [1, 1e3, 1e-2, 1] + [0, 0, 0, 3]), np.arange(len(y)) % 3
    result = minimize(LinearObjective(X, y, "softmax", sample_weight=weights, **settings))
    assert result.success
    assert result.x.shape == result.jac.shape == (4, 4 + settings.get("fit_intercept", True))
    assert Reference(X, y, sample_weight=weights, **settings).gap(result.x) < 1e-12
    np.testing.assert_allclose(result.x.sum(axis=0), 0, atol=1e-8)


def test_the_whole_hessian_gives_newton_s_step(rows):
    X, y = classes()
    objective, x = LinearObjective(X, y, "softmax"), np.random.default_rng(0).standard_normal((4, 5))
    point = optkit.protocols.Point(x, *objective.value_and_gradient(x))
    step = objective.curvature_model(optkit.protocols.CurvatureRequest(point)).solve(point.gradient)
    np.testing.assert_allclose(objective.hessian_product(x, step), point.gradient, atol=1e-10)


def test_wide_data_is_factored_through_its_rows(rows):
    X, y = classes(n=30, d=900)
    result = minimize(LinearObjective(X, y, "softmax", 1e-3))
    assert result.success
    assert result.nit < 40
    assert np.abs(Reference(X, y, 1e-3).gradient(result.x)).max() < 1e-8


def test_a_start_whose_classes_do_not_sum_to_zero_reaches_the_same_weights(hessian):
    X, y = classes()
    objective = LinearObjective(X, y, "softmax")
    cold, warm = minimize(objective), minimize(objective, np.arange(20.0).reshape(4, 5))
    assert warm.success
    np.testing.assert_allclose(warm.x[:, :-1], cold.x[:, :-1], atol=1e-5)


def test_a_class_that_separates_leaves_the_others_their_optimum_without_a_penalty(hessian):
    X, y = classes()
    X[y == 0, 0] += 20
    result = minimize(LinearObjective(X, y, "softmax", 0))
    rest = minimize(LinearObjective(X[y > 0], y[y > 0], "softmax", 0))
    assert result.success
    assert result.fun == pytest.approx(rest.fun * np.mean(y > 0), rel=1e-9)


def test_many_rows_are_sampled():
    X, y = classes(n=40_000, count=3)
    result = minimize(LinearObjective(X, y, "softmax"))
    assert result.success
    assert result.passes < 12
    assert Reference(X, y).gap(result.x) < 1e-6


def test_two_classes_make_logistic_regression_with_half_the_penalty():
    X, y = classes(count=2)
    both, one = minimize(LinearObjective(X, y, "softmax", 0.02)), minimize(LinearObjective(X, y, l2=0.01))
    np.testing.assert_allclose(both.x[1] - both.x[0], one.x, atol=1e-6)


def test_huge_predictions_neither_overflow_nor_lose_a_tiny_loss(rows):
    objective = LinearObjective(np.eye(3), [0, 1, 2], "softmax", 0, fit_intercept=False)
    assert objective.value_and_gradient(-1e6 * np.eye(3))[0] == pytest.approx(1e6 + np.log(2), rel=1e-15)
    value, gradient = objective.value_and_gradient(100 * np.eye(3))
    assert (value, gradient[0, 0]) == pytest.approx((2 * np.exp(-100), -2 / 3 * np.exp(-100)), 1e-13, 0)


class OwnSoftmax:
    multiclass = True

    def value(self, z, y):
        return logsumexp(z, axis=0) - z[y.astype(int), np.arange(len(y))]

    def derivative(self, z, y):
        return softmax(z, axis=0) - (np.arange(len(z))[:, None] == y)


def test_a_multiclass_loss_of_one_s_own_needs_two_methods(rows, hessian):
    X, y = classes()
    result = minimize(LinearObjective(X, y, OwnSoftmax()))
    assert result.success
    assert Reference(X, y).gap(result.x) < 1e-12


@pytest.mark.parametrize("method", ["derivative", "curvature", "curvature_product"])
def test_check_loss_passes_softmax_and_catches_a_wrong_derivative(method):
    right = optkit.losses.Softmax
    wrong = type("Wrong", (right,), {method: lambda *given: 2 * getattr(right, method)(*given)})
    testing.check_loss(right(), max_examples=20)
    with pytest.raises(testing.ConformanceError, match=method.removesuffix("_product")):
        testing.check_loss(wrong(), max_examples=5)


def test_a_multiclass_loss_must_depend_on_differences_alone():
    class Squares(OwnSoftmax):
        def value(self, z, y):
            return namespace(z).sum(z * z, axis=0)

    with pytest.raises(ValueError, match="must stay the same when one number is added"):
        LinearObjective(*classes(), Squares())


def test_the_classes_are_the_sorted_labels():
    objective = LinearObjective(np.eye(4), [7, -1, 2.5, 7], "softmax")
    assert (objective.classes, objective.size) == ((-1, 2.5, 7), 15)
    assert (minimize(objective).x[:, :-1].argmax(axis=0) == [2, 0, 1, 2]).all()


def test_bad_labels_and_starts_are_explained():
    X, y = classes()
    with pytest.raises(ValueError, match="at least two classes, but every label in y is 3"):
        LinearObjective(X, 0 * y + 3, "softmax")
    with pytest.raises(ValueError, match=r"y has 200 distinct values, .* for regression"):
        LinearObjective(X, np.linspace(0, 1, 200), "softmax")
    with pytest.raises(ValueError, match=r"shape \(4, 5\), for 4 weights and the intercept of each of 4"):
        minimize(LinearObjective(X, y, "softmax"), np.zeros(5))
