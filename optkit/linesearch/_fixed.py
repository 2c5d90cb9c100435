"""Steps of a fixed size, which the user gives or which is chosen from the curvature."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from optkit._support.arrays import dot, epsilon, is_array, norm
from optkit._support.checks import check_positive
from optkit._support.contracts import check_call
from optkit.protocols import Approach, FirstTrial, Point, Ray, SearchResult

# The curvature is measured at this many first steps. More are likelier to meet a steep minibatch in time.
PROBED_STEPS = 5
POWER_ITERATIONS = 4
# The share of a quasi-Newton step that is taken: the full step suits only the sample that it came from.
HINT_SHARE = 0.25
# A rise of the objective by this factor is divergence, and cuts the step tenfold rather than in two.
BLOW_UP = 10.0
# A first direction within this factor of the gradient's length is on its scale, and keeps the step size 1/L.
SAME_SCALE = 2.0


class _Pace(NamedTuple):
    curvature: float = 0.0
    probed: int = 0
    damping: float = 1.0
    best: Point | None = None


@dataclass(frozen=True)
class FixedStep:
    """Takes a step of a set size, without testing whether that step lowers the function.

    `step_size` is the learning rate, or a schedule, which is a function from the number of steps taken so far
    to the learning rate. The default is 1/L, where L is the largest curvature measured during the first
    steps. With the default, if an iteration ends higher than the best so far, the run goes back to the best
    iterate and halves the step size, or divides it by ten after a very large rise.
    """

    step_size: float | Callable[[int], float] | None = None

    keeps_bounds: ClassVar = False

    def __post_init__(self) -> None:
        if callable(self.step_size):
            check_call("FixedStep's schedule", self.step_size, ["t"])
        else:
            check_positive("step_size", self.step_size)

    def search(self, ray: Ray) -> SearchResult:
        given = None if callable(self.step_size) else self.step_size
        return SearchResult(min(given or ray.first_step, ray.max_step))

    def first_trial(self, state: _Pace | None, approach: Approach) -> FirstTrial:
        if callable(self.step_size):
            step = self.step_size(approach.steps)
            step = float(step) if is_array(step) else step
            name = f"the schedule's step size at t = {approach.steps}"
            check_positive(name, step, or_zero=True, required=True)
            return FirstTrial(float(step))
        if self.step_size is not None:
            return FirstTrial(self.step_size)
        curvature, probed, damping, best = state or _Pace()
        point = approach.estimate.whole
        if point is not None:
            if best is not None and not point.value <= best.value + 64 * epsilon(best.x) * abs(best.value):
                mild = point.value - best.value < BLOW_UP * abs(best.value)
                return FirstTrial(0.0, _Pace(curvature, probed, damping / (2 if mild else 10)), retreat=best)
            best = point
        if probed < PROBED_STEPS:
            curvature, probed = max(curvature, _largest_curvature(approach)), probed + 1
        if state is None and not approach.hint:
            # A direction on another scale, such as Adam's, starts with a move as long as a gradient step.
            given = approach.estimate.gradient
            reach = norm(approach.precondition(approach.estimate.point.gradient if given is None else given))
            stretch = norm(approach.direction) / reach if reach else 1.0
            if 0 < stretch < 1 / SAME_SCALE or SAME_SCALE < stretch < math.inf:
                curvature, probed = stretch * curvature, PROBED_STEPS
        step = HINT_SHARE * approach.hint if approach.hint else 1 / (curvature or 1.0)
        return FirstTrial(damping * step, _Pace(curvature, probed, damping, best))


def _largest_curvature(approach: Approach) -> float:
    """Estimate the largest curvature by power iteration on differences of gradients.

    The differences span about the length of the coming step, so they also see past kinks and plateaus.
    """
    objective, (x, value, gradient) = approach.estimate.objective, approach.estimate.point
    vector = -approach.precondition(gradient)
    reach = norm(vector)
    if not (math.isfinite(value) and 0 < reach < math.inf):
        return 0.0
    radius, largest = max(norm(x), 1.0), 0.0
    for _ in range(POWER_ITERATIONS):
        probe = vector * (radius / norm(vector))
        change = approach.precondition(objective.value_and_gradient(x + probe)[1] - gradient)
        curvature = math.sqrt(dot(change, change)) / radius
        if not math.isfinite(curvature):
            radius /= 100
        elif curvature > 0:
            largest, vector = curvature, change
            radius = max(min(radius, reach / curvature), math.sqrt(epsilon(x)) * norm(x))
    return largest
