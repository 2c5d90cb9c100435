"""Whether a point is a minimizer, found out by evaluating around it.

Short steps and a small gradient prove nothing: a badly scaled problem, a wrong gradient, a kink, noise and a
plateau all produce them. So before a run claims success on its own authority it checks, with each variable
measured against its own size, that

1. no point nearby is lower, values agree with the gradient, and every partial derivative is small beside
   its change nearby;
2. Newton's step, from a few conjugate-gradient iterations on differences of gradients, is short;
3. variables to which the function does not respond are not merely out on a plateau.

No test depends on the units of the value.
"""

import math

import numpy as np

from optkit._objectives.view import View
from optkit._run.outcomes import Outcome
from optkit._support.arrays import dot, like, max_abs, namespace
from optkit.protocols import Array, Point

# A variable counts as zero below this share of its start: less makes a singular minimum at 0 dearer.
LEAST_SHARE = 1e-2
# Probes that show no simple shape are tried this many times nearer: less finds the right length more dearly.
ZOOM = 50.0
# A partial derivative may be this share of its change nearby. At a kink it is about a half.
SMOOTH = 0.1
# A missing rise of this share of the bend is looked into, this many times nearer: less catches smaller errors
# in a gradient, and faults one that is merely approximate.
WRONG, NEARER = 1e-3, 8.0
# The most gradients spent on Newton's step, and the share of the gradient that it may leave unexplained.
MOST_PRODUCTS, UNEXPLAINED = 12, 1e-6
# How far back towards the start, and how far aside, a plateau's edge is looked for.
RETREATS, DETOURS = (0.5, 0.75, 0.9, 0.97, 1.0), (1e-3, -1e-3, 0.1, -0.1, 1.0, -1.0)


