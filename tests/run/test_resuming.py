"""A run that is stopped and resumed takes the very steps of one that never was."""

import gc
import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import optkit
from optkit import minimize
from tests.linear_problems import classification
from tests.smooth_problems import START, each_method, rosen, rosen_der


def assert_same_run(resumed, whole):
    assert resumed.status == whole.status
    assert_array_equal(resumed.history.fun, whole.history.fun)
    assert_array_equal(resumed.x, whole.x)


@each_method
@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("limit", [{"maxiter": 0}, {"maxiter": 7}, {"maxfun": 2}, {"maxfun": 23}])
def test_a_pickled_result_resumes_exactly(method, jac, limit):
    stopped = pickle.loads(pickle.dumps(minimize(lambda x: rosen(x), START, (), method, jac, options=limit)))
    whole = minimize(rosen, START, (), method, jac)
    for _ in range(2):  # Resuming leaves the state as it was.
        assert_same_run(minimize(rosen, START, (), method, jac, options={"state": stopped.state}), whole)


@pytest.mark.parametrize("bounds", [None, [(None, 0.5), (0, None)]])
def test_ctrl_c_at_any_call_returns_the_best_point_and_resumes_exactly(bounds):
    whole = minimize(rosen, START, jac=rosen_der, bounds=bounds)
    for calls in [*range(1, whole.nfev, 7), whole.nfev - 1]:
        values = []

        def fun(x, values=values, calls=calls):
            if len(values) == calls:
                raise KeyboardInterrupt
            values.append(rosen(x))
            return values[-1]

        stopped = minimize(fun, START, jac=rosen_der, bounds=bounds)
        assert (stopped.status, stopped.fun) == (98, min(values))
        assert_same_run(minimize(rosen, jac=rosen_der, options={"state": stopped.state}), whole)


@pytest.mark.parametrize("method", ["cgvr", "cgvr-paper", "svrg", "slbfgs", "sgd"])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_stochastic_run_resumes_exactly_from_inside_an_epoch(method, loss):
    objective = optkit.LinearObjective(*classification(1000), loss)
    whole = minimize(objective, method=method, options={"maxiter": 2})
    stopped = minimize(objective, method=method, options={"maxiter": 2, "maxfun": 2 * whole.nfev // 3})
    options = {"state": pickle.loads(pickle.dumps(stopped)).state, "maxiter": whole.nit - stopped.nit}
    assert_array_equal(minimize(objective, method=method, options=options).history.fun, whole.history.fun)


def test_a_preconditioner_need_not_survive_pickling():
    optimizer = optkit.Optimizer(preconditioner=lambda v: v * [1, 4])
    stopped = pickle.loads(pickle.dumps(optimizer.minimize(rosen, START, maxiter=5)))
    assert_same_run(optimizer.minimize(rosen, state=stopped.state), optimizer.minimize(rosen, START))


def test_a_converged_run_goes_on_under_a_tighter_tolerance():
    rough = minimize(rosen, START, jac=rosen_der, tol=1e-2)
    assert minimize(rosen, jac=rosen_der, tol=1e-2, options={"state": rough.state}).nfev == rough.nfev
    resumed = minimize(rosen, jac=rosen_der, options={"state": rough.state})
    assert_same_run(resumed, minimize(rosen, START, jac=rosen_der))


def test_stepping_by_hand_is_the_same_run():
    optimizer = optkit.methods.get("CG")
    whole, run = optimizer.minimize(rosen, START), optimizer.iterate(rosen, START)
    steps = [next(run) for _ in range(5)]
    midway = run.result()
    steps += run
    assert_array_equal([step.fun for step in steps], whole.history.fun[1:])
    assert steps[0].diagnostics.keys() == {"beta", "restart"}
    assert_same_run(run.result(), whole)
    assert_same_run(optimizer.minimize(rosen, state=midway.state), whole)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"method": "CG"}, "change methods"),
        ({"x0": np.zeros(3)}, "shape"),
        ({"bounds": [(0, 1)] * 2}, "other bounds"),
        ({"options": {"state": {}}}, "earlier result"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(changes, text):
    state = minimize(rosen, START, method="L-BFGS", options={"maxiter": 2}).state
    with pytest.raises((ValueError, TypeError), match=text):
        minimize(**{"fun": rosen, "x0": START, "method": "L-BFGS", "options": {"state": state}, **changes})


@pytest.mark.parametrize(("dtype", "move"), [(np.float32, 1e-2), (np.float32, 1e-3), (float, 1e-6)])
def test_a_state_follows_data_that_has_moved_slightly(dtype, move):
    def solve(data, **options):
        def spread(x):
            return np.mean((x - data) ** 2), 2 * (x - data.mean())

        return minimize(spread, np.zeros(1, dtype), jac=True, options=options)

    data = np.array([4, 6], dtype)
    resumed = solve(data + move, state=solve(data).state)
    assert resumed.success
    assert resumed.x[0] == pytest.approx(5 + move, abs=move / 10)


@pytest.mark.parametrize("first", [{"bounds": [(None, None)] * 2}, {"method": "CG"}, {"method": "L-BFGS"}])
@pytest.mark.parametrize("repeated", [True, False])
def test_a_state_resumes_with_the_method_that_it_began_with(first, repeated):
    stopped = minimize(rosen, START, **first, options={"maxiter": 4})
    resumed = minimize(rosen, START, **first if repeated else {}, options={"state": stopped.state})
    assert_same_run(resumed, minimize(rosen, START, **first))


def test_a_state_obeys_settings_that_have_changed():
    state = minimize(rosen, START, method="L-BFGS", options={"maxiter": 8}).state
    assert minimize(rosen, method="L-BFGS", options={"state": state, "maxcor": 2}).hess_inv.n_corrs == 2


@pytest.mark.parametrize(
    "objective",
    [
        lambda X, y: optkit.Function(lambda x: np.mean((X @ x[:-1] - y) ** 2)),
        lambda X, y: optkit.FiniteSum(lambda x, rows: np.mean((X[rows] @ x[:-1] - y[rows]) ** 2), len(y)),
        optkit.LinearObjective,
    ],
)
def test_a_result_does_not_keep_the_data_alive(objective):
    X, y = classification(300, 3)
    result, data = minimize(objective(X, y), np.zeros(4), options={"maxiter": 2}), weakref.ref(X)
    del X
    gc.collect()
    assert data() is None
    assert result.state.steps > 0
