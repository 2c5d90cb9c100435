"""What a run's iterations show by themselves: whether it is stuck, and whether it seems to have arrived."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from optkit._objectives.view import View
from optkit._run.loop import NOISE_ULPS
from optkit._run.probing import LEAST_SHARE, sizes
from optkit._support.arrays import max_abs, norm
from optkit.protocols import Array, Point

# The relative distance to a minimizer that counts as converged: less costs steps.
CLOSE = 1e-7
# The looser distance that applies once the gradient has fallen to the share SPENT of the first, because
# convergence to a singular minimum is slow.
CLOSE_WHEN_SPENT, SPENT = 1e-5, 1e-15
# Iterations in a row that may improve neither value nor gradient: more wastes time at the noise floor. Finite
# differences are computed from values, so they have little to add once the values stop improving.
PATIENCE, PATIENCE_WITH_DIFFERENCES = 20, 3
# After an audit refuses a point, the next waits for the run to grow by this share, or for the gradient to
# fall by this factor: sooner spends more on audits, later more on needless steps.
AUDIT_WAIT, AUDIT_FALL = 1 / 8, 100.0
# The step that the direction rule plans may be this many times the distance that counts as near.
PLANNED = 10.0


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
class Trend:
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
            meter, before, after = self._problem.meter, last.point.value, checkpoint.point.value
            if meter.noise and abs(after) < abs(before) and meter.noise <= meter.precision**0.5 * abs(before):
                meter.noise *= abs(after / before)  # Noise that is a small share of the value falls with it.
            feeble = checkpoint.failed or (self._problem.differenced and self._crept(last, checkpoint))
            moved = not feeble and abs(after - before) > self._noise(checkpoint)
            self._idle = 0 if moved or size < self._least_size / (2 if feeble else 1) else self._idle + 1
        self._last, self.latest = last, checkpoint
        self._least_size = min(self._least_size, size)
        self._seen += 1

    def forgive(self, revised: Checkpoint) -> None:
        """Replace the latest checkpoint by one with a more accurate gradient, and reset the stall count."""
        self._idle, self._least_size = 0, revised.size
        self._next_audit, self._refused_size = self._seen + 1, 0.0
        self.latest = revised._replace(stuck=False)

    def _is_stuck(self, now: Checkpoint) -> bool:
        return now.stuck or self._idle >= (
            PATIENCE_WITH_DIFFERENCES if self._problem.differenced else PATIENCE
        )

    def _crept(self, last: Checkpoint, now: Checkpoint) -> bool:
        """Whether a step was too short for central differences to have guided it, as it is near a kink."""
        problem, x = self._problem, now.point.x
        return not problem.coarse and max_abs((x - last.point.x) / sizes(problem, x)) <= CLOSE

    def _barely_fell(self, now: Checkpoint, share: float | None) -> bool:
        fall = math.inf if self._last is None else self._last.point.value - now.point.value
        return bool(share and fall <= share * abs(now.point.value))

    def _tolerance(self, now: Checkpoint) -> float:
        """The relative distance that counts as converged.

        It is looser for values of low precision, unless they are falling quickly towards zero.
        """
        spent, precision = now.size <= SPENT * self._first_size, self._problem.meter.precision
        vanishing = self._last is not None and abs(now.point.value) < abs(self._last.point.value) / 2
        least = NOISE_ULPS * precision if vanishing else precision ** (2 / 3)
        return max(CLOSE_WHEN_SPENT if spent else CLOSE, least)

    def _seems_near(self, now: Checkpoint, planned: Array | None, distance: float | None = None) -> bool:
        """Whether a check is due, and the last and the planned step suggest a minimizer within `distance`."""
        last, x = self._last, now.point.x
        if last is None or now.size > self._least_size:
            return False
        if self._seen < self._next_audit and now.size > self._refused_size / AUDIT_FALL:
            return False
        near = (distance or self._tolerance(now)) * max(norm(x), LEAST_SHARE)
        if planned is not None and norm(planned) > PLANNED * near:
            return False
        return norm(x - last.point.x) * now.size / max(now.size, last.size) <= near

    def _put_off_checks(self, now: Checkpoint, iterations: float = 0.0) -> None:
        self._next_audit, self._refused_size = 2 + iterations + (1 + AUDIT_WAIT) * self._seen, now.size

    def _noise(self, checkpoint: Checkpoint) -> float:
        meter = self._problem.meter
        relative = max(NOISE_ULPS * meter.precision, checkpoint.roughness)
        return max(relative * abs(checkpoint.point.value), meter.noise)
