"""How strict the checks are, and what they cost. `benchmarks/minimize/constants.py` shows what this pins."""

from dataclasses import dataclass

import numpy as np
import pytest

from benchmarks.minimize.nist import regressions
from optkit import Optimizer, minimize
from optkit.linesearch import FixedStep
from optkit.protocols import Direction
from optkit.stopping import Verified
from tests.run.test_composed import Unmoving
from tests.shared_data import FOLDER, needs_data
from tests.smooth_problems import START, complex_step, rosen, rosen_der
from tests.stopping.test_kinks import network
from tests.stopping.test_verified import MINIMA, NO_MINIMA


@dataclass(frozen=True)
class Scripted:
    """It visits these points, and then stays at the last."""

    points: tuple
    exact_gap: bool = False

    def direction(self, count, position):
        count = count or 0
        target = np.atleast_1d(self.points[min(count, len(self.points) - 1)])
        return Direction(
            target - position.x, count + 1, None, {"gap": position.value} if self.exact_gap else {}
        )


def judged(fun, start, *points, jac=None, exact_gap=False, **options):
    method = Optimizer(direction=Scripted(points, exact_gap), line_search=FixedStep(1.0))
    return method.minimize(fun, start, jac=complex_step(fun) if jac is None else jac, **options)


def passes_at_once(*arguments, **keywords):
    """Whether the point passes the check of a run that is still making progress."""
    return judged(*arguments, **keywords, maxiter=3).success


def bowl(x):
    return (x[0] - 1) ** 2


@pytest.mark.parametrize(
    ("fun", "start", "minimizer", "enough"),
    [
        (bowl, 2.0, 1.0, 5e-8),
        (lambda x: 1 + 1e-4 * bowl(x), 2.0, 1.0, 3e-7),
        (lambda x: bowl(x / 0.02), 1.0, 0.02, 4e-8),
        (lambda x: 1 + 3e3 * bowl(x / 1e-6), 1.0, 1e-6, 5e-8),
    ],
    ids=["plain", "the decrease is lost in rounding", "a small variable", "a tiny variable that matters"],
)
def test_a_point_passes_within_its_relative_tolerance_and_not_ten_times_further(
    fun, start, minimizer, enough
):
    assert passes_at_once(fun, [start], minimizer * (1 + enough))
    assert not passes_at_once(fun, [start], minimizer * (1 + 10 * enough))


def test_a_stiff_direction_does_not_hide_one_of_far_lower_curvature():
    def valley(x):
        return (x[0] + x[1] - 2) ** 2 + 1e-8 * (x[0] - x[1]) ** 2

    assert not passes_at_once(valley, [2.0, 2.0], 1 + 5e-8 + np.array([1.5e-5, -1.5e-5]))


@pytest.mark.parametrize("height", [0, 1e3])
def test_the_zero_of_a_gradient_that_is_wrong_by_a_millionth_does_not_pass(height):
    assert not passes_at_once(lambda x: height + bowl(x), [2.0], 1 - 5e-7, jac=lambda x: 2 * (x - 1) + 1e-6)


def test_an_early_check_of_many_variables_takes_few_gradients():
    weights = np.geomspace(1, 1e3, 40)
    result = judged(lambda x: weights @ (x - 1) ** 2, np.full(40, 2.0), np.full(40, 1 + 1e-9))
    assert result.success
    assert result.nfev - result.history.nfev[-1] <= 6


@pytest.mark.parametrize(("last", "wait"), [(5e-9, 0), (5e-8, 8)])
def test_after_a_refusal_the_next_check_comes_soon_or_once_the_gradient_has_fallen_far(last, wait):
    result = judged(bowl, [2.0], *np.linspace(1.9, 1.1, 30), 1 + 2e-6, 1 + 2e-6, 1 + last, 1 + last)
    assert result.success
    assert result.nit <= 34 + wait


@pytest.mark.parametrize(("jac", "most"), [(None, 21), (False, 8)])
def test_a_run_that_stands_still_soon_ends(jac, most):
    result = judged(bowl, [2.0], 1.5, jac=jac)
    assert (result.reason, result.nit <= most) == ("stalled", True)


def test_a_value_that_falls_by_some_dozen_rounding_errors_is_progress():
    assert judged(lambda x: 1 + x[0], [0.0], *(-1e-14 * np.arange(1, 40)), maxiter=30).reason == "maxiter"


def test_a_small_jump_in_the_value_is_not_taken_for_noise():
    result = minimize(lambda x: 1 + 1e-7 * bowl(x) + 3e-6 * (x[0] > 0), [0.0], jac=lambda x: 2e-7 * (x - 1))
    assert result.history.fun.max() == result.history.fun[0]


