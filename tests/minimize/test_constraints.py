"""Constraints by the augmented Lagrangian."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import optkit
from optkit import minimize
from tests.linear_problems import classification
from tests.run.test_composed import Wrapper, assert_same_bits, wrapped
from tests.smooth_problems import START, Recorder, rosen, rosen_der

IN_THE_DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
RIM = IN_THE_DISC | {"jac": lambda x: -2 * x}
ON_THE_RIM = [0.78641515, 0.61769831]
CALL = {"fun": rosen, "x0": START, "jac": rosen_der, "constraints": IN_THE_DISC, "method": "auglag"}


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def test_the_answer_and_the_multipliers_are_those_of_slsqp_and_bounds_always_hold():
    limits = [{"type": "eq", "fun": lambda x: x @ x - 40}, {"type": "ineq", "fun": lambda x: x.prod() - 25}]
    call = {"x0": [1, 5, 5, 1], "bounds": [(1, 5)] * 4, "constraints": limits}
    limits[0]["fun"] = watched = Recorder(limits[0]["fun"])
    result = minimize(fun := Recorder(hs71), **call, method="AugLag")
    assert (np.min(fun.points + watched.points), np.max(fun.points + watched.points)) == (1, 5)
    assert (result.success, result.nfev) == (True, len(fun.points))
    assert result.fun == pytest.approx(17.0140173) == result.history.fun[-1]
    assert result.history.fun[0] == pytest.approx(16)
    assert result.maxcv == result.history.maxcv[-1] <= 1e-7
    assert_allclose(result.multipliers, [-0.1614686, 0.5522937], rtol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"fun": optkit.Function(rosen), "jac": None},
        {"jac": optkit.CentralDifferences()},
        {"options": {"maxtime": 100}},
        {"method": "L-BFGS"},
        {"method": optkit.Optimizer(direction=optkit.directions.HagerZhang())},
    ],
)
def test_it_takes_the_calls_that_scipy_cannot(change):
    result = minimize(**CALL | {"method": None} | change)
    assert (result.success, result.library) == (True, "optkit")
    assert_allclose(result.x, ON_THE_RIM, atol=1e-6)
    assert_allclose(result.jac, -2 * result.multipliers * result.x, atol=1e-4)


def test_an_optimizer_takes_constraints_wherever_it_is_called_and_behind_wrappers():
    method = optkit.methods.get("BFGS")
    plain, given = minimize(**CALL), {"jac": rosen_der, "constraints": IN_THE_DISC}
    assert_same_bits(scipy.optimize.minimize(**CALL | {"method": method}), plain)
    objective = Wrapper(optkit.Function(rosen, rosen_der))
    assert_same_bits(wrapped(method).minimize(objective, START, constraints=IN_THE_DISC), plain)
    steps = list(run := method.iterate(rosen, START, **given))
    assert_same_bits(run.result(), plain)
    assert_allclose([step.fun for step in steps], [rosen(step.x) for step in steps], rtol=1e-10)
    assert_allclose([step.jac for step in steps], [rosen_der(step.x) for step in steps], atol=1e-8)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, aslinearoperator])
def test_a_jacobian_may_be_dense_sparse_or_an_operator_and_limits_two_sided(form):
    squares = NonlinearConstraint(lambda x: x[:2] ** 2, 1, 4, lambda x: form(np.diag(2 * x)[:2]))
    result = minimize(
        lambda x: ((x - [3, 0.5, 1]) ** 2).sum(), np.ones(3), method="auglag", constraints=squares
    )
    assert_allclose(result.x, [2, 1, 1], rtol=1e-6)
    assert_allclose(result.multipliers, [-0.5, 0.5], rtol=1e-5)


def test_the_constraints_of_tensors_are_differentiated_automatically():
    xp, calls = pytest.importorskip("torch"), []
    start = {"a": xp.zeros(200), "b": xp.ones(2)}
    limits = NonlinearConstraint(
        lambda p: calls.append(0) or [(p["a"] ** 2).sum(), p["b"].sum()], [0, 1], [2, 1]
    )
    result = minimize(lambda p: (p["b"] ** 2).sum() - p["a"].sum(), start, jac="autodiff", constraints=limits)
    assert result.success
    assert len(calls) < 400
    assert_allclose(result.multipliers, [-5, 1], rtol=1e-2)


def test_the_rows_of_a_sum_are_sampled_and_a_linear_model_preconditions_itself():
    (X, y), sizes = classification(5000, 3), []

    def mean(w, rows):
        sizes.append(len(rows))
        margins = y[rows] * (X[rows] @ w)
        return np.logaddexp(0, -margins).mean(), -y[rows] / (1 + np.exp(margins)) @ X[rows] / len(rows)

    limit, units = LinearConstraint(np.ones(3), 3, 4), np.array([1e-3, 1, 1e3])
    result = minimize(optkit.FiniteSum(mean, 5000, jac=True), np.zeros(3), constraints=limit)
    assert result.success
    assert 0 < np.sum(np.less(sizes, 1000)) < 30  # One sampled model of the Hessian serves all the stages.
    model = optkit.LinearObjective(X * units, y, l2=0, fit_intercept=False)
    scaled = minimize(model, constraints=LinearConstraint(units, 3, 4))
    assert scaled.success
    assert_allclose(scaled.x * units, result.x, rtol=1e-5)


@pytest.mark.parametrize(
    ("constraints", "worst"),
    [
        ([IN_THE_DISC, LinearConstraint(np.eye(2), [-5, 3], 5)], "constraints["),
        (
            [IN_THE_DISC, {"type": "eq", "fun": lambda x: [x[0], x[1] ** 2 + 2]}],
            "entry 1 of constraints[1], off by 2",
        ),
        (LinearConstraint([1, 1], 7), "constraints[0], off by 1"),
    ],
)
def test_infeasible_constraints_are_reported_with_the_worst(constraints, worst):
    result = minimize(**CALL | {"constraints": constraints}, bounds=[(-3, 3)] * 2)
    assert (result.success, result.reason, result.fun) == (False, "infeasible", rosen(result.x))
    assert "infeasible" in result.message
    assert worst in result.message


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_start_at_the_unconstrained_minimum_is_not_taken_for_infeasibility(level):
    result = minimize(**CALL | {"fun": lambda x: rosen(x) + level, "x0": [1 + 1e-15, 1.0]})
    assert result.success
    assert_allclose(result.x, ON_THE_RIM, atol=1e-6)


def test_a_wrong_jacobian_is_not_taken_for_infeasibility():
    assert minimize(**CALL | {"constraints": IN_THE_DISC | {"jac": lambda x: 2 * x}}).reason == "stalled"


def test_hundreds_of_variables_and_constraints_take_hundreds_of_evaluations():
    rng = np.random.default_rng(0)
    A, target, weights = rng.standard_normal((100, 600)), rng.standard_normal(600), rng.uniform(1, 10, 600)
    result = minimize(
        lambda x: (weights @ (x - target) ** 2 / 2, weights * (x - target)),
        np.zeros(600),
        jac=True,
        method="auglag",
        constraints=LinearConstraint(A, 0, 0),
    )
    multipliers = -np.linalg.solve(A / weights @ A.T, A @ target)
    assert_allclose(result.x, target + multipliers @ A / weights, atol=1e-6)
    assert result.success
    assert result.nfev < 400


def test_the_hinge_is_refused_and_a_rounded_one_is_solved():
    (X, y), limit = classification(200, 3), LinearConstraint(np.ones(4), 3, 3)
    with pytest.raises(ValueError, match=r"smooth loss.*Hinge\(0.01\)"):
        minimize(optkit.LinearObjective(X, y, "hinge"), constraints=limit)
    result = minimize(optkit.LinearObjective(X, y, optkit.losses.Hinge(0.01)), constraints=limit)
    assert result.success
    assert_allclose(result.jac, np.full(4, result.multipliers[0]), atol=1e-6)


def test_a_run_that_is_interrupted_as_a_stage_begins_can_be_resumed():
    whole, points = minimize(**CALL | {"constraints": RIM}), []

    def interrupting(x):  # A new stage evaluates the constraints again at an earlier point.
        if sum(np.array_equal(x, seen) for seen in points) == 2 and not np.array_equal(x, START):
            raise KeyboardInterrupt
        points.append(x)
        return RIM["fun"](x)

    part = minimize(**CALL | {"constraints": RIM | {"fun": interrupting}})
    resumed = minimize(**CALL | {"constraints": RIM}, options={"state": part.state})
    assert part.reason == "interrupted"
    assert_array_equal(resumed.history.fun, whole.history.fun)


def test_a_function_that_falls_without_limit_only_outside_the_constraints_is_solved():
    result = minimize(
        lambda x: -100 * (x @ x) ** 2,
        [0.01, 0.0],
        method="auglag",
        constraints=LinearConstraint(np.eye(2), 0, 1),
    )
    assert result.success
    assert_allclose(result.x[0], 1)


def test_a_function_that_falls_without_limit_inside_them_is_no_success():
    result = minimize(lambda x: x[0], [0.0, 1.0], method="auglag", constraints=LinearConstraint([0, 1], 0, 0))
    assert result.reason == "unbounded"


def test_ctol_sets_the_violation():
    loose, tight = (minimize(**CALL, options={"ctol": ctol}) for ctol in (1e-3, 1e-13))
    assert loose.success
    assert tight.success
    assert tight.maxcv <= 1e-13 < 1e-9 < loose.maxcv <= 1e-3


def test_budgets_and_callbacks_cover_all_stages():
    seen = []
    whole = minimize(**CALL, callback=seen.append)
    assert whole.history.restarted.sum() > 1
    assert len(seen) == whole.nit
    assert minimize(**CALL, options={"maxiter": whole.nit - 1}).nit == whole.nit - 1
    for maxfun in range(1, whole.nfev, 35):
        part = minimize(**CALL, options={"maxfun": maxfun})
        assert (part.reason, part.nfev, part.fun) == ("maxfun", maxfun, pytest.approx(rosen(part.x)))
        assert_array_equal(minimize(**CALL, options={"state": part.state}).history.fun, whole.history.fun)


def test_a_saved_run_does_not_answer_for_other_constraints(tmp_path):
    saving, smaller = {"checkpoint": tmp_path / "run"}, {"type": "ineq", "fun": lambda x: 0.25 - x @ x}
    state = minimize(**CALL, options=saving).state
    for other in (smaller, [IN_THE_DISC, smaller]):
        resumed = minimize(**CALL | {"constraints": other}, options={"state": state})
        assert resumed.x @ resumed.x == pytest.approx(0.25)
        with pytest.raises(ValueError, match="another objective"):
            minimize(**CALL | {"constraints": other}, options=saving)
    free = minimize(rosen, START, jac=rosen_der).state
    assert_allclose(minimize(**CALL, options={"state": free}).x, ON_THE_RIM, atol=1e-6)


def on_the_circle(**options):
    circle = {"type": "eq", "fun": lambda z: abs(z[0]) ** 2 - 1, "jac": lambda z: 2 * z}
    return minimize(
        lambda z: (abs(z[0] - 3 - 4j) ** 2, 2 * (z - 3 - 4j)),
        [1 + 0j],
        jac=True,
        constraints=circle,
        options=options,
    )


def test_a_stored_checkpoint_with_a_stage_and_complex_variables_resumes(tmp_path):
    """The file was written by `on_the_circle(maxiter=12)`."""
    path = shutil.copy(Path(__file__).with_name("constrained_format_3.ckpt"), tmp_path)
    assert on_the_circle(checkpoint=path, maxiter=1).nit == 12
    result = on_the_circle(checkpoint=path)
    assert result.success
    assert_allclose([result.x[0], result.multipliers[0]], [0.6 + 0.8j, -4], rtol=1e-6)


@pytest.mark.parametrize(
    ("constraint", "text"),
    [
        ({"type": "less", "fun": sum}, 'a "type" and a "fun"'),
        ({"type": "eq"}, 'a "type" and a "fun"'),
        (LinearConstraint(np.ones(3), 0, 1), "3 columns for 2"),
        (NonlinearConstraint(lambda x: x, np.zeros(3), 1), "one for each entry"),
        (NonlinearConstraint(lambda x: 1j * x, 0, 1), "real numbers"),
        (NonlinearConstraint(sum, 1, 0), "infeasible"),
        (NonlinearConstraint(lambda x: np.append(x, 0), 2, 3, lambda x: np.eye(2, 3)), "3 rows"),
    ],
)
def test_a_faulty_constraint_is_named(constraint, text):
    with pytest.raises((TypeError, ValueError), match=rf"constraints\[1\].*{text}"):
        minimize(**CALL | {"constraints": [IN_THE_DISC, constraint]})


def test_a_constraint_that_is_undefined_at_the_start_is_a_bad_start():
    assert minimize(**CALL | {"constraints": {"type": "ineq", "fun": lambda x: np.nan}}).reason == "bad_start"


def test_keep_feasible_is_warned_of():
    with pytest.warns(UserWarning, match="keep_feasible"):
        minimize(**CALL | {"constraints": LinearConstraint([1, 1], ub=1, keep_feasible=True)})


@pytest.mark.parametrize("jac", [None, lambda x: np.eye(2)])
def test_residuals_under_constraints_are_minimized_with_their_penalty(jac):
    on_a_line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}
    result = optkit.minimize(
        optkit.Residuals(lambda x: x - [2.0, 1.0], jac), [0.0, 0.0], constraints=on_a_line
    )
    assert result.success
    np.testing.assert_allclose([*result.x, result.fun], [1, 0, 1], atol=1e-6)
