"""What the trials of one search reveal about the rounding errors of the objective."""

import math
from collections.abc import Callable
from itertools import pairwise

from optkit._support.arrays import epsilon, namespace
from optkit.protocols import Array, Point

# After this many trials, a trial that would round to an earlier point is not evaluated again. Shorter
# searches skip the test, which costs a pass over x.
LONG_SEARCH = 4
# A change of value this many times what the slopes explain is noise: less may blame a wrong gradient on it.
UNEXPLAINED = 10.0
# The noise is taken to be this multiple of the largest jump seen, which is only a sample of it.
SAFETY = 4.0
# Relative jumps above this are a feature of the function, not rounding.
ROUGHEST = 1e-6


class Logbook:
    """Wraps the line that a search evaluates, and records each trial."""

    __slots__ = ("_direction", "_line", "_resolution", "_start", "_trials")

    def __init__(
        self, line: Callable[[float], tuple[float, float]], start: Point, direction: Array, slope: float
    ) -> None:
        self._line = line
        self._start = start
        self._direction = direction
        self._trials = [(0.0, start.value, slope)]
        self._resolution: float | None = None

    def phi(self, step: float) -> tuple[float, float]:
        if len(self._trials) > LONG_SEARCH:
            resolution = self._least_step()
            for known, value, slope in self._trials:
                if abs(step - known) < resolution:
                    return value, slope
        value, slope = self._line(step)
        self._trials.append((step, value, slope))
        return value, slope

    def roughness(self, known: float, noise: float) -> float:
        """The relative noise of values, if the trials show more than `noise`; else `known`."""
        size, largest = abs(self._start.value), 0.0
        for (left, before, a), (right, after, b) in pairwise(sorted(self._trials)):
            jump = abs(after - before)
            if UNEXPLAINED * (right - left) * max(abs(a), abs(b)) < jump <= ROUGHEST * size:
                largest = max(largest, jump)
        return max(known, SAFETY * largest / size) if largest > noise else known

    def _least_step(self) -> float:
        """Steps closer than this round to the same x."""
        if self._resolution is None:
            x, direction = self._start.x, self._direction
            xp = namespace(x)
            reach = xp.where(direction == 0, xp.full_like(x, math.inf), xp.abs(x / direction))
            self._resolution = epsilon(x) / 8 * float(xp.min(reach))
        return self._resolution
