"""What a run's iterations show by themselves: whether it is stuck, and whether it seems to have arrived."""

import math
from dataclasses import dataclass

from optkit._objectives.accuracy import LEAST_SHARE
from optkit._support.arrays import norm
from optkit.protocols import Iteration, Point

# The relative distance to a minimizer that counts as converged: less costs steps.
CLOSE = 1e-7
# Iterations in a row that may improve neither value nor gradient: more wastes time at the noise floor. Finite
# differences are computed from values, so they have little to add once the values stop improving.
PATIENCE, PATIENCE_WITH_DIFFERENCES = 20, 3
# After a check refuses a point, the next waits for the run to grow by this share, or for the gradient to
# fall by this factor: sooner spends more on checks, later more on needless steps.
CHECK_WAIT, CHECK_FALL = 1 / 8, 100.0
# The step that the direction rule plans may be this many times the distance that counts as near.
PLANNED = 10.0


@dataclass
class Trend:
    """The state of the built-in rules. A rule changes only the copy that `updated` gives it."""

    nit: int
    point: Point
    gradient_norm: float
    least_norm: float
    last: Point | None = None
    last_norm: float = math.inf
    idle: int = 0  #: The iterations in a row that improved neither the value nor the gradient.
    stuck: bool = False
    next_check: float = 0.0
    refused_norm: float = math.inf
    restarts: int = 0
    proven: bool | None = None
    """Whether the quadratic model that led to this point, if one did, showed it to be a minimizer."""

    def tolerance(self, now: Iteration) -> float:
        """The relative distance that counts as converged. Coarse values loosen it, unless they vanish."""
        vanishing = self.last and abs(now.point.value) < abs(self.last.value) / 2
        return max(CLOSE, now.problem.precision ** (5 / 6 if vanishing else 2 / 3))

    def seems_near(self, now: Iteration, distance: float | None = None) -> bool:
        """Whether a check is due, and the last and the planned step suggest a minimizer within `distance`."""
        x, size = now.point.x, now.gradient_norm
        if self.last is None or size > self.least_norm:
            return False
        if now.nit < self.next_check and size > self.refused_norm / CHECK_FALL:
            return False
        near = (distance or self.tolerance(now)) * max(norm(x), LEAST_SHARE)
        if now.planned is not None and norm(now.planned) > PLANNED * near:
            return False
        return norm(x - self.last.x) * size / max(size, self.last_norm) <= near

    def barely_fell(self, share: float | None) -> bool:
        fall = math.inf if self.last is None else self.last.value - self.point.value
        return bool(share and fall <= share * abs(self.point.value))

    def postpone_checks(self, iterations: float = 0.0) -> None:
        self.next_check = 1 + iterations + (1 + CHECK_WAIT) * (self.nit + 1)
        self.refused_norm = self.gradient_norm

    def forgive(self) -> None:
        """Forget the lack of progress, since the gradient is about to become more accurate."""
        self.idle, self.least_norm, self.next_check, self.refused_norm = 0, math.inf, self.nit + 1, 0.0


def updated(before: Trend | None, now: Iteration) -> Trend:
    size, differences = now.gradient_norm, now.problem.differences
    trend = Trend(*before.__dict__.values()) if before else Trend(now.nit, now.point, size, size)
    if now.nit > trend.nit:
        value = now.point.value
        fell = not now.failed and abs(value - trend.point.value) > now.problem.noise(value)
        trend.idle = 0 if fell or size < trend.least_norm / (2 if now.failed else 1) else trend.idle + 1
        trend.nit, trend.last, trend.last_norm = now.nit, trend.point, trend.gradient_norm
    trend.point, trend.gradient_norm, trend.least_norm = now.point, size, min(trend.least_norm, size)
    trend.stuck = now.stuck or trend.idle >= (PATIENCE_WITH_DIFFERENCES if differences else PATIENCE)
    return trend