def test_restarts_follow_a_way_down_but_do_not_become_the_method():
    method = Optimizer(line_search=Unmoving(), stop=Verified(restarts=True))
    assert method.minimize(rosen, START, jac=rosen_der).history.restarted.sum() <= 20
    history = method.minimize(bowl, [1.002], jac=complex_step(bowl)).history
    assert history.fun[history.restarted][0] < 0.6 * history.fun[0]


def test_a_dip_halfway_back_from_a_plateau_is_found():
    result = judged(
        lambda x: 2 + bowl(x) - np.exp(-((x[1] - 51) ** 2)),
        [2.0, 1.0],
        [1.0, 101.0],
        restarts=True,
        maxiter=3,
    )
    assert result.fun == pytest.approx(1)


def test_a_variable_that_has_run_far_along_an_asymptote_is_no_minimum():
    assert judged(lambda x: 1 + bowl(x) + x[1] ** -4.0, [2.0, 1.0], [1.0, 3e4]).reason == "plateau"


@pytest.mark.parametrize(("error", "success"), [(3e-11, True), (2e-10, False)])
def test_only_a_value_that_has_all_but_vanished_is_an_exact_fit(error, success):
    assert judged(bowl, [2.0], 1 + error, exact_gap=True).success == success


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x: 1 + abs(x[0] - 1) + 3e-5 * (x[1] - 2) ** 2, {"gtol": 1e-9}),
        (lambda x: 1e6 + abs(x[0] - 1) + 1.5e-3 * (x[1] - 2) ** 2, {}),
    ],
)
def test_a_gentle_slope_along_a_kink_is_no_minimum(fun, options):
    def jac(x):
        return np.array([np.sign(x[0] - 1), (fun([1, 3]) - fun([1, 2])) * 2 * (x[1] - 2)])

    assert not judged(fun, [2.0, 1.0], [1 + 1e-14, 1.0], jac=jac, fallback=True, **options).success
    assert judged(fun, [2.0, 1.0], [1 + 1e-14, 2.0], jac=jac, fallback=True, **options).reason == "kink"


def test_the_fallback_evaluates_nothing_while_the_value_falls_by_more_than_its_ftol():
    result = judged(
        lambda x: 1 + x[0], [0.0], *(-3e-7 * np.arange(1, 9)), fallback=True, gtol=1e-3, maxiter=6
    )
    assert result.nfev == 7


def test_the_check_of_a_networks_kinks_takes_a_few_dozen_gradients():
    rng = np.random.default_rng(0)
    X, start = np.column_stack([np.ones(100), rng.standard_normal((100, 3))]), rng.standard_normal(15)
    data = (X, np.sin(X.sum(axis=1)) + rng.standard_normal(100))
    result = minimize(network, start, data, "L-BFGS-B", True, options={"gtol": 1e-6})
    assert result.reason == "kink"
    assert result.nfev - result.history.nfev[-1] < 70


def test_no_quadratic_model_is_fitted_to_many_variables():
    assert minimize(lambda x: 1 + ((x - 1) ** 2).sum(), np.zeros(150)).nfev < 150**2 / 2


def test_a_quadratic_model_is_not_trusted_where_forward_differences_see_a_ripple():
    def rippled(x):
        return 1 + bowl(x) + 1e-12 * np.sin((x[0] - 1) / 1e-7)

    assert judged(rippled, [2.0], 1.0, jac=False, maxiter=2).reason == "maxiter"
    assert judged(lambda x: 1 + bowl(x), [2.0], 1.0, jac=False, maxiter=2).success


@pytest.mark.parametrize(
    ("name", "most"),
    [("at the start", 30), ("at zero, above zero", 40), ("not isolated", 250), ("maximum", 90)],
)
def test_a_plain_function_with_no_gradient_is_judged_in_few_calls(name, most):
    fun, start, _ = (MINIMA | NO_MINIMA)[name]
    assert minimize(fun, start).nfev <= most


@needs_data
@pytest.mark.parametrize(
    ("name", "start", "most"), [("Rat42", 1, 100), ("Gauss2", 0, 300), ("Gauss3", 1, 350)]
)
def test_a_regression_with_no_gradient_ends_with_one_quadratic_model(name, start, most):
    (problem,) = regressions(FOLDER, [name])
    result = minimize(problem.value, problem.starts[start])
    assert problem.is_solved_by(result.x)
    assert result.nfev <= most


def test_a_float32_value_that_is_vanishing_is_followed_further():
    result = minimize(
        lambda x: (np.float32(x @ x), np.float32(2 * x)), [1.0, 1.0], jac=True, method="L-BFGS-B"
    )
    assert result.fun < 1e-15
