"""When a run has converged, and when it has merely stopped moving."""

import math
from dataclasses import dataclass

from optkit._run.audit import Report, Standard, audit
from optkit._run.kinks import kink_report
from optkit._run.loop import NOISE_ULPS
from optkit._run.options import Options
from optkit._run.outcomes import Outcome
from optkit._run.proximal import relative_distance
from optkit._run.survey import survey
from optkit._run.trend import AUDIT_WAIT, Checkpoint, Trend
from optkit._support.arrays import max_abs, namespace, norm
from optkit.protocols import Array, HasGap, Point

# A value below this share of the starting value counts as an exact fit. Then f* = 0, and the relative gap
# never gets small.
EXACT_FIT = 1e-20
# Below this share the residuals are rounding errors, and the value may creep down for ever without the run
# getting stuck.
ROUNDED_FIT = 1e-30
# With forward differences, a survey (see survey.py) is tried once a minimizer seems to be within this
# relative distance. A larger distance saves steps, but more surveys fail.
WITHIN_SURVEY = 1e-4
# The checks may move a run to a lower point at most this many times. With more, they could crawl along a kink
# in place of the method.
MOST_RESCUES = 20
# The Hessian products that an audit may spend. With fewer variables than MOST_PRODUCTS, it can explore every
# direction. A larger problem gets LEAST_PRODUCTS at first, and more as the run gets longer, since a long run
# suggests poor conditioning.
MOST_PRODUCTS, LEAST_PRODUCTS = 12, 3


def gradient_norm(gradient: Array, order: float) -> float:
    if order == math.inf:
        return max_abs(gradient)
    return float(namespace(gradient).linalg.vector_norm(gradient, ord=order))


