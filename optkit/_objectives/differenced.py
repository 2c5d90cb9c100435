"""A user's function with differences in place of a gradient."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from optkit._objectives import returns
from optkit._objectives.differences import Differences, Site, site_at
from optkit._objectives.meter import Account
from optkit._support.arrays import duplicate, epsilon, like, namespace, to_host
from optkit.protocols import Array, Line, Point

# With fewer variables, a slope along the line and then a gradient cost more than a gradient at each trial.
LEAST_FOR_LINES = 5
# Points handed to the workers at once: more keeps them busier, fewer saves memory and meets maxtime sooner.
BATCH = 256


class Differenced(NamedTuple):
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    differences: Differences
    account: Account

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value = self.value(x)
        return value, self.gradient(x, value)

    def line(self, start: Point, direction: Array) -> Line | None:
        plain = self.differences.automatic and self.differences.scheme != "cs"
        worthwhile = plain and math.prod(direction.shape) >= LEAST_FOR_LINES
        return _SlopeLine(self, start, direction) if worthwhile else None

    def value(self, x: Array) -> float:
        self.account.charge(1, 0, 1)
        value = returns.scalar(self.fun(duplicate(x), *self.args), self.account.meter)
        self.account.note(namespace(x).reshape(x, (-1,)), value)
        return value

    def gradient(self, x: Array, value: float) -> Array:
        if not math.isfinite(value):
            return namespace(x).full_like(x, math.nan)
        self.account.charge(0, 1)
        site = self.site(x, value)

        def points(indices: Array, coordinates: Array) -> Iterator[Array]:
            for index, coordinate in zip(indices, coordinates, strict=True):
                moved = site.x.astype(np.result_type(site.x, coordinates))
                moved[index] = coordinate
                yield namespace(x).asarray(moved.reshape(x.shape), device=x.device)

        def sample(indices: Array, coordinates: Array) -> Array:
            return self.values(points(indices, coordinates))

        differences = self.differences
        if self.account.meter.careful and differences.scheme == "2-point":
            differences = replace(differences, scheme="3-point")
        with np.errstate(all="ignore"):
            return like(differences.slopes(sample, site).reshape(x.shape), x)

    def site(self, x: Array, value: float) -> Site:
        space, precision = self.account.space, max(self.account.meter.precision, epsilon(x))
        site = site_at(to_host(x).ravel(), value, space.typical if space else 1.0, precision)
        return site._replace(lower=space.limits[0], upper=space.limits[1]) if space else site

    def values(self, points: Iterable[Array]) -> Array:
        spread, call = self.differences.map, partial(_call, self.fun, self.args)
        answers, points = [], iter(points)
        while batch := list(islice(points, BATCH if spread else 1)):
            self.account.charge(len(batch), 0, len(batch))
            answers += [self._number(answer) for answer in (spread or map)(call, batch)]
        values = np.array(answers)
        if self.differences.scheme != "cs" and self.differences.automatic and returns.look_single(values):
            self.account.meter.coarsen(returns.SINGLE)
        return values

    def _number(self, answer: Any) -> complex:
        if self.differences.scheme != "cs":
            return returns.scalar(answer, self.account.meter)
        return returns.complex_scalar(answer)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    return fun(x, *args)


class _SlopeLine:
    """A trial costs three values. Only the step that is taken gets a whole gradient."""

    def __init__(self, function: Differenced, start: Point, direction: Array) -> None:
        self._function = function
        self._start = start
        self._direction = direction
        self._speeds = np.abs(to_host(direction)).ravel()
        self._values: dict[float, float] = {}

    def __call__(self, step: float) -> tuple[float, float]:
        x = self._start.x + step * self._direction
        self._values[step] = value = self._function.value(x)
        if not math.isfinite(value):
            return value, math.nan
        site = self._function.site(x, value)
        # No variable moves further than it would for its own partial derivative.
        scales = (np.min(scale / self._speeds, keepdims=True) for scale in (site.scale, site.widest_scale))
        along = Site(np.zeros(1), value, next(scales), next(scales), site.precision)

        def sample(_: Array, offsets: Array) -> Array:
            return self._function.values(x + float(offset) * self._direction for offset in offsets)

        return value, float(Differences().slopes(sample, along)[0])

    def point(self, step: float) -> Point:
        x = self._start.x + step * self._direction
        value = self._values[step] if step in self._values else self._function.value(x)
        return Point(x, value, self._function.gradient(x, value))
