"""A piece that changes its state in place would resume differently, so the checks refuse it."""

import numpy as np
import pytest

from optkit import testing
from optkit.gradients import Corrected
from optkit.linesearch import Backtracking
from optkit.protocols import Direction, Estimate, FirstTrial, HasTerms, Metric


class Velocity:
    def direction(self, velocity, position):
        velocity = np.zeros_like(position.x) if velocity is None else velocity
        velocity *= 0.1
        velocity -= position.gradient
        return Direction(velocity.copy(), velocity)


class Counting:
    needs = (HasTerms,)

    def estimate(self, state, problem, move, rng):
        state = state or {"steps": 0}
        if fresh := state["steps"] % 20 == 0:
            state["snapshot"] = problem.evaluate(move.x)
        state["steps"] += 1
        local = Corrected(problem.subset(rng.integers(problem.n_terms, size=2)), state["snapshot"])
        return Estimate(local, local.evaluate(move.x), state, state["snapshot"] if fresh else None)


class Tally:
    total = 1.0


class Accumulating:
    def metric(self, tally, estimate):
        tally = tally or Tally()
        tally.total += 1
        return Metric(np.positive, tally)


class Appending(Backtracking):
    def first_trial(self, values, approach):
        values = values or []
        values.append(approach.estimate.point.value)
        return FirstTrial(1.0, values)


@pytest.mark.parametrize(
    ("check", "piece"),
    [
        (testing.check_direction_rule, Velocity()),
        (testing.check_gradient_estimator, Counting()),
        (testing.check_preconditioner, Accumulating()),
        (testing.check_line_search, Appending()),
    ],
)
def test_it_is_caught(check, piece, unshrunk):
    with pytest.raises(testing.ConformanceError, match="Do not change `state` in place"):
        check(piece, max_examples=3)