@dataclass(eq=False)
class Judge(Trend):
    """Decides at each checkpoint whether the run ends, and why."""

    onward: Point | None = None
    """A better point that a check has found. The run's next step goes there."""
    _rescues: int = 0
    _proven: bool | None = None
    """Whether the survey that found the latest point, if one did, showed it to be a minimizer."""

    def watch(self, checkpoint: Checkpoint) -> None:
        Trend.watch(self, checkpoint)
        self.onward = None

    def verdict(self, options: Options, planned: Array | None) -> Outcome:
        """The outcome at the latest checkpoint. This may evaluate the objective, and is safe to repeat.

        `planned` is the next step, if the direction rule knows its length. With forward differences, STALLED
        asks the run for central ones.
        """
        now, last = self.latest, self._last
        assert now is not None
        value, gap = now.point.value, now.gap
        if not (math.isfinite(value) and math.isfinite(now.size)):
            return Outcome.BAD_START if last is None else Outcome.NOT_FINITE
        if options.gtol is not None and now.size <= options.gtol:
            # Forward differences can understate the gradient, so central ones must confirm it, unless the
            # caller chose the difference steps.
            return Outcome.STALLED if self._doubts_differences() else Outcome.GRADIENT
        if self.onward is not None:
            return Outcome.RUNNING
        if self._proven is not None and self._problem.coarse:
            return Outcome.STATIONARY if self._proven and options.gtol is None else Outcome.STALLED
        if (options.ftol or options.xrtol) and (outcome := self._small_step(now, options)):
            return outcome

        stuck = self._is_stuck(now)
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
        if self._problem.penalized:
            return self._proximal_verdict(now, stuck, options)
        stuck = stuck or now.size == 0
        if options.gtol is not None:
            return self._unmet_gtol(now, stuck, options)
        if self._problem.coarse:
            return (
                self._survey(now, stuck)
                if stuck or self._seems_near(now, planned, WITHIN_SURVEY)
                else Outcome.RUNNING
            )
        if stuck or self._seems_near(now, planned):
            return self._audit(now, stuck)
        return Outcome.RUNNING

    def _doubts_differences(self) -> bool:
        function = self._problem.differenced
        return function is not None and function.forward and function.differences.automatic

    def _survey(self, now: Checkpoint, stuck: bool) -> Outcome:
        """Test a point that forward differences reached, which are too inaccurate to show convergence.

        A survey may prove that the point is a minimizer, or move to a better one. Otherwise a stuck run gets
        STALLED, which makes it turn to central differences.
        """
        if self._doubts_differences():
            proven, onward = survey(self._problem, now.point, self._tolerance(now), self._noise(now))
            if onward is not None:
                self._problem.account.note(*onward)
                self.onward, self._proven, stuck = onward, proven, False
            elif proven:
                return Outcome.STATIONARY
        self._put_off_checks(now, now.point.x.shape[0] / 2)  # A survey costs as much as these iterations.
        return Outcome.STALLED if stuck else Outcome.RUNNING

    def _audit(self, now: Checkpoint, stuck: bool) -> Outcome:
        """Audit the point. If it fails and the run is not `stuck`, the run goes on."""
        precision, point = self._problem.meter.precision, now.point
        products = min(LEAST_PRODUCTS + int(AUDIT_WAIT * self._seen), MOST_PRODUCTS)
        standard = Standard(
            tolerance=precision ** (1 / 4) if stuck else self._tolerance(now),
            rounding=NOISE_ULPS * precision * abs(point.value),
            noise=self._noise(now),
            zero=EXACT_FIT * abs(self.start_value),
            stuck=stuck,
            products=MOST_PRODUCTS if point.x.shape[0] < MOST_PRODUCTS else products,
        )
        outcome = self._take(audit(self._problem, point, standard), stuck)
        if stuck or outcome is Outcome.STATIONARY:
            return outcome
        self._put_off_checks(now)
        return Outcome.RUNNING

    def _take(self, report: Report, stuck: bool) -> Outcome:
        """Return the report's outcome, and adopt its lower point unless that has happened too often."""
        if report.onward is not None and self._rescues >= MOST_RESCUES:
            return Outcome.STALLED if stuck else Outcome.RUNNING
        self.onward, self._rescues = report.onward, self._rescues + (report.onward is not None)
        return report.outcome

    def _unmet_gtol(self, now: Checkpoint, stuck: bool, options: Options) -> Outcome:
        """Whether gtol is out of reach and, if so, whether the options let the run succeed without it."""
        slow = self._barely_fell(now, options.fallback_ftol)
        if self._problem.coarse:
            return Outcome.STALLED if stuck or slow else Outcome.RUNNING
        outcome = self._audit(now, stuck) if stuck else Outcome.RUNNING
        if outcome is Outcome.STATIONARY:
            return outcome if options.ftol or options.fallback_ftol else Outcome.TOO_TIGHT
        due = outcome is Outcome.STALLED if stuck else slow and self._seen >= self._next_audit
        if due and options.fallback_ftol:
            outcome = self._take(kink_report(self._problem, now.point, stuck), stuck)
            if outcome is Outcome.RUNNING:
                self._put_off_checks(now)
        return outcome

    def _is_within(self, point: Point, tolerance: float) -> bool:
        """Whether the objective itself bounds the gap, where no piece does."""
        wanted = tolerance * abs(point.value) / (1 + tolerance)
        return self._problem.offers(HasGap) and self._problem.gap_bound(point, wanted) <= wanted

    def _proximal_verdict(self, now: Checkpoint, stuck: bool, options: Options) -> Outcome:
        """The outcome for an objective with a penalty, decided by the length of a proximal gradient step.

        An audit cannot be used, because it needs a smooth function.
        """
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
        """Whether the value is below this share of both the starting value and the value at x = 0.

        The second test is needed because the starting value may be absurdly large.
        """
        value = abs(point.value)
        if value > share * abs(self.start_value):
            return False
        return not 0 < share * abs(self._problem.evaluate(0 * point.x).value) < value

    def _small_step(self, now: Checkpoint, options: Options) -> Outcome | None:
        """SciPy's tests on the last step. They are not applied to a step that failed or did not move."""
        if self._last is None or now.failed or now.point.x is self._last.point.x:
            return None
        (x, value, _), (last_x, last_value, _) = now.point, self._last.point
        if options.ftol and 0 <= last_value - value <= options.ftol * max(abs(last_value), abs(value), 1.0):
            return Outcome.REDUCTION
        if options.xrtol and norm(x - last_x) <= options.xrtol * (options.xrtol + norm(x)):
            return Outcome.SHORT_STEP
        return None
