"""What `GaussNewtonGap` accepts, and what it leaves to the general checks."""

import numpy as np
import pytest

from optkit import Optimizer, Residuals
from optkit.linesearch import FixedStep
from optkit.stopping import GaussNewtonGap
from tests.stopping.test_costs import Scripted


def reason_after(*points, bend=0.0, power=2):
    """The residuals are x − 1 and 1 + bend·(x − 1)^power, which are least at x = 1."""
    residuals = Residuals(
        lambda x: np.append(x - 1, 1 + bend * (x - 1) ** power),
        lambda x: np.array([[1.0], bend * power * (x - 1) ** (power - 1)]),
    )
    method = Optimizer(direction=Scripted(points), line_search=FixedStep(1.0), stop=GaussNewtonGap())
    return method.minimize(residuals, [2.0], maxiter=len(points)).reason


def test_a_relative_gap_of_1e_12_is_accepted_and_no_more():
    assert (reason_after(1 + 5e-7), reason_after(1 + 2e-6)) == ("gap", "maxiter")


@pytest.mark.parametrize(("distance", "step"), [(1e-3, 3e-8), (3e-2, 5e-9)], ids=["moves", "gains"])
def test_a_run_that_still_moves_or_gains_is_not_stuck(distance, step):
    assert reason_after(*(1 + distance - step * np.arange(3))) == "maxiter"


def test_a_model_that_misses_most_of_the_curvature_is_not_trusted():
    assert reason_after(1.0, bend=20.0) == "stationary"


def test_the_model_is_tested_near_the_point():
    assert reason_after(1.0, bend=1e6, power=4) == "gap"
