"""Bracketing a minimum along a ray and narrowing the bracket (Nocedal and Wright, Algorithms 3.5 and 3.6).

It departs from them in three ways: a trial that is not finite counts as too long; steps grow and shrink ever
faster, so a first trial may be wrong by many orders of magnitude; and where values differ by less than the
ray's noise, only the slopes decide the next trial.
"""

import math
from collections.abc import Callable

from optkit.linesearch._trials import Trial, cubic_minimizer, power_minimizer, refuse, secant_root, try_step
from optkit.protocols import Ray, SearchResult, SearchStatus

# The most that the first extrapolation multiplies the step by: more is quicker but leaps over valleys.
FIRST_GROWTH = 10.0
# A trial stays this fraction of the bracket's width away from its ends. Less trusts the interpolant more.
MARGIN = 1e-3
# A bracket that two trials have not cut to this share is bisected (Moré and Thuente, 1994).
LEAST_SHRINK = 0.66
# A function that still falls at this multiple of the first trial step is reported as unbounded.
FARTHEST = 1e60
# The most trials in a bracket whose end values cannot be told apart. After them, the slopes count as noise.
MOST_BLIND = 10
# A rise in value is taken for noise if it is over JUMP times what the slopes predict, and under LARGEST_JUMP
# times the known noise. Looser limits end a hopeless search sooner, and may mistake a real bump for noise.
JUMP, LARGEST_JUMP = 100.0, 1e8


def close_in(
    ray: Ray, accept: Callable[[Ray, Trial], SearchStatus | None], c1: float, max_trials: int
) -> SearchResult:
    """Bracket a minimum and narrow the bracket until `accept` takes a trial. `c1` is Armijo's constant."""
    if refusal := refuse(ray):
        return refusal
    # `low` is the best trial with sufficient decrease. From there the function falls towards `high`, the
    # other end of the bracket, once that is known.
    low = lowest = Trial(0.0, ray.value, ray.slope)
    high: Trial | None = None
    step, growth = min(ray.first_step, ray.max_step), FIRST_GROWTH
    widths = (math.inf, math.inf)
    finite, blind = False, 0
    reserve: tuple[float, SearchResult | None] = (math.inf, None)
    for _ in range(int(max_trials)):
        trial = try_step(ray, step)
        finite = finite or trial.value < math.inf
        lowest = trial if trial.value < lowest.value else lowest
        if status := accept(ray, trial):
            if trial.value <= low.value + ray.noise:
                return SearchResult(step, status)
            # The trial is acceptable but higher than `low`, so it is used only if nothing lower is found.
            if trial.value < reserve[0]:
                reserve = (trial.value, SearchResult(step, status))

        before = low
        if trial.value > min(ray.value + c1 * step * ray.slope, low.value) + ray.noise:
            high = trial
        else:
            high = low if trial.slope * (step - low.step) > 0 else high
            low = trial

        if high is None:
            if step >= ray.max_step:
                return SearchResult(step, SearchStatus.MAX_STEP)
            if step > FARTHEST * ray.first_step and ray.max_step == math.inf:
                return SearchResult(step, SearchStatus.UNBOUNDED)
            step = min(_extrapolate(before, low, growth, ray.noise), ray.max_step)
            growth *= 2 if step == growth * low.step else 1
            continue
        width = abs(high.step - low.step)
        if high.value == math.inf and low.step == 0:
            step, growth = high.step / growth, 2 * growth
        else:
            step = _interpolate(low, high, ray.noise, bisect=width > LEAST_SHRINK * widths[0])
        widths = (widths[1], width)
        blind += abs(high.value - low.value) <= ray.noise
        if blind > MOST_BLIND or step in (low.step, high.step) or _is_jump(low, high, ray.noise):
            break
    failure = SearchStatus.EXHAUSTED if finite else SearchStatus.NOT_FINITE
    return reserve[1] or SearchResult(lowest.step, failure)


def _is_jump(low: Trial, high: Trial, noise: float) -> bool:
    """Whether `high` is above `low` only by a rounding error, since both slopes say it should be below."""
    fall = (low.step - high.step) * (low.slope + high.slope)
    return low.slope * high.slope > 0 and JUMP * fall < high.value - low.value < LARGEST_JUMP * noise


def _model_minimizer(a: Trial, b: Trial, noise: float) -> float:
    if not abs(a.value - b.value) > 100 * noise:
        return secant_root(a, b)
    guess = power_minimizer(a, b)
    return cubic_minimizer(a, b) if math.isnan(guess) else guess


def _extrapolate(before: Trial, last: Trial, growth: float, noise: float) -> float:
    guess = _model_minimizer(before, last, noise)
    if not guess > last.step:
        return growth * last.step
    return min(max(guess, last.step + 0.1 * (last.step - before.step)), growth * last.step)


def _interpolate(low: Trial, high: Trial, noise: float, bisect: bool) -> float:
    left, right = sorted((low.step, high.step))
    guess = math.nan if bisect or high.value == math.inf else _model_minimizer(low, high, noise)
    if not left <= guess <= right:
        # A bracket that spans orders of magnitude is halved in the logarithm.
        return math.sqrt(left) * math.sqrt(right) if 0 < 10 * left < right else (left + right) / 2
    margin = MARGIN * (right - left)
    return min(max(guess, left + margin), right - margin)
