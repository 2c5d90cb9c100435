"""A test of whether a point is a minimizer, by evaluating the objective and its gradient around it.

Short steps and a small gradient prove nothing: a badly scaled problem, a wrong gradient, a kink, noise and a
plateau all produce them. So before a run reports a success that rests on no tolerance of the user's and on no
bound on the gap, it makes the checks below. Distances are relative to each variable's own size, and the
evaluations near the point are called probes. It checks that

1. no point nearby is lower, values agree with the gradient, and every partial derivative is small beside
   its change nearby;
2. Newton's step, from a few conjugate-gradient iterations on differences of gradients, is short;
3. if the function does not change with some variables, it is no lower far away in those variables;
4. the function does not fall away from a bound at which its slope is zero;
5. if the variables' units differ widely, the function does not fall along a narrow valley.

No test depends on the units of the value.
"""

import math
from itertools import pairwise

import numpy as np

from optkit._objectives.accuracy import LEAST_SHARE, NOISE_ULPS, irregular
from optkit._objectives.box import free_sizes, inside
from optkit._objectives.differences import RESOLVED
from optkit._support.arrays import dot, max_abs, namespace
from optkit.protocols import Array, HasCurvature, Iteration, Point, Problem, Verdict
from optkit.stopping._escapes import asymptote, followed, plateau, way_by_model, way_off_bounds
from optkit.stopping._outcomes import GO_ON, Outcome
from optkit.stopping._tolerances import EXACT_FIT
from optkit.stopping._trend import CHECK_WAIT, CLOSE, Trend
from optkit.stopping._valleys import valley

# If the probes do not fit a simple bowl, they are repeated this many times nearer. A smaller factor finds the
# right distance more precisely, with more evaluations.
ZOOM = 50.0
# At a smooth minimum, a partial derivative is at most this share of its change between the point and the
# probes. At a kink it is about a half.
SMOOTH = 0.1
# The gradient is suspect if it mispredicts the change in value between two probes by the share WRONG of the
# second-order term. The test is then repeated NEARER times closer. A smaller WRONG catches smaller errors in
# a gradient, but also rejects one that is merely approximate.
WRONG, NEARER = 1e-3, 8.0
# The relative residual at which the solve for Newton's step ends. Less finds directions of lower curvature.
UNEXPLAINED = 1e-6
# A variable is not zero, however small, if setting it to zero would multiply the value by this much, or add
# this many times the share CLOSE of the starting value.
WEIGHTY = 1e3
# If the decrease from Newton's step would be lost in rounding, the step may be this many tolerances long. A
# larger number saves steps whose progress the values cannot show.
LEEWAY = 5.0
# The Hessian products that a check may spend. With fewer variables than MOST_PRODUCTS, it can explore every
# direction. A larger problem gets LEAST_PRODUCTS, and more in a long run, which suggests poor conditioning.
MOST_PRODUCTS, LEAST_PRODUCTS = 12, 3


def check_optimality(now: Iteration, trend: Trend) -> Verdict:
    """End with STATIONARY if the point passes. Otherwise give a cause or a lower point, if one is known."""
    problem, point = now.problem, now.point
    if lower := way_off_bounds(problem, point, problem.noise(point.value)):
        return Verdict(restart=lower)
    if problem.offers(HasCurvature) and (lower := way_by_model(problem, point, now.nit)):
        return Verdict(restart=lower)
    rounding = NOISE_ULPS * problem.precision * abs(point.value)
    verdict = _Checks(now, trend, point, rounding).verdict()
    if verdict.ending is Outcome.STATIONARY or verdict.restart or not trend.stuck:
        return verdict
    # Before reporting a failure, measure the error of the values. They may be less precise than their size
    # suggests, and the checks are then repeated with that error. Known kinks would be measured as noise.
    if problem.kinked or not (error := problem.measure_noise(point)) > rounding:
        return verdict
    return _Checks(now, trend, problem.evaluate(point.x) if problem.differences else point, error).verdict()


def strictness(problem: Problem, x: Array, tolerance: float) -> Array:
    """The factors by which the tolerance on large variables is tightened, as far as their rounding allows.

    A large variable may be a position, whose absolute error matters, and not a magnitude.
    """
    xp = namespace(x)
    return xp.clip(xp.abs(x) * LEAST_SHARE, 1.0, max(tolerance / (RESOLVED * problem.precision), 1.0))


