"""Finding the minimum along a ray from values alone, where a slope would cost many values."""

import math
from bisect import insort
from collections.abc import Callable

from optkit.protocols import Ray

# The search by values ends once the parabola's minimizer is within this fraction of the best trial. A smaller
# fraction spends more evaluations on each step, and saves steps.
NEAR_ENOUGH = 0.15
# The most trials once one of them is lower than the start. The search by slopes does the rest.
MOST_REFINEMENTS = 6
# The first trial is lengthened until it should fall by this many times the noise.
CLEAR = 10.0
# The next trial is within these multiples of the last: a wider range trusts the parabola more.
LEAST_KEPT, MOST_GROWTH = 1e-3, 10.0

_Sample = tuple[float, float]


def search_by_values(ray: Ray, value_at: Callable[[float], float], max_trials: int) -> tuple[float, bool]:
    """Search by values alone. Return the best step size, and whether a minimum is bracketed around it.

    The step size is 0 if no trial was lower than the start.
    """
    step = min(max(ray.first_step, CLEAR * ray.noise / -ray.slope), ray.max_step)
    if -ray.slope * step <= ray.noise:  # A bound is so near that the decrease up to it is below the noise.
        return step, False
    samples, best, found, aimed = [(0.0, ray.value)], 0, 0, False
    for _ in range(max_trials):
        value = value_at(step)
        insort(samples, (step, value if math.isfinite(value) else math.inf))
        best = min(range(len(samples)), key=lambda index: samples[index][1])
        here, tried, step = samples[best][0], step, _next_trial(ray, samples, best)
        found += best > 0
        # Stop after one successful move to a parabola's minimizer. Further moves could follow a function that
        # only flattens out, and never reach a minimum.
        enough = (aimed and here == tried) or (found > 1 and here < step < MOST_GROWTH * here)
        if enough or found > MOST_REFINEMENTS or abs(step - here) <= NEAR_ENOUGH * step:
            break
        if best == 0 and -ray.slope * step <= ray.noise:
            break
        aimed = step < MOST_GROWTH * (here or math.inf)
    return samples[best][0], best + 1 < len(samples)


def _next_trial(ray: Ray, samples: list[_Sample], best: int) -> float:
    """The minimizer of a parabola through the lowest sample, kept between that sample's neighbours."""
    here = samples[best][0]
    right, above = samples[best + 1] if best + 1 < len(samples) else (math.inf, math.inf)
    if best == 0:
        guess = _from_slope(ray, samples[1]) if above < math.inf else right / MOST_GROWTH
        return min(max(guess, LEAST_KEPT * right), right / 2)
    if above < math.inf and right <= MOST_GROWTH * here:
        guess = _through(*samples[best - 1 : best + 2])
    else:
        guess = _through(*samples[best - 2 : best + 1]) if best > 1 else _from_slope(ray, samples[1])
    longest = min(MOST_GROWTH * here, (here + right) / 2, ray.max_step)
    return max(min(guess, longest), (samples[best - 1][0] + here) / 2)


def _from_slope(ray: Ray, sample: _Sample) -> float:
    step, value = sample
    fall = -ray.slope * step
    bend = value - ray.value + fall
    return step * (fall / (2 * bend)) if 0 < bend < math.inf else math.inf


def _through(a: _Sample, b: _Sample, c: _Sample) -> float:
    before, after = (b[1] - a[1]) / (b[0] - a[0]), (c[1] - b[1]) / (c[0] - b[0])
    bend = after - before
    return (a[0] + b[0] - (c[0] - a[0]) * (before / bend)) / 2 if 0 < bend < math.inf else math.inf
