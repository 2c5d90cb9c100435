"""A user's function with differences in place of a gradient."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from optkit._objectives import returns
from optkit._objectives.differences import RESOLVED, Differences, Site, offsets_within, site_at
from optkit._objectives.meter import Account
from optkit._support.arrays import duplicate, epsilon, like, namespace, to_host
from optkit.protocols import Array, Line, Point

# With fewer variables, a slope along the line and then a gradient cost more than a gradient at each trial.
LEAST_FOR_LINES = 5
# Points handed to the workers at once: more keeps them busier, fewer saves memory and meets maxtime sooner.
BATCH = 256
# The forward-difference step of a small variable is scaled to this multiple of its starting size, which may
# be small by chance. A larger multiple gives less rounding error and more truncation error.
STRETCH = 10.0
# A step that suits a variable of size 1 is far too long if it changes the value by more than this share.
VIOLENT = 1e-4
# Steps are multiplied by this, since powers of two could give round values that would pass for float32.
UNEVEN = 1.1


class Differenced:
    """The `FiniteDifferences` of `fun`, which may change the array that it is given."""

    def __init__(self, fun: Callable[[Array], Any], differences: Differences, account: Account) -> None:
        self.fun, self.differences, self.account = fun, differences, account
        self.accuracy, self.automatic = account.meter.accuracy, differences.automatic
        self._begins_forward = differences.scheme == "2-point" or differences.adaptive

    @property
    def forward(self) -> bool:
        return self._begins_forward and not self.accuracy.central

    @property
    def limits(self) -> tuple[Array | float, Array | float]:
        return self.account.space.limits if self.account.space else (-math.inf, math.inf)

    def precision(self, x: Array) -> float:
        return max(self.accuracy.precision, epsilon(x))

    @property
    def typical(self) -> Array | float:
        space, learned = self.account.space, self.accuracy.typical
        return learned if learned is not None else space.typical if space else 1.0

    def lengths(self, x: Array) -> Array:
        """The scale of each variable's difference step. Both `x` and the result are on the host."""
        return np.maximum(np.abs(x), np.minimum(STRETCH * self.typical, 1.0))

    def forward_steps(self, x: Array) -> Array:
        return UNEVEN * math.sqrt(self.precision(x)) * self.lengths(to_host(x).ravel())

    def line(self, start: Point, direction: Array) -> Line | None:
        plain = self.differences.automatic and self.differences.scheme != "cs"
        worthwhile = plain and math.prod(direction.shape) >= LEAST_FOR_LINES
        return _SlopeLine(self, start, direction) if worthwhile else None

    def value(self, x: Array) -> float:
        self.account.charge(1, 0, 1)
        value = returns.scalar(self.fun(duplicate(x)), self.accuracy)
        self.account.note(x, value)
        return value

    def gradient(self, x: Array, value: float) -> Array:
        if not math.isfinite(value):
            return namespace(x).full_like(x, math.nan)
        differences, forward = self.differences, self.forward
        with np.errstate(all="ignore"):
            slopes = self._forward_slopes(x, value) if forward and differences.automatic else None
            if slopes is None:
                if differences.scheme != "cs":
                    differences = replace(differences, scheme="2-point" if forward else "3-point")
                slopes = differences.slopes(partial(self.sample, x), self.site(x, value))
        return like(slopes.reshape(x.shape), x)

    def _forward_slopes(self, x: Array, value: float) -> Array | None:
        """One sample for each variable; None if that is not enough, as at the edge of the domain."""
        lower, upper = self.limits
        slopes = np.zeros(math.prod(x.shape))
        movable = (lower < upper).nonzero()[0] if isinstance(upper, np.ndarray) else np.arange(slopes.size)
        offsets, rises = self._nudge(x, value, movable, self.forward_steps(x))
        if self.accuracy.typical is None and self.account.space:
            self._learn_typical(x, value, movable, offsets, rises)
        rises[np.abs(rises) <= self.precision(x) * abs(value)] = 0.0  # Such a change is only rounding.
        slopes[movable] = rises / offsets
        return slopes if np.isfinite(slopes).all() else None

    def _nudge(self, x: Array, value: float, which: Array, steps: Array | float) -> tuple[Array, Array]:
        """Move each of these variables by its step, backwards if a bound is near.

        Return the offsets, and the change of the value at each.
        """
        flat, (lower, upper) = to_host(x).ravel(), self.limits
        moved = flat + steps
        if isinstance(upper, np.ndarray) and (moved > upper).any():
            moved = np.clip(flat + offsets_within(steps, flat - lower, upper - flat, 1)[0], lower, upper)
        moved = moved.astype(flat.dtype, copy=False)[which]
        return moved - flat[which], self.sample(x, which, moved) - value

    def _learn_typical(self, x: Array, value: float, which: Array, offsets: Array, rises: Array) -> None:
        """Learn the typical size of each variable from the first forward differences.

        If a variable starts so small that its step does not change the value measurably, its start says
        nothing about its units. It is sampled again as if its size were 1. Unless that changes the value too
        much, the new sample replaces the old in `offsets` and `rises`.
        """
        typical, precision = np.array(self.typical), self.precision(x)
        unfelt = np.abs(rises) <= RESOLVED * max(precision * abs(value), _grain(rises))
        faint = np.flatnonzero(unfelt & (STRETCH * typical[which] < 1))
        if faint.size:
            longer, higher = self._nudge(x, value, which[faint], UNEVEN * math.sqrt(precision))
            mild = np.abs(higher) <= VIOLENT * max(abs(value), _grain(higher) / precision)
            offsets[faint[mild]], rises[faint[mild]] = longer[mild], higher[mild]
            typical[which[faint[mild]]] = 1.0
        self.accuracy.typical = typical

    def site(self, x: Array, value: float) -> Site:
        lower, upper = self.limits
        site = site_at(to_host(x).ravel(), value, self.typical, self.precision(x))
        return site._replace(lower=lower, upper=upper, noise=self.accuracy.measured_noise(value))

    def sample(self, x: Array, indices: Array, coordinates: Array) -> Array:
        """For each index, or row of indices, the value with those variables moved to their coordinates."""
        flat, shape = to_host(x).ravel(), x.shape
        flat = flat.astype(np.result_type(flat, coordinates)) if coordinates.dtype.kind == "c" else flat
        plain = type(x) is np.ndarray and len(shape) == 1

        def points() -> Iterator[Array]:
            for index, coordinate in zip(indices, coordinates, strict=True):
                moved = flat.copy()
                moved[index] = coordinate
                yield moved if plain else namespace(x).asarray(moved.reshape(shape), device=x.device)

        return self.values(points())

    def values(self, points: Iterable[Array]) -> Array:
        fun, differences, account = self.fun, self.differences, self.account
        answers, points = [], iter(points)
        if differences.map is None:
            for x in points:
                account.charge(1, 0, 1)
                answers.append(self._number(fun(x)))
        else:
            while batch := list(islice(points, BATCH)):
                account.charge(len(batch), 0, len(batch))
                answers += map(self._number, differences.map(fun, batch))
        values = np.array(answers)
        if differences.scheme != "cs" and differences.automatic and not self.accuracy.double:
            self.accuracy.learn_precision(values)
        return values

    def _number(self, answer: Any) -> complex:
        if self.differences.scheme != "cs":
            return returns.scalar(answer, self.accuracy)
        return returns.complex_scalar(answer)


def _grain(rises: Array) -> float:
    """The largest power of two that divides all `rises`.

    If large terms cancel, it is their rounding error.
    """
    ratios = [rise.as_integer_ratio() for rise in rises.tolist() if rise and math.isfinite(rise)]
    return float(min(((top & -top) / bottom for top, bottom in ratios), default=0.0))


class _SlopeLine:
    """A line whose slopes are central differences along it, so that a trial costs about three values.

    Only the accepted step gets a whole gradient.
    """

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
        self._function.account.charge(gradients=1)
        point = Point(x, value, self._function.gradient(x, value))
        self._function.account.note(*point)
        return point
