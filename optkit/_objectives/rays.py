"""The ray that a line search is given, with bounds, a penalty, noise and value-only trials built in."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial

import numpy as np

from optkit._objectives.lines import BoundedLine, CurvedLine, line_of, position_on
from optkit._objectives.view import View
from optkit._support.arrays import dot, to_host
from optkit.protocols import Array, Direction, Estimate, FirstTrial, Line, Point, Ray

# From this many variables, one more value to test a trial's slope costs less than the gradients it saves.
LEAST_FOR_SLOPES = 10


class Fault(Enum):
    """The likeliest cause of a failed search."""

    GRADIENT = auto()  # It is inaccurate, and can be refined.
    NOISE = auto()  # The values are noisier than the search was told.
    DIRECTION = auto()


def slope_along(problem: View, point: Point, vector: Array) -> float:
    """The slope at `point`. With a penalty h, it includes h(x + vector) − h(x)."""
    slope = dot(point.gradient, vector)
    if problem.penalized:
        slope += problem.penalty(point.x + vector) - problem.penalty(point.x)
    return slope


class Trials:
    """The trials of one search, which makes them through `ray`."""

    def __init__(self, problem: View, estimate: Estimate, direction: Direction, slope: float) -> None:
        objective, start, vector = estimate.objective, estimate.point, direction.vector
        self._problem, self._start, self._vector = problem, start, vector
        self._log, self._longest, self._rise = [(0.0, start.value, slope)], direction.max_step, 0.0
        self._noise, self._decrease = problem.accuracy.noise(start.value), direction.decrease
        self._value_at: Callable[[float], float] | None = None
        if direction.path is not None:
            self._line: Line = CurvedLine(objective, start, direction.path, problem.bounds)
        elif problem.bounds is not None:
            self._line = BoundedLine(objective, start, vector, problem.bounds)
            self._longest = min(self._longest, self._line.max_step)
        else:
            self._line = line_of(objective, start, vector)
        self._source = self._line
        if problem.penalized:
            self._longest, self._rise = min(self._longest, 1.0), slope - dot(start.gradient, vector)
        elif (problem.differences or problem.squares) and objective is problem:
            self._source = values = _ValuesFirst(problem, self._line, start, vector)
            self._value_at = values.value
            if values.least_step:  # Forward differences cannot resolve a smaller decrease than this.
                self._noise = max(self._noise, -slope * values.least_step)

    def ray(self, first: FirstTrial) -> Ray:
        ray = Ray(self._phi, self._start.value, self._log[0][2], first.step, self._longest, self._noise)
        ray.state, ray.value_at, ray.decrease = first.state, self._value_at, self._decrease
        return ray

    def end(self, step: float) -> tuple[Array, Callable[[], Point]]:
        """Where a step ends, and a function that evaluates the objective there unless a trial has."""
        return position_on(self._line, self._start, self._vector, step), partial(self._source.point, step)

    def fault(self) -> Fault:
        noisier = self._problem.accuracy.learn_from_trials(self._log, self._noise)
        if self._problem.differences and self._problem.differences.forward:
            return Fault.GRADIENT
        return Fault.NOISE if noisier else Fault.DIRECTION

    def _phi(self, step: float) -> tuple[float, float]:
        value, slope = self._source(step)
        self._log.append((step, value, slope := slope + self._rise))
        return value, slope


class _ValuesFirst:
    """A line on which a search may look at values alone, and pay for a gradient only where it stops."""

    def __init__(self, problem: View, line: Line, start: Point, vector: Array) -> None:
        differences = problem.differences
        self._problem, self._line, self._start, self._vector = problem, line, start, vector
        self._seen: dict[float, tuple[Array, float]] = {}
        self._points: dict[float, Point] = {}
        self.least_step = 0.0
        """The step size below which no variable moves as far as its own forward-difference step."""
        if differences and differences.forward:
            speed = (np.abs(to_host(vector)) / differences.forward_steps(start.x)).max()
            self.least_step = 1 / float(speed) if speed > 0 else 0.0
        many = vector.shape[0] >= LEAST_FOR_SLOPES
        self._samples_slopes = many and differences and differences.forward and differences.automatic

    def value(self, step: float) -> float:
        x = self._position(step)
        self._seen[step] = (x, value := self._problem.value(x))
        return value

    def __call__(self, step: float) -> tuple[float, float]:
        if step not in self._seen:
            return self._line(step)
        if self._samples_slopes and (back := step - self.least_step) > 0:
            value, behind = self._seen[step][1], self._problem.value(self._position(back))
            return value, (value - behind) / ((step - back) or math.nan)
        point = self.point(step)
        velocity = self._line.velocity(step) if isinstance(self._line, CurvedLine) else self._vector
        return point.value, dot(point.gradient, velocity)

    def point(self, step: float) -> Point:
        if step not in self._seen:
            return self._line.point(step)
        if step not in self._points:
            self._points[step] = self._problem.completed(*self._seen[step])
        return self._points[step]

    def _position(self, step: float) -> Array:
        return position_on(self._line, self._start, self._vector, step)
