"""Whether a point is a minimizer, found out by evaluating around it.

Short steps and a small gradient prove nothing: a badly scaled problem, a wrong gradient, a kink, noise and a
plateau all produce them. So before a run claims success on its own authority it checks, with each variable
measured against its own size, that

1. no point nearby is lower, values agree with the gradient, and every partial derivative is small beside
   its change nearby;
2. Newton's step, from a few conjugate-gradient iterations on differences of gradients, is short;
3. variables to which the function does not respond are not merely out on a plateau;
4. the function does not fall away from a bound at which its slope is zero.

No test depends on the units of the value.
"""

import math
from typing import NamedTuple

import numpy as np

from optkit._objectives.view import View
from optkit._run.outcomes import Outcome
from optkit._run.probing import LEAST_SHARE, generic, measured_error, sizes
from optkit._support.arrays import dot, max_abs, namespace
from optkit.protocols import Array, Point

# Probes that show no simple shape are tried this many times nearer: less finds the right length more dearly.
ZOOM = 50.0
# A partial derivative may be this share of its change nearby. At a kink it is about a half.
SMOOTH = 0.1
# A missing rise of this share of the bend is looked into, this many times nearer: less catches smaller errors
# in a gradient, and faults one that is merely approximate.
WRONG, NEARER = 1e-3, 8.0
# The share of the gradient that Newton's step may leave unexplained: less uncovers softer directions.
UNEXPLAINED = 1e-6
# A variable is not zero, however small, if setting it to zero would multiply the value by this much.
WEIGHTY = 1e3
# The roundings of x that an exact fit may be off by.
LEFTOVER = 100.0
# Steps off a bound, in units of the probes' length, until one shows the fall that the slope promises.
RELEASES = (1.0, 30.0, 1000.0)
# How far back towards the start, and how far aside, a plateau's edge is looked for.
RETREATS, DETOURS = (0.5, 0.75, 0.9, 0.97, 1.0), (1e-3, -1e-3, 0.1, -0.1, 1.0, -1.0)


class Report(NamedTuple):
    outcome: Outcome
    onward: Point | None = None
    """A lower point, off a bound or a plateau, from which the run can go on."""


class Standard(NamedTuple):
    """What a point is held to."""

    tolerance: float
    """The relative distance within which a minimizer must lie."""
    rounding: float
    """The rounding error of the value."""
    noise: float
    """The same, or more where searches have met more."""
    zero: float
    """A value below this is an exact fit."""
    stuck: bool
    """The run can go no further, so a decrease that would be lost in rounding is not held against it."""
    products: int
    """The most gradients to spend on Newton's step."""


def audit(problem: View, point: Point, standard: Standard) -> Report:
    """STATIONARY if the point meets the standard; else why not, or where to go on from."""
    checks = _Checks(problem, point, standard)
    if onward := checks.way_off_bounds():
        return Report(Outcome.RUNNING, onward)
    outcome = checks.verdict(standard.tolerance)
    if checks.edge is not None:
        return Report(Outcome.RUNNING, checks.edge)
    if outcome is Outcome.STATIONARY or not standard.stuck:
        return Report(outcome)
    # Before the run is failed, its values get a hearing: they may be less precise than their size suggests.
    error = measured_error(problem, point)
    if not error > standard.rounding:
        return Report(outcome)
    known, problem.meter.noise = problem.meter.noise, error
    try:
        point = problem.completed(point.x, point.value) if problem.differenced else point
        lenient = standard._replace(rounding=error, noise=max(standard.noise, error))
        return Report(_Checks(problem, point, lenient).verdict(standard.tolerance))
    finally:
        problem.meter.noise = known


