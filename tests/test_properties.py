"""What theory promises of the built-in pieces, on drawn cases."""

from functools import partial
from itertools import combinations, islice, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optkit
from optkit import Optimizer, directions, gradients, linesearch, testing
from optkit.protocols import Move, Position, SearchResult
from optkit.testing import finite_sums, line_functions, smooth_objectives
from optkit.testing._lines import SOLVABLE
from tests.pieces import liu_storey, name

# A search takes microseconds, so its properties draw more cases.
many = settings(max_examples=2 * settings().max_examples)
wolfe_constants = st.sampled_from([(1e-4, 0.1), (1e-4, 0.9), (1e-3, 0.01), (0.1, 0.9), (0.3, 0.4)])
seeds = st.integers(0, 999)


def meets_its_conditions(search, line, step):
    if isinstance(search, linesearch.Backtracking):
        return testing.armijo(line, step, search.c1)
    if isinstance(search, linesearch.ApproximateWolfe):
        by_value = testing.weak_wolfe(line, step, search.c1, search.c2)
        return by_value or testing.approximate_wolfe(line, step, search.c1, search.c2, search.epsilon)
    return testing.strong_wolfe(line, step, search.c1, search.c2)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@many
@given(data=st.data(), constants=wolfe_constants)
def test_a_search_that_reports_success_meets_its_conditions_exactly(dtype, data, constants):
    line = data.draw(line_functions(dtypes=dtype))
    wolfe = (linesearch.StrongWolfe, linesearch.BisectionWolfe, linesearch.ApproximateWolfe)
    for search in (linesearch.Backtracking(constants[0]), *(kind(*constants) for kind in wolfe)):
        found = search.search(line.ray())
        assert not found.success or meets_its_conditions(search, line, found.step), search


@many
@given(line_functions(SOLVABLE, dtypes="float64", capped=False), wolfe_constants)
def test_strong_wolfe_finds_a_step_within_50_trials_at_every_scale(line, constants):
    testing.check_line_search(linesearch.StrongWolfe(*constants), finds_within=50, cases=[line])


class Recorded:
    """A rule that lists its (x, gradient, direction, whether it had a state)."""

    def __init__(self, rule):
        self.rule, self.calls = rule, []

    def direction(self, state, position):
        answer = self.rule.direction(state, position)
        self.calls.append((position.x, position.gradient, answer.vector, state is not None))
        return answer


@given(smooth_objectives(dtypes="float64"), st.sampled_from([0.01, 0.1, 0.3, 0.49]))
def test_fletcher_reeves_obeys_theorem_1(problem, c2):
    rule = Recorded(directions.FletcherReeves())
    method = Optimizer(direction=rule, line_search=linesearch.StrongWolfe(c2=c2), retry=False)
    method.minimize(problem, problem.start, maxiter=30, gtol=1e-6 * problem.height)
    assert len(rule.calls) > 1
    for _, g, p, _ in rule.calls[:-1]:
        assert -1 / (1 - c2) - 1e-9 <= g @ p / (g @ g) <= (2 * c2 - 1) / (1 - c2) + 1e-9


class Dealt:
    """A generator whose samples are the given rows, so that an expectation is a finite mean."""

    def __init__(self, rows):
        self.rows = np.array(rows)

    def choice(self, *arguments, **keywords):
        return self.rows


def svrg_estimate(problem, snapshot, x, rows):
    estimator, rng = gradients.PlainSVRG(batch_size=len(rows)), Dealt(rows)
    first = estimator.estimate(None, problem, Move(snapshot, partial(problem.evaluate, snapshot)), rng)
    move = Move(x, partial(first.objective.evaluate, x))
    return estimator.estimate(first.state, problem, move, rng).point.gradient


