"""The objective as the pieces see it, and the meter that counts what they ask of it."""

import math
from functools import cached_property
from time import perf_counter
from typing import Any

from optkit._abilities import Curvature, Curved, Prepared, Remote, SelfCounting, Smoothable, offers
from optkit._objectives import returns
from optkit._objectives.box import Box
from optkit._objectives.differences import hessian_product, typical_sizes
from optkit._run.outcomes import Outcome, Stop
from optkit._support.arrays import epsilon, namespace, to_host
from optkit.protocols import Array, HasHessianProduct, HasLine, Line, Point


class Meter:
    """One run's counts, its budgets, and the lowest point that it has seen."""

    def __init__(self, start: Array, box: Box | None = None) -> None:
        self.objective: Any = None
        self.start = namespace(start).reshape(start, (-1,))
        self.box = box
        self.shape = tuple(start.shape)
        self.precision = epsilon(start)
        self.careful = False
        self.values = 0
        self.gradients = 0
        self.passes = 0.0
        self.rounds = 0
        self.max_values = math.inf
        self.deadline = math.inf
        self.lowest: Point | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A saved run holds neither data nor functions: whoever resumes it supplies the objective.
        return {**vars(self), "objective": None}

    @property
    def scheme(self) -> str | None:
        """The finite differences in use, if any."""
        return getattr(self.objective, "_scheme", None)

    @cached_property
    def typical(self) -> Array:
        return typical_sizes(to_host(self.start))

    @cached_property
    def limits(self) -> tuple[Array | float, Array | float]:
        return (to_host(self.box.lower), to_host(self.box.upper)) if self.box else (-math.inf, math.inf)


class View:
    """The user's objective, or a subset or smoothing of it: flat vectors, checked shapes, counted work."""

    def __init__(
        self, meter: Meter, origin: "tuple[View, str, Any] | None" = None, share: float = 1.0
    ) -> None:
        self.meter = meter
        self._origin = origin
        self._share = share

    def __getstate__(self) -> dict[str, Any]:
        return {"meter": self.meter, "_origin": self._origin, "_share": self._share}

    @cached_property
    def _source(self) -> Any:
        source = self.meter.objective
        if self._origin is not None:
            parent, method, argument = self._origin
            source = getattr(parent._source, method)(argument)
        return source._counted(self) if offers(source, SelfCounting) else source

    @cached_property
    def _counts_itself(self) -> bool:
        return offers(self._source, SelfCounting)

    @cached_property
    def _trusted(self) -> bool:
        """Its lines return fresh, flat points, which may carry more than a `Point` does."""
        return offers(self._source, Prepared)

    @cached_property
    def _has_line(self) -> bool:
        """A `Function` has a line of its own only under differences."""
        return offers(self._source, HasLine) and getattr(self._source, "_scheme", "") is not None

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if not self._counts_itself:
            self.charge(1, 1, 1)
        shape = self.meter.shape
        value, gradient = self._source.value_and_gradient(x if len(shape) == 1 else self._shaped(x))
        value = value if type(value) is float else returns.scalar(value, self)
        gradient = returns.flat_gradient(gradient, x, shape)
        self.note(x, value, gradient)
        return value, gradient

    def evaluate(self, x: Array) -> Point:
        return Point(x, *self.value_and_gradient(x))

    @property
    def n_terms(self) -> int:
        return int(self._source.n_terms)

    def subset(self, rows: Array) -> "View":
        return View(self.meter, (self, "subset", rows), self._share * len(rows) / self.n_terms)

    @cached_property
    def differenced(self) -> bool:
        """Its gradients are differences of its values."""
        return self.meter.scheme in ("2-point", "3-point")

    @cached_property
    def kinked(self) -> bool:
        return offers(self._source, Smoothable) and self._source._kinked

    @cached_property
    def sample_limit(self) -> float:
        objective = self.meter.objective
        return float(objective._sample_limit) if offers(objective, Remote) else math.inf

    def smoothed(self, width: float) -> "View":
        return View(self.meter, (self, "_smoothed", width), self._share)

    @cached_property
    def _curved(self) -> bool:
        return offers(self._source, Curved)

    def curvature(self) -> Curvature | None:
        return self._source._curvature(self) if self._curved else None

    def hessian_product(self, x: Array, vector: Array) -> Array:
        if not offers(self._source, HasHessianProduct):
            return hessian_product(self, x, vector)
        self.charge(sweeps=1)
        return self._flat(self._source.hessian_product(self._shaped(x), self._shaped(vector)), x)

    def line(self, start: Point, direction: Array) -> Line | None:
        if not self._has_line:
            return None
        shaped = start
        if len(self.meter.shape) != 1:
            shaped = Point(self._shaped(start.x), start.value, self._shaped(start.gradient))
        line = self._source.line(shaped, self._shaped(direction))
        return line and _CountedLine(self, line, start)

    def charge(self, values: int = 0, gradients: int = 0, sweeps: float = 0.0) -> None:
        meter = self.meter
        if meter.values + values > meter.max_values:
            raise Stop(Outcome.MAXFUN)
        if meter.deadline < math.inf and meter.values and perf_counter() > meter.deadline:
            raise Stop(Outcome.MAXTIME)
        meter.values += values
        meter.gradients += gradients
        meter.passes += sweeps * self._share

    def note(self, x: Array, value: float, gradient: Array | None = None) -> None:
        if self._origin is not None:
            return
        lowest = self.meter.lowest
        if (
            lowest is None
            or -math.inf < value < lowest.value
            or (value == lowest.value and gradient is not None)
        ):
            self.meter.lowest = Point(x, value, gradient)

    @property
    def precision(self) -> float:
        return self.meter.precision

    @property
    def careful(self) -> bool:
        return self.meter.careful

    @property
    def typical(self) -> Array:
        return self.meter.typical

    @property
    def limits(self) -> tuple[Array | float, Array | float]:
        return self.meter.limits

    def coarsen(self, precision: float) -> None:
        self.meter.precision = max(self.meter.precision, precision)

    def _shaped(self, vector: Array) -> Array:
        shape = self.meter.shape
        return vector if len(shape) == 1 else namespace(vector).reshape(vector, shape)

    def _flat(self, gradient: Array, x: Array) -> Array:
        """A flat copy: the user's function may refill the array that it returned."""
        return returns.flat_gradient(gradient, x, self.meter.shape)


class _CountedLine:
    """An objective's own line. One sweep prepares its trials, and one more gives a gradient."""

    def __init__(self, view: View, line: Line, start: Point) -> None:
        self._view = view
        self._line = line
        self._last = (0.0, start)
        self._trials = 0

    def __call__(self, step: float) -> tuple[float, float]:
        if not self._view._counts_itself:
            self._view.charge(values=1, sweeps=0 if self._trials else 1)
        self._trials += 1
        value, slope = self._line(step)
        return float(value), float(slope)

    def point(self, step: float) -> Point:
        known, point = self._last
        if step != known:
            view = self._view
            if not view._counts_itself:
                view.charge(0 if self._trials else 1, 1, 1)
            model, point = point.x, self._line.point(step)
            if not view._trusted:
                point = Point(
                    view._flat(point.x, model), float(point.value), view._flat(point.gradient, model)
                )
            view.note(*point)
            self._last = (step, point)
        return point
