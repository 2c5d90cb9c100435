"""Sweeps over dual coordinates: on text-like data they are quick, and their bound is a true one."""

import pickle
from functools import cache

import numpy as np
import pytest
import scipy.sparse
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

import optkit
from optkit import LinearObjective
from optkit.gradients import SVRG, Smoothing
from optkit.protocols import Dual, DualRequest
from tests.linear_problems import SMOOTH_LOSSES, Reference, classification

INTERCEPTS = [{}, {"penalize_intercept": True}, {"fit_intercept": False}]
WITHOUT_SWEEPS = optkit.methods.get("cgvr").replace(gradient=Smoothing(SVRG()))


@cache
def counts(n=2400, d=400, words=60):
    """Counts of words drawn by Zipf's law, in documents of very different lengths, sorted by label."""
    rng = np.random.default_rng(0)
    frequencies = 1 / np.arange(1, d + 1)
    X = rng.poisson(np.outer(rng.exponential(words, n), frequencies / frequencies.sum())).astype(float)
    scores = X @ (rng.standard_normal(d) * np.arange(d) ** 0.5 / 20)
    y = np.sign(scores - np.median(scores) + rng.logistic(size=n))
    return scipy.sparse.csr_array(X[np.argsort(y)]), np.sort(y)


def ascend(objective, passes, x=None, state=None):
    x = np.zeros(objective.size) if x is None else x
    return objective.dual_ascent(DualRequest(x, state, 0.0, passes, np.random.default_rng(0), lambda _: None))


def newton_gap(reference, x):
    gradient = reference.gradient(x)
    return gradient @ np.linalg.solve(reference.hessian(x), gradient) / 2 / reference.value(x)


@pytest.mark.parametrize("intercept", INTERCEPTS)
@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_sweeps_alone_reach_the_optimum_with_weights_and_any_intercept(loss, intercept, monkeypatch):
    monkeypatch.setattr("optkit._linear.curvature.models.LARGEST_FACTOR", 0)
    monkeypatch.delattr(LinearObjective, "curvature_model")
    X, y = counts()
    weights = np.random.default_rng(1).integers(0, 4, len(y)).astype(float)
    arguments = {"loss": loss, "l2": 1e-3, "sample_weight": weights, **intercept}
    result = optkit.minimize(LinearObjective(X, y, **arguments))
    assert result.success
    assert result.passes < 80
    assert newton_gap(Reference(X, y, **arguments), result.x) < 1e-6


@pytest.mark.parametrize("intercept", INTERCEPTS)
@pytest.mark.parametrize("loss", [*SMOOTH_LOSSES, "hinge", optkit.losses.Hinge(0.3)])
def test_the_floor_is_never_above_the_optimum_and_closes_in_on_it(loss, intercept, monkeypatch):
    monkeypatch.setattr("optkit._linear.objective.HESSIANS", 1)
    objective = LinearObjective(*counts(), loss, l2=1e-2, **intercept)
    dual, floors = ascend(objective, 0), []
    for passes in (1, 1, 2, 4, 8, 60):
        dual = ascend(objective, passes, dual.x, dual.state)
        floors.append(dual.floor)
    value = objective.value_and_gradient(dual.x)[0]
    assert max(floors) <= value * (1 + 1e-12)
    assert floors[-1] > value * (1 - 1e-4)


@pytest.mark.parametrize("dense", [False, True])
def test_the_hinge_agrees_with_liblinear(dense):
    X, y = classification(6000, 10) if dense else counts()
    X = X if dense else scipy.sparse.csr_matrix(X / 5)
    peer = LinearSVC(loss="hinge", C=1 / (2e-3 * len(y)), tol=1e-6, max_iter=10**6, random_state=0).fit(X, y)
    least = Reference(X, y, "hinge", 1e-3, penalize_intercept=True).value([*peer.coef_[0], *peer.intercept_])
    result = optkit.minimize(LinearObjective(X, y, "hinge", 1e-3, penalize_intercept=True))
    assert result.success
    assert result.passes < 60
    assert result.fun == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_factored_hessian_takes_over_where_sweeps_are_slow(loss, monkeypatch):
    monkeypatch.setattr("optkit._linear.dual.ascent._stiffness", lambda *_: 0.0)
    X, y = counts()
    offset = 1e4 + np.random.default_rng(2).standard_normal((len(y), 2))
    objective = LinearObjective(scipy.sparse.hstack([X[:, :380], offset]), y, loss, l2=1e-6)
    assert ascend(objective, 0) is not None
    result, expected = optkit.minimize(objective), WITHOUT_SWEEPS.minimize(objective)
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-4 if loss == "hinge" else 1e-6)
    assert result.passes < 1.5 * expected.passes + 40


