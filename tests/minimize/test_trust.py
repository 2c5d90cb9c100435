"""No combination of problem, form, method and option gives a wrong answer silently."""

import ast
import dataclasses
import pickle
import tempfile
import traceback
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import event, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import optkit
from optkit import methods, minimize
from tests.drawn_problems import PROXIMAL, Drawn, mostly, problems
from tests.pieces import ESTIMATORS, PRECONDITIONERS, RULES, SEARCHES, STOPS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.optimize.OptimizeWarning")

# The evaluations that a method other than the default gets. Many of them would take thousands.
BUDGET = 300


def times(factor):
    return settings(max_examples=int(factor * settings().max_examples))


@st.composite
def chosen_methods(draw, problem):
    """Named and composed methods, most of which suit the problem."""

    def suits(piece):
        sampled = "sum" in problem.form or not getattr(piece, "needs", ())
        asked = {"none": None, "bounds": "keeps_bounds"}.get(problem.constraint, "handles_prox")
        return sampled and (not asked or not hasattr(piece, "direction") or getattr(piece, asked, False))

    def pick(pieces, test=suits):
        return draw(st.sampled_from(list(filter(test, pieces)) * 10 + list(pieces)))

    if draw(st.booleans()):
        return pick(
            methods.names(),
            lambda name: suits(methods.get(name).gradient) and suits(methods.get(name).direction),
        )
    return optkit.Optimizer(
        gradient=pick(ESTIMATORS),
        direction=pick(RULES),
        line_search=pick(SEARCHES),
        preconditioner=pick([None] * 6 + PRECONDITIONERS),
        retry=draw(mostly(True, False)),
    ).replace(**{"stop": pick(STOPS)} if STOPS else {})


@cache
def lines_that_raise(path):
    statements = [
        node for node in ast.walk(ast.parse(Path(path).read_bytes())) if isinstance(node, ast.Raise)
    ]
    return {line for node in statements for line in range(node.lineno, node.end_lineno + 1)}


def attempt(problem, method=None, **options):
    """The result, or None if optkit itself refused the call before it evaluated anything."""
    calls = []
    try:
        return minimize(**problem.call(calls), method=method, options=options)
    except (TypeError, ValueError) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = Path(optkit.__file__).parent in Path(last.filename).parents
        if calls or not (ours and last.lineno in lines_that_raise(last.filename)):
            raise
        event("refused")
        return None


def resolution(problem):
    """The least change of the value that the dtype can show."""
    least = problem.value(problem.to_x(problem.solution))
    terms = problem.factor * (1 + abs(problem.shift)) * (1 + problem.residual) * problem.size
    return 30 * float(np.finfo(problem.dtype).eps) * (abs(least) + terms)


def assert_sound(problem, result, options, start=None):
    x, eps = problem.on_host(result.x).astype(float), float(np.finfo(problem.dtype).eps)
    value, first = (
        problem.value(x),
        problem.value(problem.feasible(problem.start if start is None else start)),
    )
    least, rounding = problem.value(problem.to_x(problem.solution)), resolution(problem)
    event(f"ended with {result.reason}")
    assert problem.on_host(result.x).dtype == problem.dtype
    assert np.abs(problem.feasible(x) - x).max() <= (problem.constraint == "simplex") * 1e3 * eps * x.max()
    assert result.nfev <= options.get("maxfun", np.inf)
    assert result.fun == pytest.approx(value, rel=1e3 * eps, abs=10 * rounding)
    assert value <= first + rounding + 1e3 * eps * abs(first)
    if result.reason == "gradient" and problem.constraint == "none":
        change = np.abs(problem.smooth(x * (1 + eps**0.5))[1] - (gradient := problem.smooth(x)[1])).max()
        blur = rounding / eps**0.4 * 10.0**problem.spread
        assert np.abs(gradient).max() <= 2 * options["gtol"] + change + blur
    elif result.success and result.reason not in ("gradient", "reduction"):
        allowed = 1e-6 * abs(least) if result.reason == "gap" else 0.0
        assert value - least <= allowed + 30 * rounding + eps ** (2 / 3) * problem.factor * (
            1 + problem.shift**2
        )


