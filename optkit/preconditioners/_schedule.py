"""Whether a run's next step is prepared by an epoch, or taken on the whole sum alone.

The run is measured in windows of equal cost. After a wait, the other kind of step gets a trial of one window,
and stays if it gains more per pass than the window before. The wait between trials doubles, so they take an
ever smaller share of the run.
"""

import math
from typing import NamedTuple, Self

from optkit._support.arrays import dot, epsilon
from optkit.protocols import Point

# The passes in a window. A longer window tests a quasi-Newton rule more fairly, and costs more.
WINDOW = 16.0
# The windows before the first trial: fewer leave a poor choice sooner, and interrupt a good one more often.
FIRST_WAIT = 3
# An epoch is poor if the search kept less than this share of it.
LEAST_KEPT = 0.5
# A poor epoch multiplies the epochs' step size by CUT, and the end of a window undoes one such cut. Once the
# product is below LEAST_CAUTION, sampling stops at once.
CUT, LEAST_CAUTION = 0.6, 0.3
# A decrease of less than this many rounding errors of the value is ignored.
ROUNDINGS = 1000


class Schedule(NamedTuple):
    sampling: bool
    opening: float
    """The value when the window opened."""
    wait: int
    """The windows left before the next trial."""
    patience: int
    """The number of windows with which the current wait began."""
    spent: float = 0.0
    last_rate: float = math.inf
    on_trial: bool = False
    caution: float = 1.0
    """The factor by which epochs shorten their steps."""

    @classmethod
    def at(cls, point: Point, sampling: bool) -> Self:
        return cls(sampling, point.value, FIRST_WAIT, FIRST_WAIT)

    def after_epoch(self, start: Point, promised: float, end: Point) -> Self:
        """Judge the step from `start` to `end`, for which an epoch proposed −z with g·z = `promised`."""
        poor = promised > rounding(start) and dot(start.gradient, start.x - end.x) < LEAST_KEPT * promised
        return self._replace(caution=CUT * self.caution) if poor else self

    def advanced(self, passes: float, point: Point) -> Self:
        """Return the schedule after a step that cost `passes` and ended at `point`."""
        spent, failing = self.spent + passes, self.caution < LEAST_CAUTION
        if spent < WINDOW and not failing:
            return self._replace(spent=spent)
        gain = self.opening - point.value
        rate, caution = gain / spent, min(self.caution / CUT, 1.0)
        closed = self._replace(opening=point.value, spent=0.0, last_rate=rate, caution=caution)
        if failing or self.on_trial:
            stays, wait = rate > self.last_rate and not failing, 2 * self.patience
            return closed._replace(sampling=self.sampling == stays, on_trial=False, wait=wait, patience=wait)
        if self.wait <= 1 and gain > rounding(point):
            return closed._replace(sampling=not self.sampling, on_trial=True)
        return closed._replace(wait=self.wait - 1)


def rounding(point: Point) -> float:
    """The change in value that may be due to rounding alone."""
    return ROUNDINGS * epsilon(point.x) * abs(point.value)
