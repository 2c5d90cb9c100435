"""The preconditioner of the two named methods for a user's sum: its epochs, and its steps without them."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import optkit
from optkit import FiniteSum, minimize, testing
from optkit.directions import FlexibleLBFGS, SteepestDescent
from optkit.linesearch import StrongWolfe
from optkit.preconditioners import InnerSVRG
from optkit.preconditioners._epoch import spread_batches
from optkit.protocols import Curvature
from tests.backends import cupy_double

N = 5000
# A setting asks for epochs, which sums as cheap as these do not get by default.
EPOCHS = {"inner_steps": 125}


def logistic(z, y):
    return np.logaddexp(0, -y * z), -y * expit(-y * z)


def squared(z, y):
    return (z - y) ** 2, 2 * (z - y)


def poisson(z, y):
    return np.exp(z) - y * z + y * np.log(np.maximum(y, 1)) - y, np.exp(z) - y


def cauchy(z, y):
    return np.log1p((z - y) ** 2), 2 * (z - y) / (1 + (z - y) ** 2)


class Regression:
    """A user's function, which notes the passes spent and the value at each evaluation of the whole sum."""

    def __init__(self, X, y, loss, l2=1e-6):
        self.X, self.y, self.loss, self.l2 = X, y, loss, l2
        self.start = np.zeros(X.shape[1], X.dtype)
        self.rows, self.seen, self.sampled, self.sizes = 0, [], 0, []

    def __call__(self, x, rows):
        X = self.X[rows]
        losses, slopes = self.loss(X @ x, self.y[rows])
        value = losses.mean() + self.l2 * (x @ x)
        self.rows += len(rows)
        if len(rows) == len(self.y):
            self.seen.append((self.rows / len(rows), value))
        else:
            self.sampled += len(rows)
            self.sizes.append(len(rows))
        return value, X.T @ slopes / len(rows) + 2 * self.l2 * x

    def run(self, method=None, x0=None, **options):
        self.rows, self.seen, self.sampled, self.sizes = 0, [], 0, []
        terms = FiniteSum(self, len(self.y), jac=True)
        return minimize(terms, self.start if x0 is None else x0, method=method, options=options)

    def run_scipy(self, x0=None, **options):
        self.rows, self.seen = 0, []
        rows, options = (np.arange(len(self.y)),), {"ftol": 0, "gtol": 0} | options
        x0 = self.start if x0 is None else x0
        return scipy.optimize.minimize(self, x0, rows, "L-BFGS-B", jac=True, options=options)

    def passes_to(self, optimum, gap=1e-4):
        return next((passes for passes, value in self.seen if value <= optimum * (1 + gap)), np.inf)


