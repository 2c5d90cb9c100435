"""What must hold of every linear fit, on drawn problems in drawn disguises.

Each loss gets half the Hypothesis profile's draws, so `pytest --hypothesis-profile=long` makes more.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optkit
import optkit.sklearn as ours
from tests.sklearn.drawn import LOSSES, Disguise, Problem, disguises, problems

# No drawn problem needs nearly this many iterations of the default method.
MOST_ITERATIONS = 400
# The iterations for which a run may go on once its value has stopped falling.
MOST_IDLE = 45


@dataclass(frozen=True)
class Call:
    """How a problem is handed to optkit."""

    interface: str
    start: str
    method: str | None
    limit: int | None


class Outcome(NamedTuple):
    w: np.ndarray
    b: np.ndarray
    iterations: int
    value: float | None = None


@st.composite
def cases(draw, loss):
    problem = draw(problems(loss))
    interfaces = ["replacement"] * ("hinge" not in loss or problem.intercept != "free")
    if not problem.positive:
        interfaces += ["objective"] + ["general"] * (not problem.l1)
    interface = draw(st.sampled_from(interfaces))
    disguise = draw(disguises(problem))
    small = np.prod(problem.shape) < 2000  # The other methods take seconds on larger problems.
    others = (["prox-gradient"] if problem.l1 else ["L-BFGS", "qnvr"]) * bool(small)
    call = Call(
        interface,
        start=draw(st.sampled_from(["cold", "cold", "other targets", "far", "weights only"])),
        method=None if interface == "replacement" else draw(st.sampled_from([None] * 4 + others)),
        limit=draw(st.sampled_from([None] * 7 + [2])),
    )
    return problem, disguise, call


def other_targets(problem, y):
    """Targets whose fit is a poor start. If every count is zero, it lies at infinity."""
    return 0 * y if problem.loss == "poisson" else y[::-1]


def by_estimator(problem, disguise, call):
    (X, y, weights), (l2, l1) = disguise.data(problem), disguise.penalties(problem)
    if call.interface == "replacement":
        model = problem.estimator(ours, ours, problem.data[2].sum(), l2, l1)
    else:
        kind = ours.LinearRegressor if problem.loss in ("squared", "poisson") else ours.LinearClassifier
        model = kind(problem.loss, l2=l2, method=call.method or "cgvr", **intercept_of(problem))
    if call.start != "cold" and "warm_start" in model.get_params():
        with warnings.catch_warnings(action="ignore"):
            model.set_params(warm_start=True, max_iter=100).fit(X, other_targets(problem, y))
        if call.start == "far":
            model.coef_ = 1e4 * model.coef_
        elif call.start == "weights only":
            del model.intercept_
    model.set_params(max_iter=call.limit or MOST_ITERATIONS).fit(X, y, weights)
    value = np.sum(model.objective_) if call.interface == "general" else None
    return Outcome(model.coef_, model.intercept_, np.max(model.n_iter_), value)


def by_objective(problem, disguise, call):
    (X, y, weights), (l2, l1) = disguise.data(problem), disguise.penalties(problem)
    objective = optkit.LinearObjective(X, y, problem.loss, l2, weights, l1=l1, **intercept_of(problem))
    x0 = None
    if call.start in ("other targets", "far"):
        other = optkit.LinearObjective(X, y[::-1], problem.loss, l2, l1=l1, **intercept_of(problem))
        with warnings.catch_warnings(action="ignore"):
            x0 = optkit.minimize(other, options={"maxiter": 5}).x * (1 if call.start != "far" else 30)

    def run(x0, limit, **options):
        return optkit.minimize(objective, x0, method=call.method, options={"maxiter": limit, **options})

    result = run(x0, MOST_ITERATIONS, seed=0)
    if call.limit:
        resumed = run(None, MOST_ITERATIONS, state=run(x0, call.limit, seed=0).state)
        if result.success:
            np.testing.assert_array_equal(resumed.x, result.x, "resuming changed the bits")
    start = objective.value_and_gradient(0 * result.x if x0 is None else x0)[0]
    assert result.fun <= start * (1 + 1e-9), "worse than the start"
    if call.method is None:
        idle = np.sum(abs(result.history.fun - result.fun) <= 1e-13 * result.fun)
        assert idle <= MOST_IDLE, "went on at the optimum"
    if not result.success:
        warnings.warn(result.message, stacklevel=1)
    x, width = np.atleast_2d(result.x), X.shape[1]
    return Outcome(x[:, :width], x[:, width:].sum(axis=1), result.nit, result.fun)


def intercept_of(problem):
    return {
        "fit_intercept": problem.intercept != "none",
        "penalize_intercept": problem.intercept == "penalized",
    }


def check(problem, disguise, call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("ignore", FutureWarning)
        found = (by_objective if call.interface == "objective" else by_estimator)(problem, disguise, call)
    complaints = [str(each.message) for each in caught if "single precision" not in str(each.message)]
    w, b, rounding = disguise.undone(problem, found.w, found.b)
    assert np.isfinite(np.append(w, b)).all(), "not finite"
    assert not problem.positive or w.min() >= 0, "not feasible"

    value, empty = problem.value(w, b), problem.value(0 * w, 0 * b)
    slack = (1e-14 if problem.l1 or problem.l2 else 1e-10) * empty
    slack += 4 * rounding * (rounding + (np.sqrt(value) if problem.loss == "squared" else 1))
    if found.value is not None:
        spare = 0 if disguise.constant is None else np.atleast_2d(found.w)[:, -1].astype(float)
        l2, l1 = disguise.penalties(problem)
        reported = (found.value - np.sum(l2 * spare**2 + l1 * abs(spare))) / disguise.target_unit**2
        assert reported == pytest.approx(value, rel=1e-6, abs=slack), "the value is not f(x)"

    if complaints:
        cut_short = call.limit and call.interface != "objective"
        # At the hinge's corner, rounding the parameters changes the value in proportion.
        unreasonable = problem.loss == "hinge" and value < max(1e-9, 1e5 * rounding)
        assert call.method or cut_short or unreasonable, f"the default method failed: {complaints[0]}"
        return
    assert call.method or found.iterations < MOST_ITERATIONS, "ran to its limit"
    gap = 2e-4 if problem.loss == "hinge" else 2e-6
    if call.limit and call.interface == "replacement":
        gap = 1e-2  # At its limit, a fit may pass scikit-learn's looser test on the gradient.
    assert value <= problem.value(*problem.reference) * (1 + gap) + slack, "success far from the optimum"

    # Where the value does not settle the weights, scikit-learn's are those of least norm.
    if call.method is None and call.start == "cold" and not call.limit:
        if disguise.constant:
            effect = disguise.constant * np.atleast_2d(found.w)[:, -1] / disguise.target_unit
            assert abs(effect).max() <= 1e-2, "a constant column has weight"
        if problem.loss == "squared" and not (problem.l1 or problem.positive):
            best = problem.reference[0]
            assert np.linalg.norm(w - best) <= 1e-3 * np.linalg.norm(best) + 1e-6, "other weights"


@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=settings.default.max_examples // 2)
@given(data=st.data())
def test_a_fit_finds_the_optimum_in_any_disguise_or_says_that_it_did_not(loss, data):
    check(*data.draw(cases(loss)))


def test_the_hinge_s_kinks_are_not_taken_for_rounding_errors():
    problem = Problem("hinge", (15, 60), "duplicates", 1.0, 1e-3, 0, "free", False, False, 166)
    disguise = Disguise("columns", 1.0, 2.0**34, 1.0, 1.0, 0.0, False, False)
    check(problem, disguise, Call("objective", "far", "L-BFGS", None))


def test_a_column_in_huge_units_is_not_taken_for_noise():
    problem = Problem("softmax", (12, 5), "correlated", 1.0, 0, 0.1, "free", False, False, 11)
    disguise = Disguise("rows", 1.0, 0.0, 1e13, 1.0, 0.0, False, False)
    check(problem, disguise, Call("objective", "cold", "prox-gradient", None))
