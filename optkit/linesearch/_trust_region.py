"""A trust region as a search with memory (Nocedal and Wright, Algorithm 4.1).

It departs from them in shrinking the radius by interpolation, and in adding the noise of the values to both
sides of the ratio, so that decreases which are lost in rounding count as predicted.
"""

import math
from dataclasses import dataclass

from optkit._support.arrays import norm
from optkit._support.checks import check_count, check_positive
from optkit.linesearch._first_trial import BLIND_SHARE
from optkit.linesearch._trials import refuse
from optkit.protocols import Approach, FirstTrial, Ray, SearchResult, SearchStatus

# A step that achieves less than POOR of the predicted decrease halves the radius, and one that achieves over
# GOOD multiplies it by GROWTH. Faster growth reaches a distant minimum sooner, and has more steps rejected.
POOR, GOOD, GROWTH = 0.25, 0.75, 2.0
# A rejection keeps between these fractions of the radius. A wider range trusts the interpolant more.
LEAST_KEPT, MOST_KEPT = 0.1, 0.5


@dataclass(frozen=True)
class TrustRegion:
    """Accepts a step that achieves a share of the decrease that the direction rule's model predicts.

    The number that it chooses is the radius of `Direction.path`, and it remembers that from step to step. For
    a rule with no path and no model, the radius is the step size and the model is linear.

    Parameters
    ----------
    radius
        The first radius. By default, the first step is in proportion to the length of x.
    c1, max_trials
        As in `StrongWolfe`, except that `c1` must be below 1/4.
    """

    radius: float | None = None
    c1: float = 1e-4
    max_trials: int = 50

    def __post_init__(self) -> None:
        check_positive("radius", self.radius)
        if not 0 < self.c1 < POOR:
            raise ValueError(f"c1 must lie between 0 and {POOR}, not {self.c1!r}")
        check_count("max_trials", self.max_trials, required=True)

    def first_trial(self, radius: float | None, approach: Approach) -> FirstTrial:
        step = radius or self.radius or approach.hint
        if not step and 0 < (length := norm(approach.direction)) < math.inf:
            step = (BLIND_SHARE * norm(approach.estimate.point.x) or 1.0) / length
        return FirstTrial(step or 1.0, radius)

    def search(self, ray: Ray) -> SearchResult:
        if refusal := refuse(ray):
            return refusal
        decrease = ray.decrease or (lambda step: -ray.slope * step)
        radius, lowest, finite = min(ray.first_step, ray.max_step), (ray.value, 0.0), False
        for attempt in range(int(self.max_trials)):
            step, predicted = radius, decrease(radius)
            # A path with no `max_step` may end inside the radius.
            while ray.max_step == math.inf and predicted > 0 and decrease(step / 2) == predicted:
                step /= 2
            value = ray.value_at(step) if ray.value_at else ray.phi(step)[0]
            fall = ray.value - value if math.isfinite(value) else -math.inf
            finite, lowest = finite or fall > -math.inf, min(lowest, (ray.value - fall, step))
            ratio = (fall + ray.noise) / (predicted + ray.noise) if predicted > 0 else 0.0
            if ratio >= self.c1 and (fall > 0 or attempt == 0):
                grown = max(radius, GROWTH * step)
                following = step / 2 if ratio < POOR else grown if ratio > GOOD else radius
                status = SearchStatus.SUCCESS if fall >= self.c1 * predicted else SearchStatus.WITHIN_NOISE
                return SearchResult(step, status, state=following)
            if not predicted > ray.noise:
                break
            # The minimizer of a parabola that falls at the predicted rate at first, and meets the trial.
            radius = step * min(max(predicted / (2 * (predicted - fall)), LEAST_KEPT), MOST_KEPT)
        return SearchResult(lowest[1], SearchStatus.EXHAUSTED if finite else SearchStatus.NOT_FINITE)