@cache
def correlated(n=N, d=40):
    """Rows whose singular values fall as 1/k, scores of a few units, and labels."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d)) / np.arange(1, d + 1) @ np.linalg.qr(rng.standard_normal((d, d)))[0]
    scores = X @ rng.normal(0, 1.5, d)
    return X, scores, np.sign(scores + rng.logistic(size=n))


def classification(n=N, d=40):
    X, _, labels = correlated(n, d)
    return Regression(X, labels, logistic)


def sorted_rows():
    X, _, labels = correlated()
    return Regression(X[np.argsort(labels)], np.sort(labels), logistic)


def badly_scaled():
    X, _, labels = correlated()
    return Regression(X * np.logspace(-3, 3, X.shape[1]), labels, logistic, l2=0.0)


def counts():
    X, scores, _ = correlated()
    return Regression(X, np.random.default_rng(1).poisson(np.exp(scores / 1.5)), poisson)


def outliers():
    X, scores, _ = correlated()
    return Regression(X, scores + np.random.default_rng(1).standard_cauchy(N), cauchy)


def rare_columns():
    rng = np.random.default_rng(1)
    X = np.hstack([np.eye(30)[np.minimum(rng.zipf(1.7, N), 30) - 1] for _ in range(3)])
    return Regression(X, np.sign(X @ rng.standard_normal(90) + rng.logistic(size=N)), logistic, l2=1e-5)


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (classification, 9),
        (sorted_rows, 9),
        (badly_scaled, 13),
        (counts, 11),
        (outliers, 9),
        (rare_columns, 19),
    ],
)
def test_epochs_end_at_the_optimum_and_near_it_in_half_of_scipys_passes(build, most):
    problem = build()
    result = problem.run(**EPOCHS)
    passes = problem.passes_to(result.fun)
    assert passes < most
    assert result.success
    assert result.passes == pytest.approx(problem.rows / N)
    assert result.passes < 150
    assert np.all(np.diff(result.history.fun) <= 1e-14 * result.fun)
    assert problem.run_scipy(result.x, maxiter=20).fun == pytest.approx(result.fun, rel=1e-10)
    problem.run_scipy(maxfun=int(2 * passes))
    assert problem.passes_to(result.fun) > 2 * passes


def test_cgvr_beats_scipy_where_the_variables_are_too_many_for_a_hessian():
    problem = classification(d=100)
    optimum = problem.run_scipy(maxfun=200).fun
    theirs = problem.passes_to(optimum)
    problem.run("cgvr", maxiter=7, **EPOCHS)
    assert 2 * problem.passes_to(optimum) < theirs < np.inf


@pytest.mark.parametrize("options", [{}, EPOCHS])
def test_float32_stays_float32_and_succeeds(options):
    X, _, labels = correlated()
    result = Regression(X.astype(np.float32), labels.astype(np.float32), logistic).run(**options)
    assert result.success
    assert result.x.dtype == np.float32
    assert result.fun == pytest.approx(classification().run_scipy().fun, rel=1e-6)


@pytest.mark.parametrize("unit", [2.0**-80, 2.0**80])
@pytest.mark.parametrize("options", [{"maxiter": 25}, {"maxiter": 3, "inner_steps": 40}])
def test_the_units_of_the_value_change_nothing(unit, options):
    X, _, labels = correlated()
    plain = Regression(X, labels, logistic, 0.0).run(**options)
    scaled = Regression(X, labels, lambda z, y: [unit * part for part in logistic(z, y)], 0.0).run(**options)
    np.testing.assert_allclose(scaled.x, plain.x, rtol=1e-6)


def test_a_warm_start_is_not_thrown_away():
    problem = classification()
    best = problem.run_scipy()
    near = best.x + 0.03 * np.random.default_rng(0).standard_normal(len(best.x))
    gaps = problem.run(x0=near, maxiter=2, **EPOCHS).history.fun - best.fun
    assert gaps[2] < gaps[0] / 30
    again = problem.run(x0=best.x)
    assert again.success
    assert again.fun <= best.fun * (1 + 1e-15)


def tall():
    return classification(30_000, 5)


@pytest.mark.parametrize(
    ("build", "steps", "options"),
    [(classification, 2, {"inner_steps": 40}), (badly_scaled, 20, {}), (tall, 2, {})],
)
def test_the_seed_fixes_the_run_and_a_resumed_run_takes_the_same_steps(build, steps, options):
    problem = build()
    whole, other = (problem.run(maxiter=steps + 2, seed=seed, **options) for seed in (0, 1))
    state = pickle.loads(pickle.dumps(problem.run(maxiter=steps, **options).state))
    np.testing.assert_array_equal(problem.run(state=state, maxiter=2, **options).x, whole.x)
    assert not np.array_equal(whole.x, other.x)


@pytest.mark.parametrize("n", [1, 3, 500])
def test_few_terms_cost_about_what_lbfgs_does(n):
    X, _, labels = correlated()
    problem = Regression(X[:n], labels[:n], logistic, l2=1e-3)
    result = problem.run()
    passes = problem.passes_to(result.fun)
    assert result.success
    assert problem.sampled <= 3 * n
    assert problem.run_scipy().fun == pytest.approx(result.fun, rel=1e-10)
    assert passes <= 1.3 * problem.passes_to(result.fun) + 1


@pytest.mark.parametrize(("n", "d"), [(60, 30), (30, 30), (400, 150), (2000, 30)])
def test_a_badly_scaled_sum_succeeds_in_fewer_passes_than_as_a_plain_function(n, d):
    rng = np.random.default_rng(0)
    X, units = rng.standard_normal((n, d)), np.logspace(-4, 4, d)
    problem = Regression(X * units, X.sum(axis=1) + rng.standard_normal(n), squared, l2=0.0)
    result, plain = problem.run(), minimize(problem, problem.start, (np.arange(n),), jac=True)
    assert result.success
    np.testing.assert_allclose(result.x * units, np.linalg.lstsq(X, problem.y)[0], atol=1e-4)
    assert result.passes < 1.2 * plain.nfev


def test_a_small_sum_with_correlated_columns_gets_the_hessian_itself():
    X, scores, _ = correlated(80, 40)
    result = Regression(X.cumsum(axis=1).cumsum(axis=1), np.sin(scores), squared, l2=0.0).run()
    assert result.success
    assert result.nit < 150


@pytest.mark.parametrize(("n", "d"), [(N, 30), (40_000, 220)])
def test_a_sum_that_lbfgs_finishes_quickly_is_not_sampled(n, d):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32)
    problem = Regression(X, np.sign(X[:, 0] + rng.logistic(size=n)).astype(np.float32), logistic)
    assert problem.run(ftol=1e-6).success
    assert problem.sampled == 0


def test_a_sum_with_many_rows_for_each_variable_takes_few_passes_and_few_calls():
    problem = tall()
    optimum = problem.run().fun
    passes = problem.passes_to(optimum, 1e-6)
    assert len(set(problem.sizes)) == 1
    assert len(problem.sizes) < 60
    assert passes < 6
    problem.run_scipy()
    assert problem.passes_to(optimum, 1e-6) > 2 * passes


def test_a_column_that_the_minibatch_lacks_does_no_harm():
    X, _, labels = correlated(30_000, 5)
    rare = np.isin(np.arange(30_000), [*np.flatnonzero(labels > 0)[:4], *np.flatnonzero(labels < 0)[:2]])
    result = Regression(np.column_stack([X, rare]), labels, logistic, l2=0.0).run()
    assert result.success
    assert result.passes < 90


def leverage():
    rng = np.random.default_rng(0)
    X = rng.standard_t(3, (N, 8)).cumsum(axis=1)
    X = np.column_stack([X, *(X[:, i] * X[:, j] for i in range(8) for j in range(i + 1))])
    y = X[:, 3] + rng.standard_t(3, N)
    return Regression(X / X.std(axis=0), y, lambda z, y: (r := np.hypot(1, z - y), (z - y) / r))


def effects():
    """More ids than a matrix could serve, some of them far commoner than others."""
    rng = np.random.default_rng(0)
    ids = (1500 * rng.random((N, 2)) ** 4).astype(int) + np.array([0, 1500])
    X = scipy.sparse.csr_array((np.ones(2 * N), ids.ravel(), np.arange(0, 2 * N + 1, 2)), shape=(N, 3000))
    return Regression(X, np.sign(X @ rng.standard_normal(3000) + rng.logistic(size=N)), logistic, l2=1e-4)


@pytest.mark.parametrize(
    ("build", "most"),
    [(leverage, 45), (effects, 25), (rare_columns, 45), (badly_scaled, 35), (sorted_rows, 35)],
)
def test_a_slow_run_gets_a_model_from_all_the_rows_and_beats_scipy(build, most):
    problem = build()
    result = problem.run()
    passes = problem.passes_to(result.fun, 1e-6)
    assert result.success
    assert passes < most
    assert len(problem.sizes) < 700
    problem.run_scipy(maxfun=int(1.5 * passes))
    assert problem.passes_to(result.fun, 1e-6) > 1.5 * passes


def test_a_slow_sum_whose_passes_are_dear_gets_epochs():
    X, _, labels = correlated(1000, 220)
    problem = Regression(np.tile(X.astype(np.float32), (40, 1)), np.tile(labels, 40), logistic)
    problem.run(maxfun=40)
    assert set(problem.sizes) == {100}


def test_an_objective_with_curvature_seldom_waits_for_the_device():
    X, _, labels = correlated()
    with cupy_double.installed() as ledger:
        result = minimize(optkit.LinearObjective(X, labels), method="qnvr", backend="cupy")
        assert result.success
        assert ledger.waits < 60


def test_sampling_stops_where_a_few_rows_hold_all_the_curvature():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, 10))
    X[rng.choice(N, 10, replace=False)] *= 1e4
    problem = Regression(X, X @ rng.standard_normal(10) + rng.standard_normal(N), squared, l2=0.0)
    result = problem.run(**EPOCHS)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(X, problem.y)[0], rtol=1e-5)
    assert problem.sampled < problem.rows / 3


def test_a_curve_fit_seldom_ends_in_another_basin():
    rng = np.random.default_rng(5)
    t, truth = rng.uniform(0, 10, 20_000), np.array([5, 3, 0.7, 8, 6, 1.2, 1, 0.3])

    def two_peaks(x, t):
        heights, centres, widths = x[:6].reshape(2, 3).T[:, :, None]
        z = (t - centres) / widths
        bells = np.exp(-(z**2) / 2)
        slopes = np.stack([bells, heights * bells * z / widths, heights * bells * z**2 / widths], axis=1)
        return np.sum(heights * bells, axis=0) + x[6] + x[7] * t, np.vstack([*slopes, t**0, t])

    y = two_peaks(truth, t)[0] + rng.standard_normal(len(t))

    def error(x, rows):
        fitted, slopes = two_peaks(x, t[rows])
        return np.mean((fitted - y[rows]) ** 2), 2 * slopes @ (fitted - y[rows]) / len(rows)

    terms, start = FiniteSum(error, len(t), jac=True), [3, 2.5, 1, 3, 7, 1, 0, 0]
    runs = [minimize(terms, start, options={"seed": seed, "ftol": 1e-4, "maxiter": 10}) for seed in range(4)]
    assert sum(run.fun < 1.01 * error(truth, np.arange(len(t)))[0] for run in runs) >= 3


@pytest.mark.parametrize("options", [{}, EPOCHS])
def test_steps_that_leave_the_domain_are_taken_back(options):
    data = np.random.default_rng(0).exponential(1e-3, N)

    def likelihood(x, rows):
        return np.log(x[0]) + data[rows].mean() / x[0], 1 / x - data[rows].mean() / x**2

    result = minimize(FiniteSum(likelihood, N, jac=True), [1.0], options=options)
    assert result.success
    assert result.x[0] == pytest.approx(data.mean(), rel=1e-6)


def test_a_sum_without_a_lower_bound_is_reported():
    slopes = np.random.default_rng(0).normal(1, 1, (N, 2))
    terms = FiniteSum(lambda x, rows: (slopes[rows].mean(axis=0) @ x, slopes[rows].mean(axis=0)), N, jac=True)
    assert "without limit" in minimize(terms, np.zeros(2)).message


def test_gradients_may_come_from_differences():
    X, scores, _ = correlated(d=3)
    y = scores + np.random.default_rng(1).standard_normal(N)
    result = minimize(FiniteSum(lambda x, rows: np.mean((X[rows] @ x - y[rows]) ** 2), N), np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(X, y)[0], rtol=1e-5)


@pytest.mark.parametrize("options", [{"maxiter": 12}, {"maxiter": 7, "inner_steps": 6}])
def test_memory_is_at_most_70_vectors_with_over_100_000_variables(options):
    d, rng = 100_001, np.random.default_rng(0)
    X = scipy.sparse.random_array((2000, d), density=1e-4, format="csr", rng=rng)
    problem = Regression(X, np.sign(rng.standard_normal(2000)), logistic)
    tracemalloc.start()
    problem.run(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 70 * 8 * d


def test_an_epoch_takes_fewer_steps_where_a_batch_touches_few_variables():
    rng, n = np.random.default_rng(0), 350_000
    X = scipy.sparse.csr_array((np.ones(n), rng.integers(50, size=n), np.arange(n + 1)), shape=(n, 1001))
    problem = Regression(X, np.sign(rng.standard_normal(n)), logistic)
    problem.run(maxfun=8)
    assert problem.sizes[-1] > 2 * problem.sizes[2]


def test_the_options_set_the_batches():
    sizes, problem = [], classification()
    terms = FiniteSum(lambda x, rows: sizes.append(len(rows)) or problem(x, rows), N, jac=True)
    minimize(
        terms, problem.run_scipy(maxiter=30).x, options={"batch_size": 50, "inner_steps": 7, "maxiter": 1}
    )
    assert sizes[:14] == [N, *[50] * 12, N]


@pytest.mark.parametrize("setting", [{"batch_size": 0}, {"inner_steps": 2.5}, {"first_choice": 3}])
def test_bad_settings_are_refused(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        InnerSVRG(**setting)


def test_a_sum_that_offers_curvature_gets_cgvr_and_its_gap_test():
    X, scores, _ = correlated(d=5)

    class LeastSquares:
        def __init__(self, rows):
            self.rows, self.n_terms = rows, len(rows)

        def subset(self, rows):
            return LeastSquares(self.rows[rows])

        def value_and_gradient(self, x):
            return Regression(X, np.sin(scores), squared, 0.0)(x, self.rows)

        def curvature_model(self, request):
            hessian = 2 * X[self.rows].T @ X[self.rows] / self.n_terms
            return Curvature(lambda vector: np.linalg.solve(hessian, vector))

    result = minimize(LeastSquares(np.arange(N)), np.zeros(5))
    assert "gap" in result.message
    assert result.passes < 15


def test_options_and_states_of_cgvr_still_select_it():
    problem = classification(d=3)
    named = problem.run("cgvr", beta="fr", maxiter=3)
    np.testing.assert_array_equal(problem.run(beta="fr", maxiter=3).x, named.x)
    assert problem.run(state=problem.run("cgvr", maxiter=2).state).success


def test_any_rule_can_use_it():
    method = optkit.Optimizer(
        direction=SteepestDescent(), line_search=StrongWolfe(c2=0.9), preconditioner=InnerSVRG()
    )
    problem = classification()
    assert problem.run(method, maxiter=10, **EPOCHS).fun == pytest.approx(problem.run_scipy().fun, rel=1e-4)


@pytest.mark.parametrize("n", [100, 103])
def test_batches_cover_sorted_rows_evenly_and_do_not_repeat(n):
    class Rows:
        n_terms = n

        def subset(self, rows):
            return rows

    batches = spread_batches(Rows(), 10, np.random.default_rng(0))
    drawn = np.array([next(batches) for _ in range(1000)])
    assert np.all(np.diff(drawn) > 0)
    assert len(np.unique(drawn[:10])) == 100
    np.testing.assert_allclose(np.bincount(drawn.ravel()), 10_000 / n, rtol=0.2)


def test_the_metric_of_an_epoch_conforms():
    sums = testing.finite_sums().filter(lambda case: case.n_terms >= 8)
    testing.check_preconditioner(InnerSVRG(batch_size=2, inner_steps=10), cases=sums, max_examples=10)


def test_flexible_lbfgs_is_lbfgs_in_a_constant_metric():
    problem, weights = classification(200, 10), np.linspace(1, 3, 10)
    method = optkit.Optimizer(line_search=StrongWolfe(c2=0.9), preconditioner=lambda v: weights * v)
    flexible = problem.run(method.replace(direction=FlexibleLBFGS(10)), maxiter=15)
    np.testing.assert_allclose(flexible.x, problem.run(method, maxiter=15).x, rtol=1e-7)