@pytest.mark.parametrize("options", [{"gap_tol": 1e-10}, {"gap_tol": 1e-14}, {"gtol": 1e-9}])
def test_tight_tolerances_are_met(options):
    X, y = counts()
    result = optkit.minimize(LinearObjective(X, y, l2=1e-3), options=options)
    assert result.success
    assert newton_gap(Reference(X, y, l2=1e-3), result.x) < options.get("gap_tol", 1e-12)


def test_a_warm_start_saves_sweeps():
    X, y = counts()
    cold = optkit.minimize(LinearObjective(X, y, l2=1e-3), options={"gap_tol": 1e-10})
    warm = optkit.minimize(LinearObjective(X, y, l2=1e-3), cold.x)
    assert warm.success
    assert warm.nit == 0


def test_the_hinge_returns_nothing_worse_than_a_warm_start():
    objective = LinearObjective(*counts(), "hinge", l2=1e-2)
    tight = optkit.minimize(objective, options={"gap_tol": 1e-7})
    assert optkit.minimize(objective, tight.x).fun <= tight.fun


def test_a_diagonal_takes_over_from_slow_sweeps_on_data_too_wide_to_factor(monkeypatch):
    monkeypatch.setattr("optkit._linear.curvature.models.LARGEST_FACTOR", 0)
    X, y = counts()
    X = scipy.sparse.csr_array(X * 10.0 ** np.random.default_rng(1).uniform(-3, 3, X.shape[1]))
    result = optkit.minimize(LinearObjective(X, y, "squared_hinge", l2=2e-4))
    assert result.success
    assert result.passes < 400
    assert newton_gap(Reference(X, y, "squared_hinge", l2=2e-4), result.x) < 1e-6


def test_no_iterations_leave_the_start():
    result = optkit.minimize(LinearObjective(*counts()), options={"maxiter": 0})
    assert not result.x.any()


def test_threads_and_resuming_leave_the_bits_unchanged():
    objective = LinearObjective(*counts(n=9000), "hinge", l2=1e-3)
    try:
        optkit.set_num_threads(1)
        whole = optkit.minimize(objective)
        optkit.set_num_threads(2)
        first = optkit.minimize(objective, options={"maxiter": 1})
    finally:
        optkit.set_num_threads(None)
    resumed = optkit.minimize(objective, options={"state": pickle.loads(pickle.dumps(first.state))})
    assert whole.nit > 1
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_a_nan_in_a_large_matrix_is_named():
    X, y = counts(n=9000)
    X = X.copy()
    X.data[-1] = np.nan
    with pytest.raises(ValueError, match="NaN at row"):
        optkit.minimize(LinearObjective(X, y, "hinge"))


class Distance:
    """1 + ‖x − 1‖² / 2, with an ascent that goes nine tenths of the way."""

    def value_and_gradient(self, x):
        return 1 + (x - 1) @ (x - 1) / 2, x - 1

    def dual_ascent(self, request):
        x = 1 + (request.x - 1) / 10 if request.passes else request.x
        return Dual(x, floor=1 - (x - 1) @ (x - 1), gap=1.0, passes=min(request.passes, 1))


def test_a_users_objective_with_a_dual_is_stopped_by_its_floor():
    method = optkit.methods.get("cgvr").replace(
        gradient=optkit.gradients.DualAscent(optkit.gradients.FullGradient())
    )
    result = method.minimize(Distance(), np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, 1 - 1e-4)


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_a_thinned_hessian_reaches_the_optimum_despite_rare_columns(loss):
    rng = np.random.default_rng(0)
    X, y = classification(12_000, 300)
    X[:, :30] *= 30 * (rng.random((len(X), 30)) < 3e-4)
    objective = LinearObjective(X, y, loss, l2=1e-7)
    point = optkit.protocols.Point(x := np.zeros(301), *objective.value_and_gradient(x))
    requests = (optkit.protocols.CurvatureRequest(point, exact=exact) for exact in (False, True))
    thinned, exact = map(objective.curvature_model, requests)
    assert thinned.cost < exact.cost / 2
    result = optkit.minimize(objective)
    assert result.success
    assert newton_gap(Reference(X, y, loss, l2=1e-7), result.x) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_penalty_takes_few_sweeps_although_some_rows_are_at_their_bound(seed):
    X = normalize(counts(6000, 3000, 100)[0])
    scores = X[:, :30] @ np.cos(np.arange(30))
    objective = LinearObjective(
        X, scores > np.median(scores), "squared_hinge", l2=1e-2, penalize_intercept=True
    )
    result = optkit.minimize(objective, options={"seed": seed})
    assert result.success
    assert result.passes <= 11


