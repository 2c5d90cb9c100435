"""Calls that worked in efb5551, and that a new default or a richer protocol could break."""

from functools import partial

import numpy as np
import pytest

import optkit
from optkit.protocols import Move
from optkit.testing import SumOfTerms
from tests.released import programs


@pytest.mark.parametrize("name", programs.METHODS)
def test_an_estimator_takes_a_problem_that_has_only_the_released_members(name):
    problem = SumOfTerms(n_terms=400)
    move = Move(problem.start, partial(problem.evaluate, problem.start))
    estimate = optkit.methods.get(name).gradient.estimate(None, problem, move, np.random.default_rng(0))
    assert estimate.point.value == pytest.approx(estimate.objective.value_and_gradient(problem.start)[0])


@pytest.mark.parametrize(
    "options",
    [{"batch_size": 200}, {"inner_steps": 3}, {"beta": "fr"}, {"cycles": 2}, {"c2": 0.3, "maxls": 30}],
)
@pytest.mark.parametrize(("objective", "size"), [(programs.finite_sum, 4), (programs.linear, 6)])
def test_the_default_for_a_finite_sum_takes_cgvrs_options(objective, size, options):
    assert optkit.minimize(objective(), np.zeros(size), options=options).success
