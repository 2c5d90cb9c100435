"""Any objective, seen along a line."""

import math
from collections.abc import Callable
from functools import lru_cache

from optkit._objectives.box import Box
from optkit._support.arrays import dot, epsilon, namespace
from optkit.protocols import Array, Line, Objective, Point


def line_of(objective: Objective, start: Point, direction: Array) -> Line:
    """The objective's own restriction to the line, or else whole evaluations along it."""
    restrict = getattr(objective, "line", None)
    return (restrict and restrict(start, direction)) or PlainLine(objective, start, direction)


class PlainLine:
    """Evaluates the objective at each trial, and keeps the trials that a search is likely to return."""

    __slots__ = ("_direction", "_last", "_lowest", "_objective", "_start")

    def __init__(self, objective: Objective, start: Point, direction: Array) -> None:
        self._objective = objective
        self._start = start
        self._direction = direction
        self._last = self._lowest = (0.0, start)

    def __call__(self, step: float) -> tuple[float, float]:
        _, value, gradient = self.point(step)
        return value, dot(gradient, self._direction)

    def point(self, step: float) -> Point:
        point = self.known(step)
        if point is None:
            x = self.position(step)
            point = Point(x, *self._objective.value_and_gradient(x))
            self._last = (step, point)
            if point.value < self._lowest[1].value:
                self._lowest = self._last
        return point

    def known(self, step: float) -> Point | None:
        if step == self._last[0]:
            return self._last[1]
        if step == self._lowest[0]:
            return self._lowest[1]
        return None if step else self._start

    def position(self, step: float) -> Array:
        if step == 1:
            return self._start.x + self._direction
        x = step * self._direction
        x += self._start.x
        return x


class CurvedLine(PlainLine):
    """The objective along a direction rule's own path, which is clipped to the bounds if there are any."""

    __slots__ = ("_box", "_path")

    def __init__(
        self,
        objective: Objective,
        start: Point,
        path: Callable[[float], tuple[Array, Array]],
        box: Box | None,
    ) -> None:
        super().__init__(objective, start, None)
        self._path, self._box = lru_cache(1)(path), box

    def __call__(self, step: float) -> tuple[float, float]:
        _, value, gradient = self.point(step)
        return value, dot(gradient, self.velocity(step))

    def position(self, step: float) -> Array:
        return self._path(step)[0] if self._box is None else self._box.clip(self._path(step)[0])

    def velocity(self, step: float) -> Array:
        return self._path(step)[1]


class BoundedLine(PlainLine):
    """A line that ends at the first bound. A variable that reaches its bound lands exactly on it."""

    __slots__ = ("_arrivals", "_box", "_walls", "max_step")

    def __init__(self, objective: Objective, start: Point, direction: Array, box: Box) -> None:
        super().__init__(objective, start, direction)
        self._box = box
        self._walls, self._arrivals = box.ahead(start.x, direction)
        first = float(namespace(direction).min(self._arrivals))
        self.max_step = first if first >= 0 else math.inf

    def position(self, step: float) -> Array:
        x = super().position(step)
        if step < 0.99 * self.max_step:
            return self._box.clip(x)
        arrived = self._arrivals <= step * (1 + 4 * epsilon(x))
        return self._box.clip(namespace(x).where(arrived, self._walls, x))


def position_on(line: Line, start: Point, direction: Array, step: float) -> Array:
    """Where a step ends, without evaluating anything."""
    if isinstance(line, PlainLine):
        known = line.known(step)
        return line.position(step) if known is None else known.x
    return start.x + step * direction if step else start.x
