"""Every built-in piece passes its conformance check."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings

import optkit
from optkit import gradients, linesearch, losses, testing
from tests.linear_problems import SMOOTH_LOSSES, classification
from tests.pieces import ESTIMATORS, LOSSES, PRECONDITIONERS, RULES, SEARCHES, name

# At their defaults, these would take the small sums of the check whole, or in one epoch.
SAMPLING = [gradients.SVRG(batch_size=2), gradients.PlainSVRG(2, inner_steps=3, snapshot="random")]
EXAMPLES = settings().max_examples
MAY_CLIMB = ("Adam", "ConjugateGradient", "HestenesStiefel", "Momentum", "PolakRibierePlus")


@pytest.mark.parametrize("search", [*SEARCHES, linesearch.FixedStep(0.5)], ids=name)
def test_line_searches_conform(search):
    testing.check_line_search(search, max_examples=EXAMPLES)


@pytest.mark.parametrize("rule", RULES, ids=name)
def test_direction_rules_conform(rule):
    testing.check_direction_rule(rule, descends=name(rule) not in MAY_CLIMB, max_examples=EXAMPLES // 2)


@pytest.mark.parametrize("estimator", ESTIMATORS + SAMPLING, ids=name)
def test_estimators_conform(estimator):
    testing.check_gradient_estimator(estimator, max_examples=EXAMPLES // 5)


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS, ids=name)
def test_preconditioners_conform(preconditioner):
    testing.check_preconditioner(preconditioner, max_examples=EXAMPLES // 3)


@pytest.mark.parametrize("loss", [*LOSSES, losses.Hinge(0.5)], ids=name)
def test_losses_conform(loss):
    testing.check_loss(loss, max_examples=2 * EXAMPLES)


@pytest.mark.parametrize("loss", [*SMOOTH_LOSSES, "hinge"])
def test_linear_objectives_conform(loss):
    X, y = classification(50, 3)
    objective = optkit.LinearObjective(X, y, loss, sample_weight=np.linspace(0, 2, 50))
    testing.check_objective(objective, np.zeros(4), max_examples=EXAMPLES // 3)


def test_functions_and_sums_with_difference_gradients_conform():
    data = np.arange(10.0)
    check = partial(testing.check_objective, max_examples=EXAMPLES // 3)
    check(optkit.Function(lambda x: np.sum(np.cos(x) * x)), np.ones((2, 2)))
    check(optkit.FiniteSum(lambda x, rows: np.mean((data[rows] - x[0]) ** 4), 10), [3])


@given(testing.smooth_objectives() | testing.finite_sums())
def test_drawn_problems_conform_and_know_their_minimizers(problem):
    testing.check_objective(problem, problem.start, cases=[testing.Probe(), testing.Probe(1.0, 1)])
    at_start, at_end = (problem.value_and_gradient(x)[1] for x in (problem.start, problem.minimizer))
    assert np.abs(at_end).max() <= 1e-9 * np.abs(at_start).max()
