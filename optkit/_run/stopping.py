"""When a run has converged, and when it has merely stopped moving."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from optkit._objectives.view import View
from optkit._run.audit import Standard, audit
from optkit._run.kinks import has_settled
from optkit._run.loop import NOISE_ULPS
from optkit._run.options import Options
from optkit._run.outcomes import Outcome
from optkit._run.probing import LEAST_SHARE, sizes
from optkit._run.proximal import relative_distance
from optkit._run.survey import survey
from optkit._support.arrays import max_abs, namespace, norm, to_host
from optkit.protocols import Array, HasGap, HasProx, Point

# A value this far below the start's is an exact fit, f* = 0, where no relative gap is small.
EXACT_FIT = 1e-20
# This far below, residuals are rounding errors: the value may creep down for ever without getting stuck.
ROUNDED_FIT = 1e-30
# The relative distance to a minimizer that counts as converged: less costs steps.
CLOSE = 1e-7
# The same once the gradient is this share of the first: a singular minimum yields its digits slowly.
CLOSE_WHEN_SPENT, SPENT = 1e-5, 1e-15
# With forward differences, a survey takes over at this distance: more saves steps, and wastes more surveys.
WITHIN_SURVEY = 1e-4
# Iterations in a row that may improve neither value nor gradient: more wastes time at the noise floor.
# Differences are made of values, so they have little to add once values stop improving.
PATIENCE, PATIENCE_WITH_DIFFERENCES = 20, 3
# After an audit refuses a point, the next waits for the run to grow by this share, or for the gradient to
# fall by this factor: sooner spends more on audits, later more on needless steps.
AUDIT_WAIT, AUDIT_FALL = 1 / 8, 100.0
# An audit explores every direction of a problem with fewer variables than the first number. A larger one gets
# the second, and more as the run's length casts doubt on its conditioning.
MOST_PRODUCTS, LEAST_PRODUCTS = 12, 3


def gradient_norm(gradient: Array, order: float) -> float:
    if order == math.inf:
        return max_abs(gradient)
    return float(namespace(gradient).linalg.vector_norm(gradient, ord=order))


class Checkpoint(NamedTuple):
    """What the judge is told at the end of an iteration."""

    point: Point
    size: float
    """The norm of the projected gradient."""
    gap: float | None
    roughness: float
    failed: bool
    """The search that led here failed."""
    stuck: bool


@dataclass(eq=False)
class Judge:
    """Watches the checkpoints of one run. It is saved with the run's state, so it holds plain data."""

    _problem: View
    start_value: float = 0.0
    latest: Checkpoint | None = None
    onward: Point | None = None
    """A better point that a check has found. The run's next step goes there."""
    _proven: bool | None = None
    """Whether the survey that found the latest point, if one did, showed it to be a minimizer."""
    _last: Checkpoint | None = None
    _first_size: float = math.inf
    _least_size: float = math.inf
    _seen: int = 0
    _idle: int = 0
    _next_audit: float = 0.0
    _refused_size: float = math.inf

    def watch(self, checkpoint: Checkpoint) -> None:
        last, size = self.latest, checkpoint.size
        if last is None:
            self._first_size = size
        else:
            meter = self._problem.meter
            before, after = abs(last.point.value), abs(checkpoint.point.value)
            if after < before and meter.noise <= meter.precision**0.5 * before:  # It falls with the value.
                meter.noise *= after / before
            moved = abs(checkpoint.point.value - last.point.value) > self._noise(checkpoint)
            improved = size < self._least_size / (2 if checkpoint.failed else 1) or (
                moved and not checkpoint.failed
            )
            self._idle = 0 if improved else self._idle + 1
        self._last, self.latest, self.onward = last, checkpoint, None
        self._least_size = min(self._least_size, size)
        self._seen += 1

    def forgive(self, revised: Checkpoint) -> None:
        """Take the latest checkpoint with a more accurate gradient, and forget the lack of progress."""
        self._idle, self._least_size, self._proven = 0, revised.size, None
        self._next_audit, self._refused_size = self._seen + 1, 0.0
        self.latest = revised._replace(stuck=False)

    def verdict(self, options: Options) -> Outcome:
        """The outcome at the latest checkpoint. It may evaluate the objective, and may be asked again.

        With forward differences, STALLED asks the run for central ones.
        """
        now, last = self.latest, self._last
        assert now is not None
        value, gap = now.point.value, now.gap
        if not (math.isfinite(value) and math.isfinite(now.size)):
            return Outcome.BAD_START if last is None else Outcome.NOT_FINITE
        if options.gtol is not None and now.size <= options.gtol:
            # Forward differences can be smaller than the gradient, but a caller's own steps are trusted.
            return Outcome.STALLED if self._doubts_differences() else Outcome.GRADIENT
        if self.onward is not None:
            return Outcome.RUNNING
        if self._proven is not None:
            return Outcome.STATIONARY if self._proven and options.gtol is None else Outcome.STALLED
        if (options.ftol or options.xrtol) and (outcome := self._small_step(now, options)):
            return outcome

        patience = PATIENCE_WITH_DIFFERENCES if self._problem.differenced else PATIENCE
        stuck = now.stuck or self._idle >= patience
        by_gap = options.gtol is None or options.gap_tol is not None
        traits = self._problem.run_traits
        tolerance = traits.gap_tol if options.gap_tol is None else options.gap_tol
        if by_gap and gap is None and self._is_within(now.point, traits.gap_enough if stuck else tolerance):
            return Outcome.STATIONARY if stuck else Outcome.GAP
        if by_gap and gap is not None:
            if gap <= tolerance * (abs(value) - gap):
                return Outcome.GAP
            stuck = stuck or self._creeps_at_zero(now.point)
            enough = gap <= traits.gap_enough * (abs(value) - gap)
            if stuck and (enough or self._is_zero(now.point, EXACT_FIT)):
                return Outcome.STATIONARY
            return Outcome.STALLED if stuck else Outcome.RUNNING
        if self._problem.offers(HasProx):
            return self._proximal_verdict(now, stuck, options)
        stuck = stuck or now.size == 0
        if self._problem.coarse:
            return self._coarse_verdict(now, stuck, options)
        if options.gtol is not None:
            return self._unmet_gtol(now, stuck, options)
        if stuck:
            return self._audit(now, self._problem.meter.precision ** (1 / 4), stuck=True)
        return self._arrived(now)

    def _doubts_differences(self) -> bool:
        function = self._problem.differenced
        return function is not None and function.forward and function.differences.automatic

    def _coarse_verdict(self, now: Checkpoint, stuck: bool, options: Options) -> Outcome:
        """Forward differences prove nothing. Near their limit, a survey does or central ones take over."""
        function, point = self._problem.differenced, now.point
        assert function is not None
        if options.gtol is not None:
            return Outcome.STALLED if stuck or self._barely_fell(now, options) else Outcome.RUNNING
        if not (stuck or self._seems_near(now, WITHIN_SURVEY)):
            return Outcome.RUNNING
        if function.differences.automatic:
            size = to_host(sizes(self._problem, point.x))
            proven, onward = survey(function, point, size, self._tolerance(now), self._noise(now))
            if onward is not None:
                self._problem.account.note(*onward)
                self.onward, self._proven = onward, proven
                return Outcome.RUNNING
            if proven:
                return Outcome.STATIONARY
        return Outcome.STALLED if stuck else self._wait(now, point.x.shape[0] / 2)

    def _unmet_gtol(self, now: Checkpoint, stuck: bool, options: Options) -> Outcome:
        """Whether gtol is out of reach and, if so, whether the options let the run succeed without it."""
        outcome = Outcome.RUNNING
        if stuck:
            outcome = self._audit(now, self._problem.meter.precision ** (1 / 4), stuck=True)
        if outcome is Outcome.STATIONARY:
            return outcome if options.ftol or options.fallback_ftol else Outcome.TOO_TIGHT
        due = self._seen >= self._next_audit and self._barely_fell(now, options)
        if options.fallback_ftol and (outcome is Outcome.STALLED or (due and not stuck)):
            if has_settled(self._problem, now.point, sizes(self._problem, now.point.x)):
                return Outcome.KINK
            self._wait(now)
        return outcome

    def _barely_fell(self, now: Checkpoint, options: Options) -> bool:
        fall = math.inf if self._last is None else self._last.point.value - now.point.value
        return bool(options.fallback_ftol and fall <= options.fallback_ftol * abs(now.point.value))

    def _is_within(self, point: Point, tolerance: float) -> bool:
        """Whether the objective itself bounds the gap, where no piece does."""
        wanted = tolerance * abs(point.value) / (1 + tolerance)
        return self._problem.offers(HasGap) and self._problem.gap_bound(point, wanted) <= wanted

    def _proximal_verdict(self, now: Checkpoint, stuck: bool, options: Options) -> Outcome:
        """An audit needs a smooth function, so with a penalty the optimality conditions decide."""
        if not stuck and (options.gtol is not None or (self._last is None and now.size > 0)):
            return Outcome.RUNNING
        distance = relative_distance(self._problem, now.point, self._last and self._last.point)
        if distance > self._problem.meter.precision ** (1 / 3 if stuck else 2 / 3):
            return Outcome.STALLED if stuck else Outcome.RUNNING
        return Outcome.STATIONARY if options.gtol is None else Outcome.TOO_TIGHT

    def _creeps_at_zero(self, point: Point) -> bool:
        before = math.inf if self._last is None else self._last.point.value
        return abs(before) / 2 < abs(point.value) and self._is_zero(point, ROUNDED_FIT)

    def _is_zero(self, point: Point, share: float) -> bool:
        """Whether the value is below this share of the start's and the origin's. A start may be absurd."""
        value = abs(point.value)
        if value > share * abs(self.start_value):
            return False
        return not 0 < share * abs(self._problem.evaluate(0 * point.x).value) < value

    def _small_step(self, now: Checkpoint, options: Options) -> Outcome | None:
        """SciPy's tests on the last step. A step that failed, or went nowhere, is no evidence."""
        if self._last is None or now.failed or now.point.x is self._last.point.x:
            return None
        (x, value, _), (last_x, last_value, _) = now.point, self._last.point
        if options.ftol and 0 <= last_value - value <= options.ftol * max(abs(last_value), abs(value), 1.0):
            return Outcome.REDUCTION
        if options.xrtol and norm(x - last_x) <= options.xrtol * (options.xrtol + norm(x)):
            return Outcome.SHORT_STEP
        return None

    def _arrived(self, now: Checkpoint) -> Outcome:
        """Audit the point if the last step suggests that little of the way remains."""
        tolerance = self._tolerance(now)
        if not self._seems_near(now, tolerance):
            return Outcome.RUNNING
        outcome = self._audit(now, tolerance, stuck=False)
        return outcome if outcome is Outcome.STATIONARY else self._wait(now)

    def _tolerance(self, now: Checkpoint) -> float:
        spent = now.size <= SPENT * self._first_size
        return max(CLOSE_WHEN_SPENT if spent else CLOSE, NOISE_ULPS * self._problem.meter.precision)

    def _seems_near(self, now: Checkpoint, distance: float) -> bool:
        """Whether a check is due, and the last step suggests that this relative distance at most remains."""
        last, x = self._last, now.point.x
        if last is None or now.size > self._least_size:
            return False
        if self._seen < self._next_audit and now.size > self._refused_size / AUDIT_FALL:
            return False
        remaining = norm(x - last.point.x) * now.size / max(now.size, last.size)
        return remaining <= distance * max(norm(x), LEAST_SHARE)

    def _wait(self, now: Checkpoint, iterations: float = 0.0) -> Outcome:
        """Go on, and put off the next check."""
        self._next_audit, self._refused_size = 2 + iterations + (1 + AUDIT_WAIT) * self._seen, now.size
        return Outcome.RUNNING

    def _audit(self, now: Checkpoint, tolerance: float, stuck: bool) -> Outcome:
        rounding = NOISE_ULPS * self._problem.meter.precision * abs(now.point.value)
        products = LEAST_PRODUCTS + int(AUDIT_WAIT * self._seen)
        products = MOST_PRODUCTS if now.point.x.shape[0] < MOST_PRODUCTS else min(products, MOST_PRODUCTS)
        standard = Standard(
            tolerance, rounding, self._noise(now), EXACT_FIT * abs(self.start_value), stuck, products
        )
        outcome, self.onward = audit(self._problem, now.point, standard)
        return outcome

    def _noise(self, checkpoint: Checkpoint) -> float:
        relative = max(NOISE_ULPS * self._problem.meter.precision, checkpoint.roughness)
        return max(relative * abs(checkpoint.point.value), self._problem.meter.noise)