class Audit:
    """The checks at one point.

    Parameters
    ----------
    rounding
        The rounding error of the value.
    noise
        The same, or more where searches have met more.
    stuck
        The run can go no further, so a decrease that would be lost in rounding is not held against it.
    """

    def __init__(self, problem: View, point: Point, rounding: float, noise: float, stuck: bool) -> None:
        self._problem, self._point, self._noise = problem, point, noise
        self._slack = rounding if stuck else 0.0
        self._rounding, self._stuck = rounding, stuck
        self._space, self._meter = problem.space, problem.meter
        self._xp = namespace(point.x)
        self._radius = self._meter.precision ** (1 / 4)
        self._rng = np.random.default_rng(
            0
        )  # Fixed, and apart from the run's: only generic signs are wanted.

    def verdict(self, tolerance: float) -> Outcome:
        """STATIONARY if a minimizer lies within the relative distance `tolerance`; else why not."""
        xp, x = self._xp, self._point.x
        floor = like(LEAST_SHARE * self._space.typical, x)
        scale = self._free(xp.maximum(xp.abs(x), floor), tolerance)
        if max_abs(scale) == 0:
            return Outcome.STATIONARY
        # The function may vary over lengths far below the size of x, or be undefined that far away.
        chosen, share = None, 1.0
        while share >= self._meter.precision ** (2 / 5):
            aside = self._generic(share * self._radius * scale)
            around = [self._evaluate(x + aside), self._evaluate(x - aside)]
            if all(math.isfinite(probe.value + max_abs(probe.gradient)) for probe in around):
                if self._is_bowl(*around):
                    return self._examine(share * scale, around, tolerance)
                chosen = chosen or (share * scale, around)
            share /= ZOOM
        return self._examine(*chosen, tolerance) if chosen else Outcome.STALLED

    def _is_bowl(self, a: Point, b: Point) -> bool:
        """Whether values and gradients tell of one simple shape. In a parabola `depth` is `bend` / 4."""
        missing, bend = self._missing_rise(a, b)
        depth = abs(a.value + b.value - 2 * self._point.value)
        doubt = 4 * self._noise
        if (
            min(a.value, b.value) < self._point.value - self._noise
        ):  # Only a parabola rules out another basin.
            return abs(depth - bend / 4) <= bend / 40 + doubt
        return bend / 100 - doubt <= depth <= bend / 3 + doubt and abs(missing) <= bend / 4 + doubt

    def _examine(self, scale: Array, around: list[Point], tolerance: float) -> Outcome:
        xp, (_, value, gradient) = self._xp, self._point
        if min(probe.value for probe in around) < value - self._noise:
            return Outcome.SADDLE if max_abs(scale * gradient) == 0 else Outcome.STALLED
        if not self._problem.differenced and self._disagrees(around):
            return Outcome.STALLED
        change = xp.maximum(*(xp.abs(probe.gradient - gradient) for probe in around))
        change = self._newton(scale, tolerance, change)
        if change is None:
            return Outcome.STALLED
        unseen = xp.abs(gradient) * scale <= max(self._slack / self._radius, self._rounding)
        if not bool(xp.all(unseen | (xp.abs(gradient) <= SMOOTH * change))):
            return Outcome.STALLED
        flat = (scale > 0) & (change * scale <= self._rounding)
        if bool(xp.any(flat)) and self._on_plateau(flat, scale):
            return Outcome.PLATEAU
        return Outcome.STATIONARY

    def _disagrees(self, around: list[Point]) -> bool:
        """Whether values show a slope that the gradient lacks. Unlike noise, it scales with the distance."""
        x = self._point.x
        missing, bend = self._missing_rise(*around)
        if abs(missing) <= max(WRONG * bend, NEARER * self._rounding):
            return False
        nearer, _ = self._missing_rise(*(self._evaluate(x + (probe.x - x) / NEARER) for probe in around))
        return abs(NEARER * nearer - missing) < 0.1 * abs(missing)

    def _missing_rise(self, a: Point, b: Point) -> tuple[float, float]:
        """What Simpson's rule on the gradient misses of the rise from `b` to `a`, and the bend between."""
        span = a.x - b.x
        rise = dot(a.gradient + 4 * self._point.gradient + b.gradient, span) / 6
        return a.value - b.value - rise, abs(dot(a.gradient - b.gradient, span))

    def _newton(self, scale: Array, tolerance: float, change: Array) -> Array | None:
        """None if Newton's step is long; else `change`, raised by what these probes saw of it."""
        xp, base = self._xp, self._point
        unit = max_abs(scale * base.gradient)
        if unit == 0:
            return change
        residual = direction = scale * base.gradient / -unit
        reach = self._radius if self._problem.differenced else self._meter.precision ** (1 / 3)
        if self._space.box is not None:  # Probes need room on both sides.
            lower, upper = self._space.box
            inside = xp.minimum(xp.maximum(base.x, lower + reach * scale), upper - reach * scale)
            base = self._evaluate(inside) if bool(xp.any(inside != base.x)) else base
        step, decrease, first = xp.zeros_like(scale), 0.0, dot(residual, residual)
        squared, weights = first, self._strictness(tolerance)
        # What rounding alone puts into the scaled gradient: that of x, and that of the values.
        blur = 4 * self._meter.precision / self._radius * scale * change
        blur = blur + self._slack * (4 / self._radius if self._problem.differenced else 1.0)
        for _ in range(min(scale.shape[0] + 1, MOST_PRODUCTS)):
            if squared <= UNEXPLAINED**2 * first or bool(xp.all(xp.abs(residual) * unit <= blur)):
                break
            length = reach / max_abs(direction)
            probe = self._evaluate(base.x + length * scale * direction)
            difference = probe.gradient - base.gradient
            change = xp.maximum(change, xp.abs(difference) * (self._radius / reach))
            product = scale * difference / unit / length
            curvature = dot(direction, product)
            if not 0 < abs(curvature) < math.inf:
                return None
            share = squared / abs(curvature)
            step, decrease = step + share * direction, decrease + share * squared * unit / 2
            if not (max_abs(weights * step) <= tolerance or decrease <= self._slack):
                return None
            if curvature < 0:
                return None if probe.value < self._point.value - self._noise else change
            residual = residual - share * product
            squared, last = dot(residual, residual), squared
            direction = residual + (squared / last) * direction
        return change

    def _strictness(self, tolerance: float) -> Array | float:
        """While the run can go on, large variables owe more digits: they may be positions, not magnitudes."""
        if self._stuck:
            return 1.0
        most = max(tolerance / (100 * self._meter.precision), 1.0)
        return self._xp.clip(self._xp.abs(self._point.x) ** (2 / 3), 1.0, most)

    def _on_plateau(self, flat: Array, scale: Array) -> bool:
        """Whether moving the `flat` variables finds a lower value, or the whole function is level here."""
        xp, (x, value, _) = self._xp, self._point
        zeros = xp.zeros_like(x)
        back = xp.where(flat, self._space.start - x, zeros)
        aside = self._generic(xp.where(flat, xp.maximum(scale, xp.ones_like(x)), zeros))
        retreats = [self._evaluate(x + share * back).value for share in RETREATS if max_abs(back) > 0]
        detours = [self._evaluate(x + share * aside).value for share in DETOURS]
        if any(other < value - self._noise for other in retreats + detours):
            return True
        if bool(xp.any((scale > 0) & ~flat)):
            return False
        level = [abs(other - value) <= self._noise for other in detours]
        # Sums of losses and penalties end level at zero, and bounds cut detours short.
        if value == 0 or self._on_bound():
            return all(level) and not retreats
        return any(level[-4:])

    def _on_bound(self) -> bool:
        box, x = self._space.box, self._point.x
        return box is not None and bool(self._xp.any((x == box.lower) | (x == box.upper)))

    def _free(self, scale: Array, tolerance: float) -> Array:
        """`scale`, no wider than the bounds, and zero for the variables that they hold."""
        xp, box, (x, _, gradient) = self._xp, self._space.box, self._point
        if box is None:
            return scale
        scale = xp.minimum(scale, box.upper - box.lower)
        return xp.where(box.holds(x, gradient, tolerance * scale) & (gradient != 0), xp.zeros_like(x), scale)

    def _generic(self, scale: Array) -> Array:
        shares = self._rng.uniform(-0.5, 0.5, scale.shape[0])
        return like(shares + np.copysign(0.5, shares), scale) * scale

    def _evaluate(self, x: Array) -> Point:
        box = self._space.box
        return self._problem.evaluate(box.clip(x) if box else x)