@given(finite_sums(n_terms=[3, 8]), st.integers(1, 3), seeds, st.sampled_from([1e-3, 1.0, 30.0]))
def test_the_svrg_estimate_is_unbiased_and_obeys_lemma_2(problem, batch_size, seed, distance):
    best = problem.evaluate(problem.minimizer)
    snapshot, x = best.x + distance * np.random.default_rng(seed).standard_normal((2, problem.size))
    batches = combinations(range(problem.n_terms), batch_size)
    estimates = np.array([svrg_estimate(problem, snapshot, x, rows) for rows in batches])

    np.testing.assert_allclose(
        estimates.mean(axis=0), problem.evaluate(x).gradient, atol=1e-12 * (1 + distance)
    )
    gaps = problem.evaluate(x).value + problem.evaluate(snapshot).value - 2 * best.value
    assert np.mean(np.sum(estimates**2, axis=1)) <= 4 * problem.smoothness * gaps


class ExactOnQuadratics:
    def search(self, ray):
        return SearchResult(ray.first_step * ray.slope / (ray.slope - ray.phi(ray.first_step)[1]))


CONJUGATE = [
    *(directions.FletcherReeves(), directions.PolakRibierePlus(), directions.HestenesStiefel()),
    *(directions.DaiYuan(), directions.HagerZhang(), directions.ConjugateGradient(liu_storey)),
    *(directions.BFGS(), directions.LBFGS()),
]


@given(smooth_objectives("quadratic", sizes=range(1, 6), dtypes="float64"))
def test_conjugate_directions_with_exact_steps_end_in_n_steps_on_a_quadratic(problem):
    first = np.linalg.norm(problem.value_and_gradient(problem.start)[1])
    for rule in CONJUGATE:
        method = Optimizer(direction=rule, line_search=ExactOnQuadratics())
        *_, last = islice(method.iterate(problem, problem.start, gtol=1e-9 * first), problem.size)
        assert np.linalg.norm(last.jac) <= 1e-7 * first, rule


@pytest.mark.parametrize(
    "rule", [directions.LBFGS(memory=2), directions.LBFGS(), directions.BFGS()], ids=name
)
@given(smooth_objectives(["quadratic", "quartic", "hyperbolic"], dtypes="float64"), st.integers(2, 14), seeds)
def test_quasi_newton_rules_meet_the_secant_equation(rule, problem, count, seed):
    rng = np.random.default_rng(seed)
    points = problem.minimizer + rng.standard_normal((count, problem.size))
    slopes = [problem.value_and_gradient(x)[1] for x in points]

    def last_direction(shift):
        """Shifting every gradient alike leaves the pairs, and so H, as they were."""
        state = None
        for x, gradient in zip(points, slopes, strict=True):
            answer = rule.direction(state, Position(x, gradient - shift, lambda v: v, problem, rng))
            state = answer.state
        return answer.vector

    # The last gradient becomes y, so the direction is −H·y.
    np.testing.assert_allclose(-last_direction(slopes[-2]), points[-1] - points[-2], atol=1e-7)


@pytest.mark.parametrize("beta", ["fr", "pr+"])
@given(finite_sums(n_terms=[50, 400, 4000]), seeds)
def test_cgvr_converges_linearly_on_strongly_convex_sums(beta, problem, seed):
    result = optkit.minimize(problem, problem.start, method="cgvr", options={"beta": beta, "seed": seed})
    least = problem.evaluate(problem.minimizer).value
    gaps, rounding = result.history.fun - least, 1e-13 * least
    assert result.success
    assert result.fun - least <= 1e-10 * least
    assert all(later <= earlier + rounding for earlier, later in pairwise(gaps))
    # An epoch may be undone, so the rate is taken over three.
    assert all(later <= earlier / 2 + rounding for earlier, later in zip(gaps, gaps[3:], strict=False))


@given(
    finite_sums(n_terms=[8, 400, 4000]),
    st.sampled_from([0.0, 1e-6, 1e-2, 1.0, 1e4]),
    st.sampled_from([{}, {"maxiter": 0}, {"maxiter": 1}, {"maxfun": 2}, {"maxfun": 9}]),
    st.sampled_from([{}, {"batch_size": 1}, {"beta": "fr"}]),
    seeds,
)
def test_cgvr_never_returns_a_point_worse_than_its_start(problem, distance, budget, setting, seed):
    start = problem.minimizer + distance * problem.start
    result = optkit.minimize(problem, start, method="cgvr", options={**budget, **setting, "seed": seed})
    assert result.fun == problem.evaluate(result.x).value
    assert result.fun <= problem.evaluate(start).value