class _Checks:
    def __init__(self, problem: View, point: Point, standard: Standard) -> None:
        self._problem, self._point = problem, point
        _, self._rounding, self._noise, self._zero, self._stuck, self._products = standard
        self._slack = self._rounding if self._stuck else 0.0
        self._space, self._meter = problem.space, problem.meter
        self._xp = namespace(point.x)
        self.edge: Point | None = None
        """A lower point at the edge of a plateau, if the checks came upon one."""
        self._radius = self._meter.precision ** (1 / 4)
        self._magnification = 4 / self._radius if problem.differenced else 1.0  # Of rounding, in a gradient.
        self._rng = np.random.default_rng(0)  # Apart from the run's: only generic signs are wanted.

    def way_off_bounds(self) -> Point | None:
        """A lower point, if some variable on a bound has a slope that leads inwards just beside it."""
        xp, box, (x, value, gradient) = self._xp, self._space.box, self._point
        if box is None:
            return None
        sides = xp.astype(x == box.lower, x.dtype) - xp.astype(x == box.upper, x.dtype)
        sides = xp.where(box.holds(x, gradient), sides, xp.zeros_like(x))
        if max_abs(sides) == 0:
            return None
        inwards = (
            self._radius * sides * xp.minimum(sizes(self._problem, x) / LEAST_SHARE, box.upper - box.lower)
        )
        loose = sides * self._evaluate(x + inwards).gradient < 0
        for share in RELEASES if bool(xp.any(loose)) else ():
            probe = self._evaluate(xp.where(loose, x + share * inwards, x))
            if probe.value < value - self._noise:
                return probe
            if not probe.value <= value + self._noise:
                break
        return None

    def verdict(self, tolerance: float) -> Outcome:
        x = self._point.x
        scale = self._free(sizes(self._problem, x), tolerance)
        if max_abs(scale) == 0:
            return Outcome.STATIONARY
        # The function may vary over lengths far below the size of x, or be undefined that far away.
        chosen, share = None, 1.0
        while share >= self._meter.precision ** (2 / 5):
            aside = generic(self._rng, share * self._radius * scale)
            around = [self._evaluate(x + aside), self._evaluate(x - aside)]
            if all(math.isfinite(probe.value + max_abs(probe.gradient)) for probe in around):
                if (finer := self._finer(scale, aside, around[0])) is not None:
                    scale = finer
                    continue
                if self._is_bowl(*around):
                    return self._examine(share * scale, around, tolerance)
                chosen = chosen or (share * scale, around)
            share /= ZOOM
        return self._examine(*chosen, tolerance) if chosen else Outcome.STALLED

    def _finer(self, scale: Array, aside: Array, probe: Point) -> Array | None:
        """A smaller `scale`, if the value shows that some variables which counted as zero are not."""
        xp, (x, value, gradient) = self._xp, self._point
        stake = xp.abs((probe.gradient - gradient) * x * (x / aside))  # What the value would rise by at zero.
        small = (xp.abs(x) < scale / ZOOM) & (stake > WEIGHTY * max(abs(value), self._zero))
        return xp.where(small, xp.abs(x), scale) if bool(xp.any(small)) else None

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
        seen = change if self._is_exact_fit(scale, change) else self._newton(scale, tolerance, change)
        unseen = xp.abs(gradient) * scale <= max(self._slack / self._radius, self._rounding)
        if seen is None or not bool(xp.all(unseen | (xp.abs(gradient) <= SMOOTH * seen))):
            # What stopped the run may be a plateau that is not quite level.
            faint = (scale > 0) & (change * scale <= self._meter.precision**0.5 * abs(value))
            if self._stuck and bool(xp.any(faint)):
                self._on_plateau(faint, scale)
            return Outcome.STALLED
        flat = (scale > 0) & (seen * scale <= self._rounding * self._magnification)
        if self._has_run_off() or (bool(xp.any(flat)) and self._on_plateau(flat, scale)):
            return Outcome.PLATEAU
        return Outcome.STATIONARY

    def _is_exact_fit(self, scale: Array, change: Array) -> bool:
        """Whether value and gradient are what the rounding of x leaves, so Newton's step means nothing."""
        _, value, gradient = self._point
        stake, offset = dot(change, scale) / self._radius, LEFTOVER * self._meter.precision
        return self._stuck and abs(value) <= offset**2 * stake and max_abs(scale * gradient) <= offset * stake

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
        blur = blur + self._slack * self._magnification
        for _ in range(min(scale.shape[0] + 1, self._products)):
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

    def _has_run_off(self) -> bool:
        """Whether variables have grown huge, and the value is no higher if they grow again: an asymptote."""
        xp, (x, value, _) = self._xp, self._point
        huge = xp.abs(x) * self._radius > xp.maximum(xp.abs(self._space.start), xp.ones_like(x))
        if self._space.box is not None:
            huge = huge & (self._space.box.clip(2 * x) == 2 * x)
        return bool(xp.any(huge)) and self._value(xp.where(huge, 2 * x, x)) <= value + self._noise

    def _on_plateau(self, flat: Array, scale: Array) -> bool:
        """Whether moving the `flat` variables finds a lower value, or the whole function is level here."""
        xp, (x, value, gradient) = self._xp, self._point
        zeros = xp.zeros_like(x)
        back = xp.where(flat, self._space.start - x, zeros)
        aside = generic(self._rng, xp.where(flat, xp.maximum(scale, xp.ones_like(x)), zeros))
        retreats = [x + share * back for share in RETREATS if max_abs(back) > 0]
        places = retreats + [x + share * aside for share in DETOURS]
        values = [self._value(place) for place in places]
        lower = [k for k, other in enumerate(values) if -math.inf < other < value - self._noise]
        if lower and not retreats:  # The run began on this plateau, which is for the caller to know.
            return True
        if lower:
            edge = self._evaluate(places[min(lower, key=values.__getitem__)])
            self.edge = edge if math.isfinite(max_abs(edge.gradient)) else None
            return True
        if bool(xp.any(~flat & ((scale > 0) | (gradient != 0)))):
            return False
        level = [abs(other - value) <= self._noise for other in values[len(retreats) :]]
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

    def _evaluate(self, x: Array) -> Point:
        box = self._space.box
        return self._problem.evaluate(box.clip(x) if box else x)

    def _value(self, x: Array) -> float:
        box = self._space.box
        return self._problem.value(box.clip(x) if box else x)
