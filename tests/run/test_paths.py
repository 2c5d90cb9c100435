"""Steps that are not straight lines, and the trust-region method that is built on them."""

import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen_hess, rosen_hess_prod

import optkit
from optkit import Optimizer, minimize
from optkit.directions import TruncatedNewton
from optkit.linesearch import Backtracking, StrongWolfe, TrustRegion
from optkit.protocols import Direction, FirstTrial, SearchResult, SearchStatus
from tests.run.test_composed import assert_same_bits, distance
from tests.smooth_problems import START, Recorder, rosen, rosen_der


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / name))


@pytest.mark.parametrize("search", [StrongWolfe(), Backtracking(), TrustRegion()])
def test_conjugate_gradients_on_the_sphere_find_an_eigenvector_and_never_leave_it(search):
    program = example("sphere.py")
    fun, method = Recorder(program["variance"]), program["optimizer"].replace(line_search=search)
    result = method.minimize(fun, np.eye(13)[0], jac=True, gtol=1e-6)
    assert result.success
    assert result.fun == pytest.approx(np.linalg.eigvalsh(program["correlations"])[0], rel=1e-9)
    assert_allclose(np.linalg.norm(fun.points, axis=1), 1, rtol=1e-14)


def test_frank_wolfe_reaches_its_gap_and_never_leaves_the_simplex():
    program = example("frank_wolfe.py")
    fun, start = Recorder(program["distance"]), np.eye(59)[0]
    result = program["optimizer"].minimize(fun, start, jac=True, gap_tol=1e-4)
    on_the_simplex = {"bounds": [(0, 1)] * 59, "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}}
    least = scipy.optimize.minimize(program["distance"], start, jac=True, tol=1e-12, **on_the_simplex).fun
    assert result.reason == program["result"].reason == "gap"
    assert_allclose([result.fun, program["result"].fun], least, rtol=1e-4)
    assert np.min(fun.points) >= 0
    assert_allclose(np.sum(fun.points, axis=1), 1, rtol=1e-13)


def test_a_rule_can_cap_the_step_of_the_default_search():
    result = Optimizer(direction=example("frank_wolfe.py")["FrankWolfe"]()).minimize(
        distance, np.ones(3) / 3, jac=True
    )
    assert result.success
    assert_allclose(result.x, [1, 0, 0], atol=1e-15)


def test_early_stopping_returns_the_iterate_that_validates_best():
    program, steps = example("early_stopping.py"), []
    method = optkit.methods.get("L-BFGS").replace(stop=program["EarlyStopping"](program["validation"]))
    result = method.minimize(program["training"], callback=steps.append)
    losses = [program["validation"].value_and_gradient(step.x)[0] for step in steps]
    assert (result.reason, np.argmin(losses)) == ("validation", len(steps) - 6)
    assert_array_equal(result.x, steps[-6].x)


@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.parametrize(
    "given",
    [
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"jac": rosen_der},
        {},
    ],
    ids=lambda given: "+".join(given),
)
def test_the_trust_region_method_takes_any_source_of_curvature(given, size):
    result = minimize(rosen, np.zeros(size), method="trust-region", **given)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)
    assert ("nhev" in result) == (len(given) == 2)


def test_it_follows_negative_curvature_away_from_a_saddle():
    result = minimize(lambda x: x[0] ** 2 + np.cos(x[1]), [1.0, 1e-6], method="trust-region")
    assert result.fun == pytest.approx(-1)


@pytest.mark.parametrize("scaled", [False, True])
def test_the_path_has_the_length_and_the_decrease_that_it_claims(scaled):
    rng, size = np.random.default_rng(0), 40
    root = rng.standard_normal((size, size))
    hessian, metric = root @ root.T, rng.uniform(0.5, 2, size) if scaled else np.ones(size)

    def quadratic(x):
        return x @ hessian @ x / 2 - x.sum(), hessian @ x - 1

    class Checked:
        def direction(self, state, position):
            direction = TruncatedNewton().direction(1e12, position)
            end = direction.path(1e12)[0]
            for radius in np.sqrt(end @ (metric * end)) * np.array(
                [0.9, 1e-6, 0.5]
            ):  # Long, then short again.
                x, velocity = direction.path(radius)
                assert np.sqrt(x @ (metric * x)) == pytest.approx(radius, rel=1e-3)
                assert direction.decrease(radius) == pytest.approx(-quadratic(x)[0], rel=1e-3)
                assert x @ (metric * velocity) == pytest.approx(radius, rel=1e-3)
            return direction

    method = Optimizer(direction=Checked(), preconditioner=lambda vector: vector / metric)
    method.minimize(quadratic, np.zeros(size), jac=True, hess=lambda x: hessian, maxiter=0)


def test_a_run_on_a_path_resumes_to_the_same_bits_from_a_file(tmp_path):
    call = {"method": "trust-region", "jac": rosen_der, "hessp": rosen_hess_prod}
    minimize(rosen, START, options={"maxiter": 7, "checkpoint": tmp_path / "run"}, **call)
    resumed = minimize(rosen, START, options={"checkpoint": tmp_path / "run"}, **call)
    assert_same_bits(resumed, whole := minimize(rosen, START, **call))
    assert resumed.nhev == whole.nhev


class Newton:
    def direction(self, state, position):
        return Direction(-np.linalg.solve(rosen_hess(position.x), position.gradient), step=1.0)


@dataclass(frozen=True)
class OneTrial:
    """A trust region that rejects a step by failing, and keeps its radius as the state of `first_trial`."""

    def first_trial(self, radius, approach):
        radius = 100.0 if radius is None else 20 * radius if approach.last_step else radius / 4
        length = np.linalg.norm(approach.direction)
        return FirstTrial(min(radius / length, 1.0), min(radius, length))

    def search(self, ray):
        accepted = ray.phi(ray.first_step)[0] < ray.value
        return SearchResult(ray.first_step) if accepted else SearchResult(0.0, SearchStatus.EXHAUSTED)


@pytest.mark.parametrize("retry", [True, False])
def test_a_search_that_rejects_a_step_and_offers_a_shorter_one_is_not_stuck(retry):
    result = Optimizer(direction=Newton(), line_search=OneTrial(), retry=retry).minimize(
        rosen, START, jac=rosen_der
    )
    assert result.success
    assert (result.history.step[1:] == 0).any()


@pytest.mark.parametrize(
    ("extras", "complaint"),
    [
        ({"path": lambda t: np.zeros(2)}, "path of Mine must return a point and"),
        ({"max_step": -1.0}, "max_step"),
    ],
)
def test_a_path_or_a_cap_of_the_wrong_form_is_refused(extras, complaint):
    rule = type(
        "Mine", (), {"direction": lambda _, state, position: Direction(-position.gradient, **extras)}
    )()
    with pytest.raises(TypeError, match=complaint):
        Optimizer(direction=rule).minimize(rosen, START)