class _Checks:
    def __init__(self, now: Iteration, trend: Trend, point: Point, rounding: float) -> None:
        self._problem, self._point, self._stuck = now.problem, point, trend.stuck
        self._xp, self._now = namespace(point.x), now
        self._precision, self._differenced = now.problem.precision, now.problem.differences is not None
        self._radius = self._precision ** (1 / 4)
        self._tolerance = self._radius if trend.stuck else trend.tolerance(now)
        self._rounding, self._noise = rounding, max(rounding, now.problem.noise(point.value))
        self._slack = rounding if trend.stuck else 0.0  # A stuck run cannot show a smaller decrease.
        start = abs(now.start_value)
        self._weighty = WEIGHTY * max(min(abs(point.value), CLOSE * start), EXACT_FIT * start)
        self._magnification = 4 / self._radius if self._differenced else 1.0  # Of rounding, in a gradient.
        earned = min(LEAST_PRODUCTS + int(CHECK_WAIT * (now.nit + 1)), MOST_PRODUCTS)
        self._products = MOST_PRODUCTS if point.x.shape[0] < MOST_PRODUCTS else earned
        self._rng = np.random.default_rng(0)  # Not the run's generator, since any irregular signs will do.

    def verdict(self) -> Verdict:
        x = self._point.x
        scale = free_sizes(self._problem, self._point, self._tolerance)
        if max_abs(scale) == 0:
            return Verdict(ending=Outcome.STATIONARY)
        # The function may vary over lengths far below the size of x, or be undefined that far away.
        chosen, share, depths = None, 1.0, []
        while share >= self._precision ** (2 / 5):
            aside = irregular(self._rng, share * self._radius * scale)
            around = [self._evaluate(x + aside), self._evaluate(x - aside)]
            if all(math.isfinite(probe.value + max_abs(probe.gradient)) for probe in around):
                if (finer := self._finer(scale, aside, around[0])) is not None:
                    scale = finer
                    continue
                depths.append(around[0].value + around[1].value - 2 * self._point.value)
                # Probes that are too near to tell anything look like a bowl, even beside a kink.
                telling = depths[-1] > ZOOM * self._noise or not self._shows_kink(depths)
                if telling and self._is_bowl(*around):
                    return self._examine(share * scale, around)
                chosen = chosen or (share * scale, around)
            share /= ZOOM
        # Central differences smooth over a kink, so the other tests would not notice it.
        sudden = len(depths) > 1 and depths[0] > ZOOM**2.5 * max(depths[1], self._noise)
        if not chosen or self._shows_kink(depths) or (sudden and self._differenced):
            return GO_ON
        return self._examine(*chosen)

    def _shows_kink(self, depths: list[float]) -> bool:
        """Whether the rise at nearer probes shrinks like their distance, as at a kink, not its square."""
        return any(near > max(far / ZOOM**1.5, ZOOM * self._noise) for far, near in pairwise(depths))

    def _finer(self, scale: Array, aside: Array, probe: Point) -> Array | None:
        """Return a smaller `scale` if some variables that were treated as zero matter to the value."""
        xp, (x, _, gradient) = self._xp, self._point
        stake = xp.abs((probe.gradient - gradient) * x * (x / aside))  # What the value would rise by at zero.
        small = (xp.abs(x) < scale / ZOOM) & (stake > self._weighty)
        return xp.where(small, xp.abs(x), scale) if bool(xp.any(small)) else None

    def _is_bowl(self, a: Point, b: Point) -> bool:
        """Whether the values and gradients fit one smooth bowl. On a parabola, `depth` is `bend` / 4."""
        missing, bend = self._missing_rise(a, b)
        depth = abs(a.value + b.value - 2 * self._point.value)
        doubt = 4 * self._noise
        # If a probe is lower, it may lie in another basin unless the probes fit a parabola closely.
        if min(a.value, b.value) < self._point.value - self._noise:
            return abs(depth - bend / 4) <= bend / 40 + doubt
        return bend / 100 - doubt <= depth <= bend / 3 + doubt and abs(missing) <= bend / 4 + doubt

    def _examine(self, scale: Array, around: list[Point]) -> Verdict:
        xp, (_, value, gradient) = self._xp, self._point
        lower = min(around, key=lambda probe: probe.value)
        falls = lower.value < value - self._noise
        if falls and max_abs(scale * gradient) == 0:
            return Verdict(ending=Outcome.SADDLE, best=lower)
        if (falls and not self._stuck) or (not self._differenced and self._disagrees(around)):
            return GO_ON
        if falls:  # The probes are scaled to each variable, and found a descent that the method missed.
            return Verdict(restart=followed(self._problem, self._point, lower))
        change = xp.maximum(*(xp.abs(probe.gradient - gradient) for probe in around))
        seen, long_step = (change, None) if self._is_exact_fit(scale, change) else self._newton(scale, change)
        if long_step is not None and self._stuck:
            further = self._evaluate(self._point.x + long_step)
            if -math.inf < further.value < value - self._noise and math.isfinite(max_abs(further.gradient)):
                return Verdict(restart=further)
        if seen is None or not self._is_level(scale, seen):
            return GO_ON
        flat = seen * scale <= self._rounding * self._magnification
        if not self._differenced:  # A gradient may show a bowl that is too shallow for values.
            flat = flat & (xp.abs(gradient) >= SMOOTH * seen)
        found = self._plateau(flat, scale) or valley(self._now, scale, seen, self._noise)
        return found or Verdict(ending=Outcome.STATIONARY)

    def _is_level(self, scale: Array, change: Array) -> bool:
        """Whether each partial derivative is small relative to its change, or too small to lower f."""
        slopes = self._xp.abs(self._point.gradient)
        falls = slopes * scale * self._radius
        faint = falls <= max(self._slack, self._rounding * self._radius)
        unseen = faint | (falls * slopes <= 2 * self._slack * change)
        return bool(self._xp.all(unseen | (slopes <= SMOOTH * change)))

    def _plateau(self, flat: Array, scale: Array) -> Verdict | None:
        xp, flat = self._xp, flat & (scale > 0)
        found = asymptote(self._problem, self._point, self._noise)
        if found or not bool(xp.any(flat)):
            return found
        alone = not bool(xp.any(~flat & ((scale > 0) | (self._point.gradient != 0))))
        return plateau(self._problem, self._point, flat, alone, self._noise)

    def _is_exact_fit(self, scale: Array, change: Array) -> bool:
        """Whether the rounding of x alone explains the value and gradient. Newton's step is then noise."""
        _, value, gradient = self._point
        stake, offset = dot(change, scale) / self._radius, RESOLVED * self._precision
        return self._stuck and abs(value) <= offset**2 * stake and max_abs(scale * gradient) <= offset * stake

    def _disagrees(self, around: list[Point]) -> bool:
        """Whether the values show a slope that the gradient lacks.

        Such a mismatch shrinks in proportion to the distance of the probes, and noise does not.
        """
        x = self._point.x
        missing, bend = self._missing_rise(*around)
        if abs(missing) <= max(WRONG * bend, NEARER * self._rounding):
            return False
        nearer, _ = self._missing_rise(*(self._evaluate(x + (probe.x - x) / NEARER) for probe in around))
        return abs(NEARER * nearer - missing) < 0.1 * abs(missing)

    def _missing_rise(self, a: Point, b: Point) -> tuple[float, float]:
        """Return the error of Simpson's rule for f(a) − f(b), and the `bend` |(∇f(a) − ∇f(b))·(a − b)|."""
        span = a.x - b.x
        rise = dot(a.gradient + 4 * self._point.gradient + b.gradient, span) / 6
        return a.value - b.value - rise, abs(dot(a.gradient - b.gradient, span))

    def _newton(self, scale: Array, change: Array) -> tuple[Array | None, Array | None]:
        """Estimate Newton's step by conjugate gradients on differences of gradients.

        If the step is short, return (`change`, None), with `change` raised to the largest changes of the
        gradient that were seen. If it is long, return (None, the step). If the curvature is unusable, or is
        negative and leads to a lower value, return (None, None).
        """
        xp, base = self._xp, self._point
        unit = max_abs(scale * base.gradient)
        if unit == 0:
            return change, None
        residual = direction = scale * base.gradient / -unit
        reach = self._radius if self._differenced else self._precision ** (1 / 3)
        if self._problem.bounds is not None:  # Probes need room on both sides.
            lower, upper = self._problem.bounds
            roomy = xp.minimum(xp.maximum(base.x, lower + reach * scale), upper - reach * scale)
            base = self._evaluate(roomy) if bool(xp.any(roomy != base.x)) else base
        step, decrease, first = xp.zeros_like(scale), 0.0, dot(residual, residual)
        squared, weights = first, 1.0 if self._stuck else strictness(self._problem, base.x, self._tolerance)
        # What rounding alone puts into the scaled gradient: that of x, and that of the values.
        blur = 4 * self._precision / self._radius * scale * change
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
                return None, None
            share = squared / abs(curvature)
            step, decrease = step + share * direction, decrease + share * squared * unit / 2
            allowed = self._tolerance * (LEEWAY if decrease <= self._rounding else 1.0)
            if not (max_abs(weights * step) <= allowed or decrease <= self._slack):
                return None, scale * step
            if curvature < 0:
                return (None if probe.value < self._point.value - self._noise else change), None
            residual = residual - share * product
            squared, last = dot(residual, residual), squared
            direction = residual + (squared / last) * direction
        return change, None

    def _evaluate(self, x: Array) -> Point:
        return self._problem.evaluate(inside(self._problem, x))
