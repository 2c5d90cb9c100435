"""The search of Moré and Thuente (1994), "Line search algorithms with guaranteed sufficient decrease".

It departs from theirs where they assume exact and finite values: a trial that is not finite counts as too
long, and a difference of values that is below the ray's noise is replaced by the one that the slopes predict.
"""

import math
from dataclasses import dataclass

from optkit._support.checks import check_count
from optkit.linesearch._trials import Trial, cubic_minimizer, refuse, secant_root, try_step, wolfe_status
from optkit.protocols import Ray, SearchResult, SearchStatus

# The paper's δ_min and δ_max: with no bracket yet, each advance is between these multiples of the last.
LEAST_ADVANCE, MOST_ADVANCE = 1.1, 4.0
# The paper's δ: two trials must cut a bracket to this share, and an advance within it covers at most this.
SHARE = 0.66
# A function that still falls at this multiple of the first trial, 34 trials on, is reported as unbounded.
FARTHEST = 1e20


@dataclass(frozen=True)
class MoreThuente:
    """Moré and Thuente's search for a step size α that meets the strong Wolfe conditions.

    The conditions are φ(α) ≤ φ(0) + c1·α·φ'(0) and |φ'(α)| ≤ c2·|φ'(0)|. This is the standard search, against
    which others are compared. `StrongWolfe` usually needs fewer trials.

    The parameters are those of `StrongWolfe`, except that `c1` may equal `c2`, as in the paper.
    """

    c1: float = 1e-4
    c2: float = 0.1
    max_trials: int = 50

    def __post_init__(self) -> None:
        if not 0 < self.c1 <= self.c2 < 1:
            raise ValueError(f"'c1' and 'c2' must satisfy 0 < c1 ≤ c2 < 1, not {self.c1!r} and {self.c2!r}")
        check_count("max_trials", self.max_trials, required=True)

    def search(self, ray: Ray) -> SearchResult:
        if refusal := refuse(ray):
            return refusal
        # `low` is the best trial so far. From there the function falls towards `high`, once that is known.
        low = lowest = Trial(0.0, ray.value, ray.slope)
        high: Trial | None = None
        step, widths, finite = min(ray.first_step, ray.max_step), (math.inf, math.inf), False
        for attempt in range(int(self.max_trials)):
            trial = try_step(ray, step)
            finite = finite or trial.value < math.inf
            lowest = trial if trial.value < lowest.value else lowest
            if status := wolfe_status(ray, trial, self.c1, self.c2):
                return SearchResult(step, status)
            if step == low.step:
                break
            # A lower trial without sufficient decrease is judged by the paper's ψ(α) = φ(α) − c1·α·φ'(0).
            short = ray.value + self.c1 * step * ray.slope + ray.noise < trial.value <= low.value + ray.noise
            tilt = self.c1 * ray.slope if short else 0.0
            base, seen = (_seen_from(low, end, tilt, ray.noise) for end in (low, trial))
            if trial.value == math.inf:
                step = (low.step + step) / 2 if low.step else step / 10 / (attempt + 1)
            else:
                step = _next_trial(base, seen, high and _seen_from(low, high, tilt, ray.noise))
            if not seen.value <= 0:
                high = trial
            else:
                low, high = trial, low if seen.slope * (trial.step - low.step) > 0 else high

            if high is None:
                if low.step >= ray.max_step:
                    return SearchResult(low.step, SearchStatus.MAX_STEP)
                if low.step > FARTHEST * ray.first_step and ray.max_step == math.inf:
                    return SearchResult(low.step, SearchStatus.UNBOUNDED)
                step = min(step, ray.max_step)
                continue
            left, right = sorted((low.step, high.step))
            if right - left >= SHARE * widths[0] or not left < step < right:
                step = (left + right) / 2
            widths = (widths[1], right - left)
            if not left < step < right:
                break
        return SearchResult(lowest.step, SearchStatus.EXHAUSTED if finite else SearchStatus.NOT_FINITE)


def _seen_from(low: Trial, trial: Trial, tilt: float, noise: float) -> Trial:
    """`trial` on the function φ(α) − tilt·α, with its value measured from that of `low`."""
    width, rise = trial.step - low.step, trial.value - low.value
    if abs(rise) <= noise:
        rise = width * (low.slope + trial.slope) / 2
    return Trial(trial.step, rise - tilt * width, trial.slope - tilt)


def _next_trial(low: Trial, trial: Trial, high: Trial | None) -> float:
    """The four cases of the paper's section 4, for trials that are seen from `low`. It may be NaN."""
    step, width = trial.step, trial.step - low.step
    cubic, secant = cubic_minimizer(low, trial), secant_root(low, trial)
    if trial.value > 0:  # Case 1: the value rose.
        quadratic = secant_root(low, trial._replace(slope=2 * trial.value / width - low.slope))
        return cubic if abs(cubic - low.step) < abs(quadratic - low.step) else (cubic + quadratic) / 2
    if trial.slope * width > 0:  # Case 2: the slope changed its sign.
        return cubic if abs(cubic - step) >= abs(secant - step) else secant
    farthest = step + MOST_ADVANCE * width if high is None else high.step
    if abs(trial.slope) >= abs(low.slope):  # Case 4: the fall is no less steep.
        return farthest if high is None else cubic_minimizer(trial, high)
    # Case 3: the fall is less steep. The cubic counts only if its minimizer lies ahead.
    nearer, farther = sorted((cubic if (cubic - step) * width > 0 else farthest, secant), reverse=width < 0)
    if high is None:
        return min(max(farther, step + LEAST_ADVANCE * width), farthest)
    return (min if width > 0 else max)(nearer, step + SHARE * (farthest - step))
