"""The tests against the caller's tolerances. Each returns a verdict, or None to leave it to the next."""

import math
from dataclasses import dataclass

from optkit._objectives.box import inside
from optkit._support.arrays import norm
from optkit.protocols import Iteration, Verdict
from optkit.stopping._outcomes import FAILED, GO_ON, Outcome
from optkit.stopping._trend import Trend, updated

# A value below this share of the first counts as an exact fit, whose relative gap never gets small.
EXACT_FIT = 1e-20


@dataclass(frozen=True)
class Tolerances:
    """Succeeds only on the caller's `gtol`, `ftol` or `xrtol`, or on a bound on the gap f − f*.

    It does not check the point, and never moves it. A run that can make no more progress ends as a failure.
    The rule suits comparisons of methods, and methods that keep x in a set of which the run knows nothing.
    """

    def verdict(self, state: Trend | None, now: Iteration) -> Verdict:
        trend = updated(state, now)
        verdict = (
            not_finite(now, trend)
            or small_gradient(now)
            or small_step(now, trend, now.criteria.ftol)
            or small_gap(now, trend)
            or (Verdict(ending=Outcome.UNMET) if trend.stuck else GO_ON)
        )
        return concluded(verdict, now, trend)


def concluded(verdict: Verdict, now: Iteration, trend: Trend) -> Verdict:
    """Add the state. A run on forward differences does not fail before it has tried central ones."""
    if verdict is GO_ON:
        return Verdict(trend)
    differences = now.problem.differences
    if verdict.ending and verdict.ending.status == FAILED and differences and differences.forward:
        now.problem.measure_noise(now.point)  # Noise may be the cause, and calls for longer steps.
        verdict = Verdict(refine=True)
    if verdict.refine:
        trend.forgive()
    return verdict._replace(state=trend)


def not_finite(now: Iteration, trend: Trend) -> Verdict | None:
    if math.isfinite(now.point.value) and math.isfinite(now.gradient_norm):
        return None
    return Verdict(ending=Outcome.BAD_START if trend.last is None else Outcome.NOT_FINITE)


def small_gradient(now: Iteration) -> Verdict | None:
    """Forward differences can understate the gradient, so central ones confirm it if the steps are ours."""
    if now.criteria.gtol is None or now.gradient_norm > now.criteria.gtol:
        return None
    differences = now.problem.differences
    doubtful = differences and differences.forward and differences.automatic
    return Verdict(refine=True) if doubtful else Verdict(ending=Outcome.GRADIENT)


def small_step(now: Iteration, trend: Trend, ftol: float | None) -> Verdict | None:
    """SciPy's tests on the last step. They are not applied to a step that failed or did not move."""
    xrtol = now.criteria.xrtol
    if not (ftol or xrtol) or trend.last is None or now.failed or now.point.x is trend.last.x:
        return None
    (x, value, _), (last_x, last_value, _) = now.point, trend.last
    if ftol and 0 <= last_value - value <= ftol * max(abs(last_value), abs(value), 1.0):
        return Verdict(ending=Outcome.REDUCTION)
    if xrtol and norm(x - last_x) <= xrtol * (xrtol + norm(x)):
        return Verdict(ending=Outcome.SHORT_STEP)
    return None


def small_gap(now: Iteration, trend: Trend) -> Verdict | None:
    """Where the gap is known it decides, unless the caller asked for a small gradient instead."""
    criteria, traits, value = now.criteria, now.problem.run_traits, abs(now.point.value)
    if criteria.gtol is not None and criteria.gap_tol is None:
        return None
    tolerance = traits.gap_tol if criteria.gap_tol is None else criteria.gap_tol
    wanted = traits.gap_enough if trend.stuck else tolerance
    if (gap := now.gap(wanted * value / (1 + wanted))) is None:
        return None
    if gap <= tolerance * (value - gap):
        return Verdict(ending=Outcome.GAP)
    # An exact fit may creep down through rounding errors for ever, without the run getting stuck.
    slow = trend.stuck or (trend.last is not None and abs(trend.last.value) / 2 < value)
    # The function may cancel its penalty, and leave a value that is smaller than its own rounding error.
    noise = trend.stuck and now.problem.noise(value + now.problem.penalty(now.point.x))
    enough = trend.stuck and gap <= max(traits.gap_enough * (value - gap), noise)
    if enough or (slow and _is_exact_fit(now)):
        return Verdict(ending=Outcome.STATIONARY)
    return Verdict(ending=Outcome.STALLED) if trend.stuck else GO_ON


def _is_exact_fit(now: Iteration) -> bool:
    """The starting value may be absurdly large, so the value must also be small beside that at x = 0."""
    problem, least = now.problem, abs(now.point.value) / EXACT_FIT
    zero = inside(problem, 0 * now.point.x)
    return least <= abs(now.start_value) and not 0 < abs(problem.value(zero)) < least
