"""Armijo's search, which only ever shortens its step."""

import math
from dataclasses import dataclass

from optkit._support.checks import check_count
from optkit.linesearch._trials import Trial, cubic_minimizer, refuse, try_step
from optkit.protocols import Ray, SearchResult, SearchStatus

# Each trial step is between these fractions of the one before. A wider range trusts the interpolant more.
LEAST_KEPT, MOST_KEPT = 0.1, 0.5


@dataclass(frozen=True)
class Backtracking:
    """Shortens the step size α until it meets Armijo's condition, φ(α) ≤ φ(0) + c1·α·φ'(0).

    Nothing prevents a step from being too short. The search therefore suits directions that come with a
    natural step size, such as quasi-Newton directions, better than it suits conjugate gradients.

    The parameters are as in `StrongWolfe`.
    """

    c1: float = 1e-4
    max_trials: int = 50

    def __post_init__(self) -> None:
        if not 0 < self.c1 < 1:
            raise ValueError(f"c1 must lie between 0 and 1, not {self.c1!r}")
        check_count("max_trials", self.max_trials, required=True)

    def search(self, ray: Ray) -> SearchResult:
        if refusal := refuse(ray):
            return refusal
        start = lowest = Trial(0.0, ray.value, ray.slope)
        step, finite = min(ray.first_step, ray.max_step), False
        for attempt in range(int(self.max_trials)):
            trial = try_step(ray, step)
            finite = finite or trial.value < math.inf
            lowest = trial if trial.value < lowest.value else lowest
            excess = trial.value - (ray.value + self.c1 * step * ray.slope)
            if excess <= 0 and trial.value < ray.value:
                return SearchResult(step)
            # The slope must have risen. Otherwise any short step along a wrong gradient would pass.
            if excess <= ray.noise and ray.slope < trial.slope <= (2 * self.c1 - 1) * ray.slope:
                return SearchResult(step, SearchStatus.WITHIN_NOISE)
            if trial.value == math.inf:
                step *= LEAST_KEPT / (attempt + 1)
            else:
                guess = cubic_minimizer(start, trial)
                step = max(guess, LEAST_KEPT * step) if guess < MOST_KEPT * step else MOST_KEPT * step
            if step == 0:
                break
        return SearchResult(lowest.step, SearchStatus.EXHAUSTED if finite else SearchStatus.NOT_FINITE)
