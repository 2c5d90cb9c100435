"""A line on which a search may look at values first, and pay for a gradient only where it stops."""

import math
from functools import cached_property

import numpy as np

from optkit._objectives.lines import position_on
from optkit._objectives.view import View
from optkit._support.arrays import dot, to_host
from optkit.protocols import Array, Line, Point

# From this many variables, one more value to test a trial's slope costs less than the gradients it saves.
LEAST_FOR_SLOPES = 10


class ScoutedLine:
    """Wraps `line` for a `problem` whose gradients are finite differences, and so cost many values."""

    def __init__(self, problem: View, line: Line, start: Point, direction: Array) -> None:
        assert problem.differenced is not None
        self._function = problem.differenced
        self._problem, self._line, self._start, self._direction = problem, line, start, direction
        self._seen: dict[float, tuple[Array, float]] = {}
        many = direction.shape[0] >= LEAST_FOR_SLOPES
        self._samples_slopes = many and self._function.forward and self._function.differences.automatic
        self._points: dict[float, Point] = {}

    def value(self, step: float) -> float:
        x = self._position(step)
        self._seen[step] = (x, value := self._problem.value(x))
        return value

    @cached_property
    def least_step(self) -> float:
        """The step size below which no variable moves as far as its own forward-difference step."""
        speed = (np.abs(to_host(self._direction)) / self._function.forward_steps(self._start.x)).max()
        return 1 / float(speed) if speed > 0 else 0.0

    def blur(self, slope: float) -> float:
        """The smallest decrease that the differences can resolve, given the slope at the start."""
        return -slope * self.least_step if self._problem.coarse else self._problem.meter.noise

    def __call__(self, step: float) -> tuple[float, float]:
        if step not in self._seen:
            return self._line(step)
        if self._samples_slopes and (back := step - self.least_step) > 0:
            value, behind = self._seen[step][1], self._problem.value(self._position(back))
            return value, (value - behind) / ((step - back) or math.nan)
        point = self.point(step)
        return point.value, dot(point.gradient, self._direction)

    def point(self, step: float) -> Point:
        if step not in self._seen:
            return self._line.point(step)
        if step not in self._points:
            self._points[step] = self._problem.completed(*self._seen[step])
        return self._points[step]

    def _position(self, step: float) -> Array:
        return position_on(self._line, self._start, self._direction, step)
