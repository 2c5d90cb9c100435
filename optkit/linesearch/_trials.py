"""What the searches share: trials, the checks before the first, and interpolation between two."""

import math
from typing import NamedTuple

from optkit.protocols import Ray, SearchResult, SearchStatus


class Trial(NamedTuple):
    step: float
    value: float
    slope: float


def try_step(ray: Ray, step: float) -> Trial:
    """Evaluate a step. Where the value or slope is not finite, the value is +∞: the step is too long."""
    value, slope = ray.phi(step)
    if math.isfinite(value) and math.isfinite(slope):
        return Trial(step, float(value), float(slope))
    return Trial(step, math.inf, math.nan)


def refuse(ray: Ray) -> SearchResult | None:
    """Return a failed result if no search can succeed along this ray, and otherwise None."""
    if not (math.isfinite(ray.value) and math.isfinite(ray.slope)):
        return SearchResult(0.0, SearchStatus.NOT_FINITE)
    if ray.slope >= 0:
        return SearchResult(0.0, SearchStatus.UPHILL if ray.slope else SearchStatus.FLAT)
    return None


def wolfe_status(ray: Ray, trial: Trial, c1: float, c2: float) -> SearchStatus | None:
    """The status with which `trial` meets the strong Wolfe conditions, or None if it does not."""
    excess = trial.value - (ray.value + c1 * trial.step * ray.slope)
    if (excess <= ray.noise or trial.value == ray.value) and abs(trial.slope) <= -c2 * ray.slope:
        return SearchStatus.SUCCESS if excess <= 0 else SearchStatus.WITHIN_NOISE
    return None


def check_wolfe_constants(c1: float, c2: float) -> None:
    if not 0 < c1 < c2 < 1:
        raise ValueError(f"'c1' and 'c2' must satisfy 0 < c1 < c2 < 1, but they are {c1!r} and {c2!r}")


def cubic_minimizer(a: Trial, b: Trial) -> float:
    """The minimizer of the cubic through two trials, or NaN (Nocedal and Wright, equation 3.59)."""
    width = b.step - a.step
    d1 = a.slope + b.slope - 3 * (b.value - a.value) / width
    scale = max(abs(d1), abs(a.slope), abs(b.slope))  # Keeps the squares from overflowing.
    radicand = (d1 / scale) ** 2 - (a.slope / scale) * (b.slope / scale) if scale else math.nan
    if not radicand >= 0:
        return math.nan
    d2 = math.copysign(scale * math.sqrt(radicand), width)
    denominator = b.slope - a.slope + 2 * d2
    return a.step + width * (d1 + d2 - a.slope) / denominator if denominator else math.nan


def power_minimizer(a: Trial, b: Trial) -> float:
    """Fit a linear term plus a power of the distance from `a`, and return the minimizer of that fit.

    The result is NaN unless the fitted power is above 3.
    """
    width = b.step - a.step
    fall, rise = -a.slope * width, b.value - a.value
    power = (b.slope - a.slope) * width / (rise + fall) if fall > 0 and rise > 0 else math.nan
    if not 3 < power < math.inf:
        return math.nan
    return a.step + width * math.pow(a.slope / (a.slope - b.slope), 1 / (power - 1))


def secant_root(a: Trial, b: Trial) -> float:
    """Where the line through two trials' slopes crosses zero, or NaN. It needs no values."""
    change = b.slope - a.slope
    return a.step - a.slope * (b.step - a.step) / change if change else math.nan
