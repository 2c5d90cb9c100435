"""A run does what its pieces say and nothing else, and no built-in piece has a power that a user's lacks."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from optkit import Optimizer, methods, minimize
from optkit.directions import BFGS, LBFGS, FletcherReeves
from optkit.linesearch import Backtracking, FixedStep, StrongWolfe
from optkit.protocols import Direction, Estimate, SearchResult, SearchStatus
from optkit.stopping import Tolerances, Verified
from tests.linear_problems import classification
from tests.pieces import METHODS
from tests.released import programs_c789395 as programs
from tests.smooth_problems import START, Recorder, rosen, rosen_der
from tests.stopping.test_kinks import network

ROLES = ("gradient", "direction", "line_search", "preconditioner", "stop")


class Wrapper:
    """It passes on public attributes alone, and is of no class that optkit knows."""

    def __init__(self, inner):
        self._inner = inner

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._inner, name)


def wrapped(method):
    pieces = {role: getattr(method, role) for role in ROLES}
    return method.replace(**{role: Wrapper(piece) for role, piece in pieces.items() if piece is not None})


def assert_same_bits(result, other):
    assert (result.reason, result.nfev, result.njev) == (other.reason, other.nfev, other.njev)
    assert_array_equal(result.history.fun, other.history.fun)
    assert_array_equal(result.x, other.x)


def problems(name):
    """An objective, a start and options, for each kind of problem that the method takes."""
    X, y = classification(200, 3)
    few = {"maxiter": 3} if name in ("cgvr-paper", "sgd", "svrg", "slbfgs") else {"maxiter": 60}
    yield optkit.FiniteSum(lambda x, rows: np.cosh(X[rows] @ x - y[rows]).mean(), 200), np.ones(3), few
    for loss in ("logistic", "hinge"):
        yield optkit.LinearObjective(X, y, loss, l2=1e-2), None, few
    if not getattr(methods.get(name).gradient, "needs", ()):
        yield optkit.Function(rosen, rosen_der), START, few
        yield optkit.Function(rosen), START, few
        yield optkit.Function(rosen), np.zeros(6), few | {"gtol": 1e-7}
    if getattr(methods.get(name).direction, "handles_prox", False):
        yield optkit.LinearObjective(X, y, l1=0.02), None, few
    if name == "cgvr":
        yield programs.tall_sparse(), None, {"maxiter": 3}


@pytest.mark.parametrize("name", METHODS)
def test_a_named_method_runs_the_same_with_every_piece_and_the_objective_behind_a_wrapper(name):
    for objective, start, options in problems(name):
        plain = minimize(objective, start, method=name, options=options)
        method = wrapped(methods.get(name))
        assert_same_bits(minimize(Wrapper(objective), start, method=method, options=options), plain)


@pytest.mark.parametrize("call", [{"options": {"gtol": 1e-6}}, {"tol": 1e-5}])
def test_the_name_lbfgsb_stands_for_its_optimizer_and_nothing_more(call):
    rng = np.random.default_rng(0)
    X, start = np.column_stack([np.ones(100), rng.standard_normal((100, 3))]), rng.standard_normal(15)
    call = call | {"args": (X, np.sin(X.sum(axis=1)) + rng.standard_normal(100)), "jac": True}
    named = minimize(network, start, method="L-BFGS-B", **call)
    assert named.reason in ("kink", "reduction")
    assert_same_bits(minimize(network, start, method=methods.get("L-BFGS-B"), **call), named)


class Delegating:
    """It offers nothing but `direction`, and builds its own answer."""

    def direction(self, state, position):
        vector, memory, step, _ = BFGS().direction(state and state[0], position)
        return Direction(vector, [memory], step)


def test_any_rule_keeps_its_state_when_the_gradient_is_refined():
    method = Optimizer(direction=Delegating(), line_search=StrongWolfe(c2=0.7))
    result = method.minimize(rosen, np.zeros(12), gtol=1e-8)
    assert result.success
    assert_same_bits(result, method.replace(direction=BFGS()).minimize(rosen, np.zeros(12), gtol=1e-8))


def test_a_rule_that_cannot_be_called_twice_at_one_point_starts_afresh_there():
    result = Optimizer(direction=programs.DaiLiao()).minimize(rosen, START, gtol=1e-7)
    assert result.success


class Unmoving:
    def search(self, ray):
        return SearchResult(0.0, SearchStatus.EXHAUSTED)


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("stop", [Verified(), Tolerances()])
def test_a_search_that_never_moves_leaves_x_at_the_start(stop, jac):
    result = Optimizer(line_search=Unmoving(), stop=stop).minimize(rosen, START, jac=jac)
    assert (result.reason, result.fun) == ("stalled", rosen(np.array(START)))
    assert_array_equal(result.x, START)
    assert ("restarts=True" in result.message) == isinstance(stop, Verified)
    assert not result.history.restarted.any()


def test_restarts_move_x_and_are_marked_in_the_history():
    history = Optimizer(line_search=Unmoving()).minimize(rosen, START, jac=rosen_der, restarts=True).history
    assert history.restarted.any()
    assert_array_equal(history.restarted[1:], np.diff(history.fun) < 0)


@pytest.mark.parametrize("name", ["cgvr-paper", "svrg", "slbfgs", "sgd", "gd"])
def test_the_published_baselines_never_restart(name):
    assert methods.get(name).stop == Verified(restarts=False)


class Peeking:
    def direction(self, state, position):
        position.problem.evaluate(np.ones(2))
        return Direction(-position.gradient)


def test_a_point_that_a_rule_only_looks_at_is_not_the_result():
    result = Optimizer(direction=Peeking(), line_search=FixedStep(1e-4)).minimize(rosen, START, maxiter=3)
    assert result.fun == result.history.fun[-1] > 1


def distance(x):
    return (offset := x - [2.0, 0.0, 0.0]) @ offset, 2 * offset


@dataclass(frozen=True)
class FrankWolfe:
    gap: float | None = None

    def direction(self, state, position):
        vector = np.eye(3)[np.argmin(position.gradient)] - position.x
        return Direction(vector, None, 1.0, {} if self.gap is None else {"gap": self.gap})


def test_no_check_pushes_a_method_out_of_its_set():
    method = Optimizer(direction=FrankWolfe(), line_search=Backtracking())
    result = method.minimize(distance, np.ones(3) / 3, jac=True)
    assert_allclose(result.x, [1, 0, 0], atol=1e-15)
    assert "check_gradient" not in result.message


def test_a_negative_gap_is_an_error_that_names_the_piece_unless_it_is_rounding():
    with pytest.raises(ValueError, match="FrankWolfe reported a gap of -1"):
        Optimizer(direction=FrankWolfe(-1.0)).minimize(distance, np.ones(3) / 3, jac=True)
    assert Optimizer(direction=FrankWolfe(-1e-17)).minimize(distance, [1.0, 0, 0], jac=True).success


class Penalized(optkit.Function):
    def value_and_gradient(self, x):
        value, gradient = super().value_and_gradient(x)
        return value + x @ x, gradient + 2 * x


class PenalizedSum(Penalized, optkit.FiniteSum):
    pass


@pytest.mark.parametrize("size", [2, 8])
@pytest.mark.parametrize("jac", [None, "2-point", lambda x, *_: 2 * (x - 2)])
def test_a_subclass_that_overrides_the_evaluation_is_not_bypassed(size, jac):
    for objective, method in (
        (Penalized(lambda x: ((x - 2) ** 2).sum(), jac), None),
        (PenalizedSum(lambda x, rows: ((x - 2) ** 2).sum(), 9, jac), "sgd"),
    ):
        result = minimize(objective, np.zeros(size), method=method)
        assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("method", ["cgvr", "L-BFGS"])
def test_a_subclass_of_a_linear_objective_is_not_bypassed_either(method):
    class Pulled(optkit.LinearObjective):
        def value_and_gradient(self, x):
            value, gradient = super().value_and_gradient(x)
            return value + (x - 3) @ (x - 3), gradient + 2 * (x - 3)

    result = minimize(objective := Pulled(*classification(200, 3)), method=method)
    assert result.success
    assert np.abs(objective.value_and_gradient(result.x)[1]).max() < 1e-5


def test_the_differences_of_a_subclass_keep_the_bounds_and_the_budget():
    fun = Recorder(lambda x: ((x - 2) ** 2).sum())
    assert minimize(Penalized(fun), np.zeros(3), bounds=[(0, 0.5)] * 3).success
    assert 0 <= np.min(fun.points) <= np.max(fun.points) <= 0.5
    fun.points.clear()
    assert minimize(Penalized(fun), np.zeros(3), options={"maxfun": 10}).nfev == len(fun.points) == 10


class OwnValues:
    gradient_only = "2-point"

    def value_and_gradient(self, x):
        raise AssertionError("the run asked for more than a value")

    def value_only(self, x):
        return rosen(x)


def test_a_users_objective_gets_the_differences_that_a_function_gets():
    assert_same_bits(minimize(OwnValues(), START), minimize(rosen, START))


def test_dual_ascent_is_not_used_with_bounds():
    method = methods.get("cgvr").replace(direction=LBFGS(), preconditioner=None)
    result = method.minimize(programs.tall_sparse(), bounds=[(-0.01, 0.01)], maxiter=2)
    assert 0 < np.abs(result.x).max() <= 0.01


def test_an_estimator_that_leaves_the_bounds_is_named():
    class Wandering:
        def estimate(self, state, problem, move, rng):
            return Estimate(problem, point := problem.evaluate(move.x + 5), whole=point)

    with pytest.raises(ValueError, match="Wandering moved x outside the bounds"):
        Optimizer(gradient=Wandering()).minimize(rosen, START, bounds=[(-2, 2)] * 2)


@dataclass(frozen=True)
class Scaled:
    eps: float = 1e-3
    beta: float = 1.0

    def direction(self, state, position):
        return Direction(-self.beta * self.eps * position.gradient, diagnostics={"eps": self.eps, "step": 7})


def test_an_option_that_a_piece_shares_is_obeyed_or_refused():
    call = {"method": Optimizer(direction=Scaled()), "options": {"eps": 1.0, "beta": 0.5, "maxiter": 1}}
    assert minimize(rosen, START, jac=rosen_der, **call).history.eps[0] == 1
    with pytest.raises(ValueError, match=r"'eps' is ambiguous.* Scaled"):
        minimize(rosen, START, **call)


def test_diagnostics_reach_the_history_and_a_result_prints_briefly():
    steps, method = [], methods.get("CG")
    result = method.minimize(rosen, START, jac=rosen_der, callback=steps.append, return_all=True)
    assert_array_equal(result.history.beta[1:], [step.diagnostics["beta"] for step in steps])
    assert len(str(result).splitlines()) < 16
    assert "rows of fun, grad_norm, step," in str(result)
    stopped = method.minimize(rosen, START, jac=rosen_der, maxiter=5)
    resumed = method.minimize(rosen, jac=rosen_der, state=stopped.state)
    assert_array_equal(resumed.history.beta, result.history.beta)
    assert Optimizer(direction=Scaled()).minimize(rosen, START, maxiter=1).history.step_.tolist() == [7, 7]


def test_a_rule_gets_the_search_that_suits_it_unless_one_is_given():
    default = Optimizer(direction=LBFGS())
    assert default == methods.get("L-BFGS").replace(restarts=False)
    assert default.replace(direction=FletcherReeves()).line_search == StrongWolfe(c2=0.1)
    given = Optimizer(direction=LBFGS(), line_search=StrongWolfe(c2=0.7))
    assert given.replace(direction=FletcherReeves()).line_search.c2 == 0.7


def test_an_optimizer_takes_the_arguments_of_minimize():
    call = {"args": (2.0,), "jac": lambda x, a: a * rosen_der(x), "tol": 1e-4}
    expected = minimize(fun := lambda x, a: a * rosen(x), START, method=Optimizer(), **call)
    assert expected.reason == "gradient"
    assert_same_bits(Optimizer().minimize(fun, START, **call), expected)
    run = Optimizer().iterate(fun, START, **call)
    assert len(list(run)) == expected.nit
    assert_same_bits(run.result(), expected)
