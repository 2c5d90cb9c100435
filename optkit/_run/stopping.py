"""When a run has converged, and when it has merely stopped moving."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from optkit._objectives.view import View
from optkit._run.audit import LEAST_SHARE, Audit
from optkit._run.loop import NOISE_ULPS
from optkit._run.options import Options
from optkit._run.outcomes import Outcome
from optkit._run.proximal import relative_distance
from optkit._support.arrays import max_abs, namespace, norm
from optkit.protocols import Array, HasGap, HasProx, Point

# A value this far below the start's is an exact fit, f* = 0, where no relative gap is small.
EXACT_FIT = 1e-20
# This far below, residuals are rounding errors: the value may creep down for ever without getting stuck.
ROUNDED_FIT = 1e-30
# The relative distance to a minimizer that counts as converged: less costs steps.
CLOSE = 1e-7
# The same once the gradient is this share of the first: a singular minimum yields its digits slowly.
CLOSE_WHEN_SPENT, SPENT = 1e-5, 1e-15
# Iterations in a row that may improve neither value nor gradient: more wastes time at the noise floor.
# Differences are made of values, so they have little to add once values stop improving.
PATIENCE, PATIENCE_WITH_DIFFERENCES = 20, 3
# After an audit refuses a point, the next waits for the run to grow by this share, or for the gradient to
# fall by this factor: sooner spends more on audits, later more on needless steps.
AUDIT_WAIT, AUDIT_FALL = 1 / 8, 100.0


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
            moved = abs(checkpoint.point.value - last.point.value) > self._noise(checkpoint)
            improved = size < self._least_size / (2 if checkpoint.failed else 1) or (
                moved and not checkpoint.failed
            )
            self._idle = 0 if improved else self._idle + 1
        self._last, self.latest = last, checkpoint
        self._least_size = min(self._least_size, size)
        self._seen += 1

    def forgive(self) -> None:
        """Forget the lack of progress, now that gradients have become more accurate."""
        self._idle, self._least_size = 0, math.inf
        self.latest = self.latest and self.latest._replace(stuck=False)

    def verdict(self, options: Options) -> Outcome:
        """The outcome at the latest checkpoint. It may evaluate the objective, and may be asked again."""
        now, last = self.latest, self._last
        assert now is not None
        value, gap = now.point.value, now.gap
        if not (math.isfinite(value) and math.isfinite(now.size)):
            return Outcome.BAD_START if last is None else Outcome.NOT_FINITE
        if options.gtol is not None and now.size <= options.gtol:
            return Outcome.GRADIENT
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
        if stuck:
            outcome = self._audit(now, self._problem.meter.precision ** (1 / 4), stuck=True)
            unmet = outcome is Outcome.STATIONARY and options.gtol is not None and not options.ftol
            return Outcome.TOO_TIGHT if unmet else outcome
        return self._arrived(now) if options.gtol is None else Outcome.RUNNING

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
        if now.size > self._least_size:
            return Outcome.RUNNING
        last, x = self._last, now.point.x
        spent = now.size <= SPENT * self._first_size
        tolerance = max(CLOSE_WHEN_SPENT if spent else CLOSE, NOISE_ULPS * self._problem.meter.precision)
        if now.size > 0:
            if last is None or (self._seen < self._next_audit and now.size > self._refused_size / AUDIT_FALL):
                return Outcome.RUNNING
            remaining = norm(x - last.point.x) * now.size / max(now.size, last.size)
            if remaining > tolerance * max(norm(x), LEAST_SHARE):
                return Outcome.RUNNING
        outcome = self._audit(now, tolerance, stuck=False)
        if outcome is Outcome.STATIONARY or now.size == 0:
            return outcome
        self._next_audit, self._refused_size = 2 + (1 + AUDIT_WAIT) * self._seen, now.size
        return Outcome.RUNNING

    def _audit(self, now: Checkpoint, tolerance: float, stuck: bool) -> Outcome:
        rounding = NOISE_ULPS * self._problem.meter.precision * abs(now.point.value)
        return Audit(self._problem, now.point, rounding, self._noise(now), stuck).verdict(tolerance)

    def _noise(self, checkpoint: Checkpoint) -> float:
        relative = max(NOISE_ULPS * self._problem.meter.precision, checkpoint.roughness)
        return relative * abs(checkpoint.point.value)