@times(3)
@given(problems())
@example(Drawn(118308, 2, 60, "pseudo-huber", constraint="nonnegative", spread=6, form="own sum"))
@example(Drawn(36387, 13, 8, "quartic", 0.0, constraint="l1", spread=1, factor=1e9, form="own"))
@example(Drawn(361, 5, 8, "quartic", 1e-4, constraint="l1", factor=1e-3, form="own sum", dtype="float32"))
@example(Drawn(102131, 2, 1, "square", 1e-4, 0.95, True, "bounds", 0, 0, 100.0, 1e9, form="differences"))
@example(
    Drawn(
        185,
        2,
        60,
        "quartic",
        1.0,
        0.0,
        True,
        spread=2,
        copies=3,
        ordered=True,
        form="differences",
        dtype="float32",
    )
)
def test_the_default_method_solves_a_reasonable_problem_and_soon_stops(problem):
    reasonable = problem.spread <= (1 if problem.constraint in PROXIMAL else 3)
    options = {"maxiter": 2000 if reasonable else 150}
    result = attempt(problem, **options)
    assert_sound(problem, result, options)
    assert result.success or not reasonable, result.message
    arrived = result.history.fun <= result.fun + abs(result.fun) * np.finfo(problem.dtype).eps
    assert np.sum(arrived) <= 60 + np.sum(~arrived)


def test_differences_do_not_lead_a_run_uphill_from_an_optimal_start():
    problem = Drawn(1753, 1, 60, correlation=0.5, distance=0.0, spread=3, shift=100.0, form="differences")
    result = attempt(problem, "prox-newton")
    assert result.success
    assert result.fun <= result.history.fun[0]


@times(4)
@given(problems(), st.data())
def test_any_method_is_right_or_says_that_it_is_not(problem, data):
    tolerance = data.draw(mostly({}, {"gtol": 1e-4 * problem.factor}, {"ftol": 1e-9}, {"gap_tol": 1e-6}))
    options = tolerance | {"maxfun": BUDGET, "seed": problem.seed}
    if result := attempt(problem, data.draw(chosen_methods(problem)), **options):
        assert_sound(problem, result, options)


@times(1)
@given(problems(), st.data(), st.floats(0, 1), st.booleans())
def test_stopping_and_resuming_does_not_change_the_bits(problem, data, share, on_file):
    method = data.draw(st.none() | chosen_methods(problem))
    # A budget makes a run evaluate its start, so all these runs have one.
    if not (whole := attempt(problem, method, maxfun=BUDGET)):
        return
    with tempfile.TemporaryDirectory() as folder:
        saving = {"checkpoint": Path(folder, "run")} if on_file else {}
        part = attempt(problem, method, maxfun=max(int(share * whole.nfev), 1), **saving)
        saving = saving or {"state": pickle.loads(pickle.dumps(part)).state}
        resumed = attempt(problem, method, maxfun=10**6, maxiter=whole.nit + 1, **saving)
    assert_array_equal(resumed.history.fun[: len(whole.history)], whole.history.fun)
    if whole.reason != "maxfun":
        assert resumed.reason == whole.reason
        assert_array_equal(problem.on_host(resumed.x), problem.on_host(whole.x))


@times(1)
@given(problems(), st.sampled_from([1e-1, 1e-2, 1e-4, 1e-6]), st.booleans())
def test_a_saved_run_does_not_answer_for_data_that_has_changed(problem, change, on_file):
    moved = dataclasses.replace(problem, shift=problem.shift + change)
    if problem.constraint != "none":
        problem, moved = (dataclasses.replace(each, constraint="none") for each in (problem, moved))
    with tempfile.TemporaryDirectory() as folder:
        saving = {"checkpoint": Path(folder, "run")} if on_file else {}
        first = attempt(problem, maxiter=150, **saving)
        try:
            resumed = attempt(moved, maxiter=300, **saving or {"state": first.state})
            assert_sound(moved, resumed, {}, problem.on_host(first.x))
        except ValueError as error:
            if "another objective" not in str(error):
                raise


@times(1)
@given(problems(), st.data())
def test_a_checkpoint_does_not_answer_for_another_method(problem, data):
    method = data.draw(chosen_methods(problem))
    other = data.draw(
        st.sampled_from([{"c1": 0.05}, {"step_size": 1e-3}, {"batch_size": 2}, {"memory": 1}, {}])
    )
    second = method if other else data.draw(chosen_methods(problem))
    with tempfile.TemporaryDirectory() as folder:
        limits, saving = {"maxiter": 2, "maxfun": BUDGET}, {"checkpoint": Path(folder, "run")}
        if attempt(problem, method, **limits, **saving) and (
            alone := attempt(problem, second, **limits, **other)
        ):
            resumed = attempt(problem, second, **limits, **saving, **other)
            assert resumed is None or resumed.history.fun[:2].tolist() == alone.history.fun[:2].tolist()
