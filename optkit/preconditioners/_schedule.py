"""Whether a run's next step is prepared by an epoch, or taken on the whole sum alone.

The run is measured in windows of equal cost. While progress is slow, the other kind of step now and then gets
a trial of one window, and stays if it gains more per pass than the window before. The wait between trials
doubles, so they take an ever smaller share of the run.
"""

import math
from typing import NamedTuple, Self

from optkit._support.arrays import dot, epsilon
from optkit.protocols import Point

# The passes in a window. A longer window tests a quasi-Newton rule more fairly, and costs more.
WINDOW = 16.0
# Progress is slow if a step or a window gains over this share of the one before: less changes course sooner.
SLOW = 0.6
# An epoch is poor if the search kept less than the share CUT of it. Later epochs cut their steps by that
# factor, and the end of a window undoes one cut. Once their product is below LEAST_CAUTION, sampling stops.
CUT, LEAST_CAUTION = 0.6, 0.3
# A decrease of less than this many rounding errors of the value is ignored.
ROUNDINGS = 1000


class Schedule(NamedTuple):
    sampling: bool
    opening: float  #: The value when the window opened.
    wait: int = 1  #: The windows left before the next trial.
    patience: int = 1  #: The number of windows with which the current wait began.
    spent: float = 0.0
    last_rate: float = math.inf
    on_trial: bool = False
    caution: float = 1.0  #: The factor by which epochs shorten their steps.

    def advanced(self, passes: float, point: Point, poor: bool) -> Self:
        """Return the schedule after a step that cost `passes`, ended at `point`, and may have been `poor`."""
        spent, caution = self.spent + passes, CUT * self.caution if poor else self.caution
        failing = caution < LEAST_CAUTION
        if spent < WINDOW and not failing:
            return self._replace(spent=spent, caution=caution)
        gain = self.opening - point.value
        rate, caution = gain / spent, min(caution / CUT, 1.0)
        closed = self._replace(opening=point.value, spent=0.0, last_rate=rate, caution=caution)
        if failing or self.on_trial:
            stays, wait = rate > self.last_rate and not failing, 2 * self.patience
            return closed._replace(sampling=self.sampling == stays, on_trial=False, wait=wait, patience=wait)
        if self.wait <= 1 and gain > rounding(point) and rate > SLOW * self.last_rate:
            return closed._replace(sampling=not self.sampling, on_trial=True)
        return closed._replace(wait=self.wait - 1)


def is_poor(start: Point, promised: float, end: Point) -> bool:
    """Judge the step from `start` to `end`, for which an epoch proposed −z with g·z = `promised`."""
    return promised > rounding(start) and dot(start.gradient, start.x - end.x) < CUT * promised


def is_slow(values: tuple[float, ...]) -> bool:
    """Compare the decrease in the last third of a run's `values` with that in the third before."""
    k = len(values) // 3
    return values[-1 - k] - values[-1] >= SLOW**k * (values[-1 - 2 * k] - values[-1 - k])


def rounding(point: Point) -> float:
    """The change in value that may be due to rounding alone."""
    return ROUNDINGS * epsilon(point.x) * abs(point.value)