@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_columns_spread_beyond_the_cache_give_the_same_fit(loss):
    X, y = counts()
    spread = scipy.sparse.csr_array((X.data, 500 * X.indices, X.indptr), shape=(len(y), 500 * X.shape[1]))
    wide = optkit.minimize(LinearObjective(spread, y, loss, l2=1e-2))
    assert wide.success
    assert np.count_nonzero(wide.x) <= X.shape[1] + 1
    assert newton_gap(Reference(X, y, loss=loss, l2=1e-2), wide.x[::500]) < 1e-6


@pytest.mark.parametrize(("l2", "swept"), [(1e-1, True), (1e-6, False)])
def test_dense_rows_are_swept_where_the_penalty_is_strong_beside_their_length(l2, swept):
    X, y = classification(3000, 500)
    objective = LinearObjective(X, y, l2=l2)
    assert (ascend(objective, 0) is not None) == swept
    assert newton_gap(Reference(X, y, loss="logistic", l2=l2), optkit.minimize(objective).x) < 1e-6


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_warm_start_loses_its_weights_on_empty_columns(loss):
    X, y = counts()
    padded = scipy.sparse.hstack([X, scipy.sparse.csr_array((len(y), 7000))], format="csr")
    objective = LinearObjective(padded, y, loss, l2=1e-2)
    result = optkit.minimize(objective, np.full(objective.size, 0.01))
    assert result.success
    assert not result.x[X.shape[1] : -1].any()
    assert result.fun == pytest.approx(optkit.minimize(LinearObjective(X, y, loss, l2=1e-2)).fun, rel=1e-4)


def test_counts_that_are_all_zero_are_not_swept():
    X = scipy.sparse.hstack([counts()[0], scipy.sparse.csr_array((2400, 7000))], format="csr")
    objective = LinearObjective(X, np.zeros(2400), "poisson", l2=1e-2, penalize_intercept=True)
    assert ascend(objective, 0) is None
    assert optkit.minimize(objective).success


@pytest.mark.parametrize("intercept", INTERCEPTS[1:])
def test_the_floor_stays_true_after_a_huge_start(intercept):
    objective = LinearObjective(*counts(), "hinge", l2=1e-2, **intercept)
    optimum = optkit.minimize(objective, options={"gap_tol": 1e-7}).fun
    for size in 1e9, 1e15:
        dual = ascend(objective, 0, size * np.random.default_rng(0).standard_normal(objective.size))
        for _ in range(40):
            dual = ascend(objective, 16, dual.x, dual.state)
            assert dual.floor <= optimum * (1 + 1e-9)
        assert dual.floor > optimum * (1 - 1e-3)


@pytest.mark.parametrize("dtype", [float, bool])
def test_a_matrix_with_an_entry_for_each_token_is_swept_as_its_counts_are(dtype):
    X, y = counts()
    repeats = X.data.astype(int)
    arrays = np.ones(repeats.sum(), dtype), X.indices.repeat(repeats), np.r_[0, repeats.cumsum()][X.indptr]
    tokens = scipy.sparse.csr_array(arrays, shape=X.shape)
    dual, expected = (ascend(LinearObjective(matrix, y, "hinge", l2=1e-2), 8) for matrix in (tokens, X))
    np.testing.assert_allclose(dual.x, expected.x, atol=1e-9)
    assert tokens.nnz == repeats.sum()


@pytest.mark.parametrize("rows", [3000, 16_000])
def test_least_squares_on_some_hundreds_of_columns_is_solved_exactly_by_one_hessian(rows):
    X, y = classification(rows, 500)
    result = optkit.minimize(LinearObjective(X, y, "squared", l2=1e-1))
    assert result.passes <= 6
    assert newton_gap(Reference(X, y, loss="squared", l2=1e-1), result.x) < 1e-14
