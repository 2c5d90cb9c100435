"""The conformance checks accept correct pieces, catch broken ones, and show how to see a failure again."""

import sys
from functools import partial
from importlib import import_module

import numpy as np
import pytest
from hypothesis import settings

import optkit
from optkit import directions, linesearch, preconditioners, testing
from optkit.testing import ConformanceError, LineFunction
from optkit.testing._lines import SHAPES
from tests.pieces import name
from tests.testing import broken_pieces as broken
from tests.testing import sound_pieces as sound

# A sound piece is run in full on every case, which takes far longer than finding a fault.
FEW = settings().max_examples // 4
CHECKS = {
    "search": partial(testing.check_line_search, conditions=testing.strong_wolfe, c1=1e-4),
    "direction": testing.check_direction_rule,
    "estimate": testing.check_gradient_estimator,
    "metric": testing.check_preconditioner,
    "derivative": testing.check_loss,
    "value_and_gradient": partial(testing.check_objective, x0=[1.0, 2.0]),
}
LINES = [LineFunction(kind, first_step=step) for kind in SHAPES for step in (0.1, 7.0)]


def pieces_of(module):
    return [kind() for kind in vars(module).values() if getattr(kind, "__module__", "") == module.__name__]


def check(piece, **arguments):
    (checker,) = (checker for method, checker in CHECKS.items() if hasattr(piece, method))
    checker(piece, **arguments)


def failure(checker, *arguments, **keywords):
    with pytest.raises(ConformanceError) as raised:
        checker(*arguments, **keywords)
    return raised.value


@pytest.mark.parametrize("piece", pieces_of(broken), ids=name)
def test_a_broken_piece_is_caught_and_the_printed_code_fails_again(piece, unshrunk):
    error = failure(check, piece, max_examples=100)
    assert piece.caught in str(error)
    assert str(error).endswith(error.code)
    if piece.caught not in ("it is biased", "no checkpoint"):  # These take thousands of steps to show.
        assert piece.caught in str(failure(exec, error.code, {}))


@pytest.mark.parametrize(
    "kind",
    [
        *(sound.Zoom, sound.Newton, sound.Adam, sound.BarzilaiBorwein, sound.RandomScaling),
        *(sound.Adagrad, sound.Jacobi, sound.Barrier, sound.Spread),
        *(sound.Pinball, sound.Absolute, sound.Poisson, sound.NaiveLogistic, sound.LogCosh),
    ],
    ids=name,
)
def test_a_correct_plain_class_is_accepted(kind):
    check(kind(), max_examples=FEW if hasattr(kind, "direction") or hasattr(kind, "metric") else None)


@pytest.mark.parametrize("piece", [sound.Sampled(32), sound.Reshuffled(), sound.Loopless()], ids=name)
def test_a_correct_estimator_is_accepted(piece):
    check(piece, max_examples=FEW // 2)


def test_searches_are_held_only_to_what_they_promise(unshrunk):
    testing.check_line_search(sound.Blind(), cases=LINES)
    testing.check_line_search(sound.Halving(), cases=LINES)
    testing.check_line_search(sound.Halving(), testing.armijo, cases=LINES)
    testing.check_line_search(broken.NoAbsoluteValue(), testing.weak_wolfe, max_examples=FEW)
    assert "curvature" in str(failure(testing.check_line_search, sound.Halving(), testing.weak_wolfe))
    short = [LineFunction(length=0.01)]
    assert "decrease" in str(failure(testing.check_line_search, sound.Blind(), testing.armijo, cases=short))
    assert "trials" in str(failure(check, sound.Zoom(), finds_within=5))


def test_constants_come_from_the_search_unless_given():
    testing.check_line_search(sound.Zoom(c2=0.99), testing.strong_wolfe, cases=LINES)
    error = failure(testing.check_line_search, sound.Zoom(c2=0.99), testing.strong_wolfe, c2=0.1)
    assert "Zoom(c2=0.99), conditions=strong_wolfe, c2=0.1" in error.code
    with pytest.raises(ValueError, match="unknown constant 'c3'"):
        testing.check_line_search(linesearch.StrongWolfe(), c3=0.1)


def test_wolfe_constants_without_conditions_draw_a_warning():
    with pytest.warns(UserWarning, match="constants of Zoom are not checked"):
        testing.check_line_search(sound.Zoom(), cases=LINES[:1])


def test_a_condition_may_be_any_function():
    error = failure(testing.check_line_search, sound.Halving(), lambda phi, step: step < 0.5)
    assert "its condition is false" in str(error)
    assert "# conditions is the function that you passed." in error.code


def test_bias_and_ascent_are_faults_only_where_they_are_ruled_out(unshrunk):
    testing.check_gradient_estimator(sound.Averaged(), unbiased=False, max_examples=5)
    assert "unbiased=False" in str(failure(check, sound.Averaged(), cases=[testing.SumOfTerms()]))
    assert "descends=True" in failure(check, directions.Momentum(), descends=True).code


def test_a_preconditioner_may_be_a_function_or_of_one_size(unshrunk):
    testing.check_preconditioner(sound.shrink, max_examples=5)
    testing.check_preconditioner(preconditioners.Diagonal(np.array([1.0, 5.0])), size=2, max_examples=5)
    error = failure(testing.check_preconditioner, preconditioners.Diagonal(np.array([1.0, 5.0])))
    assert "Diagonal(diagonal=array([1.0, 5.0]))" in error.code
    assert isinstance(error.__cause__, ValueError)


def test_a_failure_shrinks_to_a_case_with_few_settings():
    assert repr(failure(check, broken.Climbs()).case) == "SmoothObjective()"
    assert failure(check, broken.Asymmetric()).case.size == 2
    assert repr(failure(check, broken.NoAbsoluteValue()).case).count("=") <= 2


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [({"cases": []}, "nothing would be checked"), ({"cases": LineFunction()}, "a list of cases")],
)
def test_cases_that_check_nothing_are_refused(arguments, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        testing.check_line_search(linesearch.StrongWolfe(), **arguments)


def test_a_complex_start_is_refused():
    with pytest.raises(TypeError, match="x0 must be real"):
        testing.check_objective(sound.Spread(), [1j, 2])


def test_predicates_and_listed_cases_work_without_hypothesis(monkeypatch):
    for module in [module for module in sys.modules if module.startswith("optkit.testing")]:
        monkeypatch.delitem(sys.modules, module)
    for module in [module for module in sys.modules if module.partition(".")[0] == "hypothesis"]:
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(optkit, "testing", testing)  # The import below rebinds it.
    bare = import_module("optkit.testing")
    assert bare.strong_wolfe(bare.LineFunction(), 1.0)
    bare.check_line_search(linesearch.StrongWolfe(), cases=[bare.LineFunction()])
    with pytest.raises(ImportError, match=r"needs hypothesis.*\[testing\]"):
        bare.check_direction_rule(directions.LBFGS())
    monkeypatch.undo()  # Hypothesis's plugin needs its modules when the test ends.
